//! Servers on loopback that stand in for a directory, an event bus or Secrets Manager.

use std::sync::{Arc, Mutex};

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode, Uri};
use serde_json::Value;

use super::clock::engine_call;
use crate::cli::serve::ANY_PORT;
use crate::integrations::http::Http;

#[derive(Clone)]
pub struct Seen {
    pub target: String,
    pub headers: HeaderMap,
    pub body: String,
}

pub struct Mock {
    pub url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
}

impl Mock {
    /// `respond` also gets the number of requests before this one. It stalls by giving nothing.
    pub async fn start(
        respond: impl Fn(&Seen, usize) -> Option<Response> + Clone + Send + Sync + 'static,
    ) -> Self {
        let listener = tokio::net::TcpListener::bind(ANY_PORT).await.unwrap();
        let mock = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            seen: Arc::default(),
        };
        let all = mock.seen.clone();
        let handler = move |uri: Uri, headers: HeaderMap, body: String| async move {
            let seen = Seen {
                target: uri.to_string(),
                headers,
                body,
            };
            let response = respond(&seen, all.lock().unwrap().len());
            all.lock().unwrap().push(seen);
            match response {
                Some(response) => response,
                None => std::future::pending().await,
            }
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handler)).into_future());
        mock
    }

    pub async fn answering(status: u16, body: Value) -> Self {
        Self::start(move |_, _| reply(status, &body)).await
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }
}

pub fn reply(status: u16, body: &Value) -> Option<Response> {
    Some((StatusCode::from_u16(status).unwrap(), body.to_string()).into_response())
}

/// One call in AWS's JSON protocol, with a made-up signature.
pub async fn call_aws(url: &str, service: &str, target: &str, body: &Value) -> Value {
    call_aws_in("us-east-1", url, service, target, body).await
}

pub async fn call_aws_in(
    region: &str,
    url: &str,
    service: &str,
    target: &str,
    body: &Value,
) -> Value {
    let scope = format!("local/20260101/{region}/{service}/aws4_request");
    let request = http::Request::post(url)
        .header("x-amz-target", target)
        .header("x-amz-date", "20260101T000000Z")
        .header("content-type", "application/x-amz-json-1.0")
        .header(
            "authorization",
            format!("AWS4-HMAC-SHA256 Credential={scope}, SignedHeaders=host, Signature=0"),
        );
    let http = Http::new().unwrap();
    let response = engine_call(http.send(request.body(body.to_string().into()).unwrap(), 1 << 26))
        .await
        .unwrap();
    assert!(
        response.status().is_success(),
        "{target}: {:?}",
        response.body()
    );
    serde_json::from_slice(response.body()).unwrap_or_default()
}
