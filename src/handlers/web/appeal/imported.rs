//! An imported grant. It has no appeal, so it takes an appeal's place, under its own id.

use maud::{Markup, html};

use super::{HISTORY_SIZE, grant, history};
use crate::domain::grants::grant::Grant;
use crate::error::{Error, Result};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;
use crate::handlers::web::reply::{Reply, Screen};
use crate::handlers::web::view::forms::ConfirmDialog;
use crate::handlers::web::view::{parts, status};
use crate::service::lists::browse::Repeat;

pub async fn screen(
    request: &PageRequest<'_>,
    grant: &Grant,
    failure: Option<Error>,
) -> Result<Reply> {
    let PageRequest {
        service, caller, ..
    } = request;
    let now = service.now();
    let names = service.role_names(&[&grant.resource]).await?;
    let role = names.of(&grant.role, &grant.resource);
    let history = service
        .grant_history(caller, &grant.id, HISTORY_SIZE, request.fields.get("page"))
        .await?;
    let later = history.next_token.as_deref();
    let later = later.map(|token| links::with_query(&links::appeal(&grant.id), [("page", token)]));
    let extension = service.extension_of(grant).await?;
    let buttons = buttons(request, grant, role).await?;
    let body = html! {
        @if let Some(error) = &failure { (parts::alert(error)) }
        div.heading data-live[status::is_in_progress(grant, now)] {
            div {
                h1 { (parts::role_on(role, &grant.resource)) " " span.badge { "Imported" } }
                (parts::resource_location(&grant.resource))
            }
            div.actions { (buttons) }
        }
        div.columns {
            div.stack {
                section.card.stack {
                    h2 { "Imported access" }
                    p { "This access was given elsewhere, so it has no appeal. Extending it takes one." }
                    dl.facts {
                        div { dt { "Account" } dd { (parts::account(&grant.account)) } }
                        div { dt { "Imported by" } dd { bdi { (grant.created_by) } } }
                        @if !grant.permissions.is_empty() {
                            div { dt { "Permissions" } dd { bdi { (grant.permissions.join(", ")) } } }
                        }
                    }
                    @if let Some(id) = extension { p { a href=(links::appeal(&id)) { "See its extension" } } }
                }
                (grant::card(request, grant, names.usage(grant, now), failure.as_ref()))
            }
            section.card.stack {
                h2 { "History" }
                (history::list(&history.items))
                @if let Some(later) = later { a href=(later) { "Later entries" } }
            }
        }
    };
    let title = format!("{role} on {}", grant.resource.name);
    Ok(Screen::new(title, body).reporting(failure).into())
}

async fn buttons(request: &PageRequest<'_>, grant: &Grant, role: &str) -> Result<Markup> {
    let mut repeat = None;
    if request.is(&grant.account.id) || request.is(&grant.owner) {
        repeat = request
            .service
            .repeats(&request.caller, &[grant.into()])
            .await?
            .pop();
    }
    let is_active = grant.is_active(request.service.now());
    let again = links::request_again(&grant.id);
    Ok(html! {
        @match repeat {
            Some(Repeat::Extension) if is_active => { a.button href=(again) { (status::extend_label(grant)) } }
            Some(Repeat::Anew) => { a.button href=(again) { "Ask again" } }
            _ => {}
        }
        @if is_active && request.caller.may_revoke(grant, None).is_ok() {
            (ConfirmDialog::revoke(request, grant, role, ""))
        }
    })
}
