//! Grants that become real access, on stand-ins that are as strict as the vendors' docs.

mod account_metadata;
mod center_checks;
mod discovery;
pub mod drift;
mod drift_at_scale;
pub mod fake_center;
mod fake_directories;
pub mod fake_google;
mod fake_organization;
pub mod fake_webhook;
pub mod follow_up;
mod google;
mod google_check;
mod identity_center;
pub mod import;
mod import_command;
mod operating;
mod removals;
mod second_address;
mod server;
mod webhook;

use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::support::*;
use crate::integrations::aws::Aws;
use crate::integrations::secrets::Secrets;
use crate::integrations::targets::RateLimiter;
use crate::integrations::vendor::VendorEndpoint;
use crate::service::App;
pub use server::{Access, TargetFault};

/// Points every vendor at one stand-in.
pub fn reach(app: &mut App, url: &str) {
    app.integrations.aws = Some(Aws::made_up(app.integrations.http.clone(), url));
    app.integrations.google = VendorEndpoint::StandIn(url.into());
    app.integrations.poll_every = Duration::from_millis(1);
    // The limiter would not see the time that a test skips.
    app.integrations.target_cache.center_calls = RateLimiter::unlimited();
    let secrets = [
        ("hook", fake_webhook::secret()),
        ("google", fake_google::federation_file()),
        ("google-key", fake_google::key_file()),
    ];
    app.integrations.secrets =
        Secrets::Fixed(secrets.map(|(name, value)| (name.into(), value)).into());
}

/// A provider called `main`, with the roles `viewer` and `editor` for each type.
pub fn provider_with(provisioning: Value, types: &[(&str, &[&str], &[&str])]) -> Value {
    let kind = |(kind, viewer, editor): &(&str, &[&str], &[&str])| {
        let roles = json!([{"id": "viewer", "permissions": viewer}, {"id": "editor", "permissions": editor}]);
        json!({"type": kind, "policy": {"id": "main"}, "roles": roles})
    };
    let more = json!({
        "allowed_account_types": ["user", "service_account", "group"],
        "provisioning": provisioning,
        "resources": types.iter().map(kind).collect::<Vec<_>>(),
    });
    with(provider("main"), more)
}

pub fn provider_path() -> String {
    format!(
        "/providers/{}",
        crate::domain::catalog::provider::provider_id("bigquery", "main")
    )
}

impl World {
    /// Sets up a provider whose policy approves at once. Each resource is an id, a type and a urn.
    pub async fn provision(&self, url: &str, provider: Value, resources: &[[&str; 3]]) -> World {
        let world = self.instance(|app| reach(app, url));
        let admin = world.admin();
        admin
            .post("/policies", with(automatic(), json!({"id": "main"})))
            .await
            .ok();
        admin.post("/providers", provider).await.ok();
        for [id, kind, urn] in resources {
            admin
                .post(
                    "/resources",
                    with(resource("main", id), json!({"type": kind, "urn": urn})),
                )
                .await
                .ok();
        }
        world
    }

    pub fn clock(&self) -> Arc<dyn Fn() -> crate::time::Time + Send + Sync> {
        self.app.clock.clone()
    }

    /// Creates a grant and returns its id, without delivering the stream.
    pub async fn give(&self, person: &str, resource: &str, role: &str, duration: &str) -> String {
        let entry = json!({"id": resource, "role": role, "options": {"duration": duration}});
        let answer = self
            .user(person)
            .post("/appeals", json!({"resources": [entry]}))
            .await
            .ok();
        text(&answer["appeals"][0]["grant"]["id"])
    }

    pub async fn provisioned_grant(
        &self,
        person: &str,
        resource: &str,
        role: &str,
        duration: &str,
    ) -> String {
        let id = self.give(person, resource, role, duration).await;
        self.follow_stream().await;
        id
    }

    pub async fn revoke_and_follow(&self, grant: &str) {
        self.admin().revoke(grant).await.ok();
        self.follow_stream().await;
    }

    pub async fn sweep_after(&self, time: TimeDelta) {
        self.skip(time);
        self.sweep().await;
        self.follow_stream().await;
    }

    #[track_caller]
    pub fn expect_status(&self, grant: &str, status: &str) -> impl Future<Output = Value> {
        let location = std::panic::Location::caller();
        async move {
            let grant = self.admin().read_grant(grant).await;
            assert_eq!(
                grant["status_in_provider"], status,
                "at {location}: {grant}"
            );
            grant
        }
    }
}
