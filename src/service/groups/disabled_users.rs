//! Offboards the users whom a provider's directory has disabled. A user who is missing from it is not a leaver, because
//! a directory sync may delete a user and create them again.

use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::deadline::Deadline;
use crate::domain::catalog::provider::Provider;
use crate::domain::permissions::Caller;
use crate::domain::provisioning::group_sync::{DisabledUser, Leavers, Users};
use crate::error::{Result, quote};
use crate::identity::PROVISIONING;
use crate::service::Service;
use crate::store::Transaction;

/// An offboarding mostly waits for the indexes.
const CONCURRENT_OFFBOARDINGS: usize = 8;

impl Service {
    /// Offboards as many as there is time for, and leaves the rest to the next run. Returns false if there was no
    /// time for any, and otherwise the first problem as an error.
    pub(super) async fn offboard_disabled(
        &self,
        provider: &Provider,
        users: &Users<'_>,
        deadline: Deadline,
    ) -> std::result::Result<bool, String> {
        let leavers = self.new_leavers(&provider.config.id(), users).await;
        let leavers = leavers.map_err(|error| error.to_string())?;
        // Those whom an admin has offboarded do not count, so that an admin can confirm a large departure that way.
        let addresses: Vec<_> = leavers.keys().copied().collect();
        let confirmed = self.store.offboardings(&addresses).await;
        let confirmed = confirmed.map_err(|error| error.to_string())?;
        let blocked = confirmed.iter().filter(|person| person.is_blocked());
        users.check_plausible(leavers.len() - blocked.count())?;
        if deadline.has_passed() {
            return Ok(leavers.is_empty());
        }
        let mut offboardings = Vec::new();
        for (address, others) in leavers {
            offboardings.push(async move {
                if deadline.has_passed() {
                    return Ok(());
                }
                let outcome = Box::pin(self.offboard_user(provider, address, &others)).await;
                outcome.map_err(|error| format!("offboarding {}: {error}", quote(address)))
            });
        }
        let outcomes: Vec<_> = stream::iter(offboardings)
            .buffer_unordered(CONCURRENT_OFFBOARDINGS)
            .collect()
            .await;
        let failure = outcomes.into_iter().find_map(std::result::Result::err);
        failure.map_or(Ok(true), Err)
    }

    /// The disabled users whom this job has not offboarded since they were last enabled.
    async fn new_leavers<'a>(&self, provider_id: &str, users: &Users<'a>) -> Result<Leavers<'a>> {
        let (mut leavers, enabled) = (users.leavers(), users.enabled_addresses());
        for known in self.store.disabled_users(provider_id).await? {
            leavers.remove(known.address.as_str());
            if enabled.contains(known.address.as_str()) {
                self.store.remove(&known).await?;
            }
        }
        Ok(leavers)
    }

    async fn offboard_user(
        &self,
        provider: &Provider,
        address: &str,
        others: &[&str],
    ) -> Result<()> {
        // The actor is not `system`, whose revokes read as extensions.
        let caller = Caller::acting_for(PROVISIONING);
        let reason = format!("disabled in the directory of {}", provider.config.urn);
        let ended = self.end_access_with(&caller, address, others, Some(reason));
        let warnings = ended.await?.warnings;
        let provider_id = provider.config.id();
        self.app.log.write(&json!({
            "level": if warnings.is_empty() { "info" } else { "warn" },
            "route": "group_sync", "provider_id": provider_id, "offboarded": address, "warnings": warnings,
        }));
        let mut transaction = Transaction::default();
        transaction.overwrite(&DisabledUser {
            provider_id,
            address: address.into(),
            offboarded_at: self.now(),
        })?;
        self.store.commit(transaction).await
    }
}
