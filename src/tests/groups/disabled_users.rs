//! Offboarding the users whom Identity Center marks as disabled.

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::json;

use super::people;
use crate::tests::provisioning::fake_center::{self, FakeCenter, RESOURCES};
use crate::tests::provisioning::{provider_path, reach};
use crate::tests::support::*;

async fn set_up(users: &[impl AsRef<str>]) -> (World, FakeCenter) {
    let (world, center) = (World::new().await, fake_center::start().await);
    center.state().store.add_users(users);
    let mut provider = fake_center::provider();
    provider["provisioning"]["offboard_disabled_users"] = true.into();
    let world = world.provision(&center.url, provider, &RESOURCES).await;
    (world, center)
}

/// Runs the next sync, and returns the names of those whom it offboarded.
async fn sync(world: &World) -> Vec<String> {
    let known = world.log().len();
    world.sweep_after(TimeDelta::minutes(5)).await;
    let log = world.log();
    let offboarded = log[known..]
        .iter()
        .filter_map(|it| it["offboarded"].as_str());
    let mut names: Vec<_> = offboarded
        .map(|it| it.replace("@example.com", ""))
        .collect();
    names.sort();
    names
}

#[tokio::test]
async fn a_disabled_user_is_offboarded_once_and_a_missing_or_recreated_one_never() {
    let (world, center) = set_up(&["ana", "bob", "cat", "old-cat"]).await;
    let mut grants = Vec::new();
    for name in ["ana", "bob", "cat"] {
        grants.push(world.provisioned_grant(name, "prod", "viewer", "24h").await);
    }
    {
        let store = &mut center.state().store;
        store.user("old-cat")["Emails"][0]["Value"] = address("Cat").into();
        store.set_status(&["ana", "old-cat"], "DISABLED");
        store.users.retain(|user| user["UserId"] != "bob");
    }
    assert_eq!(sync(&world).await, ["ana"]);
    let ended = world.admin().read_grant(&grants[0]).await;
    assert_eq!(
        json!([ended["status"], ended["revoked_by"], ended["revoke_reason"]]),
        json!([
            "inactive",
            "provisioning",
            "disabled in the directory of main"
        ])
    );
    for grant in &grants[1..] {
        assert_eq!(world.admin().read_grant(grant).await["status"], "active");
    }
    world
        .user("ana")
        .ask("dev")
        .await
        .refused(403, "PERSON_BLOCKED");
    assert_eq!(sync(&world).await, [""; 0]);
    let back = json!({"email": address("ana"), "reason": "on leave, not gone"});
    world.admin().post("/reinstate", back).await.ok();
    assert_eq!(sync(&world).await, [""; 0]);
    world.user("ana").ask("dev").await.ok();

    center.state().store.set_status(&["ana"], "ENABLED");
    assert_eq!(sync(&world).await, [""; 0]);
    center.state().store.set_status(&["ana"], "DISABLED");
    assert_eq!(sync(&world).await, ["ana"]);
    assert_eq!(world.sync_alarms(), [""; 0]);
}

#[tokio::test]
async fn too_many_at_once_raise_the_alarm_and_earlier_leavers_do_not_count() {
    let everyone = people("user", 20);
    let (world, center) = set_up(&everyone).await;
    center.state().store.set_status(&everyone[..6], "DISABLED");
    assert_eq!(sync(&world).await, [""; 0]);
    assert_mentions(&world.sync_alarms().concat(), &["6 of 20 users"]);
    let report = world.admin().post("/doctor", json!({})).await.ok();
    assert_mentions(&report.to_string(), &["none was offboarded"]);

    let leaver = json!({"email": address(&everyone[0])});
    world.admin().post("/offboard", leaver).await.ok();
    assert_eq!(sync(&world).await, everyone[..6]);
    center.state().store.set_status(&everyone[6..8], "DISABLED");
    assert_eq!(sync(&world).await, everyone[6..8]);
    assert_eq!(world.sync_alarms().len(), 1);
}

#[tokio::test]
async fn no_one_is_offboarded_from_a_partial_listing_or_without_the_setting() {
    let (world, center) = set_up(&people("user", 120)).await;
    center.state().store.set_status(&["user000"], "DISABLED");
    center.state().store.last_page = Some(("ListUsers", 500, json!({})));
    assert_eq!(sync(&world).await, [""; 0]);
    assert_eq!(world.sync_alarms().len(), 1);

    center.state().store.last_page = None;
    let (path, provider) = (provider_path(), fake_center::provider());
    world.admin().put(&path, provider).await.ok();
    assert_eq!(sync(&world).await, [""; 0]);
    assert_eq!(world.items_of("offboarding").await.len(), 0);
}

#[tokio::test]
async fn every_listed_address_is_offboarded_although_the_lookup_fails_which_is_logged() {
    let (world, center) = set_up(&["ana", "bob"]).await;
    center.state().store.user("ana")["UserName"] = address("second").into();
    center.state().store.set_status(&["ana"], "DISABLED");
    center.set_latency(Duration::from_secs(3));
    assert_eq!(sync(&world).await, ["ana"]);
    let reply = world.user("second").ask("dev").await;
    reply.refused(403, "PERSON_BLOCKED");
    let log = world.log();
    let line = log.iter().find(|it| it["offboarded"].is_string()).unwrap();
    assert_mentions(&text(&line["warnings"][0]), &["another address"]);
}

#[tokio::test]
async fn the_last_admin_who_is_not_blocked_raises_the_alarm_instead() {
    let admins = ["admin", "root"];
    let (world, center) = set_up(&admins).await;
    let world = world.instance(|app| {
        reach(app, &center.url);
        app.staff.admins = admins.map(address).into();
    });
    center.state().store.set_status(&admins, "DISABLED");
    let offboarded = sync(&world).await;
    assert_eq!(offboarded.len(), 1);
    assert_eq!(sync(&world).await, [""; 0]);
    let alarms = world.sync_alarms();
    assert_eq!(alarms.len(), 2);
    let last = admins.iter().find(|it| **it != offboarded[0]).unwrap();
    assert_mentions(&alarms[1], &[&address(last), "last admin"]);
    let back = json!({"email": address(&offboarded[0]), "reason": "a mistake"});
    world.user(last).post("/reinstate", back).await.ok();
}
