//! The keys and queries of the records about people.

use std::collections::BTreeSet;

use super::Store;
use super::dynamodb::item::ItemsByKey;
use super::dynamodb::keys::Key;
use super::dynamodb::schema::REVISION;
use super::dynamodb::stored::{Due, Record, Stored};
use super::dynamodb::transaction::Transaction;
use crate::domain::appeals::refresh::RefreshJob;
use crate::domain::catalog::group_members::Membership;
use crate::domain::people::{Alias, Offboarding, People, Person};
use crate::error::Result;
use crate::identity::canonical_account;
use crate::time::Time;

/// The most aliases that are read for one name.
const MOST_ALIASES: usize = 10_000;
const SECOND_PASSES: &str = "offboardings";
const MOST_SECOND_PASSES: usize = 200;

impl Key {
    fn alias(name: &str, grant_id: &str) -> Self {
        Self {
            pk: format!("ALIAS#{name}"),
            sk: grant_id.into(),
        }
    }

    pub fn offboarding(person: &str) -> Self {
        Self::singleton("OFFBOARDING", &canonical_account(person))
    }

    /// The keys of a person's membership and offboarding.
    pub(super) fn of_person(address: &str) -> [Self; 2] {
        [Self::membership(address), Self::offboarding(address)]
    }

    pub fn refresh_job() -> Self {
        Self::singleton("APPROVER_REFRESH", "all")
    }

    /// Whether the keys of a stream record are a resource's.
    pub fn is_streamed_resource(keys: &serde_json::Value) -> bool {
        keys["sk"]["S"] == Self::resource("").sk
            && (keys["pk"]["S"].as_str()).is_some_and(|pk| pk.starts_with(&Self::resource("").pk))
    }

    /// Whether the keys of a stream record are those of the refresh job.
    pub fn is_streamed_refresh_job(keys: &serde_json::Value) -> bool {
        keys["pk"]["S"] == Self::refresh_job().pk
    }
}

impl Record for Alias {
    const TYPE: &'static str = "alias";

    fn key(&self) -> Key {
        Key::alias(&self.name, &self.grant_id)
    }
}

impl Record for Offboarding {
    const TYPE: &'static str = "offboarding";

    fn key(&self) -> Key {
        Key::offboarding(&self.person)
    }

    fn due(&self) -> Option<Due> {
        Some(Due {
            queue: SECOND_PASSES,
            at: self.block.as_ref()?.second_pass_at?,
        })
    }
}

impl Record for RefreshJob {
    const TYPE: &'static str = "approver_refresh";

    fn key(&self) -> Key {
        Key::refresh_job()
    }
}

impl ItemsByKey {
    /// The people whose keys, from [`Key::of_person`], were read.
    pub(super) fn people(&self, addresses: &[&str]) -> Result<People> {
        let addresses: BTreeSet<_> = addresses.iter().map(|it| canonical_account(it)).collect();
        let mut persons = Vec::new();
        for address in addresses {
            let [membership, offboarding] = Key::of_person(&address);
            let revision = |key| self.0.get(key).and_then(|item| item.number(REVISION));
            let groups = self.get::<Membership>(&membership)?.map(|it| it.groups);
            persons.push(Person {
                address,
                groups: groups.unwrap_or_default(),
                membership_revision: revision(&membership).unwrap_or(0),
                offboarding: self.get(&offboarding)?,
                offboarding_revision: revision(&offboarding).unwrap_or(0),
            });
        }
        Ok(People::new(persons))
    }
}

impl Store {
    pub async fn aliases_of(&self, name: &str) -> Result<Vec<Stored<Alias>>> {
        self.load_by_prefix(Key::alias(name, ""), MOST_ALIASES)
            .await
    }

    /// The records of those among `people` who have ever been offboarded.
    pub async fn offboardings(&self, people: &[&str]) -> Result<Vec<Offboarding>> {
        let keys = people.iter().copied().map(Key::offboarding).collect();
        self.all_of(keys).await
    }

    pub async fn offboardings_due_by(&self, time: Time) -> Result<Vec<Stored<Offboarding>>> {
        let keys = self.due_in(SECOND_PASSES, time, MOST_SECOND_PASSES).await?;
        self.load_all(keys).await
    }
}

impl Transaction {
    /// Adds the condition that the person has been neither offboarded nor reinstated since `people` was read. If
    /// groups were consulted, the person's own must be unchanged too.
    pub fn person_is_unchanged(&mut self, people: &People, address: &str) {
        let person = people.person(address).cloned().unwrap_or_default();
        let [membership, offboarding] = Key::of_person(address);
        self.check_as_read(offboarding, person.offboarding_revision);
        if people.has_groups() {
            self.check_as_read(membership, person.membership_revision);
        }
    }

    /// Starts, or starts again, the job that refreshes the approvers of pending appeals.
    pub fn refresh_approvers(&mut self, now: Time) -> Result<()> {
        self.overwrite(&RefreshJob {
            requested_at: now,
            next_try: now,
            after: String::new(),
        })
    }
}
