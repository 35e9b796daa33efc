//! Turns the stream's changes into stored messages. Deduplication records make this idempotent.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use futures_util::{StreamExt, stream};

use super::Notifier;
use crate::domain::appeals::appeal::ApprovalStatus;
use crate::domain::notifications::message::Message;
use crate::domain::notifications::notification::{
    Notification, NotificationSubject, Recipient, Topic,
};
use crate::domain::notifications::rate_limit::{
    DedupRecord, Placement, RateLimit, RateLimitKey, place,
};
use crate::error::{Error, Result};
use crate::store::{Change, Key, PARALLEL_CALLS, Record, Stored, Transaction};
use crate::time::Time;

/// Each notification writes one deduplication record. The rest of a transaction's 100 items are for the rate
/// limit, its messages and a reminder.
const NOTIFICATIONS_PER_COMMIT: usize = 75;

/// The result of enqueuing a batch of changes.
#[derive(Default)]
pub(super) struct Enqueued {
    /// The messages that can be sent or updated now.
    pub due: Vec<Key>,
    /// The changes that could not be enqueued, by their position in the batch.
    pub failures: BTreeMap<usize, Error>,
}

impl Enqueued {
    fn note(&mut self, positions: &[usize], outcome: Result<Vec<Key>>) {
        match outcome {
            Ok(keys) => {
                for key in keys {
                    if !self.due.contains(&key) {
                        self.due.push(key);
                    }
                }
            }
            Err(error) => self
                .failures
                .extend(positions.iter().map(|at| (*at, error.clone()))),
        }
    }
}

/// A batch's notifications under one rate limit key, and the positions of the changes that caused them.
#[derive(Default)]
struct Group {
    notifications: Vec<Notification>,
    positions: Vec<usize>,
}

impl Notifier<'_> {
    pub(super) async fn enqueue(&self, changes: &[Change]) -> Enqueued {
        let mut enqueued = Enqueued::default();

        let groups = self.group_by_limit_key(changes);
        let enqueues: Vec<_> = groups
            .iter()
            .map(|(limit_key, group)| self.enqueue_group(limit_key, group))
            .collect();
        let outcomes: Vec<_> = stream::iter(enqueues)
            .buffered(PARALLEL_CALLS)
            .collect()
            .await;
        for (group, outcome) in groups.values().zip(outcomes) {
            enqueued.note(&group.positions, outcome);
        }

        if self.app.channels.uses_slack {
            let markings: Vec<_> = changes
                .iter()
                .map(|change| self.mark_approver_messages_stale(change))
                .collect();
            let outcomes: Vec<_> = stream::iter(markings)
                .buffered(PARALLEL_CALLS / 4)
                .collect()
                .await;
            for (position, outcome) in outcomes.into_iter().enumerate() {
                enqueued.note(&[position], outcome);
            }
        }
        enqueued
    }

    fn group_by_limit_key(&self, changes: &[Change]) -> HashMap<RateLimitKey, Group> {
        let has_channel = self.has_shared_channel();
        let now = self.now();
        let mut groups = HashMap::<_, Group>::new();
        for (position, change) in changes.iter().enumerate() {
            let all = change
                .new_entries()
                .flat_map(|(number, entry)| match change {
                    Change::Appeal { appeal, .. } => Notification::of_appeal(appeal, entry),
                    Change::Grant { grant, .. } => Notification::of_grant(grant, number, entry),
                });
            for notification in all.filter(|notification| {
                notification.is_fresh(now) && (has_channel || notification.to != Recipient::Channel)
            }) {
                let group = groups.entry(RateLimitKey::from(&notification)).or_default();
                group.positions.push(position);
                if !group
                    .notifications
                    .iter()
                    .any(|known| known.subject == notification.subject)
                {
                    group.notifications.push(notification);
                }
            }
        }
        groups
    }

    async fn enqueue_group(&self, limit_key: &RateLimitKey, group: &Group) -> Result<Vec<Key>> {
        let mut due = Vec::new();
        for chunk in group.notifications.chunks(NOTIFICATIONS_PER_COMMIT) {
            due.extend(
                self.service
                    .retry_on_conflict(|| self.enqueue_in_transaction(limit_key, chunk))
                    .await?,
            );
        }
        Ok(due)
    }

    pub(super) async fn enqueue_in_transaction(
        &self,
        limit_key: &RateLimitKey,
        notifications: &[Notification],
    ) -> Result<Vec<Key>> {
        let (dedup_records, rate_limit) = tokio::try_join!(
            self.store.dedup_records(notifications),
            self.store.rate_limit(limit_key)
        )?;
        let is_known = |notification: &&Notification| {
            dedup_records
                .iter()
                .any(|dedup_record| dedup_record.subject == notification.subject)
        };
        if notifications
            .iter()
            .all(|notification| is_known(&notification))
        {
            return Ok(Vec::new());
        }
        let now = self.now();
        let mut rate_limit = rate_limit.unwrap_or_else(|| {
            Stored::new(RateLimit {
                limit_key: limit_key.clone(),
                message_ids: Vec::new(),
                updated_at: now,
            })
        });
        let mut messages = self.store.messages(&rate_limit.message_ids).await?;

        let mut transaction = Transaction::default();
        let mut changed = BTreeSet::new();
        for notification in notifications
            .iter()
            .filter(|notification| !is_known(notification))
        {
            let recent: Vec<&Message> = messages.iter().map(|message| &**message).collect();
            let position = match place(notification, &recent, now) {
                Placement::Join(position) => position,
                Placement::NewMessage(time) => {
                    let message = Message::starting_with(notification, time);
                    rate_limit.remember(&message);
                    messages.push(Stored::new(message));
                    messages.len() - 1
                }
            };
            messages[position].add(&notification.subject, now);
            changed.insert(position);
            transaction.save(&mut Stored::new(DedupRecord::of(
                notification,
                &messages[position],
                now,
            )))?;
        }

        let mut due = Vec::new();
        for position in changed {
            let message = &mut messages[position];
            transaction.save(message)?;
            due.extend(message.is_due(now).then(|| message.key()));
        }
        rate_limit.updated_at = now;
        transaction.save(&mut rate_limit)?;
        if limit_key.topic == Topic::Waiting {
            self.schedule_reminder(&limit_key.to, now, &mut transaction)
                .await?;
        }
        self.store.commit(transaction).await.map(|()| due)
    }

    async fn schedule_reminder(
        &self,
        to: &Recipient,
        now: Time,
        transaction: &mut Transaction,
    ) -> Result<()> {
        let stored = self
            .store
            .messages(&[Message::reminder_id(to)])
            .await?
            .pop();
        let mut reminder = stored.unwrap_or_else(|| Stored::new(Message::reminder(to, now)));
        if reminder.schedule_reminder(now) {
            transaction.save(&mut reminder)?;
        }
        Ok(())
    }

    /// Any change to a waiting appeal may change what its approvers' Slack messages should say.
    async fn mark_approver_messages_stale(&self, change: &Change) -> Result<Vec<Key>> {
        let Change::Appeal {
            appeal,
            before: Some(before),
        } = change
        else {
            return Ok(Vec::new());
        };
        let mut statuses = before.approvals.iter().map(|approval| approval.status);
        let Some(step) = statuses.position(|status| status == ApprovalStatus::Pending) else {
            return Ok(Vec::new());
        };
        let subject = NotificationSubject {
            id: appeal.id.clone(),
            occurrence: step,
        };
        let dedup_records = self.store.dedup_records_of_step(&subject).await?;
        let ids: Vec<_> = dedup_records
            .iter()
            .map(|dedup_record| dedup_record.message_id.clone())
            .collect();

        let mut due = Vec::new();
        for some in ids.chunks(NOTIFICATIONS_PER_COMMIT) {
            due.extend(
                self.service
                    .retry_on_conflict(|| self.mark_stale(some, &appeal.id))
                    .await?,
            );
        }
        Ok(due)
    }

    async fn mark_stale(&self, message_ids: &[String], appeal_id: &str) -> Result<Vec<Key>> {
        let now = self.now();
        let mut transaction = Transaction::default();
        let mut due = Vec::new();
        for mut message in self.store.messages(message_ids).await? {
            if message.note_change_of(appeal_id, now) {
                transaction.save(&mut message)?;
                due.extend(message.is_due(now).then(|| message.key()));
            }
        }
        self.store.commit(transaction).await.map(|()| due)
    }
}
