//! What an export says of each grant and appeal.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{exported, records, store_imported_grant};
use crate::tests::page::browser::Deployment;
use crate::tests::provisioning::fake_center;
use crate::tests::support::{World, automatic, entry, list, manual, text, with};

/// Each decision as `step action actor reason`.
fn decisions(record: &Value) -> Vec<String> {
    let describe = |decision: &Value| {
        assert!(text(&decision["time"]).ends_with('Z'));
        let parts = ["step", "action", "actor", "reason"];
        let parts = parts.iter().filter_map(|part| decision[part].as_str());
        parts.collect::<Vec<_>>().join(" ")
    };
    list(&record["decisions"]).iter().map(describe).collect()
}

/// Ana's grant was approved by two people and revoked. Bob's appeal was rejected, and Eve canceled hers.
async fn three_appeals() -> World {
    let check = json!({"name": "check", "strategy": "auto", "approve_if": "true"});
    let lead = with(manual("lead", &["lee", "kim"]), json!({"min_approvals": 2}));
    let privacy = with(manual("privacy", &["olga"]), json!({"when": "false"}));
    let world = World::under(json!({"steps": [check, lead, privacy]})).await;
    let vote = async |person: &str, id: &str, body: Value| {
        let path = format!("/appeals/{id}/approvals/lead");
        world.user(person).post(&path, body).await.ok()
    };
    let answers = json!({"details": {"__policy_questions": {"ticket_id": "INC-1"}}});
    let request = json!({"description": "=1+1, \"quoted\"\nGröße", "resources": [with(entry("sales"), answers)]});
    let created = world.user("ana").post("/appeals", request).await.ok();
    let id = text(&created["appeals"][0]["id"]);
    vote(
        "lee",
        &id,
        json!({"action": "approve", "reason": "Needed", "duration": "2h"}),
    )
    .await;
    let approved = vote("kim", &id, json!({"action": "approve"})).await;
    let grant = text(&approved["appeal"]["grant"]["id"]);
    world.admin().revoke(&grant).await.ok();

    let id = world.user("bob").appeal("sales").await;
    vote("kim", &id, json!({"action": "reject", "reason": "No"})).await;
    let eve = world.user("eve");
    eve.cancel(&eve.appeal("hr").await).await.ok();
    world
}

#[tokio::test]
async fn a_grant_has_who_approved_it_and_why_and_how_it_ended() {
    let world = three_appeals().await;
    let grant = &records(&world, "grants").await[0];
    let expected = json!({
        "status": "inactive", "phase": "revoked", "revoked_by": "admin@example.com", "revoke_reason": "done",
        "policy_id": "main", "policy_version": 1, "source": "appeal", "is_permanent": false,
        "permissions": ["READER"], "requested_length": "1 day", "justification": "=1+1, \"quoted\"\nGröße",
        "answers": {"ticket_id": "INC-1"}, "approved_by": "lee@example.com, kim@example.com",
    });
    assert_eq!(*grant, with(grant.clone(), expected));
    let steps = [
        "check approved system",
        "lead approved lee@example.com Needed",
        "lead approved kim@example.com",
        "privacy skipped system",
    ];
    assert_eq!(decisions(grant), steps);
    assert_eq!(grant["decisions"][1]["duration"], "2h");

    let appeals = records(&world, "appeals").await;
    assert_eq!(decisions(&appeals[0])[1], "canceled eve@example.com");
    assert_eq!(
        decisions(&appeals[1])[1],
        "lead rejected kim@example.com No"
    );
    assert!(appeals[1]["status"] == "rejected" && appeals[1]["grant_id"].is_null());
    let as_appeal = with(grant.clone(), json!({"status": "approved"}));
    assert_eq!(appeals[2], as_appeal);

    let camel = world.admin().in_camel_case();
    let page = camel.get("/grants/export").await.ok();
    assert!(page["rows"].to_string().contains("ticket_id"));
}

#[tokio::test]
async fn the_page_and_the_command_write_the_same_file() {
    let site = Deployment::on(three_appeals().await).await;
    let mut reader = site.signed_in("reader").await;
    for kind in ["grants", "appeals"] {
        for format in ["csv", "json"] {
            let link = format!("/ui/audit/export?of={kind}&format={format}");
            let file = reader.get(&link).await;
            let name = text(&file.headers["content-disposition"]);
            assert!(name.contains(kind) && name.ends_with(&format!(".{format}\"")));
            let written = exported(&site.world, kind, &format!("a.{format}")).await;
            assert_eq!(file.html, written);
        }
    }
    let file = exported(&site.world, "grants", "a.csv").await;
    let mut rows = csv::Reader::from_reader(file.as_bytes());
    let row: std::collections::HashMap<String, String> =
        rows.deserialize().next().unwrap().unwrap();
    assert_eq!(row["justification"], "'=1+1, \"quoted\"\nGröße");
    assert_eq!(row["answers"], r#"{"ticket_id":"INC-1"}"#);
}

#[tokio::test]
async fn a_removal_that_an_admin_dismissed_is_not_confirmed() {
    let center = fake_center::start().await;
    let (provider, resources) = (fake_center::provider(), &fake_center::RESOURCES);
    let world = World::new().await;
    let world = world.provision(&center.url, provider, resources).await;
    let removed = world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    let dismissed = world.provisioned_grant("bob", "prod", "viewer", "1h").await;
    world.revoke_and_follow(&removed).await;
    world.sweep_after(TimeDelta::minutes(5)).await;
    world.admin().revoke(&dismissed).await.ok();
    let body = json!({"grant_id": dismissed, "reason": "The account is closed"});
    world.admin().post("/provisioning/dismiss", body).await.ok();

    let grants = records(&world, "grants").await;
    assert!(grants.iter().all(|grant| grant["removed_at"].is_string()));
    assert!(grants[0]["removal_confirmed_at"].is_null());
    assert_eq!(grants[1]["removal_confirmed_at"], grants[1]["removed_at"]);
}

#[tokio::test]
async fn an_imported_grant_has_no_appeal_and_no_policy() {
    let world = World::under(automatic()).await;
    store_imported_grant(&world, &world.user("ana").grant("sales").await).await;
    let grant = &records(&world, "grants").await[1];
    let expected = json!({
        "account_id": "imp@example.com", "source": "import", "is_permanent": true, "phase": "active",
        "appeal_id": null, "policy_id": null, "decisions": null, "permissions": ["READER"],
    });
    assert_eq!(*grant, with(grant.clone(), expected));
}
