//! Status badges for appeals and grants.

use chrono::TimeDelta;
use maud::{Markup, html};

use super::parts;
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::grants::grant::{Grant, ProviderStatus};
use crate::domain::grants::phase::GrantPhase;
use crate::domain::grants::remainder::Remainder;
use crate::time::Time;

pub fn of_appeal(appeal: &Appeal) -> Markup {
    match appeal.status {
        AppealStatus::Pending => html! { span.badge.warn { "Pending" } },
        AppealStatus::Approved if appeal.is_scheduled() => {
            html! { span.badge.good { "Scheduled" } }
        }
        AppealStatus::Approved => html! { span.badge.good { "Approved" } },
        AppealStatus::Rejected => html! { span.badge.bad { "Rejected" } },
        AppealStatus::Canceled if appeal.start_failure().is_some() => {
            html! { span.badge.bad { "Could not start" } }
        }
        AppealStatus::Canceled if appeal.lapse_reason().is_some() => {
            html! { span.badge { "Lapsed" } }
        }
        AppealStatus::Canceled => html! { span.badge { "Canceled" } },
    }
}

/// Whether the appeal's status may change while the script follows it, which it does for a quarter of an hour.
pub fn will_change(appeal: &Appeal, now: Time) -> bool {
    let is_near = |start: Time| start - now < TimeDelta::minutes(15);
    appeal.is_pending() || appeal.scheduled_start().is_some_and(is_near)
}

pub fn of_grant(grant: &Grant, now: Time) -> Markup {
    html! {
        @match grant.phase(now) {
            GrantPhase::Active { .. } => { span.badge.good { "Active" } }
            GrantPhase::Replaced { .. } => { span.badge { "Replaced" } }
            GrantPhase::Revoked { .. } => { span.badge { "Revoked" } }
            GrantPhase::Expired { .. } => { span.badge { "Expired" } }
        }
        @if let Some(target) = at_target(grant, now) { " " (target) }
    }
}

/// The badge for the access's status in the target system, if that status is known.
pub fn at_target(grant: &Grant, now: Time) -> Option<Markup> {
    use ProviderStatus::{Active, Failed, Inactive, Pending};

    // A replaced grant's access went on under the extension, so only a removal that is still open matters.
    if matches!(grant.phase(now), GrantPhase::Replaced { .. }) && !grant.awaits_removal(now) {
        return None;
    }
    let has_error = grant.provisioning_error.is_some();
    let (tone, words) = match (grant.is_active(now), grant.status_in_provider?) {
        (true, Pending) => ("warn", "Being set up"),
        (true, Active) => ("good", "In place"),
        (true, Failed) => ("bad", "Set-up failed"),
        (true, Inactive) => ("warn", "Not in place"),
        (false, Inactive) => match grant.remainder(now) {
            Some(Remainder::LeftInPlace) => ("warn", "Left in place"),
            Some(Remainder::SharedWithAnotherGrant) => ("plain", "Kept for another grant"),
            Some(Remainder::Dismissed) => ("plain", "Closed by an admin"),
            None => ("plain", "Removed"),
        },
        (false, _) if grant.target.is_some() && has_error => ("bad", "Not yet removed"),
        (false, _) if grant.target.is_some() => ("warn", "Being removed"),
        (false, Active) => ("warn", "Reported in place"),
        (false, Pending | Failed) => return None,
    };
    Some(html! { span class={ "badge " (tone) } { (words) } })
}

/// Whether the grant's access is being set up or removed, so that its status will change with no one acting.
pub fn is_in_progress(grant: &Grant, now: Time) -> bool {
    let is_being_set_up = grant.status_in_provider == Some(ProviderStatus::Pending);
    grant.is_active(now) && is_being_set_up || grant.awaits_removal(now)
}

/// Why the access could not be set up or removed, if there was a problem.
pub fn provisioning_problems(grant: &Grant) -> Markup {
    html! {
        @if let Some(error) = &grant.provisioning_error { p.note.bad { (parts::quoted(error)) } }
        @if let Some(note) = &grant.provisioning_note { p.note.warn { (parts::quoted(note)) } }
    }
}

/// The label of the button that requests an active grant's access again.
pub fn extend_label(grant: &Grant) -> &'static str {
    if grant.is_missing {
        "Ask again"
    } else {
        "Extend"
    }
}

/// Such as `Ends in 3 days` or `Ended 2 hours ago`.
pub fn end(grant: &Grant, now: Time) -> Markup {
    let phase = grant.phase(now);
    html! {
        @match phase.end() {
            Some(end) if phase.is_active() => { "Ends " (parts::relative(end, now)) }
            Some(end) => { "Ended " (parts::relative(end, now)) }
            None => { "No end date" }
        }
    }
}
