//! Sends notifications by Slack and email.
//!
//! The stream handler enqueues notifications in stored messages (`enqueue`), then makes one short attempt to
//! send them (`sending`). The sweep sends whatever is still due. A message is always stored before it is sent,
//! so a channel's outage loses nothing and never fails a stream batch.

mod channels;
mod checks;
mod clicks;
mod compose;
mod drift;
mod enqueue;
mod sending;

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::{App, SHORT_TRY, Service};
use crate::error::{Error, Result};
use crate::integrations::slack::SLACK;
use crate::store::{Change, Store};
use crate::time::Time;

pub use clicks::CLICK_TIME;

const SWEEP_BATCH: usize = 200;
const SWEEP_TIME: Duration = Duration::from_secs(45);
const SWEEP_CALL: Duration = Duration::from_secs(5);

/// The notification use cases, for one invocation: enqueuing and sending messages, handling
/// clicks in Slack, and checking the channels.
pub struct Notifier<'a> {
    /// For the use cases that notifications build on, such as reading the catalog's offers.
    service: &'a Service,
    app: &'a App,
    store: &'a Store,
}

impl Service {
    pub fn notifier(&self) -> Notifier<'_> {
        Notifier {
            service: self,
            app: &self.app,
            store: &self.store,
        }
    }
}

impl Notifier<'_> {
    fn now(&self) -> Time {
        self.service.now()
    }

    /// Enqueues the notifications of a stream batch, and makes one short attempt to send them.
    /// Returns the position of each change whose messages could not be stored, and why.
    pub(super) async fn handle_changes(self, changes: &[Change]) -> BTreeMap<usize, Error> {
        if !self.has_channels() {
            return BTreeMap::new();
        }
        let enqueued = Box::pin(self.enqueue(changes)).await;
        // Only a Slack message can be edited to add late notifications, so the other channels wait for the
        // sweep.
        if self.app.channels.uses_slack
            && !self
                .app
                .integrations
                .recent_timeouts
                .is_recent(SLACK, self.now())
        {
            let deadline = self.store.deadline.for_outside(SHORT_TRY, SHORT_TRY);
            // The messages are stored and the sweep will send them, so the stream need not retry the batch.
            if let Err(error) = Box::pin(self.send_all(&enqueued.due, deadline)).await {
                self.warn("a message was left to the sweep", None, &error);
            }
        }
        enqueued.failures
    }

    /// Sends every message that is due, for as long as the sweep's time allows.
    pub(super) async fn sweep(self) -> Result<()> {
        if !self.has_channels() {
            return Ok(());
        }
        let deadline = self.store.deadline.for_outside(SWEEP_TIME, SWEEP_CALL);
        let mut tried = HashSet::new();
        loop {
            let mut due = self.store.due_messages(self.now(), SWEEP_BATCH).await?;
            let is_all = due.len() < SWEEP_BATCH;
            // The index lags, so it may still list messages that were just sent.
            due.retain(|key| tried.insert(key.clone()));
            Box::pin(self.send_all(&due, deadline)).await?;
            if is_all || due.is_empty() {
                return Ok(());
            }
        }
    }
}
