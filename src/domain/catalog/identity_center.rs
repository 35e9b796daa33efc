//! IAM Identity Center's settings and rules.

use super::resource::Identity;
use super::target_rules::{LeaseScope, MAX_BINDINGS_PER_GRANT, TargetLimits, TargetRules};
use crate::error::{Error, Result, quote};
use crate::identity::Account;
use crate::text::{Name, Urn};

pub const ACCOUNT: &str = "account";
pub const GROUP: &str = "group";
/// The permission of every binding on a group, whatever the role is called.
pub const MEMBER: &str = "member";
const TYPES: [&str; 2] = [ACCOUNT, GROUP];

#[derive(Clone, Debug, PartialEq)]
pub struct IdentityCenterConfig {
    /// The instance's primary region.
    pub region: Name,
    /// The role to assume. Without one, the function acts as itself.
    pub role_arn: Option<Urn>,
    /// Needed only if the role sees several instances.
    pub instance_arn: Option<Name>,
    pub offboard_disabled_users: bool,
}

impl IdentityCenterConfig {
    pub(super) fn check(&self) -> Result<()> {
        check_settings(&self.region, self.role_arn.as_deref())
    }
}

pub struct IdentityCenterRules;

impl TargetRules for IdentityCenterRules {
    /// One account may use half of the quota on creations, so that a crowd there holds up no other account. A batch
    /// is as large as a page of the listing that its accounts share.
    fn limits(&self) -> TargetLimits {
        TargetLimits {
            lease_scope: LeaseScope::Resource,
            concurrent_workers: 4,
            accounts_per_batch: 100,
            open_operations: Some(5),
            permissions_per_role: Some(MAX_BINDINGS_PER_GRANT),
        }
    }

    fn has_shared_quota(&self) -> bool {
        true
    }

    /// Identity Center creates at most 10 assignments at a time.
    fn open_operations_in_all(&self, resource_type: &str) -> Option<usize> {
        (resource_type == ACCOUNT).then_some(10)
    }

    fn resource_types(&self) -> Option<&'static [&'static str]> {
        Some(&TYPES)
    }

    fn check_urn(&self, resource: &Identity) -> Result<()> {
        check_urn(resource)
    }

    fn check_account(&self, account: &Account) -> Result<()> {
        if account.is_user() {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "Identity Center serves only the account type user, not {}",
            quote(&account.kind)
        )))
    }

    fn check_permissions(&self, resource_type: &str, permissions: &[String]) -> Result<()> {
        check_permissions(resource_type, permissions)
    }

    fn permission_id<'a>(&self, resource_type: &str, permission: &'a str) -> &'a str {
        if resource_type == GROUP {
            MEMBER
        } else {
            permission
        }
    }
}

fn check_settings(region: &str, role_arn: Option<&str>) -> Result<()> {
    // The region becomes part of a host name.
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    if !region.chars().all(is_plain) || region.split('-').count() < 3 {
        return Err(Error::invalid(format!(
            "{} is not a region, such as us-east-1",
            quote(region)
        ))
        .at("region"));
    }
    match role_arn.filter(|arn| {
        !(arn.starts_with("arn:") && arn.contains(":iam::") && arn.contains(":role/"))
    }) {
        Some(arn) => {
            Err(Error::invalid(format!("{} is not the ARN of a role", quote(arn))).at("role_arn"))
        }
        None => Ok(()),
    }
}

fn check_permissions(resource_type: &str, permissions: &[String]) -> Result<()> {
    let is_name = |set: &str| {
        set.len() <= 32
            && set
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "_+=,.@-".contains(c))
    };
    let malformed = permissions
        .iter()
        .find(|set| !is_name(set) && !set.starts_with("arn:"));
    Err(Error::invalid(match (resource_type, malformed) {
        (GROUP, _) if permissions.is_empty() => return Ok(()),
        (GROUP, _) => "a role on a group is the membership itself, and takes no permissions".into(),
        _ if permissions.is_empty() => {
            "a role on an account needs at least one permission set".into()
        }
        (_, Some(malformed)) => format!(
            "{} is neither the name nor the ARN of a permission set",
            quote(malformed)
        ),
        (_, None) => return Ok(()),
    }))
}

fn check_urn(resource: &Identity) -> Result<()> {
    let urn = &resource.urn;
    Err(Error::invalid(match &*resource.kind {
        ACCOUNT if urn.len() != 12 || !urn.chars().all(|c| c.is_ascii_digit()) => {
            format!("the urn of an account is its 12 digits, not {}", quote(urn))
        }
        GROUP if urn.len() > 47 || !urn.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') => {
            format!("the urn of a group is its id, not {}", quote(urn))
        }
        _ => return Ok(()),
    }))
}
