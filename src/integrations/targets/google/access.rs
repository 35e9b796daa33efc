//! Lists every member of a resource's policy, and says which account each is.

use serde_json::Value;

use super::policy::condition;
use super::{CachedPolicy, Google, parse};
use crate::domain::catalog::google::full_role;
use crate::domain::catalog::resource::Identity;
use crate::domain::provisioning::access::{AccessPage, Holder, ListedAccess};
use crate::domain::provisioning::binding::{Binding, BindingState};
use crate::domain::provisioning::progress::TargetError;
use crate::identity::{SERVICE_ACCOUNT, USER, canonical_account};

/// The fields of a dataset's entry that name a set of people. We never write them.
const WIDE_MEMBERS: [&str; 2] = ["domain", "specialGroup"];

impl Google<'_> {
    /// A policy is a single page. A deleted member has no access, and a view or a routine is no account, so neither is
    /// listed.
    pub async fn list_access(&mut self, resource: &Identity) -> Result<AccessPage, TargetError> {
        self.cached_policy = None;
        let mut page = AccessPage::default();
        let Some(policy) = self.policy(&parse(resource)?).await? else {
            return Ok(page);
        };
        for entry in policy.entries() {
            let Some(role) = entry["role"].as_str() else {
                continue;
            };
            let wide = WIDE_MEMBERS
                .iter()
                .filter_map(|field| Some(format!("{field}:{}", entry[field].as_str()?)));
            for member in policy.members_in(entry).into_iter().chain(wide) {
                if !member.starts_with("deleted:") {
                    page.access.push(listed(&member, role, &entry["condition"]));
                }
            }
        }
        Ok(page)
    }

    pub fn listed_as(&self, state: &BindingState) -> Vec<ListedAccess> {
        let Some(CachedPolicy {
            policy: Ok(Some(policy)),
            ..
        }) = &self.cached_policy
        else {
            return Vec::new();
        };
        let condition = condition(&state.binding).unwrap_or_default();
        let members = policy.matching_members(state);
        members
            .iter()
            .map(|member| listed(member, &state.binding.permission, &condition))
            .collect()
    }
}

/// Spells the member and the role as a grant's binding would.
fn listed(member: &str, role: &str, condition: &Value) -> ListedAccess {
    let principal = match member.split_once(':') {
        Some((kind @ ("user" | "group" | "serviceAccount"), address)) => {
            let address = canonical_account(address);
            // A dataset keeps people and service accounts in one field.
            let is_service_account = kind == "user" && address.ends_with(".gserviceaccount.com");
            let kind = if is_service_account {
                "serviceAccount"
            } else {
                kind
            };
            format!("{kind}:{address}")
        }
        _ => member.into(),
    };
    let expression = condition["expression"].as_str().unwrap_or_default();
    ListedAccess {
        binding: Binding {
            principal,
            permission: full_role(role).into(),
            ..Binding::default()
        },
        condition: (!condition.is_null()).then(|| expression.into()),
    }
}

pub fn holder(principal: &str) -> Holder {
    match principal.split_once(':') {
        Some((kind @ (USER | "group" | "domain"), id)) => Holder::new(kind, id),
        Some(("serviceAccount", id)) => Holder::new(SERVICE_ACCOUNT, id),
        // Such as `allUsers`, `specialGroup:projectOwners` or a federated principal.
        _ => Holder::new("other", principal),
    }
}
