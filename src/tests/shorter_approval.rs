//! Approving for less time than was requested.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::scheduled_start::{ask_with, history, hours, in_hours, requiring_vpn, schedule, time};
use super::support::*;

pub async fn approve_for(user: &User, id: &str, step: &str, duration: &str) -> Reply {
    let vote = json!({"action": "approve", "duration": duration});
    user.post(&format!("/appeals/{id}/approvals/{step}"), vote)
        .await
}

fn grant_length(appeal: &Value) -> TimeDelta {
    time(&appeal["grant"]["expiration_date"]) - time(&appeal["grant"]["created_at"])
}

#[tokio::test]
async fn the_shortest_duration_decides_whoever_gave_it() {
    for (first, second) in [("2h", "8h"), ("8h", "2h"), ("2h", "")] {
        let world = World::under(two_steps()).await;
        let ana = world.user("ana").with_key("once");
        let created = ana.ask("sales").await.ok();
        let id = text(&created["appeals"][0]["id"]);
        approve_for(&world.user("lee"), &id, "lead", first)
            .await
            .ok();
        let appeal = approve_for(&world.user("olga"), &id, "owner", second)
            .await
            .ok()["appeal"]
            .take();
        assert_eq!(grant_length(&appeal), hours(2));
        assert_eq!(appeal["options"]["duration"], "24h");
        assert_eq!(appeal["approved_duration"], "2h");
        assert_eq!(appeal["access_length"], "2 hours");
        assert_eq!(appeal["approvals"][0]["votes"][0]["duration"], first);
        let history = history(&world, &id).await;
        let vote = list(&history)
            .iter()
            .find(|it| it["action"] == "step.approved");
        assert_eq!(vote.unwrap()["value"], first);
        assert_eq!(ana.ask("sales").await.ok(), created);
        world.skip(hours(2));
        assert!(!ana.has_access("sales").await);
    }
}

#[tokio::test]
async fn only_an_approval_takes_a_duration_and_only_a_shorter_one() {
    let world = World::under(one_step()).await;
    let (ana, lee) = (world.user("ana"), world.user("lee"));
    let id = ana.appeal("sales").await;
    let before = ana.read_appeal(&id).await;
    for (duration, reason, words) in [
        ("25h", "DURATION_NOT_ALLOWED", "1 day"),
        ("1d", "DURATION_NOT_ALLOWED", "not shorter"),
        ("0h", "INVALID_ARGUMENT", "above zero"),
        ("-1h", "INVALID_ARGUMENT", "negative"),
        ("soon", "INVALID_ARGUMENT", "not a duration"),
    ] {
        let message = approve_for(&lee, &id, "lead", duration)
            .await
            .refused(400, reason);
        assert_mentions(&message, &["duration", words]);
    }
    let rejection = json!({"action": "reject", "duration": "1h"});
    lee.post(&format!("/appeals/{id}/approvals/lead"), rejection)
        .await
        .refused(400, "INVALID_ARGUMENT");
    approve_for(&ana, &id, "lead", "1h")
        .await
        .refused(403, "PERMISSION_DENIED");
    assert_eq!(ana.read_appeal(&id).await, before);
}

#[tokio::test]
async fn permanent_access_a_date_and_a_scheduled_period_can_be_shortened() {
    let world = World::under(one_step()).await;
    let lee = world.user("lee");
    let date = json!({"expiration_date": in_hours(&world, 9)});
    for (name, options) in [("ana", json!({})), ("bob", date)] {
        let created = ask_with(&world.user(name), "sales", options).await.ok();
        let approved = approve_for(&lee, &text(&created["appeals"][0]["id"]), "lead", "1h")
            .await
            .ok();
        assert_eq!(grant_length(&approved["appeal"]), hours(1));
    }
    let start = in_hours(&world, 10);
    let id = schedule(&world.user("cy"), "sales", start).await;
    approve_for(&lee, &id, "lead", "1h").await.ok();
    world.skip(hours(10));
    world.sweep().await;
    let grant = lee.read_appeal(&id).await["grant"].take();
    assert_eq!(time(&grant["expiration_date"]), start + hours(1));
}

#[tokio::test]
async fn a_shorter_duration_skips_no_step_and_outlasts_its_vote() {
    let both = with(
        manual("lead", &["lee", "kim", "max"]),
        json!({"min_approvals": 2}),
    );
    let long = with(
        manual("long", &["olga"]),
        json!({"when": "$appeal.options.duration > '8h'"}),
    );
    let world = World::under(json!({"steps": [both, long]})).await;
    let id = world.user("ana").appeal("sales").await;
    approve_for(&world.user("lee"), &id, "lead", "1h")
        .await
        .ok();
    let lee = format!("/appeals/{id}/approvals/lead/approvers/{}", address("lee"));
    world.admin().send("DELETE", &lee, "").await.ok();
    world.user("kim").approve(&id, "lead").await.ok();
    let appeal = world.user("max").approve(&id, "lead").await.ok()["appeal"].take();
    assert_eq!(
        each(&appeal["approvals"], "/status"),
        ["approved", "pending"]
    );
    let approved = world.user("olga").approve(&id, "long").await.ok();
    assert_eq!(grant_length(&approved["appeal"]), hours(1));
}

#[tokio::test]
async fn required_access_ends_with_the_shortened_access_that_required_it() {
    for (tools, status_at_the_end) in [(automatic(), "approved"), (one_step(), "canceled")] {
        let world = requiring_vpn(one_step(), tools).await;
        let ana = world.user("ana");
        let id = ana.appeal("sales").await;
        let appeal = approve_for(&world.user("lee"), &id, "lead", "2h")
            .await
            .ok()["appeal"]
            .take();
        world.skip(hours(1));
        assert_eq!(ana.has_access("vpn").await, status_at_the_end == "approved");
        world.skip(hours(1));
        assert!(!ana.has_access("vpn").await);
        let required = ana
            .read_appeal(&text(&appeal["required_appeal_ids"][0]))
            .await;
        assert_eq!(required["status"], status_at_the_end);
    }
}

#[tokio::test]
async fn shortening_does_not_cut_required_access_that_was_already_held() {
    let world = requiring_vpn(one_step(), automatic()).await;
    let ana = world.user("ana");
    ana.grant("vpn").await;
    let id = ana.appeal("sales").await;
    approve_for(&world.user("lee"), &id, "lead", "2h")
        .await
        .ok();
    world.skip(hours(3));
    assert!(ana.has_access("vpn").await);
}
