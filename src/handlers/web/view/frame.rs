//! The layout around every screen: the document, the navigation and the account menu.

use maud::{DOCTYPE, Markup, html};

use super::parts;
use crate::handlers::api::failure;
use crate::handlers::exchange::Response;
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::reply::{self, Screen, Tab};
use crate::handlers::web::site::Mode;
use crate::handlers::web::{assets, links};

/// What the frame shows of the person who is signed in.
pub struct Viewer<'a> {
    pub page: &'a PageRequest<'a>,
    /// How many appeals wait for them, such as `3` or `9+`.
    pub waiting: Option<String>,
}

pub fn signed_in(screen: Screen, viewer: &Viewer<'_>) -> Response {
    let body = html! {
        header.top {
            a.skip href="#main" { "Skip to the content" }
            a.brand href=(links::HOME) { (brand()) }
            (tabs(screen.tab, viewer))
            (account_menu(viewer.page))
        }
        main #main {
            @if let Some(notice) = &viewer.page.notice { p.note.good role="status" { (notice) } }
            (screen.body)
        }
    };
    document(&screen, body)
}

pub fn signed_out(screen: Screen) -> Response {
    let body = html! {
        main.outside {
            p.brand { (brand()) }
            div.card.alone { (screen.body) }
        }
    };
    document(&screen, body)
}

fn document(screen: &Screen, body: Markup) -> Response {
    let mut response = reply::html(html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (screen.title) " · Appeals" }
                link rel="icon" href=(assets::link("icon.svg"));
                link rel="stylesheet" href=(assets::link("page.css"));
                script type="module" src=(assets::link("page.js")) {}
            }
            body data-address=[&screen.address] { (body) }
        }
    });
    if let Some(error) = &screen.failure {
        *response.status_mut() = failure::status(error.kind);
    }
    if let Some(origin) = &screen.leads_to {
        reply::allow_form_to(&mut response, origin);
    }
    response
}

fn brand() -> Markup {
    html! { img src=(assets::link("icon.svg")) alt="" width="26" height="26"; "Appeals" }
}

fn tabs(current: Option<Tab>, viewer: &Viewer<'_>) -> Markup {
    let mark = |tab| (current == Some(tab)).then_some("page");
    html! {
        nav aria-label="Main" {
            a href=(links::REQUEST) aria-current=[mark(Tab::Request)] { "Request" }
            a href=(links::ACCESS) aria-current=[mark(Tab::Access)] { "My access" }
            a href=(links::INBOX) aria-current=[mark(Tab::Inbox)] {
                "Inbox"
                @if let Some(count) = &viewer.waiting {
                    " " span.count { (count) span.unseen { " waiting" } }
                }
            }
            @if viewer.page.is_reader() {
                a href=(links::AUDIT) aria-current=[mark(Tab::Audit)] { "Audit" }
            }
        }
    }
}

fn account_menu(request: &PageRequest<'_>) -> Markup {
    let email = &request.caller.email;
    html! {
        button.me popovertarget="account-menu" { (parts::avatar(email)) span { (email) } }
        form.menu #account-menu popover method="post" action="/ui/sign-out" {
            (request.form_token())
            p { small { "Signed in as" } strong { (email) } }
            @match request.site.mode {
                Mode::ChooseFreely => { a href=(links::SIGN_IN) { "Be someone else" } }
                Mode::Provider => {}
            }
            button { "Sign out" }
            button name="everywhere" value="yes" { "Sign out everywhere" }
        }
    }
}
