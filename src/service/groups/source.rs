//! Reads one group from its source, and stores the result.

use std::time::Duration;

use serde_json::json;

use crate::domain::catalog::group::Group;
use crate::domain::catalog::group_members::{Members, members_digest};
use crate::domain::provisioning::group_sync::{GroupSync, Users};
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::error::{Reason, Result, quote};
use crate::integrations::targets::GroupReader;
use crate::service::Service;
use crate::service::catalog::CatalogWrite;
use crate::store::{Key, Stored, Transaction};
use crate::time::Time;

/// How long a request waits for a source. What takes longer is left to the provider's job.
pub(super) const REQUEST_WAIT: Duration = Duration::from_secs(4);

/// What a run of the provider's job knows before it reads the groups.
pub(super) struct RunContext<'a> {
    pub started_at: Time,
    pub users: std::result::Result<Users<'a>, TargetError>,
}

pub(super) enum Reading {
    Done,
    /// The error is stored with the group, whose members stay as they were.
    Failed(String),
    OutOfTime,
}

impl Service {
    /// Reads a group's source within a request. Returns false if that is left to the provider's job.
    pub(super) async fn read_source_now(&self, id: &str, provider_id: &str) -> Result<bool> {
        let provider = self.store.provider(provider_id).await?;
        let deadline = self.store.deadline.for_outside(REQUEST_WAIT, REQUEST_WAIT);
        let settings = provider.and_then(|provider| provider.config.provisioning);
        let reader = settings
            .as_ref()
            .and_then(|settings| GroupReader::new(&self.app.integrations, settings, deadline));
        // A provider that a group reads keeps its target, so the group has just been changed.
        let Some(reader) = reader else {
            return Ok(true);
        };
        match self
            .read_source(id, provider_id, &reader, None, false)
            .await?
        {
            Reading::Done => {}
            Reading::Failed(error) => self.log_sync_failure(provider_id, &[id], &error),
            Reading::OutOfTime => return self.leave_to_job(id, provider_id).await.map(|()| false),
        }
        Ok(true)
    }

    /// The header is read before the source and saved on condition, so an older listing never replaces a newer one.
    /// On the last try, running out of time is a failure.
    pub(super) async fn read_source(
        &self,
        id: &str,
        provider_id: &str,
        reader: &GroupReader<'_>,
        run: Option<&RunContext<'_>>,
        is_last_try: bool,
    ) -> Result<Reading> {
        self.retry_on_conflict(|| async {
            let group = self.store.group(id).await?.filter(|group| {
                group.is_read_from(provider_id)
                    && run.is_none_or(|run| !group.was_tried_since(run.started_at))
            });
            let Some(mut group) = group else {
                return Ok(Reading::Done);
            };
            let source = group.source.clone();
            let name = source.as_ref().map_or("", |source| &*source.name);
            let listed = match run.map(|run| run.users.as_ref()).transpose() {
                Ok(users) => reader.members(name, users).await,
                Err(error) => Err(error.clone()),
            };
            // The instance that started the run may have a clock that is ahead of this one's.
            group.tried_at = Some(self.now()).max(run.map(|run| run.started_at));
            let error = match listed {
                Err(error) if error.cause == Cause::OutOfTime => {
                    if !is_last_try {
                        return Ok(Reading::OutOfTime);
                    }
                    format!(
                        "{} is too large or too slow to read in one sync",
                        quote(name)
                    )
                }
                Err(error) => error.message,
                Ok(members) => match self.store_members(group.clone(), &members).await {
                    Err(error) if error.reason == Reason::LimitExceeded => error.message,
                    stored => return stored.map(|()| Reading::Done),
                },
            };
            group.error = Some(error.clone());
            self.store.save(&mut group).await?;
            Ok(Reading::Failed(error))
        })
        .await
    }

    async fn store_members(&self, mut group: Stored<Group>, members: &Members) -> Result<()> {
        let now = self.now();
        let mut wanted = Group {
            synced_at: Some(now),
            kept_members_at: None,
            error: None,
            ..(*group).clone()
        };
        if members_digest(members) != group.members_digest {
            let (write, transaction) = (CatalogWrite::by_system("sync"), Transaction::default());
            self.begin_change(&write, &mut group, wanted, Some(members), transaction)
                .await?;
        } else {
            // The members of a stale group count again from now on, which is a change like any other.
            if group.is_stale(now) {
                wanted.updating_since = Some(now);
            }
            *group = wanted;
            self.store.save(&mut group).await?;
        }
        if group.updating_since.is_some() {
            self.apply_change(&group.id).await?;
        }
        Ok(())
    }

    /// Has the job's run in progress read the group, or else starts a run with the next sweep.
    async fn leave_to_job(&self, id: &str, provider_id: &str) -> Result<()> {
        self.retry_on_conflict(|| async {
            let mut transaction = Transaction::default();
            if let Some(mut group) = self.store.group(id).await? {
                group.tried_at = None;
                transaction.save(&mut group)?;
            }
            let job = self.store.load(Key::group_sync(provider_id)).await?;
            if let Some(mut job) = job.filter(|job: &Stored<GroupSync>| job.run.is_none()) {
                job.next_try = job.next_try.min(self.now());
                transaction.save(&mut job)?;
            }
            self.store.commit(transaction).await
        })
        .await
    }

    /// The template's `GroupSyncAlarm` counts this line.
    pub(super) fn log_sync_failure(&self, provider_id: &str, group_ids: &[&str], error: &str) {
        self.app.log.write(&json!({
            "level": "error", "alarm": "group_sync", "provider_id": provider_id, "group_ids": group_ids, "error": error,
        }));
    }
}
