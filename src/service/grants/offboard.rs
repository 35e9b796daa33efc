//! Offboarding: blocks a person, ends their sign-ins, grants and appeals, and reports what still depends on them.

use tokio::time::{Instant, sleep_until};

use super::INDEX_CATCH_UP;
use super::bulk_revoke::{BulkRevoke, Revoked};
use crate::domain::appeals::appeal::{Appeal, AppealStatus, ApprovalStatus};
use crate::domain::grants::grant::{Grant, GrantStatus};
use crate::domain::grants::phase::GrantPhase;
use crate::domain::grants::remainder::Remainder;
use crate::domain::grants::slot::SlotId;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::row::{Field, PENDING_FOR_OTHERS};
use crate::domain::people::References;
use crate::domain::permissions::Caller;
use crate::error::{At, Kind, Result};
use crate::identity::{is_among, stored_email};
use crate::service::Service;
use crate::store::{APPEALS, GRANTS, INBOXES, IndexLayout};
use crate::text::{self, Name};

/// The most entries in each list of an [`Offboarded`], so that the response stays small.
const MAX_LISTED: usize = 500;

/// What offboarding ended, and what is left for an admin to reassign.
pub struct Offboarded {
    pub revoked: Revoked,
    pub is_blocked: bool,
    /// The person's ended grants whose removal from the target is not yet confirmed.
    pub unremoved_grants: Vec<Grant>,
    /// The person's ended grants whose access was left at the target, for an admin to remove by hand.
    pub left_in_place_grants: Vec<Grant>,
    /// The grants that the person owns for other accounts. Each is active, or has expired with a pending
    /// extension that would keep its owner.
    pub owned_grants: Vec<Grant>,
    pub stuck_steps: Vec<StuckStep>,
    /// Whether any of the lists was cut short. Offboarding again lists the rest, once these are dealt
    /// with.
    pub has_more: bool,
    /// The addresses that a target takes for the same person, which were offboarded too.
    pub other_addresses: Vec<String>,
    /// Why the person may have further addresses.
    pub warnings: Vec<String>,
    pub references: References,
}

/// What offboarding ended.
pub struct EndedAccess {
    /// The person's addresses, with the one that was given first.
    pub addresses: Vec<String>,
    pub revoked: Revoked,
    /// Why the person may have further addresses.
    pub warnings: Vec<String>,
}

/// An undecided step that has too few approvers without this person and the others who have left.
pub struct StuckStep {
    pub appeal: Appeal,
    pub step: usize,
}

impl Service {
    /// Offboards a person. It is safe to repeat.
    pub async fn offboard(
        &self,
        caller: &Caller,
        person: &str,
        reason: Option<String>,
    ) -> Result<Offboarded> {
        let ended = self.end_access(caller, person, reason).await?;
        Ok(Offboarded {
            warnings: ended.warnings,
            ..self.report(&ended.addresses, ended.revoked).await?
        })
    }

    /// Offboards a person, without the report.
    pub async fn end_access(
        &self,
        caller: &Caller,
        person: &str,
        reason: Option<String>,
    ) -> Result<EndedAccess> {
        self.end_access_with(caller, person, &[], reason).await
    }

    /// As [`Self::end_access`], for a person who is already known to have these other addresses.
    pub(in crate::service) async fn end_access_with(
        &self,
        caller: &Caller,
        person: &str,
        known: &[&str],
        reason: Option<String>,
    ) -> Result<EndedAccess> {
        caller.must_be_admin("offboard")?;
        let person = stored_email(person).at("email")?;
        let reason = text::reason(reason)?;
        let alone = everything_of(std::slice::from_ref(&person), reason.clone()).at("email");
        self.check_ids(&alone?).await?;
        let others = self.other_addresses_of(&person).await?;
        let mut addresses = [std::slice::from_ref(&person), &others.addresses].concat();
        for address in known {
            if !is_among(address, &addresses) {
                addresses.push(stored_email(address)?);
            }
        }

        // These writes go first, so that the person gains nothing while the rest is being ended.
        let request = everything_of(&addresses, reason.clone())?;
        self.block(caller, &addresses, reason.clone()).await?;
        for address in &addresses {
            self.end_sign_ins(address).await?;
        }
        let indexes_are_current = Instant::now() + INDEX_CATCH_UP;
        let mut revoked = self.revoke_all(caller, &request).await?;
        revoked.unmatched_account_ids.retain(|id| **id == *person);

        // Everything below is found through indexes.
        sleep_until(indexes_are_current).await;
        revoked
            .canceled_appeal_ids
            .extend(self.cancel_made_by(caller, &addresses, reason).await?);
        Ok(EndedAccess {
            addresses,
            revoked,
            warnings: others.warnings,
        })
    }

    /// Adds what is left to do to what was `revoked`.
    pub(super) async fn report(
        &self,
        addresses: &[String],
        revoked: Revoked,
    ) -> Result<Offboarded> {
        let (mut unremoved_grants, mut left_in_place_grants) =
            self.still_at_targets(addresses, &revoked).await?;
        let mut owned_grants = self.owned_by(addresses).await?;
        let mut stuck_steps = self.stuck_without(addresses).await?;
        let has_more = [
            unremoved_grants.len(),
            left_in_place_grants.len(),
            owned_grants.len(),
            stuck_steps.len(),
        ]
        .iter()
        .any(|count| *count > MAX_LISTED);
        unremoved_grants.truncate(MAX_LISTED);
        left_in_place_grants.truncate(MAX_LISTED);
        owned_grants.truncate(MAX_LISTED);
        stuck_steps.truncate(MAX_LISTED);
        Ok(Offboarded {
            revoked,
            is_blocked: self.is_blocked(&addresses[0]).await?,
            unremoved_grants,
            left_in_place_grants,
            owned_grants,
            stuck_steps,
            has_more,
            other_addresses: addresses.iter().skip(1).cloned().collect(),
            warnings: Vec::new(),
            references: self.references_to(addresses).await?,
        })
    }

    /// Cancels the appeals that the person made for other accounts, whose grants would be owned by someone who
    /// has left.
    pub(super) async fn cancel_made_by(
        &self,
        caller: &Caller,
        addresses: &[String],
        reason: Option<String>,
    ) -> Result<Vec<String>> {
        let mut ids = Vec::new();
        for (field, status) in [
            (Field::Creator, AppealStatus::Pending),
            (Field::ScheduledBy, AppealStatus::Approved),
        ] {
            let theirs = Filter::default()
                .by(field, addresses)
                .by(Field::Status, [status]);
            ids.extend(self.ids_of(&APPEALS, &theirs).await?);
        }
        let mut canceled = Vec::new();
        for id in ids {
            match self.cancel(caller, &id, reason.clone()).await {
                Ok(_) => canceled.push(id),
                Err(error) if error.kind == Kind::Refused => {}
                Err(error) => return Err(error),
            }
        }
        Ok(canceled)
    }

    /// The person's ended grants whose removal is not confirmed, and those whose access was left in place.
    async fn still_at_targets(
        &self,
        addresses: &[String],
        revoked: &Revoked,
    ) -> Result<(Vec<Grant>, Vec<Grant>)> {
        let mut ids = self.grant_ids(Field::Account, addresses).await?;
        ids.extend(revoked.grants.iter().map(|grant| grant.id.clone()));
        ids.sort();
        ids.dedup();
        let (mut unremoved, mut left) = (Vec::new(), Vec::new());
        for ids in ids.chunks(100) {
            for grant in self.store.grants(ids).await? {
                let note = grant.provisioning_note.as_deref();
                if grant.is_unremoved(self.now()) {
                    unremoved.push(grant);
                } else if note.map(Remainder::of_note) == Some(Remainder::LeftInPlace) {
                    add_unless_covered(&mut left, grant);
                }
            }
            if unremoved.len().max(left.len()) > MAX_LISTED {
                break;
            }
        }
        Ok((unremoved, left))
    }

    async fn owned_by(&self, addresses: &[String]) -> Result<Vec<Grant>> {
        let mut owned = Vec::new();
        for ids in self.grant_ids(Field::Owner, addresses).await?.chunks(100) {
            let mut grants = self.store.grants(ids).await?;
            grants.retain(|grant| match grant.phase(self.now()) {
                GrantPhase::Active { .. } | GrantPhase::Expired { .. } => {
                    is_among(&grant.owner, addresses)
                }
                GrantPhase::Revoked { .. } | GrantPhase::Replaced { .. } => false,
            });
            let extended = self.being_extended(&grants).await?;
            grants.retain(|grant| grant.is_active(self.now()) || extended.contains(&grant.id));
            owned.extend(grants);
            if owned.len() > MAX_LISTED {
                break;
            }
        }
        Ok(owned)
    }

    /// The ids of the grants that pending appeals in these grants' slots would replace.
    async fn being_extended(&self, grants: &[Grant]) -> Result<Vec<String>> {
        let slots: Vec<_> = grants.iter().map(SlotId::from).collect();
        let slots = self.store.request_state(&slots, None).await?.slots;
        let pending: Vec<_> = slots
            .into_iter()
            .filter_map(|state| state.slot.pending)
            .collect();
        let appeals = self.store.appeals(&pending).await?;
        Ok(appeals
            .into_iter()
            .filter_map(|appeal| appeal.extends)
            .collect())
    }

    async fn stuck_without(&self, addresses: &[String]) -> Result<Vec<StuckStep>> {
        let (pending, blocked) = (ApprovalStatus::Pending, ApprovalStatus::Blocked);
        // The inbox may not show yet that their votes have been dropped.
        let undecided = [pending.as_ref(), blocked.as_ref(), PENDING_FOR_OTHERS];
        let theirs = Filter::default()
            .by(Field::Approver, addresses)
            .by(Field::Status, undecided);
        let mut stuck = Vec::new();
        for ids in self.ids_of(&INBOXES, &theirs).await?.chunks(100) {
            let appeals = self.store.appeals(ids).await?;
            let approvals = appeals.iter().flat_map(|appeal| &appeal.approvals);
            let approvers = approvals.flat_map(|step| &step.approvers).collect();
            let leavers = self.leavers_among(approvers).await?;
            for appeal in appeals {
                let appeal = appeal.current_at(self.now());
                let steps = (0..appeal.approvals.len()).filter(|step| {
                    let approvers = &appeal.approvals[*step].approvers;
                    addresses.iter().any(|it| is_among(it, approvers))
                        && appeal.cannot_pass_without(*step, &leavers)
                });
                stuck.extend(steps.map(|step| StuckStep {
                    appeal: appeal.clone(),
                    step,
                }));
            }
            if stuck.len() > MAX_LISTED {
                break;
            }
        }
        Ok(stuck)
    }

    /// The ids of the grants that name the person in this field. Active ones are read first, so that one which
    /// ends meanwhile is then found among the inactive.
    pub(super) async fn grant_ids(
        &self,
        field: Field,
        addresses: &[String],
    ) -> Result<Vec<String>> {
        let mut ids = Vec::new();
        for status in [GrantStatus::Active, GrantStatus::Inactive] {
            let theirs = Filter::default()
                .by(field, addresses)
                .by(Field::Status, [status]);
            ids.extend(self.ids_of(&GRANTS, &theirs).await?);
        }
        ids.sort();
        ids.dedup();
        Ok(ids)
    }

    pub(in crate::service) async fn ids_of(
        &self,
        layout: &IndexLayout,
        filter: &Filter,
    ) -> Result<Vec<String>> {
        let mut ids = Vec::new();
        let mut rows = self.store.rows(layout, filter);
        while let Some(page) = self.store.more_rows(&mut rows).await? {
            ids.extend(page.into_iter().map(|row| row.id));
        }
        ids.sort();
        ids.dedup();
        Ok(ids)
    }
}

/// The bulk revoke that ends all the grants and appeals of these accounts.
pub(super) fn everything_of(addresses: &[String], reason: Option<String>) -> Result<BulkRevoke> {
    let ids = addresses.iter().map(|address| Name::new(address));
    Ok(BulkRevoke {
        account_ids: ids.collect::<Result<_>>()?,
        cancel_pending: true,
        reason,
        ..BulkRevoke::default()
    })
}

/// Lists access once, however often it was extended: under the newest grant that had all of its permissions.
fn add_unless_covered(listed: &mut Vec<Grant>, grant: Grant) {
    let covers = |newer: &Grant, older: &Grant| {
        SlotId::from(newer) == SlotId::from(older)
            && newer.created_at >= older.created_at
            && older
                .permissions
                .iter()
                .all(|it| newer.permissions.contains(it))
    };
    if !listed.iter().any(|other| covers(other, &grant)) {
        listed.retain(|other| !covers(&grant, other));
        listed.push(grant);
    }
}
