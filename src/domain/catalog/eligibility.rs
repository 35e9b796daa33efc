//! A role's `eligible` list: the groups and addresses that may have the role.

use super::group::{check_group_id, group_id};
use super::provider::{ProviderConfig, Role};
use crate::error::{At, Error, Result};
use crate::identity::email;

impl Role {
    pub(super) fn check_eligible(&self) -> Result<()> {
        let Some(eligible) = &self.eligible else {
            return Ok(());
        };
        // A list that a template left empty must not be read as no list, which opens the role to everyone.
        if eligible.is_empty() {
            let message =
                "is empty; name groups or addresses, or leave it out to allow any account";
            return Err(Error::invalid(message).at("eligible"));
        }
        for (index, entry) in eligible.iter().enumerate() {
            let checked = match group_id(entry) {
                Some(id) => check_group_id(id),
                None => email(entry).map(drop).map_err(|mut error| {
                    error.message += "; a group is written group:ID";
                    error
                }),
            };
            checked.at_item("eligible", index)?;
        }
        Ok(())
    }

    pub fn eligible_groups(&self) -> impl Iterator<Item = &str> {
        let entries = self.eligible.iter().flatten();
        entries.filter_map(|entry| group_id(entry))
    }

    /// Who may have a role that has an `eligible` list, in words, such as `the groups sre and dba`.
    pub fn who_is_eligible(&self) -> String {
        let groups: Vec<_> = self.eligible_groups().collect();
        let has_addresses = self.eligible.iter().flatten().count() > groups.len();
        let groups = match &groups[..] {
            [] => return "certain people only".into(),
            [only] => format!("the group {only}"),
            [others @ .., last] => format!("the groups {} and {last}", others.join(", ")),
        };
        if has_addresses {
            format!("{groups} and certain other people")
        } else {
            groups
        }
    }
}

impl ProviderConfig {
    /// The groups that roles name, each as the path of its field and the group's id.
    pub fn named_groups(&self) -> Vec<(String, &str)> {
        let mut named = Vec::new();
        for (path, role) in self.roles() {
            for (index, entry) in role.eligible.iter().flatten().enumerate() {
                named.extend(group_id(entry).map(|id| (format!("{path}.eligible[{index}]"), id)));
            }
        }
        named
    }
}
