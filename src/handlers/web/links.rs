//! The page's URLs. Messages link to some of them, so those must never change.

use crate::handlers::exchange::{Request, query_pairs};
use crate::integrations::http::encode;

pub const HOME: &str = "/ui";
pub const REQUEST: &str = "/ui/request";
pub const ACCESS: &str = "/ui/access";
pub const INBOX: &str = "/ui/inbox";
pub const AUDIT: &str = "/ui/audit";
pub const DRIFT: &str = "/ui/audit/drift";
pub const OFFBOARD: &str = "/ui/offboard";
pub const SIGN_IN: &str = "/ui/sign-in";

/// The longest link that the page makes, and that survives sign-in. It fits in one cookie, and well within the
/// gateway's 10 KB for a request's line and headers.
pub const MAX_LINK_BYTES: usize = 4000;

/// An imported grant has no appeal, and is shown here under its own id.
pub fn appeal(id: &str) -> String {
    format!("/ui/appeals/{}", encode(id))
}

/// My access, right after these appeals or their grants were written. Its lists may not show that yet.
pub fn access_after<'a>(appeal_ids: impl IntoIterator<Item = &'a str>) -> String {
    with_query(ACCESS, appeal_ids.into_iter().map(|id| ("changed", id)))
}

/// Appends a query string, omitting empty values.
pub fn with_query<'a>(path: &str, query: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let pairs = query.into_iter().filter(|(_, value)| !value.is_empty());
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(pairs)
        .finish();
    if query.is_empty() {
        path.into()
    } else {
        format!("{path}?{query}")
    }
}

/// The request form, filled in with what this appeal asked for.
pub fn request_again(appeal_id: &str) -> String {
    with_query(REQUEST, [("from", appeal_id)])
}

/// The link of a GET. It is kept as it was sent where possible, because encoding it again makes it longer.
pub fn of_request(request: &Request) -> String {
    let uri = request.uri();
    let as_sent = uri.path_and_query().map(|link| link.as_str());
    as_sent.and_then(local).map(Into::into).unwrap_or_else(|| {
        let query = query_pairs(request);
        let query = query.iter().map(|(name, value)| (&**name, &**value));
        with_query(uri.path(), query)
    })
}

/// Returns `target` if it is a URL within the page. Anyone can craft a return URL, so this prevents open
/// redirects.
pub fn local(target: &str) -> Option<&str> {
    let path = target.split('?').next()?;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-".contains(c);
    let is_local = (path == HOME || path.starts_with("/ui/"))
        && path.chars().all(is_plain)
        && target.chars().all(|c| c.is_ascii_graphic())
        && target.len() <= MAX_LINK_BYTES;
    is_local.then_some(target)
}
