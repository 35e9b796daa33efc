//! The records of the job that syncs a provider's groups.

use chrono::TimeDelta;

use crate::domain::provisioning::group_sync::{DirectoryUser, DisabledUser, GroupSync, UserPage};
use crate::error::Result;
use crate::store::dynamodb::keys::Key;
use crate::store::dynamodb::stored::{Due, Record, Stored};
use crate::store::{Store, Transaction};
use crate::time::Time;

const SYNCS: &str = "group_syncs";
const MOST_SYNCS: usize = 1000;
const USERS_PER_PAGE: usize = 500;
/// An older page is written again even if it has not changed, so that it cannot expire under a run.
const PAGE_REUSED_FOR: TimeDelta = TimeDelta::days(1);

impl Key {
    pub fn group_sync(provider_id: &str) -> Self {
        Self::singleton("GROUP_SYNC", provider_id)
    }

    /// Each page has a partition of its own, because together they are more than one partition takes in a second.
    fn user_page(provider_id: &str, number: usize) -> Self {
        Self::singleton("USERS", &format!("{number}#{provider_id}"))
    }

    fn disabled_user(provider_id: &str, address: &str) -> Self {
        Self {
            pk: format!("DISABLED#{provider_id}"),
            sk: address.into(),
        }
    }
}

impl Record for GroupSync {
    const TYPE: &'static str = "group_sync";

    fn key(&self) -> Key {
        Key::group_sync(&self.provider_id)
    }

    fn due(&self) -> Option<Due> {
        Some(Due {
            queue: SYNCS,
            at: self.next_try,
        })
    }
}

impl Record for UserPage {
    const TYPE: &'static str = "user_page";

    fn key(&self) -> Key {
        Key::user_page(&self.provider_id, self.number)
    }

    fn ttl(&self) -> Option<Time> {
        Some(self.written_at + PAGE_REUSED_FOR * 2)
    }
}

impl Record for DisabledUser {
    const TYPE: &'static str = "disabled_user";

    fn key(&self) -> Key {
        Key::disabled_user(&self.provider_id, &self.address)
    }
}

impl Store {
    pub async fn group_syncs_due_by(&self, time: Time) -> Result<Vec<Stored<GroupSync>>> {
        let keys = self.due_in(SYNCS, time, MOST_SYNCS).await?;
        let mut jobs = self.load_all::<GroupSync>(keys).await?;
        jobs.retain(|job| job.next_try <= time);
        Ok(jobs)
    }

    pub async fn all_group_syncs(&self) -> Result<Vec<Stored<GroupSync>>> {
        self.load_all(self.all_in(SYNCS, MOST_SYNCS).await?).await
    }

    pub async fn disabled_users(&self, provider_id: &str) -> Result<Vec<Stored<DisabledUser>>> {
        self.load_by_prefix(Key::disabled_user(provider_id, ""), usize::MAX)
            .await
    }

    /// The first `count` users that were stored for the provider, or fewer if a page is missing.
    pub async fn listed_users(
        &self,
        provider_id: &str,
        count: usize,
    ) -> Result<Vec<DirectoryUser>> {
        let mut users = Vec::with_capacity(count);
        for number in 0..count.div_ceil(USERS_PER_PAGE) {
            let page: Option<UserPage> = self.get(Key::user_page(provider_id, number)).await?;
            let Some(page) = page else { break };
            users.extend(page.users);
        }
        users.truncate(count);
        Ok(users)
    }

    /// Stores the users that a run has listed, while the job is still this instance's. A page that an earlier run
    /// left with the same users is not written again, so an unchanged directory costs no writes.
    pub async fn keep_listed_users(
        &self,
        job: &Stored<GroupSync>,
        users: &[DirectoryUser],
        now: Time,
    ) -> Result<()> {
        for (number, users) in users.chunks(USERS_PER_PAGE).enumerate() {
            let stored: Option<UserPage> =
                self.get(Key::user_page(&job.provider_id, number)).await?;
            let is_usable = |page: UserPage| {
                page.users.starts_with(users) && now - page.written_at < PAGE_REUSED_FOR
            };
            if stored.is_some_and(is_usable) {
                continue;
            }
            let mut transaction = Transaction::default();
            transaction.check_unchanged(job);
            transaction.overwrite(&UserPage {
                provider_id: job.provider_id.clone(),
                number,
                users: users.to_vec(),
                written_at: now,
            })?;
            self.commit(transaction).await?;
        }
        Ok(())
    }
}
