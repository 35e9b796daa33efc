//! Upgrades pending appeals from format 1, by adding the fields that format 2 computes when an appeal is made.
//! Every record can be read without this, so it runs in the background with the sweep, once per table.
//! It also gives the providers of earlier releases their drift jobs.

use futures_util::future::try_join_all;

use crate::domain::appeals::appeal::Appeal;
use crate::domain::appeals::approvers::record_restricted_approvers;
use crate::error::Result;
use crate::service::Service;
use crate::store::{Change, PARALLEL_CALLS, Record, Stored, Transaction, Upgrade};

impl Service {
    pub(in crate::service) async fn continue_upgrade(&self) -> Result<()> {
        let fresh = Stored::new(Upgrade::default());
        let mut upgrade = self.store.load(fresh.key()).await?.unwrap_or(fresh);
        if !upgrade.has_scheduled_drift {
            upgrade.has_scheduled_drift = true;
            let scheduled = async {
                self.provisioner().schedule_drift_jobs().await?;
                self.store.save(&mut upgrade).await
            };
            match scheduled.await {
                // Another sweep is running the upgrade.
                Err(error) if error.is_race() => return Ok(()),
                scheduled => scheduled?,
            }
        }
        while !upgrade.is_done && !self.store.deadline.for_new_work().has_passed() {
            let (changes, next) = self.store.scan(upgrade.after.as_ref()).await?;
            for some in changes.chunks(PARALLEL_CALLS) {
                try_join_all(some.iter().filter_map(|change| match change {
                    Change::Appeal { appeal, .. } => Some(self.upgrade_appeal(appeal)),
                    Change::Grant { .. } => None,
                }))
                .await?;
            }
            upgrade.is_done = next.is_none();
            upgrade.after = next;
            match self.store.save(&mut upgrade).await {
                // Another sweep is running the upgrade.
                Err(error) if error.is_race() => break,
                saved => saved?,
            }
        }
        Ok(())
    }

    /// Upgrades one appeal. This adds no history entry, so it causes no event and no notification.
    pub(in crate::service) async fn upgrade_appeal(&self, found: &Appeal) -> Result<()> {
        if !found.is_pending()
            || self.upgraded(found.clone()).await? == *found
                && found.options.expiration_date.is_none()
        {
            return Ok(());
        }
        self.retry_on_conflict(|| async {
            let mut slot = self.store.slot(found.into()).await?;
            let Some(stored) = self.store.pending_in(&slot).await? else {
                return Ok(());
            };
            let appeal = self.upgraded(stored.clone()).await?;
            if appeal != stored || slot.pending_lapses_at != appeal.lapses_at() {
                slot.pending_lapses_at = appeal.lapses_at();
                let mut transaction = Transaction::default();
                transaction.appeal(&appeal, None)?;
                transaction.slot(slot)?;
                self.store.commit(transaction).await?;
            }
            self.store.rebuild_inboxes(&appeal).await
        })
        .await
    }

    async fn upgraded(&self, mut appeal: Appeal) -> Result<Appeal> {
        let policy = self.store.cached_policy(&appeal.policy, None).await?;
        record_restricted_approvers(&mut appeal, &policy);
        if appeal.replaces.is_none() {
            appeal.replaces = self
                .extended_by(&appeal)
                .await?
                .map(|grant| grant.as_replaced());
        }
        Ok(appeal)
    }
}
