//! Revoking a grant, and optionally the grants that its policy's requirements created.

use std::collections::HashSet;

use crate::domain::appeals::actions;
use crate::domain::appeals::appeal::{Appeal, RequiredAppeal};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::requirement::ResourceSelector;
use crate::domain::grants::grant::Grant;
use crate::domain::grants::slot::{Slot, SlotId};
use crate::domain::people::People;
use crate::domain::permissions::Caller;
use crate::domain::requests::required::{Required, required_by};
use crate::error::{Reason, Result};
use crate::identity::PROVISIONING;
use crate::service::Service;
use crate::store::Transaction;
use crate::text;
use crate::time::Time;

const MAX_EXTENSION_CHAIN: usize = 50;

/// Whether revoking a grant also revokes the grants that its requirements created.
#[derive(Clone, Copy, PartialEq)]
pub enum RequiredGrants {
    Keep,
    Revoke,
}

impl RequiredGrants {
    pub fn revoke_if(with_required: bool) -> Self {
        if with_required {
            Self::Revoke
        } else {
            Self::Keep
        }
    }
}

/// The parameters of a revoke: who asks, why, and whether it cascades to required grants.
pub struct Revoke<'a> {
    pub caller: &'a Caller,
    pub reason: Option<String>,
    pub required: RequiredGrants,
}

/// What a revoke did.
#[derive(Default)]
pub struct RevokeOutcome {
    pub revoked: Vec<Grant>,
    pub canceled_appeal_ids: Vec<String>,
    /// The grants that a revoked one required, and that stay active.
    pub kept_grant_ids: Vec<String>,
}

/// One attempt at a revoke. It collects the writes for each slot that it changes.
pub(in crate::service) struct RevokeAttempt<'a> {
    service: &'a Service,
    revoke: &'a Revoke<'a>,
    pub now: Time,
    writes: Vec<Transaction>,
    ended: RevokeOutcome,
}

/// What to end in one slot.
pub(in crate::service) struct SlotActions {
    /// The slot's pending or scheduled appeal as it is stored, if it is to be canceled.
    pub cancel: Option<Appeal>,
    pub revoke_grant: bool,
}

impl Service {
    /// Revokes a grant. Returns it, with what else was ended or kept.
    pub async fn revoke(&self, id: &str, revoke: &Revoke<'_>) -> Result<(Grant, RevokeOutcome)> {
        text::reason(revoke.reason.clone())?;
        let authorize =
            |grant: &Grant, appeal: Option<&Appeal>| revoke.caller.may_revoke(grant, appeal);
        self.revoke_if(id, revoke, authorize).await
    }

    /// Revokes a grant that must not be provisioned, with the grants that it required. It may have ended already.
    pub(in crate::service) async fn revoke_for_provisioning(
        &self,
        id: &str,
        reason: String,
    ) -> Result<()> {
        let revoke = Revoke {
            caller: &self.app.staff.caller(PROVISIONING.into()),
            reason: Some(reason),
            required: RequiredGrants::Revoke,
        };
        match self.revoke_if(id, &revoke, |_, _| Ok(())).await {
            Err(error) if error.reason != Reason::GrantNotActive => Err(error),
            _ => Ok(()),
        }
    }

    async fn revoke_if(
        &self,
        id: &str,
        revoke: &Revoke<'_>,
        authorize: impl Fn(&Grant, Option<&Appeal>) -> Result<()>,
    ) -> Result<(Grant, RevokeOutcome)> {
        self.retry_on_conflict(|| async {
            let grant = self.store.grant(id).await?;
            let appeal = self.store.appeal_of(&grant).await?;
            authorize(&grant, appeal.as_ref())?;
            let slot = self
                .slot_holding(&grant)
                .await?
                .ok_or_else(|| grant.already_inactive())?;
            let mut attempt = RevokeAttempt::new(self, revoke);
            let parts = SlotActions {
                cancel: None,
                revoke_grant: true,
            };
            let revoked = attempt
                .end(slot, parts)?
                .ok_or_else(|| grant.already_inactive())?;
            if let Some(appeal) = &appeal {
                attempt.end_required(appeal).await?;
            }
            Ok((revoked, attempt.commit().await?))
        })
        .await
    }

    /// The appeals that this one's requirements created. An appeal stored in format 1 does not list them, so
    /// they are looked for in the account's slots.
    async fn required_of(&self, approved: &Appeal) -> Result<Vec<RequiredAppeal>> {
        let policy = self.store.cached_policy(&approved.policy, None).await?;
        if !approved.required.is_empty() || policy.requirements.is_empty() {
            return Ok(approved.required.clone());
        }
        let parents = self.extension_chain(approved).await?;
        let mut required = Vec::new();
        let mut slots = self.store.slots_of(&approved.account.id);
        while let Some(page) = self.store.more_slots(&mut slots).await? {
            let ids: Vec<_> = page.iter().flat_map(Slot::appeal_ids).collect();
            for appeal in self.store.appeals(&ids).await? {
                if appeal
                    .required_by
                    .as_ref()
                    .is_some_and(|parent| parents.contains(parent))
                {
                    required.push(RequiredAppeal::from(&appeal));
                }
            }
        }
        Ok(required)
    }

    /// The slots of everything that the appeal's requirements list, including what was skipped because the
    /// account already held it.
    async fn slots_required_by(&self, approved: &Appeal) -> Result<HashSet<SlotId>> {
        let mut slots = HashSet::new();
        if approved.required_by.is_some() {
            return Ok(slots);
        }
        let policy = self.store.cached_policy(&approved.policy, None).await?;
        for Required { extra, .. } in self.requirements_met(&policy, approved).await? {
            let resource_id = match extra.resource.selector()? {
                ResourceSelector::Id(id) => Some(id),
                ResourceSelector::Identity(identity) => self.store.resource_id(&identity).await?,
            };
            slots.extend(resource_id.map(|id| SlotId::new(&approved.account, &id, &extra.role)));
        }
        slots.remove(&approved.into());
        Ok(slots)
    }

    async fn requirements_met<'a>(
        &self,
        policy: &'a Policy,
        approved: &Appeal,
    ) -> Result<Vec<Required<'a>>> {
        // An expression that fails must not stop a revoke.
        let met = |people: &People| required_by(policy, people, approved).unwrap_or_default();
        if !policy.reads_groups() {
            return Ok(met(&People::default()));
        }
        let addresses = [&*approved.created_by, &*approved.account.id];
        let mut state = self.store.request_state_of(&[], &addresses, None).await?;
        self.with_groups(&mut state.people, &state.catalog, met)
            .await
    }

    /// The ids of an appeal and of the earlier appeals that it extends, newest first, up to a limit.
    async fn extension_chain(&self, appeal: &Appeal) -> Result<Vec<String>> {
        let mut ids = vec![appeal.id.clone()];
        let mut extended = self.extended_by(appeal).await?;
        while let Some(grant) =
            extended.filter(|grant| !grant.is_imported() && ids.len() < MAX_EXTENSION_CHAIN)
        {
            extended = self
                .extended_by(&self.store.appeal(&grant.appeal_id).await?)
                .await?;
            ids.push(grant.appeal_id);
        }
        Ok(ids)
    }
}

impl<'a> RevokeAttempt<'a> {
    pub fn new(service: &'a Service, revoke: &'a Revoke<'a>) -> Self {
        Self {
            service,
            revoke,
            now: service.now(),
            writes: Vec::new(),
            ended: RevokeOutcome::default(),
        }
    }

    /// Adds the writes that cancel a slot's appeal, revoke its grant, or both. Returns the grant if one is
    /// revoked.
    pub fn end(&mut self, mut slot: Slot, parts: SlotActions) -> Result<Option<Grant>> {
        let Revoke { caller, reason, .. } = self.revoke;
        let mut transaction = Transaction::default();
        if let Some(stored) = parts.cancel {
            let mut appeal = stored.clone().current_at(self.now);
            if appeal.is_open() {
                actions::cancel(&mut appeal, &caller.email, reason.clone(), self.now)?;
                self.ended.canceled_appeal_ids.push(appeal.id.clone());
            }
            transaction.appeal(&appeal, Some(&stored))?;
            slot.apply_appeal(&appeal)?;
        }
        let revoked = if parts.revoke_grant {
            slot.revoke(&caller.email, reason.clone(), self.now)
        } else {
            None
        };
        if let Some(grant) = &revoked {
            transaction.grant(grant)?;
            self.ended.revoked.push(grant.clone());
        }
        if !transaction.is_empty() {
            transaction.slot(slot)?;
            self.writes.push(transaction);
        }
        Ok(revoked)
    }

    /// Ends what a revoked grant required: cancels its pending required appeals, and revokes or reports its
    /// required grants. `approved` is the revoked grant's appeal.
    pub async fn end_required(&mut self, approved: &Appeal) -> Result<()> {
        let store = &self.service.store;
        let required = self.service.required_of(approved).await?;
        let is_required = |id: &str| required.iter().any(|required| required.id == id);
        let mut slots = self.service.slots_required_by(approved).await?;
        slots.extend(
            required.iter().map(|required| {
                SlotId::new(&approved.account, &required.resource_id, &required.role)
            }),
        );
        for id in slots {
            let slot = store.slot(id).await?;
            let cancel = store
                .pending_in(&slot)
                .await?
                .filter(|pending| is_required(&pending.id));
            // A required grant that its holder has since extended is their own. It is reported and not revoked.
            let grant = slot.active_grant(self.now);
            let revoke_grant = match grant.filter(|grant| self.may_cascade_to(grant)) {
                Some(grant) => is_required(&grant.appeal_id) || self.is_orphaned(grant).await?,
                None => false,
            };
            if let Some(grant) = grant
                && !revoke_grant
            {
                self.ended.kept_grant_ids.push(grant.id.clone());
            }
            self.end(
                slot,
                SlotActions {
                    cancel,
                    revoke_grant,
                },
            )?;
        }
        Ok(())
    }

    /// Whether another appeal's requirement created this grant, and that appeal's access has ended.
    async fn is_orphaned(&self, grant: &Grant) -> Result<bool> {
        let store = &self.service.store;
        let Some(parent) = store
            .appeal_of(grant)
            .await?
            .and_then(|appeal| appeal.required_by)
        else {
            return Ok(false);
        };
        let slot = store
            .slot(SlotId::from(&store.appeal(&parent).await?))
            .await?;
        Ok(slot.active_grant(self.now).is_none())
    }

    /// Whether this revoke may cascade to a required grant. A requirement that extended someone else's grant
    /// gives the caller no right to end it.
    fn may_cascade_to(&self, grant: &Grant) -> bool {
        self.revoke.required == RequiredGrants::Revoke
            && (!grant.extends_anothers || self.revoke.caller.may_shorten(grant))
    }

    /// Commits the writes, in one transaction if they fit. Otherwise each slot has its own, and the requested
    /// grant's goes last, so that repeating the request after a failure finishes the rest.
    pub async fn commit(self) -> Result<RevokeOutcome> {
        let mut together = Transaction::default();
        for writes in &self.writes {
            together.append(writes.clone());
        }
        let transactions = if together.fits() {
            vec![together]
        } else {
            self.writes
        };
        for transaction in transactions.into_iter().rev() {
            self.service.store.commit(transaction).await?;
        }
        Ok(self.ended)
    }
}
