//! The display names of roles, and how to use them. Appeals and grants store only a role's id, and its provider has
//! the rest.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::future::try_join_all;

use crate::domain::catalog::provider::{Provider, Role, provider_id};
use crate::domain::catalog::resource::Resource;
use crate::domain::catalog::usage::Usage;
use crate::domain::grants::grant::Grant;
use crate::error::Result;
use crate::service::Service;
use crate::time::Time;

/// The providers of some resources, by id, for looking up the names of their roles.
#[derive(Default)]
pub struct RoleNames(HashMap<String, Arc<Provider>>);

impl RoleNames {
    /// The role's name today. It is the id if the role has no name or is no longer offered.
    pub fn of<'a>(&'a self, role: &'a str, resource: &Resource) -> &'a str {
        let name = self.role(role, resource).map(|known| known.name.trim());
        name.filter(|name| !name.is_empty()).unwrap_or(role)
    }

    /// What the grant's role says today about using it, if the grant is active.
    pub fn usage(&self, grant: &Grant, now: Time) -> Option<Usage> {
        let role = self.role(&grant.role, &grant.resource)?;
        Usage::new(&role.instructions, &role.url).filter(|_| grant.is_active(now))
    }

    fn role(&self, id: &str, resource: &Resource) -> Option<&Role> {
        let provider = self.0.get(&provider_of(resource))?;
        let kind = provider
            .config
            .resource_type(&resource.identity.kind)
            .ok()?;
        kind.roles.iter().find(|known| &*known.id == id)
    }
}

impl Service {
    /// How to use each of these grants, in order. If none is active, it costs no read.
    pub async fn usage_of(&self, grants: &[&Grant], now: Time) -> Result<Vec<Option<Usage>>> {
        let active = grants.iter().filter(|grant| grant.is_active(now));
        let resources: Vec<_> = active.map(|grant| &grant.resource).collect();
        let roles = self.role_names(&resources).await?;
        Ok(grants.iter().map(|grant| roles.usage(grant, now)).collect())
    }

    /// The names of the roles on these resources. Any caller may read roles. It costs one read, as providers are
    /// cached.
    pub async fn role_names(&self, resources: &[&Resource]) -> Result<RoleNames> {
        if resources.is_empty() {
            return Ok(RoleNames::default());
        }
        let ids: HashSet<_> = resources.iter().copied().map(provider_of).collect();
        let catalog = self.store.request_state(&[], None).await?.catalog;
        let mut reads = Vec::new();
        for id in &ids {
            reads.push(self.store.cached_provider(id, &catalog));
        }
        let providers = try_join_all(reads).await?.into_iter().flatten();
        let by_id = providers.map(|provider| (provider.config.id(), provider));
        Ok(RoleNames(by_id.collect()))
    }
}

fn provider_of(resource: &Resource) -> String {
    let identity = &resource.identity;
    provider_id(&identity.provider_type, &identity.provider_urn)
}
