//! The page's own address, and its cookies.

use cookie::time::Duration;
use cookie::{Cookie, CookieBuilder, SameSite};
use http::header::{COOKIE, SET_COOKIE};
use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};
use crate::handlers::exchange::{Request, Response, header_text};
use crate::integrations::http::encode;
use crate::service::App;
use crate::service::sign_in::CALLBACK_PATH;

pub const SESSION_COOKIE: &str = "session";
/// Holds the result of the last POST until the next screen has shown it.
pub const NOTICE_COOKIE: &str = "notice";
/// Holds what was typed in the parts of a form that the last POST did not use, until the next screen has shown it.
pub const TYPED_COOKIE: &str = "typed";
/// A cookie with a path cannot have the `__Host-` prefix. These hold no secret, and are checked like any link.
const RETURN_LINK_PREFIX: &str = "__Secure-appeals-return-";

/// The page's origin, and the cookies that one request sent to it.
pub struct Site {
    pub origin: String,
    pub mode: Mode,
    /// The page's own cookies, by name without the prefix.
    cookies: Vec<(String, String)>,
    /// The links to return to after signing in, by the name of their attempt.
    return_links: Vec<(String, String)>,
}

/// How people sign in.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Through the OpenID provider, over HTTPS.
    Provider,
    /// As anyone, in a local run. That is plain HTTP, where Safari rejects secure cookies.
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    ChooseFreely,
}

impl Mode {
    /// A browser lets no other host, not even a subdomain, set a `__Host-` cookie.
    fn cookie_prefix(self) -> &'static str {
        match self {
            Self::Provider => "__Host-appeals-",
            Self::ChooseFreely => "appeals-",
        }
    }
}

impl Site {
    pub fn of(app: &App, request: &Request) -> Result<Self> {
        let (origin, mode) = match app.sign_in {
            #[cfg(feature = "cli")]
            crate::settings::SignIn::ChooseFreely => {
                (loopback_origin(request)?, Mode::ChooseFreely)
            }
            _ => (app.page_origin()?.to_owned(), Mode::Provider),
        };
        let headers = request.headers().get_all(COOKIE).iter();
        let all = headers.flat_map(|header| {
            Cookie::split_parse(String::from_utf8_lossy(header.as_bytes())).flatten()
        });
        let all: Vec<_> = all.collect();
        let return_links = all.iter().filter_map(|cookie| {
            let name = cookie.name().strip_prefix(RETURN_LINK_PREFIX)?;
            Some((name.to_owned(), cookie.value().to_owned()))
        });
        let ours = all.iter().filter_map(|cookie| {
            let name = cookie.name().strip_prefix(mode.cookie_prefix())?;
            let value = percent_decode_str(cookie.value()).decode_utf8().ok()?;
            Some((name.to_owned(), value.into_owned()))
        });
        Ok(Self {
            origin,
            mode,
            cookies: ours.collect(),
            return_links: return_links.collect(),
        })
    }

    pub fn check_origin(&self, request: &Request) -> Result<()> {
        if header_text(request.headers(), "origin").as_ref() == Some(&self.origin) {
            return Ok(());
        }
        Err(Error::forbidden(format!(
            "nothing was changed, because this form was not sent from {}",
            self.origin
        )))
    }

    pub fn cookie(&self, name: &str) -> Option<String> {
        let found = self.cookies.iter().find(|(known, _)| known == name);
        found.map(|(_, value)| value.clone())
    }

    pub fn cookie_names(&self) -> impl Iterator<Item = &str> {
        self.cookies.iter().map(|(name, _)| &**name)
    }

    /// Sets a cookie. `SameSite` is `Lax`, so that someone who follows a link in a message is signed in.
    pub fn set(&self, response: &mut Response, name: &str, value: &str, seconds: i64) {
        let name = format!("{}{name}", self.mode.cookie_prefix());
        self.append(
            response,
            Cookie::build((name, encode(value))).path("/"),
            seconds,
        );
    }

    pub fn return_link(&self, name: &str) -> Option<&str> {
        let found = self.return_links.iter().find(|(known, _)| known == name);
        found.map(|(_, link)| &**link)
    }

    /// Sets a cookie that only the sign-in callback receives. A browser keeps 4,096 bytes of a cookie, so the link
    /// is not encoded again, apart from the character that would end the cookie.
    pub fn set_return_link(&self, response: &mut Response, name: &str, link: &str, seconds: i64) {
        let cookie = (
            format!("{RETURN_LINK_PREFIX}{name}"),
            link.replace(';', "%3B"),
        );
        self.append(response, Cookie::build(cookie).path(CALLBACK_PATH), seconds);
    }

    fn append(&self, response: &mut Response, cookie: CookieBuilder<'_>, seconds: i64) {
        let cookie = cookie
            .http_only(true)
            .secure(self.mode == Mode::Provider)
            .same_site(SameSite::Lax)
            .max_age(Duration::seconds(seconds));
        if let Ok(header) = cookie.to_string().parse() {
            response.headers_mut().append(SET_COOKIE, header);
        }
    }

    pub fn clear(&self, response: &mut Response, name: &str) {
        self.set(response, name, "", 0);
    }
}

/// Guards against DNS rebinding: another site can point its own host name at 127.0.0.1.
#[cfg(feature = "cli")]
fn loopback_origin(request: &Request) -> Result<String> {
    let host = header_text(request.headers(), "host").unwrap_or_default();
    let origin = format!("http://{}", host.to_ascii_lowercase());
    let is_local = |uri: http::Uri| crate::integrations::http::is_loopback(&uri);
    if origin.parse().is_ok_and(is_local) {
        Ok(origin)
    } else {
        Err(Error::forbidden("open this page as localhost or 127.0.0.1"))
    }
}
