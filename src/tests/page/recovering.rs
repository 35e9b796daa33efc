//! What is kept after a decision or a server error, and which screens update by themselves.

use chrono::TimeDelta;
use serde_json::json;

use super::browser::{Deployment, Shown};
use crate::tests::support::wire::{Fault, READ, WRITE};
use crate::tests::support::{World, automatic, manual, one_step, provider, resource, with};

/// The address that the script gives to the answer to a post.
fn address_of(shown: &Shown) -> String {
    shown.all(r#"data-address="([^"]*)""#).remove(0)
}

#[tokio::test]
async fn a_server_error_after_a_post_has_the_address_of_a_screen_that_tells_the_truth() {
    let site = Deployment::under(one_step()).await;
    let id = site.world.user("ana").appeal("sales").await;
    site.world.follow_stream().await;
    let (key, appeal) = (format!("{id}/lead"), format!("/ui/appeals/{id}"));
    let inbox = [("approve", &*key), ("q", "sales")];
    let decision = [("action", "approve"), ("step", "lead")];
    let offboard = [("email", "bob@example.com"), ("reason", "Moved on")];
    for (person, path, fields, words) in [
        ("lee", "/ui/inbox", inbox, "It still waits for you"),
        ("lee", &*appeal, decision, "Pending"),
        ("admin", "/ui/offboard", offboard, r#"value="Moved on""#),
    ] {
        let mut browser = site.signed_in(person).await;
        let wire = &site.world.wire;
        wire.script().always = [WRITE, "PutItem", "UpdateItem"]
            .map(|write| (write, Fault::Denied))
            .into();
        let failed = browser.post(path, &fields).await;
        wire.script().always.clear();
        assert_eq!(failed.status, 503, "{path}");
        assert!(browser.get(&address_of(&failed)).await.html.contains(words));

        // Here the sign-in cannot be read, so no screen can be rendered.
        wire.fail_next(READ, Fault::Denied);
        let failed = browser.post(path, &fields).await;
        let back = failed.link("Back to the form").unwrap();
        assert!(back.starts_with(path) && back == address_of(&failed));
        assert_eq!(browser.get(&back).await.status, 200);
    }
}

#[tokio::test]
async fn deciding_one_card_keeps_the_others_ticks_and_reasons_once() {
    let site = Deployment::under(one_step()).await;
    for person in ["ana", "bob", "eve"] {
        site.world.user(person).appeal("sales").await;
    }
    site.world.follow_stream().await;
    let mut lee = site.signed_in("lee").await;
    let keys = lee.get("/ui/inbox").await.values_of("step");
    let reasons: Vec<_> = keys.iter().map(|key| format!("reason:{key}")).collect();
    let too_long = "é".repeat(1000);
    let form = [
        ("approve", &*keys[0]),
        (&*reasons[1], &*too_long),
        ("step", &*keys[2]),
        (&*reasons[2], "Needs a <ticket>; ask"),
    ];
    let ticked = |shown: &Shown| shown.all(r#"name="step" value="([^"]*)" checked"#);
    let address = lee.post("/ui/inbox", &form).await.location();
    let shown = lee.get(&address).await;
    assert_eq!(ticked(&shown), keys[2..]);
    assert_eq!(shown.values_of(&reasons[2]), ["Needs a <ticket>; ask"]);

    let by_link = format!("{address}&step={}", keys[2]);
    assert!(ticked(&lee.get(&by_link).await).is_empty());
}

#[tokio::test]
async fn the_count_has_the_next_step_before_the_index_does() {
    let steps = json!({"steps": [manual("first", &["lee"]), manual("second", &["lee"])]});
    let site = Deployment::under(steps).await;
    let id = site.world.user("ana").appeal("sales").await;
    site.world.follow_stream().await;
    site.world.lag_indexes(TimeDelta::minutes(1));
    let mut lee = site.signed_in("lee").await;
    let first = format!("{id}/first");
    let inbox = lee.submit("/ui/inbox", &[("approve", &first)]).await;
    inbox.shows(&["Inbox 1 waiting"]);
    let appeal = format!("/ui/appeals/{id}");
    lee.get(&appeal).await.shows(&["Inbox 1 waiting"]);
    let second = [("action", "approve"), ("step", "second")];
    lee.submit(&appeal, &second).await.hides(&["1 waiting"]);
}

#[tokio::test]
async fn my_access_is_live_only_while_something_will_change_and_a_poll_takes_no_notice() {
    let site = Deployment::under(one_step()).await;
    let id = site.world.user("ana").appeal("sales").await;
    let mut ana = site.signed_in("ana").await;
    assert!(ana.get("/ui/access").await.html.contains("data-live"));
    let cancel = [("action", "cancel")];
    ana.post(&format!("/ui/appeals/{id}"), &cancel).await;

    let notice = ["The appeal is canceled."];
    ana.headers["sec-fetch-mode"] = json!("cors");
    let polled = ana.get("/ui/access").await;
    assert!(!polled.hides(&notice).html.contains("data-live"));
    ana.headers["sec-fetch-mode"] = json!("navigate");
    ana.get("/ui/access").await.shows(&notice);
}

#[tokio::test]
async fn every_dialog_names_the_role() {
    let world = World::new().await;
    let admin = world.admin();
    for (name, policy) in [("sales", automatic()), ("hr", one_step())] {
        let policy = with(policy, json!({"id": name}));
        admin.post("/policies", policy).await.ok();
        let mut provider = provider(name);
        provider["resources"][0]["roles"][0]["name"] = json!("Read only");
        admin.post("/providers", provider).await.ok();
        admin.post("/resources", resource(name, name)).await.ok();
    }
    let ana = world.user("ana");
    let (granted, pending) = (ana.appeal("sales").await, ana.appeal("hr").await);
    let mut admin = Deployment::on(world).await.signed_in("admin").await;
    let revoke = "Revoke Read only on sales (acme:sales)?";
    let cancel = "Cancel the appeal for Read only on hr (acme:hr)?";
    for (path, question) in [
        ("/ui/audit".into(), revoke),
        (format!("/ui/appeals/{granted}"), revoke),
        (format!("/ui/appeals/{pending}"), cancel),
    ] {
        admin.get(&path).await.shows(&[question]);
    }
}
