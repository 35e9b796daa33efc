//! The job that refreshes the approvers of every pending appeal, so that inboxes and messages follow a change of a
//! group, a resource or a person. The stream starts it, and the sweep is its safety net.

use chrono::TimeDelta;
use serde_json::json;

use crate::deadline::Deadline;
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::appeals::approvers::record_restricted_approvers;
use crate::domain::appeals::refresh::RefreshJob;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::row::Field;
use crate::error::{Error, Kind, Result};
use crate::service::{SHORT_TRY, Service};
use crate::store::{APPEALS, Key, Stored, Transaction};

const BATCH: usize = 50;
/// When the job passes over the appeals a second time. By then an appeal that was being made during the change is
/// stored, and the index shows it.
const SECOND_PASS_AFTER: TimeDelta = TimeDelta::seconds(20);

impl Service {
    /// Starts the job after resources were edited, because a step may take its approvers from one. The stream calls
    /// this, so that edits of different resources need not all write the job's one item.
    pub async fn request_approver_refresh(&self) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.refresh_approvers(self.now())?;
        self.store.commit(transaction).await
    }

    /// Works on the job for a short time. Saving its progress puts it on the stream again.
    pub async fn refresh_approvers_briefly(&self) -> Result<()> {
        self.refresh_approvers(self.store.deadline.within(SHORT_TRY))
            .await
    }

    pub(in crate::service) async fn sweep_approvers(&self) -> Result<()> {
        self.refresh_approvers(self.store.deadline.for_new_work())
            .await
    }

    async fn refresh_approvers(&self, deadline: Deadline) -> Result<()> {
        let job: Option<Stored<RefreshJob>> = self.store.load(Key::refresh_job()).await?;
        let Some(mut job) = job.filter(|job| job.next_try <= self.now()) else {
            return Ok(());
        };
        let pending = Filter::default().by(Field::Status, [AppealStatus::Pending]);
        let mut ids = self.ids_of(&APPEALS, &pending).await?;
        ids.retain(|id| *id > job.after);
        let mut batches = ids.chunks(BATCH).peekable();
        while let Some(batch) = batches.next() {
            self.refresh_batch(batch).await?;
            if batches.peek().is_some() && deadline.has_passed() {
                job.after = batch[batch.len() - 1].clone();
                return unless_raced(self.store.save(&mut job).await);
            }
        }
        let second_pass = job.requested_at + SECOND_PASS_AFTER;
        if job.next_try >= second_pass {
            return unless_raced(self.store.remove(&job).await);
        }
        job.next_try = second_pass;
        job.after.clear();
        unless_raced(self.store.save(&mut job).await)
    }

    async fn refresh_batch(&self, ids: &[String]) -> Result<()> {
        let appeals = self.store.appeals(ids).await?;
        for (appeal, _) in self.refreshed(&appeals).await? {
            match self
                .retry_on_conflict(|| self.refresh_one(&appeal.id))
                .await
            {
                // One appeal that cannot be written, as when it has grown too large, must not hold up the others.
                Err(error) if matches!(error.kind, Kind::Invalid | Kind::Aborted) => {
                    let line = json!({"level": "warn", "appeal_id": appeal.id, "error": error.to_string()});
                    self.app.log.write(&line);
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    async fn refresh_one(&self, id: &str) -> Result<()> {
        let stored = [self.store.appeal(id).await?];
        let mut transaction = Transaction::default();
        for (before, after) in self.refreshed(&stored).await? {
            transaction.appeal(&after, Some(before))?;
        }
        self.store.commit(transaction).await
    }

    /// Those of the appeals that a refresh changes, each as it is and as it would be.
    async fn refreshed<'a>(&self, appeals: &'a [Appeal]) -> Result<Vec<(&'a Appeal, Appeal)>> {
        let now = self.now();
        let is_pending = |appeal: &&Appeal| {
            appeal.is_pending() && appeal.lapses_at().is_none_or(|time| time > now)
        };
        let pending: Vec<_> = appeals.iter().filter(is_pending).collect();
        let current = self.current(&pending, None).await?;
        let mut changed = Vec::new();
        for (before, mut current) in pending.into_iter().zip(current) {
            let after = self.with_refresh(before, &mut current, now, |refresh| {
                let mut after = before.clone();
                refresh.apply(&mut after);
                record_restricted_approvers(&mut after, refresh.policy);
                after
            });
            let after = after.await?;
            if after.journal.revision() != before.journal.revision() {
                changed.push((before, after));
            }
        }
        Ok(changed)
    }
}

/// A lost race means that a newer change has restarted the job, or that another instance has moved it on.
fn unless_raced(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error: Error| if error.is_race() { Ok(()) } else { Err(error) })
}
