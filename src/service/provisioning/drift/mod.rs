//! Drift: compares what a target holds with the grants. It changes nothing at the target.
//!
//! A run goes through the provider's resources in the catalog. For each, it
//!
//! 1. lists the target's access, and stores what no live grant explains ([`unmanaged`]);
//! 2. goes through the provisioned grants, and marks those whose access is gone ([`missing`]);
//! 3. deletes the resource's earlier findings that it did not see again.
//!
//! It then announces the findings that are new ([`announce`]). Every step handles one page and is safe to repeat, and
//! the run's position is stored every few seconds, so any instance can continue it ([`run`]).
//!
//! Drift takes no lease, so grants start and end while it reads. Each finding is therefore confirmed by consistent
//! reads of the table, in an order that `unmanaged` and `missing` explain. A resource that cannot be read keeps its
//! earlier findings, and makes the result incomplete.

mod announce;
mod comparer;
mod missing;
mod pace;
mod run;
mod unmanaged;

use super::Provisioner;
use crate::deadline::Deadline;
use crate::domain::catalog::provider::{Provider, ProviderConfig};
use crate::domain::catalog::resource::Resource;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Counting, Listing, Page, Paging, decode_token, encode_token};
use crate::domain::lists::row::{Field, LIVE};
use crate::domain::permissions::Caller;
use crate::domain::provisioning::drift::Drift;
use crate::domain::provisioning::finding::Finding;
use crate::error::{Error, Reason, Result, quote};
use crate::integrations::targets::{ReadableTarget, Target};
use crate::store::{Key, Stored};

/// The longest sort key that DynamoDB takes.
const LONGEST_POSITION: usize = 1024;

/// A provider's drift job, and one page of its findings.
pub struct DriftReport {
    pub job: Drift,
    pub findings: Vec<Finding>,
    pub next_page_token: Option<String>,
}

impl Provisioner<'_> {
    /// Starts a run, or continues the one in progress. The sweep finishes what the request has no time for. With
    /// `only_run`, no new run starts, so a client that repeats the request comes to an end.
    pub async fn compare(
        self,
        caller: &Caller,
        provider_id: &str,
        only_run: Option<&str>,
    ) -> Result<()> {
        caller.must_be_admin("start a comparison")?;
        self.check_readable(&self.service.provider(caller, provider_id).await?.config)?;
        let job = self.drift_job(provider_id).await?;
        let has_work = match &job.run {
            Some(_) => job.next_try <= self.now(),
            None => only_run.is_none(),
        };
        if has_work {
            self.continue_drift(job).await?;
        }
        Ok(())
    }

    pub async fn drift(
        self,
        caller: &Caller,
        provider_id: &str,
        size: usize,
        page_token: Option<&str>,
    ) -> Result<DriftReport> {
        self.check_readable(&self.service.provider(caller, provider_id).await?.config)?;
        let after: Option<String> = page_token.map(decode_token).transpose()?;
        if after
            .as_ref()
            .is_some_and(|after| !(1..=LONGEST_POSITION).contains(&after.len()))
        {
            return Err(Error::invalid("is not a token from this list").at("page_token"));
        }
        // The job is read before and after the page, so that findings which a run was changing never pass as complete.
        self.service
            .retry_on_conflict(|| async {
                let before = self.drift_job(provider_id).await?;
                let prefix = Key::findings(provider_id);
                let page = self.store.findings(prefix, after.as_deref(), size).await?;
                let job = self.drift_job(provider_id).await?;
                if job.is_complete() && job.announcement_id != before.announcement_id {
                    return Err(Error::raced());
                }
                Ok(DriftReport {
                    job: Drift::clone(&job),
                    findings: page.records,
                    next_page_token: page.next.as_ref().map(encode_token).transpose()?,
                })
            })
            .await
    }

    /// Runs the due jobs one after another, because several providers can share a target's rate limit.
    pub(super) async fn run_drift_jobs(&self) -> Result<()> {
        let mut outcome = Ok(());
        for key in self.store.drift_jobs_due_by(self.now()).await? {
            if self.store.deadline.for_new_work().has_passed() {
                break;
            }
            let job = self.store.load::<Drift>(key).await?;
            if let Some(job) = job.filter(|job| job.next_try <= self.now()) {
                outcome = outcome.and(self.continue_drift(job).await);
            }
        }
        outcome
    }

    /// Gives a job to each provider that was saved before there were drift jobs.
    pub(in crate::service) async fn schedule_drift_jobs(&self) -> Result<()> {
        for provider in self.readable_providers().await? {
            let mut job = self.drift_job(&provider.id()).await?;
            if job.is_new() {
                self.store.save(&mut job).await?;
            }
        }
        Ok(())
    }

    pub async fn providers_with_targets(&self) -> Result<Vec<ProviderConfig>> {
        let has_target = |provider: &Provider| provider.config.provisioning.is_some();
        let (mut providers, mut token) = (Vec::new(), None::<String>);
        loop {
            let (page, next) = self
                .store
                .providers(100, token.as_deref(), has_target)
                .await?;
            providers.extend(page.into_iter().map(|provider| provider.config));
            token = next;
            if token.is_none() {
                return Ok(providers);
            }
        }
    }

    pub(in crate::service) async fn readable_providers(&self) -> Result<Vec<ProviderConfig>> {
        let mut providers = self.providers_with_targets().await?;
        providers.retain(|provider| self.check_readable(provider).is_ok());
        Ok(providers)
    }

    /// One page of the provider's resources, oldest first.
    pub(super) async fn live_resources_of(
        &self,
        provider: &ProviderConfig,
        page_token: Option<String>,
    ) -> Result<Page<Resource>> {
        let filter = Filter::default()
            .by(Field::ProviderUrn, [&provider.urn])
            .by(Field::ProviderType, [&provider.kind])
            .by(Field::Status, [LIVE]);
        let paging = Paging {
            order_by: vec!["created_at".into()],
            counting: Counting::OnlyThePage,
            ..Paging::default()
        };
        let listing = Listing::resumed(filter, paging, page_token)?;
        self.store.list_resources(&listing, self.now()).await
    }

    pub(in crate::service) async fn drift_job(&self, provider_id: &str) -> Result<Stored<Drift>> {
        let job = self.store.load(Key::drift(provider_id)).await?;
        Ok(job.unwrap_or_else(|| Stored::new(Drift::new(provider_id.into(), self.now()))))
    }

    pub fn check_readable(&self, provider: &ProviderConfig) -> Result<()> {
        self.readable_target(provider, self.store.deadline)
            .map(drop)
    }
}

impl<'a> Provisioner<'a> {
    pub(super) fn readable_target(
        self,
        provider: &'a ProviderConfig,
        deadline: Deadline,
    ) -> Result<ReadableTarget<'a>> {
        let urn = quote(&provider.urn);
        let Some(settings) = &provider.provisioning else {
            let message =
                format!("provider {urn} has no provisioning block, so it has no target to read");
            return Err(Error::refused(Reason::NotProvisioned, message));
        };
        let target = Target::new(&self.app.integrations, settings, deadline);
        target.readable().ok_or_else(|| {
            let kind = settings.kind();
            let message = format!(
                "provider {urn} provisions through a {}, which cannot be read",
                kind.as_ref()
            );
            Error::refused(Reason::TargetCannotBeRead, message)
        })
    }
}
