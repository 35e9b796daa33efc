//! Lists every assignment on an account and every member of a group, and says whom each is for.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::IdentityCenter;
use super::assignments::listing_input;
use super::client::{Api, CONCURRENT_CALLS, CenterFailure, SSO, STORE, list, next_token, text};
use super::permission_sets::describe;
use crate::domain::catalog::identity_center::{GROUP, MEMBER};
use crate::domain::catalog::resource::Identity;
use crate::domain::provisioning::access::{AccessCursor, AccessPage, Holder, ListedAccess};
use crate::domain::provisioning::binding::Binding;
use crate::domain::provisioning::progress::TargetError;
use crate::identity::{USER, is_email};

/// How the principal of a group's assignment starts, so that it cannot pass for a user with the same id.
const GROUP_PREFIX: &str = "group:";

impl IdentityCenter<'_> {
    pub async fn list_access(
        &self,
        resource: &Identity,
        cursor: &AccessCursor,
    ) -> Result<AccessPage, TargetError> {
        let mut permissions = cursor.permissions.clone();
        let token = cursor.page_token.as_deref();
        let (access, page_token) = match permissions.last() {
            _ if &*resource.kind == GROUP => self.members(&resource.urn, token).await?,
            Some(set) => {
                let (access, page_token) = self.assignments(&resource.urn, set, token).await?;
                if page_token.is_none() {
                    permissions.pop();
                }
                (access, page_token)
            }
            None => {
                permissions = self.sets_on(&resource.urn).await?;
                (Vec::new(), None)
            }
        };
        let has_more = page_token.is_some() || !permissions.is_empty();
        Ok(AccessPage {
            access,
            next: has_more.then_some(AccessCursor {
                permissions,
                page_token,
            }),
        })
    }

    /// Lists an account's permission sets side by side.
    pub async fn list_all_access(
        &self,
        resource: &Identity,
    ) -> Result<Vec<ListedAccess>, TargetError> {
        let mut starts = vec![AccessCursor::default()];
        if &*resource.kind != GROUP {
            let of_set = |set| AccessCursor {
                permissions: vec![set],
                page_token: None,
            };
            starts = self
                .sets_on(&resource.urn)
                .await?
                .into_iter()
                .map(of_set)
                .collect();
        }
        let listings: Vec<_> = starts
            .into_iter()
            .map(|start| self.list_from(resource, start))
            .collect();
        stream::iter(listings)
            .buffered(CONCURRENT_CALLS)
            .try_concat()
            .await
    }

    async fn list_from(
        &self,
        resource: &Identity,
        start: AccessCursor,
    ) -> Result<Vec<ListedAccess>, TargetError> {
        let (mut access, mut next) = (Vec::new(), Some(start));
        while let Some(cursor) = next {
            let page = self.list_access(resource, &cursor).await?;
            access.extend(page.access);
            next = page.next;
        }
        Ok(access)
    }

    /// The ARNs of the permission sets that are provisioned to an account, which every assigned one is.
    pub(super) async fn sets_on(&self, account: &str) -> Result<Vec<String>, CenterFailure> {
        let instance = self.client.instance().await?.arn;
        let input = json!({"InstanceArn": instance, "AccountId": account, "MaxResults": 100});
        let operation = "ListPermissionSetsProvisionedToAccount";
        let sets = match self
            .client
            .all(&SSO, operation, input, "PermissionSets")
            .await
        {
            Err(failure) if failure.is_not_found() => Vec::new(),
            listed => listed?,
        };
        let mut arns: Vec<_> = sets
            .iter()
            .filter_map(Value::as_str)
            .map(String::from)
            .collect();
        arns.sort();
        arns.dedup();
        Ok(arns)
    }

    async fn assignments(
        &self,
        account: &str,
        set: &str,
        token: Option<&str>,
    ) -> Result<(Vec<ListedAccess>, Option<String>), CenterFailure> {
        let instance = self.client.instance().await?.arn;
        let input = listing_input(&instance, account, set);
        let page = self
            .page(&SSO, "ListAccountAssignments", input, token)
            .await?;
        let mut access = Vec::new();
        for assignment in list(&page, "AccountAssignments")? {
            let id = text(assignment, "PrincipalId")?;
            let principal = match assignment["PrincipalType"].as_str() {
                Some("USER") => id,
                _ => format!("{GROUP_PREFIX}{id}"),
            };
            access.push(listed(principal, set, &instance));
        }
        Ok((access, next_token(&page)))
    }

    pub(super) async fn members(
        &self,
        group: &str,
        token: Option<&str>,
    ) -> Result<(Vec<ListedAccess>, Option<String>), CenterFailure> {
        let instance = self.client.instance().await?;
        let input = json!({"IdentityStoreId": instance.identity_store_id, "GroupId": group, "MaxResults": 100});
        let page = self
            .page(&STORE, "ListGroupMemberships", input, token)
            .await?;
        let mut access = Vec::new();
        for membership in list(&page, "GroupMemberships")? {
            let user = text(&membership["MemberId"], "UserId")?;
            access.push(listed(user, MEMBER, &instance.arn));
        }
        Ok((access, next_token(&page)))
    }

    /// An account, permission set or group that no longer exists gives an empty page.
    async fn page(
        &self,
        api: &Api,
        operation: &str,
        mut input: Value,
        token: Option<&str>,
    ) -> Result<Value, CenterFailure> {
        if let Some(token) = token {
            input["NextToken"] = token.into();
        }
        match self.client.call(api, operation, &input).await {
            Err(failure) if failure.is_not_found() => Ok(json!({})),
            page => page,
        }
    }

    pub async fn holder(&self, principal: &str) -> Result<Holder, TargetError> {
        if let Some(id) = principal.strip_prefix(GROUP_PREFIX) {
            return Ok(Holder {
                name: self.group_name(id).await?,
                ..Holder::new(GROUP, id)
            });
        }
        let store = self.client.instance().await?.identity_store_id;
        let input = json!({"IdentityStoreId": store, "UserId": principal});
        let user = match self.client.call(&STORE, "DescribeUser", &input).await {
            // The assignments of a deleted user can stay listed.
            Err(failure) if failure.is_not_found() => json!({}),
            described => described?,
        };
        let mut emails: Vec<_> = list(&user, "Emails")?.iter().collect();
        emails.sort_by_key(|email| email["Primary"] != true);
        let names = emails
            .iter()
            .map(|email| &email["Value"])
            .chain([&user["UserName"]]);
        let address = names.filter_map(Value::as_str).find(|name| is_email(name));
        Ok(match address {
            Some(address) => Holder::new(USER, address),
            None => Holder {
                name: text(&user, "UserName").ok(),
                ..Holder::new(USER, principal)
            },
        })
    }

    pub(super) async fn group_name(&self, id: &str) -> Result<Option<String>, CenterFailure> {
        let store = self.client.instance().await?.identity_store_id;
        let input = json!({"IdentityStoreId": store, "GroupId": id});
        match self.client.call(&STORE, "DescribeGroup", &input).await {
            Err(failure) if failure.is_not_found() => Ok(None),
            described => Ok(text(&described?, "DisplayName").ok()),
        }
    }

    /// A permission set that was deleted after it was listed keeps its ARN for a name.
    pub async fn permission_name(&mut self, id: &str) -> Result<String, TargetError> {
        let names = &mut self.permission_sets.names;
        if id != MEMBER && names.get(id).is_none() {
            let instance = self.client.instance().await?.arn;
            if let Some((arn, name)) = describe(&self.client, &instance, id).await? {
                names.insert(arn, &name);
            }
        }
        Ok(names.get(id).unwrap_or(id).into())
    }
}

fn listed(principal: String, permission: &str, instance: &str) -> ListedAccess {
    ListedAccess::unconditional(Binding {
        principal,
        permission: permission.into(),
        instance: instance.into(),
        expires_at: None,
    })
}
