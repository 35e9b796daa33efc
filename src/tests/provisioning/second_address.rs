//! Two addresses that a target takes for one person are one person for self-approval and offboarding.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::fake_center::{CREATE, FakeCenter};
use super::identity_center;
use crate::tests::support::*;

const SECOND: &str = "o.smith@example.com";

/// Olga's user name in Identity Center is [`SECOND`].
async fn center(has_released_role: bool) -> (World, FakeCenter) {
    let (world, center) = identity_center::set_up().await;
    center.state().user_names.push(("olga", SECOND));
    center.state().has_released_role = has_released_role;
    (world, center)
}

async fn forbid_self_approval(world: &World) {
    let step = with(
        manual("lead", &["olga", "omar"]),
        json!({"dont_allow_self_approval": true}),
    );
    let policy = json!({"steps": [step], "appeal": {"allow_on_behalf": true}});
    world.admin().put("/policies/main", policy).await.ok();
}

/// Returns the id of the grant.
async fn approved_by(
    world: &World,
    approver: &str,
    creator: &str,
    account: &str,
    resource: &str,
) -> String {
    let body = with(request(&[resource]), json!({"account_id": account}));
    let made = world.user(creator).post("/appeals", body).await.ok();
    let id = text(&made["appeals"][0]["id"]);
    let approved = world.user(approver).approve(&id, "lead").await.ok();
    text(&approved["appeal"]["grant"]["id"])
}

async fn settle(world: &World) {
    world.follow_stream().await;
    for _ in 0..2 {
        world.sweep_after(TimeDelta::minutes(3)).await;
    }
}

async fn expect_revoked(world: &World, grant: &str) {
    let grant = world.expect_status(grant, "inactive").await;
    assert_eq!(
        [&grant["status"], &grant["revoked_by"]],
        ["inactive", "provisioning"]
    );
    assert_mentions(&text(&grant["revoke_reason"]), &["self-approval"]);
}

async fn offboard(world: &World, email: &str) -> Value {
    world
        .admin()
        .post("/offboard", json!({"email": email}))
        .await
        .ok()
}

#[tokio::test]
async fn identity_center_is_never_asked_to_add_what_someone_approved_for_her_second_address() {
    for has_released_role in [false, true] {
        let (world, center) = center(has_released_role).await;
        forbid_self_approval(&world).await;
        let for_herself = approved_by(&world, "olga", "bob", SECOND, "prod").await;
        let by_herself = approved_by(&world, "olga", "o.smith", &address("bob"), "prod").await;
        settle(&world).await;
        expect_revoked(&world, &for_herself).await;
        expect_revoked(&world, &by_herself).await;
        assert_eq!(center.state().count(CREATE), 0);

        let by_another = approved_by(&world, "omar", "bob", SECOND, "prod").await;
        settle(&world).await;
        world.expect_status(&by_another, "active").await;
    }
}

#[tokio::test]
async fn nothing_is_added_while_identity_center_cannot_say_who_the_approver_is() {
    let (world, center) = center(false).await;
    forbid_self_approval(&world).await;
    center.state().cannot_describe_users = true;
    let grant = approved_by(&world, "omar", "bob", SECOND, "prod").await;
    settle(&world).await;
    assert_eq!(center.state().count(CREATE), 0);

    let done = offboard(&world, &address("kim")).await;
    assert_mentions(&text(&done["warnings"][0]), &["main", "another address"]);
    center.state().cannot_describe_users = false;
    settle(&world).await;
    world.expect_status(&grant, "active").await;
}

#[tokio::test]
async fn offboarding_one_address_ends_what_identity_center_gave_to_the_other() {
    for has_released_role in [false, true] {
        let (world, center) = center(has_released_role).await;
        let grant = world
            .provisioned_grant("o.smith", "prod", "viewer", "24h")
            .await;
        let bobs = world
            .provisioned_grant("bob", "prod", "viewer", "24h")
            .await;
        settle(&world).await;
        let done = offboard(&world, &address("olga")).await;
        assert_eq!(done["other_addresses"], json!([SECOND]));
        assert_eq!(each(&done["unremoved_grants"], "/id"), [grant]);
        assert_eq!(
            list(&done["warnings"]).len(),
            usize::from(has_released_role)
        );
        settle(&world).await;
        assert_eq!(center.state().held.len(), 1);
        world.expect_status(&bobs, "active").await;
    }
}

#[tokio::test]
async fn offboarding_cancels_an_appeal_for_a_second_address_that_was_never_provisioned() {
    let (world, _center) = center(false).await;
    forbid_self_approval(&world).await;
    let waiting = world.user("o.smith").appeal("prod").await;
    let done = offboard(&world, &address("olga")).await;
    assert_eq!(done["canceled_appeal_ids"], json!([waiting]));
}

/// `sales` takes a binding that expires, and `orders` only a plain one.
#[tokio::test]
async fn access_that_google_stores_under_the_approvers_address_is_taken_back() {
    for resource in ["sales", "orders"] {
        let (world, google) = super::google::set_up().await;
        forbid_self_approval(&world).await;
        let grant = approved_by(&world, "omar", "bob", &address("alias-of-omar"), resource).await;
        settle(&world).await;
        expect_revoked(&world, &grant).await;
        assert_eq!(google.state().held().len(), 0, "{resource}");
    }
}

#[tokio::test]
async fn a_google_alias_is_offboarded_with_its_account_while_a_grant_ties_them_together() {
    for (leaver, other) in [("omar", "alias-of-omar"), ("alias-of-omar", "omar")] {
        let (world, google) = super::google::set_up().await;
        world
            .provisioned_grant("alias-of-omar", "sales", "viewer", "24h")
            .await;
        world
            .provisioned_grant("omar", "orders", "viewer", "24h")
            .await;
        let done = offboard(&world, &address(leaver)).await;
        assert_eq!(done["other_addresses"], json!([address(other)]));
        settle(&world).await;
        assert_eq!(google.state().held().len(), 0);

        // By now the alias may be someone else's.
        assert_eq!(
            offboard(&world, &address(leaver)).await["other_addresses"],
            json!([])
        );
    }
}

#[tokio::test]
async fn access_that_google_stores_under_a_leavers_address_is_taken_back() {
    let (world, google) = super::google::set_up().await;
    offboard(&world, &address("omar")).await;
    let grant = world.user("alias-of-omar").grant("sales").await;
    settle(&world).await;
    let reason = text(&world.admin().read_grant(&grant).await["revoke_reason"]);
    assert_mentions(&reason, &["omar@example.com", "offboarded"]);
    assert_eq!(google.state().held().len(), 0);
}
