//! Tells an approver what their approval would do.

use maud::{Markup, html};

use super::parts;
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::appeals::next_steps::NextSteps;
use crate::domain::catalog::resource::Resource;
use crate::service::ApprovalPreview;
use crate::service::lists::role_names::RoleNames;

/// The resources whose role names [`of_approval`] needs.
pub fn resources(preview: &ApprovalPreview) -> Vec<&Resource> {
    let appeals = preview.required.iter().flatten().chain([&preview.after]);
    appeals.map(|appeal| &appeal.resource).collect()
}

/// It is empty if the approval would be refused, which the appeal's facts explain.
pub fn of_approval(preview: &ApprovalPreview, step: usize, names: &RoleNames) -> Markup {
    if preview.refusal.is_some() {
        return html! {};
    }
    let is_later = preview.forecast.is_scheduled();
    html! {
        div.note {
            p { (next(preview, step)) }
            @match preview.required.as_deref() {
                None => { p { "The policy may add other access, which could not be checked just now." } }
                Some(required) => { @for appeal in required { p { (required_access(appeal, names, is_later)) } } }
            }
        }
    }
}

fn next(preview: &ApprovalPreview, step: usize) -> Markup {
    let next = NextSteps::of(&preview.after, &preview.forecast, step);
    html! {
        @if next.is_last {
            strong { "Yours is the last approval." } " It grants this access"
            @if let Some(start) = preview.after.scheduled_start() { " from " (parts::time(start)) }
            "."
        }
        @if next.approvals_needed > 0 {
            "After yours, this step needs " (parts::counted(next.approvals_needed, "more approval")) ". "
        }
        @if !next.later_steps.is_empty() {
            "After this step, it goes to " strong { (next.later_steps.join(", then ")) } ". "
        }
        @if let Some(step) = next.rejecting_step {
            "Even with every approval, the automatic step " strong { (step) } " would reject it."
        }
    }
}

fn required_access(appeal: &Appeal, names: &RoleNames, is_later: bool) -> Markup {
    let role = names.of(&appeal.role, &appeal.resource);
    let access = html! {
        strong { (parts::role_on_with_urn(role, &appeal.resource)) }
        " · " (parts::length(&appeal.length()))
    };
    html! {
        @if is_later { "At the start, it also " } @else { "It also " }
        @match appeal.status {
            AppealStatus::Approved => {
                "grants " (access)
                @if !appeal.permissions.is_empty() { " · " (permissions(appeal)) }
            }
            AppealStatus::Pending => { "requests " (access) ", which needs its own approval." }
            _ => { "requests " (access) ", which its policy would reject." }
        }
    }
}

/// The first few permissions. A role may have thousands, and the inbox shows many appeals.
fn permissions(appeal: &Appeal) -> Markup {
    const SHOWN: usize = 3;
    let shown = appeal.permissions.iter().take(SHOWN);
    let shown: Vec<_> = shown.map(String::as_str).collect();
    html! {
        (parts::quoted(&shown.join(", ")))
        @if appeal.permissions.len() > SHOWN { " and " (appeal.permissions.len() - SHOWN) " more" }
    }
}
