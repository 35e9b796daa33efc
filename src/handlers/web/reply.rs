//! What the page's handlers return, and the security headers that go on every response.

use http::header::{self, HeaderName};
use http::{HeaderValue, StatusCode};
use maud::Markup;

use crate::error::Error;
use crate::handlers::exchange::Response;
pub use crate::handlers::exchange::text_response as typed;

const CSP: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; frame-ancestors 'none'; form-action 'self'";

/// The result of one of the page's actions.
pub enum Reply {
    Screen(Screen),
    /// A change was made: redirect to `to`, and show `notice` there.
    Done {
        to: String,
        notice: String,
    },
    Raw(Response),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Tab {
    Request,
    Access,
    Inbox,
    Audit,
}

/// A page's contents, without the header and navigation that all pages share.
pub struct Screen {
    pub title: String,
    pub tab: Option<Tab>,
    pub body: Markup,
    /// The error that the screen reports, which sets the response's status.
    pub failure: Option<Error>,
    /// Another origin that the screen's form may redirect to.
    pub leads_to: Option<String>,
    /// For the answer to a POST: the address that the script gives it, so that Back and a reload send nothing again.
    pub address: Option<String>,
    /// The ids of appeals that the screen knows to wait for the viewer. The inbox's index may not list them yet.
    pub waiting: Vec<String>,
}

impl Screen {
    pub fn new(title: impl Into<String>, body: Markup) -> Self {
        Self {
            title: title.into(),
            tab: None,
            body,
            failure: None,
            leads_to: None,
            address: None,
            waiting: Vec::new(),
        }
    }

    pub fn under(self, tab: Tab) -> Self {
        Self {
            tab: Some(tab),
            ..self
        }
    }

    pub fn reporting(self, failure: Option<Error>) -> Self {
        Self { failure, ..self }
    }
}

impl From<Screen> for Reply {
    fn from(screen: Screen) -> Self {
        Self::Screen(screen)
    }
}

pub fn html(markup: Markup) -> Response {
    typed("text/html; charset=utf-8", markup.into_string())
}

pub fn redirect(to: &str) -> Response {
    let mut response = typed("text/plain; charset=utf-8", String::new());
    *response.status_mut() = StatusCode::SEE_OTHER;
    set(&mut response, header::LOCATION, to);
    response
}

pub fn set(response: &mut Response, name: HeaderName, value: &str) {
    if let Ok(value) = value.parse() {
        response.headers_mut().insert(name, value);
    }
}

pub fn allow_form_to(response: &mut Response, origin: &str) {
    let policy = format!("{CSP} {origin}");
    set(response, header::CONTENT_SECURITY_POLICY, &policy);
}

pub fn with_security_headers(mut response: Response) -> Response {
    let opener_policy = HeaderName::from_static("cross-origin-opener-policy");
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CSP),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::X_FRAME_OPTIONS, "DENY"),
        // With `no-referrer`, a browser would blank the `Origin` of our own forms.
        (header::REFERRER_POLICY, "same-origin"),
        (header::STRICT_TRANSPORT_SECURITY, "max-age=31536000"),
        (opener_policy, "same-origin"),
    ] {
        let entry = response.headers_mut().entry(name);
        entry.or_insert(HeaderValue::from_static(value));
    }
    response
}
