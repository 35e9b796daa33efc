//! Why an action cannot be taken, in words for the page: who got there first, and what to do next.
//!
//! These are worked out from the appeal as it is now, and not from the error that the action met. That lets a
//! result's address name only what was tried, so that it survives Back and a reload, and no link can put words on
//! the screen.

use crate::domain::appeals::actions::find_step;
use crate::domain::appeals::appeal::{Appeal, AppealStatus, ApprovalStatus, Verdict, Vote};
use crate::domain::grants::grant::Grant;
use crate::domain::grants::phase::GrantPhase;
use crate::error::{Error, Reason, Result, quote};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::view::facts;
use crate::identity::{SYSTEM, is_among};
use crate::time::Time;

/// Whether the viewer's vote on this step is stored with this verdict.
pub fn has_voted(request: &PageRequest<'_>, appeal: &Appeal, step: &str, verdict: Verdict) -> bool {
    own_vote(request, appeal, step).is_some_and(|vote| vote.action == verdict)
}

pub fn own_vote<'a>(request: &PageRequest<'_>, appeal: &'a Appeal, step: &str) -> Option<&'a Vote> {
    let votes = &appeal.approvals[find_step(appeal, step).ok()?].votes;
    votes.iter().find(|vote| request.is(&vote.actor))
}

/// Why the viewer cannot cast this vote. `None` if they can, or already have.
pub async fn of_vote(
    request: &PageRequest<'_>,
    appeal: &Appeal,
    step: &str,
    verdict: Verdict,
) -> Result<Option<Error>> {
    if has_voted(request, appeal, step, verdict) {
        return Ok(None);
    }
    let Ok(index) = find_step(appeal, step) else {
        return Ok(Some(Error::invalid("the appeal has no such step")));
    };
    let approval = &appeal.approvals[index];
    let step = format!("the step {}", quote(&approval.name));
    let refused = |message: String| Error::refused(Reason::StepNotPending, message);
    let advice = match verdict {
        Verdict::Approve => "It needs nothing more from you",
        Verdict::Reject => "To stop the appeal, ask an admin to cancel it",
    };
    let conflict = if let Some(closed) = of_closed_appeal(appeal) {
        closed
    } else if approval.has_vote_of(&request.caller.email) {
        refused(format!("you already approved {step}. {advice}"))
    } else if let Some(actor) = &approval.actor {
        refused(format!("{step} was already approved by {actor}. {advice}"))
    } else if approval.status != ApprovalStatus::Pending {
        refused(format!("{step} is not waiting for a decision"))
    } else if !is_among(&request.caller.email, &appeal.waiting_for(index)) {
        Error::forbidden(format!(
            "you are not among those who may decide {step}. An admin can change its approvers"
        ))
    } else if verdict == Verdict::Approve {
        let steps = [(appeal, index)];
        let previews = request.service.preview_approvals(&request.caller, &steps);
        let refusal = previews.await?.pop().and_then(|preview| preview.refusal);
        return Ok(refusal.map(|error| facts::reworded(&error, &request.caller)));
    } else {
        return Ok(None);
    };
    Ok(Some(conflict))
}

/// Who decided or ended the appeal. `None` while it is pending.
pub fn of_closed_appeal(appeal: &Appeal) -> Option<Error> {
    // The last entry says who did it, unless `system` has since started the appeal.
    let by = match appeal.journal.recent.entries.last() {
        Some(entry) if entry.actor != SYSTEM => format!(" by {}", entry.actor),
        _ => String::new(),
    };
    let again = "If the access is still needed, it must be requested again";
    let message = match appeal.status {
        AppealStatus::Pending => return None,
        AppealStatus::Approved if appeal.is_scheduled() => {
            format!(
                "the appeal was already approved{by}. If the access should not start, its requester or an admin can cancel it"
            )
        }
        AppealStatus::Approved => {
            format!(
                "the appeal was already approved{by}. If the access should end, its owner or an admin can revoke it"
            )
        }
        AppealStatus::Rejected => format!("the appeal was already rejected{by}. {again}"),
        AppealStatus::Canceled if appeal.start_failure().is_some() => {
            format!("the access could not start. {again}")
        }
        AppealStatus::Canceled if appeal.lapse_reason().is_some() => {
            format!("the appeal has lapsed. {again}")
        }
        AppealStatus::Canceled => format!("the appeal was already canceled{by}. {again}"),
    };
    Some(Error::refused(Reason::AppealNotPending, message))
}

/// How the grant ended. `None` while it is active.
pub fn of_ended_grant(grant: &Grant, now: Time) -> Option<Error> {
    let message = match grant.phase(now) {
        GrantPhase::Active { .. } => return None,
        GrantPhase::Expired { .. } => "the grant had already expired".into(),
        GrantPhase::Revoked { by, .. } => format!("the grant was already revoked by {by}"),
        GrantPhase::Replaced { .. } => {
            "an extension has replaced this grant. Open it under Related appeals, and try again there".into()
        }
    };
    Some(Error::refused(Reason::GrantNotActive, message))
}
