//! The file format of a policy author's example: a request, and the result that it should have.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::domain::appeals::appeal::{AppealStatus, ApprovalStatus};
use crate::json::{Json, Object};
use crate::text::{Labels, Name, Urn};
use crate::time::WrittenDuration;

/// A named test case for a policy.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Example {
    pub example: String,
    /// The members of groups, by id. They take the place of any that the files list.
    #[serde(default)]
    pub groups: BTreeMap<String, Vec<String>>,
    pub request: Request,
    pub expect: Expectation,
}

/// The access request that an example makes.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    #[serde(rename = "as")]
    pub caller: String,
    /// The id, urn or name of a resource in the same files, or the urn of one that is `discovered`.
    pub resource: Urn,
    pub discovered: Option<DiscoveredAs>,
    pub role: Name,
    pub duration: Option<WrittenDuration>,
    pub account_id: Option<Name>,
    pub account_type: Option<Name>,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub details: Object,
    #[serde(default)]
    pub labels: Labels,
    /// The directory's response for the requester.
    pub directory: Option<Json>,
}

/// How discovery would find the resource at its target.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DiscoveredAs {
    /// Needed only if several providers discover.
    pub provider_urn: Option<Name>,
    /// Needed only if the urn fits several of the provider's types.
    #[serde(rename = "type")]
    pub kind: Option<Name>,
    pub name: Option<Urn>,
    /// What discovery would store under `details.__metadata`.
    pub metadata: Option<Object>,
}

/// What an example's request should result in.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expectation {
    pub status: Option<AppealStatus>,
    /// All the steps, in order.
    pub steps: Option<Vec<ExpectedStep>>,
    /// The error's reason, such as `NOT_ELIGIBLE`, or text that its message must contain.
    pub error: Option<String>,
}

/// What one step should look like. Fields that are omitted are not compared.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExpectedStep {
    pub name: Name,
    pub status: Option<ApprovalStatus>,
    /// Addresses, and `group:ID` for all of a group's members.
    pub approvers: Option<Vec<String>>,
}
