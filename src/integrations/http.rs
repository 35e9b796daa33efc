//! The one HTTP client, for the AWS SDK too.
//!
//! The SDK's own client starts aws-lc and parses the system's certificates, which is most of a stock
//! cold start. This one has Mozilla's roots compiled in. See `docs/reference/performance.md` for the trade-off.

use std::pin::Pin;
use std::time::{Duration, Instant, SystemTime};

use aws_smithy_runtime_api::box_error::BoxError;
use aws_smithy_runtime_api::client::http::{
    HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
};
use aws_smithy_runtime_api::client::orchestrator::{HttpRequest, HttpResponse};
use aws_smithy_runtime_api::client::result::ConnectorError;
use aws_smithy_types::body::SdkBody;
use bytes::Bytes;
use chrono::{DateTime, TimeDelta, Utc};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::rt::{Sleep, Timer};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, Client, connect};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
use rustls::pki_types::{CertificateDer, pem::PemObject};

use crate::error::{Error, Result};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const CA_FILE: &str = "APPEALS_CA_FILE";
/// DynamoDB's largest response, with room for JSON's escapes.
const MAX_AWS_RESPONSE_BYTES: usize = 40 << 20;
/// How long a pooled connection may stay unused. Lambda and load balancers drop idle connections without a word,
/// many of them after a minute.
const IDLE_LIMIT: Duration = Duration::from_secs(30);

/// An HTTP/1.1 client with a connection pool. It follows no redirects.
#[derive(Clone, Debug)]
pub struct Http(Client<HttpsConnector<connect::HttpConnector>, SdkBody>);

impl Http {
    pub fn new() -> Result<Self> {
        Self::with_clock(SystemTime::now)
    }

    fn with_clock(wall_time: fn() -> SystemTime) -> Result<Self> {
        let mut roots = rustls::RootCertStore {
            roots: webpki_roots::TLS_SERVER_ROOTS.to_vec(),
        };
        if let Some(path) = std::env::var_os(CA_FILE).filter(|path| !path.is_empty()) {
            let found = CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>);
            let found = found.map_err(|error| Error::invalid(error.to_string()).at(CA_FILE))?;
            if roots.add_parsable_certificates(found).0 == 0 {
                return Err(Error::invalid("holds no PEM certificate").at(CA_FILE));
            }
        }
        #[allow(
            deprecated,
            reason = "only for its lack of post-quantum key exchange, a trade-off in the docs"
        )]
        let mut provider = rustls::crypto::ring::default_provider();
        // A handshake offers a key for the first group. By default that is P-384, the slowest by far.
        provider.kx_groups = vec![X25519, SECP256R1, SECP384R1];
        let tls = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(Error::internal)?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = connect::HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let https = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1();
        let client = Client::builder(TokioExecutor::new())
            .pool_idle_timeout(IDLE_LIMIT)
            .pool_timer(WallClock::new(wall_time))
            .build(https.wrap_connector(tcp));
        Ok(Self(client))
    }

    /// Sends one request and reads the whole response. A body over `max_bytes` fails a successful response, and is
    /// left out of any other, whose status is then all that the caller gets.
    pub async fn send(
        &self,
        request: http::Request<SdkBody>,
        max_bytes: usize,
    ) -> std::result::Result<http::Response<Bytes>, BoxError> {
        read_body(self.0.request(request).await?, max_bytes).await
    }

    /// Like `send`, but sends the request once more if its connection was dropped. A server may close a
    /// kept-alive connection while Lambda has the process frozen.
    ///
    /// The first attempt may have arrived, so use this only where a duplicate does no harm.
    pub async fn send_with_retry(
        &self,
        request: http::Request<SdkBody>,
        max_bytes: usize,
    ) -> std::result::Result<http::Response<Bytes>, BoxError> {
        read_body(self.request_with_retry(request).await?, max_bytes).await
    }

    /// Like `send_with_retry`, for a call whose status proves its success. The body of a success is not read, so a
    /// large, slow or broken one cannot make a finished call look failed.
    pub async fn send_for_status(
        &self,
        request: http::Request<SdkBody>,
        max_error_bytes: usize,
    ) -> std::result::Result<http::Response<Bytes>, BoxError> {
        let response = self.request_with_retry(request).await?;
        if response.status().is_success() {
            return Ok(response.map(|_| Bytes::new()));
        }
        read_body(response, max_error_bytes).await
    }

    async fn request_with_retry(
        &self,
        request: http::Request<SdkBody>,
    ) -> std::result::Result<http::Response<Incoming>, legacy::Error> {
        let (head, body) = request.into_parts();
        let copy = body
            .try_clone()
            .map(|body| http::Request::from_parts(head.clone(), body));
        let first = self.0.request(http::Request::from_parts(head, body)).await;
        match (first, copy) {
            // The connection was made, and then failed before the response began.
            (Err(error), Some(copy)) if !error.is_connect() => self.0.request(copy).await,
            (result, _) => result,
        }
    }
}

async fn read_body(
    response: http::Response<Incoming>,
    max_bytes: usize,
) -> std::result::Result<http::Response<Bytes>, BoxError> {
    let (head, body) = response.into_parts();
    let body = match Limited::new(body, max_bytes).collect().await {
        Err(error) if error.is::<LengthLimitError>() && !head.status.is_success() => Bytes::new(),
        body => body?.to_bytes(),
    };
    Ok(http::Response::from_parts(head, body))
}

/// The clock by which pooled connections age. It follows wall time, because the monotonic clock may stand still while
/// Lambda has the sandbox frozen, which is when connections are dropped.
#[derive(Clone)]
struct WallClock {
    wall_time: fn() -> SystemTime,
    started_at: SystemTime,
    origin: Instant,
}

impl WallClock {
    fn new(wall_time: fn() -> SystemTime) -> Self {
        Self {
            wall_time,
            started_at: wall_time(),
            origin: Instant::now(),
        }
    }
}

impl Timer for WallClock {
    fn now(&self) -> Instant {
        let elapsed = (self.wall_time)().duration_since(self.started_at);
        Instant::now().max(self.origin + elapsed.unwrap_or_default())
    }

    fn sleep(&self, duration: Duration) -> Pin<Box<dyn Sleep>> {
        TokioTimer::new().sleep(duration)
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn Sleep>> {
        self.sleep(deadline.saturating_duration_since(self.now()))
    }
}

/// The wait that `Retry-After` asks for, in seconds or as a date, capped at a day.
pub fn retry_after(headers: &http::HeaderMap) -> Option<TimeDelta> {
    let text = headers.get(http::header::RETRY_AFTER)?.to_str().ok()?;
    let wait = match text.parse::<u32>() {
        Ok(seconds) => TimeDelta::seconds(seconds.into()),
        Err(_) => DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now(),
    };
    Some(wait.min(TimeDelta::days(1)))
}

/// Percent-encodes text as one segment of a path, or one value of a query.
pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn is_loopback(uri: &http::Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost"
        || host
            .parse()
            .is_ok_and(|address: std::net::IpAddr| address.is_loopback())
}

/// Wraps a connector as an HTTP client for the AWS SDK.
pub fn for_sdk(connector: impl HttpConnector + 'static) -> SharedHttpClient {
    let connector = SharedHttpConnector::new(connector);
    http_client_fn(move |_, _| connector.clone())
}

impl HttpConnector for Http {
    /// The error is `io` exactly when the request may have arrived.
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let http = self.clone();
        HttpConnectorFuture::new(async move {
            let request = request
                .try_into_http1x()
                .map_err(|error| ConnectorError::user(error.into()))?;
            let response = http
                .send(request, MAX_AWS_RESPONSE_BYTES)
                .await
                .map_err(|error| {
                    let never_sent = error.downcast_ref().is_some_and(legacy::Error::is_connect);
                    if never_sent {
                        ConnectorError::other(error, None)
                    } else {
                        ConnectorError::io(error)
                    }
                })?;
            HttpResponse::try_from(response.map(SdkBody::from))
                .map_err(|error| ConnectorError::io(error.into()))
        })
    }
}

/// Validates the URL of a directory or a webhook. Its host may not hold `%`, so a substituted
/// `{user_id}` never chooses where the request goes.
pub fn catalog_address(url: &str, allows_loopback_http: bool) -> Result<http::Uri> {
    let uri: http::Uri = url.parse().map_err(|_| Error::invalid("is not a URL"))?;
    if uri
        .authority()
        .is_some_and(|authority| authority.as_str().contains(['@', '%']))
    {
        return Err(Error::invalid(
            "must name a plain host, with no credentials in it",
        ));
    }
    match uri.scheme_str() {
        Some("https") => Ok(uri),
        Some("http") if allows_loopback_http && is_loopback(&uri) => Ok(uri),
        _ => Err(Error::invalid(
            "must start with https://; only `appeals serve` allows http://, on loopback",
        )),
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::cell::Cell;
    use std::io::{BufRead, BufReader, Read, Write};
    use std::net::{TcpListener, TcpStream};
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    pub const EMPTY_OBJECT: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n{}";

    /// A server that hangs up on its first `drops` connections once it has their request. It gives every other request
    /// the same response.
    pub struct RawServer {
        pub url: String,
        connections: Arc<AtomicUsize>,
    }

    impl RawServer {
        pub fn start(drops: usize, response: &str) -> Self {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let server = Self {
                url: format!("http://{}", listener.local_addr().unwrap()),
                connections: Arc::default(),
            };
            let (connections, response) = (server.connections.clone(), response.to_owned());
            std::thread::spawn(move || {
                for stream in listener.incoming() {
                    let hangs_up = connections.fetch_add(1, Ordering::SeqCst) < drops;
                    let (mut stream, response) =
                        (BufReader::new(stream.unwrap()), response.clone());
                    std::thread::spawn(move || {
                        while read_request(&mut stream).is_some() && !hangs_up {
                            stream.get_mut().write_all(response.as_bytes()).ok();
                        }
                    });
                }
            });
            server
        }

        pub fn connections(&self) -> usize {
            self.connections.load(Ordering::SeqCst)
        }

        fn request(&self) -> http::Request<SdkBody> {
            http::Request::post(&self.url).body("body".into()).unwrap()
        }
    }

    fn read_request(stream: &mut BufReader<TcpStream>) -> Option<()> {
        let mut length = 0;
        loop {
            let line = stream.by_ref().lines().next()?.ok()?;
            if line.is_empty() {
                return stream.read_exact(&mut vec![0; length]).ok();
            }
            if let Some(value) = line.strip_prefix("content-length: ") {
                length = value.parse().unwrap();
            }
        }
    }

    #[tokio::test]
    async fn a_dropped_connection_is_retried_exactly_once() {
        for (drops, succeeds) in [(1, true), (2, false)] {
            let (server, http) = (RawServer::start(drops, EMPTY_OBJECT), Http::new().unwrap());
            let sent = http.send_with_retry(server.request(), 2).await;
            assert_eq!((sent.is_ok(), server.connections()), (succeeds, 2));
        }
    }

    #[tokio::test]
    async fn a_body_that_is_not_needed_fails_no_call() {
        let http = Http::new().unwrap();
        let unfinished =
            RawServer::start(0, "HTTP/1.1 200 OK\r\ncontent-length: 9000\r\n\r\nstart");
        let response = http.send_for_status(unfinished.request(), 0).await;
        assert_eq!(response.unwrap().status(), 200);
        assert!(http.send(unfinished.request(), 2).await.is_err());

        let error_page = RawServer::start(0, "HTTP/1.1 404 No\r\ncontent-length: 4\r\n\r\npage");
        let response = http.send_with_retry(error_page.request(), 2).await;
        assert_eq!(response.unwrap().status(), 404);
    }

    #[tokio::test]
    async fn a_connection_is_not_reused_after_a_freeze_that_only_wall_time_shows() {
        thread_local!(static FROZEN_FOR: Cell<Duration> = const { Cell::new(Duration::ZERO) });
        let http = Http::with_clock(|| SystemTime::now() + FROZEN_FOR.get()).unwrap();
        let server = RawServer::start(0, EMPTY_OBJECT);
        for (frozen_for, connections) in [(0, 1), (1, 1), (59, 2)] {
            FROZEN_FOR.set(Duration::from_secs(frozen_for));
            http.send(server.request(), 2).await.unwrap();
            assert_eq!(server.connections(), connections);
            // Lets the connection return to the pool.
            tokio::task::yield_now().await;
        }
    }
}
