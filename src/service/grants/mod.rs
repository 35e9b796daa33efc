//! Grants: reading, checking and changing them.

mod blocking;
pub(super) mod bulk_revoke;
pub(super) mod offboard;
mod offboard_report;
mod other_addresses;
mod references;
pub(super) mod revoke;
mod unmanaged;

use std::time::Duration;

use super::Service;
use crate::domain::grants::grant::{Grant, GrantPatch, GrantStatus};
use crate::domain::grants::import::AppealOrImport;
use crate::domain::grants::slot::{Slot, SlotId};
use crate::domain::permissions::Caller;
use crate::error::{Error, Kind, Result};
use crate::store::Transaction;

use crate::time::Time;

/// How long offboarding and a revoke by resource wait for the indexes to show what was written before they began.
/// DynamoDB usually needs well under a second, but promises no limit.
const INDEX_CATCH_UP: Duration = Duration::from_secs(3);

impl Service {
    pub async fn grant(&self, caller: &Caller, id: &str) -> Result<Grant> {
        let grant = self.store.grant(id).await?;
        if !caller.may_read_grant_directly(&grant) {
            caller.may_read_grant(&grant, self.store.appeal_of(&grant).await?.as_ref())?;
        }
        Ok(grant)
    }

    pub async fn appeal_or_import(&self, caller: &Caller, id: &str) -> Result<AppealOrImport> {
        match self.appeal(caller, id).await {
            Err(error) if error.kind == Kind::NotFound => {
                let grant = self.imported_grant(caller, id).await?.ok_or(error)?;
                Ok(AppealOrImport::Import(grant.into()))
            }
            found => Ok(AppealOrImport::Appeal(found?.into())),
        }
    }

    /// The imported grant with this id, if there is one.
    pub async fn imported_grant(&self, caller: &Caller, id: &str) -> Result<Option<Grant>> {
        let grant = self
            .store
            .grants(&[id.into()])
            .await?
            .pop()
            .filter(Grant::is_imported);
        grant
            .map(|grant| caller.may_read_grant(&grant, None).map(|()| grant))
            .transpose()
    }

    /// The grant that gives this access, and the instant that was checked.
    pub async fn access(&self, caller: &Caller, id: SlotId) -> Result<(Option<Grant>, Time)> {
        caller.may_check_access(&id.account_id)?;
        let slot = self.store.slot(id).await?;
        let now = self.now();
        Ok((slot.active_grant(now).cloned(), now))
    }

    pub async fn patch_grant(
        &self,
        caller: &Caller,
        id: &str,
        patch: &GrantPatch,
    ) -> Result<Grant> {
        caller.may_patch(patch)?;
        self.change_grant(id, |grant| grant.apply(patch, &caller.email, self.now()))
            .await
    }

    /// Changes a grant and its slot's copy of it in one transaction. `change` returns whether it changed
    /// anything.
    pub async fn change_grant(
        &self,
        id: &str,
        change: impl Fn(&mut Grant) -> Result<bool>,
    ) -> Result<Grant> {
        self.retry_on_conflict(|| async {
            let mut grant = self.store.grant(id).await?;
            if !change(&mut grant)? {
                return Ok(grant);
            }
            let mut transaction = Transaction::default();
            transaction.grant(&grant)?;
            if let Some(slot) = self.slot_holding(&grant).await? {
                transaction.slot(Slot {
                    grant: Some(grant.clone()),
                    ..slot
                })?;
            }
            self.store.commit(transaction).await.map(|()| grant)
        })
        .await
    }

    /// The slot that holds a copy of this grant. `None` if the grant is stored as inactive.
    pub(super) async fn slot_holding(&self, grant: &Grant) -> Result<Option<Slot>> {
        if grant.recorded_status != GrantStatus::Active {
            return Ok(None);
        }
        let slot = self.store.slot(grant.into()).await?;
        if slot.holds(&grant.id) {
            Ok(Some(slot))
        } else {
            Err(Error::raced())
        }
    }
}
