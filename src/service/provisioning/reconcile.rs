//! Reconciles one batch with a target that can be read: read, store the intent, write, and read again.
//!
//! [`BindingState`] decides what each binding needs. This module makes the calls, and stores the states around them.
//! All bindings take each step together, so that one listing of the resource serves them all.

use std::collections::BTreeMap;

use chrono::TimeDelta;

use super::batch::{Batch, ProgressByGrant};
use super::outcome::{BindingProgress, Outcome};
use super::pool::Worker;
use super::references::update_references;
use super::resolve::resolve;
use crate::domain::provisioning::binding::{
    AsyncOperation, Binding, BindingChange, BindingState, CallOutcome, NextAction,
};
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::error::Result;
use crate::integrations::targets::ReadableTarget;

/// Bounds the passes of one batch. Bindings that are still open after that wait for the next attempt.
const MOST_PASSES: usize = 10;
/// After this many waits in which no operation finished, the rest are left to the next attempt.
const MOST_IDLE_WAITS: u32 = 16;
/// A batch of up to this many accounts reports each result as it comes. A larger one would repeat too many reads.
const MOST_ACCOUNTS_REPORTED_EARLY: usize = 10;

/// A change that has been decided and not yet sent.
type PlannedChange = (BindingChange, Binding);

struct Reconciler<'r, 'a, 't> {
    batch: &'r mut Batch<'a>,
    target: ReadableTarget<'t>,
    worker: &'r Worker<'r>,
    /// The bindings that this batch may have to add or remove.
    progress: BTreeMap<Binding, BindingProgress>,
    idle_waits: u32,
    /// Whether one of this batch's operations has finished.
    has_result: bool,
    /// Whether the current pass has left something undone for lack of time.
    is_out_of_time: bool,
}

pub async fn reconcile(
    batch: &mut Batch<'_>,
    mut target: ReadableTarget<'_>,
    worker: &Worker<'_>,
) -> Result<ProgressByGrant> {
    target.share_lookups(worker.lookups());
    let unresolved = resolve(batch, &mut target).await?;
    batch.load_states().await?;
    let affected = update_references(batch);
    batch.transfer_aliases(&target).await?;

    let is_slow_to_read = target.is_slow_to_read(&batch.resource);
    let first_step = |binding: Binding| {
        let progress = match batch.states.get(&binding) {
            Some(state) if state.operation.is_some() => BindingProgress::InProgress,
            Some(state) if is_slow_to_read && state.can_be_removed_unread() => {
                BindingProgress::Planned(BindingChange::Remove)
            }
            _ => BindingProgress::ToRead { tried: None },
        };
        (binding, progress)
    };
    let progress = affected.into_iter().map(first_step).collect();
    let mut reconciler = Reconciler {
        batch,
        target,
        worker,
        progress,
        idle_waits: 0,
        has_result: false,
        is_out_of_time: false,
    };
    reconciler.run().await?;
    let provisioner = reconciler.batch.provisioner;
    provisioner
        .record_holders(reconciler.batch, &reconciler.target)
        .await?;

    let outcome = Outcome {
        batch: reconciler.batch,
        progress: reconciler.progress,
        was_interrupted: reconciler.is_out_of_time,
    };
    let mut results = outcome.progress_by_grant();
    results.extend(unresolved);
    let (rejected, cleanups) = (outcome.rejected_bindings(), outcome.unfinished_cleanups());
    batch.rejected = rejected;
    batch.unfinished_cleanups = cleanups;
    Ok(results)
}

/// How many polling intervals to wait for an operation of this age. An operation is expected to take a few seconds, so
/// the polls, which count against the rate limit, are closest together then.
fn intervals_until_poll(age: TimeDelta) -> u32 {
    match age.num_seconds() {
        ..2 => 2,
        2..8 => 1,
        8.. => 5,
    }
}

impl Reconciler<'_, '_, '_> {
    /// Each pass reads the bindings that need it, makes every change that follows, and waits for those to finish.
    async fn run(&mut self) -> Result<()> {
        self.poll().await;
        // If reads are needed only to confirm earlier removals, the listing after this batch's own writes serves them too.
        let is_undecided = |progress: &BindingProgress| {
            matches!(progress, BindingProgress::ToRead { tried: None })
        };
        if !self.progress.values().any(is_undecided) {
            self.make_changes().await?;
        }
        for _ in 0..MOST_PASSES {
            self.is_out_of_time = false;
            self.read().await;
            if !self.make_changes().await? {
                break;
            }
        }
        Ok(())
    }

    /// Writes and polls until nothing more can be done without a read. Returns whether it made any call.
    async fn make_changes(&mut self) -> Result<bool> {
        let mut has_called = false;
        while self.write().await? || self.wait_and_poll().await? || self.wait_for_room().await {
            has_called = true;
        }
        Ok(has_called)
    }

    /// Reads the bindings that are to be read, those to remove first, and decides what each needs.
    async fn read(&mut self) {
        let mut to_read = Vec::new();
        for (binding, progress) in &self.progress {
            if let BindingProgress::ToRead { tried } = progress {
                to_read.push((binding.clone(), tried.clone()));
            }
        }
        to_read.sort_by_key(|(binding, _)| self.state(binding).map(BindingState::is_needed));
        // The client may answer from a listing that it has just made, so no read is older than this.
        let read_at = self.batch.provisioner.now();
        let mut is_time_shared = false;
        for (binding, tried) in to_read {
            // Once a change is decided, the remaining reads must leave time to make it.
            if !is_time_shared && self.planned().next().is_some() {
                is_time_shared = true;
                self.target.set_deadline(self.batch.deadline.halfway());
            }
            let action = match self.batch.states.get_mut(&binding) {
                Some(state) if !state.is_obsolete() => {
                    let is_present = self.target.has(&self.batch.resource, state).await;
                    is_present.map(|is_present| {
                        if !is_present && self.target.may_have_renamed(&binding) {
                            state.note_possible_rename();
                        }
                        state.observe(is_present, read_at);
                        state.next_action(is_present)
                    })
                }
                _ => Ok(NextAction::Nothing),
            };
            let progress = match (action, tried) {
                // A change that did not work is repeated after a backoff, and not in this batch.
                (Ok(NextAction::Call(change)), Some((tried, error))) if change == tried => {
                    BindingProgress::Failed(error)
                }
                (Ok(action), _) => self.progress_after(action),
                (Err(error), _) if error.cause != Cause::OutOfTime => {
                    BindingProgress::Failed(error)
                }
                (Err(_), Some((BindingChange::Add, error))) => BindingProgress::Failed(error),
                (Err(_), _) => {
                    self.is_out_of_time = true;
                    continue;
                }
            };
            self.progress.insert(binding, progress);
        }
        self.target.set_deadline(self.batch.deadline);
    }

    fn progress_after(&self, action: NextAction) -> BindingProgress {
        match (action, &self.batch.additions_blocked) {
            (NextAction::Nothing, _) => BindingProgress::Settled,
            (NextAction::Wait, _) => BindingProgress::Waiting,
            (NextAction::Call(BindingChange::Add), Some(reason)) => {
                BindingProgress::Failed(reason.clone())
            }
            (NextAction::Call(change), _) => BindingProgress::Planned(change),
        }
    }

    /// Chooses the changes for the next write. Removals go first and by themselves, so that an addition which fails the
    /// write cannot hold them up. A change from a rejected write goes only with changes that have the same batch limit.
    fn select_for_one_write(&self) -> Vec<PlannedChange> {
        let group_of = |(change, binding): &PlannedChange| {
            (
                *change,
                self.state(binding).and_then(|state| state.batch_limit),
            )
        };
        let mut planned: Vec<_> = self.planned().collect();
        let Some((change, batch_limit)) = planned.iter().map(group_of).min() else {
            return planned;
        };
        planned.retain(|planned| group_of(planned) == (change, batch_limit));
        let quota = match change {
            BindingChange::Add => self.room_for_additions(),
            BindingChange::Remove => None,
        };
        for limit in [batch_limit, quota, self.target.changes_per_write()] {
            planned.truncate(limit.unwrap_or(usize::MAX));
        }
        planned
    }

    /// Makes the next write. Returns false if there is none that can be made now.
    async fn write(&mut self) -> Result<bool> {
        let changes = self.select_for_one_write();
        if changes.is_empty() || !self.batch.may_write() {
            return Ok(false);
        }
        if !self.batch.has_time_to_write() {
            self.is_out_of_time = true;
            return Ok(false);
        }
        let provisioner = self.batch.provisioner;
        for (change, binding) in &changes {
            if let Some(state) = self.batch.states.get_mut(binding) {
                state.begin_call(*change, provisioner.now());
            }
        }
        self.batch.count_write();
        let additions = changes
            .iter()
            .filter(|(change, _)| *change == BindingChange::Add);
        self.report_open_additions(additions.count());
        // The intent is stored before the call. If the reply is lost or this instance dies, the next attempt
        // still knows that the binding is ours, and that the call may yet take effect.
        self.batch.save().await?;

        let request: Vec<(BindingChange, &BindingState)> = changes
            .iter()
            .filter_map(|(change, binding)| Some((*change, &**self.batch.states.get(binding)?)))
            .collect();
        let (resource, reply_time) = (&self.batch.resource, self.batch.reply_time);
        let outcomes = self.target.apply(resource, &request, reply_time).await;
        let mut was_any_sent = false;
        for ((change, binding), outcome) in changes.into_iter().zip(outcomes) {
            was_any_sent |= self.finish_call(change, binding, outcome);
        }
        self.report_open_additions(0);
        // Where a write replaces the whole policy, the remaining changes were decided on one that is now out of date.
        if self.target.changes_per_write().is_none() {
            for (_, binding) in self.planned().collect::<Vec<_>>() {
                self.progress
                    .insert(binding, BindingProgress::ToRead { tried: None });
            }
        }
        self.batch.has_advanced |= was_any_sent;
        Ok(was_any_sent)
    }

    /// Records a write's outcome for one binding. Returns false if the call was not sent, for lack of time.
    fn finish_call(
        &mut self,
        change: BindingChange,
        binding: Binding,
        outcome: CallOutcome,
    ) -> bool {
        let now = self.batch.provisioner.now();
        if let Some(state) = self.batch.states.get_mut(&binding) {
            state.finish_call(&outcome, now);
            self.batch
                .lease
                .track(&binding, state.operation.as_ref(), now);
        }
        let progress = match outcome {
            CallOutcome::NotDone(error) if error.cause == Cause::OutOfTime => {
                self.is_out_of_time = true;
                return false;
            }
            CallOutcome::Done | CallOutcome::StoredAs(_) => {
                self.progress_after_success(change, &binding)
            }
            CallOutcome::Started(_) => BindingProgress::InProgress,
            CallOutcome::Retry { .. } => BindingProgress::ToRead { tried: None },
            // A removal may have been refused because the binding is already gone.
            CallOutcome::NotDone(error) if change == BindingChange::Remove => {
                BindingProgress::ToRead {
                    tried: Some((change, error)),
                }
            }
            // After a lost reply (`Unknown`) the call stays unanswered in the state. The grant's work is
            // rescheduled, and that attempt reads the target to learn what happened.
            CallOutcome::NotDone(error) | CallOutcome::Unknown(error) => {
                BindingProgress::Failed(error)
            }
        };
        self.progress.insert(binding, progress);
        true
    }

    /// A confirmed addition needs no read. A removal is always checked by one.
    fn progress_after_success(&self, change: BindingChange, binding: &Binding) -> BindingProgress {
        match (change, self.state(binding)) {
            (BindingChange::Add, Some(state)) => self.progress_after(state.next_action(true)),
            _ => {
                let error = TargetError::transient(
                    "the target still shows the access that it said it removed",
                );
                BindingProgress::ToRead {
                    tried: Some((change, error)),
                }
            }
        }
    }

    /// Waits, and then polls the operations in progress. Returns false if there are none, or no more time for them.
    async fn wait_and_poll(&mut self) -> Result<bool> {
        let operations = self.operations_to_poll();
        let now = self.batch.provisioner.now();
        let intervals = operations
            .iter()
            .map(|(_, operation)| intervals_until_poll(now - operation.since));
        let Some(intervals) = intervals
            .min()
            .filter(|_| self.idle_waits < MOST_IDLE_WAITS)
        else {
            return Ok(false);
        };
        let is_small = (2..=MOST_ACCOUNTS_REPORTED_EARLY).contains(&self.batch.accounts.len());
        if self.has_result && is_small && self.planned().next().is_none() {
            self.worker.note_result();
        }
        let interval = self.batch.provisioner.app.integrations.poll_every;
        let wait = interval * intervals;
        if self.batch.deadline.left() < wait + interval / 2 {
            self.is_out_of_time = true;
            return Ok(false);
        }
        // The operations' ids are stored first, so that another instance can poll them if this one dies while it waits.
        self.batch.save().await?;
        self.worker.wait(wait, &|| false).await;
        if self.worker.should_stop_waiting() {
            self.is_out_of_time = true;
            return Ok(false);
        }
        self.idle_waits += 1;
        self.poll().await;
        Ok(true)
    }

    /// If only other resources' operations keep an addition waiting, waits for one to finish. Returns whether one did.
    async fn wait_for_room(&mut self) -> bool {
        let Some(most) = self.most_additions_in_all() else {
            return false;
        };
        if !self.lacks_room() || !self.operations_to_poll().is_empty() {
            return false;
        }
        let worker = self.worker;
        let has_room = || worker.others_open_additions() < most;
        let longest = self
            .batch
            .deadline
            .left()
            .saturating_sub(self.batch.reply_time);
        worker.wait(longest, &has_room).await;
        self.is_out_of_time |= !has_room();
        has_room()
    }

    async fn poll(&mut self) {
        let operations = self.operations_to_poll();
        let outcomes = self.target.poll(&operations).await;
        let now = self.batch.provisioner.now();
        for ((binding, operation), outcome) in operations.into_iter().zip(outcomes) {
            if matches!(outcome, CallOutcome::Done | CallOutcome::NotDone(_)) {
                self.batch.lease.track(&binding, None, now);
                self.batch.has_advanced = true;
                self.idle_waits = 0;
            }
            // Another batch's operation is polled only to free its share of the quota. Its own batch records the result.
            if !self.is_in_progress(&binding) {
                continue;
            }
            let Some(state) = self.batch.states.get_mut(&binding) else {
                continue;
            };
            state.finish_operation(&outcome, now);
            let progress = match outcome {
                CallOutcome::Unknown(error) if error.cause != Cause::OutOfTime => {
                    BindingProgress::Failed(error)
                }
                _ if state.operation.is_some() => continue,
                CallOutcome::Done => self.progress_after_success(operation.change, &binding),
                CallOutcome::NotDone(error) => BindingProgress::ToRead {
                    tried: Some((operation.change, error)),
                },
                _ => BindingProgress::ToRead { tried: None },
            };
            self.has_result = true;
            self.progress.insert(binding, progress);
        }
        self.report_open_additions(0);
    }

    /// This batch's operations in progress and, if they keep one of its additions waiting, those of other batches.
    fn operations_to_poll(&self) -> Vec<(Binding, AsyncOperation)> {
        let own = self
            .progress
            .keys()
            .filter(|binding| self.is_in_progress(binding));
        let mut operations: Vec<_> = own
            .filter_map(|binding| Some((binding.clone(), self.state(binding)?.operation.clone()?)))
            .collect();
        if self.lacks_room() {
            let all = self
                .batch
                .lease
                .open_additions(self.batch.provisioner.now());
            operations.extend(
                all.filter(|(binding, _)| !self.is_in_progress(binding))
                    .cloned(),
            );
        }
        operations
    }

    /// How many more additions may start on the resource now, if the target limits that.
    fn room_for_additions(&self) -> Option<usize> {
        let most = self.batch.kind.rules().limits().open_operations?;
        let left_by_others = self.most_additions_in_all().map_or(most, |all| {
            all.saturating_sub(self.worker.others_open_additions())
        });
        Some(
            most.min(left_by_others)
                .saturating_sub(self.open_additions()),
        )
    }

    /// Whether an addition is planned, and has to wait for another to finish.
    fn lacks_room(&self) -> bool {
        self.planned()
            .any(|(change, _)| change == BindingChange::Add)
            && self.room_for_additions() == Some(0)
    }

    fn most_additions_in_all(&self) -> Option<usize> {
        let rules = self.batch.kind.rules();
        rules.open_operations_in_all(&self.batch.resource.kind)
    }

    fn open_additions(&self) -> usize {
        let now = self.batch.provisioner.now();
        self.batch.lease.open_additions(now).count()
    }

    /// Tells the other workers how much of the shared quota this resource uses, with `starting` more additions.
    fn report_open_additions(&self, starting: usize) {
        if self.most_additions_in_all().is_some() {
            self.worker
                .set_open_additions(self.open_additions() + starting);
        }
    }

    fn state(&self, binding: &Binding) -> Option<&BindingState> {
        self.batch.states.get(binding).map(|state| &**state)
    }

    fn is_in_progress(&self, binding: &Binding) -> bool {
        matches!(
            self.progress.get(binding),
            Some(BindingProgress::InProgress)
        )
    }

    fn planned(&self) -> impl Iterator<Item = PlannedChange> {
        self.progress
            .iter()
            .filter_map(|(binding, progress)| match progress {
                BindingProgress::Planned(change) => Some((*change, binding.clone())),
                _ => None,
            })
    }
}
