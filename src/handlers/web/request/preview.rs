//! Previews the result of sending the form: who must approve, or why it would be refused.

use maud::{Markup, html};

use super::draft::{PickedResource, RequestDraft, START};
use super::shortening;
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::appeals::summary::Replacement;
use crate::domain::requests::lengths::FURTHEST_START;
use crate::error::{Error, Reason, Result};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;
use crate::handlers::web::view::{facts, parts, steps};
use crate::service::CreatedAppeal;
use crate::service::lists::browse::{Access, Repeat};
use crate::service::lists::role_names::RoleNames;
use crate::time::describe_length;

/// Runs Create Appeal without committing.
pub async fn dry_run(
    request: &PageRequest<'_>,
    draft: &RequestDraft,
) -> Result<Vec<CreatedAppeal>> {
    let mut appeal_request = draft.request()?;
    appeal_request.dry_run = true;
    let created = request
        .service
        .create_appeals(&request.caller, &appeal_request, None);
    created
        .await
        .map_err(|error| reworded(error, request, draft))
}

/// Rewrites an error for the form. The API's messages name ids and fields that the form's user has never seen.
pub fn reworded(error: Error, request: &PageRequest<'_>, draft: &RequestDraft) -> Error {
    let window =
        resource_in_error(&error, draft).and_then(|pick| pick.entry.lengths().extension_window);
    let message = match (error.reason, error.field.as_deref(), window) {
        (Reason::RequirementFailed, ..) => facts::reworded(&error, &request.caller).message,
        (Reason::AnswerRequired, ..) => "this needs an answer".into(),
        (Reason::AppealAlreadyPending, ..) => {
            "an appeal for this role is already waiting; remove this resource from the request, or choose another role".into()
        }
        (Reason::GrantWouldEndSooner, ..) => {
            "the account already has this role for longer; choose a longer time, or ask the grant's owner".into()
        }
        (Reason::GrantStillActive, _, None) => {
            "the account already has this role, and it cannot be extended".into()
        }
        (Reason::GrantStillActive, _, Some(window)) => format!(
            "the account already has this role, which can be extended only in its last {}",
            describe_length(window.length)
        ),
        (reason, Some(field), _) if field.ends_with(".options.start_date") => {
            let message = match reason {
                Reason::LimitExceeded => {
                    let furthest = describe_length(FURTHEST_START);
                    format!("the start may be at most {furthest} ahead")
                }
                _ => "the start is not in the future".into(),
            };
            return Error::new(error.kind, reason, message).at(START);
        }
        (Reason::InvalidArgument, Some(field), _)
            if field.ends_with(".options.expiration_date") && draft.starts_later() =>
        {
            "that day ends before the start".into()
        }
        (_, Some(field), _) if field.ends_with(".options.expiration_date") => {
            // The API's message starts with the timestamp at which the day ends. Drop it.
            let (_, problem) = error.message.split_once(' ').unwrap_or_default();
            format!("that day {problem}")
        }
        (_, Some("account_id"), _) if error.message.starts_with("is ") => {
            format!("the account {}", error.message)
        }
        (_, Some("description"), _) => format!("the reason {}", error.message),
        _ => return error,
    };
    Error { message, ..error }
}

fn resource_in_error<'a>(error: &Error, draft: &'a RequestDraft) -> Option<&'a PickedResource> {
    draft.picks.get(index_in_error(error)?)
}

fn index_in_error(error: &Error) -> Option<usize> {
    let field = error.field.as_ref()?;
    let (index, _) = field.strip_prefix("resources[")?.split_once(']')?;
    index.parse().ok()
}

/// The pending appeal that caused this error, if the person may read it.
async fn conflicting_appeal(
    request: &PageRequest<'_>,
    draft: &RequestDraft,
    error: &Error,
) -> Option<Appeal> {
    let PageRequest {
        service, caller, ..
    } = request;
    let index = index_in_error(error).filter(|_| error.reason == Reason::AppealAlreadyPending)?;
    let new_appeals = draft.request().ok()?.new_appeals(&caller.email, index + 1);
    let new = new_appeals.ok()?.pop()?;
    let access = Access {
        account: &new.account,
        resource: &draft.picks.get(index)?.entry.resource,
        role: &new.role,
    };
    let Repeat::Waiting(id) = service.repeats(caller, &[access]).await.ok()?.pop()? else {
        return None;
    };
    Some(service.appeal(caller, &id).await.ok()?.appeal)
}

pub async fn render(
    request: &PageRequest<'_>,
    draft: &RequestDraft,
    outcome: &Result<Vec<CreatedAppeal>>,
) -> Markup {
    let error = match outcome {
        Ok(appeals) => {
            let resources: Vec<_> = appeals.iter().map(|it| &it.appeal.resource).collect();
            // If the names cannot be read, the roles' ids are shown, and the form is not lost.
            let roles = request
                .service
                .role_names(&resources)
                .await
                .unwrap_or_default();
            let mut predictions = Vec::new();
            for CreatedAppeal { appeal, .. } in appeals {
                // The dry run has cached the policy, so this reads nothing.
                let forecast = request.service.forecast(appeal).await;
                let forecast = forecast.as_ref().unwrap_or(appeal);
                predictions.push(predicted_appeal(request, appeal, forecast, &roles));
            }
            return html! {
                @for prediction in predictions { (prediction) }
                (shortening::checkbox(request, appeals))
            };
        }
        Err(error) if error.reason == Reason::AnswerRequired => {
            return html! { p.faint { "Answer the questions above to see who will approve." } };
        }
        Err(error) => error,
    };
    let conflict = conflicting_appeal(request, draft, error).await;
    html! {
        p.note.bad {
            @if let Some(pick) = resource_in_error(error, draft) {
                strong { (pick.entry.resource.name) ": " }
            }
            (parts::sentence(error))
            @if let Some(appeal) = conflict {
                " "
                a href=(links::appeal(&appeal.id)) {
                    "See or cancel the appeal that " bdi { (appeal.created_by) } " sent "
                    (parts::relative(appeal.created_at, request.service.now()))
                }
                "."
            }
        }
    }
}

fn predicted_appeal(
    request: &PageRequest<'_>,
    appeal: &Appeal,
    forecast: &Appeal,
    roles: &RoleNames,
) -> Markup {
    let may_see_replaced = request.caller.sees_what_it_replaces(appeal);
    let now = request.service.now();
    // Nothing is stored yet, so an appeal that would be approved at once gets the same warning as a pending one.
    let replaced = appeal.replaces.as_ref().filter(|_| may_see_replaced);
    let may_be_granted = appeal.status != AppealStatus::Rejected;
    let replaces =
        replaced.map(|grant| Replacement::new(grant, &appeal.options, may_be_granted, now));
    let role = roles.of(&appeal.role, &appeal.resource);
    html! {
        div.stack {
            header.title {
                div {
                    strong { (parts::role_on_with_urn(role, &appeal.resource)) }
                    small {
                        (parts::period(appeal)) " · for " (parts::account(&appeal.account))
                        @if appeal.required_by.is_some() { " · comes with the above" }
                    }
                }
                @match appeal.status {
                    AppealStatus::Approved if appeal.is_scheduled() => { span.badge.good { "Approved automatically" } }
                    AppealStatus::Approved => { span.badge.good { "Granted automatically" } }
                    AppealStatus::Pending => { span.badge.warn { "Needs approval" } }
                    _ => { span.badge.bad { "Would be rejected" } }
                }
            }
            (steps::timeline(appeal, forecast, |_| html! {}))
            (facts::replacement(replaces.as_ref()))
        }
    }
}
