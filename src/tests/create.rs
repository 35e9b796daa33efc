use serde_json::{Value, json};

use super::support::wire::{READ, WRITE};
use super::support::*;

pub fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("r{number}")).collect()
}

#[tokio::test]
async fn a_warm_create_makes_two_round_trips_for_one_resource_or_twenty() {
    let (world, twenty) = (World::new().await, numbered(20));
    for (name, policy) in [("manual", two_steps()), ("auto", automatic())] {
        let ids: Vec<_> = twenty.iter().map(|id| format!("{name}-{id}")).collect();
        world.add_catalog(name, policy, &ids).await;
        world.user("first").appeal(&ids[0]).await;
        for (person, count) in [("ana", 1), ("bob", 20)] {
            world.wire.take_operations();
            let answer = world
                .user(person)
                .with_key(name)
                .post("/appeals", request(&ids[..count]))
                .await
                .ok();
            assert_eq!(each(&answer["appeals"], "/resource_id"), ids[..count]);
            assert_eq!(world.wire.take_operations(), [READ, WRITE]);
        }
    }
}

#[tokio::test]
async fn a_refusal_says_how_many_resources_fit_and_that_many_do() {
    let (world, ids) = (World::new().await, numbered(60));
    world.add_catalog("main", two_steps(), &ids).await;
    let message = world
        .user("ana")
        .post("/appeals", request(&ids))
        .await
        .refused(400, "LIMIT_EXCEEDED");
    assert_mentions(&message, &["resources:", "first 25 of these 60"]);
    assert_eq!(world.items_of("appeal").await.len(), 0);
    world
        .user("ana")
        .post("/appeals", request(&ids[..25]))
        .await
        .ok();
}

#[tokio::test]
async fn one_bad_entry_stores_none_and_is_named_in_the_callers_dialect() {
    let world = World::under(two_steps()).await;
    let past = with(
        entry("hr"),
        json!({"options": {"expirationDate": "2001-01-01T00:00:00Z"}}),
    );
    let reply = world
        .user("ana")
        .in_camel_case()
        .post("/appeals", json!({"resources": [entry("sales"), past]}))
        .await;
    let (field, description) = (
        "resources[1].options.expirationDate",
        "2001-01-01T00:00:00Z is not in the future",
    );
    let info = json!({"@type": "type.googleapis.com/google.rpc.ErrorInfo", "domain": "appeals", "reason": "INVALID_ARGUMENT", "metadata": {"requestId": "the-request"}});
    let violation = json!({"@type": "type.googleapis.com/google.rpc.BadRequest", "fieldViolations": [{"field": field, "description": description}]});
    assert_eq!(
        reply.body,
        json!({"code": 3, "message": format!("{field}: {description}"), "details": [info, violation]})
    );
    assert_eq!(
        world.items_of("appeal").await.len() + world.items_of("slot").await.len(),
        0
    );
}

#[tokio::test]
async fn the_answer_has_each_field_of_the_reference_that_applies() {
    let world = World::under(automatic()).await;
    let ana = world.user("ana").in_camel_case();
    let details = json!({"keep_this": {"and_this": [1.5, {"too_": null}]}});
    let body = json!({"resources": [with(entry("sales"), json!({"details": details, "labels": {"cost_center": "7"}}))]});
    let appeal = ana.post("/appeals", body).await.ok()["appeals"][0].take();
    let keys = |value: &Value| {
        value
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .join(" ")
    };
    let of_appeal = "accessLength accountId accountType approvals createdAt createdBy description details grant id labels options \
                     permissions policyId policyVersion requiredAppealIds resource resourceId role status updatedAt";
    let of_grant = "accountId accountType appealId createdAt createdBy expirationDate id isPermanent owner permissions \
                    resource resourceId role source status statusInProvider updatedAt";
    let of_approval = "appealId approvers createdAt id minApprovals name policyId policyVersion status updatedAt votes waitingFor";
    let of_resource = "children createdAt details id isDeleted labels name providerType providerUrn type updatedAt urn";
    let parts = [
        &appeal,
        &appeal["grant"],
        &appeal["approvals"][0],
        &appeal["resource"],
    ];
    assert_eq!(
        parts.map(keys),
        [of_appeal, of_grant, of_approval, of_resource]
    );
    assert_eq!(
        (&appeal["details"], &appeal["labels"]),
        (&details, &json!({"cost_center": "7"}))
    );
    assert_eq!(ana.read_appeal(&text(&appeal["id"])).await, appeal);
}

#[tokio::test]
async fn a_dry_run_explains_the_same_decision_and_writes_nothing() {
    let gate = json!({"name": "gate", "strategy": "auto", "when": "$appeal.role == 'viewer'", "approve_if": "1 + 1"});
    let owner = json!({"name": "owner", "strategy": "manual", "approvers": ["$appeal.resource.name + '@example.com'"]});
    let world = World::under(json!({"steps": [gate, owner]})).await;
    let (ana, before) = (world.user("ana").with_key("ignored"), world.items().await);
    let dry_run = || {
        ana.post(
            "/appeals",
            with(request(&["sales"]), json!({"dry_run": true})),
        )
    };
    let answer = dry_run().await.ok();
    let steps = &answer["appeals"][0]["approvals"];
    let (when, approve_if) = (
        json!({"field": "when", "expression": "$appeal.role == 'viewer'", "value": true}),
        json!({"field": "approve_if", "expression": "1 + 1", "value": 2}),
    );
    assert_eq!(steps[0]["evaluations"], json!([when, approve_if]));
    assert_eq!(steps[1]["evaluations"][0]["value"], "sales@example.com");
    assert_eq!(
        (&answer["dry_run"], world.items().await),
        (&json!(true), before)
    );

    let real = ana.ask("sales").await.ok();
    assert_eq!(
        each(&real["appeals"][0]["approvals"], "/status"),
        each(steps, "/status")
    );
    assert!(
        real["appeals"][0]["approvals"][0]
            .get("evaluations")
            .is_none()
    );
    dry_run().await.refused(409, "APPEAL_ALREADY_PENDING");
}

#[tokio::test]
async fn a_dry_run_shows_the_conditions_of_later_steps_and_is_not_stopped_by_them() {
    let later = |name, when| with(manual(name, &["olga"]), json!({"when": when}));
    let steps = [
        manual("lead", &["lee"]),
        later("editors", "$appeal.role == 'editor'"),
        later("broken", "$appeal.details.absent.deeper > 1"),
    ];
    let world = World::under(json!({"steps": steps})).await;
    let dry_run = with(request(&["sales"]), json!({"dry_run": true}));
    let answer = world.user("ana").post("/appeals", dry_run).await.ok();
    let steps = &answer["appeals"][0]["approvals"];
    assert_eq!(each(steps, "/status"), ["pending", "blocked", "blocked"]);
    assert_eq!(steps[1]["evaluations"][0]["value"], false);
    assert_eq!(list(&steps[2]["evaluations"]).len(), 0);
}

#[tokio::test]
async fn a_dry_run_that_is_not_understood_is_never_a_real_write() {
    let world = World::under(one_step()).await;
    let id = world.user("ana").appeal("sales").await;
    world
        .user("ana")
        .post("/appeals?dry_run", request(&["hr"]))
        .await
        .refused(400, "INVALID_ARGUMENT");
    let (lee, vote) = (world.user("lee"), format!("/appeals/{id}/approvals/lead"));
    lee.post(
        &format!("{vote}?dry_run=true"),
        json!({"action": "approve"}),
    )
    .await
    .refused(400, "INVALID_ARGUMENT");
    lee.post(&vote, json!({"action": "approve", "dry_run": true}))
        .await
        .refused(400, "INVALID_ARGUMENT");
    assert_eq!(
        each(&world.admin().all("/appeals", "appeals").await, "/status"),
        ["pending"]
    );
}

#[tokio::test]
async fn a_key_gives_its_first_answer_for_a_day_to_its_own_caller() {
    let world = World::under(one_step()).await;
    let ana = world.user("ana").with_key("k");
    let first = ana.ask("sales").await.ok();
    world
        .user("lee")
        .approve(&text(&first["appeals"][0]["id"]), "lead")
        .await
        .ok();
    let respelled = r#"{"resources": [{"options": {"duration": "24h"}, "role": "viewer", "id": "sales"}], "accountId": null}"#;
    assert_eq!(
        world
            .user("ANA")
            .with_key("k")
            .send("POST", "/appeals", respelled)
            .await
            .ok(),
        first
    );
    ana.ask("hr").await.refused(409, "IDEMPOTENCY_KEY_REUSED");
    assert_ne!(
        world.user("bob").with_key("k").ask("sales").await.ok(),
        first
    );
    world.skip(chrono::TimeDelta::hours(24));
    assert_eq!(ana.ask("hr").await.ok()["appeals"][0]["resource_id"], "hr");
}

#[tokio::test]
async fn each_request_logs_one_line_without_its_body_or_path() {
    let world = World::under(one_step()).await;
    let before = world.log().len();
    world
        .user("ana")
        .get("/appeals/%E2%80%AEsecret")
        .await
        .refused(404, "NOT_FOUND");
    let mut lines = world.log().split_off(before);
    assert!(lines[0]["duration_ms"].take().is_number() && lines[0]["cold"].take().is_boolean());
    let line = json!({"level": "info", "request_id": "the-request", "caller": "ana@example.com", "method": "GET", "route": "/appeals/{id}", "status": 404, "reason": "NOT_FOUND", "duration_ms": null, "cold": null});
    assert_eq!(lines, [line]);
    assert_eq!(
        crate::log::printable("a\u{1b}[2J\u{9b}\u{202e}é\n"),
        r"a\u001b[2J\u009b\u202eé\u000a"
    );
}

#[tokio::test]
async fn a_pending_two_step_appeal_costs_22_write_units() {
    assert_eq!(write_units(None).await, 22);
    // The history holds the signer's ARN, here that of an ECS task.
    let task = "arn:aws:sts::111122223333:assumed-role/access-portal-task/0123456789abcdef0123456789abcdef";
    assert_eq!(write_units(Some(task)).await, 22);
}

/// DynamoDB bills each started KB: twice in a transaction, and once more for each index that holds the item.
async fn write_units(signer: Option<&str>) -> usize {
    let mut world = World::new().await;
    crate::cli::serve::load_demo(&world.engine).await.unwrap();
    let mut sample: Value = include_str!("../../events/create-appeal.json")
        .parse()
        .unwrap();
    let policy = json!({"steps": [manual("owner", &["olga"]), manual("privacy", &["privacy"])]});
    world.admin().put("/policies/warehouse", policy).await.ok();
    // Saving the demo's group starts a refresh of approvers, whose writes are no part of a create.
    world.follow_stream().await;
    if let Some(arn) = signer {
        world = world.instance(|app| app.auth.mode = crate::settings::AuthMode::Iam);
        sample["requestContext"]["authorizer"] = json!({"iam": {"userArn": arn}});
        sample["requestContext"]["requestId"] = "JKJaXmPLvHcESHA=".into();
    }
    world.wire.take_operations();
    Reply::from(world.invoke(&sample).await.unwrap()).ok();
    world.follow_stream().await;

    let units = |item: &Value, wanted: &dyn Fn(&str) -> bool| {
        let attributes = item
            .as_object()
            .unwrap()
            .iter()
            .filter(|(name, _)| wanted(name));
        attributes
            .map(|(name, value)| name.len() + text(value.get("S").unwrap_or(&value["N"])).len())
            .sum::<usize>()
            .div_ceil(1024)
    };
    let cost = |item: &Value, times: usize| {
        let indexes = item
            .as_object()
            .unwrap()
            .keys()
            .filter(|name| name.starts_with("list") || *name == "due");
        let projected = |index: &String| {
            units(item, &|name| {
                ["pk", "sk", "order", "row", "format", index].contains(&name)
            })
        };
        times * units(item, &|_| true) + indexes.map(projected).sum::<usize>()
    };
    let calls = std::mem::take(&mut world.wire.script().calls);
    let total = calls
        .iter()
        .map(|(operation, call)| match operation.as_str() {
            WRITE => list(&call["TransactItems"])
                .iter()
                .map(|action| cost(&action["Put"]["Item"], 2))
                .sum(),
            "PutItem" => cost(&call["Item"], 1),
            _ => 0,
        });
    total.sum()
}

#[tokio::test]
async fn a_mistyped_key_that_would_widen_access_is_refused_and_others_are_ignored() {
    let world = World::under(automatic()).await;
    let ana = world.user("ana");
    let permanent =
        |more| json!({"resources": [with(json!({"id": "sales", "role": "viewer"}), more)]});
    for (body, key) in [
        (permanent(json!({"for": "1h"})), "for"),
        (
            permanent(json!({"validUntil": "2040-01-01T00:00:00Z"})),
            "validUntil",
        ),
        (permanent(json!({"dry_run": true})), "dry_run"),
        (with(request(&["sales"]), json!({"dry_rn": true})), "dry_rn"),
        (
            with(request(&["sales"]), json!({"acount_id": address("bob")})),
            "acount_id",
        ),
    ] {
        assert_mentions(
            &ana.post("/appeals", body)
                .await
                .refused(400, "INVALID_ARGUMENT"),
            &[key],
        );
    }
    assert!(!ana.has_access("sales").await);
    let harmless = with(
        permanent(json!({"name": "Sales", "created_at": "2020-01-01T00:00:00Z"})),
        json!({"description": "1h", "ticket": 7}),
    );
    ana.post("/appeals", harmless).await.ok();
}
