//! A provider's `provisioning` block: which target its grants are provisioned at, and with what settings.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

use super::google::{GoogleConfig, GoogleRules};
use super::identity_center::{IdentityCenterConfig, IdentityCenterRules};
use super::resource::Identity;
use super::secret::Secret;
use super::target_rules::TargetRules;
use super::webhook::{WebhookConfig, WebhookRules};
use crate::domain::{is_default, named_enum};
use crate::error::{Error, Reason, Result, choices, quote};
use crate::identity::Account;
use crate::text::{Name, Urn};

named_enum!(TargetKind { IdentityCenter = "identity_center", Google = "google", Webhook = "webhook" });

/// A provider's provisioning settings. They are written and stored as a flat [`Block`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Block", into = "Block")]
pub struct Provisioning {
    pub target: TargetConfig,
    pub discover: bool,
    /// Found while reading, and reported by [`Self::check`], which can give the key's full path.
    key_problem: Option<KeyProblem>,
}

/// The settings of one kind of target.
#[derive(Clone, Debug, PartialEq)]
pub enum TargetConfig {
    IdentityCenter(IdentityCenterConfig),
    Google(GoogleConfig),
    Webhook(WebhookConfig),
}

/// A key that the kind requires and the block lacks, or one that the block has and the kind does not take.
#[derive(Clone, Debug, PartialEq)]
struct KeyProblem {
    key: &'static str,
    message: String,
}

/// How a provider's grants become real access.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename = "Provisioning", deny_unknown_fields)]
struct Block {
    kind: TargetKind,
    /// Make resources of what the target has, each hour. Not for `webhook`.
    #[serde(default, skip_serializing_if = "is_default")]
    discover: bool,
    /// For `identity_center`: its primary region.
    #[serde(default, skip_serializing_if = "is_default")]
    region: Name,
    /// For `identity_center`: the role to assume. Without one, the function acts as itself.
    #[serde(default, skip_serializing_if = "is_default")]
    role_arn: Option<Urn>,
    /// For `identity_center`, where the account sees several instances.
    #[serde(default, skip_serializing_if = "is_default")]
    instance_arn: Option<Name>,
    /// For `identity_center`: offboard the users whom its store marks as disabled.
    #[serde(default, skip_serializing_if = "is_default")]
    offboard_disabled_users: bool,
    /// For `google`: `projects/ID` or `organizations/NUMBER`.
    #[serde(default, skip_serializing_if = "is_default")]
    resource_name: Name,
    /// For `google`: a reference to a federation file or a service account's key.
    #[serde(default, skip_serializing_if = "is_default")]
    credentials: Secret,
    /// For `google`: whether bindings carry their grant's end as an IAM condition. Unset means true.
    #[serde(default, skip_serializing_if = "is_default")]
    expiry_conditions: Option<bool>,
    /// For `webhook`.
    #[serde(default, skip_serializing_if = "is_default")]
    url: Secret,
    /// For `webhook`: `whsec_` and the key in base64. While rotating, several separated by spaces.
    #[serde(default, skip_serializing_if = "is_default")]
    secret: Secret,
}

impl Provisioning {
    pub fn kind(&self) -> TargetKind {
        match self.target {
            TargetConfig::IdentityCenter(_) => TargetKind::IdentityCenter,
            TargetConfig::Google(_) => TargetKind::Google,
            TargetConfig::Webhook(_) => TargetKind::Webhook,
        }
    }

    pub fn offboards_disabled_users(&self) -> bool {
        matches!(&self.target, TargetConfig::IdentityCenter(config) if config.offboard_disabled_users)
    }

    pub(super) fn check(&self) -> Result<()> {
        if let Some(KeyProblem { key, message }) = &self.key_problem {
            return Err(Error::invalid(message.clone()).at(key));
        }
        match &self.target {
            TargetConfig::IdentityCenter(config) => config.check(),
            TargetConfig::Google(config) => config.check(),
            TargetConfig::Webhook(config) => config.check(),
        }
    }

    pub fn redacted(&self) -> Self {
        let target = match &self.target {
            TargetConfig::Webhook(config) => TargetConfig::Webhook(config.redacted()),
            // Identity Center has no secret, and Google's credentials can only be a reference to one.
            TargetConfig::IdentityCenter(_) | TargetConfig::Google(_) => self.target.clone(),
        };
        Self {
            target,
            ..self.clone()
        }
    }
}

impl From<Block> for Provisioning {
    fn from(block: Block) -> Self {
        let key_problem = block.key_problem();
        let target = match block.kind {
            TargetKind::IdentityCenter => TargetConfig::IdentityCenter(IdentityCenterConfig {
                region: block.region,
                role_arn: block.role_arn,
                instance_arn: block.instance_arn,
                offboard_disabled_users: block.offboard_disabled_users,
            }),
            TargetKind::Google => TargetConfig::Google(GoogleConfig {
                resource_name: block.resource_name,
                credentials: block.credentials,
                expiry_conditions: block.expiry_conditions,
            }),
            TargetKind::Webhook => TargetConfig::Webhook(WebhookConfig {
                url: block.url,
                secret: block.secret,
            }),
        };
        Self {
            target,
            discover: block.discover,
            key_problem,
        }
    }
}

impl From<Provisioning> for Block {
    fn from(provisioning: Provisioning) -> Self {
        let common = Self {
            kind: provisioning.kind(),
            discover: provisioning.discover,
            region: Name::default(),
            role_arn: None,
            instance_arn: None,
            offboard_disabled_users: false,
            resource_name: Name::default(),
            credentials: Secret::default(),
            expiry_conditions: None,
            url: Secret::default(),
            secret: Secret::default(),
        };
        match provisioning.target {
            TargetConfig::IdentityCenter(IdentityCenterConfig {
                region,
                role_arn,
                instance_arn,
                offboard_disabled_users,
            }) => Self {
                region,
                role_arn,
                instance_arn,
                offboard_disabled_users,
                ..common
            },
            TargetConfig::Google(GoogleConfig {
                resource_name,
                credentials,
                expiry_conditions,
            }) => Self {
                resource_name,
                credentials,
                expiry_conditions,
                ..common
            },
            TargetConfig::Webhook(WebhookConfig { url, secret }) => Self {
                url,
                secret,
                ..common
            },
        }
    }
}

impl JsonSchema for Provisioning {
    fn schema_name() -> Cow<'static, str> {
        Block::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Block::json_schema(generator)
    }
}

impl Block {
    fn key_problem(&self) -> Option<KeyProblem> {
        // No `..` here, so that the compiler asks for each new key to be listed below.
        let Self {
            kind,
            discover,
            region,
            role_arn,
            instance_arn,
            offboard_disabled_users,
            resource_name,
            credentials,
            expiry_conditions,
            url,
            secret,
        } = self;
        let given = [
            ("discover", *discover),
            ("region", !region.is_empty()),
            ("role_arn", role_arn.is_some()),
            ("instance_arn", instance_arn.is_some()),
            ("offboard_disabled_users", *offboard_disabled_users),
            ("resource_name", !resource_name.is_empty()),
            ("credentials", !credentials.0.is_empty()),
            ("expiry_conditions", expiry_conditions.is_some()),
            ("url", !url.0.is_empty()),
            ("secret", !secret.0.is_empty()),
        ];
        let (required, optional): (&[&str], &[&str]) = match kind {
            TargetKind::IdentityCenter => (
                &["region"],
                &[
                    "role_arn",
                    "instance_arn",
                    "discover",
                    "offboard_disabled_users",
                ],
            ),
            TargetKind::Google => (
                &["resource_name", "credentials"],
                &["discover", "expiry_conditions"],
            ),
            TargetKind::Webhook => (&["url", "secret"], &[]),
        };
        let allowed = [required, optional].concat();
        let kind = kind.as_ref();
        given.into_iter().find_map(|(key, is_given)| {
            let message = if !is_given && required.contains(&key) {
                format!("the kind {kind} needs it")
            } else if is_given && !allowed.contains(&key) {
                format!(
                    "is not for the kind {kind}, which takes {}",
                    choices(&allowed)
                )
            } else {
                return None;
            };
            Some(KeyProblem { key, message })
        })
    }
}

impl TargetKind {
    pub fn rules(self) -> &'static dyn TargetRules {
        match self {
            Self::IdentityCenter => &IdentityCenterRules,
            Self::Google => &GoogleRules,
            Self::Webhook => &WebhookRules,
        }
    }

    pub fn check_type(self, resource_type: &str) -> Result<()> {
        match self.rules().resource_types() {
            Some(types) if !types.contains(&resource_type) => Err(Error::invalid(format!(
                "{} serves the resource types {}, not {}",
                self.as_ref(),
                choices(types),
                quote(resource_type)
            ))),
            _ => Ok(()),
        }
    }

    pub fn check_permissions(self, resource_type: &str, permissions: &[String]) -> Result<()> {
        match self.rules().limits().permissions_per_role {
            Some(most) if permissions.len() > most => Err(Error::over_limit(format!(
                "a provisioned role may have at most {most}"
            ))),
            _ => self.rules().check_permissions(resource_type, permissions),
        }
    }

    pub fn check_urn(self, resource: &Identity) -> Result<()> {
        self.check_type(&resource.kind)?;
        self.rules().check_urn(resource)
    }

    /// Refuses access that this kind of target could never provision.
    pub fn check_access(
        self,
        account: &Account,
        resource: &Identity,
        permissions: &[String],
    ) -> Result<()> {
        self.check_urn(resource)
            .and_then(|()| self.rules().check_account(account))
            .and_then(|()| self.check_permissions(&resource.kind, permissions))
            .map_err(|error| Error::refused(Reason::CannotBeProvisioned, error.message))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(block: &Value) -> Provisioning {
        serde_json::from_value(block.clone()).unwrap()
    }

    #[test]
    fn each_kind_is_written_back_as_it_was_read() {
        for block in [
            json!({"kind": "identity_center", "discover": true, "region": "eu-west-1", "role_arn": "arn:aws:iam::1:role/a", "instance_arn": "arn:i", "offboard_disabled_users": true}),
            json!({"kind": "google", "resource_name": "projects/acme", "credentials": "${secret:google}"}),
            json!({"kind": "google", "resource_name": "projects/acme", "credentials": "${secret:google}", "expiry_conditions": false}),
            json!({"kind": "webhook", "url": "https://example.com", "secret": "${secret:hook}"}),
        ] {
            assert!(read(&block).check().is_ok(), "{block}");
            assert_eq!(serde_json::to_value(read(&block)).unwrap(), block);
        }
    }

    #[test]
    fn a_missing_key_or_another_kinds_key_is_named() {
        for (block, expected) in [
            (
                json!({"kind": "identity_center"}),
                "region: the kind identity_center needs it",
            ),
            (
                json!({"kind": "identity_center", "region": "eu-west-1", "url": "https://example.com"}),
                "url: is not for the kind identity_center",
            ),
            (
                json!({"kind": "webhook", "discover": true}),
                "discover: is not for the kind webhook",
            ),
        ] {
            let error = read(&block).check().unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn the_schema_is_the_flat_block_under_its_released_name() {
        let schema = schemars::schema_for!(Provisioning).to_value();
        assert_eq!(schema["title"], "Provisioning");
        assert_eq!(schema["required"], json!(["kind"]));
        assert_eq!(schema["additionalProperties"], false);
        assert_eq!(schema["properties"].as_object().unwrap().len(), 11);
    }
}
