//! A role's own policy, and who is eligible for it.

use serde_json::{Value, json};

use super::super::page::browser::Deployment;
use super::super::support::*;
use super::{status, with_sre};

fn editor() -> Value {
    json!({"resources": [with(entry("sales"), json!({"role": "editor", "options": {"duration": "1h"}}))]})
}

/// `viewer` is automatic. `editor` is for the group `sre`, which is ana, and for olga, and has a policy of its own.
async fn world() -> World {
    let world = with_sre(&["ana"], automatic()).await;
    let rules = json!({
        "duration_options": [{"name": "An hour", "value": "1h"}],
        "questions": [{"key": "ticket", "question": "Which ticket?"}],
    });
    let strict = with(one_step(), json!({"id": "strict", "appeal": rules}));
    world.admin().post("/policies", strict).await.ok();
    let own = json!({"policy": {"id": "strict"}, "eligible": ["group:sre", "Olga@example.com"]});
    world.set_editor(own).await.ok();
    world
}

#[tokio::test]
async fn a_role_has_its_own_policy_and_only_eligible_accounts_may_request_it() {
    let world = world().await;
    for name in ["ana", "olga"] {
        let made = world.user(name).post("/appeals", editor()).await.ok();
        let appeal = &made["appeals"][0];
        assert_eq!(
            [&appeal["policy_id"], &appeal["status"]],
            ["strict", "pending"]
        );
    }
    let bob = world.user("bob");
    let refused = bob.post("/appeals", editor()).await;
    assert_mentions(
        &refused.refused(403, "NOT_ELIGIBLE"),
        &["resources[0].role", "the group sre"],
    );
    bob.grant("sales").await;

    let as_robot = json!({"account_id": address("ana"), "account_type": "service_account"});
    let refused = bob.post("/appeals", with(editor(), as_robot)).await;
    refused.refused(400, "ACCOUNT_TYPE_NOT_ALLOWED");

    world.age_group("sre", 24).await;
    let cold = world.instance(|_| {}).user("ana");
    let refused = cold.post("/appeals", editor()).await;
    assert_mentions(&refused.refused(403, "NOT_ELIGIBLE"), &["sync"]);
}

#[tokio::test]
async fn an_account_that_leaves_the_group_while_it_waits_gets_nothing_even_in_a_race() {
    let world = world().await;
    let made = world.user("ana").post("/appeals", editor()).await.ok();
    let id = text(&made["appeals"][0]["id"]);
    let rival = world.instance(|_| {});
    world
        .wire
        .before_next_write(async move { rival.set_sre(&[]).await });
    let lee = world.user("lee");
    lee.approve(&id, "lead").await.refused(400, "NOT_ELIGIBLE");
    let why = text(&lee.read_appeal(&id).await["cannot_be_approved"]);
    assert_mentions(&why, &["not eligible"]);

    world.set_sre(&["ana"]).await;
    assert_eq!(status(lee.approve(&id, "lead").await), "approved");
}

#[tokio::test]
async fn a_role_names_only_what_exists_and_what_it_names_cannot_be_deleted() {
    let world = world().await;
    for (fields, reason, field) in [
        (
            json!({"eligible": []}),
            "INVALID_ARGUMENT",
            "roles[1].eligible",
        ),
        (
            json!({"eligible": ["sre"]}),
            "INVALID_ARGUMENT",
            "roles[1].eligible[0]",
        ),
        (
            json!({"eligible": ["group:dba"]}),
            "NOT_FOUND",
            "roles[1].eligible[0]",
        ),
        (
            json!({"policy": {"id": "none"}}),
            "NOT_FOUND",
            "roles[1].policy",
        ),
    ] {
        assert_mentions(
            &world.set_editor(fields).await.refused(400, reason),
            &[field],
        );
    }
    let refused = world.delete_group("sre").await;
    assert_mentions(&refused.refused(400, "GROUP_IN_USE"), &["eligible[0]"]);
}

#[tokio::test]
async fn offers_and_the_page_show_only_what_the_person_may_request() {
    let site = Deployment::on(world().await).await;
    let offer = async |name: &str| {
        let found = site
            .world
            .user(name)
            .get("/offers?resource_ids=sales")
            .await;
        found.ok()["offers"][0].take()
    };
    let (for_ana, for_bob) = (offer("ana").await, offer("bob").await);
    assert_eq!(each(&for_ana["roles"], "/id"), ["viewer", "editor"]);
    assert_eq!(for_ana["questions"], json!([]));
    assert_eq!(for_ana["role_rules"][0]["questions"][0]["key"], "ticket");
    assert_eq!(each(&for_bob["roles"], "/id"), ["viewer"]);
    assert_eq!(for_bob["ineligible_roles"][0]["eligible"][0], "group:sre");

    let mut bob = site.signed_in("bob").await;
    let form = bob.get("/ui/request?resource=sales").await;
    assert_eq!(form.values_of("role:sales"), ["viewer"]);
    form.shows(&["cannot request editor, which is for the group sre"]);
    let form = bob.get("/ui/request?resource=sales&account_id=robot").await;
    assert_eq!(form.values_of("role:sales"), ["viewer", "editor"]);

    let mut ana = site.signed_in("ana").await;
    let link = "/ui/request?resource=sales&answer.ticket:sales=OPS-1&role=";
    let form = ana.get(&format!("{link}editor")).await;
    assert_eq!(form.values_of("duration:sales"), ["1h", "until"]);
    form.shows(&["Which ticket?", "lee@example.com"]);
    let form = ana.get(&format!("{link}viewer")).await;
    form.shows(&["Granted automatically"])
        .hides(&["Which ticket?"]);
    assert_eq!(form.values_of("answer.ticket:sales"), ["OPS-1"]);
}
