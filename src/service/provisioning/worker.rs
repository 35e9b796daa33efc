//! A worker: processes one provider's due work on one resource, batch by batch, under the resource's lease.
//!
//! It is given the ids of that work, and reads only as many records as the next batch needs. So the cost of a batch
//! does not depend on how much work is waiting behind it.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use super::Provisioner;
use super::batch::{Batch, ProgressByGrant};
use super::pool::{WorkQueue, Worker};
use super::publish::publish;
use super::reconcile::reconcile;
use super::report::report_results;
use crate::deadline::Deadline;
use crate::domain::provisioning::lease::ResourceLease;
use crate::domain::provisioning::progress::{Cause, Progress, TargetError};
use crate::domain::provisioning::work::Work;
use crate::error::Result;
use crate::integrations::targets::Target;
use crate::store::provisioning::{WorkId, WorkKey};
use crate::store::{Key, Stored};

/// The time for one batch's calls to the target. It is shorter than the lease.
const BATCH_TIME: Duration = Duration::from_secs(25);
/// The time for one call, which is the least that Standard Webhooks asks a sender to wait.
const CALL_TIME: Duration = Duration::from_secs(15);
const LONGEST_REPLY_TIME: Duration = Duration::from_secs(3);
/// The time that a batch needs before its first write.
const START_TIME: Duration = Duration::from_millis(200);
/// The fewest records that are read at a time, so that a batch of one account finds all of that account's work.
const FEWEST_READ: usize = 25;
/// How many records a worker looks through for new work, once it has done what it was given.
const MOST_CAUGHT_UP: usize = 200;

/// How long the workers of one invocation may wait for their targets.
#[derive(Clone, Copy)]
pub struct TimeBudget {
    deadline: Deadline,
    /// The time that there was at the start.
    total: Duration,
}

impl TimeBudget {
    /// At most `allowed`, and early enough in the invocation that the results can be stored.
    pub fn new(invocation: Deadline, allowed: Duration) -> Self {
        let deadline = invocation.for_outside(allowed, CALL_TIME);
        Self {
            deadline,
            total: deadline.left(),
        }
    }

    /// The time that must be left when a write starts.
    fn reply_time(self) -> Duration {
        LONGEST_REPLY_TIME.min(self.total / 3)
    }

    /// How many accounts the remaining time should be enough for. It allows for the waits that a batch of any size has.
    fn accounts_that_fit(self, time_per_account: Duration) -> usize {
        let left = self.deadline.left().saturating_sub(2 * self.reply_time());
        (left.div_duration_f64(time_per_account) as usize).max(1)
    }

    fn has_time_for_a_batch(self) -> bool {
        self.deadline.left() >= self.reply_time() + START_TIME
    }
}

impl Provisioner<'_> {
    pub(super) async fn run_worker(
        &self,
        worker: Worker<'_>,
        queue: WorkQueue,
        budget: TimeBudget,
    ) -> Result<()> {
        if !budget.has_time_for_a_batch() {
            return Ok(());
        }
        let lease_id = &queue.key.lease_id;
        let lease = self.store.load(Key::lease(lease_id)).await?;
        let mut lease = lease.unwrap_or_else(|| Stored::new(ResourceLease::new(lease_id)));
        if lease.is_held(self.now()) {
            return Ok(());
        }
        worker.set_open_additions(lease.open_additions(self.now()).count());
        let outcome = self.run_batches(&worker, &mut lease, queue, budget).await;
        if lease.is_held(self.now()) {
            lease.release();
            // If the release is not stored, the lease expires by itself.
            drop(self.store.save(&mut lease).await);
        }
        // A lost race means that another worker has the lease. The work is still enqueued.
        outcome.or_else(|error| if error.is_race() { Ok(()) } else { Err(error) })
    }

    async fn run_batches(
        &self,
        worker: &Worker<'_>,
        lease: &mut Stored<ResourceLease>,
        mut queue: WorkQueue,
        budget: TimeBudget,
    ) -> Result<()> {
        let kind = queue.key.target_kind();
        let full_size = kind.map_or(1, |kind| kind.rules().limits().accounts_per_batch);
        let mut loaded = Vec::new();
        let mut time_per_account = None;
        let mut has_stopped_waiting = false;
        while budget.has_time_for_a_batch() && !worker.is_stopping() {
            queue.add(worker.take_new_work());
            // An interrupted batch has to be read again, so the last one is made small enough to finish.
            let fitting = time_per_account.map(|time| budget.accounts_that_fit(time));
            let batch_size = full_size.min(fitting.unwrap_or(full_size));
            let started = Instant::now();
            self.load_due_work(&mut queue, &mut loaded, batch_size)
                .await?;
            let work = take_batch(&mut loaded, batch_size, has_stopped_waiting);
            let Some(first) = work.first() else { break };
            if !lease.may_write(first.account.write_rate(), self.now()) {
                break;
            }
            let is_last = budget.deadline.left() <= BATCH_TIME;
            let is_full = work.len() >= full_size;
            worker.begin_batch(!queue.ids.is_empty() || !loaded.is_empty());
            let interrupted = self
                .run_batch(worker, lease, &queue.key, work, budget)
                .await?;
            has_stopped_waiting = worker.should_stop_waiting() && !worker.never_waits();
            if is_last && !interrupted.is_empty() && !has_stopped_waiting {
                break;
            }
            if is_full && interrupted.is_empty() && time_per_account.is_none() {
                time_per_account = Some(started.elapsed().div_f64(full_size as f64));
            }
            for id in interrupted {
                queue.ids.push_front(id);
            }
        }
        Ok(())
    }

    /// Tops `loaded` up with due work.
    async fn load_due_work(
        &self,
        queue: &mut WorkQueue,
        loaded: &mut Vec<Stored<Work>>,
        batch_size: usize,
    ) -> Result<()> {
        let only_removals = queue.only_removals;
        let is_due = |work: &Stored<Work>| {
            work.next_try <= self.now() && (work.is_removal || !only_removals)
        };
        while loaded.len() < batch_size && !queue.ids.is_empty() {
            let count = batch_size.max(FEWEST_READ) - loaded.len();
            let count = count.min(queue.ids.len());
            let ids: Vec<_> = queue.ids.drain(..count).collect();
            loaded.extend(self.store.load_work(&ids).await?.into_iter().filter(is_due));
        }
        // Work that was enqueued while this worker had the lease got no first attempt.
        if loaded.is_empty() {
            let work = self.store.work_of(&queue.key, MOST_CAUGHT_UP).await?;
            loaded.extend(work.into_iter().filter(is_due));
        }
        Ok(())
    }

    /// Returns the work that the batch had no time to finish.
    async fn run_batch(
        &self,
        worker: &Worker<'_>,
        lease: &mut Stored<ResourceLease>,
        key: &WorkKey,
        work: Vec<Stored<Work>>,
        budget: TimeBudget,
    ) -> Result<Vec<WorkId>> {
        let deadline = budget.deadline.within(BATCH_TIME);
        let is_full_length = budget.deadline.left() > BATCH_TIME;
        let is_cut_short = deadline.left() < CALL_TIME.min(budget.total / 2);
        let mut batch = Batch::read(*self, lease, &work, deadline, budget.reply_time()).await?;
        let settings = batch.settings.clone();
        let mut results = match &settings {
            None => batch.fail_additions_without_target(),
            Some(settings) => match Target::new(&self.app.integrations, settings, deadline) {
                Target::Readable(target) => reconcile(&mut batch, target, worker).await?,
                Target::WriteOnly(webhook) => publish(&mut batch, &webhook).await?,
            },
        };
        if is_cut_short {
            excuse_timeouts(&mut results);
        } else if is_full_length && !batch.has_advanced && !worker.should_stop_waiting() {
            back_off_interrupted(&mut results);
        }
        let interrupted = work
            .iter()
            .filter(|work| matches!(results.get(&work.grant_id), Some(Progress::Interrupted)))
            .map(|work| WorkId::from(&**work))
            .collect();
        report_results(batch, results, key, work).await?;
        Ok(interrupted)
    }
}

/// Takes the work of up to `most` accounts. Accounts with removals go first, and in batches of their own unless
/// `may_mix`. That is for new work that joins operations in progress, so that neither has to wait for the other.
fn take_batch(loaded: &mut Vec<Stored<Work>>, most: usize, may_mix: bool) -> Vec<Stored<Work>> {
    let (removals, mut additions): (Vec<_>, Vec<_>) =
        loaded.iter().partition(|work| work.is_removal);
    if !removals.is_empty() && !may_mix {
        additions.clear();
    }
    let mut accounts = BTreeSet::new();
    for work in removals.into_iter().chain(additions) {
        if accounts.len() < most {
            accounts.insert(work.account.digest());
        }
    }
    loaded
        .extract_if(.., |work| accounts.contains(&work.account.digest()))
        .collect()
}

/// A batch that got only the end of an invocation did not give the target the time that it is entitled to.
fn excuse_timeouts(results: &mut ProgressByGrant) {
    for progress in results.values_mut() {
        if matches!(progress, Progress::Failed(error) if error.cause == Cause::Timeout) {
            *progress = Progress::Interrupted;
        }
    }
}

/// A batch that had all of its time and got nowhere would do no better if it were repeated at once.
fn back_off_interrupted(results: &mut ProgressByGrant) {
    for progress in results.values_mut() {
        if matches!(progress, Progress::Interrupted) {
            *progress =
                TargetError::transient("the target was too slow to be read in one attempt").into();
        }
    }
}
