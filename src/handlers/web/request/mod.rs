//! Request: find resources, choose a role and a length for each, and see what would happen.
//!
//! The screen is a single form, so searching loses nothing that was typed, with or without JavaScript. Its
//! fields and its preview are both rendered from its address, which the script keeps up to date. The browser is told
//! not to restore fields itself, because the preview would not match them.

mod draft;
mod form;
mod preview;
mod repeat;
mod shortening;

use maud::{Markup, html};

use super::context::PageRequest;
use super::fields::{Fields, is_answer};
use super::links::{self, MAX_LINK_BYTES};
use super::reply::{self, Reply, Screen, Tab};
use super::view::parts;
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::new_id;
use crate::error::{Error, Kind, Reason, Result};
use crate::service::CreatedAppeal;
use crate::text::{Name, Urn};
use draft::{MAX_PICKS, RequestDraft, picked_ids};
use form::Form;

const MAX_RESULTS: u32 = 12;
/// The fields that belong to one press of a button, and so are never part of the form's address.
const UNSAVED_FIELDS: [&str; 6] = [
    "form_token",
    "key",
    "add",
    "remove",
    "send",
    shortening::FIELD,
];

pub async fn show(request: &PageRequest<'_>) -> Result<Reply> {
    let draft = match request.fields.get("from") {
        Some(appeal_id) => repeat::draft(request, appeal_id).await?,
        None => RequestDraft::read(request, request.fields.clone()).await?,
    };
    show_draft(request, draft).await
}

pub async fn submit(request: &PageRequest<'_>) -> Result<Reply> {
    if request.fields.get("send").is_some() {
        return send(request).await;
    }
    let fields = edited(&request.fields);
    let anchor = request.fields.get("add").map_or("", |_| "#picks");
    match links::with_query(links::REQUEST, fields.pairs()) {
        link if link.len() > MAX_LINK_BYTES => {
            show_draft(request, RequestDraft::read(request, fields).await?).await
        }
        link => Ok(Reply::Raw(reply::redirect(&(link + anchor)))),
    }
}

/// A link to the form as it was posted, for after signing in again. If that is too long, it omits the free text,
/// which the script has kept.
pub fn link_to(posted: &Fields) -> String {
    let mut fields = edited(posted);
    if links::with_query(links::REQUEST, fields.pairs()).len() > MAX_LINK_BYTES {
        fields.retain(|name, _| name != "description" && !is_answer(name));
    }
    links::with_query(links::REQUEST, fields.pairs())
}

/// The posted fields, after adding or removing the resource whose button was pressed.
fn edited(posted: &Fields) -> Fields {
    let mut fields = posted.clone();
    fields.retain(|name, _| !UNSAVED_FIELDS.contains(&name));
    if let Some(id) = posted.get("remove") {
        let suffix = format!(":{id}");
        fields.retain(|name, value| (name, value) != ("resource", id) && !name.ends_with(&suffix));
    }
    fields.add("resource", posted.text("add"));
    fields
}

/// The search results alone, which the script fetches as the person types.
pub async fn results(request: &PageRequest<'_>) -> Result<Reply> {
    Ok(Reply::Raw(reply::html(
        search_results(request, &request.fields).await?,
    )))
}

/// The preview alone, which the script fetches when the form changes.
pub async fn preview(request: &PageRequest<'_>) -> Result<Reply> {
    let draft = RequestDraft::read(request, request.fields.clone()).await?;
    let outcome = preview::dry_run(request, &draft).await;
    let preview = preview::render(request, &draft, &outcome).await;
    Ok(Reply::Raw(reply::html(preview)))
}

async fn show_draft(request: &PageRequest<'_>, draft: RequestDraft) -> Result<Reply> {
    let draft = draft.with_defaults();
    let outcome = preview::dry_run(request, &draft).await;
    // A question that the person has not reached yet is not shown as an error.
    let error = outcome.as_ref().err();
    let error = error.filter(|error| error.reason != Reason::AnswerRequired);
    Ok(screen(request, &draft, &outcome, error, &new_id())
        .await?
        .into())
}

async fn send(request: &PageRequest<'_>) -> Result<Reply> {
    let key =
        Name::new(request.fields.text("key")).map_err(|error| error.about("the form's key"))?;
    let draft = RequestDraft::read(request, request.fields.clone()).await?;
    let predicted = preview::dry_run(request, &draft).await;
    let checked = match &predicted {
        Ok(appeals) => shortening::check_confirmed(request, appeals),
        // Without a dry run, nothing shows whether the request would end some access sooner.
        Err(error)
            if matches!(
                error.kind,
                Kind::Unavailable | Kind::Internal | Kind::Aborted
            ) =>
        {
            Err(error.clone())
        }
        // A refusal may be caused by the first click of a double click, whose answer the real request replays.
        Err(_) => Ok(()),
    };
    let (error, outcome) = match checked {
        Err(error) => (error, predicted),
        Ok(()) => match create(request, &draft, &key).await {
            Ok(appeals) => return Ok(confirmation(&appeals)),
            Err(error) => {
                let error = preview::reworded(error, request, &draft);
                (error.clone(), Err(error))
            }
        },
    };
    // Keep the idempotency key, in case the write succeeded and only its response was lost.
    let screen = screen(request, &draft, &outcome, Some(&error), &key).await?;
    Ok(screen.reporting(Some(error)).into())
}

async fn create(request: &PageRequest<'_>, draft: &RequestDraft, key: &str) -> Result<Vec<Appeal>> {
    if let Some(problem) = draft.unavailable.first() {
        return Err(problem.clone());
    }
    let appeal_request = draft.request()?;
    // The key includes the content, so that going back, editing the form and sending it again is a new request.
    let key = format!("{key}:{}", appeal_request.fingerprint()?);
    let created = request
        .service
        .create_appeals(&request.caller, &appeal_request, Some(&key));
    let appeals = created.await?.into_iter().map(|created| created.appeal);
    Ok(appeals.filter(|it| it.required_by.is_none()).collect())
}

fn confirmation(appeals: &[Appeal]) -> Reply {
    let [appeal] = appeals else {
        let to = links::access_after(appeals.iter().map(|appeal| &*appeal.id));
        // A notice is shown as a success, so My access reports rejections itself.
        if appeals.iter().any(|it| it.status == AppealStatus::Rejected) {
            return Reply::Raw(reply::redirect(&format!("{to}&sent=yes")));
        }
        return Reply::Done {
            to,
            notice: format!(
                "Your {} were sent.",
                parts::counted(appeals.len(), "appeal")
            ),
        };
    };
    let to = links::appeal(&appeal.id);
    let notice = match appeal.status {
        AppealStatus::Pending => "Your appeal was sent.".into(),
        AppealStatus::Approved => "Your appeal was approved automatically.".into(),
        AppealStatus::Rejected | AppealStatus::Canceled => return Reply::Raw(reply::redirect(&to)),
    };
    Reply::Done { to, notice }
}

async fn screen(
    request: &PageRequest<'_>,
    draft: &RequestDraft,
    outcome: &Result<Vec<CreatedAppeal>>,
    error: Option<&Error>,
    key: &str,
) -> Result<Screen> {
    let matches = search_results(request, &draft.fields).await?;
    let lead = "Find what you need, and see who will approve before you send.";
    let preview = preview::render(request, draft, outcome).await;
    let was_sent = request.is_post && request.fields.get("send").is_some();
    let form = Form {
        draft,
        error,
        was_sent,
    };
    let is_searching = draft.picks.is_empty() || draft.fields.get("q").is_some();
    let body = html! {
        @for problem in &draft.unavailable { (parts::alert(problem)) }
        @if let Some(error) = error.filter(|_| was_sent) {
            p.note.bad role="alert" {
                @if matches!(error.kind, Kind::Unavailable | Kind::Internal) {
                    "Your appeal may not have been sent. Send it again: that will not ask twice. "
                } @else {
                    "Your appeal was not sent. "
                }
                a href="#preview" { "See why" }
            }
        }
        (parts::heading("Request access", lead, html! {}))
        // The server validates the form. A browser would mark only the first blank answer, and would silently
        // refuse a half-typed date that is hidden.
        form.request #request method="post" action=(links::REQUEST) autocomplete="off" novalidate
            data-refused[was_sent] {
            (request.form_token())
            input type="hidden" name="key" value=(key);
            input type="hidden" name="draft" value=(draft.fields.text("draft"));
            input type="hidden" name="zone" value=(draft.fields.text("zone"));
            section.card.finder aria-label="Resources" {
                div.search role="search" {
                    input #q type="search" name="q" value=(draft.fields.text("q")) maxlength="200"
                        aria-label="Search resources" placeholder="Search by name, type or system"
                        autofocus[is_searching && !was_sent];
                    button { "Search" }
                }
                div #results { (matches) }
            }
            section.stack #picks aria-labelledby="picks-title" tabindex="-1"
                autofocus[!is_searching && !was_sent] {
                h2.unseen #picks-title { "Your request" }
                @if draft.picks.is_empty() {
                    (parts::empty("Pick a resource to begin", html! {
                        "You can ask for several at once."
                    }))
                    (form.render_hidden())
                } @else {
                    (form.render())
                    div.card.stack {
                        h3 { "What will happen" }
                        div.stack #preview aria-live="polite" {
                            (preview)
                            @if let (Some(error), Ok(_)) = (error, outcome) { p.note.bad { (parts::sentence(error)) } }
                        }
                        div.actions {
                            button.primary name="send" value="yes" {
                                @if draft.picks.len() == 1 { "Send appeal" } @else { "Send appeals" }
                            }
                            button.unscripted { "Check again" }
                        }
                    }
                }
            }
        }
    };
    Ok(Screen::new("Request access", body).under(Tab::Request))
}

async fn search_results(request: &PageRequest<'_>, fields: &Fields) -> Result<Markup> {
    // Text that is pasted from a spreadsheet comes with tabs.
    let text = fields.text("q").replace(char::is_control, " ");
    let text = text.trim();
    if let Err(error) = Urn::new(text)
        && !text.is_empty()
    {
        let problem = parts::sentence(&error.about("the search"));
        return Ok(html! { p.error.tail role="status" { (problem) } });
    }
    let found = request.service.search_resources(text, MAX_RESULTS).await?;
    let picked = picked_ids(fields)?;
    Ok(html! {
        ul.results {
            @for resource in &found.resources {
                @let is_picked = picked.contains(&resource.id);
                li {
                    button name="add" value=(resource.id)
                        disabled[is_picked || picked.len() == MAX_PICKS] {
                        span { strong { (resource.name) } (parts::resource_location(resource)) }
                        span.add { @if is_picked { "Added" } @else { "Add" } }
                    }
                }
            }
        }
        p.faint.tail role="status" {
            @if !found.searched_all {
                "The catalog is too large to search completely. Ask an admin for a link. "
            }
            @match (found.resources.len(), text.is_empty()) {
                (0, true) => { "The catalog is empty. An admin fills it with " code { "appeals apply" } "." }
                (0, false) => { "Nothing matches. Try a shorter part of the name." }
                (_, true) if found.has_more => { "These are the newest. Search to find the rest." }
                (_, false) if found.has_more => { "These match best. Type more to narrow them." }
                (count, _) => { (parts::counted(count, "resource")) }
            }
        }
    })
}
