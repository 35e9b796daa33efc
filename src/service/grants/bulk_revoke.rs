//! Revoking all of some accounts' grants, or all on some resources.

use std::collections::HashSet;

use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::{Instant, sleep_until};

use super::INDEX_CATCH_UP;
use super::revoke::{RequiredGrants, Revoke, RevokeAttempt, RevokeOutcome, SlotActions};
use crate::domain::Input;
use crate::domain::appeals::appeal::AppealStatus;
use crate::domain::grants::grant::{Grant, GrantStatus};
use crate::domain::grants::slot::SlotId;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::row::{Field, Row};
use crate::domain::permissions::Caller;
use crate::error::{At, Error, Kind, Reason, Result, choices};
use crate::identity::check_account_id;
use crate::json::{self, Json, size_of};
use crate::service::Service;
use crate::store::{APPEALS, GRANTS, PAGE_BYTES, PARALLEL_CALLS};
use crate::text::{self, Name, Urn, canonical_id};

const MAX_IDS: usize = 100;

/// A request to revoke many grants. Give `account_ids`, `resource_ids` or both. An unknown key is refused,
/// because a misspelled filter would revoke more than was meant.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BulkRevoke {
    pub account_ids: Vec<Name>,
    pub resource_ids: Vec<Name>,
    pub provider_types: Vec<Name>,
    pub provider_urns: Vec<Name>,
    pub resource_types: Vec<Name>,
    pub resource_urns: Vec<Urn>,
    /// Cancel the matching appeals too, so that none can be approved or start afterwards.
    pub cancel_pending: bool,
    /// Revoke the grants that the revoked ones required too.
    pub with_required: bool,
    pub reason: Option<String>,
}

impl Input for BulkRevoke {
    fn read(json: &Json) -> Result<Self> {
        // If a blank list of accounts were read as absent, everyone's access to the resources would be revoked.
        let request: Self = json::read(json)?;
        if request.account_ids.is_empty() && json.without(&["account_ids"]) != *json {
            return Err(
                Error::invalid("is empty; give accounts, or leave the key out").at("account_ids"),
            );
        }
        Ok(request)
    }
}

/// The result of a bulk revoke. `total` counts every revoked grant, and `grants` holds as many as fit in a
/// response.
#[derive(Default)]
pub struct Revoked {
    pub grants: Vec<Grant>,
    pub total: usize,
    pub canceled_appeal_ids: Vec<String>,
    pub kept_grant_ids: Vec<String>,
    pub unmatched_account_ids: Vec<Name>,
    pub unmatched_resource_ids: Vec<Name>,
    bytes: usize,
    matched_resources: HashSet<String>,
}

/// One bulk revoke in progress.
struct BulkRun<'a> {
    service: &'a Service,
    request: &'a BulkRevoke,
    revoke: Revoke<'a>,
    resource_ids: Vec<String>,
    filter: Filter,
    /// The slots that a revoke by resource has dealt with, which its second pass skips.
    cleared: HashSet<SlotId>,
    revoked: Revoked,
}

impl Service {
    pub async fn revoke_all(&self, caller: &Caller, request: &BulkRevoke) -> Result<Revoked> {
        caller.must_be_admin("revoke in bulk")?;
        self.check_ids(request).await?;
        let mut bulk = BulkRun {
            service: self,
            request,
            revoke: Revoke {
                caller,
                reason: text::reason(request.reason.clone())?,
                required: RequiredGrants::revoke_if(request.with_required),
            },
            resource_ids: request
                .resource_ids
                .iter()
                .map(|id| canonical_id(id))
                .collect(),
            filter: Filter::default()
                .by(Field::ProviderType, &request.provider_types)
                .by(Field::ProviderUrn, &request.provider_urns)
                .by(Field::ResourceType, &request.resource_types)
                .by(Field::ResourceUrn, &request.resource_urns),
            cleared: HashSet::new(),
            revoked: Revoked::default(),
        };
        let mut unfinished = Vec::new();
        for account in &request.account_ids {
            if let Err(error) = bulk.clear_account(account).await {
                unfinished.push((account, error));
            }
        }
        if request.account_ids.is_empty() {
            // The first pass ends most access at once. The second finds what the indexes did not show yet.
            let indexes_are_current = Instant::now() + INDEX_CATCH_UP;
            unfinished = bulk.clear_resources().await;
            if unfinished.is_empty() {
                sleep_until(indexes_are_current).await;
                unfinished = bulk.clear_resources().await;
            }
        }
        let Some((_, cause)) = unfinished.first() else {
            return Ok(bulk.finish());
        };
        let done = bulk.revoked.total;
        let left = choices(unfinished.iter().map(|(id, _)| id));
        let message = format!(
            "{done} grants were revoked, but some may be left for {left}; send the same request again"
        );
        Err(Error::new(Kind::Unavailable, Reason::RevokeIncomplete, message).because(cause))
    }

    pub(super) async fn check_ids(&self, request: &BulkRevoke) -> Result<()> {
        if request.account_ids.is_empty() && request.resource_ids.is_empty() {
            return Err(Error::invalid(format!(
                "needs 1 to {MAX_IDS} accounts, unless resource_ids is given"
            ))
            .at("account_ids"));
        }
        for (field, ids) in [
            ("account_ids", &request.account_ids),
            ("resource_ids", &request.resource_ids),
        ] {
            if ids.len() > MAX_IDS {
                return Err(Error::invalid(format!("takes at most {MAX_IDS} ids")).at(field));
            }
        }
        for id in &request.account_ids {
            // A malformed id that an earlier release accepted must stay revocable.
            if let Err(mangled) = check_account_id(id)
                && self
                    .store
                    .more_slots(&mut self.store.slots_of(id))
                    .await?
                    .is_none()
            {
                return Err(mangled.at("account_ids"));
            }
        }
        for id in &request.resource_ids {
            let found = self.store.resource(&canonical_id(id)).await?;
            found
                .ok_or_else(|| Error::not_found("resource", id).in_reference())
                .at("resource_ids")?;
        }
        Ok(())
    }
}

impl<'a> BulkRun<'a> {
    /// Revokes an account's matching grants. It reads the account's slots and not an index, so it misses no
    /// grant that was given before it began.
    async fn clear_account(&mut self, account: &Name) -> Result<()> {
        let changes_before = self.revoked.changes();
        // An approval during the first pass may create required appeals in slots that the pass has already
        // visited.
        let passes = if self.request.cancel_pending { 2 } else { 1 };
        let mut outcome = Ok(());
        for _ in 0..passes {
            let mut slots = self.service.store.slots_of(account);
            while let Some(mut page) = self.service.store.more_slots(&mut slots).await? {
                page.retain(|slot| {
                    slot.grant.is_some() || slot.pending.is_some() && self.request.cancel_pending
                });
                page.retain(|slot| {
                    self.resource_ids.is_empty() || self.resource_ids.contains(&slot.id.resource_id)
                });
                let cleared = self
                    .clear_slots(page.into_iter().map(|slot| slot.id).collect())
                    .await;
                outcome = outcome.and(cleared);
            }
        }
        if self.revoked.changes() == changes_before {
            self.revoked.unmatched_account_ids.push(account.clone());
        }
        outcome
    }

    /// Makes one pass over the request's resources. Returns those that it could not finish.
    async fn clear_resources(&mut self) -> Vec<(&'a Name, Error)> {
        let mut unfinished = Vec::new();
        for resource in &self.request.resource_ids {
            if let Err(error) = self.clear_resource(&canonical_id(resource)).await {
                unfinished.push((resource, error));
            }
        }
        unfinished
    }

    /// Revokes the matching grants on a resource. They can only be found through an index, which lags.
    async fn clear_resource(&mut self, id: &str) -> Result<()> {
        let store = &self.service.store;
        let active = Filter::default()
            .by(Field::ResourceId, [id])
            .by(Field::Status, [GrantStatus::Active]);
        let mut filters = vec![(&GRANTS, active)];
        if self.request.cancel_pending
            && let Some(resource) = store.resource(id).await?
        {
            let pending = Filter::default()
                .by(Field::ResourceUrn, [&resource.identity.urn])
                .by(Field::Status, [AppealStatus::Pending]);
            let scheduled = Filter::default()
                .by(Field::ScheduledOn, [id])
                .by(Field::Status, [AppealStatus::Approved]);
            // In this order, an appeal that is approved or started meanwhile is found by a later filter.
            filters.splice(0..0, [(&APPEALS, pending), (&APPEALS, scheduled)]);
        }
        for (layout, filter) in filters {
            let mut rows = store.rows(layout, &filter);
            while let Some(page) = store.more_rows(&mut rows).await? {
                let slot = |row: &Row| SlotId {
                    account_id: row.get(Field::Account).into(),
                    account_type: row.get(Field::AccountType).into(),
                    resource_id: id.into(),
                    role: row.get(Field::Role).into(),
                };
                let mut slots: Vec<_> = page.iter().map(slot).collect();
                slots.retain(|slot| self.cleared.insert(slot.clone()));
                self.clear_slots(slots).await?;
            }
        }
        Ok(())
    }

    /// Clears each slot in its own transaction, so that contention on one delays no other.
    async fn clear_slots(&mut self, ids: Vec<SlotId>) -> Result<()> {
        let clears: Vec<_> = ids.iter().map(|id| self.clear_slot(id)).collect();
        let outcomes: Vec<_> = stream::iter(clears)
            .buffered(PARALLEL_CALLS)
            .collect()
            .await;
        let mut failure = Ok(());
        for (id, outcome) in ids.into_iter().zip(outcomes) {
            match outcome {
                Ok(ended) => self.revoked.add(ended, id.resource_id),
                Err(error) => failure = Err(error),
            }
        }
        failure
    }

    /// Revokes whichever grant is active in the slot now, so that a concurrent extension or approval cannot
    /// escape.
    async fn clear_slot(&self, id: &SlotId) -> Result<RevokeOutcome> {
        let store = &self.service.store;
        self.service
            .retry_on_conflict(|| async {
                let slot = store.slot(id.clone()).await?;
                let mut attempt = RevokeAttempt::new(self.service, &self.revoke);
                let pending = if self.request.cancel_pending {
                    store.pending_in(&slot).await?
                } else {
                    None
                };
                let parts = SlotActions {
                    cancel: pending.filter(|appeal| self.filter.matches(&Row::of_appeal(appeal))),
                    revoke_grant: slot
                        .active_grant(attempt.now)
                        .is_some_and(|grant| self.filter.matches(&Row::of_grant(grant))),
                };
                if let Some(grant) = attempt.end(slot, parts)?
                    && let Some(appeal) = store.appeal_of(&grant).await?
                {
                    attempt.end_required(&appeal).await?;
                }
                attempt.commit().await
            })
            .await
    }

    fn finish(self) -> Revoked {
        let mut revoked = self.revoked;
        let ended: HashSet<_> = revoked.grants.iter().map(|grant| &grant.id).collect();
        revoked.kept_grant_ids.retain(|id| !ended.contains(id));
        let is_unmatched = |id: &&Name| !revoked.matched_resources.contains(&canonical_id(id));
        revoked.unmatched_resource_ids = self
            .request
            .resource_ids
            .iter()
            .filter(is_unmatched)
            .cloned()
            .collect();
        revoked
    }
}

impl Revoked {
    fn changes(&self) -> usize {
        self.total + self.canceled_appeal_ids.len()
    }

    fn add(&mut self, ended: RevokeOutcome, resource_id: String) {
        if !ended.revoked.is_empty() || !ended.canceled_appeal_ids.is_empty() {
            self.matched_resources.insert(resource_id);
        }
        self.canceled_appeal_ids.extend(ended.canceled_appeal_ids);
        self.kept_grant_ids.extend(ended.kept_grant_ids);
        for grant in ended.revoked {
            self.total += 1;
            self.bytes += size_of(&grant);
            if self.bytes <= PAGE_BYTES {
                self.grants.push(grant);
            }
        }
    }
}
