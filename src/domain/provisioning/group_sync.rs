//! The job that reads a provider's groups, and what it learns about the provider's users.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::{Deserialize, Serialize};

use crate::domain::is_default;
use crate::time::Time;

/// This many people may always be offboarded at once, however small the directory is.
const ALWAYS_PLAUSIBLE: usize = 5;

/// The job that syncs one provider's groups, and offboards its disabled users.
#[derive(Clone, Serialize, Deserialize)]
pub struct GroupSync {
    pub provider_id: String,
    pub next_try: Time,
    #[serde(default, skip_serializing_if = "is_default")]
    pub run: Option<SyncRun>,
    /// What went wrong in the last attempt, other than with one group.
    #[serde(default, skip_serializing_if = "is_default")]
    pub error: Option<String>,
}

/// A run in progress. The groups that it has yet to read are those that have not been tried since it started.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SyncRun {
    pub started_at: Time,
    /// A run starts again when its provider changes, as that may lead to another directory.
    pub provider_revision: u64,
    /// How many users have been listed. They are the first so many in the provider's [`UserPage`]s.
    pub user_count: usize,
    pub page_token: Option<String>,
    pub has_all_users: bool,
    /// The groups whose reading ran out of time. They wait for the others, and are then read one at a time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub slow_groups: BTreeSet<String>,
}

/// A user in a provider's directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DirectoryUser {
    pub id: String,
    /// In lower case. Only one stands for the user in a group, so that no one counts as two approvers.
    pub addresses: Vec<String>,
    /// In lower case, and only if it is an address.
    #[serde(default, skip_serializing_if = "is_default")]
    pub user_name: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_disabled: bool,
}

/// Some of the users that a run has listed, kept for the invocation that continues it.
#[derive(Clone, Serialize, Deserialize)]
pub struct UserPage {
    pub provider_id: String,
    pub number: usize,
    pub users: Vec<DirectoryUser>,
    pub written_at: Time,
}

/// That a disabled user has been offboarded. It is kept until the user is seen enabled, so that a sync neither repeats
/// the offboarding nor undoes an admin's reinstatement.
#[derive(Clone, Serialize, Deserialize)]
pub struct DisabledUser {
    pub provider_id: String,
    pub address: String,
    pub offboarded_at: Time,
}

/// All of a directory's users.
pub struct Users<'a> {
    by_id: HashMap<&'a str, &'a DirectoryUser>,
    names: BTreeSet<&'a str>,
}

/// Disabled users' other addresses, by their first.
pub type Leavers<'a> = BTreeMap<&'a str, Vec<&'a str>>;

impl GroupSync {
    pub fn new(provider_id: String, next_try: Time) -> Self {
        Self {
            provider_id,
            next_try,
            run: None,
            error: None,
        }
    }
}

impl<'a> Users<'a> {
    pub fn new(users: &'a [DirectoryUser]) -> Self {
        let names = users.iter().filter_map(|user| user.user_name.as_deref());
        Self {
            by_id: users.iter().map(|user| (&*user.id, user)).collect(),
            names: names.collect(),
        }
    }

    /// A user's addresses, without any that is another user's name, as that leads to the other user.
    fn addresses_of(&self, user: &'a DirectoryUser) -> impl Iterator<Item = &'a str> {
        let all = user.addresses.iter().map(String::as_str);
        all.filter(move |it| user.user_name.as_deref() == Some(*it) || !self.names.contains(it))
    }

    /// The addresses of the enabled users with these ids. An unknown id is passed over, as a deleted user's can stay
    /// listed.
    pub fn members(&self, ids: &BTreeSet<String>) -> BTreeSet<String> {
        let users = ids.iter().filter_map(|id| self.by_id.get(id.as_str()));
        let enabled = users.filter(|user| !user.is_disabled);
        enabled
            .filter_map(|user| self.addresses_of(user).next().map(String::from))
            .collect()
    }

    /// Every address of every enabled user.
    pub fn enabled_addresses(&self) -> BTreeSet<&'a str> {
        let enabled = self
            .by_id
            .values()
            .copied()
            .filter(|user| !user.is_disabled);
        let addresses = enabled.flat_map(|user| &user.addresses);
        addresses.map(String::as_str).collect()
    }

    /// The addresses of the disabled users. One who shares an address with an enabled user has not left, but has a
    /// new account.
    pub fn leavers(&self) -> Leavers<'a> {
        let enabled = self.enabled_addresses();
        let has_left = |user: &&DirectoryUser| {
            user.is_disabled && !user.addresses.iter().any(|it| enabled.contains(&**it))
        };
        let mut leavers = Leavers::new();
        for user in self.by_id.values().copied().filter(has_left) {
            let mut addresses = self.addresses_of(user);
            if let Some(first) = addresses.next() {
                leavers.entry(first).or_default().extend(addresses);
            }
        }
        leavers
    }

    /// Says why so many new leavers are more likely a fault of the directory, if they are.
    pub fn check_plausible(&self, new_leavers: usize) -> Result<(), String> {
        let all = self.by_id.len();
        if new_leavers <= ALWAYS_PLAUSIBLE.max(all / 10) {
            return Ok(());
        }
        Err(format!(
            "{new_leavers} of {all} users are disabled and not yet offboarded, which is more than a tenth, so none was offboarded; \
             enable those who have not left, or offboard the others yourself"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leavers_are_implausible_only_above_both_a_tenth_and_five() {
        for (all, leavers, expected) in [
            (5, 5, true),
            (20, 6, false),
            (59, 6, false),
            (60, 6, true),
            (100, 10, true),
            (100, 11, false),
        ] {
            let user = |number: usize| DirectoryUser {
                id: number.to_string(),
                addresses: Vec::new(),
                user_name: None,
                is_disabled: false,
            };
            let users: Vec<_> = (0..all).map(user).collect();
            let is_plausible = Users::new(&users).check_plausible(leavers).is_ok();
            assert_eq!(is_plausible, expected, "{leavers} of {all}");
        }
    }
}
