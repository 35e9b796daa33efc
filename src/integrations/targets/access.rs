//! Reads all the access that a resource has, for drift and import.

use super::ReadableTarget;
use crate::domain::catalog::resource::Identity;
use crate::domain::provisioning::access::{AccessCursor, AccessPage, Holder, ListedAccess};
use crate::domain::provisioning::binding::BindingState;
use crate::domain::provisioning::progress::TargetError;

impl ReadableTarget<'_> {
    /// Lists one page of a resource's access. It is always a new read of the target.
    pub async fn list_access(
        &mut self,
        resource: &Identity,
        cursor: &AccessCursor,
    ) -> Result<AccessPage, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.list_access(resource, cursor).await,
            Self::Google(google) => google.list_access(resource).await,
        }
    }

    /// Lists all of a resource's access, as fast as the target allows.
    pub async fn list_all_access(
        &mut self,
        resource: &Identity,
    ) -> Result<Vec<ListedAccess>, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.list_all_access(resource).await,
            Self::Google(google) => Ok(google.list_access(resource).await?.access),
        }
    }

    /// Whether every binding is listed exactly as we store it, so that listed access leads to its state's key.
    pub fn lists_bindings_as_stored(&self) -> bool {
        match self {
            Self::IdentityCenter(_) => true,
            // Google lists an alias under its primary address, and an expiry as a condition.
            Self::Google(_) => false,
        }
    }

    /// How the page that [`Self::list_access`] has just read shows this binding, if it has it.
    pub fn listed_as(&self, state: &BindingState) -> Vec<ListedAccess> {
        match self {
            Self::IdentityCenter(_) => vec![ListedAccess::unconditional(state.binding.clone())],
            Self::Google(google) => google.listed_as(state),
        }
    }

    /// The account that a listed principal stands for. It takes a call where [`Self::ids_can_change`].
    pub async fn holder(&self, principal: &str) -> Result<Holder, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.holder(principal).await,
            Self::Google(_) => Ok(super::google::holder(principal)),
        }
    }

    /// The name of a listed permission. It takes a call if [`Self::permission_names`] does not have it yet.
    pub async fn permission_name(&mut self, id: &str) -> Result<String, TargetError> {
        match self {
            Self::IdentityCenter(center) => center.permission_name(id).await,
            Self::Google(_) => Ok(id.into()),
        }
    }
}
