//! An appeal's steps, as a timeline.

use maud::{Markup, html};

use super::parts;
use crate::domain::appeals::appeal::{Appeal, AppealStatus, Approval, ApprovalStatus, Verdict};
use crate::identity::is_among;

/// `forecast`, from `Service::forecast`, says which later steps will not need anyone. `below` gives extra markup
/// for the step at an index.
pub fn timeline(appeal: &Appeal, forecast: &Appeal, below: impl Fn(usize) -> Markup) -> Markup {
    html! {
        ol.steps {
            @for (index, step) in appeal.approvals.iter().enumerate() {
                @let bypassed = bypassed(appeal, forecast, index);
                li class=(bypassed.map_or(css_class(appeal, step), |_| "skipped")) {
                    p {
                        strong { (step.name) } " "
                        span.faint { (bypassed.map_or_else(|| state(appeal, step), String::from)) }
                    }
                    @if bypassed.is_none() { (people(appeal, step)) }
                    (below(index))
                }
            }
        }
    }
}

/// Such as `Step 2 of 3: privacy`. It counts the steps that people have decided or will decide.
pub fn position(appeal: &Appeal, forecast: &Appeal, index: usize) -> String {
    let needs_people = |at: &usize| {
        let step = &appeal.approvals[*at];
        step.min_approvals > 0
            && step.status != ApprovalStatus::Skipped
            && bypassed(appeal, forecast, *at).is_none()
    };
    let number = (0..=index).filter(needs_people).count();
    let step = &appeal.approvals[index];
    let mut words = match (0..appeal.approvals.len()).filter(needs_people).count() {
        1 => format!("Step: {}", step.name),
        all => format!("Step {number} of {all}: {}", step.name),
    };
    if step.min_approvals > 1 {
        words += &format!(" ({})", approval_count(step));
    }
    words
}

/// Why a step that has not been reached will neither wait for anyone nor pass, if it will not.
fn bypassed(appeal: &Appeal, forecast: &Appeal, index: usize) -> Option<&'static str> {
    if !appeal.is_pending() || appeal.approvals[index].status != ApprovalStatus::Blocked {
        return None;
    }
    match forecast.approvals[index].status {
        ApprovalStatus::Skipped => Some("will be skipped, as things stand"),
        ApprovalStatus::Rejected => Some("will reject the appeal, as things stand"),
        ApprovalStatus::Blocked if forecast.status == AppealStatus::Rejected => {
            Some("will not be reached, as things stand")
        }
        _ => None,
    }
}

pub fn is_open(appeal: &Appeal, step: &Approval) -> bool {
    appeal.is_pending()
        && matches!(
            step.status,
            ApprovalStatus::Pending | ApprovalStatus::Blocked
        )
}

fn approval_count(step: &Approval) -> String {
    format!("{} of {} approvals", step.votes.len(), step.min_approvals)
}

fn css_class<'a>(appeal: &Appeal, step: &'a Approval) -> &'a str {
    match step.status {
        ApprovalStatus::Pending | ApprovalStatus::Blocked if !appeal.is_pending() => "skipped",
        _ => step.status.as_ref(),
    }
}

fn state(appeal: &Appeal, step: &Approval) -> String {
    let is_automatic = step.min_approvals == 0;
    match step.status {
        ApprovalStatus::Approved if is_automatic => "passed automatically".into(),
        ApprovalStatus::Rejected if is_automatic => "rejected automatically".into(),
        ApprovalStatus::Approved => "approved".into(),
        ApprovalStatus::Rejected => "rejected".into(),
        ApprovalStatus::Skipped => "skipped".into(),
        _ if !appeal.is_pending() => "never decided".into(),
        ApprovalStatus::Blocked if is_automatic => "comes later, and is automatic".into(),
        ApprovalStatus::Blocked if step.deferred => "comes later, if it applies".into(),
        ApprovalStatus::Blocked if step.min_approvals > 1 => {
            format!("comes later, and needs {} approvals", step.min_approvals)
        }
        ApprovalStatus::Blocked => "comes later".into(),
        ApprovalStatus::Pending if !step.votes.is_empty() => {
            format!("has {}", approval_count(step))
        }
        ApprovalStatus::Pending if step.min_approvals > 1 => {
            format!("needs {} approvals", step.min_approvals)
        }
        ApprovalStatus::Pending => "needs one approval".into(),
    }
}

fn people(appeal: &Appeal, step: &Approval) -> Markup {
    let is_in_no_group = |it: &&String| !step.groups.values().any(|all| is_among(it, all));
    html! {
        @for vote in &step.votes {
            p.vote {
                bdi { (vote.actor) }
                @match vote.action {
                    Verdict::Approve => { " approved" }
                    Verdict::Reject => { " rejected" }
                }
            }
            @if let Some(reason) = &vote.reason { blockquote { (parts::quoted(reason)) } }
        }
        @if let Some(reason) = step.reason.as_ref().filter(|_| step.votes.is_empty()) {
            blockquote { (parts::quoted(reason)) }
        }
        @if is_open(appeal, step) {
            (chips(step, step.approvers.iter().filter(is_in_no_group)))
            @for (id, members) in &step.groups {
                p.faint { "The group " bdi { (id) } @if members.is_empty() { " has no one who can decide" } @else { ":" } }
                (chips(step, members.iter()))
            }
            @if !step.deferred && step.approvers.len() < step.min_approvals + step.restricted.len() {
                p.note.warn { "Too few approvers are left. An admin can add one." }
            }
        }
    }
}

/// Those of `people` who have not voted on the step.
fn chips<'a>(step: &Approval, people: impl Iterator<Item = &'a String>) -> Markup {
    let undecided: Vec<_> = people.filter(|it| !step.has_vote_of(it)).collect();
    html! {
        @if !undecided.is_empty() {
            ul.chips {
                @for person in undecided {
                    li {
                        bdi { (person) }
                        @if is_among(person, &step.restricted) { span.faint { " (may not decide)" } }
                    }
                }
            }
        }
    }
}
