//! Makes the appeals that a policy's requirements list, in the transaction of the appeal that was approved.

use super::Decision;
use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::requirement::{ExtraAppeal, ResourceSelector};
use crate::domain::grants::slot::Slot;
use crate::domain::requests::request::NewAppeal;
use crate::domain::requests::required::{
    Required, is_held_long_enough, record_required, required_by,
};
use crate::error::{Error, Kind, Reason, Result};
use crate::store::SlotState;

impl Decision<'_> {
    /// Makes the appeals that an approved appeal's requirements list. If one cannot be made, the approval fails
    /// too.
    pub(super) async fn add_required(
        &mut self,
        approved: &mut Appeal,
        policy: &Policy,
    ) -> Result<()> {
        let required = self.with_groups(|people| required_by(policy, people, approved));
        for Required { place, extra } in required.await? {
            // The future is boxed, so that a create without requirements does not carry its state.
            Box::pin(self.require(extra, approved))
                .await
                .map_err(|error| match error.kind {
                    Kind::Unavailable | Kind::Internal | Kind::Aborted => error,
                    // The fault is the catalog's and not in a field that the caller sent.
                    _ => Error::refused(
                        Reason::RequirementFailed,
                        format!("{place} cannot be made: {error}"),
                    ),
                })?;
        }
        Ok(())
    }

    async fn require(&mut self, extra: &ExtraAppeal, approved: &mut Appeal) -> Result<()> {
        let resource_id = self.resource_id(extra.resource.selector()?).await?;
        let new = NewAppeal::required(extra, approved, resource_id);
        if !self.claimed.insert(new.slot_id()) {
            return Ok(());
        }
        let state = self
            .service
            .store
            .request_state(&[new.slot_id()], None)
            .await?;
        let SlotState { mut slot, resource } = state.only_slot()?;
        if is_held_long_enough(&slot, &new, approved)
            || self.was_revoked_while_waiting(&slot, approved).await?
        {
            return Ok(());
        }
        self.clear_lapsed(&mut slot).await?;
        if slot.pending.is_some() {
            return self.check_starts_in_time(&slot).await;
        }
        let entry = self
            .catalog_entry(&new.resource_id, resource, &new.role, extra.policy.as_ref())
            .await?;
        entry.check_account(&new)?;
        let mut created = self.open(&entry, &new, &slot).await?;
        if approved.shortened_to.is_some() {
            created.appeal.latest_end = approved.expiration_date();
        }
        record_required(approved, &created.appeal, &slot);
        if self.locks_catalog && created.appeal.grant_id.is_some() {
            self.transaction
                .catalog_is_unchanged(&entry.resource, &entry.provider);
        }
        self.transaction
            .appeal_with_slot(&created.appeal, None, slot)?;
        self.created.push(created);
        Ok(())
    }

    /// An open appeal for the required access takes the place of a new one, unless it would leave the account without
    /// that access until a later start.
    async fn check_starts_in_time(&self, slot: &Slot) -> Result<()> {
        let open = self.service.store.pending_in(slot).await?;
        let later = open.filter(|it| it.options.start_date.is_some_and(|start| start > self.now));
        match later {
            Some(appeal) if slot.active_grant(self.now).is_none() => {
                let message = format!(
                    "appeal {} asks for it with a later start; cancel that first",
                    appeal.id
                );
                Err(Error::refused(Reason::AppealAlreadyPending, message))
            }
            _ => Ok(()),
        }
    }

    /// Whether a required grant was revoked after `approved` was requested, and has not been given again. Making
    /// the required appeal would undo that revoke.
    async fn was_revoked_while_waiting(&self, slot: &Slot, approved: &Appeal) -> Result<bool> {
        let has_waited = approved.created_at < self.now;
        match &slot.last_revoked {
            Some(id) if has_waited && slot.active_grant(self.now).is_none() => {
                let revocation = self.service.store.grant(id).await?.revocation;
                // Without a revocation, the revoke's transaction is only partly visible.
                Ok(revocation.ok_or_else(Error::raced)?.at >= approved.created_at)
            }
            _ => Ok(false),
        }
    }

    async fn resource_id(&mut self, selector: ResourceSelector) -> Result<String> {
        let identity = match selector {
            ResourceSelector::Id(id) => return Ok(id),
            ResourceSelector::Identity(identity) => identity,
        };
        if let Some(id) = self.required_ids.get(&identity) {
            return Ok(id.clone());
        }
        let id = self.service.store.resource_id(&identity).await?;
        let id = id.ok_or_else(|| Error::not_found("resource", &identity.urn))?;
        self.required_ids.insert(identity, id.clone());
        Ok(id)
    }
}
