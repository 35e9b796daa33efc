//! Reads a group's members from Cloud Identity. Its own search through nested groups needs a paid edition, so they are
//! followed here.

use std::collections::BTreeSet;

use serde_json::Value;

use super::client::{Call, GoogleClient, GoogleFailureKind};
use super::endpoints;
use crate::deadline::Deadline;
use crate::domain::catalog::google::GoogleConfig;
use crate::domain::catalog::group::check_size;
use crate::domain::catalog::group_members::Members;
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::error::quote;
use crate::identity::{email, folded};
use crate::integrations::Integrations;

/// Each nested group takes two calls, and all of them must fit in one invocation.
const MOST_NESTED: usize = 100;

pub struct GoogleGroups<'a> {
    client: GoogleClient<'a>,
}

impl<'a> GoogleGroups<'a> {
    pub fn new(
        integrations: &'a Integrations,
        config: &'a GoogleConfig,
        deadline: Deadline,
    ) -> Self {
        let client = GoogleClient {
            integrations,
            config,
            deadline,
        };
        Self { client }
    }

    /// The users in the group with this address, and in the groups inside it. Service accounts are not people, and
    /// are left out.
    pub async fn members(&self, address: &str) -> Result<Members, TargetError> {
        let mut members = Members::new();
        let mut seen = BTreeSet::from([folded(address)]);
        let mut unread = vec![folded(address)];
        while let Some(group) = unread.pop() {
            let (id, mut token) = (self.id_of(&group).await?, None);
            loop {
                let call = endpoints::memberships(&id, token.as_deref());
                let page = self.call(&group, &call).await?;
                // Google leaves an empty list out.
                for membership in page["memberships"].as_array().into_iter().flatten() {
                    match type_and_key(membership)? {
                        ("USER", key) => members.extend(email(key).map(|it| folded(&it))),
                        ("GROUP", key) if seen.insert(folded(key)) => unread.push(folded(key)),
                        _ => {}
                    }
                }
                check_size(members.len()).map_err(|error| TargetError::permanent(error.message))?;
                let next = page["nextPageToken"].as_str().filter(|it| !it.is_empty());
                token = next.map(String::from);
                if token.is_none() {
                    break;
                }
            }
            if seen.len() > MOST_NESTED + 1 {
                return Err(TargetError::permanent(format!(
                    "a group may have at most {MOST_NESTED} groups inside it"
                )));
            }
        }
        Ok(members)
    }

    pub async fn check(&self, address: &str) -> Result<(), TargetError> {
        let call = endpoints::memberships(&self.id_of(address).await?, None);
        self.call(address, &call).await.map(drop)
    }

    async fn id_of(&self, address: &str) -> Result<String, TargetError> {
        let found = self.call(address, &endpoints::group(address)).await?;
        let id = found["name"].as_str();
        id.and_then(|name| name.strip_prefix("groups/"))
            .map(String::from)
            .ok_or_else(|| TargetError::transient("Google's answer names no group"))
    }

    async fn call(&self, group: &str, call: &Call) -> Result<Value, TargetError> {
        let (deadline, mut failures) = (self.client.deadline, 0);
        loop {
            let failure = match self.client.call(call).await {
                Ok(answer) => return Ok(answer),
                Err(_) if deadline.has_passed() => {
                    return Err(TargetError::out_of_time("a call to Google"));
                }
                Err(failure) => failure,
            };
            let error = failure.error;
            let may_pass = error.cause == Cause::Transient && error.retry_after.is_none();
            if may_pass && deadline.pause_for_read(&mut failures).await {
                continue;
            }
            // Google gives the same answer for a group that does not exist as for one that we may not read.
            let advice = match failure.kind {
                GoogleFailureKind::Denied => {
                    "; check the address, and that the service account has the Groups Reader role"
                }
                _ => "",
            };
            let message = format!("{}: {}{advice}", quote(group), error.message);
            return Err(TargetError::new(error.cause, message));
        }
    }
}

/// Without its type, a nested group's address would pass for a person's.
fn type_and_key(membership: &Value) -> Result<(&str, &str), TargetError> {
    let kind = membership["type"].as_str();
    let key = membership["preferredMemberKey"]["id"].as_str();
    match (kind, key) {
        (Some("USER" | "GROUP"), None) | (None, _) => Err(TargetError::transient(
            "Google listed a member without a type or an address",
        )),
        (Some(kind), key) => Ok((kind, key.unwrap_or_default())),
    }
}
