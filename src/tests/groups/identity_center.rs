//! Groups that are read from Identity Center's store.

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{members, people, source};
use crate::tests::provisioning::fake_center::{self, FakeCenter};
use crate::tests::provisioning::{TargetFault, reach};
use crate::tests::support::wire::TEMPLATE;
use crate::tests::support::*;

async fn set_up(users: &[impl AsRef<str>]) -> (World, FakeCenter) {
    let (world, center) = (World::new().await, fake_center::start().await);
    center.state().store.add_users(users);
    let provider = fake_center::provider();
    (world.provision(&center.url, provider, &[]).await, center)
}

async fn doctors_check(world: &World) -> Value {
    let report = world.admin().post("/doctor", json!({})).await.ok();
    let mut checks = list(&report["checks"]).iter();
    let check = checks.find(|check| check["name"] == "main: groups");
    check.cloned().unwrap_or_default()
}

#[tokio::test]
async fn a_group_has_its_sources_enabled_users_from_every_page_each_under_one_address() {
    let everyone = people("user", 260);
    let (world, center) = set_up(&everyone).await;
    {
        let store = &mut center.state().store;
        store.set_group(
            "Site reliability",
            &[&everyone[10..], &["deleted".into()]].concat(),
        );
        store.set_status(&["user010"], "DISABLED");
        store.user("user011")["Emails"] = Value::Null;
        store.user("user012")["UserStatus"] = Value::Null;
        store.user("user013")["UserName"] = address("second").into();
        store.user("user014")["Emails"][0]["Value"] = "User014@Example.com".into();
        *store.user("user015") = json!({"UserId": "user015", "UserName": address("user015")});
    }
    let group = world.put_group("sre", source("Site reliability")).await;
    assert_eq!(group["members"], members(&everyone[12..])["members"]);
    assert!(group["synced_at"].is_string() && group["is_stale"] == false);
    assert_eq!(world.people_in("sre").await, everyone[12..]);

    center
        .state()
        .store
        .set_group("Site reliability", &["user000", "user012"]);
    world.sweep_after(TimeDelta::minutes(3)).await;
    assert_eq!(world.read_group("sre").await["member_count"], 248);
    world.sweep_after(TimeDelta::minutes(2)).await;
    assert_eq!(world.people_in("sre").await, ["user000", "user012"]);
    let history = world.admin().all("/catalog/history", "history").await;
    let entry = &history[0];
    assert_eq!(
        json!([entry["actor"], entry["reason"], entry["members"]["added"]]),
        json!(["system", "sync", [address("user000")]])
    );

    center.state().store.set_status(&["user000"], "DISABLED");
    let reply = world
        .user("reader")
        .post("/groups/sre/sync", json!({}))
        .await;
    reply.refused(403, "PERMISSION_DENIED");
    assert_eq!(world.sync_group("sre").await["is_finished"], true);
    assert_eq!(world.people_in("sre").await, ["user012"]);
    assert_eq!(world.sync_alarms(), [""; 0]);
}

#[tokio::test]
async fn a_sync_that_changes_nothing_lists_users_once_and_writes_one_item_for_each_group() {
    let (world, center) = set_up(&["ana", "bob"]).await;
    let ids = ["a", "b", "c"];
    for id in ids {
        center.state().store.set_group(id, &["ana", "bob"]);
        world.put_group(id, source(id)).await;
    }
    world.sweep().await;
    let before = world.read_group("a").await;
    center.state().calls.clear();
    world.take_written_types();
    world.sweep_after(TimeDelta::minutes(5)).await;
    // The job's own record is written when the run is taken, and when it ends.
    assert_eq!(
        world.take_written_types(),
        ["group", "group", "group", "group_sync", "group_sync"]
    );
    assert_eq!(center.state().count("ListUsers"), 1);
    assert_eq!(center.state().count("DescribeUser"), 0);
    let after = world.read_group("a").await;
    assert_ne!(after["synced_at"], before["synced_at"]);
    assert_eq!(after["members_changed_at"], before["members_changed_at"]);
    world.sync_group("a").await;
    assert_eq!(world.take_written_types(), ["group"]);

    for id in ids {
        world.put_group(id, members(&["ana"])).await;
    }
    let reply = world.admin().post("/groups/a/sync", json!({})).await;
    reply.refused(400, "GROUP_HAS_NO_SOURCE");
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_eq!(world.people_in("a").await, ["ana"]);
    assert_eq!(world.items_of("group_sync").await.len(), 0);
    assert_eq!(doctors_check(&world).await, Value::Null);
}

#[tokio::test]
async fn a_failed_page_changes_nothing_raises_the_alarm_and_after_a_day_makes_the_group_stale() {
    let everyone = people("user", 130);
    let (world, center) = set_up(&everyone).await;
    center.state().store.set_group("SRE", &everyone[..120]);
    world.put_group("sre", source("SRE")).await;
    center.state().store.set_group("SRE", &everyone[10..]);
    let server_error = json!({"__type": "InternalServerException"});
    for (operation, status, body) in [
        ("ListGroupMemberships", 500, server_error.clone()),
        ("ListGroupMemberships", 200, json!({})),
        ("ListUsers", 200, json!({})),
        ("ListUsers", 500, server_error),
    ] {
        center.state().store.last_page = Some((operation, status, body));
        let alarms = world.sync_alarms().len();
        world.sweep_after(TimeDelta::minutes(5)).await;
        assert_eq!(world.sync_alarms().len(), alarms + 1, "{operation}");
        assert_eq!(world.people_in("sre").await, everyone[..120]);
        let group = world.read_group("sre").await;
        assert!(group["error"].is_string() && group["is_stale"] == false);
        assert_eq!(doctors_check(&world).await["status"], "failed");
    }
    assert!(TEMPLATE.contains(r#"'{ $.alarm = "group_sync" }'"#));
    world.sweep_after(TimeDelta::days(1)).await;
    assert_eq!(world.read_group("sre").await["is_stale"], true);

    center.state().store.last_page = None;
    center.state().store.set_group("SRE", &everyone[..120]);
    let throttled = ("ListUsers", TargetFault::Throttled);
    center.state().faults.next.push_back(throttled);
    world.take_written_types();
    world.sweep_after(TimeDelta::minutes(5)).await;
    let group = world.read_group("sre").await;
    assert!(group["error"].is_null() && group["is_stale"] == false);
    let written = world.take_written_types();
    assert!(written.contains(&"catalog_revision".into()), "{written:?}");
    assert_eq!(doctors_check(&world).await["detail"], "tried 1 of 1 groups");
}

#[tokio::test]
async fn a_source_that_cannot_be_read_says_why_and_holds_up_no_other_group() {
    let (world, center) = set_up(&["ana", "bob"]).await;
    center.state().store.set_group("SRE", &["ana"]);
    world.put_group("sre", source("SRE")).await;
    world.put_group("dba", members(&["ana"])).await;
    let mistyped = world.put_group("dba", source("DAB")).await;
    assert_mentions(&text(&mistyped["error"]), &["no group", "\"DAB\""]);
    assert_eq!(mistyped["is_stale"], false);
    center.state().store.set_group("SRE", &["bob"]);
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_eq!(world.people_in("sre").await, ["bob"]);
    assert_mentions(&text(&doctors_check(&world).await["detail"]), &["\"dba\""]);

    center.state().has_released_role = true;
    let error = text(&world.sync_group("sre").await["group"]["error"]);
    assert_mentions(&error, &["identitystore:GetGroupId", "role template"]);
}

#[tokio::test]
async fn twenty_thousand_users_are_listed_once_across_sweeps_on_different_instances() {
    let everyone = people("user", 20_000);
    let (world, center) = set_up(&everyone).await;
    let (few, many) = (&everyone[19_995..], &everyone[19_950..]);
    for name in few {
        center.state().store.user(name)["UserName"] = address(name).into();
    }
    center.state().store.set_group("Few", few);
    center.state().store.set_group("Many", many);
    world.sweep().await;
    center.set_latency(Duration::from_millis(250));
    assert_eq!(
        world.put_group("few", source("Few")).await["member_count"],
        5
    );
    let waiting = world.put_group("many", source("Many")).await;
    assert!(waiting["error"].is_null() && waiting["is_stale"] == true);

    for expected_pages in [true, false] {
        center.state().calls.clear();
        let mut written = Vec::new();
        for _ in 0..3 {
            let instance = world.instance(|app| reach(app, &center.url));
            instance.sweep().await;
            written.extend(instance.take_written_types());
        }
        assert_eq!(world.people_in("many").await, many);
        // One page is empty, and each invocation may lose the call that its deadline interrupts.
        let pages = center.state().count("ListUsers");
        assert!((201..=203).contains(&pages), "{pages}");
        // The second run may stop a few calls further on than the first.
        let kept = written.iter().filter(|kind| *kind == "user_page").count();
        assert_eq!(kept > 2, expected_pages, "{kept}");
        world.skip(TimeDelta::minutes(5));
    }
    assert_eq!(world.sync_alarms(), [""; 0]);
}

#[tokio::test]
async fn an_email_address_that_is_another_users_name_makes_no_member() {
    // The other user is on the last page, so a sync that stops early would miss them.
    let everyone = people("user", 150);
    let (world, center) = set_up(&everyone).await;
    {
        let store = &mut center.state().store;
        store.user("user148")["UserName"] = address("User000").into();
        store.user("user149")["UserName"] = address("user001").into();
        store.user("user001")["UserName"] = address("own").into();
        store.set_group("SRE", &everyone[..3]);
    }
    world.put_group("sre", source("SRE")).await;
    assert_eq!(world.people_in("sre").await, ["own", "user002"]);
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_eq!(world.people_in("sre").await, ["own", "user002"]);
}

#[tokio::test]
async fn a_group_keeps_its_members_until_its_new_source_is_read_or_they_are_a_day_old() {
    let (world, center) = set_up(&["ana", "bob"]).await;
    center.state().store.set_group("SRE", &["bob"]);
    world.put_group("sre", members(&["ana"])).await;
    world.put_group("dba", members(&["ana"])).await;
    world.skip(TimeDelta::days(2));
    center.set_latency(Duration::from_secs(3));
    let waiting = world.put_group("sre", source("SRE")).await;
    assert!(waiting["synced_at"].is_null() && waiting["is_stale"] == false);
    assert_eq!(world.people_in("sre").await, ["ana"]);
    world.put_group("dba", source("Missing")).await;
    world.sweep_after(TimeDelta::minutes(1)).await;
    assert_eq!(world.people_in("sre").await, ["bob"]);

    world.skip(TimeDelta::hours(23));
    for id in ["sre", "dba"] {
        assert_eq!(
            world.put_group(id, source("Other")).await["is_stale"],
            false
        );
    }
    world.skip(TimeDelta::hours(1));
    for id in ["sre", "dba"] {
        assert_eq!(world.read_group(id).await["is_stale"], true);
    }
}

#[tokio::test]
async fn slow_groups_let_the_others_through_and_are_tried_alone_before_they_fail() {
    let everyone = people("user", 300);
    let (world, center) = set_up(&everyone).await;
    for (id, size) in [("a", 600), ("b", 1200), ("c", 1200), ("d", 1200), ("e", 1)] {
        center.state().store.set_group(id, &["user299"]);
        world.put_group(id, source(id)).await;
        center.state().store.set_group(id, &people("user", size));
    }
    // Group a fits in an invocation, but not in the one that also lists the users.
    center.set_latency(Duration::from_secs(4));
    world.sweep_after(TimeDelta::minutes(5)).await;
    world.sweep().await;
    assert_eq!(world.people_in("e").await, ["user000"]);
    assert_eq!(world.sync_alarms(), [""; 0]);
    for _ in 0..4 {
        world.sweep().await;
    }
    assert_eq!(world.people_in("a").await, everyone);
    let alarms = world.sync_alarms();
    assert_eq!(alarms.len(), 3, "{alarms:?}");
    for (id, alarm) in ["b", "c", "d"].iter().zip(&alarms) {
        assert_mentions(alarm, &[&format!("\"{id}\" is too large or too slow")]);
        assert_eq!(world.read_group(id).await["error"], **alarm);
        assert_eq!(world.people_in(id).await, ["user299"]);
    }
}

/// Adds each kind of item that groups store.
pub async fn store_examples(world: &World) {
    let center = fake_center::start().await;
    let world = world.instance(|app| reach(app, &center.url));
    let mut provider = with(fake_center::provider(), json!({"urn": "directory"}));
    provider["provisioning"]["offboard_disabled_users"] = true.into();
    world.admin().post("/providers", provider).await.ok();
    {
        let store = &mut center.state().store;
        store.add_users(&["gil", "hal", "ivy"]);
        store.user("gil")["UserName"] = address("gil").into();
        store.set_status(&["ivy"], "DISABLED");
        store.set_group("DBA", &["gil", "hal", "ivy"]);
    }
    world.put_group("sre", members(&["gil", "jo"])).await;
    world.put_group("sre", members(&["gil", "hal"])).await;
    let source = json!({"provider_urn": "directory", "provider_type": "bigquery", "name": "DBA"});
    world.put_group("dba", json!({"source": source})).await;
    world.sweep().await;
    // A group whose new source has not been read keeps its members.
    world.put_group("ops", members(&["gil"])).await;
    let missing = with(source, json!({"name": "Ops"}));
    world.put_group("ops", json!({"source": missing})).await;
    // A run that is interrupted among the groups keeps its users.
    center.set_latency(Duration::from_secs(9));
    let many = people("deleted", 500);
    center.state().store.set_group("DBA", &many);
    world.sweep_after(TimeDelta::minutes(5)).await;
}

#[tokio::test]
async fn the_examples_have_each_kind_of_item() {
    let world = World::under(one_step()).await;
    store_examples(&world).await;
    let types = each(&world.items().await.into(), "/type/S");
    for kind in [
        "disabled_user",
        "group",
        "group_members",
        "group_references",
        "group_sync",
        "membership",
        "user_page",
    ] {
        assert!(types.contains(&kind.into()), "{kind}");
    }
    let stored = Value::from(world.items().await).to_string();
    for field in ["kept_members_at", "slow_groups", "user_name"] {
        assert!(stored.contains(field), "{field}");
    }
}
