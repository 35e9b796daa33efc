//! What one decision knows about people: who is blocked, and who is in which group.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Offboarding;
use crate::domain::catalog::group::{Group, group_id};
use crate::domain::catalog::provider::Role;
use crate::error::{Error, Kind, Reason, Result, quote};
use crate::identity::{Account, canonical_account, same_account};
use crate::time::Time;

/// One person's own records, as they were read.
#[derive(Clone, Default)]
pub struct Person {
    /// The address, in canonical spelling.
    pub address: String,
    pub groups: BTreeSet<String>,
    /// It is 0 for someone who has never been in a group.
    pub membership_revision: u64,
    pub offboarding: Option<Offboarding>,
    /// It is 0 for someone who has never been offboarded.
    pub offboarding_revision: u64,
}

/// The people whom a decision is about, and the groups that it needs.
///
/// An expression can name any group, so which are needed is known only once the rules have run. A question about a
/// group that has not been read gets the answer that opens nothing, and is noted. The service then reads what is
/// missing and runs the rules again: see `Service::with_groups`. A decision that asks about no group reads none.
#[derive(Clone, Default)]
pub struct People {
    persons: Vec<Person>,
    groups: Option<Groups>,
    members: BTreeMap<String, Arc<Vec<String>>>,
    missing: Arc<Mutex<Missing>>,
}

/// Every group of the catalog, and the time at which their freshness is judged.
#[derive(Clone)]
struct Groups {
    by_id: Arc<BTreeMap<String, Group>>,
    now: Time,
}

/// What the rules asked about and [`People`] did not have.
#[derive(Default)]
pub struct Missing {
    pub needs_groups: bool,
    pub members_of: BTreeSet<String>,
}

impl People {
    pub fn new(persons: Vec<Person>) -> Self {
        Self {
            persons,
            ..Self::default()
        }
    }

    /// People who are in exactly these groups, by id, and of whom no one is blocked.
    #[cfg(feature = "cli")]
    pub fn listing(members: BTreeMap<String, Vec<String>>, now: Time) -> Self {
        let mut persons = BTreeMap::<String, Person>::new();
        let mut people = Self::default();
        let groups = members.keys().map(|id| (id.clone(), Group::new(id, now)));
        people.set_groups(Arc::new(groups.collect()), now);
        for (id, addresses) in members {
            for address in addresses.iter().map(|it| canonical_account(it)) {
                let person = persons.entry(address.clone()).or_default();
                person.address = address;
                person.groups.insert(id.clone());
            }
            people.set_members(id, Arc::new(addresses));
        }
        people.persons = persons.into_values().collect();
        people
    }

    pub fn person(&self, address: &str) -> Option<&Person> {
        let mut persons = self.persons.iter();
        persons.find(|person| same_account(&person.address, address))
    }

    pub fn offboarding(&self, address: &str) -> Option<&Offboarding> {
        self.person(address)?.offboarding.as_ref()
    }

    pub fn check_not_blocked(&self, address: &str) -> Result<()> {
        let person = self.person(address);
        let person = person.ok_or_else(|| Error::internal("a person's records were not read"))?;
        check_not_blocked(person.offboarding.as_ref())
    }

    /// Refuses a non-user account under the address of a group's member. It would take the person's groups, and get around the
    /// rules on asking for someone else.
    pub fn check_is_no_person(&self, account: &Account) -> Result<()> {
        // Google's groups can hold service accounts, whose addresses are never people's.
        let is_service_account = canonical_account(&account.id).ends_with(".gserviceaccount.com");
        let is_known = self
            .person(&account.id)
            .is_some_and(|person| !person.groups.is_empty());
        if account.is_user() || is_service_account || !is_known {
            return Ok(());
        }
        let message = format!(
            "{} is a person who is in a group, so its account type is user, not {}",
            quote(&account.id),
            quote(&account.kind)
        );
        Err(Error::refused(Reason::AccountTypeNotAllowed, message))
    }

    pub fn is_eligible(&self, role: &Role, account_id: &str) -> bool {
        let admits = |entry: &String| match group_id(entry) {
            Some(id) => self.is_in(account_id, id),
            None => same_account(entry.trim(), account_id),
        };
        let eligible = role.eligible.as_ref();
        eligible.is_none_or(|eligible| eligible.iter().any(admits))
    }

    pub fn check_eligible(&self, role: &Role, account_id: &str) -> Result<()> {
        if self.is_eligible(role, account_id) {
            return Ok(());
        }
        let mut message = format!(
            "{} is not eligible for the role {}, which is for {}",
            quote(account_id),
            quote(&role.id),
            role.who_is_eligible()
        );
        message += &self.stale_note(role.eligible_groups());
        Err(Error::new(Kind::Forbidden, Reason::NotEligible, message))
    }

    /// Whether the person is in the group now. No one is in a stale group.
    fn is_in(&self, address: &str, id: &str) -> bool {
        let person = self.person(address);
        person.is_some_and(|person| person.groups.contains(id))
            && self.groups().is_some_and(|groups| groups.is_fresh(id))
    }

    /// The members of a group, or `None` if there is no such group. The stored list may be behind, so the own
    /// records of the people who were read take precedence over it.
    pub fn members(&self, id: &str) -> Option<Vec<String>> {
        let Some(groups) = self.groups() else {
            self.missing().members_of.insert(id.into());
            return Some(Vec::new());
        };
        if groups.by_id.get(id)?.is_stale(groups.now) {
            return Some(Vec::new());
        }
        let Some(listed) = self.members.get(id) else {
            self.missing().members_of.insert(id.into());
            return Some(Vec::new());
        };
        let unread = listed.iter().filter(|it| self.person(it).is_none());
        let read = self.persons.iter().filter(|it| it.groups.contains(id));
        let members: BTreeSet<_> = unread.chain(read.map(|it| &it.address)).collect();
        Some(members.into_iter().cloned().collect())
    }

    /// The ids of a person's groups, or `None` until [`People::check_groups_are_known`] has had them read.
    pub fn groups_of(&self, address: &str) -> Option<Vec<&String>> {
        let groups = self.groups.as_ref()?;
        let ids = self.person(address).into_iter().flat_map(|it| &it.groups);
        Some(ids.filter(|id| groups.is_fresh(id)).collect())
    }

    /// Checks that an expression may rely on who is in which group. It may also rely on who is not, so any stale
    /// group stops it. The exception is a group that has yet to be synced and that the expression does not mention,
    /// or one mistyped source would stop every such expression at once.
    pub fn check_groups_are_known(&self, expression: &str) -> std::result::Result<(), String> {
        let groups = self.groups().ok_or("the groups were not read")?;
        let is_harmless = |group: &Group| {
            group.member_count == 0 && group.synced_at.is_none() && !expression.contains(&group.id)
        };
        let mut all = groups.by_id.values();
        match all.find(|group| group.is_stale(groups.now) && !is_harmless(group)) {
            Some(group) => Err(staleness(&group.id)),
            None => Ok(()),
        }
    }

    /// The end of a message that says which of these groups is stale. It is empty if none is.
    pub fn stale_note<'a>(&self, mut ids: impl Iterator<Item = &'a str>) -> String {
        let Some(groups) = &self.groups else {
            return String::new();
        };
        let stale = ids.find(|id| groups.by_id.contains_key(*id) && !groups.is_fresh(id));
        stale.map_or_else(String::new, |id| format!("; {}", staleness(id)))
    }

    /// Whether anything that was decided may rest on who is in a group.
    pub fn has_groups(&self) -> bool {
        self.groups.is_some()
    }

    pub fn take_missing(&self) -> Missing {
        std::mem::take(&mut self.missing())
    }

    pub fn set_groups(&mut self, by_id: Arc<BTreeMap<String, Group>>, now: Time) {
        self.groups = Some(Groups { by_id, now });
    }

    pub fn has_group(&self, id: &str) -> bool {
        let groups = self.groups.as_ref();
        groups.is_some_and(|groups| groups.by_id.contains_key(id))
    }

    pub fn set_members(&mut self, id: String, members: Arc<Vec<String>>) {
        self.members.insert(id, members);
    }

    fn groups(&self) -> Option<&Groups> {
        if self.groups.is_none() {
            self.missing().needs_groups = true;
        }
        self.groups.as_ref()
    }

    fn missing(&self) -> MutexGuard<'_, Missing> {
        self.missing.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Groups {
    fn is_fresh(&self, id: &str) -> bool {
        let group = self.by_id.get(id);
        group.is_some_and(|group| !group.is_stale(self.now))
    }
}

fn staleness(id: &str) -> String {
    format!(
        "the group {} has had no successful sync in the last day, which an admin must fix",
        quote(id)
    )
}

/// Refuses a person whose last offboarding, if they have one, still blocks them.
pub fn check_not_blocked(offboarding: Option<&Offboarding>) -> Result<()> {
    let Some(offboarding) = offboarding.filter(|it| it.is_blocked()) else {
        return Ok(());
    };
    let message = format!(
        "{} has been offboarded, and is blocked until an admin reinstates them",
        quote(&offboarding.person)
    );
    Err(Error::new(Kind::Forbidden, Reason::PersonBlocked, message))
}
