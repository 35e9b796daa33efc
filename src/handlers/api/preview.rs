//! What the caller's approval of an appeal would do.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::appeals::next_steps::NextSteps;
use crate::domain::permissions::Caller;
use crate::error::{Error, Result};
use crate::handlers::views::{OpenEnum, Resource};
use crate::identity::is_among;
use crate::service::Service;
use crate::text::Name;

/// What would happen, as things stand, if the caller approved the step that waits for them.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct ApprovalPreview {
    pub step: String,
    /// Whether this approval grants the access.
    pub is_last_approval: bool,
    /// How many more approvals the same step would need.
    pub approvals_needed: usize,
    /// The later steps that people would decide, in order.
    pub later_steps: Vec<String>,
    /// An automatic step that would reject the appeal even with every approval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rejecting_step: Option<String>,
    /// What the policy's requirements would add at the last approval. Omitted if that could not be worked out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub required_access: Option<Vec<RequiredAccess>>,
}

/// Access that a policy's requirement would request for the same account.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct RequiredAccess {
    /// `approved` if it would be granted at once, or `pending` if it would need its own approval.
    pub status: OpenEnum<AppealStatus>,
    pub resource: Resource,
    pub role: Name,
    pub permissions: Vec<String>,
    pub access_length: String,
}

/// Why the appeal cannot be approved, or else, if a step waits for the caller, what their approval would do.
pub async fn refusal_or_preview(
    service: &Service,
    caller: &Caller,
    appeal: &Appeal,
) -> Result<(Option<Error>, Option<ApprovalPreview>)> {
    let is_theirs = |step: &usize| is_among(&caller.email, &appeal.waiting_for(*step));
    let Some(step) = (0..appeal.approvals.len()).find(is_theirs) else {
        return Ok((service.approval_refusal(appeal).await?, None));
    };
    let mut previews = service.preview_approvals(caller, &[(appeal, step)]).await?;
    let preview = previews.remove(0);
    if preview.refusal.is_some() {
        return Ok((preview.refusal, None));
    }
    let next = NextSteps::of(&preview.after, &preview.forecast, step);
    let required = preview.required;
    let view = ApprovalPreview {
        step: appeal.approvals[step].name.to_string(),
        is_last_approval: next.is_last,
        approvals_needed: next.approvals_needed,
        later_steps: next.later_steps.into_iter().map(Into::into).collect(),
        rejecting_step: next.rejecting_step.map(Into::into),
        required_access: required.map(|all| all.into_iter().map(Into::into).collect()),
    };
    Ok((None, Some(view)))
}

impl From<Appeal> for RequiredAccess {
    fn from(appeal: Appeal) -> Self {
        Self {
            status: appeal.status.into(),
            access_length: appeal.length().to_string(),
            resource: appeal.resource.into(),
            role: appeal.role,
            permissions: appeal.permissions,
        }
    }
}
