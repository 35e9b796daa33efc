//! Drift: where one provider's target differs from the grants.

use maud::{Markup, html};

use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::provisioning::drift::Drift;
use crate::domain::provisioning::finding::{Finding, FindingKind};
use crate::error::Result;
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::links;
use crate::handlers::web::reply::{Reply, Screen, Tab};
use crate::handlers::web::view::parts;
use crate::identity::USER;
use crate::text::Name;

const PAGE_SIZE: usize = 50;

fn link(provider_id: &str, page: &str) -> String {
    links::with_query(links::DRIFT, [("provider", provider_id), ("page", page)])
}

pub async fn show(request: &PageRequest<'_>) -> Result<Reply> {
    request.caller.must_be_reader("see drift")?;
    let provisioner = request.service.provisioner();
    let mut providers = provisioner.providers_with_targets().await?;
    providers
        .sort_by_cached_key(|it| (provisioner.check_readable(it).is_err(), it.urn.to_string()));
    let chosen = providers
        .iter()
        .find(|it| it.id() == request.fields.text("provider"));
    let chosen = chosen.or(providers.first());
    let shown = match chosen {
        Some(provider) => of_provider(request, provider).await?,
        None => parts::empty(
            "No target to compare",
            html! { "Drift is checked for providers that provision their grants." },
        ),
    };
    let appeals = links::with_query(links::AUDIT, [("of", "appeals")]);
    let body = html! {
        (parts::heading("Audit", "Where a target differs from the grants.", html! {}))
        nav.views aria-label="Records" {
            a href=(links::AUDIT) { "Grants" }
            a href=(appeals) { "Appeals" }
            a href=(links::DRIFT) aria-current="page" { "Drift" }
        }
        @if providers.len() > 1 {
            nav.views aria-label="Providers" {
                @for provider in &providers {
                    a href=(link(&provider.id(), "")) aria-current=[(Some(provider) == chosen).then_some("true")] {
                        (provider.urn)
                    }
                }
            }
        }
        (shown)
    };
    Ok(Screen::new("Drift", body).under(Tab::Audit).into())
}

pub async fn compare(request: &PageRequest<'_>) -> Result<Reply> {
    let id =
        Name::new(request.fields.text("provider")).map_err(|error| error.about("the provider"))?;
    request
        .service
        .provisioner()
        .compare(&request.caller, &id, None)
        .await?;
    Ok(Reply::Done {
        to: link(&id, ""),
        notice: "The check was started.".into(),
    })
}

async fn of_provider(request: &PageRequest<'_>, provider: &ProviderConfig) -> Result<Markup> {
    let provisioner = request.service.provisioner();
    if let Err(error) = provisioner.check_readable(provider) {
        return Ok(html! { p.note { (parts::sentence(&error)) } });
    }
    let (id, token) = (provider.id(), request.fields.get("page"));
    let report = provisioner
        .drift(&request.caller, &id, PAGE_SIZE, token)
        .await?;
    let job = &report.job;
    Ok(html! {
        div.heading data-live[job.run.is_some()] {
            div { h2 { bdi { (provider.urn) } } p { (progress(job)) } }
            @if request.is_admin() && job.run.is_none() {
                form method="post" action=(links::DRIFT) {
                    (request.form_token())
                    button name="provider" value=(id) { "Check now" }
                }
            }
        }
        @if let Some(last) = job.last.as_ref().filter(|last| last.unread > 0) {
            div.note.warn {
                p { "The last check is incomplete: " (parts::counted(last.unread, "resource")) " could not be read." }
                @for error in &last.errors { small { (parts::quoted(error)) } }
            }
        }
        @if !report.findings.is_empty() {
            div.card.sheet {
                table {
                    thead {
                        tr {
                            th { "Account" } th { "Access" } th { "Finding" } th { "First seen" }
                            th { span.unseen { "Actions" } }
                        }
                    }
                    tbody { @for finding in &report.findings { (row(finding)) } }
                }
            }
        } @else if token.is_some() {
            (parts::empty("No more findings", html! { a href=(link(&id, "")) { "Back to the first page" } }))
        } @else if job.is_complete() {
            (parts::empty("No drift", html! { "On the resources in the catalog, the target matches the grants." }))
        }
        @if let Some(next) = &report.next_page_token {
            p.more { a.button href=(link(&id, next)) { "More findings" } }
        }
    })
}

fn progress(job: &Drift) -> Markup {
    html! {
        @match (&job.run, &job.last) {
            (Some(run), _) => {
                "A check is in progress, so these findings are incomplete. It has compared "
                (parts::counted(run.result.compared, "resource")) "."
            }
            (None, Some(last)) => {
                "Compared " (parts::counted(last.compared, "resource")) " on " (parts::time(last.started_at)) "."
            }
            (None, None) => { "Not checked yet. The first daily check is on " (parts::time(job.next_try)) "." }
        }
    }
}

fn row(finding: &Finding) -> Markup {
    let holder = &finding.holder;
    let grants = [
        ("account", &*holder.account_id),
        ("resource", &finding.resource_id),
    ];
    html! {
        tr {
            td {
                strong { bdi { (holder.name.as_ref().unwrap_or(&holder.account_id)) } }
                @if holder.account_type != USER { " " span.badge.warn { (holder.account_type.replace('_', " ")) } }
                @if holder.name.is_some() { small { bdi { (holder.account_id) } } }
            }
            td {
                strong { bdi { (finding.permission) } span.faint { " on " } bdi { (finding.resource_name) } }
                small { bdi { (finding.resource_urn) } }
                @if let Some(condition) = &finding.condition { small { "Only if " (parts::quoted(condition)) } }
            }
            td {
                @match finding.kind {
                    FindingKind::Unmanaged => { span.badge.bad { "Unmanaged" } small { "No grant explains it" } }
                    FindingKind::Missing => { span.badge.warn { "Missing" } small { "Granted, but gone from the target" } }
                }
            }
            td data-label="First seen" { (parts::time(finding.found_at)) }
            td {
                @if finding.grant_id.is_some() {
                    div.actions { a.button href=(links::with_query(links::AUDIT, grants)) { "See the grant" } }
                }
            }
        }
    }
}
