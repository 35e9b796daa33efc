//! Reads groups and users from a target that has a directory.

use super::google::GoogleGroups;
use super::identity_center::IdentityStore;
use crate::deadline::Deadline;
use crate::domain::catalog::group_members::Members;
use crate::domain::catalog::provisioning::{Provisioning, TargetConfig};
use crate::domain::provisioning::group_sync::{DirectoryUser, Users};
use crate::domain::provisioning::progress::TargetError;
use crate::integrations::Integrations;

/// A client for one provider's directory, valid until a deadline. A listing is either whole or an error.
pub enum GroupReader<'a> {
    IdentityCenter(IdentityStore<'a>),
    Google(GoogleGroups<'a>),
}

impl<'a> GroupReader<'a> {
    pub fn new(
        integrations: &'a Integrations,
        settings: &'a Provisioning,
        deadline: Deadline,
    ) -> Option<Self> {
        match &settings.target {
            TargetConfig::IdentityCenter(config) => Some(Self::IdentityCenter(IdentityStore::new(
                integrations,
                config,
                deadline,
            ))),
            TargetConfig::Google(config) => Some(Self::Google(GoogleGroups::new(
                integrations,
                config,
                deadline,
            ))),
            TargetConfig::Webhook(_) => None,
        }
    }

    /// One page of users, and the token of the next.
    pub async fn users(
        &self,
        token: Option<&str>,
    ) -> Result<(Vec<DirectoryUser>, Option<String>), TargetError> {
        match self {
            Self::IdentityCenter(store) => store.users(token).await,
            // Google lists a group's members by address.
            Self::Google(_) => Ok((Vec::new(), None)),
        }
    }

    /// A group's members. Without `users` it reads those that it needs, or runs out of time if they are too many.
    pub async fn members(
        &self,
        name: &str,
        users: Option<&Users<'_>>,
    ) -> Result<Members, TargetError> {
        match self {
            Self::IdentityCenter(store) => store.members(name, users).await,
            Self::Google(google) => google.members(name).await,
        }
    }

    /// Checks that a group exists, and that its members may be listed.
    pub async fn check(&self, name: &str) -> Result<(), TargetError> {
        match self {
            Self::IdentityCenter(store) => store.check(name).await,
            Self::Google(google) => google.check(name).await,
        }
    }
}
