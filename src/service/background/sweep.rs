//! The sweep: the scheduled task that stores expiries and lapses and runs other due work. It is safe to repeat.

use std::collections::VecDeque;

use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::error::{Error, Result};
use crate::service::{SHORT_TRY, Service};
use crate::store::schema::SHARDS;
use crate::store::{Key, PARALLEL_CALLS, Transaction};

const SWEEP_BATCH: usize = 100;

/// What one sweep did.
#[derive(Default)]
pub struct Sweep {
    pub swept: usize,
    pub failures: Vec<Error>,
    /// Whether every due slot was processed in time. If not, the next sweep continues from the oldest.
    pub finished: bool,
}

impl Service {
    /// Runs all due work concurrently, so that an outage in one kind delays no other.
    pub async fn sweep(&self) -> Sweep {
        if self.store.deadline.for_new_work().has_passed() {
            return Sweep::default();
        }
        let (upgrade, groups, approvers, leavers, probes, mut sweep, provisioning, messages) = tokio::join!(
            self.continue_upgrade(),
            Box::pin(self.sweep_groups()),
            self.sweep_approvers(),
            self.sweep_offboardings(),
            self.sweep_probes(),
            self.sweep_slots(None),
            self.provisioner().sweep(),
            self.notifier().sweep()
        );
        sweep.failures.extend(provisioning);
        sweep.failures.extend(approvers.err());
        sweep.failures.extend(leavers.err());
        sweep.failures.extend(messages.err());
        sweep.failures.extend(probes.err());
        sweep.failures.extend(groups.err());
        sweep.failures.extend(upgrade.err());
        sweep
    }

    /// Records what has lapsed, what is about to expire and what has. The shards take turns, so none starves.
    pub async fn sweep_slots(&self, only_shard: Option<u8>) -> Sweep {
        let shards = (0..SHARDS).filter(|shard| only_shard.is_none_or(|only| only == *shard));
        let mut open: VecDeque<_> = shards
            .map(|shard| (shard, self.store.due_slots(shard, self.now())))
            .collect();
        let mut report = Sweep::default();
        while let Some((shard, mut due)) = open.pop_front() {
            if self.store.deadline.for_new_work().has_passed() {
                return report;
            }
            let outcomes = match self.store.more_due(&mut due, SWEEP_BATCH).await {
                Ok(keys) if keys.is_empty() => continue,
                Ok(keys) => {
                    let sweeps: Vec<_> = keys.iter().map(|key| self.sweep_slot(key)).collect();
                    let outcomes = stream::iter(sweeps)
                        .buffer_unordered(2 * PARALLEL_CALLS)
                        .collect()
                        .await;
                    let is_behind = keys.len() == SWEEP_BATCH && only_shard.is_none();
                    if !(is_behind && self.hand_off(shard).await) {
                        open.push_back((shard, due));
                    }
                    outcomes
                }
                Err(error) => vec![Err(error)],
            };
            for outcome in outcomes {
                match outcome {
                    Ok(changed) => report.swept += usize::from(changed),
                    Err(error) => report.failures.push(error),
                }
            }
        }
        Sweep {
            finished: true,
            ..report
        }
    }

    /// Asks for a separate invocation to continue with a shard that has a backlog. Returns whether the request
    /// was published.
    async fn hand_off(&self, shard: u8) -> bool {
        let deadline = self.store.deadline.for_outside(SHORT_TRY, SHORT_TRY);
        self.app
            .bus
            .ask_for_sweep(shard, deadline)
            .await
            .unwrap_or_else(|error| {
                self.app
                    .log
                    .write(&json!({"level": "warn", "route": "sweep", "error": error.to_string()}));
                false
            })
    }

    /// Processes one slot that the index lists as due. The index may lag, so the slot is read again and decides:
    /// a grant that was just replaced is not touched.
    async fn sweep_slot(&self, key: &Key) -> Result<bool> {
        self.retry_on_conflict(|| async {
            let mut slot = self.store.slot_at(key).await?;
            // A start goes first, so that access which follows on from a grant is never removed in between. If it
            // fails, that grant's expiry is still recorded.
            let mut started = Ok(false);
            if slot
                .pending_starts_at
                .is_some_and(|start| start <= self.now())
            {
                started = Box::pin(self.start_scheduled(&slot)).await;
                slot = self.store.slot_at(key).await?;
            }
            let now = self.now();
            let mut transaction = Transaction::default();
            if slot.pending_lapses_at.is_some_and(|time| time <= now)
                && let Some(stored) = self.store.pending_in(&slot).await?
            {
                let lapsed = stored.clone().current_at(now);
                transaction.appeal(&lapsed, Some(&stored))?;
                slot.apply_appeal(&lapsed)?;
            }
            if let Some(grant) = slot.sweep(now) {
                transaction.grant(&grant)?;
            }
            if transaction.is_empty() {
                return started;
            }
            transaction.slot(slot)?;
            self.store.commit(transaction).await?;
            started.map(|_| true)
        })
        .await
    }
}
