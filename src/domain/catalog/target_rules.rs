//! What each kind of target accepts, and how hard it may be driven. None of this needs a call to the target.

use chrono::TimeDelta;

use super::resource::Identity;
use crate::error::Result;
use crate::identity::Account;

/// Keeps the binding states of one grant to a few transactions.
pub const MAX_BINDINGS_PER_GRANT: usize = 50;

/// The facts about one kind of target that the catalog and the provisioning loop need.
pub trait TargetRules: Sync {
    fn limits(&self) -> TargetLimits;

    /// The resource types that the target serves. `None` if it takes any.
    fn resource_types(&self) -> Option<&'static [&'static str]>;

    fn check_urn(&self, resource: &Identity) -> Result<()>;

    fn check_account(&self, account: &Account) -> Result<()>;

    fn check_permissions(&self, resource_type: &str, permissions: &[String]) -> Result<()>;

    /// How the target lists a permission that a role names. Where it has both a name and an id, this is either.
    fn permission_id<'a>(&self, _resource_type: &str, permission: &'a str) -> &'a str {
        permission
    }

    /// How often one resource of this type may be written to, if the target limits that.
    fn write_rate(&self, _resource_type: &str) -> Option<WriteRate> {
        None
    }

    /// Whether all of a provider's resources share one quota on calls.
    fn has_shared_quota(&self) -> bool {
        false
    }

    /// How many asynchronous additions may be in progress on all of a provider's resources of this type together.
    fn open_operations_in_all(&self, _resource_type: &str) -> Option<usize> {
        None
    }

    /// The type that contains resources of this type, if discovery can list them only parent by parent.
    fn parent_type(&self, _resource_type: &str) -> Option<&'static str> {
        None
    }

    /// The urn of the resource's parent, for a type that has a [`Self::parent_type`].
    fn parent_urn<'a>(&self, _resource: &'a Identity) -> Option<&'a str> {
        None
    }
}

pub struct TargetLimits {
    pub lease_scope: LeaseScope,
    /// How many workers one invocation runs at once for one provider, apart from those that are only waiting.
    pub concurrent_workers: usize,
    pub accounts_per_batch: usize,
    /// How many asynchronous additions may be in progress on one resource. Removals are not limited.
    pub open_operations: Option<usize>,
    pub permissions_per_role: Option<usize>,
}

/// What only one worker at a time may act on.
pub enum LeaseScope {
    /// A resource, with all of its accounts.
    Resource,
    /// One account on a resource, for a target where accounts cannot affect each other.
    Account,
}

/// A target's limit on writes to one resource.
#[derive(Clone, Copy)]
pub struct WriteRate {
    pub writes: usize,
    pub per: TimeDelta,
}
