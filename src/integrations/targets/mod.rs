//! Clients for the systems that access is provisioned at.
//!
//! A client only reads, adds, removes and lists. `service::provisioning` decides what to do, and knows no vendor.
//!
//! # Adding a kind of target
//!
//! Add a variant to `TargetKind`, and follow the compiler's errors: no match on a kind has a wildcard arm.
//!
//! 1. `domain/catalog/provisioning.rs`: the variant, its `TargetConfig` variant and its keys in the block.
//! 2. `domain/catalog/KIND.rs`, new: its settings, and its `TargetRules` (validation, batch size, concurrency).
//! 3. `domain/catalog/mod.rs`: the `mod` line for that file.
//! 4. `integrations/targets/KIND.rs`, new: the calls to the vendor.
//! 5. This file and `access.rs`: a [`ReadableTarget`] variant, and an arm in each method.

mod access;
mod cache;
mod google;
mod group_reader;
mod identity_center;
mod lookups;
mod rate_limit;
mod secret;
mod webhook;

use std::time::Duration;

use crate::deadline::Deadline;
use crate::domain::catalog::provisioning::{Provisioning, TargetConfig};
use crate::domain::catalog::resource::Identity;
use crate::domain::check::Check;
use crate::domain::grants::grant::Grant;
use crate::domain::people::TargetUser;
use crate::domain::provisioning::binding::{
    AsyncOperation, Binding, BindingChange, BindingState, CallOutcome,
};
use crate::domain::provisioning::discovery::{ListRequest, ResourcePage};
use crate::domain::provisioning::permission_names::PermissionNames;
use crate::domain::provisioning::progress::TargetError;
use crate::error::Error;
use crate::integrations::Integrations;
pub use cache::TargetCache;
use google::Google;
pub use group_reader::GroupReader;
use identity_center::IdentityCenter;
pub use lookups::SharedLookups;
#[cfg(test)]
pub use rate_limit::RateLimiter;
pub use webhook::Webhook;

/// A client for one provider's target, valid until a deadline. It signs in when it first has to.
pub enum Target<'a> {
    /// A target whose bindings can be read, and added or removed one by one.
    Readable(ReadableTarget<'a>),
    /// A target that can only be sent an account's full set of permissions.
    WriteOnly(Webhook<'a>),
}

pub enum ReadableTarget<'a> {
    IdentityCenter(Box<IdentityCenter<'a>>),
    Google(Google<'a>),
}

/// Refuses settings that the target's client could never use. It makes no call.
pub fn check_settings(settings: &Provisioning, allows_loopback_http: bool) -> Result<(), Error> {
    match &settings.target {
        TargetConfig::IdentityCenter(_) | TargetConfig::Google(_) => Ok(()),
        TargetConfig::Webhook(config) => webhook::check(config, allows_loopback_http),
    }
}

impl<'a> Target<'a> {
    pub fn new(
        integrations: &'a Integrations,
        settings: &'a Provisioning,
        deadline: Deadline,
    ) -> Self {
        match &settings.target {
            TargetConfig::IdentityCenter(config) => Self::Readable(ReadableTarget::IdentityCenter(
                Box::new(IdentityCenter::new(integrations, config, deadline)),
            )),
            TargetConfig::Google(config) => Self::Readable(ReadableTarget::Google(Google::new(
                integrations,
                config,
                deadline,
            ))),
            TargetConfig::Webhook(config) => {
                Self::WriteOnly(Webhook::new(integrations, config, deadline))
            }
        }
    }

    pub fn readable(self) -> Option<ReadableTarget<'a>> {
        match self {
            Self::Readable(target) => Some(target),
            Self::WriteOnly(_) => None,
        }
    }

    /// Tries the credentials, and returns a description of whom or what they reached.
    pub async fn check_sign_in(&self) -> Result<String, TargetError> {
        match self {
            Self::Readable(ReadableTarget::IdentityCenter(center)) => center.check_sign_in().await,
            Self::Readable(ReadableTarget::Google(google)) => google.check_sign_in().await,
            Self::WriteOnly(webhook) => webhook.check_secrets().await,
        }
    }
}

impl ReadableTarget<'_> {
    /// Counts a binding that an earlier attempt resolved against the target's quotas, before it is written.
    pub fn reserve(&mut self, binding: &Binding) {
        match self {
            Self::IdentityCenter(_) => {}
            Self::Google(google) => google.reserve(binding),
        }
    }

    /// Lets the client use and add to the answers that other workers' lookups got.
    pub fn share_lookups(&mut self, lookups: &SharedLookups) {
        match self {
            Self::IdentityCenter(center) => center.share_lookups(lookups),
            // Google's lookups are reads of the resource itself.
            Self::Google(_) => {}
        }
    }

    /// Sets the deadline of the lookups and reads that follow, so that they leave time for the writes.
    pub fn set_deadline(&mut self, deadline: Deadline) {
        match self {
            Self::IdentityCenter(center) => center.set_deadline(deadline),
            // Every lookup and every write at Google depends on the same single read.
            Self::Google(_) => {}
        }
    }

    /// The names that the client knows, if it has to read permissions' names one by one. The caller stores them.
    pub fn permission_names(&mut self) -> Option<&mut PermissionNames> {
        match self {
            Self::IdentityCenter(center) => Some(center.permission_names()),
            Self::Google(_) => None,
        }
    }

    /// Whether reading one of the resource's bindings takes a listing of them all, while removing one does not.
    pub fn is_slow_to_read(&self, resource: &Identity) -> bool {
        match self {
            Self::IdentityCenter(_) => identity_center::is_slow_to_read(resource),
            Self::Google(_) => false,
        }
    }

    /// How many changes [`Self::apply`] should be given at a time, where each is a call of its own. `None` if one call
    /// replaces the resource's whole policy.
    pub fn changes_per_write(&self) -> Option<usize> {
        match self {
            Self::IdentityCenter(_) => Some(10),
            Self::Google(_) => None,
        }
    }

    /// Whether a binding names its principal or permission by an id, which changes if that is deleted and created again.
    pub fn ids_can_change(&self) -> bool {
        match self {
            Self::IdentityCenter(_) => true,
            Self::Google(_) => false,
        }
    }

    /// Whether all of an account's grants of one permission resolve to the same binding.
    pub fn grants_share_bindings(&self) -> bool {
        match self {
            Self::IdentityCenter(_) => true,
            // A Google binding carries the expiry of its own grant.
            Self::Google(_) => false,
        }
    }

    /// If the binding's principal turned out to be an alias, returns the same binding under the primary address.
    pub fn primary_binding(&self, state: &BindingState) -> Option<Binding> {
        match self {
            Self::IdentityCenter(_) => None,
            Self::Google(_) => google::primary_binding(state),
        }
    }

    /// The first of `approvers` that the target takes for the same person as the grant's account or creator, as far
    /// as it can tell before the access is added.
    pub async fn find_same_person(
        &mut self,
        grant: &Grant,
        approvers: &[String],
    ) -> Result<Option<String>, TargetError> {
        match self {
            Self::IdentityCenter(center) => {
                center
                    .find_same_person(&grant.account.id, &grant.created_by, approvers)
                    .await
            }
            // Google reveals an alias only in the policy that it has stored: see `person_holding`.
            Self::Google(_) => Ok(None),
        }
    }

    /// The target's own name for the person who holds a binding: a user's id, or their primary address.
    pub fn person_holding(&self, state: &BindingState) -> Option<String> {
        let binding = &state.binding;
        match self {
            Self::IdentityCenter(_) => Some(identity_center::user_name(
                &binding.instance,
                &binding.principal,
            )),
            Self::Google(google) => google.stored_address(state),
        }
    }

    /// The user whom an address leads to, if the target has a directory that we can ask.
    pub async fn user(&mut self, address: &str) -> Result<Option<TargetUser>, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.user(address).await,
            Self::Google(_) => Ok(None),
        }
    }

    /// Looks up the binding that one of a grant's permissions stands for.
    pub async fn resolve(
        &mut self,
        grant: &Grant,
        permission: &str,
    ) -> Result<Binding, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.resolve(grant, permission).await,
            Self::Google(google) => google.resolve(grant, permission).await,
        }
    }

    /// Reads whether the target has the binding.
    pub async fn has(
        &mut self,
        resource: &Identity,
        state: &BindingState,
    ) -> Result<bool, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.has(resource, &state.binding).await,
            Self::Google(google) => google.has(resource, state).await,
        }
    }

    /// Whether a binding that [`Self::has`] has just not found could be there under its principal's new address.
    pub fn may_have_renamed(&self, binding: &Binding) -> bool {
        match self {
            // An assignment names its user by id, which a rename keeps.
            Self::IdentityCenter(_) => false,
            Self::Google(google) => google.may_have_renamed(binding),
        }
    }

    /// Adds and removes bindings on one resource. Returns the outcome of each change, in order. Where there are several
    /// calls, none starts with less than `reply_time` left.
    pub async fn apply(
        &mut self,
        resource: &Identity,
        changes: &[(BindingChange, &BindingState)],
        reply_time: Duration,
    ) -> Vec<CallOutcome> {
        match self {
            Self::IdentityCenter(center) => center.apply(resource, changes, reply_time).await,
            Self::Google(google) => google.apply(resource, changes).await,
        }
    }

    /// Asks for the status of operations that [`Self::apply`] started. Returns the outcome of each, in order.
    pub async fn poll(&mut self, operations: &[(Binding, AsyncOperation)]) -> Vec<CallOutcome> {
        match self {
            Self::IdentityCenter(center) => center.poll(operations).await,
            Self::Google(_) => {
                let error = TargetError::transient("Google has no asynchronous operations");
                vec![CallOutcome::NotDone(error); operations.len()]
            }
        }
    }

    /// Lists one page of the target's resources, for discovery.
    pub async fn list(&mut self, request: &ListRequest) -> Result<ResourcePage, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.list(request).await,
            Self::Google(google) => google.list(request).await,
        }
    }

    /// Checks the rights that discovery needs beyond listing resources of this type.
    pub async fn check_discovery(&self, resource_type: &str) -> Option<Check> {
        match self {
            Self::IdentityCenter(center) => center.check_discovery(resource_type).await,
            Self::Google(_) => None,
        }
    }

    /// Confirms that a resource which a complete listing omitted no longer exists.
    pub async fn is_gone(&mut self, resource: &Identity) -> Result<bool, TargetError> {
        match self {
            Self::IdentityCenter(_) => Ok(true),
            Self::Google(google) => google.is_gone(resource).await,
        }
    }

    /// Checks that a permission which a role names exists at the target. `None` if time ran out before that was known.
    pub async fn check_permission(&mut self, permission: &str) -> Option<Check> {
        match self {
            Self::IdentityCenter(center) => center.check_permission(permission).await,
            Self::Google(google) => Some(google.check_role(permission).await),
        }
    }

    /// Checks what a first grant needs of the target beyond its resource and its permissions.
    pub async fn check_accounts(&self) -> Vec<Check> {
        match self {
            Self::IdentityCenter(center) => center.check_identity_store().await,
            Self::Google(_) => Vec::new(),
        }
    }

    /// Looks for what would fail or surprise when these permissions are given on a type of resource. `sample` is one
    /// such resource, if the catalog has any.
    pub async fn check_granting(
        &mut self,
        resource_type: &str,
        sample: Option<&Identity>,
        permissions: &[String],
    ) -> Vec<Check> {
        match (self, sample) {
            (Self::IdentityCenter(center), Some(resource)) => {
                center.check_assigning(resource, permissions).await
            }
            (Self::IdentityCenter(_), None) => Vec::new(),
            (Self::Google(google), _) => google.check_type(resource_type, sample).await,
        }
    }

    /// Checks that the bindings of one resource can be read, using one of the permissions that its roles name.
    pub async fn check_reading(
        &mut self,
        resource: &Identity,
        permission: &str,
    ) -> Result<(), TargetError> {
        match self {
            Self::IdentityCenter(center) => center.check_reading(resource, permission).await,
            Self::Google(google) => google.check_reading(resource).await,
        }
    }
}
