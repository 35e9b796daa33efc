//! The card that shows a grant, with what an admin may do to it.

use maud::{Markup, html};

use crate::domain::catalog::usage::Usage;
use crate::domain::grants::grant::Grant;
use crate::error::Error;
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;
use crate::handlers::web::view::forms::{Input, Presence};
use crate::handlers::web::view::{parts, status};

/// `failure` is the error of the action that was just attempted.
pub fn card(
    request: &PageRequest<'_>,
    grant: &Grant,
    usage: Option<Usage>,
    failure: Option<&Error>,
) -> Markup {
    let now = request.service.now();
    let is_active = grant.is_active(now);
    html! {
        section.card.stack {
            h2 { "The grant " (status::of_grant(grant, now)) }
            (status::provisioning_problems(grant))
            @if grant.provisioning_error.is_some() && request.is_admin() {
                form method="post" action=(links::appeal(grant.appeal_or_own_id())) {
                    (request.form_token())
                    button name="action" value="retry" { "Try again now" }
                }
            }
            dl.facts {
                div { dt { "Owner" } dd { bdi { (grant.owner) } } }
                div { dt { "Began" } dd { (parts::time(grant.created_at)) } }
                div {
                    dt { @if is_active { "Ends" } @else { "Ended" } }
                    dd { @if let Some(end) = grant.phase(now).end() { (parts::time(end)) } @else { "Never" } }
                }
            }
            @if let Some(usage) = usage { h3 { "How to use it" } (parts::usage(&usage)) }
            @if is_active && request.is_admin() { (owner_form(request, grant, failure)) }
        }
    }
}

fn owner_form(request: &PageRequest<'_>, grant: &Grant, failure: Option<&Error>) -> Markup {
    let error = failure.filter(|error| error.field.as_deref() == Some("owner"));
    let typed = error.map_or("", |_| request.fields.text("owner"));
    let owner = Input::new("owner", "New owner").email();
    html! {
        details open[error.is_some()] {
            summary { "Change the owner" }
            form.stack method="post" action=(links::appeal(grant.appeal_or_own_id())) autocomplete="off"
                data-draft={ (request.caller.email) " " (grant.id) } data-draft-once
            {
                (request.form_token())
                input type="hidden" name="shown_owner" value=(grant.owner);
                (owner.with_value(typed).with_error(error))
                (Input::new("reason", "Reason").presence(Presence::Optional))
                div.actions { button name="action" value="hand-over" { "Change owner" } }
            }
        }
    }
}
