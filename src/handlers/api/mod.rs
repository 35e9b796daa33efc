//! The JSON API, which is compatible with Guardian's.

pub mod appeals;
pub mod catalog;
pub mod dialect;
pub mod doctor;
pub mod drift;
pub mod export;
pub(super) mod failure;
pub mod grants;
pub mod groups;
pub mod import;
pub mod lists;
mod notify;
pub mod offers;
mod openapi;
pub mod preview;
pub mod provisioning;
pub mod resources;
pub mod revokes;
mod route;
mod routes;

use http::{HeaderValue, header};

use super::caller;
use super::exchange::{Request, Response, text_response};
use super::log_line::LogLine;
use crate::domain::permissions::Caller;
use crate::error::{Error, Kind, Reason, Result, quote};
use crate::json::Json;
use crate::service::Service;
use dialect::Dialect;
pub(super) use route::ApiRoute;
use route::RoutedRequest;
pub(super) use routes::ROUTES;

pub(super) const PING_PATH: &str = "/ping";
pub(super) const OPENAPI_PATH: &str = "/openapi.json";
/// Lambda's limit of 6 MB on a response, less room for the headers.
const MAX_RESPONSE_BYTES: usize = 6_000_000;

/// What the router found for a request to the API.
pub struct ApiMatch {
    pub(super) dialect: Dialect,
    pub(super) target: ApiTarget,
}

pub(super) enum ApiTarget {
    Ping,
    OpenApi,
    Route {
        route: &'static ApiRoute,
        /// The decoded value of each `{name}` in the route's path.
        path_values: Json,
    },
    WrongMethod {
        /// The methods that the path does take, as in the `Allow` header.
        allowed: String,
    },
    NotFound {
        path: String,
    },
}

/// `signed_in` is a caller whom the page has authenticated. Without one, the gateway must have.
pub(super) async fn handle(
    service: Service,
    request: Request,
    ApiMatch { dialect, target }: ApiMatch,
    signed_in: Option<Caller>,
    line: &mut LogLine,
) -> Response {
    let body = match target {
        ApiTarget::Ping => {
            line.route = PING_PATH;
            Ok(r#"{"status":"ok"}"#.into())
        }
        ApiTarget::OpenApi => {
            line.route = OPENAPI_PATH;
            Ok(openapi::document(dialect).to_string())
        }
        ApiTarget::Route { route, path_values } => {
            line.route = route.path;
            let body = run(route, path_values, service, request, signed_in, line).await;
            body.and_then(|body| check_size(dialect.rename(body)))
        }
        ApiTarget::WrongMethod { allowed } => {
            return wrong_method(&allowed, &request, dialect, line);
        }
        ApiTarget::NotFound { path } => {
            let message = format!("there is no route {}", quote(&path));
            Err(Error::new(Kind::NotFound, Reason::UnknownRoute, message))
        }
    };
    match body {
        Ok(body) => json_response(body),
        Err(error) => error_response(&error, dialect, line),
    }
}

async fn run(
    route: &ApiRoute,
    path_values: Json,
    service: Service,
    request: Request,
    signed_in: Option<Caller>,
    line: &mut LogLine,
) -> Result<String> {
    let caller = match signed_in {
        Some(caller) => caller,
        None => caller::authenticate(&service.app, &request)?,
    };
    line.caller = Some(caller.email.clone());
    if needs_block_check(route, &caller) {
        service.check_not_blocked(&caller.email).await?;
    }
    let routed = RoutedRequest {
        service,
        caller,
        path_values,
        request,
    };
    route.run(routed)?.await
}

/// A blocked person may still hold a valid token. With it they can change nothing, and find no one else's appeals.
fn needs_block_check(route: &ApiRoute, caller: &Caller) -> bool {
    match (route.method, route.path) {
        // These two find the caller's block among their other reads, which saves a round trip.
        ("POST", "/appeals" | "/appeals/{id}/approvals/{step}") => false,
        ("GET", path) => caller.is_staff() || path.ends_with("/approvals"),
        _ => true,
    }
}

fn wrong_method(
    allowed: &str,
    request: &Request,
    dialect: Dialect,
    line: &mut LogLine,
) -> Response {
    let method = quote(request.method().as_str());
    let message = format!("this route takes {allowed}, not {method}");
    let error = Error::new(Kind::WrongMethod, Reason::WrongMethod, message);
    let mut response = error_response(&error, dialect, line);
    if let Ok(allowed) = allowed.parse() {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}

/// Also records the error in the log line.
pub(super) fn error_response(error: &Error, dialect: Dialect, line: &mut LogLine) -> Response {
    line.note_failure(error);
    let mut response = json_response(failure::body(error, dialect, &line.request_id));
    *response.status_mut() = failure::status(error.kind);
    if error.kind == Kind::Unavailable {
        response.headers_mut().insert(header::RETRY_AFTER, 1.into());
    }
    response
}

fn json_response(body: String) -> Response {
    let mut response = text_response("application/json", body);
    let no_store = HeaderValue::from_static("no-store");
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, no_store);
    response
}

fn check_size(body: String) -> Result<String> {
    if crate::json::escaped_size(&body) > MAX_RESPONSE_BYTES {
        return Err(Error::over_limit(
            "the answer would pass 6 MB; ask for fewer records at a time",
        ));
    }
    Ok(body)
}
