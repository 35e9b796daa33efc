//! My access: one person's pending and scheduled appeals, active grants, grants owned for other accounts, and past access.

mod lists;

use futures_util::future::{join_all, try_join_all};
use maud::{Markup, html};

use super::context::PageRequest;
use super::links;
use super::reply::{Reply, Screen, Tab};
use super::view::forms::ConfirmDialog;
use super::view::{parts, status};
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::catalog::usage::Usage;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::error::{Error, Kind, Reason, Result};
use crate::service::lists::browse::{Access, Repeat};
use crate::service::lists::role_names::RoleNames;
use crate::text::Name;
use crate::time::Time;
use lists::{AccessList, ListItem, ListPage, ListReader};

const PAGE_SIZE: usize = 25;
/// How many ended grants and refused appeals are shown when all lists are on the screen.
const RECENT_ITEMS: usize = 5;

/// Each list, with its name and its title. With `?list=NAME`, it is shown alone, a page at a time.
const LISTS: [(AccessList, &str, &str); 8] = [
    (AccessList::Waiting, "waiting", "Waiting for approval"),
    (
        AccessList::AskedByOthers,
        "asked",
        "Asked for you by others",
    ),
    (AccessList::Upcoming, "upcoming", "Upcoming"),
    (AccessList::EndingSoon, "ending", "Ending soon"),
    (AccessList::Active, "active", "Active"),
    (AccessList::ForOthers, "others", "Held for other accounts"),
    (AccessList::Ended, "ended", "Ended"),
    (AccessList::NotGranted, "refused", "Not granted"),
];

pub async fn show(request: &PageRequest<'_>) -> Result<Reply> {
    let now = request.service.now();
    let only = LISTS
        .iter()
        .find(|(_, name, _)| *name == request.fields.text("list"));
    let lists = only.map_or(&LISTS[..], std::slice::from_ref);
    let skip = only.and_then(|_| request.fields.text("skip").parse::<u16>().ok());
    let skip = skip.map_or(0, usize::from);
    let changed = just_changed(request).await?;
    let reader = &ListReader {
        request,
        changed: &changed,
        now,
    };
    let mut sections = Vec::new();
    for (list, name, title) in lists {
        let is_brief = only.is_none() && list.is_past();
        let size = if is_brief { RECENT_ITEMS } else { PAGE_SIZE };
        sections.push(async move {
            let page = reader.page(*list, skip, size).await?;
            let next = (skip + size).to_string();
            let older = links::with_query(links::ACCESS, [("list", *name), ("skip", &next)]);
            section(request, title, &page, &older, now).await
        });
    }
    let sections: Vec<_> = try_join_all(sections)
        .await?
        .into_iter()
        .flatten()
        .collect();

    let ask = html! { a.button.primary href=(links::REQUEST) { "Request access" } };
    let body = html! {
        (rejections(request, &changed))
        (parts::heading("My access", "What you have asked for, hold and have held.", ask))
        @if only.is_some() { p { a href=(links::ACCESS) { "← All of my access" } } }
        @for section in &sections { (section) }
        @if sections.is_empty() && only.is_some() {
            (parts::empty("Nothing more in this list", html! { "It has changed since this link was made." }))
        } @else if sections.is_empty() {
            (parts::empty("Nothing here yet", html! {
                "Find what you need under " a href=(links::REQUEST) { "Request" }
                ", and follow your appeal here."
            }))
        }
    };
    Ok(Screen::new("My access", body).under(Tab::Access).into())
}

/// The appeals that [`links::access_after`] names, those that they required, and the grants of both. They are read
/// from the table, because the indexes behind the lists lag.
async fn just_changed(request: &PageRequest<'_>) -> Result<Vec<ListItem>> {
    let mut found = readable_appeals(request, request.fields.all("changed")).await?;
    let required = found.iter().flat_map(|it| &it.appeal.required);
    let required = readable_appeals(request, required.map(|it| &*it.id).collect()).await?;
    found.extend(required);
    let mut items = Vec::new();
    // An imported grant is only ever changed by itself.
    if let ([id], []) = (&request.fields.all("changed")[..], &found[..])
        && Name::new(id).is_ok()
    {
        match request.service.imported_grant(&request.caller, id).await {
            Err(error) if error.kind == Kind::Forbidden => {}
            grant => items.extend(grant?.map(|grant| ListItem::Grant(grant.into()))),
        }
    }
    for AppealWithGrant { appeal, grant } in found {
        items.push(ListItem::Appeal(appeal.into()));
        items.extend(grant.map(|grant| ListItem::Grant(grant.into())));
    }
    Ok(items)
}

async fn readable_appeals(
    request: &PageRequest<'_>,
    mut ids: Vec<&str>,
) -> Result<Vec<AppealWithGrant>> {
    ids.retain(|id| Name::new(id).is_ok());
    ids.truncate(PAGE_SIZE);
    let mut reads = Vec::new();
    for id in ids {
        reads.push(request.service.appeal(&request.caller, id));
    }
    let mut appeals = Vec::new();
    for found in join_all(reads).await {
        match found {
            Ok(found) => appeals.push(found),
            Err(error) if matches!(error.kind, Kind::NotFound | Kind::Forbidden) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(appeals)
}

/// After Send, says how many of the appeals were rejected, if any were.
fn rejections(request: &PageRequest<'_>, changed: &[ListItem]) -> Markup {
    let mut sent = appeals_among(changed);
    sent.retain(|appeal| appeal.required_by.is_none());
    let is_rejected = |appeal: &&&Appeal| appeal.status == AppealStatus::Rejected;
    let rejected = sent.iter().filter(is_rejected).count();
    html! {
        @if rejected > 0 && request.fields.get("sent").is_some() {
            p.note.bad role="alert" {
                (rejected) " of your " (parts::counted(sent.len(), "appeal"))
                @if rejected == 1 { " was rejected. Open it" } @else { " were rejected. Open them" }
                " under Not granted to see why."
            }
        }
    }
}

fn appeals_among(items: &[ListItem]) -> Vec<&Appeal> {
    let appeals = items.iter().filter_map(|item| match item {
        ListItem::Appeal(appeal) => Some(&**appeal),
        ListItem::Grant(_) => None,
    });
    appeals.collect()
}

/// `older` is the link to the next page.
async fn section(
    request: &PageRequest<'_>,
    title: &str,
    page: &ListPage,
    older: &str,
    now: Time,
) -> Result<Option<Markup>> {
    if page.items.is_empty() && !page.is_partial {
        return Ok(None);
    }
    let accesses: Vec<_> = page.items.iter().map(ListItem::access).collect();
    let resources: Vec<_> = accesses.iter().map(|access| access.resource).collect();
    // A list holds only appeals or only grants, so the refusals line up with its items.
    let appeals = appeals_among(&page.items);
    let (repeats, refusals, roles) = tokio::try_join!(
        request.service.repeats(&request.caller, &accesses),
        request.service.approval_refusals(&appeals),
        request.service.role_names(&resources)
    )?;
    let is_upcoming = appeals.iter().any(|appeal| appeal.is_scheduled());
    let further = if is_upcoming { "Later" } else { "Older" };
    Ok(Some(html! {
        section.group {
            h2 { (title) }
            ul.card.rows {
                @for (index, (item, repeat)) in page.items.iter().zip(repeats).enumerate() {
                    @match item {
                        ListItem::Appeal(appeal) => {
                            (appeal_row(request, appeal, repeat, refusals[index].as_ref(), &roles, now))
                        }
                        ListItem::Grant(grant) => { (grant_row(request, grant, repeat, &roles, now)) }
                    }
                }
                @if page.is_partial {
                    li.faint { "This list took too long to read, so it may be incomplete." }
                }
                @if page.has_more {
                    li { a href=(older) { (further) span.unseen { ": " (title) } " →" } }
                }
            }
        }
    }))
}

fn access_title(
    request: &PageRequest<'_>,
    access: Access<'_>,
    appeal_id: &str,
    roles: &RoleNames,
    usage: Option<Usage>,
) -> Markup {
    let role = roles.of(access.role, access.resource);
    html! {
        div {
            a.strong href=(links::appeal(appeal_id)) { (parts::role_on(role, access.resource)) }
            @if !request.is(&access.account.id) || !access.account.is_user() {
                p { span.faint { "for " } (parts::account(access.account)) }
            }
            (parts::resource_location(access.resource))
            @if let Some(usage) = usage {
                details { summary { "How to use it" } (parts::usage(&usage)) }
            }
        }
    }
}

fn appeal_row(
    request: &PageRequest<'_>,
    appeal: &Appeal,
    repeat: Repeat,
    refusal: Option<&Error>,
    roles: &RoleNames,
    now: Time,
) -> Markup {
    let waiting_for = (0..appeal.approvals.len()).flat_map(|step| appeal.waiting_for(step));
    let waiting_for: Vec<_> = waiting_for.collect();
    let again = links::request_again(&appeal.id);
    let role = roles.of(&appeal.role, &appeal.resource);
    let cancel = ConfirmDialog::cancel(request, appeal, role, links::ACCESS);
    let extends_revoked = refusal.is_some_and(|error| error.reason == Reason::ExtendedGrantRevoked);
    html! {
        li data-live[status::will_change(appeal, now)] {
            (access_title(request, appeal.into(), &appeal.id, roles, None))
            div {
                @match refusal {
                    Some(_) if appeal.is_scheduled() => { span.badge.bad { "Cannot start" } }
                    Some(_) => { span.badge.bad { "Cannot be approved" } }
                    None => { (status::of_appeal(appeal)) }
                }
                small {
                    @match &waiting_for[..] {
                        _ if extends_revoked => { "The grant that it would extend was revoked" }
                        _ if refusal.is_some() => { "Open it to see why" }
                        [] if appeal.is_pending() => { "Needs an admin to add an approver" }
                        [] if appeal.is_scheduled() => { (parts::period(appeal)) }
                        [] => { "Closed " (parts::relative(appeal.updated_at, now)) }
                        [one] => { "With " (one) }
                        [first, rest @ ..] => { "With " (first) " and " (parts::counted(rest.len(), "other")) }
                    }
                }
                @if !request.is(&appeal.created_by) { small { "Asked by " (appeal.created_by) } }
            }
            div.actions {
                @if extends_revoked {
                    (ConfirmDialog {
                        label: "Cancel and ask again",
                        more: html! { p { "The form then opens with what it asked for. Nothing is sent until you send it." } },
                        back: &again,
                        ..cancel
                    })
                } @else if appeal.is_open() {
                    (cancel)
                } @else if repeat == Repeat::Anew {
                    a.button href=(again) { "Ask again" }
                }
            }
        }
    }
}

fn grant_row(
    request: &PageRequest<'_>,
    grant: &Grant,
    repeat: Repeat,
    roles: &RoleNames,
    now: Time,
) -> Markup {
    let again = links::request_again(grant.appeal_or_own_id());
    let role = roles.of(&grant.role, &grant.resource);
    html! {
        li data-live[status::is_in_progress(grant, now)] {
            (access_title(request, grant.into(), grant.appeal_or_own_id(), roles, roles.usage(grant, now)))
            div {
                (status::of_grant(grant, now))
                small { (status::end(grant, now)) }
                @if !request.is(&grant.owner) { small { "Owned by " (grant.owner) } }
            }
            div.actions {
                @if grant.is_active(now) {
                    @if repeat == Repeat::Extension && (grant.expiration_date.is_some() || grant.is_missing) {
                        a.button href=(again) { (status::extend_label(grant)) }
                    }
                    @if let Repeat::Waiting(id) = &repeat {
                        a.button href=(links::appeal(id)) { "See its extension" }
                    }
                    (ConfirmDialog::revoke(request, grant, role, links::ACCESS))
                } @else if repeat == Repeat::Anew {
                    a.button href=(again) { "Ask again" }
                }
            }
        }
    }
}
