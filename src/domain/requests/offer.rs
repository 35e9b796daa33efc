//! What one account may request on one resource.

use std::sync::Arc;

use super::admission::CatalogEntry;
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::provider::Role;
use crate::text::Name;

/// A resource's roles, with the policy of each and whether the account is eligible for it.
pub struct Offer {
    /// The resource, with the policy of its type.
    pub entry: CatalogEntry,
    /// The policies of the roles that have their own.
    pub role_policies: Vec<(Name, Arc<Policy>)>,
    /// The ids of the roles that the account is not eligible for.
    pub ineligible: Vec<Name>,
}

impl Offer {
    /// The resource, with the policy that governs this role.
    pub fn entry_for(&self, role: &str) -> CatalogEntry {
        let own = self.role_policies.iter().find(|(id, _)| &**id == role);
        CatalogEntry {
            resource: self.entry.resource.clone(),
            provider: self.entry.provider.clone(),
            policy: own.map_or(&self.entry.policy, |(_, policy)| policy).clone(),
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = &Role> {
        let all = self.entry.roles().iter();
        all.filter(|role| !self.ineligible.contains(&role.id))
    }

    pub fn ineligible_roles(&self) -> impl Iterator<Item = &Role> {
        let all = self.entry.roles().iter();
        all.filter(|role| self.ineligible.contains(&role.id))
    }
}
