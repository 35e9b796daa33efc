//! The follow-up: an invocation that finishes provisioning, and starts and ends grants, between two sweeps.
//!
//! 1. The stream or the sweep leaves work unfinished, or sees a start or an end that is due before the next sweep.
//!    It stores a request, and publishes an event unless a follow-up is already active.
//! 2. The template's rule turns the event into the task `follow_up`. The event carries no data, and an invocation
//!    that finds no stored request ends at once.
//! 3. The follow-up polls the `due` index, and processes each slot and each grant's work as it becomes due.
//! 4. It stops when nothing more is due. If its time runs out first, it publishes the event for a successor.
//!
//! Nothing depends on a follow-up for correctness: if an event is lost, the next sweep does the same work.
//!
//! Lambda's detection of recursive loops stops a chain after 16 invocations. It counts by the trace header, which the
//! function does not pass on, and one request leads to at most four invocations.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::domain::follow_up::{FollowUp, LOOKAHEAD, NextStep};
use crate::domain::grants::grant::{Grant, GrantStatus};
use crate::domain::new_id;
use crate::error::{Error, Result};
use crate::service::provisioning::WorkerPool;
use crate::service::{SHORT_TRY, Service};
use crate::store::Change;
use crate::store::schema::SHARDS;
use crate::time::Time;

/// A third of the lease.
const CHECK_IN_EVERY: Duration = Duration::from_secs(2);
const POLL_SLOTS_EVERY: Duration = Duration::from_millis(400);
/// A start that fails, as when a directory is down, stays due. This keeps it from being tried at every poll.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
const POLL_WORK_EVERY: Duration = Duration::from_millis(250);
/// Each due grant delays the next poll by this much, which bounds the cost of reading a large backlog again.
const PAUSE_PER_DUE_GRANT: Duration = Duration::from_millis(1);

impl Service {
    /// Requests a follow-up for something that is due at `due`. Returns whether one is running or on its way.
    pub async fn request_follow_up(&self, due: Time) -> bool {
        if !self.app.bus.can_follow_up() {
            return false;
        }
        let request = async {
            let change = |record: &mut FollowUp| record.request(due, self.now());
            if self.change_follow_up(&change).await? {
                self.publish_follow_up().await?;
            }
            Ok(())
        };
        let outcome: Result<()> = Box::pin(request).await;
        outcome.inspect_err(|error| self.warn(error)).is_ok()
    }

    /// The follow-up's record. It is idle if there can be no follow-up, or if the record cannot be read.
    pub(in crate::service) async fn follow_up_state(&self) -> FollowUp {
        if !self.app.bus.can_follow_up() {
            return FollowUp::default();
        }
        let stored = self.store.follow_up().await;
        let stored = stored.inspect_err(|error| self.warn(error));
        stored.map(|record| (*record).clone()).unwrap_or_default()
    }

    /// Requests a follow-up for the starts and ends among these changes that the last sweep could not know of.
    pub(super) async fn follow_up_on_changes(&self, changes: &[Change]) {
        let times = changes.iter().filter_map(|change| match change {
            Change::Appeal { appeal, .. } => appeal.scheduled_start(),
            Change::Grant { grant, .. } => unrecorded_end(grant),
        });
        let end = self.now() + LOOKAHEAD;
        if let Some(latest) = times.filter(|time| *time < end).max() {
            self.request_follow_up(latest).await;
        }
    }

    /// Requests a follow-up for the starts and ends that are due before the next sweep. A reminder or a lapse changes
    /// no one's access, so it can wait.
    pub async fn follow_up_on_upcoming_slots(&self) -> Result<()> {
        if !self.app.bus.can_follow_up() {
            return Ok(());
        }
        let now = self.now();
        let end = now + LOOKAHEAD;
        let latest = match self.store.upcoming_slots(now, end).await? {
            None => Some(end),
            Some(slots) => slots
                .iter()
                .flat_map(|slot| {
                    [
                        slot.pending_starts_at,
                        slot.grant.as_ref().and_then(unrecorded_end),
                    ]
                })
                .flatten()
                .filter(|time| *time < end)
                .max(),
        };
        if let Some(latest) = latest {
            self.request_follow_up(latest).await;
        }
        Ok(())
    }

    /// Runs the follow-up, if one was requested and no other invocation has taken it. Returns whether it ran.
    pub async fn follow_up(&self) -> Result<bool> {
        let id = new_id();
        let start = |record: &mut FollowUp| record.start(&id, self.now());
        if !self.change_follow_up(&start).await? {
            return Ok(false);
        }
        let pool = WorkerPool::open();
        let polling = async {
            // The two polls never end. They can be dropped at any point, as an instance can die at any point.
            tokio::select! {
                outcome = self.hold_lease(&id, &pool) => outcome.unwrap_or_else(|error| self.warn(&error)),
                _ = join_all((0..SHARDS).map(|shard| self.poll_slots(shard))) => {}
                () = self.poll_work(&pool) => {}
            }
            pool.stop();
        };
        let provisioner = self.provisioner();
        let ((), failures) = tokio::join!(polling, provisioner.serve(&pool));
        // The sweep leaves provisioning to a running follow-up, so it would never report these failures itself.
        failures.into_iter().next().map_or(Ok(true), Err)
    }

    /// Checks in until the follow-up is no longer needed, or it is time for a successor.
    async fn hold_lease(&self, id: &str, pool: &WorkerPool) -> Result<()> {
        // The last third of the invocation is for the calls that are then in progress.
        let hand_over_at = Instant::now() + self.store.deadline.left() * 2 / 3;
        loop {
            sleep(CHECK_IN_EVERY).await;
            let has_work = pool.is_busy() || self.provisioner().has_work_soon().await?;
            let has_time = Instant::now() < hand_over_at;
            let check_in =
                |record: &mut FollowUp| record.check_in(id, has_work, has_time, self.now());
            match self.change_follow_up(&check_in).await? {
                NextStep::Continue => {}
                NextStep::HandOver => return self.publish_follow_up().await,
                NextStep::Stop => return Ok(()),
            }
        }
    }

    /// Each shard has its own loop, so that a slow start in one delays no other.
    async fn poll_slots(&self, shard: u8) {
        let mut has_warned = false;
        loop {
            // A sweep of one shard asks for no further invocation, which each poll would otherwise do again.
            let sweep = Box::pin(self.sweep_slots(Some(shard))).await;
            if let Some(error) = sweep.failures.first() {
                self.warn_once(&mut has_warned, error);
                sleep(PAUSE_AFTER_FAILURE).await;
            }
            sleep(POLL_SLOTS_EVERY).await;
        }
    }

    async fn poll_work(&self, pool: &WorkerPool) {
        let mut has_warned = false;
        loop {
            let mut pause = POLL_WORK_EVERY;
            match self.provisioner().due_work().await {
                Ok(ids) => {
                    pause += PAUSE_PER_DUE_GRANT.mul_f64(ids.len() as f64);
                    pool.set_due(ids);
                }
                Err(error) => self.warn_once(&mut has_warned, &error),
            }
            sleep(pause).await;
        }
    }

    async fn change_follow_up<T>(&self, change: &(dyn Fn(&mut FollowUp) -> T + Sync)) -> Result<T> {
        self.retry_on_conflict(|| async {
            let mut record = self.store.follow_up().await?;
            let before = (*record).clone();
            let answer = change(&mut record);
            if *record != before {
                self.store.save(&mut record).await?;
            }
            Ok(answer)
        })
        .await
    }

    /// Unlike other calls to the outside, this one may use the end of the invocation, because nothing is stored after it.
    async fn publish_follow_up(&self) -> Result<()> {
        let deadline = self.store.deadline.within(SHORT_TRY);
        self.app.bus.ask_for_follow_up(deadline).await
    }

    /// Logs a failure that the next sweep makes up for, and reports if it lasts.
    fn warn(&self, error: &Error) {
        let line = json!({"level": "warn", "route": "follow_up", "error": error.to_string()});
        self.app.log.write(&line);
    }

    fn warn_once(&self, has_warned: &mut bool, error: &Error) {
        if !std::mem::replace(has_warned, true) {
            self.warn(error);
        }
    }
}

/// When the grant expires, unless its end has already been stored.
fn unrecorded_end(grant: &Grant) -> Option<Time> {
    let is_open = grant.recorded_status == GrantStatus::Active;
    grant.expiration_date.filter(|_| is_open)
}
