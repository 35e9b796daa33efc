//! Finds what would fail a first grant, as far as calls that change nothing can.

use serde_json::{Value, json};

use super::IdentityCenter;
use super::accounts;
use super::assignments::listing_input;
use super::client::{CenterFailure, SSO, STORE, list, next_token};
use super::identity_store::group_named;
use super::user_ids::exact_match;
use crate::domain::catalog::identity_center::{ACCOUNT, GROUP};
use crate::domain::catalog::resource::Identity;
use crate::domain::check::{Check, Health};
use crate::domain::provisioning::binding::Binding;
use crate::domain::provisioning::progress::{Cause, TargetError};

/// An address in a reserved domain, which no user has.
const NOBODY: &str = "nobody@example.invalid";
const MOST_SAMPLED_PAGES: usize = 5;

/// The start of the assignments of one permission set on one account.
struct Sample {
    assignments: Vec<Value>,
    is_complete: bool,
}

impl IdentityCenter<'_> {
    pub async fn check_sign_in(&self) -> Result<String, TargetError> {
        let instance = self.client.instance().await?;
        match instance
            .primary_region
            .filter(|primary| **primary != *self.client.config.region)
        {
            Some(primary) => Err(TargetError::permanent(format!(
                "give the instance's primary region, {primary}"
            ))),
            None => Ok(format!("reached {}", instance.arn)),
        }
    }

    /// A wrong store ARN in the role, or a key policy that leaves the role out, fails every lookup of a user.
    pub async fn check_identity_store(&self) -> Vec<Check> {
        let name = "identity store";
        if let Err(error) = exact_match(&self.client, NOBODY).await {
            return vec![Check::new(name, Health::Failed, error.message)];
        }
        let mut checks = vec![Check::new(name, Health::Ok, "users can be looked up")];
        if let Err(failure) = self.list_one_user().await {
            checks.push(untried(
                "listing users",
                &failure,
                "identitystore:ListUsers",
                "a user whose address the store spells in another letter case is not found",
            ));
        }
        if let Err(failure) = self.describe_user(&uuid::Uuid::nil().to_string()).await
            && !failure.is_not_found()
        {
            checks.push(untried(
                "describing users",
                &failure,
                "identitystore:DescribeUser",
                "offboarding may miss a person's second address",
            ));
        }
        if let Err(failure) = self.find_no_group().await
            && !failure.is_not_found()
        {
            checks.push(untried(
                "reading groups",
                &failure,
                "identitystore:GetGroupId and identitystore:ListGroupMemberships",
                "no group can have this provider as its source",
            ));
        }
        checks
    }

    /// Discovery goes on without accounts' metadata, so a failure to read it is only a warning.
    pub async fn check_discovery(&self, resource_type: &str) -> Option<Check> {
        if resource_type != ACCOUNT {
            return None;
        }
        let name = "account tags";
        Some(match accounts::try_one_account(&self.client).await {
            Ok(()) => Check::new(
                name,
                Health::Ok,
                "tags and organizational units can be read",
            ),
            Err(failure) => untried(
                name,
                &failure,
                "organizations:ListTagsForResource and organizations:ListParents",
                "accounts keep the tags and organizational unit that they have, and new ones get none",
            ),
        })
    }

    async fn find_no_group(&self) -> Result<Value, CenterFailure> {
        let mut input = group_named(NOBODY);
        input["IdentityStoreId"] = self.client.instance().await?.identity_store_id.into();
        self.client.call(&STORE, "GetGroupId", &input).await
    }

    async fn list_one_user(&self) -> Result<Value, CenterFailure> {
        let store = self.client.instance().await?.identity_store_id;
        let input = json!({"IdentityStoreId": store, "MaxResults": 1});
        self.client.call(&STORE, "ListUsers", &input).await
    }

    pub async fn check_permission(&mut self, permission: &str) -> Option<Check> {
        match self.permission_sets.find(&self.client, permission).await {
            Err(error) if error.cause == Cause::OutOfTime => None,
            found => Some(Check::of(
                format!("permission set {permission}"),
                found.map_err(|error| error.message),
            )),
        }
    }

    pub async fn check_reading(
        &mut self,
        resource: &Identity,
        permission: &str,
    ) -> Result<(), TargetError> {
        if &*resource.kind != GROUP {
            let set = self.permission_sets.find(&self.client, permission).await?;
            self.sample(&resource.urn, &set, 1).await?;
            return Ok(());
        }
        let nobody = Binding {
            principal: uuid::Uuid::nil().to_string(),
            instance: self.client.instance().await?.arn,
            ..Binding::default()
        };
        self.has(resource, &nobody).await.map(drop)
    }

    pub async fn check_assigning(
        &mut self,
        resource: &Identity,
        permissions: &[String],
    ) -> Vec<Check> {
        let mut sets = Vec::new();
        for name in permissions {
            // `check_permission` reports a permission set that is not found.
            if let Ok(arn) = self.permission_sets.find(&self.client, name).await {
                sets.push((name.as_str(), arn));
            }
        }
        let mut checks = self.check_management_account(&sets).await;
        checks.extend(self.check_last_assignment(&resource.urn, &sets).await);
        checks.extend(self.check_drift_rights(resource).await);
        checks
    }

    async fn check_drift_rights(&self, resource: &Identity) -> Vec<Check> {
        let mut calls = Vec::new();
        if &*resource.kind == GROUP {
            let members = self.members(&resource.urn, None).await;
            calls.push(("identitystore:ListGroupMemberships", members.err()));
        } else {
            let sets = self.sets_on(&resource.urn).await;
            calls.push(("sso:ListPermissionSetsProvisionedToAccount", sets.err()));
            let name = self.group_name(&uuid::Uuid::nil().to_string()).await;
            calls.push(("identitystore:DescribeGroup", name.err()));
        }
        let consequence = "drift and import cannot read who has access";
        calls
            .into_iter()
            .filter_map(|(right, failure)| Some(untried("drift", &failure?, right, consequence)))
            .collect()
    }

    /// A delegated administrator cannot assign, in any account, a permission set that the management account uses.
    async fn check_management_account(&self, sets: &[(&str, String)]) -> Vec<Check> {
        let name = "management account";
        let instance = self.client.instance().await.ok();
        let management = instance.and_then(|instance| instance.owner_account_id);
        let role_account = self.client.role_account_id();
        let Some(management) = management.filter(|id| Some(&**id) != role_account) else {
            return Vec::new();
        };
        let mut checks = Vec::new();
        let mut used = Vec::new();
        for (set, arn) in sets {
            let is_used = match self.is_provisioned_in(&management, arn).await {
                Ok(is_provisioned) => is_provisioned,
                Err(failure) => {
                    if checks.is_empty() {
                        checks.push(untried(
                            name,
                            &failure,
                            "sso:ListAccountsForProvisionedPermissionSet",
                            "a permission set that is provisioned there, and so cannot be assigned, may go unnoticed",
                        ));
                    }
                    let sample = self.sample(&management, arn, MOST_SAMPLED_PAGES).await;
                    sample.is_ok_and(|sample| !sample.assignments.is_empty())
                }
            };
            used.extend(is_used.then_some(*set));
        }
        if !used.is_empty() {
            // Without a role, we do not know which account the function's own credentials are in.
            let health = role_account.map_or(Health::Warning, |_| Health::Failed);
            let detail = format!(
                "a delegated administrator cannot assign a permission set that is provisioned in {management}; use a copy of {}",
                used.join(", ")
            );
            checks.push(Check::new(name, health, detail));
        }
        checks
    }

    async fn is_provisioned_in(&self, account: &str, set: &str) -> Result<bool, CenterFailure> {
        let instance = self.client.instance().await?.arn;
        let input = json!({"InstanceArn": instance, "PermissionSetArn": set, "MaxResults": 100});
        let operation = "ListAccountsForProvisionedPermissionSet";
        let accounts = self.client.all(&SSO, operation, input, "AccountIds");
        Ok(accounts.await?.iter().any(|id| id == account))
    }

    /// Removing a permission set's last assignment on an account deletes its IAM role there. A group's assignment
    /// prevents that, because we never remove one.
    async fn check_last_assignment(&self, account: &str, sets: &[(&str, String)]) -> Option<Check> {
        let mut at_risk = Vec::new();
        for (set, arn) in sets {
            let sample = self.sample(account, arn, MOST_SAMPLED_PAGES).await;
            if sample.is_ok_and(|sample| {
                let mut assignments = sample.assignments.iter();
                sample.is_complete && assignments.all(|one| one["PrincipalType"] != "GROUP")
            }) {
                at_risk.push(*set);
            }
        }
        let detail = format!(
            "no group has {} on {account}, the one account tried. When the last grant ends, AWS deletes the set's IAM role, and \
             the next has another ARN. If an EKS cluster or a key policy names the role, assign an empty group too",
            at_risk.join(", ")
        );
        (!at_risk.is_empty()).then(|| Check::new("last assignment", Health::Warning, detail))
    }

    async fn sample(
        &self,
        account: &str,
        set: &str,
        pages: usize,
    ) -> Result<Sample, CenterFailure> {
        let mut input = listing_input(&self.client.instance().await?.arn, account, set);
        let mut sample = Sample {
            assignments: Vec::new(),
            is_complete: false,
        };
        for _ in 0..pages {
            let page = match self
                .client
                .call(&SSO, "ListAccountAssignments", &input)
                .await
            {
                Err(failure) if failure.is_not_found() => json!({}),
                page => page?,
            };
            let assignments = list(&page, "AccountAssignments")?;
            sample.assignments.extend_from_slice(assignments);
            let Some(token) = next_token(&page) else {
                sample.is_complete = true;
                break;
            };
            input["NextToken"] = token.into();
        }
        Ok(sample)
    }
}

/// The warning for a failed call that provisioning can do without.
fn untried(name: &str, failure: &CenterFailure, right: &str, consequence: &str) -> Check {
    let detail = if failure.is_denied() {
        format!(
            "give the role {right}, as the current role template does. Without it, {consequence}"
        )
    } else {
        format!("could not be checked: {}", failure.error.message)
    };
    Check::new(name, Health::Warning, detail)
}
