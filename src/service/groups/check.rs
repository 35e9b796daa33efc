//! The doctor's checks of the groups' sources.

use futures_util::future::join_all;

use super::source::REQUEST_WAIT;
use crate::domain::catalog::group::Group;
use crate::domain::check::{Check, Health};
use crate::domain::provisioning::group_sync::GroupSync;
use crate::domain::provisioning::progress::Cause;
use crate::error::{Result, quote};
use crate::integrations::targets::GroupReader;
use crate::service::Service;

impl Service {
    /// One check for each provider that groups or disabled users are read from.
    pub(in crate::service) async fn check_group_sources(&self) -> Vec<Check> {
        let checks = async {
            let jobs = self.store.all_group_syncs().await?;
            let groups = self.store.all_groups().await?;
            let checks = jobs.iter().map(|job| self.check_source(job, &groups));
            let checks = join_all(checks).await.into_iter();
            checks.filter_map(Result::transpose).collect()
        };
        let checks: Result<Vec<Check>> = checks.await;
        checks.unwrap_or_else(|error| vec![Check::of("groups", Err(error.to_string()))])
    }

    /// Tries as many of the provider's groups as there is time for, and judges the rest by their last sync.
    async fn check_source(&self, job: &GroupSync, groups: &[Group]) -> Result<Option<Check>> {
        let Some(provider) = self.store.provider(&job.provider_id).await? else {
            return Ok(None);
        };
        let deadline = self.store.deadline.for_outside(REQUEST_WAIT, REQUEST_WAIT);
        let settings = provider.config.provisioning.as_ref();
        let Some(reader) =
            settings.and_then(|it| GroupReader::new(&self.app.integrations, it, deadline))
        else {
            return Ok(None);
        };
        let (mut all, mut tried) = (0, 0);
        let mut problems = Vec::from_iter(job.error.clone());
        for group in groups {
            let is_here = group.is_read_from(&job.provider_id);
            let Some(source) = group.source.as_ref().filter(|_| is_here) else {
                continue;
            };
            let error = match reader.check(&source.name).await {
                Err(error) if error.cause == Cause::OutOfTime => None,
                outcome => {
                    tried += 1;
                    outcome.err().map(|error| error.message)
                }
            };
            all += 1;
            let is_stale = group.is_stale(self.now());
            let staleness = is_stale.then(|| "has not been synced in the last day".into());
            let problem = error.or(group.error.clone()).or(staleness);
            problems.extend(problem.map(|it| format!("group {}: {it}", quote(&group.id))));
        }
        let (health, detail) = match &problems[..] {
            [] if all == 0 => (Health::Ok, "its last sync had no error".into()),
            [] if tried == 0 => (Health::Warning, "did not answer in time".into()),
            [] => (Health::Ok, format!("tried {tried} of {all} groups")),
            [only] => (Health::Failed, only.clone()),
            [first, rest @ ..] => (
                Health::Failed,
                format!("{first}; `appeals groups` shows {} more", rest.len()),
            ),
        };
        let name = format!("{}: groups", provider.config.urn);
        Ok(Some(Check::new(name, health, detail)))
    }
}
