//! The page: HTML that the function renders, with a little script where it helps.
//!
//! A GET changes nothing. A POST needs our `Origin` and the sign-in's form token, and is answered
//! with a redirect, so that a reload does not repeat it. One that fails is answered with the form as it
//! was typed, and the script gives that screen an address.

mod access;
mod appeal;
mod assets;
mod audit;
mod context;
mod dates;
mod fields;
mod form_address;
mod inbox;
mod links;
mod reply;
mod request;
mod routes;
mod sign_in;
mod site;
mod view;

use super::api::ApiMatch;
use super::exchange::{Request, Response, header_text};
use super::log_line::LogLine;
use crate::domain::sign_in::{Purpose, Token};
use crate::error::{Error, Kind, Reason, Result};
use crate::service::Service;
use context::PageRequest;
use fields::Fields;
use reply::{Reply, Screen};
use routes::PageTarget;
pub(super) use routes::{PageRoute, ROUTES};
use sign_in::command_line;
pub(super) use sign_in::command_line::TOKEN_PATH;
use site::{NOTICE_COOKIE, SESSION_COOKIE, Site, TYPED_COOKIE};
use view::Recovery;
use view::frame::{self, Viewer};

/// What the router found for a request to `/` or under `/ui`.
pub(super) enum WebMatch {
    Page(PageMatch),
    /// Where `appeals login` gets and revokes its token.
    CommandLineToken,
    /// The API under `/ui/api`, for callers with that token.
    CommandLineApi(ApiMatch),
    NotFound,
}

pub(super) struct PageMatch {
    pub route: &'static PageRoute,
    /// The decoded value of the path's parameter. Empty if the path has none.
    pub parameter: String,
}

pub(super) async fn handle(
    service: Service,
    request: Request,
    matched: WebMatch,
    line: &mut LogLine,
) -> Response {
    let response = match matched {
        WebMatch::Page(matched) => serve_page(&service, &request, matched, line).await,
        WebMatch::CommandLineToken => Ok(command_line::serve_token(&service, &request, line).await),
        WebMatch::CommandLineApi(matched) => {
            Ok(command_line::serve_api(service, request, matched, line).await)
        }
        WebMatch::NotFound => Err(Error::new(
            Kind::NotFound,
            Reason::UnknownRoute,
            "there is no such page",
        )),
    };
    let response = response
        .unwrap_or_else(|error| frame::signed_out(view::failure(&error, Recovery::Home, line)));
    reply::with_security_headers(response)
}

async fn serve_page(
    service: &Service,
    request: &Request,
    PageMatch { route, parameter }: PageMatch,
    line: &mut LogLine,
) -> Result<Response> {
    line.route = route.path;
    let action = match route.target {
        PageTarget::Home => return Ok(reply::redirect(links::HOME)),
        PageTarget::Asset => return assets::serve(&parameter, request),
        PageTarget::SignIn(step) => {
            return Ok(sign_in::handle(step, service, request, line).await);
        }
        PageTarget::Protected(action) => action,
    };
    let site = Site::of(&service.app, request)?;
    let fields = Fields::of(request, &site)?;
    let is_post = request.method() == "POST";
    let address = if is_post {
        form_address::of(request.uri().path(), &fields)
    } else {
        links::of_request(request)
    };
    let recovery = match links::local(&address) {
        Some(address) if is_post => Recovery::Form(address),
        Some(address) => Recovery::Reload(address),
        None => Recovery::Home,
    };
    let page = match authenticate(service, &site, request, fields, line).await {
        Ok(Some(page)) => page,
        Ok(None) => return Ok(sign_in::require(&site, request, &address)),
        Err(error) => return Ok(frame::signed_out(view::failure(&error, recovery, line))),
    };
    let reply = routes::run(action, &parameter, &page).await;
    let mut reply = reply.unwrap_or_else(|error| view::failure(&error, recovery, line).into());
    if is_post && let Reply::Screen(screen) = &mut reply {
        let own = screen.address.as_deref().and_then(links::local);
        screen.address = Some(own.unwrap_or(&address).into());
    }
    Ok(respond(reply, &page, line).await)
}

/// Returns `None` if no one is signed in.
async fn authenticate<'a>(
    service: &'a Service,
    site: &'a Site,
    request: &Request,
    fields: Fields,
    line: &mut LogLine,
) -> Result<Option<PageRequest<'a>>> {
    let session = site.cookie(SESSION_COOKIE);
    let Some(token) = session.as_deref().and_then(Token::parse) else {
        return Ok(None);
    };
    let Some(caller) = service.signed_in(&token, &Purpose::Browser).await? else {
        return Ok(None);
    };
    line.caller = Some(caller.email.clone());
    let is_post = request.method() == "POST";
    if is_post && !token.form_token().is(fields.text("form_token")) {
        let message = "this form is from another sign-in; reload the page and try again";
        return Err(Error::forbidden(message));
    }
    // A screen that is updating itself must not use up what a POST in another tab left for its next screen.
    let is_poll = header_text(request.headers(), "sec-fetch-mode").as_deref() == Some("cors");
    let left_by_post = |name| site.cookie(name).filter(|_| !is_poll);
    let typed = left_by_post(TYPED_COOKIE).unwrap_or_default();
    Ok(Some(PageRequest {
        service,
        site,
        caller,
        token,
        fields,
        is_post,
        carried_over: Fields::parse(typed.as_bytes()).unwrap_or_default(),
        notice: left_by_post(NOTICE_COOKIE),
    }))
}

async fn respond(reply: Reply, page: &PageRequest<'_>, line: &mut LogLine) -> Response {
    match reply {
        Reply::Screen(screen) => framed(screen, page, line).await,
        Reply::Done { to, notice } => {
            let mut response = reply::redirect(&to);
            page.site.set(&mut response, NOTICE_COOKIE, &notice, 60);
            response
        }
        Reply::Raw(response) => response,
    }
}

async fn framed(screen: Screen, page: &PageRequest<'_>, line: &mut LogLine) -> Response {
    if let Some(error) = &screen.failure {
        line.note_failure(error);
    }
    let viewer = Viewer {
        page,
        // A failure to count the inbox does not fail the page.
        waiting: inbox::count(page, &screen.waiting).await.ok().flatten(),
    };
    let mut response = frame::signed_in(screen, &viewer);
    if page.notice.is_some() {
        page.site.clear(&mut response, NOTICE_COOKIE);
    }
    if page.carried_over.pairs().next().is_some() {
        page.site.clear(&mut response, TYPED_COOKIE);
    }
    response
}
