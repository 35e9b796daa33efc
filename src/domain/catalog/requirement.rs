//! Requirements: the additional appeals that a policy creates when an appeal is approved.

use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::policy_ref::PolicyRef;
use super::resource::Identity;
use crate::domain::is_default;
use crate::error::{At, Error, Result};
use crate::json::Json;
use crate::text::{Name, Urn, canonical_id};
use crate::time::{Options, Time, WrittenDuration};

/// Additional appeals to create when an approved appeal matches `on`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Requirement {
    // YAML 1.1 tools turn a bare `on` into `true` when they convert a file.
    #[serde(alias = "true")]
    pub on: TriggerSpec,
    pub appeals: Vec<ExtraAppeal>,
}

/// Which appeals a requirement applies to. Every field that is given must match. The first five are regular
/// expressions, matched anywhere unless anchored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "Trigger")]
pub struct TriggerSpec {
    pub provider_type: String,
    pub provider_urn: String,
    pub resource_type: String,
    pub resource_urn: String,
    pub role: String,
    pub conditions: Vec<Condition>,
    pub expression: String,
}

/// A field of the appeal or its resource, and the value that it must have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Condition {
    /// The path of the field, such as `$resource.details.is_pii`.
    pub field: String,
    #[serde(rename = "match")]
    pub expected: Match,
}

/// The value that a condition expects.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Match {
    /// The expected value. If it is left out, the field must be nil or `""`.
    #[serde(default)]
    pub eq: Json,
}

/// One appeal that a requirement makes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExtraAppeal {
    pub resource: ResourceRef,
    pub role: Name,
    #[serde(default, skip_serializing_if = "is_default")]
    pub options: Option<ExtraOptions>,
    /// A policy to use instead of the one that the resource's provider names.
    #[serde(default, skip_serializing_if = "is_default")]
    pub policy: Option<PolicyRef>,
}

/// How long a required appeal's access lasts. Unknown keys are refused, because a misspelled `duration` would
/// mean permanent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ExtraOptions {
    #[serde(default, skip_serializing_if = "is_default")]
    pub duration: Option<WrittenDuration>,
    #[serde(
        default,
        skip_serializing_if = "is_default",
        deserialize_with = "crate::time::rfc3339"
    )]
    pub expiration_date: Option<Time>,
}

/// A reference to a resource. Give either `id` or all of the other four fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ResourceRef {
    pub id: Option<Name>,
    pub provider_type: Option<Name>,
    pub provider_urn: Option<Name>,
    #[serde(rename = "type")]
    pub kind: Option<Name>,
    pub urn: Option<Urn>,
}

/// A validated [`ResourceRef`]: the way to look the resource up.
pub enum ResourceSelector {
    Id(String),
    Identity(Identity),
}

impl ResourceRef {
    pub fn selector(&self) -> Result<ResourceSelector> {
        match self.clone() {
            Self { id: Some(id), .. } => Ok(ResourceSelector::Id(canonical_id(&id))),
            Self {
                provider_type: Some(provider_type),
                provider_urn: Some(provider_urn),
                kind: Some(kind),
                urn: Some(urn),
                ..
            } => Ok(ResourceSelector::Identity(Identity {
                provider_type,
                provider_urn,
                kind,
                urn,
            })),
            _ => Err(Error::invalid(
                "give its id, or its provider_type, provider_urn, type and urn",
            )),
        }
    }
}

impl Requirement {
    pub fn check(&self) -> Result<()> {
        if self.on == TriggerSpec::default() {
            return Err(Error::invalid(
                "needs something to match; `expression: \"true\"` always does",
            )
            .at("on"));
        }
        if self.appeals.is_empty() {
            return Err(Error::invalid("needs at least one appeal").at("appeals"));
        }
        self.appeals
            .iter()
            .enumerate()
            .try_for_each(|(index, extra)| {
                extra
                    .resource
                    .selector()
                    .at("resource")
                    .and_then(|_| extra.options().check())
                    .at_item("appeals", index)
            })
    }
}

impl ExtraAppeal {
    pub fn options(&self) -> Options {
        let given = self.options.clone();
        given.map_or_else(Options::default, |given| Options {
            duration: given.duration,
            expiration_date: given.expiration_date,
            start_date: None,
        })
    }
}

/// The most appeals that one approval may create. Of a transaction's 100 writes, the approval takes four and
/// each required appeal at least three.
const MOST_AT_ONCE: usize = 32;

/// Checks that the requirements that are certain to fire together fit in one transaction: those with the same
/// trigger, plus those that always fire.
pub fn check_they_can_fit(requirements: &[Requirement]) -> Result<()> {
    let always = TriggerSpec {
        expression: "true".into(),
        ..TriggerSpec::default()
    };
    for requirement in requirements {
        let together = requirements
            .iter()
            .filter(|other| other.on == requirement.on || other.on == always);
        let distinct: HashSet<_> = together
            .flat_map(|other| &other.appeals)
            .map(|extra| (&extra.resource, &extra.role))
            .collect();
        if distinct.len() > MOST_AT_ONCE {
            return Err(Error::over_limit(format!(
                "one approval would bring {} appeals, and its transaction holds at most {MOST_AT_ONCE}",
                distinct.len()
            )));
        }
    }
    Ok(())
}
