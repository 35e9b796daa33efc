//! Takes the steps of a drift run for as long as one invocation allows, and stores its position.

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::comparer::{Comparer, Seen, StepError, StepResult};
use super::pace::{MIN_USEFUL_TIME, Pace};
use crate::domain::catalog::resource::Resource;
use crate::domain::provisioning::drift::{Drift, DriftRun, Stage};
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::error::Result;
use crate::integrations::targets::Target;
use crate::service::provisioning::Provisioner;
use crate::store::{Key, Stored, Transaction};
use crate::time::Time;

const RUN_TIME: Duration = Duration::from_secs(45);
const CALL_TIME: Duration = Duration::from_secs(10);
/// How long other instances leave a run alone after its position was stored. It outlasts one invocation's steps.
const CLAIM: TimeDelta = TimeDelta::seconds(55);
const SAVE_EVERY: Duration = Duration::from_secs(5);
/// Keeps a `SeenPage` far below DynamoDB's limit on an item.
const MOST_UNSAVED: usize = 2000;
/// An invocation that had this long and got nowhere would do no better if it were repeated.
const FAIR_TIME: Duration = Duration::from_secs(4);
const FINDINGS_PER_STEP: usize = 100;

impl Provisioner<'_> {
    pub(super) async fn continue_drift(&self, job: Stored<Drift>) -> Result<()> {
        match Box::pin(self.claim_and_compare(job)).await {
            // A lost race means that another instance has the run, or takes it up when the claim ends.
            Err(error) if error.is_race() => Ok(()),
            outcome => outcome,
        }
    }

    async fn claim_and_compare(&self, mut job: Stored<Drift>) -> Result<()> {
        let provider = self.store.provider(&job.provider_id).await?;
        let deadline = self.store.deadline.for_outside(RUN_TIME, CALL_TIME);
        let comparer = provider.as_ref().and_then(|provider| {
            let settings = provider.config.provisioning.as_ref()?;
            Some(Comparer {
                provisioner: *self,
                provider: &provider.config,
                settings,
                target: Target::new(&self.app.integrations, settings, deadline).readable()?,
                deadline,
                pace: Pace::new(),
                turn_started_at: self.now(),
                run: job.run.clone().unwrap_or_else(|| DriftRun::new(self.now())),
                announcement_id: job.announcement_id.clone(),
                seen: Seen::default(),
                has_advanced: false,
            })
        });
        let Some(mut comparer) = comparer else {
            return self.delete_drift(&job).await;
        };
        comparer.save(&mut job, self.now() + CLAIM).await?;
        comparer.load_seen().await?;
        let names = self
            .load_permission_names(&job.provider_id, &mut comparer.target)
            .await?;
        let is_finished = comparer.take_steps(&mut job).await?;
        self.save_permission_names(names, &mut comparer.target)
            .await?;
        if !is_finished {
            let next_try = comparer.run.not_before.max(self.now());
            return comparer.save(&mut job, next_try).await;
        }
        comparer.announce_in_channel().await?;
        if let Some(error) = comparer.run.result.errors.first() {
            self.app.log.write(&json!({"level": "warn", "route": "drift", "provider_id": job.provider_id, "error": error}));
        }
        job.finish(comparer.run, self.now());
        self.store.save(&mut job).await
    }

    /// Deletes the findings of a provider that no longer has a target to read, and then its job.
    async fn delete_drift(&self, job: &Stored<Drift>) -> Result<()> {
        while !self.store.deadline.for_new_work().has_passed() {
            let prefix = Key::findings(&job.provider_id);
            let page = self.store.findings(prefix, None, FINDINGS_PER_STEP).await?;
            self.store.delete_findings(&page.records).await?;
            if page.next.is_none() {
                return self.store.remove(job).await;
            }
        }
        Ok(())
    }
}

impl Comparer<'_> {
    async fn save(&mut self, job: &mut Stored<Drift>, next_try: Time) -> Result<()> {
        let mut transaction = Transaction::default();
        self.save_seen(&mut transaction)?;
        job.run = Some(self.run.clone());
        job.next_try = next_try;
        transaction.save(job)?;
        self.provisioner.store.commit(transaction).await
    }

    /// Returns whether the run is finished.
    async fn take_steps(&mut self, job: &mut Stored<Drift>) -> Result<bool> {
        let has_fair_time = self.deadline.left() >= FAIR_TIME;
        let mut saved_at = Instant::now();
        let mut current: Option<Resource> = None;
        loop {
            let wait = self.run.not_before - self.provisioner.now();
            let wait = wait.to_std().unwrap_or_default();
            if self.deadline.left() < wait + MIN_USEFUL_TIME {
                return Ok(false);
            }
            if !wait.is_zero() {
                sleep(wait).await;
            }
            if saved_at.elapsed() >= SAVE_EVERY || self.seen.unsaved() >= MOST_UNSAVED {
                self.save(job, self.provisioner.now() + CLAIM).await?;
                saved_at = Instant::now();
            }
            let Some(id) = self.run.resource_ids.last().cloned() else {
                if !self.run.has_listed_catalog {
                    self.list_resources().await?;
                } else if self.announce_page().await? {
                    return Ok(true);
                }
                continue;
            };
            if current.as_ref().is_none_or(|resource| resource.id != id) {
                current = self.provisioner.store.resource(&id).await?;
            }
            match current.as_ref().filter(|resource| self.compares(resource)) {
                Some(resource) if !self.try_step(resource, has_fair_time).await? => {
                    return Ok(false);
                }
                Some(_) => {}
                None => self.run.leave_resource(),
            }
            if self.run.resource_ids.last() != Some(&id) {
                self.seen = Seen::default();
            }
        }
    }

    async fn list_resources(&mut self) -> Result<()> {
        let token = self.run.catalog_token.clone();
        let page = self
            .provisioner
            .live_resources_of(self.provider, token)
            .await?;
        self.run.resource_ids = page.items.into_iter().rev().map(|it| it.id).collect();
        self.run.has_listed_catalog = page.next_token.is_none();
        self.run.catalog_token = page.next_token;
        Ok(())
    }

    /// Takes one step on the resource, and records its outcome in the run. Returns false if time ran out.
    async fn try_step(&mut self, resource: &Resource, has_fair_time: bool) -> Result<bool> {
        let urn = &resource.identity.urn;
        let error = match self.step(resource).await {
            Ok(next) => {
                self.run.advance(next);
                self.has_advanced = true;
                return Ok(true);
            }
            Err(StepError::Table(error)) => return Err(error),
            Err(StepError::Target(error)) => error,
        };
        let is_cut_short = error.cause == Cause::Timeout && self.deadline.has_passed();
        if error.cause != Cause::OutOfTime && !is_cut_short {
            self.run.fail(urn, &error, self.provisioner.now());
            self.has_advanced = true;
            return Ok(true);
        }
        if has_fair_time && !self.has_advanced {
            let error = TargetError::transient("the target was too slow to be read");
            self.run.fail(urn, &error, self.provisioner.now());
        }
        Ok(false)
    }

    /// Returns the next stage, or `None` if the resource is done.
    async fn step(&mut self, resource: &Resource) -> StepResult<Option<Stage>> {
        match self.run.stage.clone() {
            Stage::Unmanaged(cursor) => self.find_unmanaged(resource, &cursor).await.map(Some),
            Stage::Missing { after } => self.find_missing(resource, after).await.map(Some),
            Stage::Resolved { after } => Ok(self.delete_resolved(resource, after).await?),
        }
    }

    async fn delete_resolved(
        &self,
        resource: &Resource,
        after: Option<String>,
    ) -> Result<Option<Stage>> {
        let store = self.provisioner.store;
        let prefix = Key::finding(&self.provider.id(), &resource.id, "");
        let mut page = store
            .findings(prefix, after.as_deref(), FINDINGS_PER_STEP)
            .await?;
        page.records
            .retain(|finding| !self.seen.contains(&finding.id));
        store.delete_findings(&page.records).await?;
        Ok(page.next.map(|next| Stage::Resolved { after: Some(next) }))
    }
}
