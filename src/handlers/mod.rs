//! The HTTP handlers: the JSON API, the page and Slack's callbacks.
//!
//! A handler works out who is calling and what they ask. It holds no business rule, and all handlers
//! call the same use cases.

pub mod api;
mod caller;
pub mod exchange;
pub mod export;
mod log_line;
mod router;
mod slack;
pub mod views;
mod web;

use std::time::Instant;

use crate::domain::journal::{RequestInfo, Via};
use crate::error::Error;
use crate::log::Log;
use crate::service::Service;
use crate::settings::AuthMode;
use crate::store::in_request;
use api::dialect::Dialect;
use exchange::{Request, Response};
use log_line::LogLine;
use router::Destination;
use web::WebMatch;

/// Routes the request to its handler, and logs one line.
pub async fn handle(service: Service, request: Request) -> Response {
    let started = Instant::now();
    let log = service.app.log.clone();
    let mut line = LogLine::of(&request);
    let destination = router::resolve(&service.app, request.method(), request.uri().path());
    let via = via(&destination, service.app.auth.mode);
    let signer = caller::signer_arn(&request).filter(|_| via == Via::Iam);
    let info = RequestInfo {
        via,
        id: line.request_id.clone(),
        signer: signer.map(Into::into),
    };
    // All but the API are boxed, so that an API call's future does not hold their state.
    let response = in_request(info, async {
        match destination {
            Destination::Api(matched) => {
                api::handle(service, request, matched, None, &mut line).await
            }
            Destination::Web(matched) => {
                Box::pin(web::handle(service, request, matched, &mut line)).await
            }
            Destination::Slack => Box::pin(slack::handle(service, request, &mut line)).await,
        }
    })
    .await;
    line.duration_ms = started.elapsed().as_micros() as f64 / 1000.0;
    finish(response, line, &log)
}

/// How the caller comes in. Each destination authenticates in one way, so this is known before it has.
fn via(destination: &Destination, mode: AuthMode) -> Via {
    match (destination, mode) {
        (Destination::Api(_), AuthMode::Header) => Via::Header,
        (Destination::Api(_), AuthMode::Iam) => Via::Iam,
        (Destination::Api(_), AuthMode::Jwt) => Via::Jwt,
        (Destination::Web(WebMatch::CommandLineApi(_)), _) => Via::CommandLine,
        (Destination::Web(_), _) => Via::Page,
        (Destination::Slack, _) => Via::Slack,
    }
}

/// Answers, without routing it, a request whose URI or body could not be read.
pub fn reject(service: &Service, request: &Request, error: &Error) -> Response {
    let mut line = LogLine::of(request);
    let response = api::error_response(error, Dialect::of(request.uri().path()).0, &mut line);
    finish(response, line, &service.app.log)
}

fn finish(mut response: Response, line: LogLine, log: &Log) -> Response {
    if let Ok(id) = line.request_id.parse() {
        response.headers_mut().insert("x-request-id", id);
    }
    log.write(&line.finished(response.status().as_u16()));
    response
}
