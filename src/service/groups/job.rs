//! The job that syncs a provider's groups every five minutes. A run lists the provider's users once, and then reads
//! each group. If it runs out of time it stores its position, so any instance can continue it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use chrono::TimeDelta;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use super::source::{Reading, RunContext};
use crate::deadline::Deadline;
use crate::domain::catalog::group::Group;
use crate::domain::catalog::provider::Provider;
use crate::domain::provisioning::group_sync::{DirectoryUser, GroupSync, SyncRun, Users};
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::error::{Error, Result};
use crate::integrations::targets::GroupReader;
use crate::service::Service;
use crate::store::{Key, Stored, Transaction};

/// A little under five minutes, so that the fifth sweep finds the job due even if it starts early.
const INTERVAL: TimeDelta = TimeDelta::seconds(280);
const RUN_TIME: Duration = Duration::from_secs(45);
const CALL_TIME: Duration = Duration::from_secs(10);
/// How long other sweeps leave a run to the invocation that has taken it.
const CLAIM: TimeDelta = TimeDelta::seconds(55);
/// An older run raises the alarm and starts again, because its users are out of date.
const LONGEST_RUN: TimeDelta = TimeDelta::minutes(20);
const CONCURRENT_GROUPS: usize = 4;

impl Service {
    /// Makes sure that the provider has its job. The transaction must hold the guard of references, as the job's
    /// removal does.
    pub(super) async fn add_sync_job(
        &self,
        provider_id: &str,
        transaction: &mut Transaction,
    ) -> Result<()> {
        let job = self.store.load::<GroupSync>(Key::group_sync(provider_id));
        if job.await?.is_none() {
            transaction.overwrite(&GroupSync::new(provider_id.into(), self.now() + INTERVAL))?;
        }
        Ok(())
    }

    pub(super) async fn run_sync_jobs(&self) -> Result<()> {
        let jobs = self.store.group_syncs_due_by(self.now()).await?;
        let runs = jobs.into_iter().map(|job| Box::pin(self.run_sync_job(job)));
        let outcomes = join_all(runs).await.into_iter();
        // A lost race means that another instance is running the job.
        outcomes
            .filter(|outcome| !outcome.as_ref().is_err_and(Error::is_race))
            .collect()
    }

    async fn run_sync_job(&self, mut job: Stored<GroupSync>) -> Result<()> {
        let provider_id = job.provider_id.clone();
        let mut removal = Transaction::default();
        self.guard_references(&mut removal).await?;
        let provider = self.store.provider(&provider_id).await?;
        let has_groups = !self.groups_read_from(&provider_id).await?.is_empty();
        let deadline = self.store.deadline.for_outside(RUN_TIME, CALL_TIME);
        let needed = provider.as_ref().and_then(|provider| {
            let settings = provider.config.provisioning.as_ref()?;
            let reader = GroupReader::new(&self.app.integrations, settings, deadline)?;
            let offboards = settings.offboards_disabled_users();
            (has_groups || offboards).then_some((provider, reader, offboards))
        });
        let Some((provider, reader, offboards)) = needed else {
            removal.remove(&job);
            return self.store.commit(removal).await;
        };

        let (mut run, mut users) = self.claim_run(&mut job, provider).await?;
        let stored_count = users.len();
        let is_finished = match list_users(&reader, &mut run, &mut users).await {
            Err(error) if error.cause == Cause::OutOfTime => false,
            listed => {
                let context = RunContext {
                    started_at: run.started_at,
                    users: listed.map(|()| Users::new(&users)),
                };
                let offboarding = async {
                    match &context.users {
                        Ok(users) if offboards => {
                            self.offboard_disabled(provider, users, deadline).await
                        }
                        Ok(_) => Ok(true),
                        Err(error) => Err(error.message.clone()),
                    }
                };
                let slow = &mut run.slow_groups;
                let groups = self.read_sources(&provider_id, &reader, &context, slow, deadline);
                let (groups, offboarding) = tokio::join!(groups, offboarding);
                job.error = offboarding.as_ref().err().cloned();
                if let Some(error) = &job.error {
                    self.log_sync_failure(&provider_id, &[], error);
                }
                groups? && offboarding.unwrap_or(true)
            }
        };

        if is_finished {
            (job.next_try, job.run) = (run.started_at + INTERVAL, None);
        } else {
            if users.len() > stored_count {
                self.store
                    .keep_listed_users(&job, &users, self.now())
                    .await?;
            }
            run.user_count = users.len();
            (job.next_try, job.run) = (self.now(), Some(run));
        }
        self.store.save(&mut job).await
    }

    /// Takes the run in progress with the users that it has listed, or starts a new one.
    async fn claim_run(
        &self,
        job: &mut Stored<GroupSync>,
        provider: &Provider,
    ) -> Result<(SyncRun, Vec<DirectoryUser>)> {
        let now = self.now();
        let mut run = job.run.take();
        if run
            .take_if(|run| now - run.started_at >= LONGEST_RUN)
            .is_some()
        {
            let minutes = LONGEST_RUN.num_minutes();
            let error = format!("a sync did not finish in {minutes} minutes, and starts again");
            self.log_sync_failure(&job.provider_id, &[], &error);
            job.error = Some(error);
        }
        let count = run.as_ref().map_or(0, |run| run.user_count);
        let mut users = self.store.listed_users(&job.provider_id, count).await?;
        let run = run
            .filter(|run| run.provider_revision == provider.revision && users.len() == count)
            .unwrap_or(SyncRun {
                started_at: now,
                provider_revision: provider.revision,
                ..SyncRun::default()
            });
        users.truncate(run.user_count);
        (job.next_try, job.run) = (now + CLAIM, Some(run.clone()));
        self.store.save(job).await?;
        Ok((run, users))
    }

    /// Reads the groups that have not been tried in this run, those that waited longest first. Returns whether there
    /// was time for all. A group that runs out of time joins the `slow` ones, which come last and are read alone. One
    /// of those fails if it runs out of time although it had the whole invocation.
    async fn read_sources(
        &self,
        provider_id: &str,
        reader: &GroupReader<'_>,
        run: &RunContext<'_>,
        slow: &mut BTreeSet<String>,
        deadline: Deadline,
    ) -> Result<bool> {
        let mut is_first_round = true;
        loop {
            let mut groups = self.groups_read_from(provider_id).await?;
            groups.retain(|group| !group.was_tried_since(run.started_at));
            if groups.is_empty() {
                return Ok(true);
            }
            groups.sort_by_key(|group| (slow.contains(&group.id), group.tried_at));
            let others = groups.partition_point(|group| !slow.contains(&group.id));
            groups.truncate(others.max(1));
            let is_last_try = others == 0 && is_first_round;
            is_first_round = false;

            // The rate limit can end a read before the deadline, and the groups after that one are not slow.
            let has_run_out = &AtomicBool::new(false);
            let mut reads = Vec::new();
            for group in &groups {
                reads.push(async move {
                    if deadline.has_passed() || has_run_out.load(Ordering::Relaxed) {
                        return None;
                    }
                    let id = &group.id;
                    // Boxed, so that the groups which are waiting take little memory.
                    let reading =
                        Box::pin(self.read_source(id, provider_id, reader, Some(run), is_last_try))
                            .await;
                    if matches!(reading, Ok(Reading::OutOfTime)) {
                        has_run_out.store(true, Ordering::Relaxed);
                    }
                    Some((group, reading))
                });
            }
            let readings: Vec<_> = stream::iter(reads)
                .buffer_unordered(CONCURRENT_GROUPS)
                .collect()
                .await;
            let mut outcome = Ok(readings.iter().all(Option::is_some));
            let (mut failed, mut first_error) = (Vec::new(), None);
            for (group, reading) in readings.into_iter().flatten() {
                match reading {
                    Ok(Reading::Done) => {}
                    Ok(Reading::Failed(error)) => {
                        failed.push(group.id.as_str());
                        first_error.get_or_insert(error);
                    }
                    Ok(Reading::OutOfTime) => {
                        slow.insert(group.id.clone());
                        outcome = outcome.and(Ok(false));
                    }
                    Err(error) if error.is_race() => outcome = outcome.and(Ok(false)),
                    Err(error) => outcome = Err(error),
                }
            }
            // A failure to list the users is logged once, for the whole job.
            if let Some(error) = first_error.filter(|_| run.users.is_ok()) {
                self.log_sync_failure(provider_id, &failed, &error);
            }
            if !outcome? {
                return Ok(false);
            }
        }
    }

    async fn groups_read_from(&self, provider_id: &str) -> Result<Vec<Group>> {
        let mut groups = self.store.all_groups().await?;
        groups.retain(|group| group.is_read_from(provider_id));
        Ok(groups)
    }
}

async fn list_users(
    reader: &GroupReader<'_>,
    run: &mut SyncRun,
    users: &mut Vec<DirectoryUser>,
) -> std::result::Result<(), TargetError> {
    while !run.has_all_users {
        let (page, token) = reader.users(run.page_token.as_deref()).await?;
        users.extend(page);
        (run.has_all_users, run.page_token) = (token.is_none(), token);
    }
    Ok(())
}
