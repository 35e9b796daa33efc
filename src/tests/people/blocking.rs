//! Offboarding blocks a person until they are reinstated.

use chrono::TimeDelta;
use serde_json::json;

use super::super::page::browser::Deployment;
use super::super::support::wire::{Fault, QUERY};
use super::super::support::*;
use super::{needing_two, status, with_sre};

const BLOCKED: &str = "PERSON_BLOCKED";

#[tokio::test]
async fn a_leaver_cannot_request_be_requested_for_decide_or_sign_in_until_reinstated() {
    let policy = with(one_step(), json!({"appeal": {"allow_on_behalf": true}}));
    let site = Deployment::under(policy).await;
    let world = &site.world;
    let (lee, bob) = (world.user("lee"), world.user("bob"));
    let id = bob.appeal("sales").await;
    assert_eq!(world.offboard("LEE").await["is_blocked"], true);

    lee.ask("hr").await.refused(403, BLOCKED);
    for kind in ["user", "service_account"] {
        let account = json!({"account_id": address("Lee"), "account_type": kind});
        let for_lee = bob.post("/appeals", with(request(&["hr"]), account)).await;
        for_lee.refused(403, BLOCKED);
    }
    lee.approve(&id, "lead").await.refused(403, BLOCKED);
    lee.vote("reject", &id, "lead").await.refused(403, BLOCKED);
    lee.cancel(&id).await.refused(403, BLOCKED);
    lee.get("/me/approvals").await.refused(403, BLOCKED);
    let mut browser = site.stranger();
    let claims = json!({"email": address("lee")});
    let callback = site.visit_provider(&mut browser, "", claims).await;
    browser.get(&callback).await.refuses(403, "offboarded");
    assert!(!browser.is_signed_in().await);

    let reinstated = world.reinstate("lee").await.ok();
    assert_eq!(reinstated["addresses"], json!([address("LEE")]));
    world.reinstate("lee").await.refused(400, "NOT_BLOCKED");
    assert_eq!(status(lee.approve(&id, "lead").await), "approved");
    lee.ask("hr").await.ok();
    let history = world.admin().get("/catalog/history?size=2").await.ok();
    assert_eq!(
        each(&history["history"], "/action"),
        ["reinstated", "offboarded"]
    );
    assert_eq!(each(&history["history"], "/reason"), ["came back", "left"]);
}

#[tokio::test]
async fn a_leavers_vote_never_counts_again_whether_or_not_the_job_has_dropped_it() {
    for (has_job_run, is_reinstated) in [(false, false), (true, false), (false, true)] {
        let three = ["lee@example.com", "kim@example.com", "olga@example.com"];
        let world = World::under(needing_two(&three)).await;
        let id = world.user("ana").appeal("sales").await;
        world.user("lee").approve(&id, "lead").await.ok();
        world.offboard("lee").await;
        if has_job_run {
            world.follow_stream().await;
            let appeal = world.admin().read_appeal(&id).await;
            assert_eq!(appeal["approvals"][0]["votes"], json!([]));
        }
        if is_reinstated {
            world.reinstate("lee").await.ok();
        }
        assert_eq!(
            status(world.user("kim").approve(&id, "lead").await),
            "pending"
        );
        assert_eq!(
            status(world.user("olga").approve(&id, "lead").await),
            "approved"
        );
    }
}

#[tokio::test]
async fn a_last_approval_that_races_with_an_earlier_voters_offboarding_grants_nothing() {
    let world = World::under(needing_two(&["lee@example.com", "kim@example.com"])).await;
    let id = world.user("ana").appeal("sales").await;
    world.user("lee").approve(&id, "lead").await.ok();
    world.follow_stream().await;
    let (rival, stuck) = (world.instance(|_| {}), id.clone());
    world.wire.before_next_write(async move {
        let report = rival.offboard("lee").await;
        assert_eq!(each(&report["stuck_steps"], "/appeal_id"), [stuck]);
    });
    world.user("kim").approve(&id, "lead").await;
    assert_eq!(world.admin().read_appeal(&id).await["status"], "pending");
}

#[tokio::test]
async fn the_second_pass_ends_a_grant_that_was_in_flight() {
    let world = World::under(automatic()).await;
    let rival = world.instance(|_| {});
    world.wire.before_next_write(async move {
        rival.offboard("ana").await;
    });
    let ana = world.user("ana");
    let grant = ana.grant("sales").await;
    assert!(ana.has_access("sales").await);

    world.skip(TimeDelta::minutes(1));
    world.sweep().await;
    let grant = ana.read_grant(&grant).await;
    assert_eq!(
        [&grant["revoked_by"], &grant["revoke_reason"]],
        ["admin@example.com", "left"]
    );
    assert!(world.items_of("offboarding").await[0].get("due").is_none());
}

#[tokio::test]
async fn a_blocked_admin_has_no_rights_and_no_admin_blocks_themselves() {
    let world = World::under(automatic()).await;
    let world = world.instance(|app| app.staff.admins.push(address("root")));
    let root = world.user("root");
    assert_eq!(
        world.offboard("root").await["named_in_settings"],
        json!(["Admins"])
    );
    let herself = json!({"email": address("root")});
    root.post("/reinstate", herself).await.refused(403, BLOCKED);
    root.get("/grants").await.refused(403, BLOCKED);

    assert_eq!(world.offboard("admin").await["is_blocked"], false);
    world.reinstate("root").await.ok();
    root.get("/grants").await.ok();
}

#[tokio::test]
async fn the_report_names_their_groups_and_roles_and_they_cannot_be_added_to_a_step() {
    let world = with_sre(&["ana"], one_step()).await;
    let eligible = json!({"eligible": [address("ana"), address("bob")]});
    world.set_editor(eligible).await.ok();
    let report = world.offboard("ana").await;
    assert_eq!(
        report["named_in_catalog"],
        json!([
            {"place": "the group sre", "has_no_one_else": true},
            {"place": "eligible of the role editor in the provider main", "has_no_one_else": false},
        ])
    );
    let id = world.user("bob").appeal("sales").await;
    let approvers = format!("/appeals/{id}/approvals/lead/approvers");
    let admin = world.admin();
    let added = admin.post(&approvers, json!({"email": address("ana")}));
    added.await.refused(400, BLOCKED);
}

#[tokio::test]
async fn an_admin_who_is_blocked_while_offboarding_someone_blocks_no_one_and_stays_blocked() {
    for name in ["admin", "root"] {
        let world = World::under(automatic()).await;
        let rival = world.clone();
        let world = world.instance(|app| app.staff.admins.push(address("root")));
        world.wire.before_next_write(async move {
            rival.offboard("root").await;
        });
        let root = world.user("root");
        let attempt = root.post("/offboard", json!({"email": address(name)}));
        attempt.await.refused(403, BLOCKED);
        root.get("/grants").await.refused(403, BLOCKED);
        world.admin().get("/grants").await.ok();
    }
}

#[tokio::test]
async fn a_sign_in_that_a_failed_offboarding_left_behind_is_of_no_use() {
    let site = Deployment::under(automatic()).await;
    let mut ana = site.signed_in("ana").await;
    let failing = site.world.instance(|_| {});
    let wire = failing.wire.clone();
    failing.wire.before_next_write(async move {
        wire.script().always.push((QUERY, Fault::Denied));
    });
    let leaver = json!({"email": address("ana")});
    assert!(failing.admin().post("/offboard", leaver).await.status >= 500);
    assert_eq!(site.world.items_of("sign_in").await.len(), 1);
    assert!(!ana.is_signed_in().await);
}
