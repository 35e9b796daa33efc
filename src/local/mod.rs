//! Local replacements for AWS: an embedded DynamoDB, a gateway on a port, the stream, the bus and the
//! schedule. The function's own code runs on them unchanged.

pub mod engine;
pub mod server;

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::Notify;

use crate::domain::permissions::Staff;
use crate::error::Result;
use crate::integrations::Integrations;
use crate::integrations::bus::Bus;
use crate::integrations::http::Http;
use crate::integrations::secrets::Secrets;
use crate::lambda::{self, INVOCATION_TIME, Output};
use crate::log::Log;
use crate::service::App;
use crate::settings::{Auth, AuthMode, Channels, SignIn};

use engine::Engine;

pub const TABLE: &str = "appeals";
const STREAM_POLL: Duration = Duration::from_millis(50);
const STREAM_TRIES: u32 = 5;
/// The sweep runs more often than on AWS, so that someone who is trying things out waits less for mail and for jobs.
const SWEEP_EVERY: Duration = Duration::from_secs(2);

pub fn app(engine: &Engine, staff: Staff, log: Log) -> Result<App> {
    let http = Http::new()?;
    Ok(App {
        table: Arc::new(engine::table(&engine.url, http.clone(), TABLE)?),
        auth: Auth::new(AuthMode::Header),
        is_deployed: false,
        staff,
        public_url: None,
        sign_in: SignIn::Off,
        channels: Channels::default(),
        integrations: Integrations {
            allows_loopback_http: true,
            ..Integrations::new(http, Secrets::Environment)
        },
        bus: Bus::Printed(log.clone()),
        clock: Arc::new(chrono::Utc::now),
        log,
    })
}

/// Delivers the table's stream to the function. It returns only if the engine fails.
pub async fn follow_stream(engine: Arc<Engine>, app: Arc<App>) -> Result<()> {
    loop {
        if !deliver_batch(&engine, &app).await? {
            tokio::time::sleep(STREAM_POLL).await;
        }
    }
}

/// Delivers the oldest batch, and returns false if there is none. Like Lambda, it drops a batch after a
/// few failed tries, whose errors the handler has logged.
pub async fn deliver_batch(engine: &Engine, app: &Arc<App>) -> Result<bool> {
    let Some(batch) = engine.oldest_batch()? else {
        return Ok(false);
    };
    for tries in 0..STREAM_TRIES {
        match lambda::handle(app, &batch.event, INVOCATION_TIME, "stream").await {
            Ok(Output::Json(output)) if output["batchItemFailures"] == json!([]) => break,
            _ => tokio::time::sleep(STREAM_POLL * (1 << tries)).await,
        }
    }
    engine.forget(&batch).await.map(|()| true)
}

pub async fn sweep_on_schedule(app: Arc<App>) {
    loop {
        start_task(app.clone(), r#"{"task":"sweep"}"#, "schedule");
        tokio::time::sleep(SWEEP_EVERY).await;
    }
}

/// Stands in for the bus's rule: starts a follow-up for each request of a [`Bus::Local`].
pub async fn follow_up_on_request(app: Arc<App>, requests: Arc<Notify>) {
    loop {
        requests.notified().await;
        start_task(app.clone(), r#"{"task":"follow_up"}"#, "bus");
    }
}

/// As on AWS, a slow task does not hold up the next. The handler logs a failure.
fn start_task(app: Arc<App>, event: &'static str, invocation_id: &'static str) {
    tokio::spawn(async move {
        drop(lambda::handle(&app, event, INVOCATION_TIME, invocation_id).await);
    });
}
