//! Reads the identity store's users, and the members of its groups.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::client::{CenterClient, CenterFailure, STORE, list, next_token, text};
use crate::deadline::Deadline;
use crate::domain::catalog::group::check_size;
use crate::domain::catalog::group_members::Members;
use crate::domain::catalog::identity_center::IdentityCenterConfig;
use crate::domain::provisioning::group_sync::{DirectoryUser, Users};
use crate::domain::provisioning::progress::{Cause, TargetError};
use crate::error::quote;
use crate::identity::{email, folded};
use crate::integrations::Integrations;

/// How many pages of users are listed for one group. A larger directory is left to the provider's job.
const MOST_PAGES_FOR_ONE_GROUP: usize = 10;
/// So few users are quicker to describe one by one than to find in a long listing.
const MOST_DESCRIBED: usize = 20;

/// A client whose calls wait behind those of provisioning.
pub struct IdentityStore<'a> {
    client: CenterClient<'a>,
}

impl<'a> IdentityStore<'a> {
    pub fn new(
        integrations: &'a Integrations,
        config: &'a IdentityCenterConfig,
        deadline: Deadline,
    ) -> Self {
        let mut client = CenterClient::new(integrations, config, deadline);
        client.is_background = true;
        Self { client }
    }

    pub async fn users(
        &self,
        token: Option<&str>,
    ) -> Result<(Vec<DirectoryUser>, Option<String>), TargetError> {
        let page = self.call("ListUsers", paged(json!({}), token)).await?;
        let users = required_list(&page, "Users")?.iter().map(user);
        Ok((users.collect::<Result<_, _>>()?, next_token(&page)))
    }

    pub async fn members(
        &self,
        name: &str,
        users: Option<&Users<'_>>,
    ) -> Result<Members, TargetError> {
        let group = json!({"GroupId": self.group_id(name).await?});
        let (mut ids, mut token) = (BTreeSet::new(), None);
        loop {
            let input = paged(group.clone(), token.as_deref());
            let page = self.call("ListGroupMemberships", input).await?;
            for membership in required_list(&page, "GroupMemberships")? {
                ids.insert(text(&membership["MemberId"], "UserId")?);
            }
            check_size(ids.len()).map_err(|error| TargetError::permanent(error.message))?;
            token = next_token(&page);
            if token.is_none() {
                break;
            }
        }
        Ok(match users {
            Some(users) => users.members(&ids),
            None => Users::new(&self.users_for(&ids).await?).members(&ids),
        })
    }

    pub async fn check(&self, name: &str) -> Result<(), TargetError> {
        let input = json!({"GroupId": self.group_id(name).await?, "MaxResults": 1});
        self.call("ListGroupMemberships", input).await?;
        Ok(())
    }

    async fn group_id(&self, name: &str) -> Result<String, TargetError> {
        match self.call("GetGroupId", group_named(name)).await {
            Err(failure) if failure.is_not_found() => Err(TargetError::permanent(format!(
                "Identity Center has no group whose display name is {}",
                quote(name)
            ))),
            answer => text(&answer?, "GroupId"),
        }
    }

    /// Enough of the directory to tell the address of each user with one of these ids.
    async fn users_for(&self, ids: &BTreeSet<String>) -> Result<Vec<DirectoryUser>, TargetError> {
        let (mut listed, mut token) = (Vec::new(), None);
        for page in 0..MOST_PAGES_FOR_ONE_GROUP {
            let (users, next) = self.users(token.as_deref()).await?;
            listed.extend(users);
            token = next;
            if token.is_none() {
                return Ok(listed);
            }
            if page == 0
                && ids.len() <= MOST_DESCRIBED
                && let Some(described) = self.describe_all(ids).await?
            {
                return Ok(described);
            }
        }
        Err(TargetError::out_of_time("ListUsers"))
    }

    /// `None` if someone's address is not their user name. Only a whole listing shows that it is no one else's.
    async fn describe_all(
        &self,
        ids: &BTreeSet<String>,
    ) -> Result<Option<Vec<DirectoryUser>>, TargetError> {
        let mut found = Vec::new();
        for id in ids {
            let described = match self.call("DescribeUser", json!({"UserId": id})).await {
                Err(failure) if failure.is_not_found() => continue,
                answer => user(&answer?)?,
            };
            if described.addresses.first() != described.user_name.as_ref() {
                return Ok(None);
            }
            found.push(described);
        }
        Ok(Some(found))
    }

    async fn call(&self, operation: &str, mut input: Value) -> Result<Value, CenterFailure> {
        let client = &self.client;
        input["IdentityStoreId"] = client.instance().await?.identity_store_id.into();
        let mut failures = 0;
        loop {
            match client.call(&STORE, operation, &input).await {
                Err(_) if client.deadline.has_passed() => {
                    return Err(TargetError::out_of_time(operation).into());
                }
                Err(failure) if failure.is_denied() => {
                    let message = format!(
                        "{}; the role needs identitystore:{operation}, which the current role template gives",
                        failure.error.message
                    );
                    return Err(TargetError::permanent(message).into());
                }
                Err(failure)
                    if failure.error.cause == Cause::Transient
                        && client.deadline.pause_for_read(&mut failures).await => {}
                answer => return answer,
            }
        }
    }
}

/// The input of `GetGroupId`, without the store's id.
pub(super) fn group_named(name: &str) -> Value {
    let attribute = json!({"AttributePath": "displayName", "AttributeValue": name});
    json!({"AlternateIdentifier": {"UniqueAttribute": attribute}})
}

fn paged(mut input: Value, token: Option<&str>) -> Value {
    input["MaxResults"] = 100.into();
    if let Some(token) = token {
        input["NextToken"] = token.into();
    }
    input
}

/// An answer without its list must not pass for an empty one, which would empty a group.
fn required_list<'a>(page: &'a Value, key: &str) -> Result<&'a Vec<Value>, TargetError> {
    let missing = || TargetError::transient(format!("AWS's answer has no list of {key}"));
    page[key].as_array().ok_or_else(missing)
}

/// A user's addresses are their email addresses, the primary one first, and then their user name if it is one.
fn user(described: &Value) -> Result<DirectoryUser, TargetError> {
    let mut emails: Vec<_> = list(described, "Emails")?.iter().collect();
    emails.sort_by_key(|entry| entry["Primary"] != true);
    let texts = emails.into_iter().map(|entry| &entry["Value"]);
    let mut addresses: Vec<_> = texts
        .chain([&described["UserName"]])
        .filter_map(|value| email(value.as_str()?).ok())
        .map(|address| folded(&address))
        .collect();
    addresses.dedup();
    let is_disabled = match described["UserStatus"].as_str() {
        None | Some("ENABLED") => false,
        Some("DISABLED") => true,
        // A user with a status that we do not know is neither a member nor a leaver.
        Some(_) => {
            addresses.clear();
            false
        }
    };
    let user_name = described["UserName"].as_str().and_then(|it| email(it).ok());
    Ok(DirectoryUser {
        id: text(described, "UserId")?,
        addresses,
        user_name: user_name.map(|name| folded(&name)),
        is_disabled,
    })
}
