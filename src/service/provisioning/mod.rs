//! Provisioning: gives each live grant its access at a target, and removes that access when the grant ends.
//!
//! A *target* is Identity Center, Google or a webhook. A *binding* is one principal's one permission on one resource
//! there, such as an account assignment. A grant needs one binding for each of its permissions, and two grants can
//! need the same binding. [`Provisioner`] has the entry points.
//!
//! # Records
//!
//! All four share the partition of their resource. They are defined in `domain::provisioning`.
//!
//! | Record | Says |
//! |---|---|
//! | `Work` | That a grant's access is not yet confirmed as added or removed, and when to try next |
//! | `ResourceLease` | That a worker is acting on the resource |
//! | `AccountBindings` | Which bindings each of one account's grants needs, and the settings to remove them with |
//! | `BindingState` | Which grants need one binding, who created it, and which calls may still take effect |
//!
//! # The states of a binding
//!
//! `BindingState::next_action` decides from what is stored and from a fresh read of the target:
//!
//! | A grant needs it | The target has it | And | Action |
//! |---|---|---|---|
//! | yes | no | | Add it. Its origin becomes `Ours` before the call |
//! | yes | yes | a recent removal may still take effect | Wait |
//! | yes | yes | otherwise | None. If it has no origin yet, it is `Found` |
//! | no | yes | its origin is `Ours` | Remove it |
//! | no | yes | its origin is `Found` | None. The grant's note says that it stays |
//! | no | no | a recent addition may still take effect | Wait |
//! | no | no | otherwise | None. The record is obsolete |
//!
//! While the target is processing an asynchronous operation for the binding, the only action is to poll it.
//!
//! # Flow
//!
//! 1. A grant starts or ends. The table's stream calls [`Provisioner::handle_changes`], which stores a `Work` record
//!    and makes a first attempt of at most two seconds. What is left continues at once in a separate invocation, the
//!    *follow-up* ([`Provisioner::serve`]). [`Provisioner::sweep`] attempts all due work each minute, in case none comes.
//! 2. Each resource with work gets a worker, within its provider's limits ([`pool`]).
//!    A worker stops if another holds the resource's lease. Otherwise it picks a batch of accounts, those with
//!    removals first ([`worker`]).
//! 3. It reads those accounts' live grants from the table ([`batch`]). The stream record and the `Work` only say
//!    where to look, so their order does not matter.
//! 4. It translates the new grants' permissions into bindings ([`resolve`]), and updates which grants need each
//!    binding ([`references`]). If a user now has another id, the binding of the old id is *superseded*, and removed.
//! 5. It reads each affected binding at the target, and takes the action in the table above ([`reconcile`]). One
//!    listing serves the whole batch. An assignment whose addition the target confirmed is removed without one.
//! 6. Before any write to the target, it stores the call as unanswered, in a transaction that takes or renews the
//!    lease. Then it makes the call. When the batch's calls have finished, it goes back to step 5, which confirms the
//!    removals, until every binding has settled or time is up.
//! 7. It stores the states, and writes each grant's `status_in_provider` ([`outcome`], [`report`]). It deletes the
//!    `Work` of each finished grant, and reschedules the rest with exponential backoff.
//!
//! Running out of time is not a failure. Lookups and reads leave time for the changes that are already decided, and no
//! write starts without time for its reply. The work stays due, and the next attempt continues from the stored states.
//!
//! A webhook cannot be read. For one, [`publish`] replaces steps 4 to 6: it sends the account's full permissions.
//!
//! # Example: Identity Center's reply is lost
//!
//! Ana is granted `ReadOnlyAccess` on an AWS account.
//!
//! 1. `ListAccountAssignments` does not show her. The worker stores the binding as `Ours`, with an unanswered
//!    addition (`BindingState::begin_call`), and calls `CreateAccountAssignment`.
//! 2. The connection breaks before the reply, so there is no request id to poll. The outcome is
//!    `CallOutcome::Unknown`, and the addition stays unanswered. The grant stays `pending`, and its work is
//!    rescheduled. Had the instance died instead, the table would hold the same binding state.
//! 3. The next attempt lists the assignments again (`BindingState::observe`). There are three cases:
//!    - Ana is listed. The lost call worked, and the grant becomes `active`. The binding is already `Ours`, so it is
//!      not mistaken for access that she had before, and it is removed when the grant ends.
//!    - Ana is not listed. The worker calls `CreateAccountAssignment` again. If both calls take effect, there is
//!      still only one assignment.
//!    - Ana is not listed, and the grant was revoked meanwhile. The lost call may yet take effect, so the worker
//!      keeps reading until two minutes after it, and removes the assignment if it appears. Only then does the grant
//!      become `inactive`.
//!
//! # Guarantees
//!
//! - Only a binding that we added, or that an admin has [`import`]ed, is removed, and only when no live grant needs it.
//! - A grant is reported `active` or `inactive` only on the target's evidence, or when an admin dismisses a removal.
//! - A removal is never given up, even if its role, resource or provider is deleted. It raises an alarm when late.
//! - An instance may die at any point. Work is deleted last, and only if it was not enqueued again meanwhile.
//! - A worker that has lost its lease can store no state, and so starts no further write to the target.
//! - A stalled provider delays no other provider, and a failing addition holds up no removal.
//!
//! # Assumptions
//!
//! - A call takes effect, and shows in the target's reads, within two minutes or never.
//! - No one else adds the same binding between our read and our write. If someone does, we take it for ours.
//! - The instances' clocks agree to within a few seconds, which the 30-second lease relies on.
//!
//! # Caveats
//!
//! - [`drift`] is reported, and not corrected. Access that someone removes by hand stays removed until a new grant needs it or an
//!   admin calls [`Provisioner::retry`]. Likewise, only a new attempt notices that a user was created again.
//! - Credentials that the target has already issued outlive the removal of the binding.
//!
//! Around steps 4 to 6, [`same_person`] revokes a grant that its holder approved under another address.
//!
//! Beside this loop, [`discovery`] imports a target's resources into the catalog, [`backfill`] provisions the grants
//! that predate a provider's settings, and [`check`] and [`status`] serve operators.

mod backfill;
mod batch;
pub mod check;
mod discoverer;
pub mod discovery;
mod drift;
pub mod import;
mod outcome;
mod permission_names;
mod pool;
mod publish;
mod reconcile;
mod references;
mod report;
mod resolve;
mod same_person;
pub mod status;
mod worker;

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::{App, SHORT_TRY, Service};
use crate::domain::follow_up::RETRY_LOOKAHEAD;
use crate::domain::grants::grant::Grant;
use crate::domain::journal::Action;
use crate::domain::provisioning::work::Work;
use crate::error::{Error, Result};
use crate::store::provisioning::WorkId;
use crate::store::{Change, PARALLEL_CALLS, Store, Transaction};
use crate::time::Time;
pub(super) use pool::WorkerPool;
use worker::TimeBudget;

/// The most work that one sweep reads from each queue. It is large so that one stalled target's backlog does not hide
/// the work of the others.
const MOST_DUE: usize = 20_000;
/// As long as any Lambda invocation, so that only the invocation's own deadline ends a sweep.
const SWEEP_TIME: Duration = Duration::from_secs(900);
const MOST_WATCHED_REMOVALS: usize = 200;
/// The most grants at a target with a shared quota that the stream attempts by itself.
const MOST_IN_FIRST_ATTEMPT: usize = 4;

/// Provisioning's use cases, for one invocation.
#[derive(Clone, Copy)]
pub struct Provisioner<'a> {
    /// For the use cases that provisioning builds on, such as changing a grant.
    service: &'a Service,
    app: &'a App,
    store: &'a Store,
}

impl Service {
    pub fn provisioner(&self) -> Provisioner<'_> {
        Provisioner {
            service: self,
            app: &self.app,
            store: &self.store,
        }
    }
}

impl Provisioner<'_> {
    fn now(&self) -> Time {
        self.service.now()
    }

    /// Enqueues the work that these stream records call for, and makes one short attempt at it. Returns the position
    /// and the error of each record whose work could not be enqueued.
    pub(super) async fn handle_changes(self, changes: &[Change]) -> BTreeMap<usize, Error> {
        let grants = changes
            .iter()
            .enumerate()
            .filter_map(|(position, change)| Some((position, grant_with_new_work(change)?)));
        let enqueued: Vec<_> = grants
            .map(|(position, grant)| async move { (position, self.enqueue(grant).await) })
            .collect();
        let enqueued: Vec<_> = stream::iter(enqueued)
            .buffered(PARALLEL_CALLS)
            .collect()
            .await;

        let mut failed = BTreeMap::new();
        let mut ids = Vec::new();
        for (position, result) in enqueued {
            match result {
                Ok(id) => ids.extend(id),
                Err(error) => drop(failed.insert(position, error)),
            }
        }
        for error in self.first_attempt(ids).await {
            // The work is enqueued, so the sweep will retry it.
            self.app.log.write(
                &json!({"level": "warn", "route": "provisioning", "error": error.to_string()}),
            );
        }
        failed
    }

    /// Attempts new work for a short time, and requests a follow-up for what is left.
    async fn first_attempt(self, mut ids: Vec<WorkId>) -> Vec<Error> {
        if self.should_leave_to_follow_up(&ids).await
            && self.service.request_follow_up(self.now()).await
        {
            ids.retain(|id| !has_shared_quota(id));
        }
        let recent_timeouts = &self.app.integrations.recent_timeouts;
        let mut attempted = ids.clone();
        attempted.retain(|id| !recent_timeouts.is_recent(&id.key.provider_id, self.now()));
        let budget = TimeBudget::new(self.store.deadline, SHORT_TRY);
        let can_follow_up = self.app.bus.can_follow_up();
        let pool = if can_follow_up {
            WorkerPool::without_waiting()
        } else {
            WorkerPool::default()
        };
        pool.set_due(attempted);
        let mut failures = self.run_pool(&pool, budget).await;
        if can_follow_up {
            let soon = self.now() + RETRY_LOOKAHEAD;
            match self.store.load_work(&ids).await {
                Ok(left) if left.iter().all(|work| work.next_try > soon) => {}
                Ok(_) => drop(self.service.request_follow_up(self.now()).await),
                Err(error) => failures.push(error),
            }
        }
        failures
    }

    /// An invocation counts only its own calls against a target's shared quota, so it is best that one makes them
    /// all. That is the follow-up, if it is active or if a short attempt could not start all of the work.
    async fn should_leave_to_follow_up(self, ids: &[WorkId]) -> bool {
        match ids.iter().filter(|id| has_shared_quota(id)).count() {
            0 => false,
            1..=MOST_IN_FIRST_ATTEMPT => self.service.follow_up_state().await.is_active(self.now()),
            _ => true,
        }
    }

    /// Stores a work record if the grant needs one. It overwrites an existing record, which changes the revision, so a
    /// worker that read the earlier record cannot delete this one.
    pub(super) async fn enqueue(self, grant: &Grant) -> Result<Option<WorkId>> {
        let now = self.now();
        let Some(work) = Work::of(grant, now).filter(|_| grant.needs_provisioning(now)) else {
            return Ok(None);
        };
        let mut transaction = Transaction::default();
        transaction.overwrite(&work)?;
        self.store.commit(transaction).await?;
        Ok(Some((&work).into()))
    }

    /// Runs all due work and jobs concurrently. Returns the errors on our side. A target's errors are stored with their
    /// work.
    pub(super) async fn sweep(self) -> Vec<Error> {
        let work = async {
            let mut failures = self.sweep_work().await.unwrap_or_else(|error| vec![error]);
            // Drift gets only the time that the work has left.
            failures.extend(self.run_drift_jobs().await.err());
            failures
        };
        let (mut failures, jobs, watch) =
            tokio::join!(work, self.run_jobs(), self.watch_removals());
        failures.extend(jobs.err());
        failures.extend(watch.err());
        failures
    }

    /// Attempts the due work, unless a follow-up is running and will. Requests a follow-up for what is left.
    async fn sweep_work(self) -> Result<Vec<Error>> {
        let mut failures = Vec::new();
        let ids = self.due_work().await?;
        if !ids.is_empty() && !self.service.follow_up_state().await.is_running(self.now()) {
            let budget = TimeBudget::new(self.store.deadline, SWEEP_TIME);
            let pool = WorkerPool::default();
            pool.set_due(ids);
            failures = self.run_pool(&pool, budget).await;
        }
        if self.app.bus.can_follow_up() && self.has_work_soon().await? {
            self.service.request_follow_up(self.now()).await;
        }
        Ok(failures)
    }

    pub(super) async fn due_work(self) -> Result<Vec<WorkId>> {
        self.store.due_work(self.now(), MOST_DUE).await
    }

    /// Whether any work is due now, or soon enough for a follow-up to wait for it.
    pub(super) async fn has_work_soon(self) -> Result<bool> {
        let soon = self.now() + RETRY_LOOKAHEAD;
        Ok(!self.store.due_work(soon, 1).await?.is_empty())
    }

    /// Runs the work that a follow-up puts in the pool, until the pool is stopped.
    pub(super) async fn serve(self, pool: &WorkerPool) -> Vec<Error> {
        let budget = TimeBudget::new(self.store.deadline, SWEEP_TIME);
        self.run_pool(pool, budget).await
    }

    /// Runs a worker for each resource that has work in the pool.
    async fn run_pool(&self, pool: &WorkerPool, budget: TimeBudget) -> Vec<Error> {
        let mut running = FuturesUnordered::new();
        let mut failures = Vec::new();
        loop {
            let changed = pool.changed();
            while let Some((worker, queue)) = pool.start_next() {
                running.push(self.run_worker(worker, queue, budget));
            }
            if running.is_empty() && !pool.is_open() {
                return failures;
            }
            tokio::select! {
                Some(outcome) = running.next() => failures.extend(outcome.err()),
                () = changed => {}
            }
        }
    }

    async fn run_jobs(&self) -> Result<()> {
        let jobs = self.store.jobs_due_by(self.now()).await?;
        let discoveries = jobs
            .discoveries
            .into_iter()
            .map(|job| async { self.continue_discovery(job).await.map(drop) });
        let backfills = jobs.backfills.into_iter().map(|job| self.backfill(job));
        let (discoveries, backfills) = tokio::join!(join_all(discoveries), join_all(backfills));
        // A lost race means that another instance is running the job.
        discoveries
            .into_iter()
            .chain(backfills)
            .filter(|outcome| !outcome.as_ref().is_err_and(Error::is_race))
            .collect()
    }

    /// Logs the late removals, and records the delay on their grants. The template's `LateRemovalAlarm` counts that log
    /// line, which repeats each minute while any removal is late.
    async fn watch_removals(&self) -> Result<()> {
        let mut late = self
            .store
            .open_removals(MOST_WATCHED_REMOVALS)
            .await?
            .records;
        late.retain(|work| work.is_late(self.now()));
        if late.is_empty() {
            return Ok(());
        }
        let grant_ids: Vec<_> = late.iter().map(|work| &work.grant_id).collect();
        self.app
            .log
            .write(&json!({"level": "error", "alarm": "late_removal", "grant_ids": grant_ids}));
        for work in late
            .iter()
            .take_while(|_| !self.store.deadline.sooner().has_passed())
        {
            self.service
                .change_grant(&work.grant_id, |grant| {
                    Ok(grant.report_late_removal(work.error.as_deref(), self.now()))
                })
                .await?;
        }
        Ok(())
    }
}

fn has_shared_quota(id: &WorkId) -> bool {
    let kind = id.key.target_kind();
    kind.is_some_and(|kind| kind.rules().has_shared_quota())
}

fn grant_with_new_work(change: &Change) -> Option<&Grant> {
    use Action::{Activated, Expired, Extended, ProvisioningRequested, Replaced, Revoked};
    let Change::Grant { grant, .. } = change else {
        return None;
    };
    let mut actions = change.new_entries().map(|(_, entry)| entry.action);
    let needs_work = actions.any(|action| {
        matches!(
            action,
            Activated | Extended | Replaced | Expired | Revoked | ProvisioningRequested
        )
    });
    (needs_work && grant.target.is_some()).then_some(grant)
}
