//! Drift finds access that no grant explains and grants whose access is gone, and nothing else.

use std::collections::BTreeSet;
use std::time::Duration;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::fake_center::{CREATE, DELETE, DEV, FakeCenter, LIST, ON_CALL, PROD, access};
use super::fake_google::{self, ORDERS, PROJECT, ROBOT, SALES, VIEWER};
use super::{
    TargetFault, fake_center, fake_webhook, google, identity_center, provider_path, reach,
};
use crate::cli::client::Client;
use crate::cli::operate::drift;
use crate::error::Reason;
use crate::tests::support::*;

const A_MINUTE: TimeDelta = TimeDelta::minutes(1);

pub fn drift_path() -> String {
    format!("{}/drift", provider_path())
}

/// Identity Center with no standing access, on an instance that prints its messages.
pub async fn set_up() -> (World, FakeCenter) {
    let (world, center) = identity_center::set_up().await;
    center.state().has_only_users = true;
    let world = world.instance(|app| {
        reach(app, &center.url);
        app.channels.prints = true;
        app.channels.slack_channel = Some("C1".into());
    });
    (world, center)
}

/// Repeats the request until its run has finished, and returns the last response.
pub async fn compare_at(world: &World, path: &str) -> Value {
    let mut body = json!({});
    for _ in 0..500 {
        let drift = world.admin().post(path, body).await.ok();
        let Some(run_id) = drift.get("run_id") else {
            return drift;
        };
        assert_eq!(drift["is_complete"], false);
        body = json!({"run_id": run_id});
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    panic!("the run does not finish");
}

/// The findings of a new, complete run.
pub async fn findings(world: &World) -> Vec<String> {
    let drift = compare_at(world, &drift_path()).await;
    assert_eq!(drift["is_complete"], true, "{drift}");
    described(
        &world
            .admin()
            .all(&format!("{}?size=2", drift_path()), "findings")
            .await,
    )
}

/// Each finding as `kind type account permission resource`, sorted, and without the domain of addresses.
pub fn described(findings: &Value) -> Vec<String> {
    let fields = [
        "kind",
        "account_type",
        "account_id",
        "permission",
        "resource_id",
    ];
    let describe = |finding: &Value| fields.map(|field| text(&finding[field])).join(" ");
    let mut all: Vec<_> = list(findings)
        .iter()
        .map(|finding| describe(finding).replace("@example.com", ""))
        .collect();
    all.sort();
    all
}

/// The printed messages whose subject starts in this way, each with its recipient.
pub async fn messages(world: &World, subject: &str) -> Vec<String> {
    world.follow_stream().await;
    world.sweep_after(A_MINUTE).await;
    let lines = world.log().into_iter();
    lines
        .filter(|line| {
            line["subject"]
                .as_str()
                .is_some_and(|it| it.starts_with(subject))
        })
        .map(|line| format!("{} {}", text(&line["to"]), text(&line["text"])))
        .collect()
}

fn events(world: &World, kind: &str) -> Vec<Value> {
    world
        .events()
        .into_iter()
        .filter(|event| event["type"] == kind)
        .collect()
}

#[tokio::test]
async fn access_that_no_grant_explains_is_unmanaged_and_nothing_is_changed() {
    let (world, center) = set_up().await;
    let never = world.user("reader").get(&drift_path()).await.ok();
    assert_eq!(
        (&never["is_complete"], never.get("checked_at")),
        (&json!(false), None)
    );

    center.state().held.extend([
        access(PROD, "ana", "Admin"),
        access(PROD, "ana", "Read"),
        access(DEV, "gone", "Read"),
        access(ON_CALL, "bob", "member"),
    ]);
    center.state().recreate_user("gone");
    world.provisioned_grant("ana", "prod", "editor", "1h").await;
    world
        .provisioned_grant("cat", "on-call", "viewer", "1h")
        .await;
    let held = center.state().held.clone();
    assert_eq!(
        findings(&world).await,
        [
            "unmanaged user ana Admin prod",
            "unmanaged user bob member on-call",
            "unmanaged user gone Read dev"
        ]
    );
    assert_eq!(center.state().held, held);

    // Ana's grant no longer explains the access that she had before it, and Bob's is gone.
    center
        .state()
        .held
        .remove(&access(ON_CALL, "bob", "member"));
    center.state().held.remove(&access(DEV, "gone", "Read"));
    world.sweep_after(TimeDelta::hours(1)).await;
    world.sweep_after(A_MINUTE).await;
    assert_eq!(
        findings(&world).await,
        [
            "unmanaged user ana Admin prod",
            "unmanaged user ana Read prod"
        ]
    );
    assert_eq!(world.items_of("persons_finding").await.len(), 2);

    world
        .admin()
        .send("DELETE", "/resources/prod", "")
        .await
        .ok();
    assert!(findings(&world).await.is_empty());
    assert!(world.items_of("persons_finding").await.is_empty());
}

#[tokio::test]
async fn a_groups_assignment_is_unmanaged_even_if_a_user_with_the_same_id_has_a_grant() {
    let (world, center) = set_up().await;
    center.state().has_only_users = false;
    world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    let found = findings(&world).await;
    assert_eq!(found.len(), 6);
    assert!(found.contains(&"unmanaged group ana Read prod".into()));
    let page = world.admin().get(&drift_path()).await.ok();
    assert_eq!(page["findings"][0]["account_name"], "Analysts");
    assert_eq!(center.state().count("DescribeGroup"), 1);
}

#[tokio::test]
async fn a_missing_grant_is_inactive_its_holder_is_told_and_may_request_it_again_at_once() {
    let (world, center) = set_up().await;
    let grant = world
        .provisioned_grant("ana", "prod", "editor", "30d")
        .await;
    let again =
        json!({"resources": [{"id": "prod", "role": "editor", "options": {"duration": "30d"}}]});
    world
        .user("ana")
        .post("/appeals", again)
        .await
        .refused(400, "GRANT_STILL_ACTIVE");
    center.state().held.remove(&access(PROD, "ana", "Write"));

    for _ in 0..2 {
        assert_eq!(findings(&world).await, ["missing user ana Write prod"]);
    }
    let missing = world.expect_status(&grant, "inactive").await;
    assert_eq!(missing["status"], "active");
    assert_mentions(
        &text(&missing["provisioning_note"]),
        &["no longer has", "requested again"],
    );
    let [message] = &messages(&world, "No longer in place").await[..] else {
        panic!("{:?}", world.log());
    };
    assert_mentions(
        message,
        &[
            "ana@example.com No longer in place: editor on prod",
            "appeals request prod",
        ],
    );
    assert_eq!(events(&world, "provisioning.missing").len(), 1);

    // Other work for the account neither puts the access back nor takes the rest of it.
    let other = world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    world.revoke_and_follow(&other).await;
    assert_eq!(
        center.state().held,
        BTreeSet::from([access(PROD, "ana", "Read")])
    );

    let renewed = world
        .provisioned_grant("ana", "prod", "editor", "30d")
        .await;
    world.expect_status(&renewed, "active").await;
    assert_eq!(center.state().held.len(), 2);
    assert!(findings(&world).await.is_empty());
}

#[tokio::test]
async fn what_is_left_of_a_missing_grant_is_removed_when_it_ends() {
    for is_revoked in [false, true] {
        let (world, center) = set_up().await;
        let grant = world.provisioned_grant("ana", "prod", "editor", "1h").await;
        center.state().held.remove(&access(PROD, "ana", "Write"));
        assert_eq!(findings(&world).await.len(), 1);
        if is_revoked {
            world.revoke_and_follow(&grant).await;
        }
        world.sweep_after(TimeDelta::hours(1)).await;
        world.sweep_after(A_MINUTE).await;
        assert_eq!(center.state().held, BTreeSet::new());
        let ended = world.expect_status(&grant, "inactive").await;
        assert_eq!(ended.get("provisioning_note"), None);
        assert!(findings(&world).await.is_empty());
    }
}

#[tokio::test]
async fn missing_access_is_active_again_after_a_retry_or_when_it_is_put_back_by_hand() {
    let (world, center) = set_up().await;
    let grant = world
        .provisioned_grant("ana", "on-call", "viewer", "1h")
        .await;
    for is_retried in [false, true] {
        center.state().held.clear();
        assert_eq!(findings(&world).await, ["missing user ana viewer on-call"]);
        if is_retried {
            world
                .admin()
                .post("/provisioning/retry", json!({"grant_ids": [grant]}))
                .await
                .ok();
            world.follow_stream().await;
        } else {
            center.state().held.insert(access(ON_CALL, "ana", "member"));
        }
        assert!(findings(&world).await.is_empty());
        let restored = world.expect_status(&grant, "active").await;
        assert_eq!(restored.get("provisioning_note"), None);
    }
}

#[tokio::test]
async fn work_in_flight_gives_no_finding_even_with_lagging_indexes() {
    let (world, center) = set_up().await;
    let ending = world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    let unswept = world.provisioned_grant("eve", "dev", "viewer", "1h").await;
    world.lag_indexes(TimeDelta::hours(3));
    center
        .state()
        .faults
        .always
        .push((DELETE, TargetFault::Denied));
    world.revoke_and_follow(&ending).await;
    center
        .state()
        .faults
        .next
        .push_back((CREATE, TargetFault::ReplyLost));
    world.provisioned_grant("bob", "prod", "viewer", "5h").await;
    center.state().polls = 1000;
    world.provisioned_grant("cat", "dev", "viewer", "5h").await;
    center.state().held.insert(access(DEV, "dan", "Read"));
    world.give("dan", "dev", "viewer", "5h").await;
    world.skip(TimeDelta::hours(1));
    assert_eq!(findings(&world).await, Vec::<String>::new());
    world.expect_status(&unswept, "active").await;

    // Once its removal is dismissed, nothing will remove Ana's access.
    let dismissal = json!({"grant_id": ending, "reason": "I looked"});
    world
        .admin()
        .post("/provisioning/dismiss", dismissal)
        .await
        .ok();
    world.lag_indexes(TimeDelta::zero());
    center.state().polls = 0;
    center.state().finish_all();
    for _ in 0..2 {
        world.sweep_after(TimeDelta::minutes(3)).await;
    }
    assert!(center.state().held.contains(&access(PROD, "ana", "Read")));
    assert_eq!(findings(&world).await, ["unmanaged user ana Read prod"]);
}

#[tokio::test]
async fn grants_that_start_and_end_during_a_run_give_no_finding() {
    let (world, center) = set_up().await;
    center.state().polls = 0;
    let mut grants = Vec::new();
    for number in 0..6 {
        grants.push(
            world
                .provisioned_grant(&format!("old{number}"), "prod", "viewer", "1h")
                .await,
        );
    }
    world.skip(A_MINUTE);
    center.set_latency(Duration::from_millis(60));
    // Each page has one assignment, so a removal makes the listing skip another.
    let churn = async {
        for (number, grant) in grants.iter().enumerate().step_by(2) {
            tokio::time::sleep(Duration::from_millis(400)).await;
            world.revoke_and_follow(grant).await;
            world
                .provisioned_grant(&format!("new{number}"), "prod", "viewer", "1h")
                .await;
        }
    };
    let (found, ()) = tokio::join!(findings(&world), churn);
    assert_eq!(found, Vec::<String>::new());
    world.follow_stream().await;
    assert!(events(&world, "provisioning.missing").is_empty());
}

#[tokio::test]
async fn an_addition_that_reads_do_not_show_yet_is_not_missing() {
    let (world, center) = set_up().await;
    world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    let held = std::mem::take(&mut center.state().held);
    let catch_up = async {
        tokio::time::sleep(Duration::from_secs(5)).await;
        center.state().held = held;
    };
    assert_eq!(
        tokio::join!(findings(&world), catch_up).0,
        Vec::<String>::new()
    );
}

#[tokio::test]
async fn new_findings_are_announced_once_by_the_daily_run() {
    let (world, center) = set_up().await;
    let mut expected = 0;
    for person in [Some("ana"), None, Some("bob")] {
        center
            .state()
            .held
            .extend(person.map(|person| access(PROD, person, "Admin")));
        expected += usize::from(person.is_some());
        world.sweep_after(TimeDelta::hours(25)).await;
        assert_eq!(
            world.admin().get(&drift_path()).await.ok()["is_complete"],
            true
        );
        assert_eq!(messages(&world, "Drift").await.len(), expected);
        assert_eq!(events(&world, "drift.found").len(), expected);
    }
    assert_mentions(
        &messages(&world, "Drift").await[1],
        &[
            "channel Drift: 1 new finding",
            "Access without a grant: Admin on prod",
            "bob@example.com",
        ],
    );
    let event = &events(&world, "drift.found")[1];
    assert_eq!(
        json!([event["kind"], event["account_id"], event["resource"]["urn"]]),
        json!(["unmanaged", address("bob"), PROD])
    );

    world
        .admin()
        .send("DELETE", &provider_path(), "")
        .await
        .ok();
    world.sweep_after(TimeDelta::hours(25)).await;
    for kind in ["drift", "finding", "persons_finding"] {
        assert!(world.items_of(kind).await.is_empty(), "{kind}");
    }
}

#[tokio::test]
async fn a_provider_of_an_earlier_release_gets_its_daily_run() {
    let (world, _center) = set_up().await;
    let job = world.items_of("drift").await.remove(0);
    world
        .dynamodb(
            "DeleteItem",
            json!({"Key": {"pk": job["pk"], "sk": job["sk"]}}),
        )
        .await;
    world.sweep().await;
    world.sweep_after(TimeDelta::hours(25)).await;
    assert_eq!(
        world.admin().get(&drift_path()).await.ok()["is_complete"],
        true
    );
}

#[tokio::test]
async fn the_command_succeeds_only_on_a_complete_result_without_findings() {
    let (world, center) = set_up().await;
    let client = Client::in_process(world.app.clone(), &address("admin")).unwrap();
    let id = provider_path().replace("/providers/", "");
    let failure = async || {
        drift::run(&client, &id, false)
            .await
            .err()
            .map(|error| error.reason)
    };
    center.state().faults.next.push_back((
        "ListPermissionSetsProvisionedToAccount",
        TargetFault::Throttled,
    ));
    assert_eq!(failure().await, None);
    center.state().has_released_role = true;
    assert_eq!(failure().await, Some(Reason::DriftIncomplete));
    center.state().has_released_role = false;
    center.state().held.insert(access(PROD, "ana", "Admin"));
    assert_eq!(failure().await, Some(Reason::DriftFound));
    for [id, ..] in fake_center::RESOURCES {
        world
            .admin()
            .send("DELETE", &format!("/resources/{id}"), "")
            .await
            .ok();
    }
    assert_eq!(failure().await, Some(Reason::DriftIncomplete));
}

#[tokio::test]
async fn a_resource_that_cannot_be_read_keeps_its_findings_and_its_grants() {
    for fault in [
        TargetFault::Denied,
        TargetFault::ServerError,
        TargetFault::Stall,
    ] {
        let (world, center) = set_up().await;
        let grant = world.provisioned_grant("ana", "prod", "viewer", "1h").await;
        center.state().held.insert(access(PROD, "bob", "Admin"));
        let before = findings(&world).await;
        center.state().faults.always.push((LIST, fault));
        let drift = compare_at(&world, &drift_path()).await;
        assert_eq!(
            json!([
                drift["is_complete"],
                drift["compared_resources"],
                drift["unread_resources"]
            ]),
            json!([false, 2, 1]),
            "{fault:?}"
        );
        assert_mentions(&text(&drift["errors"][0]), &[PROD]);
        assert_eq!(described(&drift["findings"]), before);
        world.expect_status(&grant, "active").await;
    }
}

#[tokio::test]
async fn only_admins_start_a_run_and_a_webhook_says_that_it_cannot_be_read() {
    let (world, _center) = set_up().await;
    let path = drift_path();
    world
        .user("reader")
        .post(&path, json!({}))
        .await
        .refused(403, "PERMISSION_DENIED");
    world
        .user("ana")
        .get(&path)
        .await
        .refused(403, "PERMISSION_DENIED");
    for token in ["nonsense", "IiI"] {
        world
            .admin()
            .get(&format!("{path}?page_token={token}"))
            .await
            .refused(400, "INVALID_ARGUMENT");
    }
    let hook = fake_webhook::start().await;
    world
        .admin()
        .put(&provider_path(), fake_webhook::provider(&hook.url))
        .await
        .ok();
    for method in ["GET", "POST"] {
        let message = world
            .admin()
            .send(method, &path, "")
            .await
            .refused(400, "TARGET_CANNOT_BE_READ");
        assert_mentions(&message, &["webhook", "cannot be read"]);
    }
}

#[tokio::test]
async fn an_offboarding_lists_the_leavers_unmanaged_access() {
    let (world, center) = set_up().await;
    center
        .state()
        .held
        .extend([access(PROD, "ana", "Admin"), access(PROD, "bob", "Admin")]);
    let offboard = async || {
        world
            .admin()
            .post("/offboard", json!({"email": "Ana@example.com"}))
            .await
            .ok()
    };
    assert_eq!(offboard().await["unchecked_providers"], json!(["main"]));
    findings(&world).await;
    let report = offboard().await;
    assert_eq!(
        described(&report["unmanaged_access"]),
        ["unmanaged user ana Admin prod"]
    );
    assert_eq!(
        json!([report["unchecked_providers"], report["is_unknown"]]),
        json!([[], false])
    );
}

#[tokio::test]
async fn at_google_conditions_aliases_and_spellings_give_no_false_finding() {
    let (world, google) = google::set_up().await;
    let standing = findings(&world).await;
    assert_eq!(
        standing,
        [
            "unmanaged other specialGroup:projectOwners roles/bigquery.dataOwner sales",
            "unmanaged user olga roles/bigquery.dataViewer orders",
            "unmanaged user olga roles/bigquery.dataViewer sales",
            "unmanaged user olga roles/browser acme",
            "unmanaged user olga roles/browser etl",
            "unmanaged user olga roles/browser org",
        ]
    );
    for [resource, ..] in fake_google::RESOURCES {
        for person in ["ana", "alias-of-bob"] {
            let grant = world
                .provisioned_grant(person, resource, "editor", "24h")
                .await;
            world.expect_status(&grant, "active").await;
        }
    }
    let robot = with(
        request(&["sales"]),
        json!({"account_id": ROBOT, "account_type": "service_account"}),
    );
    world.user("ana").post("/appeals", robot).await.ok();
    // Google does not say whose alias this is, because Olga has the role already.
    world
        .provisioned_grant("alias-of-olga", "orders", "viewer", "24h")
        .await;
    world.sweep_after(A_MINUTE).await;
    assert_eq!(findings(&world).await, standing);

    // Access without our condition outlives the grant, so the grant does not explain it.
    google.state().add_by_hand(SALES, "READER", &address("ana"));
    let is_anas = |entry: &Value| {
        entry["role"] == "roles/browser" && entry["members"] == json!(["user:Ana@example.com"])
    };
    google
        .state()
        .policies
        .get_mut(PROJECT)
        .unwrap()
        .entries
        .retain(|entry| !is_anas(entry));
    google.state().add_by_hand(ORDERS, VIEWER, &address("cat"));
    let writes = google.state().writes;
    let mut found = findings(&world).await;
    found.retain(|finding| !standing.contains(finding));
    assert_eq!(
        found,
        [
            "missing user ana roles/browser acme",
            "unmanaged user ana roles/bigquery.dataViewer sales",
            "unmanaged user cat roles/bigquery.dataViewer orders",
        ]
    );
    assert_eq!(google.state().writes, writes);
}

/// Leaves each of drift's item types, and a grant whose access is missing, in a table that has the policy `tools`.
pub async fn store_examples(world: &World) {
    let center = fake_center::start().await;
    let world = world.instance(|app| reach(app, &center.url));
    let provider = with(fake_center::provider(), json!({"urn": "drifting"})).to_string();
    let provider = provider.replace(r#""id":"main""#, r#""id":"tools""#);
    let provider = world
        .admin()
        .send("POST", "/providers", &provider)
        .await
        .ok();
    let account = with(
        resource("drifting", "drifting-dev"),
        json!({"type": "account", "urn": DEV}),
    );
    world.admin().post("/resources", account).await.ok();
    world
        .provisioned_grant("eve", "drifting-dev", "viewer", "24h")
        .await;
    center.state().held = BTreeSet::from([access(DEV, "fay", "Write")]);
    compare_at(
        &world,
        &format!("/providers/{}/drift", text(&provider["provider"]["id"])),
    )
    .await;
}

#[tokio::test]
async fn the_examples_have_each_item_type() {
    let world = World::new().await;
    world.add_catalog("tools", automatic(), &["wiki"]).await;
    store_examples(&world).await;
    for kind in [
        "drift",
        "finding",
        "persons_finding",
        "known_holder",
        "announcement",
    ] {
        assert!(!world.items_of(kind).await.is_empty(), "{kind}");
    }
}
