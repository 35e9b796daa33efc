//! Small pieces of text and markup.

use maud::{Markup, html};

use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::resource::Resource;
use crate::domain::catalog::usage::Usage;
use crate::error::Error;
use crate::identity::{Account, SYSTEM};
use crate::log::printable;
use crate::time::{AccessLength, Time, describe_length};

/// A time in UTC. The script converts it to the viewer's time zone.
pub fn time(time: Time) -> Markup {
    let exact = time.format("%Y-%m-%dT%H:%M:%SZ");
    html! { time datetime=(exact) { (time.format("%-d %b %Y, %H:%M UTC")) } }
}

/// Such as `in 3 days` or `2 hours ago`, with the time itself on hover.
pub fn relative(time: Time, now: Time) -> Markup {
    let minutes = ((time - now).num_seconds().unsigned_abs() as usize + 30) / 60;
    let span = match minutes {
        0 => "a moment".into(),
        1..60 => counted(minutes, "minute"),
        60..2160 => counted((minutes + 30) / 60, "hour"),
        _ => counted((minutes + 720) / 1440, "day"),
    };
    html! {
        time.relative datetime=(time.format("%Y-%m-%dT%H:%M:%SZ")) {
            @if time > now { "in " (span) } @else { (span) " ago" }
        }
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The computed length of the access, never the text that the requester typed.
pub fn length(length: &AccessLength) -> Markup {
    html! {
        @match *length {
            AccessLength::Permanent => { span.badge.warn { "Permanent" } }
            AccessLength::For(length) => { (describe_length(length)) }
            AccessLength::Until(end) => { "Until " (time(end)) }
        }
    }
}

/// The appeal's length, and its start if it has one.
pub fn period(appeal: &Appeal) -> Markup {
    html! {
        (length(&appeal.length()))
        @if let Some(start) = appeal.options.start_date { ", from " (time(start)) }
    }
}

/// A user's free text. It keeps its line breaks, and its bidirectional controls cannot reorder the text around
/// it.
pub fn quoted(text: &str) -> Markup {
    let lines: Vec<_> = text.lines().map(|line| line.replace('\t', " ")).collect();
    let lines: Vec<_> = lines.iter().map(|line| printable(line)).collect();
    html! { bdi.quoted { (lines.join("\n")) } }
}

/// A role's link and instructions. The link shows its address, so that people can see where it leads.
pub fn usage(usage: &Usage) -> Markup {
    html! {
        @if !usage.url.is_empty() { p { a href=(usage.url) rel="noreferrer" { (usage.url) } } }
        @if !usage.instructions.is_empty() { p { (quoted(&usage.instructions)) } }
    }
}

/// An error's message, as a sentence.
pub fn sentence(error: &Error) -> String {
    let message = match error.field.as_deref() {
        Some("reason") => format!("the reason {}", error.message),
        Some("page_token") => "this link to a later page is not valid".into(),
        _ => error.message.clone(),
    };
    let mut letters = message.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain(['.']).collect()
}

pub fn avatar(email: &str) -> Markup {
    let initial: String = email.chars().take(1).flat_map(char::to_uppercase).collect();
    html! { span.avatar aria-hidden="true" { (initial) } }
}

pub fn actor(actor: &str) -> Markup {
    html! { @if actor == SYSTEM { "The system" } @else { bdi { (actor) } } }
}

/// An account's id, with its type unless it is a user.
pub fn account(account: &Account) -> Markup {
    html! {
        bdi { (account.id) }
        @if !account.is_user() { " " (account_type(account)) }
    }
}

pub fn account_type(account: &Account) -> Markup {
    html! { span.badge.warn[!account.is_user()] { (account.kind.replace('_', " ")) } }
}

/// Such as `Viewer on sales`. `role` is the role's name, from `Service::role_names`.
pub fn role_on(role: &str, resource: &Resource) -> Markup {
    html! { bdi { (role) } span.faint { " on " } bdi { (resource.name) } }
}

/// Such as `Viewer on Production (111122223333)`, for where [`resource_location`] does not follow.
pub fn role_on_with_urn(role: &str, resource: &Resource) -> Markup {
    let urn = &resource.identity.urn;
    html! {
        (role_on(role, resource))
        @if *urn != resource.name { span.faint { " (" bdi { (urn) } ")" } }
    }
}

/// The provider, type and URN, which distinguish resources that have the same name.
pub fn resource_location(resource: &Resource) -> Markup {
    let identity = &resource.identity;
    html! {
        small {
            (identity.provider_type) " " (identity.kind) " · " (identity.provider_urn)
            @if identity.urn != resource.name { " · " bdi { (identity.urn) } }
        }
    }
}

pub fn heading(title: &str, lead: &str, beside: Markup) -> Markup {
    html! { div.heading { div { h1 { (title) } p { (lead) } } (beside) } }
}

pub fn empty(title: &str, advice: Markup) -> Markup {
    html! { div.empty { h2 { (title) } p { (advice) } } }
}

pub fn alert(error: &Error) -> Markup {
    html! { p.note.bad role="alert" { (sentence(error)) } }
}
