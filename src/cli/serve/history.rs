//! The demo's history: a few weeks of appeals, created through the API with the clock set back.
//!
//! Ana, Bob and the admin ask for nothing here, and Olga's inbox is left empty, so the README's
//! line, the sample events and the guides go as they would on a new table.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use chrono::{TimeDelta, Utc};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use crate::cli::client::Client;
use crate::domain::permissions::Staff;
use crate::error::Result;
use crate::handlers::api::appeals::{Created, OneAppeal};
use crate::handlers::views::Appeal;
use crate::local::{self, engine::Engine};
use crate::log::Log;
use crate::service::{App, REQUEST_TIME, Service};

const CUSTOMERS: &str = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e01";
const SALES: &str = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e02";
const DASHBOARD: &str = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e03";
const PAYMENTS: &str = "7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e04";

const HOUR: i64 = 60;
const DAY: i64 = 24 * HOUR;
/// The minutes between one API call and the next.
const PAUSE: i64 = 11;

/// An app that logs and sends nothing, and how far its clock is set back.
struct DemoHistory {
    app: Arc<App>,
    minutes_ago: Arc<AtomicI64>,
}

/// Creates the history, unless the table already has an appeal, so that a data file gets it only once.
pub async fn play_once(engine: &Engine, staff: Staff) -> Result<()> {
    let minutes_ago = Arc::new(AtomicI64::new(0));
    let offset = minutes_ago.clone();
    let app = Arc::new(App {
        clock: Arc::new(move || Utc::now() - TimeDelta::minutes(offset.load(Ordering::Relaxed))),
        ..local::app(engine, staff, Log::to(std::io::sink))?
    });
    let history = DemoHistory { app, minutes_ago };
    let (appeals, _) = history
        .client("admin")?
        .page::<Appeal>("/appeals", "appeals", &[("size", "1")])
        .await?;
    if !appeals.is_empty() {
        return Ok(());
    }
    history.create_ended_appeals().await?;
    history.create_current_appeals().await?;
    history.sweep(0).await;
    // The stream is drained now, so that the inboxes are filled and `serve` has no old events to print.
    while local::deliver_batch(engine, &history.app).await? {}
    Ok(())
}

fn request(resource: &str, role: &str, duration: &str, why: &str) -> Value {
    let entry = json!({"id": resource, "role": role, "options": {"duration": duration}});
    json!({"resources": [entry], "description": why})
}

fn with_ticket(mut request: Value, ticket: &str) -> Value {
    request["resources"][0]["details"] = json!({"__policy_questions": {"ticket": ticket}});
    request
}

impl DemoHistory {
    async fn create_ended_appeals(&self) -> Result<()> {
        let quarter = request(SALES, "viewer", "7d", "Closing the quarter");
        let appeal = self.request_access(35 * DAY, "raj", quarter).await?;
        self.decide("omar", "approve", &appeal, "owner", "").await?;
        self.sweep(28 * DAY - HOUR).await;

        let repair = request(CUSTOMERS, "editor", "90d", "Fixing duplicate addresses");
        let appeal = self.request_access(12 * DAY, "dana", repair).await?;
        let why = "Send the fixes through the pipeline instead";
        self.decide("olga", "reject", &appeal, "owner", why).await?;

        let survey = request(
            CUSTOMERS,
            "viewer",
            "90d",
            "Sampling for the customer survey",
        );
        let appeal = self.request_access(9 * DAY, "noor", survey).await?;
        self.decide("olga", "approve", &appeal, "owner", "").await?;
        let approved = self
            .decide("privacy", "approve", &appeal, "privacy", "")
            .await?;
        self.minutes_ago.store(4 * DAY, Ordering::Relaxed);
        let revoke = format!("/grants/{}/revoke", approved.grant.unwrap_or_default().id);
        let why = json!({"reason": "The survey is done"});
        self.call::<IgnoredAny>("admin", "PUT", &revoke, why)
            .await?;

        let refunds = request(PAYMENTS, "reader", "8h", "Refunds are stuck in the queue");
        let appeal = self
            .request_access(3 * DAY, "dana", with_ticket(refunds, "INC-2041"))
            .await?;
        self.decide("sre-1", "approve", &appeal, "on-call", "")
            .await?;
        self.decide("sre-3", "approve", &appeal, "on-call", "")
            .await?;
        self.sweep(3 * DAY - 9 * HOUR).await;
        Ok(())
    }

    async fn create_current_appeals(&self) -> Result<()> {
        self.request_access(40 * DAY, "dana", request(DASHBOARD, "viewer", "0h", ""))
            .await?;

        let mut nightly = request(SALES, "editor", "90d", "The nightly load of orders");
        nightly["account_type"] = "service_account".into();
        nightly["account_id"] = "loader@pipelines.example.com".into();
        let appeal = self.request_access(20 * DAY, "dana", nightly).await?;
        self.decide("olga", "approve", &appeal, "owner", "").await?;

        for (person, why) in [("dana", "Churn analysis"), ("kai", "Pricing study")] {
            let week = request(CUSTOMERS, "viewer", "7d", why);
            let appeal = self
                .request_access(5 * DAY + 6 * HOUR, person, week)
                .await?;
            self.decide("olga", "approve", &appeal, "owner", "").await?;
            self.decide("security", "approve", &appeal, "privacy", "Aggregates only")
                .await?;
        }

        let forecast = request(SALES, "viewer", "90d", "Next year's forecast");
        let appeal = self.request_access(26 * HOUR, "noor", forecast).await?;
        let olga = format!("/appeals/{appeal}/approvals/owner/approvers/olga@example.com");
        self.call::<IgnoredAny>("admin", "DELETE", &olga, Value::Null)
            .await?;

        let longer = request(
            CUSTOMERS,
            "viewer",
            "90d",
            "The pricing study runs another quarter",
        );
        let appeal = self.request_access(5 * HOUR, "kai", longer).await?;
        self.decide("olga", "approve", &appeal, "owner", "").await?;

        let invoices = request(CUSTOMERS, "viewer", "24h", "Matching invoices to accounts");
        let appeal = self.request_access(2 * HOUR, "raj", invoices).await?;
        self.decide(
            "olga",
            "approve",
            &appeal,
            "owner",
            "Finance asked for this",
        )
        .await?;

        let backfill = request(PAYMENTS, "operator", "1h", "Backfilling the failed refunds");
        let appeal = self
            .request_access(40, "dana", with_ticket(backfill, "CHG-318"))
            .await?;
        self.decide(
            "sre-1",
            "approve",
            &appeal,
            "on-call",
            "I have read the script",
        )
        .await?;
        Ok(())
    }

    /// Returns the appeal's id.
    async fn request_access(
        &self,
        minutes_ago: i64,
        person: &str,
        request: Value,
    ) -> Result<String> {
        self.minutes_ago.store(minutes_ago, Ordering::Relaxed);
        let created: Created = self.call(person, "POST", "/appeals", request).await?;
        Ok(created.appeals.into_iter().next().unwrap_or_default().id)
    }

    /// Returns the appeal.
    async fn decide(
        &self,
        person: &str,
        action: &str,
        appeal: &str,
        step: &str,
        reason: &str,
    ) -> Result<Appeal> {
        let path = format!("/appeals/{appeal}/approvals/{step}");
        let vote = json!({"action": action, "reason": reason});
        Ok(self
            .call::<OneAppeal>(person, "POST", &path, vote)
            .await?
            .appeal)
    }

    async fn call<T: DeserializeOwned>(
        &self,
        person: &str,
        method: &str,
        path: &str,
        body: Value,
    ) -> Result<T> {
        let response = self.client(person)?.call(method, path, &[], &body).await;
        self.minutes_ago.fetch_sub(PAUSE, Ordering::Relaxed);
        Ok(response
            .map_err(|error| error.about("the demo's history"))?
            .body)
    }

    /// Runs the sweep at an earlier time. The sweep of `serve` retries anything that fails here.
    async fn sweep(&self, minutes_ago: i64) {
        self.minutes_ago.store(minutes_ago, Ordering::Relaxed);
        Service::new(&self.app, REQUEST_TIME)
            .sweep_slots(None)
            .await;
    }

    fn client(&self, person: &str) -> Result<Client> {
        Client::in_process(self.app.clone(), &format!("{person}@example.com"))
    }
}
