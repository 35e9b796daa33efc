//! Approvers are whoever the step names today.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::super::groups::members;
use super::super::page::browser::Deployment;
use super::super::support::wire::{READ, WRITE};
use super::super::support::*;
use super::{needing_two, status, step, with_sre};

fn by_sre() -> Value {
    json!({"steps": [step("lead", &["group:sre"])]})
}

#[tokio::test]
async fn a_group_stands_for_its_members_and_a_warm_create_still_takes_two_round_trips() {
    let policy = json!({"steps": [step("lead", &["olga@example.com", "group:sre"])]});
    let world = with_sre(&["lee", "kim"], policy).await;
    let id = world.user("ana").appeal("sales").await;
    assert_eq!(world.approvers_of(&id).await, ["olga", "kim", "lee"]);
    let appeal = world.user("ana").read_appeal(&id).await;
    assert_eq!(
        appeal["approvals"][0]["approver_groups"],
        json!([with(members(&["kim", "lee"]), json!({"id": "sre"}))])
    );

    world.wire.take_operations();
    world.user("bob").appeal("sales").await;
    assert_eq!(world.wire.take_operations(), [READ, WRITE]);

    let site = Deployment::on(world).await;
    let mut ana = site.signed_in("ana").await;
    let screen = ana.get(&format!("/ui/appeals/{id}")).await;
    screen.shows(&["olga@example.comThe group sre:kim@example.comlee@example.com"]);
}

#[tokio::test]
async fn a_vote_follows_the_group_before_any_job_has_run() {
    let world = with_sre(&["lee", "kim", "olga"], needing_two(&["group:sre"])).await;
    let id = world.user("ana").appeal("sales").await;
    assert_eq!(
        status(world.user("lee").approve(&id, "lead").await),
        "pending"
    );
    world.set_sre(&["olga", "noor"]).await;

    for action in ["approve", "reject"] {
        let refused = world.user("kim").vote(action, &id, "lead").await;
        refused.refused(403, "PERMISSION_DENIED");
    }
    assert_eq!(
        status(world.user("noor").approve(&id, "lead").await),
        "pending"
    );
    let approved = world.user("olga").approve(&id, "lead").await.ok();
    assert_eq!(
        each(&approved["appeal"]["approvals"][0]["votes"], "/actor"),
        ["noor", "olga"].map(address)
    );
}

#[tokio::test]
async fn a_vote_that_races_with_a_move_does_not_count() {
    for mover in ["lee", "kim"] {
        let world = with_sre(&["lee", "kim", "olga"], needing_two(&["group:sre"])).await;
        let id = world.user("ana").appeal("sales").await;
        world.user("lee").approve(&id, "lead").await.ok();
        let rival = world.instance(|_| {});
        let stayer = if mover == "lee" { "kim" } else { "lee" };
        world
            .wire
            .before_next_write(async move { rival.set_sre(&[stayer, "olga"]).await });
        world.user("kim").approve(&id, "lead").await;
        let appeal = world.admin().read_appeal(&id).await;
        assert_eq!(appeal["status"], "pending", "{mover}");
    }
}

#[tokio::test]
async fn inboxes_follow_a_change_and_whoever_joined_is_announced() {
    let world = with_sre(&["lee", "kim"], by_sre()).await;
    let id = world.user("ana").appeal("sales").await;
    world.follow_stream().await;
    world.set_sre(&["kim", "noor"]).await;
    world.follow_stream().await;

    assert_eq!(world.inbox_of("noor").await, [&*id]);
    assert_eq!(world.inbox_of("lee").await, [""; 0]);
    let announced = world.events().pop().unwrap();
    assert_eq!(announced["type"], "step.waiting");
    assert_eq!(announced["approvers"], members(&["kim", "noor"])["members"]);
    let history = world
        .admin()
        .all(&format!("/appeals/{id}/history"), "history")
        .await;
    let added = &list(&history)[3];
    assert_eq!(
        [&added["action"], &added["actor"], &added["reason"]],
        ["approver.added", "system", "they are in the group sre"]
    );
}

#[tokio::test]
async fn the_second_pass_finds_an_appeal_that_the_index_did_not_show_and_then_the_job_ends() {
    let world = with_sre(&["lee"], by_sre()).await;
    world.lag_indexes(TimeDelta::seconds(5));
    let id = world.user("ana").appeal("sales").await;
    world.set_sre(&["noor"]).await;
    world.follow_stream().await;
    assert_eq!(world.approvers_of(&id).await, ["lee"]);

    world.skip(TimeDelta::seconds(30));
    world.sweep().await;
    assert_eq!(world.approvers_of(&id).await, ["noor"]);
    assert_eq!(world.items_of("approver_refresh").await, [Value::Null; 0]);
}

#[tokio::test]
async fn a_change_reaches_more_appeals_than_one_batch_holds() {
    let world = with_sre(&["lee"], by_sre()).await;
    for number in 0..60 {
        let asked = world.user(&format!("user{number}"));
        asked.post("/appeals", request(&["sales", "hr"])).await.ok();
    }
    world.set_sre(&["noor"]).await;
    world.follow_stream().await;
    assert_eq!(world.inbox_of("noor").await.len(), 120);
}

#[tokio::test]
async fn what_an_admin_did_by_hand_stays_however_long_the_history_grows() {
    let world = with_sre(&["lee", "kim"], by_sre()).await;
    let id = world.user("ana").appeal("sales").await;
    let approvers = format!("/appeals/{id}/approvals/lead/approvers");
    let admin = world.admin();
    let olga = json!({"email": address("olga")});
    admin.post(&approvers, olga).await.ok();
    let lee = format!("{approvers}/{}", address("lee"));
    admin.send("DELETE", &lee, "").await.ok();
    for number in 0..10 {
        world.set_sre(&["lee", &format!("user{number}")]).await;
        world.follow_stream().await;
    }
    assert!(!world.items_of("history").await.is_empty());
    assert_eq!(world.approvers_of(&id).await, ["olga", "user9"]);
    let refused = world.user("lee").approve(&id, "lead").await;
    refused.refused(403, "PERMISSION_DENIED");
}

#[tokio::test]
async fn a_step_follows_the_resources_owner_who_may_be_a_group() {
    let policy = json!({"steps": [step("lead", &["$appeal.resource.details.owner"])]});
    let world = with_sre(&["kim"], policy).await;
    let admin = world.admin();
    let set_owner =
        |owner: Value| admin.put("/resources/sales", json!({"details": {"owner": owner}}));
    set_owner(json!(address("lee"))).await.ok();
    let id = world.user("ana").appeal("sales").await;

    for nobody in [Value::Null, json!("group:typo")] {
        set_owner(nobody).await.ok();
        let refused = world.user("lee").approve(&id, "lead").await;
        refused.refused(403, "PERMISSION_DENIED");
        world
            .user("bob")
            .ask("sales")
            .await
            .refused(400, "INVALID_APPROVER");
    }
    set_owner(json!("group:sre")).await.ok();
    world.follow_stream().await;
    assert_eq!(world.inbox_of("kim").await, [&*id]);

    let rival = world.instance(|_| {}).admin();
    world.wire.before_next_write(async move {
        let owner = json!({"details": {"owner": address("olga")}});
        rival.put("/resources/sales", owner).await.ok();
    });
    let refused = world.user("kim").approve(&id, "lead").await;
    refused.refused(403, "PERMISSION_DENIED");
    assert_eq!(
        status(world.user("olga").approve(&id, "lead").await),
        "approved"
    );
}

#[tokio::test]
async fn the_limit_of_approvers_applies_after_expansion() {
    let names: Vec<_> = (0..101).map(|number| format!("user{number:03}")).collect();
    let world = with_sre(&["lee"], by_sre()).await;
    let waiting = world.user("ana").appeal("sales").await;
    world.put_group("sre", members(&names)).await;
    let refused = world.user("bob").ask("sales").await;
    assert_mentions(&refused.refused(400, "LIMIT_EXCEEDED"), &["100 approvers"]);
    world.follow_stream().await;
    assert_eq!(world.approvers_of(&waiting).await.len(), 100);

    world.set_sre(&[]).await;
    let refused = world.user("bob").ask("sales").await;
    refused.refused(400, "TOO_FEW_APPROVERS");
}

#[tokio::test]
async fn a_group_that_has_not_been_synced_for_a_day_makes_no_one_an_approver() {
    let world = with_sre(&["lee"], by_sre()).await;
    world.age_group("sre", 23).await;
    let id = world.user("ana").appeal("sales").await;
    world.skip(TimeDelta::hours(1));
    let refused = world.user("lee").approve(&id, "lead").await;
    refused.refused(403, "PERMISSION_DENIED");
    let refused = world.user("bob").ask("sales").await;
    assert_mentions(&refused.refused(400, "TOO_FEW_APPROVERS"), &["sre", "sync"]);

    world.age_group("sre", 0).await;
    assert_eq!(
        status(world.user("lee").approve(&id, "lead").await),
        "approved"
    );
}

#[tokio::test]
async fn expressions_see_groups_as_they_are_now_and_fail_on_a_stale_one() {
    let outsider = json!({"when": "'sre' not in $appeal.account_groups"});
    let steps = [
        with(manual("security", &["olga"]), outsider),
        manual("lead", &["lee"]),
    ];
    let world = with_sre(&["ana"], json!({"steps": steps})).await;
    let first_step = async |name: &str, resource: &str| {
        let made = world.user(name).ask(resource).await.ok();
        text(&made["appeals"][0]["approvals"][0]["status"])
    };
    assert_eq!(first_step("bob", "hr").await, "pending");
    assert_eq!(first_step("ana", "hr").await, "skipped");

    let id = world.user("ana").appeal("sales").await;
    world.set_sre(&["kim"]).await;
    let refused = world.user("lee").approve(&id, "lead").await;
    assert_mentions(
        &refused.refused(400, "RESOURCE_CHANGED"),
        &["a group", "security"],
    );

    world.age_group("sre", 24).await;
    let refused = world.instance(|_| {}).user("cat").ask("sales").await;
    assert_mentions(&refused.refused(400, "EXPRESSION_FAILED"), &["sre", "sync"]);
}

#[tokio::test]
async fn a_step_that_repeats_an_earlier_steps_approvers_follows_the_group_too() {
    let steps = [
        step("lead", &["group:sre"]),
        step("again", &["$appeal.approvals[0].approvers"]),
    ];
    let world = with_sre(&["lee", "kim"], json!({"steps": steps})).await;
    let id = world.user("ana").appeal("sales").await;
    world.set_sre(&["lee"]).await;
    world.user("lee").approve(&id, "lead").await.ok();
    let refused = world.user("kim").approve(&id, "again").await;
    refused.refused(403, "PERMISSION_DENIED");
}
