//! IAM Identity Center: permission sets on accounts, and memberships of groups.

mod access;
mod accounts;
mod assignments;
mod check;
mod client;
mod groups;
mod identity_store;
mod people;
mod permission_sets;
mod user_ids;

use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::deadline::Deadline;
use crate::domain::catalog::identity_center::{ACCOUNT, GROUP, IdentityCenterConfig, MEMBER};
use crate::domain::catalog::resource::Identity;
use crate::domain::grants::grant::Grant;
use crate::domain::provisioning::binding::{
    AsyncOperation, Binding, BindingChange, BindingState, CallOutcome,
};
use crate::domain::provisioning::discovery::{DiscoveredResource, ListRequest, ResourcePage};
use crate::domain::provisioning::permission_names::PermissionNames;
use crate::domain::provisioning::progress::TargetError;
use crate::integrations::Integrations;
use crate::integrations::targets::lookups::SharedLookups;
use assignments::Listings;
use client::{CONCURRENT_CALLS, CenterClient, STORE, list, next_token, text};
pub use identity_store::IdentityStore;
pub use people::user_name;
use permission_sets::PermissionSets;
pub use user_ids::PartialUserScan;
use user_ids::UserIds;

/// A client for one batch. It looks each user and each permission set up once. It lists an account's assignments once,
/// and again only after it has changed some.
pub struct IdentityCenter<'a> {
    client: CenterClient<'a>,
    user_ids: UserIds,
    permission_sets: PermissionSets,
    listings: Listings,
}

/// A membership can be read by itself, but an assignment only by listing the account's.
pub fn is_slow_to_read(resource: &Identity) -> bool {
    &*resource.kind != GROUP
}

impl<'a> IdentityCenter<'a> {
    pub fn new(
        integrations: &'a Integrations,
        config: &'a IdentityCenterConfig,
        deadline: Deadline,
    ) -> Self {
        Self {
            client: CenterClient::new(integrations, config, deadline),
            user_ids: UserIds::default(),
            permission_sets: PermissionSets::default(),
            listings: Listings::default(),
        }
    }

    pub fn set_deadline(&mut self, deadline: Deadline) {
        self.client.deadline = deadline;
    }

    pub fn share_lookups(&mut self, lookups: &SharedLookups) {
        self.client.shared_lookups = Some(lookups.clone());
    }

    pub fn permission_names(&mut self) -> &mut PermissionNames {
        &mut self.permission_sets.names
    }

    pub async fn resolve(
        &mut self,
        grant: &Grant,
        permission: &str,
    ) -> Result<Binding, TargetError> {
        let permission = match &*grant.resource.identity.kind {
            GROUP => MEMBER.into(),
            _ => self.permission_sets.find(&self.client, permission).await?,
        };
        Ok(Binding {
            principal: self.user_ids.find(&self.client, &grant.account.id).await?,
            permission,
            instance: self.client.instance().await?.arn,
            expires_at: None,
        })
    }

    pub async fn has(
        &mut self,
        resource: &Identity,
        binding: &Binding,
    ) -> Result<bool, TargetError> {
        // Another instance of Identity Center would report the binding as absent, which would pass for a removal.
        if self.client.instance().await?.arn != binding.instance {
            return Err(TargetError::permanent(format!(
                "the access is in {}, which the provider's role no longer leads to",
                binding.instance
            )));
        }
        match &*resource.kind {
            GROUP => Ok(groups::membership_id(&self.client, &resource.urn, binding)
                .await?
                .is_some()),
            _ => {
                self.listings
                    .has(&self.client, &resource.urn, binding)
                    .await
            }
        }
    }

    /// Makes one call for each change.
    pub async fn apply(
        &mut self,
        resource: &Identity,
        changes: &[(BindingChange, &BindingState)],
        reply_time: Duration,
    ) -> Vec<CallOutcome> {
        self.listings.clear();
        let calls: Vec<_> = changes
            .iter()
            .map(|(change, state)| self.apply_one(resource, *change, &state.binding, reply_time))
            .collect();
        // Concurrent changes to one group conflict.
        let concurrency = match &*resource.kind {
            GROUP => 1,
            _ => CONCURRENT_CALLS,
        };
        stream::iter(calls).buffered(concurrency).collect().await
    }

    async fn apply_one(
        &self,
        resource: &Identity,
        change: BindingChange,
        binding: &Binding,
        reply_time: Duration,
    ) -> CallOutcome {
        let (client, urn) = (&self.client, &resource.urn);
        let outcome = match (&*resource.kind, change) {
            (GROUP, BindingChange::Add) => groups::add(client, urn, binding, reply_time).await,
            (GROUP, BindingChange::Remove) => {
                groups::remove(client, urn, binding, reply_time).await
            }
            _ => assignments::start(client, urn, change, binding, reply_time).await,
        };
        match outcome {
            Ok(outcome) => outcome,
            // A read follows every removal, and this error is reported only if that read shows the binding.
            Err(failure) if failure.is_not_found() && change == BindingChange::Remove => {
                CallOutcome::NotDone(TargetError::permanent(format!(
                    "Identity Center still lists the access, but cannot find it to remove it: {}",
                    failure.error.message
                )))
            }
            Err(failure) => failure.into(),
        }
    }

    pub async fn poll(&mut self, operations: &[(Binding, AsyncOperation)]) -> Vec<CallOutcome> {
        self.listings.clear();
        let polls: Vec<_> = operations
            .iter()
            .map(|(binding, operation)| assignments::poll(&self.client, binding, operation))
            .collect();
        stream::iter(polls)
            .buffered(CONCURRENT_CALLS)
            .collect()
            .await
    }

    pub async fn list(&self, listing: &ListRequest) -> Result<ResourcePage, TargetError> {
        if listing.resource_type == ACCOUNT {
            return accounts::list_page(&self.client, listing.page_token.as_deref()).await;
        }
        let store = self.client.instance().await?.identity_store_id;
        let mut input = json!({"MaxResults": 100, "IdentityStoreId": store});
        if let Some(token) = &listing.page_token {
            input["NextToken"] = json!(token);
        }
        let page = self.client.call(&STORE, "ListGroups", &input).await?;
        let discovered = |group: &Value| {
            let name = text(group, "DisplayName").ok();
            Ok(DiscoveredResource::new(text(group, "GroupId")?, name))
        };
        let groups = list(&page, "Groups")?.iter().map(discovered);
        Ok(ResourcePage {
            resources: groups.collect::<Result<_, TargetError>>()?,
            next_page_token: next_token(&page),
        })
    }
}
