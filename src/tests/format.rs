//! What was stored once opens in every later release. Each released format has a dump that never changes.

use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::dump::full_table;
use super::provisioning::fake_center::{self, ON_CALL, PROD, access};
use super::provisioning::reach;
use super::support::*;
use crate::store::schema::CURRENT_FORMAT;
use crate::time::Time;

const FORMAT_1: &str = include_str!("../../tests/data/format-1.json");

/// Reads a dump at run time, so that `write_dump` compiles before its file exists.
fn dump_of(format: u64) -> String {
    std::fs::read_to_string(format!("tests/data/format-{format}.json")).unwrap()
}

async fn restore(dump: &Value) -> World {
    let world = World::new().await;
    world.skip(text(&dump["taken_at"]).parse::<Time>().unwrap() - clock::now());
    for item in list(&dump["items"]) {
        world.dynamodb("PutItem", json!({"Item": item})).await;
    }
    world
}

/// A later release may add fields to a response, but may not drop or change any.
fn holds(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(_), Value::Object(fields)) => {
            fields.iter().all(|(name, value)| holds(&now[name], value))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| holds(now, then))
        }
        _ => now == then,
    }
}

async fn open_whole(dump: &str) -> World {
    let dump: Value = dump.parse().unwrap();
    let world = restore(&dump).await;
    for answer in list(&dump["answers"]) {
        let now = world.admin().get(&text(&answer[0])).await.ok();
        assert!(holds(&now, &answer[1]), "{}: {now}", answer[0]);
    }
    world
}

#[tokio::test]
async fn a_format_2_table_opens_whole_and_removes_only_what_it_added() {
    removes_only_what_it_added(&dump_of(2)).await;
}

#[tokio::test]
async fn a_format_3_table_opens_whole_and_removes_only_what_it_added() {
    removes_only_what_it_added(&dump_of(3)).await;
}

#[tokio::test]
async fn a_format_4_table_opens_whole_and_removes_only_what_it_added() {
    removes_only_what_it_added(&dump_of(4)).await;
}

#[tokio::test]
async fn a_format_4_table_keeps_its_blocks_its_groups_and_its_scheduled_start() {
    let world = open_whole(&dump_of(4)).await;
    world
        .user("hal")
        .ask("wiki")
        .await
        .refused(403, "PERSON_BLOCKED");
    let id = world.user("dan").appeal("pager").await;
    world.user("jo").approve(&id, "lead").await.ok();
    let sam = world.user("sam");
    assert!(!sam.has_access("later-db").await);
    world.skip(TimeDelta::hours(501));
    world.sweep().await;
    assert!(sam.has_access("later-db").await);
}

async fn removes_only_what_it_added(dump: &str) {
    let center = fake_center::start().await;
    let world = open_whole(dump)
        .await
        .instance(|app| reach(app, &center.url));
    let standing = access(PROD, "cat", "Read");
    center.state().held = [
        standing.clone(),
        access(PROD, "cat", "Write"),
        access(ON_CALL, "cat", "member"),
    ]
    .into();
    world.sweep_after(TimeDelta::days(2)).await;
    assert_eq!(center.state().held, [standing].into());
    assert!(world.user("cat").has_access("crm").await);
}

#[tokio::test]
async fn a_format_1_table_opens_whole_and_carries_on() {
    let world = open_whole(FORMAT_1).await;
    let (ana, bob) = (world.user("ana"), world.user("bob"));
    assert!(ana.has_access("sales").await && !bob.has_access("wiki").await);
    ana.ask("hr").await.refused(409, "APPEAL_ALREADY_PENDING");
    let repeated = bob.clone().with_key("first").grant("wiki").await;
    assert_eq!(bob.read_grant(&repeated).await["revoked_by"], "system");
    let waiting = world
        .user("kim")
        .get("/me/approvals?statuses=pending")
        .await
        .ok();
    assert_eq!(
        world
            .user("kim")
            .approve(&text(&waiting["approvals"][0]["appeal_id"]), "lead")
            .await
            .ok()["appeal"]["status"],
        "approved"
    );
    assert_eq!(
        world
            .admin()
            .post(
                "/resources",
                with(resource("main", "sales"), json!({"id": null}))
            )
            .await
            .ok()["resource"]["id"],
        "sales"
    );
    assert_eq!(
        world.admin().put("/policies/main", one_step()).await.ok()["policy"]["version"],
        2
    );
    world
        .admin()
        .put("/resources/old", json!({"is_deleted": false}))
        .await
        .ok();
    bob.grant("old").await;
    world.skip(TimeDelta::days(10));
    assert_eq!(world.sweep().await, 4);
    assert_eq!(
        world
            .invoke(&json!({"Records": world.take_stream().await}))
            .await
            .unwrap(),
        json!({"batchItemFailures": []})
    );
    // None of its providers has started to provision.
    let grants = world
        .admin()
        .all("/grants?statuses=inactive", "grants")
        .await;
    assert!(
        !each(&grants, "/status_in_provider").contains(&"pending".into())
            && world.items_of("work").await.is_empty()
    );
}

#[tokio::test]
async fn the_newest_dump_has_each_kind_of_item_that_is_written_today() {
    let shapes = |items: &[Value]| -> BTreeSet<_> {
        items
            .iter()
            .map(|item| {
                json!([
                    item["type"],
                    item["format"],
                    item.as_object().unwrap().keys().collect::<Vec<_>>()
                ])
                .to_string()
            })
            .collect()
    };
    let dump: Value = dump_of(CURRENT_FORMAT).parse().unwrap();
    let written = full_table().await.items().await;
    assert_eq!(shapes(&written), shapes(list(&dump["items"])));
    assert_eq!(
        each(&dump["items"], "/type/S")
            .into_iter()
            .collect::<BTreeSet<_>>()
            .len(),
        45
    );
}

#[tokio::test]
async fn an_item_of_a_newer_format_is_refused_and_left_alone() {
    let newer = FORMAT_1.replace(
        r#""format":{"N":"1"}"#,
        &format!(r#""format":{{"N":"{}"}}"#, CURRENT_FORMAT + 1),
    );
    let world = restore(&newer.parse().unwrap()).await;
    let before = world.items().await;
    for target in [
        "/appeals",
        "/policies",
        "/resources/sales",
        "/access?account_id=ana@example.com&resource_id=sales&role=viewer",
    ] {
        world.admin().get(target).await.refused(503, "NEWER_FORMAT");
    }
    world
        .user("ana")
        .ask("sales")
        .await
        .refused(503, "NEWER_FORMAT");
    world
        .admin()
        .put("/policies/main", one_step())
        .await
        .refused(503, "NEWER_FORMAT");
    let stream = world
        .invoke(&json!({"Records": world.take_stream().await}))
        .await
        .unwrap();
    assert_eq!(
        list(&stream["batchItemFailures"]).len(),
        world.items_of("appeal").await.len() + world.items_of("grant").await.len()
    );
    assert_eq!(world.items().await, before);
}

#[tokio::test]
async fn the_sweep_brings_pending_appeals_of_format_1_up_to_date_and_tells_no_one() {
    let lead = with(
        manual("lead", &["ana", "lee"]),
        json!({"dont_allow_self_approval": true}),
    );
    let world = World::under(json!({"steps": [lead]})).await;
    let ana = world.user("ana");
    world
        .user("lee")
        .approve(&ana.appeal("sales").await, "lead")
        .await
        .ok();
    let dated = with(
        entry("sales"),
        json!({"options": {"expiration_date": clock::now() + TimeDelta::hours(30)}}),
    );
    let id = text(
        &ana.post("/appeals", json!({"resources": [dated]}))
            .await
            .ok()["appeals"][0]["id"],
    );
    for kind in ["appeal", "slot"] {
        for mut item in world.items_of(kind).await {
            let added_since = regex_lite::Regex::new(
                r#""barred":\[.*?\],|"replaces":\{.*?\},|"pending_lapses_at":".*?","#,
            )
            .unwrap();
            item["body"]["S"] = added_since
                .replace_all(&text(&item["body"]["S"]), "")
                .into();
            item["format"]["N"] = "1".into();
            world.dynamodb("PutItem", json!({"Item": item})).await;
        }
    }
    let shown = async || {
        let appeal = world.admin().read_appeal(&id).await;
        json!([
            appeal["approvals"][0]["waiting_for"],
            appeal["replaces_grant"]["owner"]
        ])
    };
    assert_eq!(
        shown().await,
        json!([[address("ana"), address("lee")], address("ana")])
    );
    world.take_stream().await;

    world.sweep().await;
    world.follow_stream().await;
    assert_eq!(shown().await, json!([[address("lee")], address("ana")]));
    assert_eq!(world.events().len(), 0);
    world.sweep_after(TimeDelta::hours(30)).await;
    assert!(
        world
            .events()
            .iter()
            .any(|event| event["type"] == "appeal.canceled")
    );
}
