//! What follows a write is true while the indexes are still behind.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::page::browser::Deployment;
use super::provisioning::fake_center;
use super::support::*;

const LAG: TimeDelta = TimeDelta::seconds(2);

/// `sales` and `hr` under one step, and `vpn`, which is granted at once.
async fn lagging(lag: TimeDelta) -> World {
    let world = World::under(one_step()).await;
    world.add_catalog("tools", automatic(), &["vpn"]).await;
    world.lag_indexes(lag);
    world
}

async fn for_robot(world: &World, resource: &str) -> Value {
    let robot = json!({"account_id": "robot", "account_type": "service_account"});
    let made = world.user("ana");
    made.post("/appeals", with(request(&[resource]), robot))
        .await
        .ok()["appeals"][0]
        .take()
}

async fn offboard_ana(world: World) -> Value {
    let body = json!({"email": address("ana")});
    world.admin().post("/offboard", body).await.ok()
}

#[tokio::test]
async fn offboarding_finds_what_the_leaver_requested_a_moment_ago() {
    let world = lagging(LAG).await;
    let waiting = text(&for_robot(&world, "sales").await["id"]);
    let owned = text(&for_robot(&world, "vpn").await["grant"]["id"]);
    let done = offboard_ana(world.clone()).await;
    assert_eq!(done["canceled_appeal_ids"], json!([waiting]));
    assert_eq!(each(&done["owned_grants"], "/id"), [owned]);
    world
        .user("lee")
        .approve(&waiting, "lead")
        .await
        .refused(400, "APPEAL_NOT_PENDING");
}

#[tokio::test]
async fn a_leavers_appeal_cannot_be_approved_however_far_behind_the_indexes_are() {
    let world = lagging(TimeDelta::hours(1)).await;
    let lee = world.user("lee");
    let waiting = text(&for_robot(&world, "sales").await["id"]);
    // The approval has made its checks when the offboarding begins.
    let rival = world.instance(|_| {});
    world
        .wire
        .before_next_write(async { drop(offboard_ana(rival).await) });
    lee.approve(&waiting, "lead")
        .await
        .refused(400, "CREATOR_OFFBOARDED");

    let ana = json!({"email": address("ana")});
    world.admin().post("/reinstate", ana).await.ok();
    let refused = lee.approve(&waiting, "lead").await;
    refused.refused(400, "CREATOR_OFFBOARDED");
    let after_returning = text(&for_robot(&world, "hr").await["id"]);
    lee.approve(&after_returning, "lead").await.ok();
}

#[tokio::test]
async fn offboarding_lists_the_removal_of_a_grant_that_no_index_shows() {
    let center = fake_center::start().await;
    let world = World::new().await;
    let world = world
        .provision(
            &center.url,
            fake_center::provider(),
            &fake_center::RESOURCES,
        )
        .await;
    world.lag_indexes(TimeDelta::hours(1));
    let grant = world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    let done = offboard_ana(world.clone()).await;
    assert_eq!(each(&done["unremoved_grants"], "/id"), [grant]);
}

#[tokio::test]
async fn a_bulk_revoke_ends_what_was_requested_a_moment_ago() {
    for key in ["resource_ids", "account_ids"] {
        let world = lagging(LAG).await;
        let ana = world.user("ana");
        let (waiting, grant) = (ana.appeal("sales").await, ana.grant("vpn").await);
        let ids = match key {
            "resource_ids" => json!(["sales", "vpn"]),
            _ => json!([address("ana")]),
        };
        let body = json!({key: ids, "cancel_pending": true});
        let done = world.admin().put("/grants/revoke", body.clone()).await.ok();
        assert_eq!(each(&done["grants"], "/id"), [grant], "{key}");
        assert_eq!(done["canceled_appeal_ids"], json!([waiting]), "{key}");
        assert_eq!(done[format!("unmatched_{key}")], json!([]));
        assert_eq!(
            world.admin().put("/grants/revoke", body).await.ok()["total"],
            0
        );
    }
}

/// These are the lists that `appeals list`, `grants` and `revoke` read.
#[tokio::test]
async fn a_persons_lists_show_what_they_just_requested_and_not_what_just_ended() {
    let world = lagging(LAG).await;
    let ana = world.user("ana");
    let (waiting, grant) = (ana.appeal("sales").await, ana.grant("vpn").await);
    let appeals = ana.all("/me/appeals", "appeals").await;
    assert_eq!(each(&appeals, "/status"), ["approved", "pending"]);
    let active = async || {
        let of_ana = format!("/grants?statuses=active&account_ids={}", address("ana"));
        let own = ana.all("/me/grants?statuses=active", "grants").await;
        assert_eq!(own, world.admin().all(&of_ana, "grants").await);
        each(&own, "/id")
    };
    assert_eq!(active().await, [grant.as_str()]);

    world.skip(LAG);
    assert_eq!(active().await, [grant.as_str()]);
    ana.revoke(&grant).await.ok();
    ana.cancel(&waiting).await.ok();
    assert_eq!(active().await, [""; 0]);
    assert_eq!(
        ana.all("/me/appeals?statuses=pending", "appeals").await,
        json!([])
    );
}

#[tokio::test]
async fn the_screen_after_each_action_shows_its_result() {
    let site = Deployment::on(lagging(LAG).await).await;
    let world = &site.world;
    let (mut ana, mut lee) = (site.signed_in("ana").await, site.signed_in("lee").await);
    #[rustfmt::skip]
    let form = [
        ("resource", "sales"), ("role:sales", "viewer"), ("resource", "vpn"), ("role:vpn", "viewer"),
        ("account_id", "robot"), ("account_type", "service_account"), ("duration:sales", "24h"),
        ("duration:vpn", "24h"), ("key", "k"), ("send", "yes"),
    ];
    let shown = ana.submit("/ui/request", &form).await;
    shown.shows(&[
        "Waiting for approval",
        "sales",
        "Held for other accounts",
        "vpn",
    ]);

    let (waiting, grant) = (
        world.user("ana").appeal("hr").await,
        world.user("ana").grant("vpn").await,
    );
    let granted = text(&world.admin().read_grant(&grant).await["appeal_id"]);
    world.follow_stream().await;
    world.skip(LAG);
    for (action, id, result) in [
        ("revoke", granted, "Revoked"),
        ("cancel", waiting, "Canceled"),
    ] {
        let fields = [("action", action), ("back", "/ui/access")];
        ana.submit(&format!("/ui/appeals/{id}"), &fields)
            .await
            .shows(&[result]);
    }
    let step = lee.get("/ui/inbox").await.values_of("step").remove(0);
    let decided = lee
        .submit("/ui/inbox", &[("action", "approve"), ("step", &step)])
        .await;
    decided.shows(&["You approved 1 appeal.", "Nothing waits for you"]);
}
