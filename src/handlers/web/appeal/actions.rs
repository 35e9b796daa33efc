//! The actions on an appeal and its grant. Repeating an action, as with a double click, is not an error.

use maud::{Markup, html};

use super::{conflicts, less_time};
use crate::domain::appeals::actions::find_step;
use crate::domain::appeals::appeal::{Appeal, AppealStatus, Verdict};
use crate::domain::grants::grant::{AppealWithGrant, Grant, GrantPatch};
use crate::domain::grants::import::AppealOrImport;
use crate::error::{At, Error, Kind, Reason, Result, quote};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;
use crate::identity::{email, is_among, same_account, stored_email};
use crate::service::{ApproverEdit, RequiredGrants, Revoke};
use crate::time::WrittenDuration;

/// The fields that [`conflict`] reads, which a failed action's address therefore carries.
const TRIED_FIELDS: [&str; 5] = ["step", "email", "approver", "owner", "shown_owner"];

/// Performs the posted action, and returns the confirmation to show.
pub async fn perform(request: &PageRequest<'_>, id: &str) -> Result<String> {
    match request.fields.text("action") {
        "cancel" => cancel(request, id).await,
        "revoke" => revoke(request, id).await,
        "hand-over" => change_owner(request, id).await,
        "retry" => {
            let ids = [grant_of(request, id).await?.id];
            request
                .service
                .provisioner()
                .retry(&request.caller, &ids)
                .await?;
            Ok("It will be tried again in a moment.".into())
        }
        "add-approver" => add_approver(request, id).await,
        "remove-approver" => remove_approver(request, id).await,
        other => {
            let verdict = parse_verdict(other)?;
            let step = request.fields.text("step");
            let duration = less_time::posted(request, less_time::FIELD, verdict)?;
            vote_once(request, id, step, verdict, duration, request.reason()).await?;
            Ok(format!("You {} this appeal.", past_tense(verdict)))
        }
    }
}

/// The address at which the appeal's screen explains why the posted action failed.
pub fn address_of_failure(request: &PageRequest<'_>, id: &str) -> String {
    let tried = TRIED_FIELDS.map(|name| (name, request.fields.text(name)));
    let action = ("failed", request.fields.text("action"));
    links::with_query(&links::appeal(id), [action].into_iter().chain(tried))
}

/// Why `action`, with the request's fields, cannot be taken on the appeal as it is now. It changes nothing.
pub async fn conflict(
    request: &PageRequest<'_>,
    AppealWithGrant { appeal, grant }: &AppealWithGrant,
    action: &str,
) -> Result<Option<Error>> {
    let step = request.fields.text("step");
    Ok(match (action, grant) {
        ("approve" | "reject", _) => {
            conflicts::of_vote(request, appeal, step, parse_verdict(action)?).await?
        }
        ("cancel", _) if !appeal.is_open() => conflicts::of_closed_appeal(appeal),
        ("revoke", Some(grant)) => conflicts::of_ended_grant(grant, request.service.now()),
        ("hand-over", Some(grant)) if request.is_admin() => check_new_owner(request, grant).err(),
        ("add-approver" | "remove-approver", _) if request.is_admin() => {
            match check_approver_edit(request, appeal, action).await {
                Err(error) if is_transient(&error) => return Err(error),
                checked => checked.err(),
            }
        }
        _ => None,
    })
}

/// Whether the same action may succeed if it is only tried again.
pub fn is_transient(error: &Error) -> bool {
    matches!(
        error.kind,
        Kind::Unavailable | Kind::Internal | Kind::Aborted
    )
}

pub fn parse_verdict(action: &str) -> Result<Verdict> {
    match action {
        "approve" => Ok(Verdict::Approve),
        "reject" => Ok(Verdict::Reject),
        other => Err(Error::invalid(format!("{} is not an action", quote(other)))),
    }
}

pub fn past_tense(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Approve => "approved",
        Verdict::Reject => "rejected",
    }
}

/// The field for an approver's reason. It keeps what was typed before the last post.
pub fn reason_input(request: &PageRequest<'_>, name: &str) -> Markup {
    let typed = request.typed().get(name);
    html! {
        input name=(name) value=[typed] maxlength="1000" autocomplete="off"
            aria-label="Your reason" placeholder="Your reason (optional)";
    }
}

/// Votes on the named step, so that a repeated post never decides the next one.
pub async fn vote_once(
    request: &PageRequest<'_>,
    id: &str,
    step: &str,
    verdict: Verdict,
    duration: Option<WrittenDuration>,
    reason: Option<String>,
) -> Result<()> {
    let PageRequest {
        service, caller, ..
    } = request;
    let vote = async {
        // The service checks only the last approval. The page says of every step that it cannot be approved, so a
        // selection or a stale screen must not approve an earlier one either.
        if verdict == Verdict::Approve {
            let appeal = service.appeal(caller, id).await?.appeal;
            service
                .approval_refusal(&appeal)
                .await?
                .map_or(Ok(()), Err)?;
        }
        service
            .vote_for(caller, id, step, verdict, duration.clone(), reason)
            .await
    };
    match vote.await {
        Err(refusal) if refusal.kind == Kind::Refused => {
            let appeal = service.appeal(caller, id).await?.appeal;
            let is_repeat = conflicts::has_voted(request, &appeal, step, verdict);
            is_repeat.then_some(()).ok_or(refusal)?;
            less_time::check_same_as_before(request, &appeal, step, duration.as_ref())
        }
        outcome => outcome.map(drop),
    }
}

async fn cancel(request: &PageRequest<'_>, id: &str) -> Result<String> {
    let PageRequest {
        service, caller, ..
    } = request;
    if let Err(error) = service.cancel(caller, id, request.reason()).await
        && (error.kind != Kind::Refused
            || service.appeal(caller, id).await?.appeal.status != AppealStatus::Canceled)
    {
        return Err(error);
    }
    Ok("The appeal is canceled.".into())
}

async fn revoke(request: &PageRequest<'_>, id: &str) -> Result<String> {
    let grant = grant_of(request, id).await?;
    let revoke = Revoke {
        caller: &request.caller,
        reason: request.reason(),
        required: RequiredGrants::revoke_if(request.fields.get("with_required").is_some()),
    };
    match request.service.revoke(&grant.id, &revoke).await {
        Ok((_, ended)) if !ended.kept_grant_ids.is_empty() => {
            Ok("The grant has ended. The access that came with it is still active.".into())
        }
        Ok(_) => Ok("The grant has ended.".into()),
        Err(error) if error.reason == Reason::GrantNotActive => {
            // Report success only if this caller revoked the grant. A replaced grant is inactive too, but its
            // access continues.
            let revocation = grant_of(request, id).await?.revocation;
            let is_repeat = revocation.is_some_and(|revocation| request.is(&revocation.by));
            is_repeat
                .then(|| "The grant has ended.".into())
                .ok_or(error)
        }
        Err(error) => Err(error),
    }
}

async fn change_owner(request: &PageRequest<'_>, id: &str) -> Result<String> {
    let PageRequest {
        service, caller, ..
    } = request;
    let patch = GrantPatch {
        owner: Some(request.fields.text("owner").into()),
        status_in_provider: None,
        reason: request.reason(),
    };
    caller.may_patch(&patch)?;
    let grant = grant_of(request, id).await?;
    let change = |grant: &mut Grant| {
        check_new_owner(request, grant)?;
        grant.apply(&patch, &caller.email, service.now())
    };
    let grant = service.change_grant(&grant.id, change).await?;
    Ok(format!("{} owns the grant.", grant.owner))
}

/// Refuses a change of owner if the grant is no longer as the form showed it.
fn check_new_owner(request: &PageRequest<'_>, grant: &Grant) -> Result<()> {
    conflicts::of_ended_grant(grant, request.service.now()).map_or(Ok(()), Err)?;
    let new = email(request.fields.text("owner")).at("owner")?;
    let shown = request.fields.get("shown_owner").unwrap_or(&grant.owner);
    if same_account(shown, &grant.owner) || same_account(&new, &grant.owner) {
        return Ok(());
    }
    let message = format!(
        "the owner has changed to {} since you opened this. Press Change owner again to replace them",
        grant.owner
    );
    Err(Error::refused(Reason::InvalidArgument, message).at("owner"))
}

async fn grant_of(request: &PageRequest<'_>, id: &str) -> Result<Grant> {
    let grant = match request
        .service
        .appeal_or_import(&request.caller, id)
        .await?
    {
        AppealOrImport::Appeal(found) => found.grant,
        AppealOrImport::Import(grant) => Some(*grant),
    };
    let message = "this appeal has no grant";
    grant.ok_or_else(|| Error::new(Kind::NotFound, Reason::NotFound, message))
}

async fn add_approver(request: &PageRequest<'_>, id: &str) -> Result<String> {
    let person = email(request.fields.text("email")).at("email")?;
    match edit_approvers(request, id, ApproverEdit::AddIfAllowedToDecide(&person)).await {
        Err(error) if error.reason != Reason::AlreadyAnApprover => Err(error),
        _ => Ok(format!("{person} is an approver.")),
    }
}

async fn remove_approver(request: &PageRequest<'_>, id: &str) -> Result<String> {
    let person = stored_email(request.fields.text("approver"))?;
    let edit = match request.fields.get("drop_vote") {
        Some(_) => ApproverEdit::Remove(&person),
        None => ApproverEdit::RemoveUnlessVoted(&person),
    };
    if let Err(error) = edit_approvers(request, id, edit).await {
        if error.kind != Kind::NotFound {
            return Err(error);
        }
        let appeal = request.service.appeal(&request.caller, id).await?.appeal;
        let step = find_step(&appeal, request.fields.text("step"))?;
        if is_among(&person, &appeal.approvals[step].approvers) {
            return Err(error);
        }
    }
    Ok(format!("{person} is no longer an approver."))
}

async fn edit_approvers(request: &PageRequest<'_>, id: &str, edit: ApproverEdit<'_>) -> Result<()> {
    let step = request.fields.text("step");
    let edited = request
        .service
        .edit_approvers(&request.caller, id, step, edit, request.reason());
    edited.await.map(drop)
}

async fn check_approver_edit(
    request: &PageRequest<'_>,
    appeal: &Appeal,
    action: &str,
) -> Result<()> {
    conflicts::of_closed_appeal(appeal).map_or(Ok(()), Err)?;
    let person;
    let edit = if action == "add-approver" {
        person = email(request.fields.text("email")).at("email")?;
        ApproverEdit::AddIfAllowedToDecide(&person)
    } else {
        person = stored_email(request.fields.text("approver"))?;
        ApproverEdit::RemoveUnlessVoted(&person)
    };
    let step = request.fields.text("step");
    let checked = request
        .service
        .check_approver_edit(&request.caller, appeal, step, edit);
    let Err(error) = checked.await else {
        return Ok(());
    };
    let advised = |advice: &str| Error {
        message: format!("{}. {advice}", error.message),
        ..error.clone()
    };
    match error.reason {
        // The step is as the action would have left it.
        Reason::AlreadyAnApprover | Reason::NotFound => Ok(()),
        Reason::TooFewApprovers => Err(advised("Add another approver first")),
        Reason::SelfApprovalNotAllowed | Reason::EarlierApproverNotAllowed => {
            Err(advised("Add someone else").at("email"))
        }
        _ => Err(error),
    }
}
