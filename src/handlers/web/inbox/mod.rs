//! Inbox: the appeals that wait for one approver.

mod decisions;

use std::collections::HashSet;

use maud::{Markup, html};

use super::appeal::actions::reason_input;
use super::appeal::less_time;
use super::context::PageRequest;
use super::links;
use super::reply::{Reply, Screen, Tab};
use super::view::facts::{Facts, TextLimit};
use super::view::{forms, outcome, parts, steps};
use crate::domain::appeals::appeal::Appeal;
use crate::error::{Error, Result};
use crate::service::ApprovalPreview;
use crate::service::lists::role_names::RoleNames;
use decisions::{Decisions, Report, duration_field, reason_field, step_key};

const PAGE_SIZE: u32 = 20;
const MAX_COUNTED: u32 = 9;

/// The count on the Inbox tab, such as `3` or `9+`. A full count would slow every screen for approvers with many
/// appeals. `known` has the ids of appeals that wait for the viewer, whether or not the index lists them yet.
pub async fn count(request: &PageRequest<'_>, known: &[String]) -> Result<Option<String>> {
    let page = request
        .service
        .inbox(&request.caller, None, MAX_COUNTED, None)
        .await?;
    let listed = page.items.iter().map(|(appeal, _)| &appeal.id);
    let ids: HashSet<_> = listed.chain(known).collect();
    let count = ids.len().min(MAX_COUNTED as usize);
    let has_more = page.next_token.is_some() || ids.len() > count;
    Ok((count > 0).then(|| format!("{count}{}", if has_more { "+" } else { "" })))
}

pub async fn show(request: &PageRequest<'_>) -> Result<Reply> {
    screen(request, Decisions::in_address(request)?, None).await
}

pub async fn decide(request: &PageRequest<'_>) -> Result<Reply> {
    let decisions = match Decisions::posted(request) {
        Ok(decisions) => decisions,
        Err(error) => return screen(request, None, Some(error)).await,
    };
    match decisions.perform(request).await {
        Ok(()) => Ok(Reply::Raw(decisions.redirect(request))),
        Err(error) => screen(request, Some(decisions), Some(error)).await,
    }
}

async fn screen(
    request: &PageRequest<'_>,
    decisions: Option<Decisions<'_>>,
    error: Option<Error>,
) -> Result<Reply> {
    let PageRequest {
        service, caller, ..
    } = request;
    let report_address = decisions.as_ref().filter(|_| request.is_post);
    let report_address = report_address.map(|decisions| decisions.address(request));
    let report = match decisions {
        Some(decisions) => decisions.report(request).await?,
        None => Report::default(),
    };
    let text = request.fields.get("q");
    let mut token = request.fields.get("page");
    let mut page = service.inbox(caller, text, PAGE_SIZE, token).await?;
    let was_emptied = token.is_some() && page.items.is_empty() && page.next_token.is_none();
    if was_emptied {
        token = None;
        page = service.inbox(caller, text, PAGE_SIZE, None).await?;
    }
    let mut waiting = page.items;
    waiting.extend(service.steps_matching(report.waiting, text).await?);
    waiting.sort_by(|(a, _), (b, _)| (b.created_at, &b.id).cmp(&(a.created_at, &a.id)));
    waiting.dedup_by(|(a, _), (b, _)| a.id == b.id);
    let cards = cards(request, &waiting).await?;

    let q = text.unwrap_or_default();
    let address = |token: &str| links::with_query(links::INBOX, [("q", q), ("page", token)]);
    let older = page.next_token.as_deref().map(address);
    let newest = token.map(|_| address(""));
    let search = html! {
        @if older.is_some() || text.is_some() || token.is_some() {
            form role="search" action=(links::INBOX) {
                input type="search" name="q" value=(q) aria-label="Filter the inbox"
                    placeholder="Person, role or resource" maxlength="200" autocomplete="off";
            }
        }
    };
    let body = html! {
        @if let Some(error) = &error { (parts::alert(error)) }
        (report.markup)
        (parts::heading("Inbox", "Appeals that wait for your decision, newest first.", search))
        @if !cards.is_empty() {
            @if was_emptied { p.note { "No older appeals are left. These are the newest." } }
            (form(request, &cards, token))
        } @else if older.is_some() {
            (parts::empty("Nothing found so far", html! { "Older appeals have not been searched yet." }))
        } @else if text.is_some() {
            (parts::empty("Nothing matches", html! { a href=(links::INBOX) { "Show all" } }))
        } @else {
            (parts::empty("Nothing waits for you", html! {
                "When someone needs your approval, their appeal will be here."
            }))
        }
        @if older.is_some() || newest.is_some() {
            p.more {
                @if let Some(newest) = newest { a.button href=(newest) { "Newest appeals" } " " }
                @if let Some(older) = older { a.button href=(older) { "Older appeals" } }
            }
        }
    };
    let screen = Screen {
        address: report_address,
        waiting: waiting.into_iter().map(|(appeal, _)| appeal.id).collect(),
        ..Screen::new("Inbox", body).under(Tab::Inbox)
    };
    Ok(screen.reporting(error.or(report.failure)).into())
}

/// One form holds all the cards, so that deciding the selected ones posts each one's reason and duration.
///
/// A browser restores fields by their position, which moves a tick to another appeal when the list has changed.
/// `autocomplete` turns that off, and the script restores them by `data-draft`.
fn form(request: &PageRequest<'_>, cards: &[Markup], token: Option<&str>) -> Markup {
    let shared_reason = request.typed().get("reason");
    html! {
        form.inbox.stack method="post" action=(links::INBOX) autocomplete="off" {
            (forms::no_default_button())
            (request.form_token())
            input type="hidden" name="q" value=(request.fields.text("q"));
            input type="hidden" name="page" value=[token];
            @if cards.len() > 1 {
                label.check.scripted { input #select-all type="checkbox"; "Select all on this page" }
            }
            @for card in cards { (card) }
            // The stylesheet shows this once an appeal is selected.
            div.decide.several data-draft={ (request.caller.email) " selected" } {
                strong #selected role="status" { "Selected" }
                input name="reason" value=[shared_reason] maxlength="1000"
                    aria-label="Reason for the selected appeals that have none"
                    placeholder="Reason for those without one (optional)";
                button.primary name="action" value="approve" { "Approve selected" }
                button.wary name="action" value="reject" { "Reject selected" }
            }
        }
    }
}

async fn cards(request: &PageRequest<'_>, waiting: &[(Appeal, usize)]) -> Result<Vec<Markup>> {
    let service = request.service;
    let steps: Vec<_> = waiting.iter().map(|(appeal, at)| (appeal, *at)).collect();
    let previews = service.preview_approvals(&request.caller, &steps).await?;
    let resources: Vec<_> = previews.iter().flat_map(outcome::resources).collect();
    let names = service.role_names(&resources).await?;
    let mut cards = Vec::new();
    for ((appeal, step), preview) in steps.into_iter().zip(&previews) {
        cards.push(card(request, appeal, step, preview, &names).await?);
    }
    Ok(cards)
}

async fn card(
    request: &PageRequest<'_>,
    appeal: &Appeal,
    step: usize,
    preview: &ApprovalPreview,
    names: &RoleNames,
) -> Result<Markup> {
    let now = request.service.now();
    let facts = Facts {
        appeal,
        questions: &request.service.questions_of(appeal).await?,
        viewer: &request.caller,
        now,
        limit: TextLimit::IN_A_LIST,
        refusal: preview.refusal.as_ref(),
    };
    let key = step_key(appeal, step);
    let resource = &appeal.resource;
    let role = names.of(&appeal.role, resource);
    let label = format!(
        "Select {role} on {} for {}",
        resource.name, appeal.account.id
    );
    let was_ticked = request.typed().all("step").contains(&&*key);

    Ok(html! {
        article.card.stack data-draft={ (request.caller.email) " " (key) } {
            header.title {
                input type="checkbox" name="step" value=(key) checked[was_ticked] aria-label=(label);
                div {
                    h2 { a href=(links::appeal(&appeal.id)) { (parts::role_on(role, resource)) } }
                    (parts::resource_location(resource))
                }
                small.aside {
                    (steps::position(appeal, &preview.forecast, step))
                    " · " (parts::relative(appeal.created_at, now))
                }
            }
            (facts)
            (outcome::of_approval(preview, step, names))
            div.decide {
                (reason_input(request, &reason_field(&key)))
                @if preview.refusal.is_none() {
                    (less_time::select(request, appeal, &duration_field(&key)))
                    button.primary name="approve" value=(key) { "Approve" }
                }
                button.wary name="reject" value=(key) { "Reject" }
            }
        }
    })
}
