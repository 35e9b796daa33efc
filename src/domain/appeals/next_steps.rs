//! What is left of an appeal's steps after one more approval. The page and the API both report this.

use super::appeal::{Appeal, AppealStatus, Approval, ApprovalStatus};

/// What would follow an approval, as things stand.
pub struct NextSteps<'a> {
    /// Whether the approval grants the access.
    pub is_last: bool,
    /// How many more approvals the same step would need.
    pub approvals_needed: usize,
    /// The names of the later steps that people would decide, in order.
    pub later_steps: Vec<&'a str>,
    /// The name of an automatic step that would reject the appeal even with every approval.
    pub rejecting_step: Option<&'a str>,
}

impl<'a> NextSteps<'a> {
    /// `after` is the appeal right after the approval of `step`, and `forecast` is as far as it would get if the
    /// remaining approvers approved too.
    pub fn of(after: &Appeal, forecast: &'a Appeal, step: usize) -> Self {
        let own = &after.approvals[step];
        let later = &forecast.approvals[step + 1..];
        let rejecting = later
            .iter()
            .find(|later| later.status == ApprovalStatus::Rejected);
        let needs_people = |later: &&Approval| {
            later.min_approvals > 0
                && match later.status {
                    ApprovalStatus::Skipped => false,
                    ApprovalStatus::Blocked => rejecting.is_none(),
                    _ => true,
                }
        };
        let later_steps = later.iter().filter(needs_people);
        Self {
            is_last: after.status == AppealStatus::Approved,
            approvals_needed: match own.status {
                ApprovalStatus::Pending => own.min_approvals.saturating_sub(own.votes.len()),
                _ => 0,
            },
            later_steps: later_steps.map(|later| &*later.name).collect(),
            rejecting_step: rejecting.map(|rejecting| &*rejecting.name),
        }
    }
}
