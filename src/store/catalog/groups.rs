//! The keys and reads of groups, their members, and people's memberships.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::TimeDelta;

use crate::domain::catalog::group::Group;
use crate::domain::catalog::group_members::{MemberBucket, Membership};
use crate::domain::catalog::group_references::ReferenceGuard;
use crate::domain::catalog::policy_spec::MAX_APPROVERS;
use crate::error::Result;
use crate::identity::canonical_account;
use crate::store::dynamodb::calls::Range;
use crate::store::dynamodb::item::ItemsByKey;
use crate::store::dynamodb::keys::Key;
use crate::store::dynamodb::stored::{Due, Record, Stored};
use crate::store::{CatalogRevision, Store};
use crate::time::Time;

const GROUPS: &str = "GROUPS";
const CHANGES: &str = "group_changes";
/// How long the sweep leaves a change to the request that began it.
const HEAD_START: TimeDelta = TimeDelta::seconds(10);
const MOST_CHANGES: usize = 1000;
/// About what one header takes in the cache.
const GROUP_BYTES: usize = 400;

impl Key {
    fn group(id: &str) -> Self {
        Self {
            pk: GROUPS.into(),
            sk: id.into(),
        }
    }

    /// The prefix of the keys of a group's buckets.
    fn group_members(id: &str) -> Self {
        Self {
            pk: format!("GROUP#{id}"),
            sk: "MEMBERS#".into(),
        }
    }

    pub fn membership(person: &str) -> Self {
        Self::singleton("MEMBERSHIP", &canonical_account(person))
    }

    fn reference_guard() -> Self {
        Self {
            pk: "GROUP_REFERENCES".into(),
            sk: "GUARD".into(),
        }
    }
}

impl Record for Group {
    const TYPE: &'static str = "group";

    fn key(&self) -> Key {
        Key::group(&self.id)
    }

    fn due(&self) -> Option<Due> {
        self.updating_since.map(|since| Due {
            queue: CHANGES,
            at: since + HEAD_START,
        })
    }
}

impl Record for MemberBucket {
    const TYPE: &'static str = "group_members";

    fn key(&self) -> Key {
        let prefix = Key::group_members(&self.group_id);
        Key {
            sk: format!("{}{:02}", prefix.sk, self.number),
            ..prefix
        }
    }
}

impl Record for Membership {
    const TYPE: &'static str = "membership";

    fn key(&self) -> Key {
        Key::membership(&self.person)
    }
}

impl Record for ReferenceGuard {
    const TYPE: &'static str = "group_references";

    fn key(&self) -> Key {
        Key::reference_guard()
    }
}

impl ItemsByKey {
    /// The person's membership. For an unknown person it is a new one, with no groups.
    pub(in crate::store) fn membership(&self, person: &str) -> Result<Stored<Membership>> {
        match self.0.get(&Key::membership(person)) {
            Some(item) => Stored::read(item),
            None => Ok(Stored::new(Membership {
                person: canonical_account(person),
                groups: Default::default(),
            })),
        }
    }
}

impl Store {
    /// A group's header, even if the group is deleted and its members are still being removed.
    pub async fn group(&self, id: &str) -> Result<Option<Stored<Group>>> {
        self.load(Key::group(id)).await
    }

    pub async fn groups(
        &self,
        size: usize,
        token: Option<&str>,
    ) -> Result<(Vec<Group>, Option<String>)> {
        self.page_of(GROUPS, size, token, |group: &Group| !group.is_deleted)
            .await
    }

    pub async fn all_groups(&self) -> Result<Vec<Group>> {
        let stored = self.load_by_prefix::<Group>(Key::group(""), usize::MAX);
        let groups = stored.await?.into_iter().map(|group| (*group).clone());
        Ok(groups.filter(|group| !group.is_deleted).collect())
    }

    pub async fn member_buckets(&self, id: &str) -> Result<Vec<Stored<MemberBucket>>> {
        self.load_by_prefix(Key::group_members(id), usize::MAX)
            .await
    }

    /// The ids of the groups whose change was left unfinished.
    pub async fn unfinished_group_changes(&self, now: Time) -> Result<Vec<String>> {
        let keys = self.due_in(CHANGES, now, MOST_CHANGES).await?;
        Ok(keys.into_iter().map(|key| key.sk).collect())
    }

    /// A membership for each of `people`, in the order given.
    pub async fn memberships(&self, people: &[&str]) -> Result<Vec<Stored<Membership>>> {
        let keys: Vec<_> = people.iter().copied().map(Key::membership).collect();
        let found = self.get_all(keys).await?;
        people
            .iter()
            .map(|person| found.membership(person))
            .collect()
    }

    pub async fn reference_guard(&self) -> Result<Stored<ReferenceGuard>> {
        let guard = self.load(Key::reference_guard()).await?;
        Ok(guard.unwrap_or_else(|| Stored::new(ReferenceGuard {})))
    }
}

/// The cached reads. A sync that changes nothing does not replace the catalog's revision, so a cached header can look
/// stale when the stored one is not. Such a header is read again.
///
/// A Query can show part of a transaction. That is harmless here, because each change of a group ends with a further
/// transaction that replaces the revision.
impl Store {
    /// Every group, by id.
    pub async fn cached_groups(
        &self,
        catalog: &CatalogRevision,
        now: Time,
    ) -> Result<Arc<BTreeMap<String, Group>>> {
        // No item has this key, so the cache holds nothing else under it.
        let key = Key::singleton(GROUPS, "all");
        let known = self
            .cache()
            .get::<BTreeMap<String, Group>>(&key, Some(catalog));
        if let Some(groups) = known.filter(|all| !all.values().any(|group| group.is_stale(now))) {
            return Ok(groups);
        }
        let groups = self.all_groups().await?.into_iter();
        let groups: BTreeMap<_, _> = groups.map(|group| (group.id.clone(), group)).collect();
        let bytes = GROUP_BYTES * groups.len();
        Ok(self.cache().put(key, catalog, groups, bytes))
    }

    /// A group's members, sorted. A group with more than a step's limit of approvers gives one more than that limit.
    pub async fn cached_group_members(
        &self,
        id: &str,
        catalog: &CatalogRevision,
    ) -> Result<Arc<Vec<String>>> {
        let key = Key::group_members(id);
        let known = self.cache().get(&key, Some(catalog));
        if let Some(members) = known {
            return Ok(members);
        }
        let mut buckets = Range::of_table(key.pk.clone());
        let mut members = Vec::new();
        while !buckets.is_finished && members.len() <= MAX_APPROVERS {
            for item in self.query_next(&mut buckets, usize::MAX).await? {
                let room = MAX_APPROVERS + 1 - members.len();
                members.extend(item.body::<MemberBucket>()?.members().take(room).cloned());
            }
        }
        members.sort_unstable();
        let bytes = GROUP_BYTES + members.iter().map(String::len).sum::<usize>();
        Ok(self.cache().put(key, catalog, members, bytes))
    }
}
