//! The messages that carry a role's instructions and URL.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{SlackWorld, add_resources, sweep_after};
use crate::tests::role_usage::{URL, describe_viewer};
use crate::tests::support::*;

#[tokio::test]
async fn the_message_that_access_is_ready_has_them_in_slack_and_in_mail() {
    let world = SlackWorld::under(automatic()).await;
    describe_viewer(&world).await;
    let ses = super::mail::ses().await;
    let instance = world.instance(|app| super::mail::use_mail(app, &ses));
    // Slack knows Ana, and does not know Zoe.
    for person in ["ana", "zoe"] {
        let grant = instance.user(person).grant("sales").await;
        let (path, report) = (
            format!("/grants/{grant}"),
            json!({"status_in_provider": "active"}),
        );
        let provisioner = instance.user("provisioner");
        provisioner
            .send("PATCH", &path, &report.to_string())
            .await
            .ok();
    }
    instance.follow_stream().await;
    sweep_after(&instance, TimeDelta::minutes(1)).await;

    let messages = world.slack.to("ana");
    let ready = messages
        .iter()
        .find(|it| it.headline().starts_with("Ready"))
        .unwrap();
    let escaped = "How to use it:\n    Run &lt;b&gt;login&lt;/b&gt; &amp; wait, &lt;!channel&gt;.\n    Length: permanent";
    assert_mentions(&ready.words(), &[escaped]);
    assert_eq!(ready.links(), [URL]);

    let mails = ses
        .seen()
        .into_iter()
        .map(|seen| seen.body.parse::<Value>().unwrap());
    let bodies: String = mails
        .map(|mail| text(&mail["Content"]["Simple"]["Body"]["Text"]["Data"]))
        .collect();
    assert_mentions(
        &bodies,
        &["\n    Run <b>login</b>", &format!("Use it: {URL}\n")],
    );
}

#[tokio::test]
async fn an_approval_that_nothing_provisions_has_them_once_and_the_channel_does_not() {
    let world = SlackWorld::under(one_step()).await;
    describe_viewer(&world).await;
    let resources = add_resources(&world, 3).await;
    let created = world
        .user("ana")
        .post("/appeals", request(&resources))
        .await
        .ok();
    for appeal in each(&created["appeals"], "/id") {
        world.user("lee").approve(&appeal, "lead").await.ok();
    }
    world.follow_stream().await;
    sweep_after(&world, TimeDelta::minutes(1)).await;

    let message = world.slack.only_to("ana");
    assert_eq!(message.words().matches("How to use it").count(), 1);
    assert_eq!(message.links(), [URL; 3]);
    let in_channel = world.slack.in_channel(super::CHANNEL);
    assert!(!in_channel.is_empty());
    assert!(
        in_channel
            .iter()
            .all(|it| !it.content.to_string().contains("portal"))
    );
}
