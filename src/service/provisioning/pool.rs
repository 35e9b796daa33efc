//! The workers of one invocation: which may start, and what those of one provider share.
//!
//! Each provider has its own limits, so a stalled provider delays no other. Only a few of its workers make lookups and
//! listings at a time, so that each has enough of the target's rate limit to finish. A worker that is only waiting for
//! asynchronous operations does not count among those, and interrupts its wait when its resource gets new work.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::timeout;

use crate::integrations::targets::SharedLookups;
use crate::store::MAX_RESOURCES;
use crate::store::provisioning::{WorkId, WorkKey};

/// The most workers of one provider, the waiting ones included. It is enough for all the resources of one request.
const MOST_WORKERS: usize = MAX_RESOURCES;

/// The work that one worker is given.
pub struct WorkQueue {
    pub key: WorkKey,
    /// Removals first.
    pub ids: VecDeque<WorkId>,
    /// Whether the worker must leave additions for later, because other resources' removals are waiting for it.
    pub only_removals: bool,
}

impl WorkQueue {
    /// Adds new work, its removals at the front.
    pub fn add(&mut self, new: VecDeque<WorkId>) {
        let grant_ids: BTreeSet<_> = new.iter().map(|id| &id.grant_id).collect();
        self.ids.retain(|id| !grant_ids.contains(&id.grant_id));
        for id in new {
            if id.is_removal {
                self.ids.push_front(id);
            } else {
                self.ids.push_back(id);
            }
        }
    }
}

#[derive(Default)]
pub struct WorkerPool {
    state: Mutex<State>,
    changed: Notify,
    lookups: SharedLookups,
    /// Whether the workers leave all polling to a follow-up.
    never_waits: bool,
}

#[derive(Default)]
struct State {
    /// By provider id.
    providers: BTreeMap<String, ProviderWorkers>,
    /// Whether more work may still arrive.
    is_open: bool,
    is_stopping: bool,
}

#[derive(Default)]
struct ProviderWorkers {
    /// How many workers may be active at a time.
    concurrency: usize,
    queued: VecDeque<WorkQueue>,
    running: BTreeMap<WorkKey, Running>,
}

/// What the pool knows of a running worker.
#[derive(Default)]
struct Running {
    only_removals: bool,
    /// The work that it was given: each grant's id, and whether it is a removal. The index lists that as due until done.
    given: BTreeSet<(String, bool)>,
    /// Whether it has more batches to run after the current one.
    has_backlog: bool,
    /// Whether its batch has a result that should be reported without waiting for the rest.
    has_result: bool,
    is_waiting: bool,
    /// Its additions that the target is processing.
    open_additions: usize,
}

/// A running worker's access to its pool. Dropping it frees the worker's place.
pub struct Worker<'a> {
    pool: &'a WorkerPool,
    key: WorkKey,
}

impl WorkerPool {
    /// A pool that expects more work until it is stopped.
    pub fn open() -> Self {
        let pool = Self::default();
        pool.state().is_open = true;
        pool
    }

    /// A pool for the stream, whose next batch should not have to wait for a target's operations.
    pub fn without_waiting() -> Self {
        Self {
            never_waits: true,
            ..Self::default()
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Replaces the work that waits for a worker.
    pub fn set_due(&self, ids: Vec<WorkId>) {
        let mut by_provider = BTreeMap::<_, Vec<_>>::new();
        for id in ids {
            let provider_id = id.key.provider_id.clone();
            by_provider.entry(provider_id).or_default().push(id);
        }
        let providers = &mut self.state().providers;
        for provider in providers.values_mut() {
            provider.queued.clear();
        }
        for (provider_id, ids) in by_provider {
            providers.entry(provider_id).or_default().set_due(ids);
        }
        self.changed.notify_waiters();
    }

    /// Starts no more workers, and tells the running ones to finish at their next wait.
    pub fn stop(&self) {
        let mut state = self.state();
        state.is_open = false;
        state.is_stopping = true;
        self.changed.notify_waiters();
    }

    pub fn is_busy(&self) -> bool {
        let state = self.state();
        let mut providers = state.providers.values();
        providers.any(|provider| !provider.running.is_empty())
    }

    pub(super) fn is_open(&self) -> bool {
        self.state().is_open
    }

    /// Completes at the first change after this call.
    pub(super) fn changed(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// The next worker that may start now, with its work.
    pub(super) fn start_next(&self) -> Option<(Worker<'_>, WorkQueue)> {
        let mut state = self.state();
        if state.is_stopping {
            return None;
        }
        let mut providers = state.providers.values_mut();
        let queue = providers.find_map(ProviderWorkers::start_next)?;
        let key = queue.key.clone();
        Some((Worker { pool: self, key }, queue))
    }
}

impl ProviderWorkers {
    fn set_due(&mut self, mut ids: Vec<WorkId>) {
        // A provider whose kind was changed has work at two targets, and the stricter limit applies.
        let kinds = ids.iter().filter_map(|id| id.key.target_kind());
        let limits = kinds.map(|kind| kind.rules().limits().concurrent_workers);
        self.concurrency = limits.min().unwrap_or(1);
        ids.retain(|id| {
            let worker = self.running.get(&id.key);
            worker.is_none_or(|worker| !worker.given.contains(&entry_of(id)))
        });
        self.queued = queues_in_order(ids, self.concurrency);
    }

    fn start_next(&mut self) -> Option<WorkQueue> {
        let active = self.running.values().filter(|worker| !worker.is_waiting);
        if active.count() >= self.concurrency || self.running.len() >= MOST_WORKERS {
            return None;
        }
        let is_free = |queue: &WorkQueue| !self.running.contains_key(&queue.key);
        let position = self.queued.iter().position(is_free)?;
        let queue = self.queued.remove(position)?;
        let worker = Running {
            only_removals: queue.only_removals,
            given: queue.ids.iter().map(entry_of).collect(),
            ..Running::default()
        };
        self.running.insert(queue.key.clone(), worker);
        Some(queue)
    }

    /// The position of the queued work that this running worker may take.
    fn new_work_for(&self, key: &WorkKey) -> Option<usize> {
        let only_removals = self.running.get(key)?.only_removals;
        let mut queued = self.queued.iter();
        queued.position(|queue| queue.key == *key && (queue.only_removals || !only_removals))
    }
}

impl<'a> Worker<'a> {
    pub fn lookups(&self) -> &'a SharedLookups {
        &self.pool.lookups
    }

    fn with_provider<T: Default>(&self, use_it: impl FnOnce(&mut ProviderWorkers) -> T) -> T {
        let mut state = self.pool.state();
        let provider = state.providers.get_mut(&self.key.provider_id);
        provider.map(use_it).unwrap_or_default()
    }

    fn update(&self, change: impl FnOnce(&mut Running)) {
        self.with_provider(|provider| provider.running.get_mut(&self.key).map(change));
        self.pool.changed.notify_waiters();
    }

    pub fn never_waits(&self) -> bool {
        self.pool.never_waits
    }

    pub fn is_stopping(&self) -> bool {
        self.pool.state().is_stopping
    }

    /// Takes the work that has become due on this worker's resource since it started.
    pub fn take_new_work(&self) -> VecDeque<WorkId> {
        self.with_provider(|provider| {
            let position = provider.new_work_for(&self.key)?;
            let ids = provider.queued.remove(position)?.ids;
            let worker = provider.running.get_mut(&self.key)?;
            worker.given.extend(ids.iter().map(entry_of));
            Some(ids)
        })
        .unwrap_or_default()
    }

    pub fn begin_batch(&self, has_backlog: bool) {
        self.update(|worker| {
            worker.has_backlog = has_backlog;
            worker.has_result = false;
            worker.is_waiting = false;
        });
    }

    /// Makes the batch end at its next wait, so that its results so far are reported.
    pub fn note_result(&self) {
        self.update(|worker| worker.has_result = true);
    }

    /// Whether the batch should end in place of waiting, for new work, a result or the end of the invocation.
    pub fn should_stop_waiting(&self) -> bool {
        self.is_stopping()
            || self.never_waits()
            || self.with_provider(|provider| {
                let worker = provider.running.get(&self.key);
                let has_new_work = || provider.new_work_for(&self.key).is_some();
                worker.is_some_and(|worker| {
                    !worker.has_backlog && (worker.has_result || has_new_work())
                })
            })
    }

    /// Lets another worker start, and waits for `longest`, until `is_ready`, or until [`Self::should_stop_waiting`].
    pub async fn wait(&self, longest: Duration, is_ready: &(dyn Fn() -> bool + Sync)) {
        self.update(|worker| worker.is_waiting = !worker.has_backlog);
        let waiting = async {
            loop {
                let changed = self.pool.changed();
                if is_ready() || self.should_stop_waiting() {
                    break;
                }
                changed.await;
            }
        };
        drop(timeout(longest, waiting).await);
    }

    pub fn set_open_additions(&self, count: usize) {
        self.update(|worker| worker.open_additions = count);
    }

    /// How many additions the target is processing for the provider's other workers.
    pub fn others_open_additions(&self) -> usize {
        self.with_provider(|provider| {
            let others = provider.running.iter().filter(|(key, _)| **key != self.key);
            others.map(|(_, worker)| worker.open_additions).sum()
        })
    }
}

impl Drop for Worker<'_> {
    fn drop(&mut self) {
        self.with_provider(|provider| provider.running.remove(&self.key));
        self.pool.changed.notify_waiters();
    }
}

fn entry_of(id: &WorkId) -> (String, bool) {
    (id.grant_id.clone(), id.is_removal)
}

/// Divides one provider's work among workers, those with removals first. If some of those have to wait for their turn,
/// the additions on their resources are put off, so that they keep no removal waiting.
fn queues_in_order(mut ids: Vec<WorkId>, concurrency: usize) -> VecDeque<WorkQueue> {
    ids.sort_by_key(|id| !id.is_removal);
    let removals = ids.iter().filter(|id| id.is_removal);
    let with_removals: BTreeSet<_> = removals.map(|id| &id.key).collect();
    let must_take_turns = with_removals.len() > concurrency;

    let mut queues = VecDeque::new();
    let mut positions = BTreeMap::<(WorkKey, bool), usize>::new();
    let mut seen = BTreeSet::new();
    for id in ids
        .into_iter()
        .filter(|id| seen.insert(id.grant_id.clone()))
    {
        let only_removals = must_take_turns && id.is_removal;
        let position = positions
            .entry((id.key.clone(), only_removals))
            .or_insert_with(|| {
                queues.push_back(WorkQueue {
                    key: id.key.clone(),
                    ids: Default::default(),
                    only_removals,
                });
                queues.len() - 1
            });
        queues[*position].ids.push_back(id);
    }
    queues
}
