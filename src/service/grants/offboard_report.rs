//! Reads an offboarding's report again, from the records that it changed.

use super::bulk_revoke::Revoked;
use super::offboard::Offboarded;
use crate::domain::appeals::appeal::AppealStatus;
use crate::domain::journal::Action;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::row::Field;
use crate::domain::people::OffboardingRun;
use crate::domain::permissions::Caller;
use crate::error::{Error, Result};
use crate::identity::is_among;
use crate::service::Service;
use crate::store::APPEALS;

impl Service {
    /// What the run ended, and what is left to do now. It changes nothing, and `revoked` has no list of grants.
    pub async fn offboarding_report(
        &self,
        caller: &Caller,
        run: &OffboardingRun,
    ) -> Result<Offboarded> {
        caller.must_be_admin("offboard")?;
        let leavers = self.leavers_among(run.addresses.iter().collect()).await?;
        if let Some(address) = run.addresses.iter().find(|it| !is_among(it, &leavers)) {
            return Err(Error::not_found("offboarding of", address));
        }
        let mut revoked = Revoked::default();
        (revoked.total, revoked.canceled_appeal_ids) =
            tokio::try_join!(self.revoked_in(run), self.canceled_in(run))?;
        self.report(&run.addresses, revoked).await
    }

    async fn revoked_in(&self, run: &OffboardingRun) -> Result<usize> {
        let ids = self.grant_ids(Field::Account, &run.addresses).await?;
        let mut count = 0;
        for ids in ids.chunks(100) {
            let grants = self.store.grants(ids).await?;
            let revocations = grants.iter().filter_map(|grant| grant.revocation.as_ref());
            count += revocations.filter(|it| run.includes(&it.by, it.at)).count();
        }
        Ok(count)
    }

    async fn canceled_in(&self, run: &OffboardingRun) -> Result<Vec<String>> {
        let mut ids = Vec::new();
        // An index that is behind still has a canceled appeal among the pending or the approved ones.
        for status in [
            AppealStatus::Pending,
            AppealStatus::Approved,
            AppealStatus::Canceled,
        ] {
            for field in [Field::Account, Field::Creator] {
                let theirs = Filter::default()
                    .by(field, &run.addresses)
                    .by(Field::Status, [status]);
                ids.extend(self.ids_of(&APPEALS, &theirs).await?);
            }
        }
        ids.sort();
        ids.dedup();
        let mut canceled = Vec::new();
        for ids in ids.chunks(100) {
            for appeal in self.store.appeals(ids).await? {
                let mut entries = appeal.journal.recent.entries.iter();
                if entries
                    .any(|it| it.action == Action::Canceled && run.includes(&it.actor, it.time))
                {
                    canceled.push(appeal.id);
                }
            }
        }
        Ok(canceled)
    }
}
