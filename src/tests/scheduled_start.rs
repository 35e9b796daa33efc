//! Access that starts at a chosen time.

use chrono::{DurationRound, TimeDelta};
use serde_json::{Value, json};

use super::provisioning::provider_path;
use super::support::wire::{Fault, WRITE};
use super::support::*;
use crate::time::Time;

pub fn hours(count: i64) -> TimeDelta {
    TimeDelta::hours(count)
}

/// The whole second that is about this many hours from now.
pub fn in_hours(world: &World, count: i64) -> Time {
    let now = (world.app.clock)().duration_trunc(TimeDelta::seconds(1));
    now.unwrap() + hours(count)
}

pub fn time(value: &Value) -> Time {
    text(value).parse().unwrap()
}

pub async fn ask_with(user: &User, resource: &str, options: Value) -> Reply {
    let entry = with(entry(resource), json!({"options": options}));
    user.post("/appeals", json!({"resources": [entry]})).await
}

/// The id of a new appeal for four hours from `start`.
pub async fn schedule(user: &User, resource: &str, start: Time) -> String {
    let options = json!({"duration": "4h", "start_date": start});
    text(&ask_with(user, resource, options).await.ok()["appeals"][0]["id"])
}

/// `sales` under `policy`, which requires `vpn` for a week under `tools`.
pub async fn requiring_vpn(policy: Value, tools: Value) -> World {
    let world = World::new().await;
    world.add_catalog("tools", tools, &["vpn"]).await;
    let vpn = json!({"resource": {"id": "vpn"}, "role": "viewer", "options": {"duration": "7d"}});
    let requirements = json!({"requirements": [{"on": {"role": "."}, "appeals": [vpn]}]});
    let policy = with(policy, requirements);
    world.add_catalog("main", policy, &["sales"]).await;
    world
}

pub async fn history(world: &World, id: &str) -> Value {
    let path = format!("/appeals/{id}/history");
    world.admin().get(&path).await.ok()["history"].take()
}

async fn sweep_after(world: &World, count: i64) {
    world.skip(hours(count));
    world.sweep().await;
}

async fn assert_could_not_start(world: &World, id: &str, why: &str) {
    let appeal = world.admin().read_appeal(id).await;
    assert_eq!(appeal["status"], "canceled");
    assert_eq!(appeal.get("grant"), None);
    let history = history(world, id).await;
    let [.., failed, canceled] = &list(&history)[..] else {
        panic!("{history}");
    };
    assert_eq!(failed["action"], "appeal.start_failed");
    assert_eq!(canceled["action"], "appeal.canceled");
    assert_eq!(canceled["actor"], "system");
    assert_mentions(&text(&canceled["reason"]), &["could not start", why]);
}

/// Leaves a scheduled appeal that an approver shortened, and a started one whose required grant ends with it.
pub async fn store_examples(world: &World) {
    let extra =
        json!({"resource": {"id": "later-vpn"}, "role": "viewer", "options": {"duration": "7d"}});
    let requirements = json!({"requirements": [{"on": {"role": "."}, "appeals": [extra]}]});
    world
        .add_catalog("later-tools", automatic(), &["later-vpn"])
        .await;
    world
        .add_catalog("later", with(one_step(), requirements), &["later-db"])
        .await;
    for (name, start) in [
        ("sam", in_hours(world, 500)),
        ("sue", in_hours(world, 0) + TimeDelta::minutes(1)),
    ] {
        let id = schedule(&world.user(name), "later-db", start).await;
        let path = format!("/appeals/{id}/approvals/lead");
        let vote = json!({"action": "approve", "duration": "3h"});
        world.user("lee").post(&path, vote).await.ok();
    }
    world.skip(TimeDelta::minutes(1));
    world.sweep().await;
}

#[tokio::test]
async fn the_stored_examples_have_each_new_field() {
    let world = World::new().await;
    store_examples(&world).await;
    let items = json!(world.items().await).to_string();
    #[rustfmt::skip]
    assert_mentions(&items, &["start_date", "approved_at", "shortened_to", "latest_end", "pending_starts_at", "appeal.started"]);
}

#[tokio::test]
async fn an_approved_appeal_gives_nothing_until_its_start() {
    let world = World::under(one_step()).await;
    let ana = world.user("ana");
    let start = in_hours(&world, 48);
    let id = schedule(&ana, "sales", start).await;
    let approved = world.user("lee").approve(&id, "lead").await.ok()["appeal"].take();
    assert_eq!(approved["status"], "approved");
    assert_eq!(approved["is_scheduled"], true);
    assert_eq!(
        (approved.get("grant"), approved.get("lapses_at")),
        (None, None)
    );
    assert_eq!(
        time(&approved["options"]["expiration_date"]),
        start + hours(4)
    );
    let message = ana
        .ask("sales")
        .await
        .refused(409, "APPEAL_ALREADY_PENDING");
    assert_mentions(&message, &[&id, "waits for its start"]);
    world
        .user("kim")
        .vote("reject", &id, "lead")
        .await
        .refused(400, "APPEAL_NOT_PENDING");

    sweep_after(&world, 47).await;
    assert!(!ana.has_access("sales").await);
    assert_eq!(world.admin().all("/grants", "grants").await, json!([]));

    // The sweep is an hour late, and the end stays where it was.
    sweep_after(&world, 2).await;
    assert!(ana.has_access("sales").await);
    let started = ana.read_appeal(&id).await;
    assert_eq!(started.get("is_scheduled"), None);
    assert_eq!(time(&started["grant"]["expiration_date"]), start + hours(4));
    assert_eq!(world.sweep().await, 0);

    world.follow_stream().await;
    let events = world.events();
    let mut types = each(&json!(events), "/type");
    types.sort();
    #[rustfmt::skip]
    assert_eq!(types, ["appeal.approved", "appeal.created", "appeal.started", "grant.activated", "step.waiting"]);
    let approval = events.iter().find(|it| it["type"] == "appeal.approved");
    assert_eq!(time(&approval.unwrap()["start_date"]), start);
    world.skip(hours(3));
    assert!(!ana.has_access("sales").await);
}

#[tokio::test]
async fn a_start_must_be_in_the_next_90_days_and_limits_count_from_it() {
    let gate = with(
        manual("long", &["lee"]),
        json!({"when": "$appeal.options.duration > '4h'"}),
    );
    let world = World::under(json!({"steps": [gate], "appeal": {"max_duration": "8h"}})).await;
    let ana = world.user("ana");
    let at = |count| in_hours(&world, count);
    #[rustfmt::skip]
    let refused = [
        (json!({"duration": "1h", "start_date": at(-1)}), "INVALID_ARGUMENT", "options.start_date"),
        (json!({"duration": "1h", "start_date": "Saturday"}), "INVALID_ARGUMENT", "RFC 3339"),
        (json!({"duration": "1h", "start_date": at(90 * 24 + 1)}), "LIMIT_EXCEEDED", "90 days"),
        (json!({"start_date": at(50), "expiration_date": at(49)}), "INVALID_ARGUMENT", "not after the start"),
        (json!({"start_date": at(50), "expiration_date": at(59)}), "DURATION_NOT_ALLOWED", "8h"),
        (json!({"start_date": at(50)}), "PERMANENT_ACCESS_NOT_ALLOWED", "options.duration"),
    ];
    for (options, reason, words) in refused {
        let message = ask_with(&ana, "sales", options).await.refused(400, reason);
        assert_mentions(&message, &[words]);
    }
    let start = at(90 * 24);
    for (resource, length, status) in [("sales", 4, "approved"), ("hr", 5, "pending")] {
        let options = json!({"startDate": start, "expirationDate": start + hours(length)});
        let created = ask_with(&ana, resource, options).await.ok();
        assert_eq!(created["appeals"][0]["status"], status);
        assert!(!ana.has_access(resource).await);
    }
}

#[tokio::test]
async fn a_start_under_any_other_key_is_refused_by_name() {
    let world = World::under(automatic()).await;
    let (ana, start) = (world.user("ana"), in_hours(&world, 5));
    for key in ["start", "starts_at", "strat_date", "from", "notBefore"] {
        let reply = ask_with(&ana, "sales", json!({"duration": "1h", key: start})).await;
        assert_mentions(
            &reply.refused(400, "INVALID_ARGUMENT"),
            &[key, "options.start_date"],
        );
    }
    let misplaced = json!({"start_date": start});
    for body in [
        with(request(&["sales"]), misplaced.clone()),
        json!({"resources": [with(entry("sales"), misplaced)]}),
    ] {
        let message = ana
            .post("/appeals", body)
            .await
            .refused(400, "INVALID_ARGUMENT");
        assert_mentions(&message, &["\"start_date\"", "options.start_date"]);
    }
    assert!(!ana.has_access("sales").await);
}

#[tokio::test]
async fn a_policy_can_send_a_scheduled_appeal_to_a_person() {
    let gate = with(
        manual("ahead", &["lee"]),
        json!({"when": "$appeal.options.start_date != nil"}),
    );
    let world = World::under(json!({"steps": [gate]})).await;
    let ana = world.user("ana");
    ana.grant("hr").await;
    let id = schedule(&ana, "sales", in_hours(&world, 5)).await;
    assert_eq!(ana.read_appeal(&id).await["status"], "pending");
}

#[tokio::test]
async fn an_approval_after_the_start_gives_the_whole_duration_at_once() {
    let world = World::under(one_step()).await;
    let id = schedule(&world.user("ana"), "sales", in_hours(&world, 1)).await;
    sweep_after(&world, 10).await;
    let grant = world.user("lee").approve(&id, "lead").await.ok()["appeal"]["grant"].take();
    assert_eq!(
        time(&grant["expiration_date"]) - time(&grant["created_at"]),
        hours(4)
    );
}

#[tokio::test]
async fn the_pending_timeout_ends_the_wait_for_a_decision_and_not_the_wait_for_the_start() {
    let world = World::under(with(
        one_step(),
        json!({"appeal": {"pending_timeout": "2h"}}),
    ))
    .await;
    let (ana, start) = (world.user("ana"), in_hours(&world, 10));
    let approved = schedule(&ana, "sales", start).await;
    let ignored = schedule(&ana, "hr", start).await;
    world.user("lee").approve(&approved, "lead").await.ok();
    sweep_after(&world, 3).await;
    sweep_after(&world, 7).await;
    assert!(ana.has_access("sales").await);
    assert_eq!(ana.read_appeal(&ignored).await["status"], "canceled");
}

#[tokio::test]
async fn a_period_that_passed_with_no_sweep_is_canceled_from_its_end() {
    let world = World::under(automatic()).await;
    let (ana, start) = (world.user("ana"), in_hours(&world, 1));
    let ids = [
        schedule(&ana, "sales", start).await,
        schedule(&ana, "hr", start).await,
    ];
    world.skip(hours(5));
    for _ in ["before the sweep", "after it"] {
        for (status, count) in [("canceled", 2), ("approved", 0)] {
            let path = format!("/appeals?statuses={status}");
            assert_eq!(
                list(&world.admin().all(&path, "appeals").await).len(),
                count
            );
        }
        for id in &ids {
            assert_could_not_start(&world, id, "period ended").await;
        }
        world.sweep().await;
    }
    ana.grant("sales").await;
}

#[tokio::test]
async fn the_start_makes_the_checks_of_a_last_approval() {
    let is_pii = json!({"when": "$appeal.resource.details.is_pii == true"});
    let mut narrowed = provider("main");
    narrowed["resources"][0]["roles"][0]["permissions"] = json!(["LISTER"]);
    #[rustfmt::skip]
    let changes = [
        ("DELETE", "/resources/sales".into(), json!({}), "deleted"),
        ("PUT", "/resources/sales".into(), json!({"details": {"is_pii": true}}), "now applies"),
        ("PUT", provider_path(), narrowed, "READER"),
    ];
    for (method, path, body, why) in changes {
        let world =
            World::under(json!({"steps": [with(manual("privacy", &["pia"]), is_pii.clone())]}))
                .await;
        let ana = world.user("ana");
        let id = schedule(&ana, "sales", in_hours(&world, 1)).await;
        world
            .admin()
            .send(method, &path, &body.to_string())
            .await
            .ok();
        assert_mentions(&text(&ana.read_appeal(&id).await["cannot_start"]), &[why]);
        sweep_after(&world, 1).await;
        assert_could_not_start(&world, &id, why).await;
        assert!(!ana.has_access("sales").await);
        world.follow_stream().await;
        assert!(each(&json!(world.events()), "/type").contains(&"appeal.start_failed".into()));
    }
}

#[tokio::test]
async fn an_outage_delays_a_start_and_a_cancellation_that_wins_the_race_stops_it() {
    let world = World::under(automatic()).await;
    let ana = world.user("ana");
    world.sweep().await;
    schedule(&ana, "sales", in_hours(&world, 1)).await;
    let canceled = schedule(&ana, "hr", in_hours(&world, 2)).await;
    world.skip(hours(1));
    world.wire.script().always.push((WRITE, Fault::Throttled));
    world.invoke(&json!({"task": "sweep"})).await.unwrap_err();
    world.wire.script().always.clear();
    world.sweep().await;
    assert!(ana.has_access("sales").await);

    let (rival, id) = (world.instance(|_| {}).user("ana"), canceled.clone());
    world.wire.before_next_write(async move {
        rival.cancel(&id).await.ok();
    });
    sweep_after(&world, 1).await;
    assert_eq!(ana.read_appeal(&canceled).await["status"], "canceled");
    assert!(!ana.has_access("hr").await);
}

#[tokio::test]
async fn offboarding_and_bulk_revoke_cancel_a_scheduled_appeal_that_the_indexes_do_not_show_yet() {
    #[rustfmt::skip]
    let cases = [
        ("/offboard", json!({"email": address("bob")}), true),
        ("/offboard", json!({"email": address("ana")}), true),
        ("/grants/revoke", json!({"account_ids": [address("bob")], "cancel_pending": true}), true),
        ("/grants/revoke", json!({"resource_ids": ["sales"], "cancel_pending": true}), true),
        ("/grants/revoke", json!({"resource_ids": ["sales"]}), false),
    ];
    for (path, body, is_canceled) in cases {
        let world = World::under(with(
            automatic(),
            json!({"appeal": {"allow_on_behalf": true}}),
        ))
        .await;
        world.lag_indexes(TimeDelta::seconds(2));
        let id = schedule_for_bob(&world).await;
        let method = if path == "/offboard" { "POST" } else { "PUT" };
        let answer = world
            .admin()
            .send(method, path, &body.to_string())
            .await
            .ok();
        assert_eq!(
            answer["canceled_appeal_ids"] == json!([id]),
            is_canceled,
            "{body}: {answer}"
        );
        sweep_after(&world, 1).await;
        assert_eq!(world.user("bob").has_access("sales").await, !is_canceled);
    }
}

/// The id of Ana's appeal for Bob, which starts in an hour.
async fn schedule_for_bob(world: &World) -> String {
    let options = json!({"options": {"duration": "4h", "start_date": in_hours(world, 1)}});
    let body = json!({"account_id": address("bob"), "resources": [with(entry("sales"), options)]});
    text(&world.user("ana").post("/appeals", body).await.ok()["appeals"][0]["id"])
}

#[tokio::test]
async fn what_a_leaver_scheduled_for_another_does_not_start_however_late_the_index_is() {
    let world = World::under(with(
        automatic(),
        json!({"appeal": {"allow_on_behalf": true}}),
    ))
    .await;
    world.lag_indexes(TimeDelta::minutes(10));
    let id = schedule_for_bob(&world).await;
    world
        .admin()
        .post("/offboard", json!({"email": address("ana")}))
        .await
        .ok();
    sweep_after(&world, 1).await;
    assert_could_not_start(&world, &id, "offboarded").await;
}

#[tokio::test]
async fn an_extension_is_judged_and_takes_over_at_its_start() {
    let world = World::under(automatic()).await;
    let ana = world.user("ana");
    let mut grants = Vec::new();
    for resource in ["sales", "hr"] {
        let created = ask_with(&ana, resource, json!({"duration": "100h"}))
            .await
            .ok();
        grants.push(text(&created["appeals"][0]["grant"]["id"]));
    }
    // The provider allows an extension in a grant's last 48 hours.
    let early = json!({"duration": "4h", "start_date": in_hours(&world, 10)});
    ask_with(&ana, "sales", early)
        .await
        .refused(400, "GRANT_STILL_ACTIVE");
    let extension = schedule(&ana, "sales", in_hours(&world, 99)).await;
    let of_revoked = schedule(&ana, "hr", in_hours(&world, 99)).await;
    ana.revoke(&grants[1]).await.ok();
    assert_eq!(ana.read_grant(&grants[0]).await["status"], "active");

    sweep_after(&world, 99).await;
    assert_eq!(ana.read_grant(&grants[0]).await["revoked_by"], "system");
    let actions = each(&history(&world, &extension).await, "/action");
    assert_eq!(actions.last().unwrap(), "grant.extended");
    assert_could_not_start(&world, &of_revoked, "was revoked").await;
}

#[tokio::test]
async fn a_start_after_the_end_of_a_grant_does_not_extend_it() {
    let world = World::under(automatic()).await;
    let ana = world.user("ana");
    let grant = ana.grant("sales").await;
    let id = schedule(&ana, "sales", in_hours(&world, 30)).await;
    assert_eq!(ana.read_appeal(&id).await.get("replaces_grant"), None);
    ana.revoke(&grant).await.ok();
    sweep_after(&world, 30).await;
    assert!(ana.has_access("sales").await);
}

#[tokio::test]
async fn requirements_are_tried_at_the_approval_and_start_with_the_appeal() {
    let world = requiring_vpn(one_step(), automatic()).await;
    let [ana, bob, cy, lee] = ["ana", "bob", "cy", "lee"].map(|name| world.user(name));
    let start = in_hours(&world, 5);
    let [kept, canceled, undecided] = [
        schedule(&ana, "sales", start).await,
        schedule(&bob, "sales", start).await,
        schedule(&cy, "sales", in_hours(&world, 50)).await,
    ];
    lee.approve(&kept, "lead").await.ok();
    lee.approve(&canceled, "lead").await.ok();
    lee.cancel(&canceled)
        .await
        .refused(403, "PERMISSION_DENIED");
    bob.cancel(&canceled).await.ok();
    assert!(!ana.has_access("vpn").await);

    sweep_after(&world, 5).await;
    assert!(ana.has_access("sales").await && ana.has_access("vpn").await);
    assert!(!bob.has_access("sales").await && !bob.has_access("vpn").await);
    assert_eq!(
        list(&ana.read_appeal(&kept).await["required_appeal_ids"]).len(),
        1
    );

    world
        .admin()
        .send("DELETE", "/resources/vpn", "")
        .await
        .ok();
    lee.approve(&undecided, "lead")
        .await
        .refused(400, "REQUIREMENT_FAILED");
}

#[tokio::test]
async fn a_repeated_request_gets_its_first_answer_after_the_start() {
    let world = World::under(automatic()).await;
    let ana = world.user("ana").with_key("once");
    let options = json!({"duration": "4h", "start_date": in_hours(&world, 1)});
    let first = ask_with(&ana, "sales", options.clone()).await.ok();
    sweep_after(&world, 2).await;
    assert_eq!(ask_with(&ana, "sales", options).await.ok(), first);
}

#[tokio::test]
async fn a_condition_on_the_clock_must_also_hold_at_the_start() {
    let world = World::new().await;
    let is_frozen = format!("now() > date('{:?}')", in_hours(&world, 10));
    let guard = with(manual("freeze", &["lee"]), json!({"when": is_frozen}));
    world
        .add_catalog("main", json!({"steps": [guard]}), &["sales"])
        .await;
    let auto =
        json!({"name": "auto", "strategy": "auto", "approve_if": format!("not ({is_frozen})")});
    world
        .add_catalog("tools", json!({"steps": [auto]}), &["vpn"])
        .await;
    for (name, hours, expected) in [
        ("ana", 5, ["approved"; 2]),
        ("bob", 20, ["pending", "rejected"]),
    ] {
        for (resource, status) in ["sales", "vpn"].into_iter().zip(expected) {
            let id = schedule(&world.user(name), resource, in_hours(&world, hours)).await;
            assert_eq!(world.admin().read_appeal(&id).await["status"], status);
        }
    }
}

#[tokio::test]
async fn the_directory_is_asked_again_at_the_start() {
    let on_call = |_: &mocks::Seen, earlier| mocks::reply(200, &json!({"on_call": earlier == 0}));
    let directory = mocks::Mock::start(on_call).await;
    let step = json!({"name": "auto", "strategy": "auto", "approve_if": "$appeal.creator.on_call"});
    let iam = json!({"provider": "http", "config": {"url": directory.url}});
    let world = World::under(json!({"steps": [step], "iam": iam})).await;
    let id = schedule(&world.user("ana"), "sales", in_hours(&world, 5)).await;
    sweep_after(&world, 5).await;
    assert_could_not_start(&world, &id, "profile has changed").await;
}

#[tokio::test]
async fn a_stranger_cannot_keep_a_service_account_from_being_extended() {
    let world = World::under(automatic()).await;
    let for_robot = |options: Value| {
        let entry = with(entry("sales"), json!({"options": options}));
        json!({"account_id": "robot", "account_type": "service_account", "resources": [entry]})
    };
    let (ana, bob) = (world.user("ana"), world.user("bob"));
    ana.post("/appeals", for_robot(json!({"duration": "24h"})))
        .await
        .ok();
    let later = for_robot(json!({"duration": "1h", "start_date": in_hours(&world, 999)}));
    bob.post("/appeals", later.clone())
        .await
        .refused(400, "GRANT_STILL_ACTIVE");
    ana.post("/appeals", later).await.ok();
}

#[tokio::test]
async fn required_access_that_is_scheduled_for_later_is_not_passed_over() {
    let world = requiring_vpn(automatic(), automatic()).await;
    let ana = world.user("ana");
    let vpn = schedule(&ana, "vpn", in_hours(&world, 100)).await;
    let refused = ana.ask("sales").await;
    assert_mentions(
        &refused.refused(400, "REQUIREMENT_FAILED"),
        &[&vpn, "later start"],
    );
    schedule(&ana, "sales", in_hours(&world, 100)).await;
}
