//! Offboarding: an admin ends the grants, appeals and sign-ins of someone who leaves.

use maud::html;

use super::report;
use crate::domain::people::OffboardingRun;
use crate::error::{Error, Kind, Result};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;
use crate::handlers::web::reply::{self, Reply, Screen, Tab};
use crate::handlers::web::view::forms::{self, Input, Presence};
use crate::handlers::web::view::parts;
use crate::time::Time;

pub fn form(request: &PageRequest<'_>) -> Result<Reply> {
    request.caller.must_be_admin("offboard")?;
    Ok(screen(request, None))
}

fn screen(request: &PageRequest<'_>, error: Option<Error>) -> Reply {
    let field = |name, label| {
        let error = error
            .as_ref()
            .filter(|it| it.field.as_deref() == Some(name));
        Input::new(name, label)
            .with_value(request.fields.text(name))
            .with_error(error)
    };
    let body = html! {
        form.card.alone method="post" action=(links::OFFBOARD) {
            (forms::no_default_button())
            h1 { "Offboard someone" }
            p {
                "This revokes all their grants, cancels their appeals and blocks them from signing in, "
                "requesting and approving. Reinstating them later lifts the block, and gives nothing back."
            }
            @if let Some(error) = error.as_ref().filter(|error| error.field.is_none()) {
                (parts::alert(error))
            }
            (request.form_token())
            input type="hidden" name="opened" value=(report::exact(opened_at(request)));
            (field("email", "Their address").email())
            (field("reason", "Reason").presence(Presence::Optional))
            div.actions {
                button.danger { "Offboard" }
                a.button href=(links::AUDIT) { "Back" }
            }
        }
    };
    Screen::new("Offboard", body)
        .under(Tab::Audit)
        .reporting(error)
        .into()
}

/// When the form was first shown. The report counts from then, so it is the same however often the form was sent.
fn opened_at(request: &PageRequest<'_>) -> Time {
    let now = request.service.now();
    let sent = request.fields.text("opened").parse::<Time>();
    sent.map_or(now, |sent| sent.min(now))
}

pub async fn run(request: &PageRequest<'_>) -> Result<Reply> {
    let PageRequest {
        service, caller, ..
    } = request;
    let from = opened_at(request);
    let person = request.fields.text("email");
    let ended = match service.end_access(caller, person, request.reason()).await {
        Ok(ended) => ended,
        Err(error) if error.kind == Kind::Forbidden => return Err(error),
        Err(error) => return Ok(screen(request, Some(error))),
    };
    let run = OffboardingRun {
        addresses: ended.addresses,
        by: caller.email.clone(),
        from,
        to: service.now(),
    };
    let link = report::link(&run, !ended.warnings.is_empty());
    Ok(Reply::Raw(reply::redirect(&link)))
}
