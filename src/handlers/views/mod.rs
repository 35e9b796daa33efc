//! Records as the API sends them, with Guardian's field names. These types are separate from the stored
//! records of the same names in `domain`, so that either form can change alone.
//!
//! The command line deserializes the same types, possibly from an older or a newer server. So a shared
//! response type, here or beside its handler:
//!
//! - has `#[serde(default)]`, so that a missing field reads as empty;
//! - has `#[schemars(!default)]`, which keeps those defaults out of the OpenAPI document;
//! - wraps each enum in [`OpenEnum`], and never denies unknown fields.

mod compat;

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::domain::appeals::appeal::{self, AppealStatus, ApprovalStatus, Vote};
use crate::domain::appeals::steps;
use crate::domain::catalog::resource;
use crate::domain::catalog::usage::Usage;
use crate::domain::grants::grant::{self, AppealWithGrant, GrantStatus};
use crate::domain::journal::{Action, Entry};
use crate::domain::lists::listing::{Page, Total};
use crate::domain::permissions::Caller;
use crate::json::{Json, Object};
use crate::text::{Labels, Name, Urn};
use crate::time::{Options, Time, WrittenDuration};
pub use compat::{OpenEnum, ignoring_unknown_fields};

/// A request for one role on one resource, for one account.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Appeal {
    pub id: String,
    pub status: OpenEnum<AppealStatus>,
    pub resource_id: String,
    pub policy_id: Name,
    pub policy_version: u32,
    pub account_id: Name,
    pub account_type: Name,
    pub created_by: String,
    pub role: Name,
    pub permissions: Vec<String>,
    pub options: Options,
    /// How long the access lasts, after any approver shortened it: such as `3 days 4 hours` or `permanent`.
    pub access_length: String,
    /// The shortest duration that an approver gave. `options.duration` stays what was requested.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approved_duration: Option<WrittenDuration>,
    /// The appeal is approved, and gets its grant at `options.start_date`. Omitted when false.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_scheduled: bool,
    pub description: String,
    pub details: Object,
    pub labels: Labels,
    /// The requester's record in the policy's directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub creator: Option<Json>,
    pub resource: Resource,
    pub approvals: Vec<Approval>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant: Option<Grant>,
    /// The appeal whose requirement created this appeal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub required_by: Option<String>,
    /// The appeals that the policy's requirements created when this appeal was approved.
    pub required_appeal_ids: Vec<String>,
    /// The active grant that this appeal replaces. Shown to approvers and to people responsible for that grant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces_grant: Option<ReplacedGrant>,
    /// Why the last approval of this pending appeal would be refused. Set only when the appeal is read on its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cannot_be_approved: Option<String>,
    /// Why this scheduled appeal would be canceled at its start. Set only when the appeal is read on its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cannot_start: Option<String>,
    /// When the appeal will be canceled if it is still pending.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lapses_at: Option<Time>,
    pub created_at: Time,
    pub updated_at: Time,
}

/// The grant that an appeal replaces if it is approved.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct ReplacedGrant {
    pub id: String,
    /// Omitted, as are `is_permanent` and `expiration_date`, for an appeal that an earlier release stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub is_permanent: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expiration_date: Option<Time>,
    /// If true, the appeal can no longer be approved.
    pub was_revoked: bool,
}

impl ReplacedGrant {
    fn of(appeal: &appeal::Appeal) -> Option<Self> {
        let replaced = appeal.replaces.as_ref();

        Some(Self {
            id: appeal.extends.clone()?,
            owner: replaced.map(|grant| grant.owner.clone()),
            is_permanent: replaced.map(|grant| grant.expiration_date.is_none()),
            expiration_date: replaced.and_then(|grant| grant.expiration_date),
            was_revoked: replaced.is_some_and(|grant| grant.was_revoked),
        })
    }
}

/// A group that a step names.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct ApproverGroup {
    pub id: String,
    pub members: Vec<String>,
}

/// The state of one step of the policy on one appeal.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Approval {
    pub id: String,
    pub name: Name,
    pub appeal_id: String,
    pub status: OpenEnum<ApprovalStatus>,
    pub policy_id: Name,
    pub policy_version: u32,
    pub approvers: Vec<String>,
    /// The groups that the step names, each with the approvers who come from it. Omitted if it names none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub approver_groups: Vec<ApproverGroup>,
    /// The approvers who can decide the step now. Excludes anyone who has voted or whom the policy does not let vote.
    pub waiting_for: Vec<String>,
    /// How many approvals the step needs. 0 on an auto step.
    pub min_approvals: usize,
    // The command line does not show votes, so it does not depend on their form.
    #[serde(skip_deserializing)]
    #[schemars(!skip_deserializing)]
    pub votes: Vec<Vote>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Only in a dry run: each expression that ran for this step, and its value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluations: Option<Vec<Evaluation>>,
    pub created_at: Time,
    pub updated_at: Time,
}

/// The access that an approved appeal gave.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Grant {
    pub id: String,
    pub status: OpenEnum<GrantStatus>,
    /// Empty for an imported grant.
    pub appeal_id: String,
    pub account_id: Name,
    pub account_type: Name,
    pub resource_id: String,
    pub role: Name,
    pub permissions: Vec<String>,
    pub is_permanent: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expiration_date: Option<Time>,
    pub source: Cow<'static, str>,
    /// `pending`, `active`, `failed` or `inactive`. Empty if nothing provisions the grant or reports on it.
    pub status_in_provider: String,
    /// Why the access has not yet been provisioned or removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provisioning_error: Option<String>,
    /// Why access was left in place when the grant ended, or that an active grant's access is missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provisioning_note: Option<String>,
    /// How to use the access: the role's current `instructions`. Set on an active grant that is read on its own, with
    /// its appeal, or in a list of grants. One page of a list has at most 512 KiB of these and of `url`.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub instructions: String,
    /// Where to use the access: the role's current `url`. Set when `instructions` would be.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub url: String,
    pub owner: String,
    pub created_by: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoked_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoke_reason: Option<String>,
    pub resource: Resource,
    pub created_at: Time,
    pub updated_at: Time,
}

/// Something that access can be requested to.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Resource {
    pub id: String,
    pub provider_type: Name,
    pub provider_urn: Name,
    #[serde(rename = "type")]
    pub kind: Name,
    pub urn: Urn,
    pub name: Urn,
    pub details: Object,
    pub labels: Labels,
    pub is_deleted: bool,
    /// Discovery keeps the resource, or its `details.__metadata`, up to date. Omitted when false.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_discovered: bool,
    /// Discovery created the resource, and deletes it when the target no longer has it. Omitted when false.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_created_by_discovery: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_id: Option<String>,
    /// Child resources. Filled only when the resource is read or written on its own.
    pub children: Vec<Resource>,
    pub created_at: Time,
    pub updated_at: Time,
}

/// An expression that ran, and its result.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Evaluation {
    /// `when`, `approve_if` or `approvers`.
    pub field: Cow<'static, str>,
    pub expression: String,
    pub value: Json,
}

/// One change to an appeal or a grant.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct HistoryEntry {
    pub action: OpenEnum<Action>,
    /// An email address, `system`, or `provisioning` for the revoke of a self-approved grant.
    pub actor: String,
    pub time: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<String>,
    /// The approver, owner, approved duration, reported status or other grant that the change refers to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// Orders the changes to one account's access to one role, across grants.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sequence: Option<u64>,
    /// How the caller came in: `header`, `iam`, `jwt`, `page`, `command_line` or `slack`. An entry of `system` has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub via: Option<String>,
    /// The id of the request that made the change, as in the logs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    /// The ARN of the IAM role or user that signed that request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signer: Option<String>,
}

/// The paging fields of a list.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct PageInfo {
    /// The number of items in the list. Omitted when there are too many to count in one request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total: Option<usize>,
    /// A lower bound on the number of items, sent when `total` is omitted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total_at_least: Option<usize>,
    /// The `page_token` of the next page. Empty on the last page.
    pub next_page_token: String,
}

/// Separates a page into its items, each converted by `view`, and its paging fields.
pub fn split<T, V>(page: Page<T>, view: impl FnMut(T) -> V) -> (Vec<V>, PageInfo) {
    let page = page.map(view);
    let (total, total_at_least) = match page.total {
        Total::Exactly(count) => (Some(count), None),
        Total::AtLeast(count) => (None, Some(count)),
    };
    let page_info = PageInfo {
        total,
        total_at_least,
        next_page_token: page.next_token.unwrap_or_default(),
    };
    (page.items, page_info)
}

impl Appeal {
    pub fn new(
        AppealWithGrant { appeal, grant }: AppealWithGrant,
        viewer: &Caller,
        now: Time,
    ) -> Self {
        let access_length = appeal.length().to_string();
        let is_scheduled = appeal.is_scheduled();
        let replaces_grant =
            ReplacedGrant::of(&appeal).filter(|_| viewer.sees_what_it_replaces(&appeal));
        let lapses_at = appeal.lapses_at().filter(|_| !is_scheduled);
        let waiting_for: Vec<_> = (0..appeal.approvals.len())
            .map(|step| appeal.waiting_for(step))
            .collect();
        let options = Options {
            expiration_date: appeal.expiration_date(),
            ..appeal.options
        };
        let approval = |(approval, waiting_for): (appeal::Approval, _)| Approval {
            waiting_for,
            id: approval.id,
            name: approval.name,
            appeal_id: appeal.id.clone(),
            status: approval.status.into(),
            policy_id: appeal.policy.id.clone(),
            policy_version: appeal.policy.version,
            approvers: approval.approvers,
            approver_groups: (approval.groups.into_iter())
                .map(|(id, members)| ApproverGroup { id, members })
                .collect(),
            min_approvals: approval.min_approvals,
            votes: approval.votes,
            actor: approval.actor,
            reason: approval.reason,
            evaluations: None,
            created_at: appeal.created_at,
            updated_at: approval.updated_at,
        };
        Self {
            approvals: appeal
                .approvals
                .into_iter()
                .zip(waiting_for)
                .map(approval)
                .collect(),
            id: appeal.id,
            status: appeal.status.into(),
            resource_id: appeal.resource.id.clone(),
            policy_id: appeal.policy.id,
            policy_version: appeal.policy.version,
            account_id: appeal.account.id,
            account_type: appeal.account.kind,
            created_by: appeal.created_by,
            role: appeal.role,
            permissions: appeal.permissions,
            options,
            access_length,
            approved_duration: appeal.shortened_to,
            is_scheduled,
            description: appeal.description,
            details: appeal.details,
            labels: appeal.labels,
            creator: appeal.creator,
            resource: appeal.resource.into(),
            grant: grant.map(|grant| Grant::new(grant, now)),
            required_by: appeal.required_by,
            required_appeal_ids: appeal
                .required
                .into_iter()
                .map(|required| required.id)
                .collect(),
            replaces_grant,
            cannot_be_approved: None,
            cannot_start: None,
            lapses_at,
            created_at: appeal.created_at,
            updated_at: appeal.updated_at,
        }
    }
}

impl Grant {
    pub fn with_usage(mut self, usage: Option<Usage>) -> Self {
        if let Some(Usage { instructions, url }) = usage {
            (self.instructions, self.url) = (instructions, url);
        }
        self
    }

    pub fn new(grant: grant::Grant, now: Time) -> Self {
        Self {
            status: grant.status_at(now).into(),
            source: grant.source().as_ref().to_owned().into(),
            id: grant.id,
            appeal_id: grant.appeal_id,
            account_id: grant.account.id,
            account_type: grant.account.kind,
            resource_id: grant.resource.id.clone(),
            role: grant.role,
            permissions: grant.permissions,
            is_permanent: grant.expiration_date.is_none(),
            expiration_date: grant.expiration_date,
            status_in_provider: grant
                .status_in_provider
                .map(|status| status.as_ref().into())
                .unwrap_or_default(),
            provisioning_error: grant.provisioning_error,
            provisioning_note: grant.provisioning_note,
            instructions: String::new(),
            url: String::new(),
            owner: grant.owner,
            created_by: grant.created_by,
            revoked_by: grant
                .revocation
                .as_ref()
                .map(|revocation| revocation.by.clone()),
            revoked_at: grant.revocation.as_ref().map(|revocation| revocation.at),
            revoke_reason: grant.revocation.and_then(|revocation| revocation.reason),
            resource: grant.resource.into(),
            created_at: grant.created_at,
            updated_at: grant.updated_at,
        }
    }
}

impl From<resource::Resource> for Resource {
    fn from(resource: resource::Resource) -> Self {
        Self {
            was_created_by_discovery: resource.was_made_by_discovery(),
            id: resource.id,
            provider_type: resource.identity.provider_type,
            provider_urn: resource.identity.provider_urn,
            kind: resource.identity.kind,
            urn: resource.identity.urn,
            name: resource.name,
            details: resource.details,
            labels: resource.labels,
            is_deleted: resource.is_deleted,
            is_discovered: resource.discovered.is_some(),
            parent_id: resource.parent_id,
            children: Vec::new(),
            created_at: resource.created_at,
            updated_at: resource.updated_at,
        }
    }
}

impl From<&steps::Evaluation> for Evaluation {
    fn from(evaluation: &steps::Evaluation) -> Self {
        Self {
            field: evaluation.field.into(),
            expression: evaluation.expression.clone(),
            value: evaluation.value.clone(),
        }
    }
}

impl From<Entry> for HistoryEntry {
    fn from(entry: Entry) -> Self {
        Self {
            action: entry.action.into(),
            actor: entry.actor,
            time: entry.time,
            reason: entry.reason,
            step: entry.step,
            value: entry.value,
            sequence: entry.sequence,
            via: entry.via.map(|via| via.as_ref().into()),
            request_id: entry.request_id,
            signer: entry.signer.map(|signer| signer.arn()),
        }
    }
}
