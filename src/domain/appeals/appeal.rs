//! An appeal and its approvals.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::domain::catalog::policy_ref::PolicyRef;
use crate::domain::catalog::provisioning::TargetKind;
use crate::domain::catalog::resource::Resource;
use crate::domain::journal::{Entry, Journal};
use crate::domain::{is_default, named_enum};
use crate::identity::{Account, is_among, same_account};
use crate::json::{Json, Object};
use crate::text::{Labels, Name};
use crate::time::{Options, Time, WrittenDuration};

named_enum!(AppealStatus { Pending = "pending", Approved = "approved", Rejected = "rejected", Canceled = "canceled" });
named_enum!(ApprovalStatus {
    Pending = "pending", Blocked = "blocked", Skipped = "skipped", Approved = "approved", Rejected = "rejected"
});

/// A request for one role on one resource, for one account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Appeal {
    pub id: String,
    pub status: AppealStatus,
    pub account: Account,
    pub created_by: String,
    /// A copy of the resource from when the appeal was made.
    pub resource: Resource,
    pub role: Name,
    pub permissions: Vec<String>,
    pub policy: PolicyRef,
    /// The start, and the duration or expiration date, that were requested.
    pub options: Options,
    /// `options.duration` as expressions see it: see `AllowedLengths::for_expressions`.
    pub policy_duration: String,
    /// The shortest duration that an approver gave. It stays if their vote is dropped, because others may have
    /// approved on the strength of it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shortened_to: Option<WrittenDuration>,
    /// For a required appeal, the end of the access that required it, if an approver shortened that access.
    #[serde(default, skip_serializing_if = "is_default")]
    pub latest_end: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub details: Object,
    #[serde(default, skip_serializing_if = "is_default")]
    pub labels: Labels,
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    /// The creator's profile from the policy's `iam` directory.
    #[serde(default, skip_serializing_if = "is_default")]
    pub creator: Option<Json>,
    /// One approval for each step of the policy, in order.
    pub approvals: Vec<Approval>,
    /// The id of the grant that this appeal extends: the one that was active when the appeal was made.
    #[serde(default, skip_serializing_if = "is_default")]
    pub extends: Option<String>,
    /// A summary of the extended grant. It is taken when the appeal is made, and again when it is approved.
    #[serde(default, skip_serializing_if = "is_default")]
    pub replaces: Option<ReplacedGrant>,
    /// The id of the appeal whose policy requirement created this one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub required_by: Option<String>,
    /// The appeals that this one's approval created through policy requirements, plus those inherited from the
    /// grant that it replaced.
    #[serde(default, skip_serializing_if = "is_default")]
    pub required: Vec<RequiredAppeal>,
    /// When the policy's `pending_timeout` cancels the appeal if it is still pending.
    #[serde(default, skip_serializing_if = "is_default")]
    pub times_out_at: Option<Time>,
    /// When the appeal was approved, if that was before its start. Any other approved appeal never changes again,
    /// so its `updated_at` is that time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub approved_at: Option<Time>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub grant_id: Option<String>,
    /// The kind of target that provisions the appeal's grant. It is set on approval.
    #[serde(default, skip_serializing_if = "is_default")]
    pub target: Option<TargetKind>,
    pub created_at: Time,
    pub updated_at: Time,
    pub journal: Journal,
}

/// A summary of the grant that an extension replaces.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplacedGrant {
    pub owner: String,
    pub expiration_date: Option<Time>,
    /// Whether the grant has been revoked, in which case the extension cannot be approved. This is not stored:
    /// it is set when an open appeal is read.
    #[serde(skip)]
    pub was_revoked: bool,
}

/// A reference to an appeal that a policy requirement created, for the same account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RequiredAppeal {
    pub id: String,
    pub resource_id: String,
    pub role: Name,
}

/// The state of one policy step on one appeal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Approval {
    pub id: String,
    pub name: Name,
    pub status: ApprovalStatus,
    #[serde(default, skip_serializing_if = "is_default")]
    pub approvers: Vec<String>,
    /// The groups that the step names, each with the members that it had when the approvers were last written.
    #[serde(default, skip_serializing_if = "is_default")]
    pub groups: BTreeMap<String, Vec<String>>,
    /// The approvers who may not decide this step because of separation of duties: see `approvers::Restriction`.
    #[serde(rename = "barred", default, skip_serializing_if = "is_default")]
    pub restricted: Vec<String>,
    /// Whether resolving the approvers is put off until the step is reached. That happens if resolving them
    /// failed while the step's `when` was false.
    #[serde(default, skip_serializing_if = "is_default")]
    pub deferred: bool,
    /// Whether the step shows in lists and inboxes. It does if it is manual and was not skipped when the appeal
    /// was made.
    #[serde(default, skip_serializing_if = "is_default")]
    pub listed: bool,
    /// How many approvals the step needs. It is 0 for an automatic step.
    #[serde(default, skip_serializing_if = "is_default")]
    pub min_approvals: usize,
    #[serde(default, skip_serializing_if = "is_default")]
    pub votes: Vec<Vote>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub actor: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: Option<String>,
    pub updated_at: Time,
}

/// One approver's decision on one step.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Vote {
    pub actor: String,
    pub action: Verdict,
    /// The shorter duration that this approval is for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub duration: Option<WrittenDuration>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: Option<String>,
    pub created_at: Time,
}

/// Whether a vote approves or rejects.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Approve,
    Reject,
}

impl From<&Appeal> for RequiredAppeal {
    fn from(appeal: &Appeal) -> Self {
        Self {
            id: appeal.id.clone(),
            resource_id: appeal.resource.id.clone(),
            role: appeal.role.clone(),
        }
    }
}

impl Approval {
    /// Takes a person off the step. A vote that they gave stops counting, but stays in the history.
    pub(super) fn remove_approver(&mut self, person: &str) {
        self.approvers.retain(|it| !same_account(it, person));
        self.votes.retain(|vote| !same_account(&vote.actor, person));
        for members in self.groups.values_mut() {
            members.retain(|it| !same_account(it, person));
        }
    }

    pub fn has_vote_of(&self, person: &str) -> bool {
        self.votes
            .iter()
            .any(|vote| same_account(&vote.actor, person))
    }

    /// Whether this approver can still vote: they are not restricted and have not voted.
    pub fn is_open_to(&self, approver: &str) -> bool {
        !is_among(approver, &self.restricted) && !self.has_vote_of(approver)
    }
}

impl Appeal {
    /// Who can decide this step now.
    pub fn waiting_for(&self, step: usize) -> Vec<String> {
        let approval = &self.approvals[step];
        if !self.is_pending() || approval.status != ApprovalStatus::Pending {
            return Vec::new();
        }
        approval
            .approvers
            .iter()
            .filter(|person| approval.is_open_to(person))
            .cloned()
            .collect()
    }

    /// Whether the step is still to be decided: it is pending, or comes after the one that is.
    pub fn is_undecided(&self, step: usize) -> bool {
        self.is_pending()
            && matches!(
                self.approvals[step].status,
                ApprovalStatus::Pending | ApprovalStatus::Blocked
            )
    }

    /// Whether the step is undecided and would have too few eligible approvers without these people, whose votes
    /// do not count either.
    pub fn cannot_pass_without(&self, step: usize, addresses: &[String]) -> bool {
        let approval = &self.approvals[step];
        let eligible = approval
            .approvers
            .iter()
            .filter(|approver| !is_among(approver, &approval.restricted));
        let (lost, left): (Vec<_>, Vec<_>) = eligible.partition(|it| is_among(it, addresses));
        self.is_undecided(step) && !lost.is_empty() && left.len() < approval.min_approvals
    }

    pub fn was_approved_by(&self, person: &str) -> bool {
        let mut votes = self.approvals.iter().flat_map(|approval| &approval.votes);
        votes.any(|vote| vote.action == Verdict::Approve && same_account(&vote.actor, person))
    }

    pub fn is_pending(&self) -> bool {
        self.status == AppealStatus::Pending
    }

    /// Whether this person made the appeal or would get the access.
    pub fn belongs_to(&self, person: &str) -> bool {
        same_account(person, &self.created_by) || same_account(person, &self.account.id)
    }

    pub fn record(&mut self, entry: Entry) {
        self.updated_at = entry.time;
        self.journal.record(entry);
    }

    /// Adds a journal entry about one step, and returns the step for the caller to update.
    pub fn record_on_step(&mut self, step: usize, entry: Entry) -> &mut Approval {
        self.record(entry.on_step(&self.approvals[step].name));
        self.approvals[step].updated_at = self.updated_at;
        &mut self.approvals[step]
    }

    pub fn snapshot(&self) -> AppealSnapshot {
        AppealSnapshot {
            id: self.id.clone(),
            status: self.status,
            approvals: self.approvals.clone(),
            grant_id: self.grant_id.clone(),
            replaces: self.replaces.clone(),
            required: self.required.clone(),
            updated_at: self.updated_at,
        }
    }

    /// The appeal as it was when the snapshot was taken.
    pub fn restored_from(self, first: AppealSnapshot) -> Self {
        Self {
            status: first.status,
            approvals: first.approvals,
            grant_id: first.grant_id,
            replaces: first.replaces,
            required: first.required,
            updated_at: first.updated_at,
            // A snapshot is taken when the appeal is made, before any vote.
            shortened_to: None,
            ..self
        }
    }
}

/// The fields of an appeal that can change after it is made. An idempotency record keeps them, so that a
/// repeated request gets its original response.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AppealSnapshot {
    pub id: String,
    status: AppealStatus,
    approvals: Vec<Approval>,
    grant_id: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    replaces: Option<ReplacedGrant>,
    #[serde(default, skip_serializing_if = "is_default")]
    required: Vec<RequiredAppeal>,
    updated_at: Time,
}
