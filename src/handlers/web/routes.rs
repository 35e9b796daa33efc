//! The page's routes.

use super::context::PageRequest;
use super::reply::Reply;
use super::sign_in::{self, SignInStep, command_line};
use super::{access, appeal, audit, inbox, request};
use crate::error::Result;

/// One method at one path of the page. A path has at most one parameter.
pub struct PageRoute {
    pub method: &'static str,
    pub path: &'static str,
    pub(super) target: PageTarget,
}

#[derive(Clone, Copy)]
pub(super) enum PageTarget {
    Home,
    Asset,
    SignIn(SignInStep),
    /// Only for someone who is signed in.
    Protected(Action),
}

/// What someone who is signed in can see or do.
#[derive(Clone, Copy)]
pub(super) enum Action {
    RequestForm,
    SubmitRequest,
    SearchResults,
    Preview,
    Access,
    Inbox,
    Decide,
    Appeal,
    ChangeAppeal,
    Audit,
    Export,
    Drift,
    CheckDrift,
    OffboardForm,
    Offboard,
    OffboardReport,
    CommandLineForm,
    AllowCommandLine,
    SignOut,
}

const fn route(method: &'static str, path: &'static str, target: PageTarget) -> PageRoute {
    PageRoute {
        method,
        path,
        target,
    }
}

#[rustfmt::skip]
pub static ROUTES: &[PageRoute] = {
    use PageTarget::{Asset, Home, Protected, SignIn};
    &[
        route("GET", "/", Home),
        route("GET", "/ui/assets/{name}", Asset),
        route("GET", "/ui/sign-in", SignIn(SignInStep::Start)),
        route("POST", "/ui/sign-in", SignIn(SignInStep::Choose)),
        route("GET", "/ui/callback", SignIn(SignInStep::Finish)),
        route("GET", "/ui/signed-out", SignIn(SignInStep::SignedOut)),

        route("GET", "/ui", Protected(Action::RequestForm)),
        route("GET", "/ui/request", Protected(Action::RequestForm)),
        route("POST", "/ui/request", Protected(Action::SubmitRequest)),
        route("POST", "/ui/request/results", Protected(Action::SearchResults)),
        route("POST", "/ui/request/preview", Protected(Action::Preview)),
        route("GET", "/ui/access", Protected(Action::Access)),
        route("GET", "/ui/inbox", Protected(Action::Inbox)),
        route("POST", "/ui/inbox", Protected(Action::Decide)),
        route("GET", "/ui/appeals/{id}", Protected(Action::Appeal)),
        route("POST", "/ui/appeals/{id}", Protected(Action::ChangeAppeal)),
        route("GET", "/ui/audit", Protected(Action::Audit)),
        route("GET", "/ui/audit/export", Protected(Action::Export)),
        route("GET", "/ui/audit/drift", Protected(Action::Drift)),
        route("POST", "/ui/audit/drift", Protected(Action::CheckDrift)),
        route("GET", "/ui/offboard", Protected(Action::OffboardForm)),
        route("POST", "/ui/offboard", Protected(Action::Offboard)),
        route("GET", "/ui/offboard/report", Protected(Action::OffboardReport)),
        route("GET", "/ui/command-line", Protected(Action::CommandLineForm)),
        route("POST", "/ui/command-line", Protected(Action::AllowCommandLine)),
        route("POST", "/ui/sign-out", Protected(Action::SignOut)),
    ]
};

/// `id` is the path's parameter, for the routes that have one.
pub(super) async fn run(action: Action, id: &str, page: &PageRequest<'_>) -> Result<Reply> {
    match action {
        Action::RequestForm => request::show(page).await,
        Action::SubmitRequest => request::submit(page).await,
        Action::SearchResults => request::results(page).await,
        Action::Preview => request::preview(page).await,
        Action::Access => access::show(page).await,
        Action::Inbox => inbox::show(page).await,
        Action::Decide => inbox::decide(page).await,
        Action::Appeal => appeal::show(page, id).await,
        Action::ChangeAppeal => appeal::change(page, id).await,
        Action::Audit => audit::show(page).await,
        Action::Export => audit::export::run(page).await,
        Action::Drift => audit::drift::show(page).await,
        Action::CheckDrift => audit::drift::compare(page).await,
        Action::OffboardForm => audit::offboard::form(page),
        Action::Offboard => audit::offboard::run(page).await,
        Action::OffboardReport => audit::report::show(page).await,
        Action::CommandLineForm => command_line::form(page),
        Action::AllowCommandLine => command_line::allow(page).await,
        Action::SignOut => sign_in::sign_out(page).await,
    }
}
