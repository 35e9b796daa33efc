//! Handles the table's stream: updates inboxes, publishes events, and starts provisioning and notifications. It
//! is safe to repeat.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};

use crate::domain::event::Event;
use crate::domain::journal::Entry;
use crate::error::{Error, Result};
use crate::service::Service;
use crate::store::{Change, PARALLEL_CALLS};

impl Service {
    /// Processes one batch of stream records. Returns the position of each change that failed, with its error.
    pub async fn process_changes(&self, changes: &[Change]) -> Result<BTreeMap<usize, Error>> {
        // The consumers run concurrently, so that an outage of one delays no other.
        let (inboxes, events, provisioning, messages, ()) = tokio::join!(
            self.update_all_inboxes(changes),
            self.publish_events(changes),
            self.provisioner().handle_changes(changes),
            self.notifier().handle_changes(changes),
            self.follow_up_on_changes(changes)
        );
        Ok([inboxes, events?, provisioning, messages]
            .into_iter()
            .flatten()
            .collect())
    }

    async fn update_all_inboxes(&self, changes: &[Change]) -> BTreeMap<usize, Error> {
        let updates: Vec<_> = changes
            .iter()
            .map(|change| self.update_inboxes(change))
            .collect();
        let outcomes: Vec<_> = stream::iter(updates)
            .buffered(PARALLEL_CALLS)
            .collect()
            .await;
        let numbered = outcomes.into_iter().enumerate();
        numbered
            .filter_map(|(position, outcome)| Some((position, outcome.err()?)))
            .collect()
    }

    async fn publish_events(&self, changes: &[Change]) -> Result<BTreeMap<usize, Error>> {
        let mut events = Vec::new();
        let mut change_of_event = Vec::new();
        for (position, change) in changes.iter().enumerate() {
            for (number, entry) in change.new_entries() {
                if let Some(event) = event(change, number, entry) {
                    events.push(event);
                    change_of_event.push(position);
                }
            }
        }
        let undelivered = self.app.bus.publish(&events, self.store.deadline).await?;
        Ok(undelivered
            .into_iter()
            .map(|event| (change_of_event[event.position], event.error))
            .collect())
    }

    async fn update_inboxes(&self, change: &Change) -> Result<()> {
        let Change::Appeal { appeal, before } = change else {
            return Ok(());
        };
        self.store.update_inboxes(appeal, before.as_deref()).await
    }
}

pub(in crate::service) fn event<'a>(
    change: &'a Change,
    number: u64,
    entry: &'a Entry,
) -> Option<Event<'a>> {
    match change {
        Change::Appeal { appeal, .. } => Event::of_appeal(appeal, number, entry),
        Change::Grant { grant, .. } => Event::of_grant(grant, number, entry),
    }
}
