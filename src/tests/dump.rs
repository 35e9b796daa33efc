//! Writes the table dump that the tests of a stored format open.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::page::browser::Deployment;
use super::provisioning::{TargetFault, fake_center, fake_webhook, reach};
use super::support::*;
use crate::store::schema::CURRENT_FORMAT;

/// Fills a table so that it has each kind of item, and each optional field somewhere.
pub async fn full_table() -> World {
    let (world, directory) = (
        World::new().await,
        mocks::Mock::answering(200, json!({"boss": address("lee")})).await,
    );
    let admin = world.admin();
    let iam = json!({"provider": "http", "config": {"url": directory.url, "headers": {"X-Key": "made-up"}}, "schema": {"manager": "boss"}});
    let lead = json!({"name": "lead", "strategy": "manual", "approvers": ["$appeal.creator.manager", address("kim"), address("max")], "min_approvals": 2});
    let later = json!({"name": "later", "strategy": "manual", "when": "false", "approvers": ["$appeal.details.none"]});
    let rules = json!({"duration_options": [{"name": "Day", "value": "24h"}], "questions": [{"key": "why"}], "pending_timeout": "30d"});
    let trigger = json!({"role": "viewer", "conditions": [{"field": "$resource.name", "match": {"eq": "sales"}}]});
    let requirement = json!({"on": trigger, "appeals": [{"resource": {"id": "vpn"}, "role": "viewer", "options": {"duration": "9d"}}]});
    world
        .add_catalog("tools", automatic(), &["vpn", "wiki", "old"])
        .await;
    admin.send("DELETE", "/resources/old", "").await.ok();
    world
        .add_catalog(
            "main",
            json!({"steps": [lead, later], "appeal": rules, "iam": iam, "requirements": [requirement]}),
            &["sales"],
        )
        .await;
    let more =
        json!({"details": {"tier": 1.5}, "labels": {"team": "people"}, "parent_id": "sales"});
    admin
        .post("/resources?reason=new", with(resource("main", "hr"), more))
        .await
        .ok();

    let approved = world.user("ana").appeal("sales").await;
    let described = with(
        entry("hr"),
        json!({"details": {"__policy_questions": {"why": "é"}}, "labels": {"a": "b"}}),
    );
    let pending = text(
        &world
            .user("ana")
            .post(
                "/appeals",
                json!({"description": "Audit", "resources": [described]}),
            )
            .await
            .ok()["appeals"][0]["id"],
    );
    for (person, id) in [("lee", &approved), ("kim", &approved), ("lee", &pending)] {
        world
            .user(person)
            .post(
                &format!("/appeals/{id}/approvals/lead"),
                json!({"action": "approve", "reason": "fine"}),
            )
            .await
            .ok();
    }
    admin
        .send(
            "DELETE",
            &format!("/appeals/{pending}/approvals/lead/approvers/max@example.com"),
            "",
        )
        .await
        .ok();
    world
        .user("bob")
        .cancel(&world.user("bob").appeal("sales").await)
        .await
        .ok();
    world.user("bob").with_key("first").grant("wiki").await;
    let extended = world.user("bob").grant("wiki").await;
    for patch in [
        json!({"status_in_provider": "active", "reason": "x".repeat(3000)}),
        json!({"owner": address("cat")}),
    ] {
        admin
            .send("PATCH", &format!("/grants/{extended}"), &patch.to_string())
            .await
            .ok();
    }
    admin.revoke(&extended).await.ok();
    let leaver = json!({"email": address("dan"), "reason": "left"});
    admin.post("/offboard", leaver).await.ok();
    super::notifications::leave_each_kind_of_item(&world).await;
    Deployment::on(world.clone()).await.signed_in("ana").await;
    world.skip(TimeDelta::hours(13));
    world.sweep().await;
    super::differences::store_examples(&world).await;
    super::role_usage::store_examples(&world).await;
    super::scheduled_start::store_examples(&world).await;
    world.follow_stream().await;
    super::provisioning::drift::store_examples(&world).await;
    super::groups::identity_center::store_examples(&world).await;
    super::people::store_examples(&world).await;
    super::provisioning::import::store_examples(&world).await;
    // This comes after the others, whose sweeps would finish the work that it leaves.
    add_provisioning(&world).await;
    super::provisioning::follow_up::store_examples(&world).await;
    admin.post("/doctor", json!({})).await.ok();
    world.follow_stream().await;
    world
}

/// Gives Cat pre-existing and provisioned access on an account, a removal from a group that fails, and a
/// webhook's grant.
async fn add_provisioning(world: &World) {
    let center = fake_center::start().await;
    let hook = fake_webhook::start().await;
    let world = world.instance(|app| reach(app, &center.url));
    let mut discovering = fake_center::provider();
    discovering["provisioning"]["discover"] = true.into();
    for (urn, provider) in [
        ("aws", discovering),
        ("apps", fake_webhook::provider(&hook.url)),
    ] {
        let provider = with(provider, json!({"urn": urn}))
            .to_string()
            .replace(r#""id":"main""#, r#""id":"tools""#);
        world
            .admin()
            .send("POST", "/providers", &provider)
            .await
            .ok();
    }
    let [prod, _, on_call] = fake_center::RESOURCES;
    for (provider, [id, kind, urn]) in [
        ("aws", prod),
        ("aws", on_call),
        ("apps", ["crm", "app", "crm"]),
    ] {
        world
            .admin()
            .post(
                "/resources",
                with(resource(provider, id), json!({"type": kind, "urn": urn})),
            )
            .await
            .ok();
    }
    world.sweep().await;
    center
        .state()
        .held
        .insert(fake_center::access(fake_center::PROD, "cat", "Read"));
    center
        .state()
        .faults
        .always
        .push(("DeleteGroupMembership", TargetFault::Denied));
    world
        .provisioned_grant("cat", "prod", "editor", "24h")
        .await;
    world.provisioned_grant("cat", "crm", "viewer", "0h").await;
    world
        .revoke_and_follow(
            &world
                .provisioned_grant("cat", "on-call", "viewer", "24h")
                .await,
        )
        .await;
}

#[tokio::test]
#[ignore = "writes the dump of a new format"]
async fn write_dump() {
    let world = full_table().await;
    let lists = [
        "/appeals",
        "/approvals",
        "/approvals?created_by=kim@example.com",
        "/grants",
        "/resources",
        "/policies",
        "/providers",
        "/catalog/history",
        "/provisioning",
        "/groups",
    ];
    let histories = each(&world.admin().all("/appeals", "appeals").await, "/id")
        .into_iter()
        .map(|id| format!("/appeals/{id}/history"));
    let mut answers = Vec::new();
    for target in lists.map(String::from).into_iter().chain(histories) {
        answers.push(json!([target, world.admin().get(&target).await.ok()]));
    }
    let lines = |values: &[Value]| {
        values
            .iter()
            .map(Value::to_string)
            .collect::<Vec<_>>()
            .join(",\n")
    };
    let (taken_at, items, answers) = (
        json!((world.app.clock)()),
        lines(&world.items().await),
        lines(&answers),
    );
    let mut file =
        std::fs::File::create_new(format!("tests/data/format-{CURRENT_FORMAT}.json")).unwrap();
    let dump = format!(
        "{{\"taken_at\": {taken_at},\n\"items\": [\n{items}\n],\n\"answers\": [\n{answers}\n]}}\n"
    );
    std::io::Write::write_all(&mut file, dump.as_bytes()).unwrap();
}
