//! Notifications, against our stand-ins for Slack and SES. `tests/outside/messages.py` uses Slack's SDK and
//! moto.

mod clicks;
mod delivery;
mod fake_slack;
mod mail;
mod rate_limit;
mod recipients;
mod scheduled;
mod setup;
mod usage;

use std::ops::Deref;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::support::{World, manual, with};
use crate::domain::catalog::secret::{SLACK_SIGNING_SECRET, SLACK_TOKEN};
use crate::integrations::secrets::Secrets;
use crate::integrations::vendor::VendorEndpoint;
use crate::service::App;
use crate::settings::SignIn;
use fake_slack::{CHANNEL, FakeSlack, TOKEN};

const SIGNING_SECRET: &str = "test-secret";
const PAGE: &str = "https://appeals.example.com";

/// A world with Slack, its channel and the page.
struct SlackWorld {
    world: World,
    slack: FakeSlack,
}

impl Deref for SlackWorld {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl SlackWorld {
    async fn under(policy: Value) -> Self {
        let slack = FakeSlack::start(&["ana", "bob", "lee", "kim", "olga"]).await;
        let world = World::under(policy)
            .await
            .instance(|app| use_slack(app, &slack));
        Self { world, slack }
    }

    /// Another instance, with the same Slack.
    fn instance(&self, adjust: impl FnOnce(&mut App)) -> World {
        self.world.instance(|app| {
            use_slack(app, &self.slack);
            adjust(app);
        })
    }

    /// Creates an appeal as Ana, processes the stream, and returns the appeal's id.
    async fn announce(&self, resource: &str) -> String {
        let id = self.user("ana").appeal(resource).await;
        self.follow_stream().await;
        id
    }
}

fn use_slack(app: &mut App, slack: &FakeSlack) {
    app.channels.uses_slack = true;
    app.channels.slack_channel = Some(CHANNEL.into());
    app.integrations.slack = VendorEndpoint::StandIn(slack.server.url.clone());
    app.integrations.secrets = secrets(TOKEN, SIGNING_SECRET);
    app.public_url = Some(PAGE.into());
    app.sign_in = SignIn::ChooseFreely;
}

fn secrets(token: &str, signing_secret: &str) -> Secrets {
    let values = [(SLACK_TOKEN, token), (SLACK_SIGNING_SECRET, signing_secret)];
    Secrets::Fixed(
        values
            .map(|(name, value)| (name.into(), value.into()))
            .into(),
    )
}

/// One step for Lee and Kim, which they may decide in Slack.
fn with_buttons(more: Value) -> Value {
    let step = with(
        manual("lead", &["lee", "kim"]),
        json!({"allow_slack_approval": true}),
    );
    json!({"steps": [with(step, more)]})
}

async fn add_resources(world: &World, count: usize) -> Vec<String> {
    let ids: Vec<_> = (0..count).map(|number| format!("set-{number}")).collect();
    for id in &ids {
        world
            .admin()
            .post("/resources", super::support::resource("main", id))
            .await
            .ok();
    }
    ids
}

async fn deliver(world: &World, records: &[Value]) {
    let answer = world.invoke(&json!({"Records": records})).await.unwrap();
    assert_eq!(answer["batchItemFailures"], json!([]));
}

async fn sweep_after(world: &World, time: TimeDelta) {
    world.skip(time);
    world.sweep().await;
}

fn alarms(world: &World) -> Vec<String> {
    let lines = world
        .log()
        .into_iter()
        .filter(|line| line["alarm"] == "messages");
    lines.map(|line| line["error"].to_string()).collect()
}

/// Leaves an item of each type (`message`, `notice` and `pace`) in the table, for any appeal that waits or was
/// just decided. This consumes the stream, as `World::follow_stream` does.
pub async fn leave_each_kind_of_item(world: &World) {
    world
        .instance(|app| app.channels.prints = true)
        .follow_stream()
        .await;
}
