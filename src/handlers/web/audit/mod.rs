//! Audit: who has or had what, and who asked for it.

pub mod drift;
pub mod export;
mod filters;
pub mod offboard;
mod query;
pub mod report;
mod resources;

use maud::{Markup, html};

use super::context::PageRequest;
use super::links;
use super::reply::{Reply, Screen, Tab};
use super::view::forms::{ConfirmDialog, Input};
use super::view::{parts, status};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::Grant;
use crate::domain::lists::listing::Page;
use crate::error::{Error, Result};
use crate::service::lists::audit::WithNames;
use crate::service::lists::browse::Access;
use filters::Filters;
use query::{AuditQuery, GRANT_FILTERS, PERMANENCE, RecordKind, SOURCES};

const PAGE_SIZE: u32 = 50;
const INPUTS: [&str; 6] = ["account", "q", "role", "policy", "from", "to"];

pub async fn show(request: &PageRequest<'_>) -> Result<Reply> {
    let record_kind = RecordKind::of(&request.fields);
    let query = AuditQuery::read(request, record_kind).await;
    screen(request, record_kind, query).await
}

async fn screen(
    request: &PageRequest<'_>,
    record_kind: RecordKind,
    query: Result<AuditQuery>,
) -> Result<Reply> {
    let (query, error) = match query {
        Ok(query) => (Some(query), None),
        Err(error) if INPUTS.contains(&error.field.as_deref().unwrap_or_default()) => {
            (None, Some(error))
        }
        Err(error) => return Err(error),
    };
    let query = query.as_ref();
    let results = match query {
        Some(query) if query.is_clear() => results(request, record_kind, query).await?,
        _ => html! {},
    };
    let filters = query.map_or_else(|| Filters::of(&request.fields), |it| it.filters.clone());
    let offboard = links::with_query(links::OFFBOARD, [("email", filters.get("account"))]);
    let buttons = html! {
        @if request.is_admin() { div.actions { a.button href=(offboard) { "Offboard someone" } } }
    };
    let mark = |shown| (record_kind == shown).then_some("page");
    let tab = |name| filters.on_tab(name).link(links::AUDIT);
    let body = html! {
        (parts::heading("Audit", "Who has or had what, newest first.", buttons))
        nav.views aria-label="Records" {
            a href=(tab("")) aria-current=[mark(RecordKind::Grants)] { "Grants" }
            a href=(tab("appeals")) aria-current=[mark(RecordKind::Appeals)] { "Appeals" }
            @if request.is_reader() { a href=(links::DRIFT) { "Drift" } }
        }
        (form(request, record_kind, query, error.as_ref()))
        @if let Some(query) = query { (query.resource.render(&filters)) }
        (results)
    };
    let screen = Screen::new("Audit", body).under(Tab::Audit);
    Ok(screen.reporting(error).into())
}

fn form(
    request: &PageRequest<'_>,
    record_kind: RecordKind,
    query: Option<&AuditQuery>,
    error: Option<&Error>,
) -> Markup {
    let sent = Filters::of(&request.fields);
    let resource = query.and_then(|query| query.resource.resource());
    let input = |name, label| {
        let error = error.filter(|error| error.field.as_deref() == Some(name));
        Input::new(name, label)
            .with_value(sent.get(name))
            .with_error(error)
    };
    let text = resource.map_or(sent.get("q"), |resource| &resource.name);
    let picked = resource.map_or(request.fields.text("picked"), |resource| &resource.id);
    let from = match record_kind {
        RecordKind::Grants => "Held from",
        RecordKind::Appeals => "Asked from",
    };
    let is_set = |name: &&str| !sent.get(name).is_empty();
    let has_more_filters = is_set(&"policy") || GRANT_FILTERS.iter().any(is_set);
    html! {
        // After Back, a browser would otherwise restore the next screen's filters above this screen's records.
        form.filters role="search" action=(links::AUDIT) autocomplete="off" {
            @for name in ["of", "other_status", "zone"] {
                input type="hidden" name=(name) value=(sent.get(name));
            }
            input type="hidden" name="picked" value=(picked);
            (input("account", "Account"))
            (input("q", "Resource").with_value(text))
            (input("role", "Role"))
            (select("status", "Status", &record_kind.statuses(), &sent))
            (input("from", from).kind("date"))
            (input("to", "To").kind("date"))
            details open[has_more_filters] {
                summary { "More filters" }
                div.filters {
                    (input("policy", "Policy"))
                    @if record_kind == RecordKind::Grants {
                        (select("permanent", "Length", PERMANENCE, &sent))
                        (select("source", "Source", SOURCES, &sent))
                    } @else {
                        @for name in GRANT_FILTERS { input type="hidden" name=(name) value=(sent.get(name)); }
                    }
                }
            }
            div.actions {
                button.primary { "Filter" }
                button formaction=(export::PATH) { "Export CSV" }
                button formaction=(export::PATH) name="format" value="json" { "Export JSON" }
            }
        }
    }
}

/// A filter that is chosen from `options`, which are values with their labels.
fn select(name: &str, label: &str, options: &[(&str, &str)], sent: &Filters) -> Markup {
    html! {
        div.field {
            label for=(name) { (label) }
            select id=(name) name=(name) {
                option value="" { "Any" }
                @for (value, label) in options {
                    option value=(value) selected[*value == sent.get(name)] { (label) }
                }
            }
        }
    }
}

async fn results(
    request: &PageRequest<'_>,
    record_kind: RecordKind,
    query: &AuditQuery,
) -> Result<Markup> {
    let headings = match record_kind {
        RecordKind::Grants => ["Began", "End"],
        RecordKind::Appeals => ["Asked", "How long"],
    };
    let token = request.fields.get("page");
    let mut rows = page_of_rows(request, record_kind, query, token).await?;
    // Keep reading while the filters leave few rows, so that the auditor does not page through near-empty pages.
    while rows.items.len() < PAGE_SIZE as usize / 2
        && rows.next_token.is_some()
        && request.service.has_time()
    {
        let more = page_of_rows(request, record_kind, query, rows.next_token.as_deref()).await?;
        rows.items.extend(more.items);
        rows.next_token = more.next_token;
    }
    let filters = &query.filters;
    let older = rows.next_token.as_deref();
    let older = older.map(|token| filters.with("page", token).link(links::AUDIT));
    Ok(html! {
        @if !rows.items.is_empty() {
            div.card.sheet {
                table {
                    thead {
                        tr {
                            th { "Account" } th { "Access" } th { "Status" }
                            @for heading in headings { th { (heading) } }
                            th { span.unseen { "Actions" } }
                        }
                    }
                    tbody { @for row in &rows.items { (row) } }
                }
            }
        } @else if older.is_some() {
            (parts::empty("Nothing so far", html! { "There are older records to look through." }))
        } @else if token.is_some() {
            (parts::empty("Nothing older matches", html! {
                a href=(filters.link(links::AUDIT)) { "Back to the newest records" }
            }))
        } @else {
            (parts::empty("Nothing matches", html! {
                @if filters.get("account").is_empty() {
                    "No record meets all of these filters."
                } @else {
                    "The account must be its full id, such as ana@example.com."
                }
            }))
        }
        @if let Some(older) = older { p.more { a.button href=(older) { "Older records" } } }
    })
}

async fn page_of_rows(
    request: &PageRequest<'_>,
    record_kind: RecordKind,
    query: &AuditQuery,
    token: Option<&str>,
) -> Result<Page<Markup>> {
    Ok(match record_kind {
        RecordKind::Grants => {
            let page = query.grants(request, PAGE_SIZE, token).await?;
            page.map(|grant| grant_row(request, &query.filters, &grant))
        }
        RecordKind::Appeals => {
            let page = query.appeals(request, PAGE_SIZE, token).await?;
            page.map(|appeal| appeal_row(&query.filters, &appeal))
        }
    })
}

/// The account and access cells. Each is a link that filters the audit by its value.
fn access_cells<T>(filters: &Filters, access: Access<'_>, named: &WithNames<T>) -> Markup {
    let today = Resource {
        name: named.resource_name.clone(),
        ..access.resource.clone()
    };
    html! {
        td {
            a.strong href=(filters.with("account", &access.account.id).link(links::AUDIT)) {
                (parts::account(access.account))
            }
        }
        td {
            a.strong href=(filters.on_resource(&today.id).link(links::AUDIT)) {
                (parts::role_on(&named.role_name, &today))
            }
            (parts::resource_location(&today))
            @if today.name != access.resource.name {
                small { "Then called " bdi { (access.resource.name) } }
            }
        }
    }
}

fn grant_row(request: &PageRequest<'_>, filters: &Filters, named: &WithNames<Grant>) -> Markup {
    let grant = &named.record;
    let now = request.service.now();
    let here = filters.with("page", request.fields.text("page"));
    let here = here.link(links::AUDIT);
    let end = grant.phase(now).end();
    html! {
        tr {
            (access_cells(filters, grant.into(), named))
            td { (status::of_grant(grant, now)) }
            td data-label="Began" { (parts::time(grant.created_at)) }
            td data-label="End" {
                @if let Some(end) = end { (parts::time(end)) } @else { "None" }
                @if let Some(removed) = grant.removed_at(now) {
                    small { "Removed " (parts::time(removed)) }
                }
            }
            td {
                div.actions {
                    @if grant.is_active(now) && request.caller.may_shorten(grant) {
                        (ConfirmDialog::revoke(request, grant, &named.role_name, &here))
                    }
                    a.button href=(links::appeal(grant.appeal_or_own_id())) { "Open" }
                }
            }
        }
    }
}

fn appeal_row(filters: &Filters, named: &WithNames<Appeal>) -> Markup {
    let appeal = &named.record;
    html! {
        tr {
            (access_cells(filters, appeal.into(), named))
            td { (status::of_appeal(appeal)) }
            td data-label="Asked" { (parts::time(appeal.created_at)) }
            td data-label="How long" { (parts::period(appeal)) }
            td { div.actions { a.button href=(links::appeal(&appeal.id)) { "Open" } } }
        }
    }
}
