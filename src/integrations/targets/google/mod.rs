//! Google Cloud IAM and BigQuery: projects, organizations, service accounts, datasets and tables.

mod access;
mod check;
mod client;
mod credentials;
mod discovery;
mod endpoints;
mod groups;
mod policy;
mod write;

use std::collections::BTreeSet;

use chrono::SubsecRound;

use crate::deadline::Deadline;
use crate::domain::catalog::google::{GoogleConfig, GoogleResource, full_role, member};
use crate::domain::catalog::resource::Identity;
use crate::domain::grants::grant::Grant;
use crate::domain::provisioning::binding::{Binding, BindingChange, BindingState, CallOutcome};
use crate::domain::provisioning::discovery::{ListRequest, ResourcePage};
use crate::domain::provisioning::progress::TargetError;
use crate::identity::{canonical_account, same_account};
use crate::integrations::Integrations;
pub use access::holder;
use client::{GoogleClient, GoogleFailureKind};
pub use groups::GoogleGroups;
use policy::Policy;

/// Google advises at most 100 conditional bindings in a policy. The rest are left for others.
const CONDITION_BUDGET: usize = 90;

/// A client for one batch. It reads a policy once, and again only after a write whose result it does not know.
pub struct Google<'a> {
    client: GoogleClient<'a>,
    cached_policy: Option<CachedPolicy>,
    /// The expiring bindings that are resolved and may not be in the policy yet. They count against the condition
    /// budget.
    reserved: BTreeSet<Binding>,
}

struct CachedPolicy {
    resource: GoogleResource,
    /// None if Google says that the resource does not exist.
    policy: Result<Option<Policy>, TargetError>,
}

impl<'a> Google<'a> {
    pub fn new(
        integrations: &'a Integrations,
        config: &'a GoogleConfig,
        deadline: Deadline,
    ) -> Self {
        Self {
            client: GoogleClient {
                integrations,
                config,
                deadline,
            },
            cached_policy: None,
            reserved: BTreeSet::new(),
        }
    }

    pub fn reserve(&mut self, binding: &Binding) {
        if binding.expires_at.is_some() {
            self.reserved.insert(binding.clone());
        }
    }

    pub async fn resolve(
        &mut self,
        grant: &Grant,
        permission: &str,
    ) -> Result<Binding, TargetError> {
        let resource = parse(&grant.resource.identity)?;
        let principal =
            member(&grant.account).map_err(|error| TargetError::permanent(error.message))?;
        let mut binding = Binding {
            principal,
            permission: full_role(permission).into(),
            ..Binding::default()
        };
        // An imported grant takes over the binding that is already there, which has no condition.
        if grant.takes_over_access() {
            let own = self.client.own_address().await?;
            if own.is_some_and(|own| same_account(&own, &grant.account.id)) {
                return Err(TargetError::permanent(
                    "this is the provisioner's own access, which is never imported",
                ));
            }
            return Ok(binding);
        }
        let policy = self.existing_policy(&resource).await?;
        let conditions = policy.conditions();
        self.reserved
            .retain(|reserved| policy.members(reserved).is_empty());
        if self.client.config.uses_conditions()
            && resource.takes_condition(&binding.permission)
            && conditions + self.reserved.len() < CONDITION_BUDGET
        {
            binding.expires_at = grant.expiration_date.map(|end| end.trunc_subsecs(0));
        }
        self.reserve(&binding);
        Ok(binding)
    }

    pub async fn has(
        &mut self,
        resource: &Identity,
        state: &BindingState,
    ) -> Result<bool, TargetError> {
        let policy = self.policy(&parse(resource)?).await?;
        Ok(policy.is_some_and(|policy| !policy.matching_members(state).is_empty()))
    }

    /// Whether the policy that [`Self::has`] has just read may hold the binding under a new address.
    pub fn may_have_renamed(&self, binding: &Binding) -> bool {
        let cached = self.cached_policy.as_ref();
        let policy = cached.and_then(|cached| cached.policy.as_ref().ok()?.as_ref());
        policy.is_some_and(|policy| policy.has_possible_rename(binding))
    }

    /// The address that the policy shows the binding under, which for an alias is the account's primary address.
    /// It makes no call, so it is `None` unless this client has just read or written the policy.
    pub fn stored_address(&self, state: &BindingState) -> Option<String> {
        let cached = self.cached_policy.as_ref();
        let members = match cached.map(|cached| &cached.policy) {
            Some(Ok(Some(policy))) => policy.matching_members(state),
            _ => state.stored_as.clone(),
        };
        let [member] = &members[..] else { return None };
        member.strip_prefix("user:").map(canonical_account)
    }

    /// Makes all the changes in one write of the resource's policy.
    pub async fn apply(
        &mut self,
        resource: &Identity,
        changes: &[(BindingChange, &BindingState)],
    ) -> Vec<CallOutcome> {
        let written = async {
            let resource = parse(resource)?;
            let read = self.existing_policy(&resource).await?;
            let written = write::write(&self.client, &resource, &read, changes).await;
            self.cached_policy = written.policy.map(|policy| CachedPolicy {
                resource,
                policy: Ok(Some(policy)),
            });
            Ok(written.outcomes)
        };
        written
            .await
            .unwrap_or_else(|error: TargetError| vec![CallOutcome::NotDone(error); changes.len()])
    }

    pub async fn list(&self, listing: &ListRequest) -> Result<ResourcePage, TargetError> {
        discovery::list(&self.client, listing).await
    }

    /// A listing omits resources that we may not read or that are unreachable, so only a 404 proves that one is gone.
    /// A table that can have no policy counts as gone too.
    pub async fn is_gone(&self, resource: &Identity) -> Result<bool, TargetError> {
        let resource = parse(resource)?;
        if let GoogleResource::Table {
            project, dataset, ..
        } = resource.clone()
            && !discovery::tables_take_policies(
                &self.client,
                &GoogleResource::Dataset { project, dataset },
            )
            .await?
        {
            return Ok(true);
        }
        match self.client.call(&endpoints::read(&resource)).await {
            Ok(_) => Ok(false),
            Err(failure) if failure.kind == GoogleFailureKind::NotFound => Ok(true),
            Err(failure) if failure.kind == GoogleFailureKind::Denied => Ok(false),
            Err(failure) => Err(failure.error),
        }
    }

    async fn existing_policy(&mut self, resource: &GoogleResource) -> Result<Policy, TargetError> {
        let policy = self.policy(resource).await?.cloned();
        policy.ok_or_else(|| TargetError::permanent("Google says that the resource does not exist"))
    }

    async fn policy(&mut self, resource: &GoogleResource) -> Result<Option<&Policy>, TargetError> {
        let cached_policy = match self
            .cached_policy
            .take()
            .filter(|cached_policy| cached_policy.resource == *resource)
        {
            Some(known) => known,
            None => CachedPolicy {
                resource: resource.clone(),
                policy: self.read(resource).await,
            },
        };
        let policy = &self.cached_policy.insert(cached_policy).policy;
        policy.as_ref().map(Option::as_ref).map_err(Clone::clone)
    }

    async fn read(&self, resource: &GoogleResource) -> Result<Option<Policy>, TargetError> {
        match self.client.call(&endpoints::read(resource)).await {
            Err(failure) if failure.kind == GoogleFailureKind::NotFound => Ok(None),
            // BigQuery omits `access` for a caller who may not see it, which must not be mistaken for an empty list.
            Ok(dataset)
                if matches!(resource, GoogleResource::Dataset { .. })
                    && !dataset["access"].is_array() =>
            {
                Err(TargetError::permanent(
                    "Google did not show the dataset's access list, which takes bigquery.datasets.getIamPolicy",
                ))
            }
            document => Ok(Some(Policy::new(endpoints::form(resource), document?))),
        }
    }
}

/// Google stores an alias under the account's primary address. Returns the binding under that address, if the write
/// showed exactly one and it differs from the address that we sent.
pub fn primary_binding(state: &BindingState) -> Option<Binding> {
    let [member] = &state.stored_as[..] else {
        return None;
    };
    let (kind, address) = member.split_once(':')?;
    let primary = Binding {
        principal: format!("{kind}:{}", canonical_account(address)),
        ..state.binding.clone()
    };
    (primary != state.binding).then_some(primary)
}

fn parse(resource: &Identity) -> Result<GoogleResource, TargetError> {
    GoogleResource::parse(&resource.kind, &resource.urn)
        .map_err(|error| TargetError::permanent(error.message))
}
