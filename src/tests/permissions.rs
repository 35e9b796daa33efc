//! Every cell of the table in `docs/reference/api.md`: each action, tried by each kind of caller.

use serde_json::{Value, json};

use super::support::*;
use crate::domain::catalog::provider::provider_id;

const CALLERS: [&str; 7] = [
    "creator",
    "account",
    "approver",
    "admin",
    "reader",
    "provisioner",
    "stranger",
];
const OVERSEERS: &[&str] = &["admin", "reader"];
const INVOLVED: &[&str] = &["creator", "account", "approver", "admin", "reader"];
const OWNERS: &[&str] = &["creator", "account", "admin"];
const ADMINS: &[&str] = &["admin"];

#[rustfmt::skip]
fn table() -> Vec<(&'static str, Value, &'static [&'static str])> {
    let nothing = || Value::Null;
    vec![
        ("GET /resources", nothing(), &CALLERS),
        ("GET /offers?q=sales", nothing(), &CALLERS),
        ("GET /resources/sales", nothing(), &CALLERS),
        ("GET /providers/{provider}/resources/dataset/roles", nothing(), &CALLERS),
        ("GET /policies/main/versions/1/preferences", nothing(), &CALLERS),
        ("GET /me/appeals", nothing(), &CALLERS),
        ("GET /me/approvals", nothing(), &CALLERS),
        ("GET /me/grants", nothing(), &CALLERS),
        ("POST /policies?dry_run=true", with(one_step(), json!({"id": "new"})), ADMINS),
        ("PUT /policies/main?dry_run=true", one_step(), ADMINS),
        ("POST /providers?dry_run=true", with(provider("main"), json!({"urn": "new"})), ADMINS),
        ("PUT /providers/{provider}", provider("main"), ADMINS),
        ("DELETE /providers/{provider}?dry_run=true", nothing(), ADMINS),
        ("POST /resources", resource("main", "new"), ADMINS),
        ("PUT /resources", json!({"resources": [resource("main", "one"), resource("main", "two")]}), ADMINS),
        ("PUT /resources/new", json!({"name": "New"}), ADMINS),
        ("DELETE /resources/new", nothing(), ADMINS),
        ("PUT /groups/sre", json!({"members": [address("stranger")]}), ADMINS),
        ("DELETE /groups/sre?dry_run=true", nothing(), ADMINS),
        ("GET /groups", nothing(), OVERSEERS),
        ("GET /groups/sre", nothing(), OVERSEERS),
        ("GET /policies", nothing(), OVERSEERS),
        ("GET /policies/main", nothing(), OVERSEERS),
        ("GET /policies/main/versions/1", nothing(), OVERSEERS),
        ("GET /providers", nothing(), OVERSEERS),
        ("GET /providers/{provider}", nothing(), OVERSEERS),
        ("GET /catalog/history", nothing(), OVERSEERS),
        ("GET /appeals", nothing(), OVERSEERS),
        ("GET /approvals?created_by=approver@example.com", nothing(), OVERSEERS),
        ("GET /grants", nothing(), &["admin", "reader", "provisioner"]),
        ("GET /appeals/{pending}", nothing(), INVOLVED),
        ("GET /appeals/{pending}/history", nothing(), INVOLVED),
        ("GET /grants/{grant}", nothing(), &["creator", "account", "approver", "admin", "reader", "provisioner"]),
        ("POST /appeals/{pending}/approvals/lead", json!({"action": "approve"}), &["approver"]),
        ("POST /appeals/{pending}/approvals/lead", json!({"action": "reject"}), &["approver"]),
        ("PUT /appeals/{pending}/cancel", nothing(), OWNERS),
        ("PUT /grants/{grant}/revoke", nothing(), &["creator", "account", "approver", "admin"]),
        ("POST /offboard", json!({"email": address("nobody")}), ADMINS),
        ("DELETE /appeals/{pending}/approvals/lead/approvers?email=spare@example.com", nothing(), ADMINS),
        ("POST /appeals/{pending}/approvals/lead/approvers", json!({"email": address("new")}), ADMINS),
        ("DELETE /appeals/{pending}/approvals/lead/approvers/spare@example.com", nothing(), ADMINS),
        ("PUT /grants/revoke", json!({"account_ids": [address("account")]}), ADMINS),
        ("PATCH /grants/{grant}", json!({"owner": address("new")}), ADMINS),
        ("PATCH /grants/{grant}", json!({"owner": address("new"), "status_in_provider": "active"}), ADMINS),
        ("PATCH /grants/{grant}", json!({"status_in_provider": "active"}), &["admin", "provisioner"]),
        ("GET /access?account_id=account@example.com&resource_id=sales&role=viewer", nothing(), &["account", "admin", "reader", "provisioner"]),
    ]
}

/// A grant on `sales` and a pending appeal on `hr`, both asked by the creator for the account.
async fn fresh_records(world: &World, old: Option<(String, String)>) -> (String, String) {
    if let Some((pending, grant)) = old {
        world.admin().cancel(&pending).await;
        world.admin().revoke(&grant).await;
    }
    let body = with(
        request(&["sales", "hr"]),
        json!({"account_id": address("account")}),
    );
    let ids = each(
        &world.user("creator").post("/appeals", body).await.ok()["appeals"],
        "/id",
    );
    (
        ids[1].clone(),
        text(&world.user("approver").approve(&ids[0], "lead").await.ok()["appeal"]["grant"]["id"]),
    )
}

#[tokio::test]
async fn each_action_is_open_to_exactly_those_named() {
    let world = World::under(
        json!({"steps": [manual("lead", &["approver", "spare"])], "appeal": {"allow_on_behalf": true}}),
    )
    .await;
    let mut records = fresh_records(&world, None).await;
    for (call, body, allowed) in table() {
        let (method, pattern) = call.split_once(' ').unwrap();
        for caller in CALLERS.into_iter().chain(["not an address"]) {
            let path = pattern
                .replace("{pending}", &records.0)
                .replace("{grant}", &records.1);
            let path = path.replace("{provider}", &provider_id("bigquery", "main"));
            let reply = world
                .user(caller)
                .send(method, &path, &body.to_string())
                .await;
            let refusal = if CALLERS.contains(&caller) { 403 } else { 401 };
            assert_eq!(
                reply.status,
                if allowed.contains(&caller) {
                    200
                } else {
                    refusal
                },
                "{caller}, {call}: {}",
                reply.body
            );
            if reply.status == 200
                && method != "GET"
                && (path.starts_with("/appeals") || path.starts_with("/grants"))
            {
                records = fresh_records(&world, Some(records)).await;
            }
        }
    }
}

#[tokio::test]
async fn no_filter_widens_a_persons_own_lists() {
    let world = World::under(one_step()).await;
    world
        .user("lee")
        .approve(&world.user("ana").appeal("sales").await, "lead")
        .await
        .ok();
    world.follow_stream().await;
    let (ana, lee) = (address("ana"), address("lee"));
    for list in [
        format!("appeals?created_by={ana}"),
        format!("approvals?created_by={lee}"),
        format!("grants?owner={ana}"),
    ] {
        assert_eq!(
            world.admin().get(&format!("/{list}")).await.ok()["total"],
            1
        );
        assert_eq!(
            world.user("eve").get(&format!("/me/{list}")).await.ok()["total"],
            0
        );
    }
}

const KELVIN_KIM: &str = "\u{212a}im@example.com";

#[tokio::test]
async fn an_address_with_the_kelvin_sign_is_refused_wherever_it_would_name_someone() {
    let policy = with(one_step(), json!({"appeal": {"allow_on_behalf": true}}));
    let world = World::under(policy).await;
    let (ana, admin) = (world.user("ana"), world.admin());
    let granted = world
        .user("lee")
        .approve(&ana.appeal("hr").await, "lead")
        .await
        .ok();
    let grant = format!("/grants/{}", text(&granted["appeal"]["grant"]["id"]));
    let approvers = format!(
        "/appeals/{}/approvals/lead/approvers",
        ana.appeal("sales").await
    );
    let account = |kind| {
        with(
            request(&["sales"]),
            json!({"account_id": KELVIN_KIM, "account_type": kind}),
        )
    };
    let steps = |approver| json!({"steps": [{"name": "lead", "strategy": "manual", "approvers": [approver]}]});
    for (method, path, body) in [
        ("POST", "/appeals", account("user")),
        ("POST", "/appeals", account("service_account")),
        ("POST", &approvers, json!({"email": KELVIN_KIM})),
        ("PATCH", &grant, json!({"owner": KELVIN_KIM})),
        ("PUT", "/policies/main", steps(KELVIN_KIM)),
    ] {
        let reply = admin.send(method, path, &body.to_string()).await;
        assert_mentions(&reply.refused(400, "INVALID_ARGUMENT"), &["U+212A"]);
    }
    assert_eq!(
        world.user("\u{212a}im").get("/me/appeals").await.status,
        401
    );

    let computed = steps("$appeal.resource.details.owner");
    admin.put("/policies/main", computed).await.ok();
    admin
        .put(
            "/resources/sales",
            json!({"details": {"owner": KELVIN_KIM}}),
        )
        .await
        .ok();
    world
        .user("bob")
        .ask("sales")
        .await
        .refused(400, "INVALID_APPROVER");
}

#[tokio::test]
async fn what_an_earlier_release_stored_under_the_kelvin_sign_opens_and_can_only_be_ended() {
    let old = World::under(one_step()).await;
    let granted = old.user("kim").appeal("hr").await;
    old.user("lee").approve(&granted, "lead").await.ok();
    let waiting = old.user("kim").appeal("sales").await;
    let world = World::new().await;
    for item in old.items().await {
        // The length prefixes in keys do not cover the account, so it can be respelled.
        let item: serde_json::Value = item
            .to_string()
            .replace("kim@example.com", KELVIN_KIM)
            .parse()
            .unwrap();
        world.dynamodb("PutItem", json!({"Item": item})).await;
    }
    let admin = world.admin();
    assert_eq!(
        admin.read_appeal(&granted).await["grant"]["account_id"],
        KELVIN_KIM
    );
    world
        .user("lee")
        .approve(&waiting, "lead")
        .await
        .refused(400, "INVALID_ARGUMENT");
    let done = admin
        .post("/offboard", json!({"email": KELVIN_KIM}))
        .await
        .ok();
    assert_eq!(
        [&done["total"], &done["canceled_appeal_ids"]],
        [&json!(1), &json!([waiting])]
    );
}
