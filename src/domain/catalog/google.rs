//! Google's settings and rules, and its resources, members and roles, parsed from Guardian's spellings of them.

use chrono::TimeDelta;

use super::resource::Identity;
use super::secret::Secret;
use super::target_rules::{
    LeaseScope, MAX_BINDINGS_PER_GRANT, TargetLimits, TargetRules, WriteRate,
};
use crate::error::{At, Error, Result, quote};
use crate::identity::{
    Account, SERVICE_ACCOUNT, USER, canonical_account, canonical_account_type, is_email,
};
use crate::text::Name;

pub const PROJECT: &str = "project";
pub const ORGANIZATION: &str = "organization";
pub const DATASET: &str = "dataset";
pub const TABLE: &str = "table";
const TYPES: [&str; 5] = [PROJECT, ORGANIZATION, SERVICE_ACCOUNT, DATASET, TABLE];
/// BigQuery reads the roles on the right back under the names on the left.
const LEGACY_ROLES: [(&str, &str); 3] = [
    ("READER", "roles/bigquery.dataViewer"),
    ("WRITER", "roles/bigquery.dataEditor"),
    ("OWNER", "roles/bigquery.dataOwner"),
];

/// BigQuery allows five updates of a dataset or table in ten seconds. We leave one for other writers, and add a
/// second for the network.
const BIGQUERY_WRITE_RATE: WriteRate = WriteRate {
    writes: 4,
    per: TimeDelta::seconds(11),
};

#[derive(Clone, Debug, PartialEq)]
pub struct GoogleConfig {
    /// `projects/ID` or `organizations/NUMBER`, where discovery starts.
    pub resource_name: Name,
    /// A reference to a federation file or a service account's key.
    pub credentials: Secret,
    /// Whether a new binding carries its grant's end as an IAM condition. Unset means true.
    pub expiry_conditions: Option<bool>,
}

impl GoogleConfig {
    pub fn uses_conditions(&self) -> bool {
        self.expiry_conditions.unwrap_or(true)
    }

    /// Why `expiry_conditions` should be chosen, if it is unset and the provider has this resource type.
    pub fn expiry_conditions_advice(&self, resource_type: &str) -> Option<&'static str> {
        (resource_type == DATASET && self.expiry_conditions.is_none()).then_some(
            "a dataset with an expiry condition rejects updates from tools that do not ask for policy version 3, \
             such as dbt's grant_access_to; set expiry_conditions to false if any manage these datasets, \
             or to true to have Google end access on time",
        )
    }

    pub(super) fn check(&self) -> Result<()> {
        self.credentials.check().at("credentials")?;
        if self.credentials.is_literal() {
            return Err(
                Error::invalid("must be a reference, written ${secret:NAME}").at("credentials"),
            );
        }
        GoogleResource::root(&self.resource_name)
            .map(drop)
            .at("resource_name")
    }
}

pub struct GoogleRules;

impl TargetRules for GoogleRules {
    /// One write replaces a resource's whole policy, so a large batch takes no more calls than a small one.
    fn limits(&self) -> TargetLimits {
        TargetLimits {
            lease_scope: LeaseScope::Resource,
            concurrent_workers: 8,
            accounts_per_batch: 200,
            open_operations: None,
            permissions_per_role: Some(MAX_BINDINGS_PER_GRANT),
        }
    }

    fn resource_types(&self) -> Option<&'static [&'static str]> {
        Some(&TYPES)
    }

    fn check_urn(&self, resource: &Identity) -> Result<()> {
        GoogleResource::parse(&resource.kind, &resource.urn).map(drop)
    }

    fn check_account(&self, account: &Account) -> Result<()> {
        member(account).map(drop)
    }

    fn check_permissions(&self, resource_type: &str, permissions: &[String]) -> Result<()> {
        check_permissions(resource_type, permissions)
    }

    fn permission_id<'a>(&self, _resource_type: &str, permission: &'a str) -> &'a str {
        full_role(permission)
    }

    fn write_rate(&self, resource_type: &str) -> Option<WriteRate> {
        [DATASET, TABLE]
            .contains(&resource_type)
            .then_some(BIGQUERY_WRITE_RATE)
    }

    fn parent_type(&self, resource_type: &str) -> Option<&'static str> {
        (resource_type == TABLE).then_some(DATASET)
    }

    fn parent_urn<'a>(&self, resource: &'a Identity) -> Option<&'a str> {
        let (dataset, _table) = resource.urn.rsplit_once('.')?;
        (&*resource.kind == TABLE).then_some(dataset)
    }
}

/// A Google Cloud resource that has an access policy.
#[derive(Clone, Debug, PartialEq)]
pub enum GoogleResource {
    Project(String),
    Organization(String),
    ServiceAccount {
        project: String,
        email: String,
    },
    Dataset {
        project: String,
        dataset: String,
    },
    Table {
        project: String,
        dataset: String,
        table: String,
    },
}

impl GoogleResource {
    /// Parses a provider's `resource_name`.
    pub fn root(name: &str) -> Result<Self> {
        Self::parse(
            if name.starts_with("organizations/") {
                ORGANIZATION
            } else {
                PROJECT
            },
            name,
        )
    }

    pub fn parse(resource_type: &str, urn: &str) -> Result<Self> {
        let (parsed, form) = match resource_type {
            PROJECT => (
                urn.strip_prefix("projects/")
                    .and_then(id)
                    .map(Self::Project),
                "projects/ID",
            ),
            ORGANIZATION => (
                urn.strip_prefix("organizations/")
                    .and_then(id)
                    .map(Self::Organization),
                "organizations/NUMBER",
            ),
            SERVICE_ACCOUNT => (
                Self::service_account(urn),
                "projects/ID/serviceAccounts/EMAIL",
            ),
            DATASET => (Self::dataset(urn), "PROJECT:DATASET"),
            _ => (Self::table(urn), "PROJECT:DATASET.TABLE"),
        };
        parsed.ok_or_else(|| Error::invalid(format!("{} is not written {form}", quote(urn))))
    }

    fn service_account(urn: &str) -> Option<Self> {
        let (project, email) = urn
            .strip_prefix("projects/")?
            .split_once("/serviceAccounts/")?;
        Some(Self::ServiceAccount {
            project: id(project)?,
            email: Some(email).filter(|email| is_email(email))?.into(),
        })
    }

    /// Splits at the last colon, because the id of a domain-scoped project contains one.
    fn dataset(urn: &str) -> Option<Self> {
        let (project, dataset) = urn.rsplit_once(':')?;
        Some(Self::Dataset {
            project: id(project)?,
            dataset: id(dataset).filter(|id| !id.contains('.'))?,
        })
    }

    fn table(urn: &str) -> Option<Self> {
        let (dataset, table) = urn.rsplit_once('.')?;
        let Self::Dataset { project, dataset } = Self::dataset(dataset)? else {
            return None;
        };
        (!table.is_empty()).then(|| Self::Table {
            project,
            dataset,
            table: table.into(),
        })
    }

    /// Whether Google can end a binding of this role here by itself.
    pub fn takes_condition(&self, role: &str) -> bool {
        let is_basic = ["roles/owner", "roles/editor", "roles/viewer"].contains(&role);
        match self {
            Self::Table { .. } => false,
            Self::Dataset { .. } => {
                !is_basic && !["roles/bigquery.user", "roles/bigquery.jobUser"].contains(&role)
            }
            _ => !is_basic,
        }
    }
}

fn id(text: &str) -> Option<String> {
    let is_plain = text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c));
    (is_plain && !text.is_empty() && !text.starts_with('.')).then(|| text.into())
}

/// The IAM member for an account, such as `user:ana@example.com`. The account's type must agree with its address,
/// because anyone may request access for a service account, and BigQuery keeps people and service accounts in one
/// field.
pub fn member(account: &Account) -> Result<String> {
    let address = canonical_account(&account.id);
    let is_service_account = address.ends_with(".gserviceaccount.com");
    let problem = match (&*canonical_account_type(&account.kind), is_service_account) {
        _ if !is_email(&address) => "is not an email address, which is how Google names an account",
        (USER, false) => return Ok(format!("user:{address}")),
        ("group", false) => return Ok(format!("group:{address}")),
        (SERVICE_ACCOUNT, true) => return Ok(format!("serviceAccount:{address}")),
        (SERVICE_ACCOUNT, false) => {
            "is not a service account, whose address ends in .gserviceaccount.com"
        }
        (USER | "group", true) => "is a service account; ask with the account type service_account",
        _ => "must have the account type user, service_account or group",
    };
    Err(Error::invalid(format!("{} {problem}", quote(&account.id))))
}

/// The IAM name of a role, which may be given by its legacy BigQuery name.
pub fn full_role(role: &str) -> &str {
    LEGACY_ROLES
        .iter()
        .find(|(legacy, _)| *legacy == role)
        .map_or(role, |(_, full)| full)
}

pub fn legacy_role(role: &str) -> &str {
    LEGACY_ROLES
        .iter()
        .find(|(_, full)| *full == role)
        .map_or(role, |(legacy, _)| legacy)
}

fn check_permissions(resource_type: &str, permissions: &[String]) -> Result<()> {
    if permissions.is_empty() {
        return Err(Error::invalid(
            "a role needs at least one of Google's roles",
        ));
    }
    let is_bigquery = [DATASET, TABLE].contains(&resource_type);
    for permission in permissions {
        let role = if is_bigquery {
            full_role(permission)
        } else {
            permission
        };
        let is_role = match role.split('/').collect::<Vec<_>>()[..] {
            ["roles", name] => id(name).is_some(),
            ["projects" | "organizations", owner, "roles", name] => {
                id(owner).and(id(name)).is_some()
            }
            _ => false,
        };
        if !is_role {
            let others = if is_bigquery {
                ", nor READER, WRITER or OWNER"
            } else {
                ""
            };
            return Err(Error::invalid(format!(
                "{} is not a role's full name, such as roles/viewer{others}",
                quote(permission)
            )));
        }
    }
    Ok(())
}
