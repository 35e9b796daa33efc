//! Providers: which roles a type of resource has, and which policy guards it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::policy_ref::PolicyRef;
use super::provisioning::{Provisioning, TargetKind};
use super::resource::ResourceInput;
use super::usage::{check_instructions, check_url};
use crate::domain::{Input, digest, is_default};
use crate::error::{At, Error, Reason, Result, choices, quote};
use crate::expr::Expression;
use crate::identity::{SERVICE_ACCOUNT, USER, canonical_account_type};
use crate::json::{self, Json, Object, size_of};
use crate::text::{Labels, Name, Urn, unique, within_kib};
use crate::time::{Time, WrittenDuration};

const NOOP: &str = "noop";

/// A provider as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Provider {
    pub config: ProviderConfig,
    pub created_at: Time,
    pub updated_at: Time,
    pub revision: u64,
}

/// One system that access is granted in, as an admin writes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ProviderConfig {
    #[serde(rename = "type")]
    pub kind: Name,
    pub urn: Name,
    #[serde(default, skip_serializing_if = "is_default")]
    pub title: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    #[serde(default)]
    pub labels: Labels,
    /// The account types that may get access. The default is `user` and `service_account`.
    #[serde(default)]
    pub allowed_account_types: Vec<Name>,
    #[serde(default, alias = "appeal_config", skip_serializing_if = "is_default")]
    pub appeal: Option<ProviderAppealRules>,
    pub resources: Vec<ResourceType>,
    #[serde(default)]
    pub parameters: Vec<Parameter>,
    /// Where and how to provision grants. Without this block, grants are only recorded.
    #[serde(default, skip_serializing_if = "is_default")]
    pub provisioning: Option<Provisioning>,
}

/// A provider's defaults for what may be requested. A policy's own `appeal` rules take precedence.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ProviderAppealRules {
    #[serde(default)]
    pub allow_permanent_access: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_active_access_extension_in: Option<WrittenDuration>,
}

/// The roles and the policy of one type of resource.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ResourceType {
    #[serde(rename = "type")]
    pub kind: Name,
    pub policy: PolicyRef,
    #[serde(default)]
    pub roles: Vec<Role>,
    /// Discovery keeps only the resources for which this expression is true.
    #[serde(default, skip_serializing_if = "is_default")]
    pub filter: String,
}

/// A named set of permissions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Role {
    pub id: Name,
    #[serde(default, alias = "title")]
    pub name: String,
    #[serde(default)]
    pub description: String,
    /// The role's permissions: strings, or objects such as `{name, type}`.
    #[serde(default)]
    pub permissions: Vec<Json>,
    /// The role's own policy, in place of its resource type's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub policy: Option<PolicyRef>,
    /// The accounts that may have the role, as `group:ID` and addresses. Without this list, any account may.
    #[serde(default, skip_serializing_if = "is_default")]
    pub eligible: Option<Vec<String>>,
    /// How to use the access, as plain text of at most 1,000 characters. Active grants show it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub instructions: String,
    /// The HTTPS address at which the access is used. Active grants show it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub url: String,
}

/// A value that a provider asks the requester for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Parameter {
    pub key: Name,
    #[serde(default)]
    pub label: String,
    #[serde(default)]
    pub required: bool,
    #[serde(default)]
    pub description: String,
}

/// A provider's id. It is derived from the type and urn, so one item serves look-ups by either, and no two
/// providers can share them.
pub fn provider_id(kind: &str, urn: &str) -> String {
    let name = format!("{}:{kind}{urn}", kind.len());
    uuid::Builder::from_custom_bytes(digest(name.as_bytes()))
        .into_uuid()
        .to_string()
}

impl Input for ProviderConfig {
    fn read(json: &Json) -> Result<Self> {
        let dropped = ["id", "created_at", "updated_at", "credentials", "config"];
        let mut config: Self = match json.field("config") {
            None => json::read(&json.without(&dropped))?,
            // Guardian may wrap the settings in `config`. Reading both levels as a list of one-key objects lets
            // them repeat a key but not disagree on its value.
            Some(inner @ Json::Object(_)) => {
                let keys = [json, inner]
                    .map(|part| part.without(&dropped))
                    .into_iter()
                    .flat_map(one_key_objects);
                json::read(&Json::List(keys.collect()))?
            }
            Some(_) => return Err(Error::invalid("expected an object").at("config")),
        };
        if config.allowed_account_types.is_empty() {
            config.allowed_account_types = vec![Name::new(USER)?, Name::new(SERVICE_ACCOUNT)?];
        }
        config.check().map(|()| config)
    }
}

fn one_key_objects(json: Json) -> Vec<Json> {
    let Json::Object(object) = json else {
        return Vec::new();
    };
    let single = |(key, value): (&str, &Json)| Object::new(vec![(key.into(), value.clone())]).ok();
    object.iter().filter_map(single).map(Json::Object).collect()
}

impl ProviderConfig {
    pub fn id(&self) -> String {
        provider_id(&self.kind, &self.urn)
    }

    fn check(&self) -> Result<()> {
        within_kib(size_of(self), 300).map_err(|error| error.about("the provider"))?;
        unique("resources", &self.resources, |resource| &resource.kind)?;
        unique("parameters", &self.parameters, |parameter| &parameter.key)?;
        for (index, resource) in self.resources.iter().enumerate() {
            unique("roles", &resource.roles, |role| &role.id).at_item("resources", index)?;
            for (position, role) in resource.roles.iter().enumerate() {
                role.check()
                    .at_item("roles", position)
                    .at_item("resources", index)?;
            }
        }
        if &*self.kind == NOOP {
            self.resource_type(NOOP).at("resources")?;
        }
        let Some(provisioning) = &self.provisioning else {
            return Ok(());
        };
        provisioning.check().at("provisioning")?;
        for (index, resource) in self.resources.iter().enumerate() {
            resource
                .check_for(provisioning)
                .at_item("resources", index)?;
        }
        Ok(())
    }

    pub fn target(&self) -> Option<TargetKind> {
        self.provisioning.as_ref().map(Provisioning::kind)
    }

    pub fn redacted(&self) -> Self {
        Self {
            provisioning: self.provisioning.as_ref().map(Provisioning::redacted),
            ..self.clone()
        }
    }

    pub fn named_policies(&self) -> Vec<(String, &PolicyRef)> {
        let of_types = self.resources.iter().enumerate();
        let of_types = of_types.map(|(at, kind)| (format!("resources[{at}].policy"), &kind.policy));
        let of_roles = self
            .roles()
            .filter_map(|(path, role)| Some((format!("{path}.policy"), role.policy.as_ref()?)));
        of_types.chain(of_roles).collect()
    }

    /// Every role, with the path of its field.
    pub(super) fn roles(&self) -> impl Iterator<Item = (String, &Role)> {
        self.resources.iter().enumerate().flat_map(|(at, kind)| {
            let roles = kind.roles.iter().enumerate();
            roles.map(move |(nth, role)| (format!("resources[{at}].roles[{nth}]"), role))
        })
    }

    pub fn resource_type(&self, kind: &str) -> Result<&ResourceType> {
        self.resources
            .iter()
            .find(|resource| &*resource.kind == kind)
            .ok_or_else(|| {
                let known = choices(self.resources.iter().map(|resource| &resource.kind));
                let message = format!(
                    "provider {} has no resource type {}; it has {known}",
                    quote(&self.urn),
                    quote(kind)
                );
                Error::refused(Reason::UnknownResourceType, message)
            })
    }

    pub fn check_account_type(&self, kind: &str) -> Result<()> {
        let wanted = canonical_account_type(kind);
        if self
            .allowed_account_types
            .iter()
            .any(|allowed| canonical_account_type(allowed) == wanted)
        {
            return Ok(());
        }
        let message = format!(
            "provider {} does not allow {}; it allows {}",
            quote(&self.urn),
            quote(kind),
            choices(&self.allowed_account_types)
        );
        Err(Error::refused(Reason::AccountTypeNotAllowed, message))
    }

    /// Checks at final approval that the resource type, role and account type were not withdrawn while the
    /// appeal was pending.
    pub fn check_still_offered(
        &self,
        resource_type: &str,
        role: &str,
        account_type: &str,
    ) -> Result<()> {
        self.resource_type(resource_type)?
            .permissions(role)
            .map_err(|error| Error::refused(Reason::RoleWithdrawn, error.message))?;
        self.check_account_type(account_type)
    }

    /// The single resource that is created with a `noop` provider.
    pub fn own_resource(&self) -> Option<ResourceInput> {
        (&*self.kind == NOOP).then(|| ResourceInput {
            provider_type: Some(self.kind.clone()),
            provider_urn: Some(self.urn.clone()),
            kind: Some(self.kind.clone()),
            urn: Urn::new(&self.urn).ok(),
            ..ResourceInput::default()
        })
    }
}

impl Role {
    fn check(&self) -> Result<()> {
        self.check_eligible()?;
        check_instructions(&self.instructions).at("instructions")?;
        check_url(&self.url).at("url")
    }
}

impl ResourceType {
    fn check_for(&self, provisioning: &Provisioning) -> Result<()> {
        provisioning.kind().check_type(&self.kind).at("type")?;
        for (index, role) in self.roles.iter().enumerate() {
            let permissions = self.permissions(&role.id)?;
            provisioning
                .kind()
                .check_permissions(&self.kind, &permissions)
                .at("permissions")
                .at_item("roles", index)?;
        }
        if provisioning.discover {
            self.compiled_filter().at("filter")?;
        }
        Ok(())
    }

    pub fn compiled_filter(&self) -> Result<Option<Expression>> {
        let filter = Some(self.filter.trim()).filter(|filter| !filter.is_empty());
        filter
            .map(|filter| Expression::parse(filter, &["$name", "$urn", "$type", "$details"]))
            .transpose()
    }

    pub fn role(&self, role: &str) -> Result<&Role> {
        self.roles
            .iter()
            .find(|known| &*known.id == role)
            .ok_or_else(|| {
                let known = choices(self.roles.iter().map(|role| &role.id));
                let message = format!(
                    "{} is not a role of the type {}; the roles are {known}",
                    quote(role),
                    quote(&self.kind)
                );
                Error::new(crate::error::Kind::Invalid, Reason::UnknownRole, message)
            })
    }

    /// The policy that governs appeals for a role. For an unknown role it is the type's own.
    pub fn policy_for(&self, role: &str) -> &PolicyRef {
        let role = self.roles.iter().find(|known| &*known.id == role);
        role.and_then(|role| role.policy.as_ref())
            .unwrap_or(&self.policy)
    }

    /// A role's permissions as strings. An object becomes its compact JSON.
    pub fn permissions(&self, role: &str) -> Result<Vec<String>> {
        Ok(self
            .role(role)?
            .permissions
            .iter()
            .filter(|permission| !permission.is_absent())
            .map(Json::to_text)
            .collect())
    }
}
