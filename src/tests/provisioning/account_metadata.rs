//! Discovered AWS accounts' tags and organizational units, and what happens when they cannot be read.

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::fake_center::{self, DEV, FakeCenter, PROD};
use super::fake_organization::{PRODUCTION, ROOT, WORKLOADS};
use super::{TargetFault, provider_path};
use crate::tests::support::*;

const LIST_TAGS: &str = "ListTagsForResource";
const AN_HOUR: TimeDelta = TimeDelta::minutes(61);
const IS_PRODUCTION: &str = r#"$appeal.resource.details?.__metadata?.tags?.env == "production""#;

/// A provider that discovers the accounts which pass `filter`. Its first run has not started.
async fn set_up(filter: &str) -> (World, FakeCenter) {
    let center = fake_center::start().await;
    let mut provider = fake_center::provider();
    provider["provisioning"]["discover"] = true.into();
    provider["resources"][0]["filter"] = filter.into();
    let world = World::new().await;
    (world.provision(&center.url, provider, &[]).await, center)
}

async fn discover(world: &World) -> Value {
    let path = format!("{}/discover", provider_path());
    world.admin().post(&path, json!({})).await.ok()
}

async fn account(world: &World, urn: &str) -> Value {
    let path = format!("/resources?urn={urn}");
    let found = world.admin().get(&path).await.ok();
    found["resources"][0].clone()
}

async fn metadata(world: &World, urn: &str) -> Value {
    account(world, urn).await["details"]["__metadata"].take()
}

async fn ask(world: &World, person: &str, urn: &str) -> Reply {
    let id = text(&account(world, urn).await["id"]);
    world.user(person).ask(&id).await
}

fn production_metadata() -> Value {
    json!({
        "tags": {"env": "production", "cost-center": ""},
        "organizational_unit": PRODUCTION,
        "organization_path": [ROOT, WORKLOADS, PRODUCTION],
    })
}

#[tokio::test]
async fn accounts_carry_their_tags_and_unit_whether_or_not_the_listing_has_paths() {
    for lists_paths in [true, false] {
        let (world, center) = set_up("").await;
        center.state().organization.lists_paths = lists_paths;
        let throttled = [(LIST_TAGS, TargetFault::Throttled); 2];
        center.state().faults.next.extend(throttled);
        world.sweep().await;
        assert_eq!(metadata(&world, PROD).await, production_metadata());
        assert_eq!(
            metadata(&world, DEV).await,
            json!({"tags": {}, "organizational_unit": ROOT, "organization_path": [ROOT]})
        );
        assert_eq!(center.state().count("ListParents") == 0, lists_paths);
        assert_eq!(discover(&world).await["updated"], 0);

        center.state().organization.tags.clear();
        assert_eq!(discover(&world).await["updated"], 1);
        assert_eq!(metadata(&world, PROD).await["tags"], json!({}));
    }
}

#[tokio::test]
async fn an_account_whose_metadata_cannot_be_read_keeps_what_it_had() {
    let (world, center) = set_up("").await;
    center.state().organization.lists_paths = false;
    world.sweep().await;
    center.state().organization.tags.clear();
    let faults = [
        (LIST_TAGS, TargetFault::Denied),
        (LIST_TAGS, TargetFault::ServerError),
        (LIST_TAGS, TargetFault::Stall),
        ("ListParents", TargetFault::Denied),
    ];
    for fault in faults {
        let name = format!("{fault:?}");
        center.state().faults.always = vec![fault];
        center.state().accounts[0][1] = name.clone();
        world.sweep_after(AN_HOUR).await;
        assert_eq!(account(&world, PROD).await["name"], name);
        assert_eq!(metadata(&world, PROD).await, production_metadata());
    }
}

#[tokio::test]
async fn a_filter_on_tags_neither_adds_nor_deletes_an_account_whose_tags_are_unknown() {
    let (world, center) = set_up(r#"$details.__metadata.tags.env == "production""#).await;
    assert_eq!(discover(&world).await["excluded"], 1);
    center.state().has_released_role = true;
    assert_eq!(
        discover(&world).await,
        json!({"finished": true, "listed": 3, "excluded": 0, "created": 0, "updated": 0, "deleted": 0, "unread_metadata": 2})
    );
    assert_eq!(metadata(&world, PROD).await, production_metadata());
    assert_eq!(account(&world, DEV).await, Value::Null);
}

#[tokio::test]
async fn the_released_role_keeps_discovering_and_no_step_is_skipped_for_want_of_tags() {
    let (world, center) = set_up("").await;
    center.state().has_released_role = true;
    assert_eq!(discover(&world).await["created"], 3);
    let path = format!("{}/check", provider_path());
    assert_mentions(
        &world.admin().post(&path, json!({})).await.ok().to_string(),
        &[
            "organizations:ListTagsForResource",
            "organizations:ListParents",
        ],
    );

    let review = with(manual("security", &["lee"]), json!({"when": IS_PRODUCTION}));
    let policy = json!({"steps": [review]});
    world.admin().put("/policies/main", policy).await.ok();
    let status =
        async |person, urn| ask(&world, person, urn).await.ok()["appeals"][0]["status"].take();
    assert_eq!(status("ana", PROD).await, "pending");
    assert_eq!(status("ana", DEV).await, "pending");

    center.state().has_released_role = false;
    discover(&world).await;
    assert_eq!(status("bob", PROD).await, "pending");
    assert_eq!(status("bob", DEV).await, "approved");
}

#[tokio::test]
async fn an_account_that_was_never_read_is_not_approved_for_lacking_a_tag() {
    let (world, center) = set_up("").await;
    center.state().has_released_role = true;
    discover(&world).await;
    let step =
        json!({"name": "sandbox", "strategy": "auto", "approve_if": format!("!({IS_PRODUCTION})")});
    let policy = json!({"steps": [step]});
    world.admin().put("/policies/main", policy).await.ok();
    let refusal = ask(&world, "ana", PROD)
        .await
        .refused(400, "EXPRESSION_FAILED");
    assert_mentions(&refusal, &["has not read yet", "provisioning check"]);
}

#[tokio::test]
async fn a_run_that_needs_several_sweeps_reads_every_account_and_reports_no_error() {
    let (world, center) = set_up("").await;
    let number = |at: usize| [format!("{at:012}"), format!("a{at}"), "ACTIVE".into()];
    center.state().accounts = (0..120).map(number).collect();
    center.state().has_full_pages = true;
    center.set_latency(Duration::from_millis(500));
    for _ in 0..3 {
        world.sweep_after(TimeDelta::minutes(1)).await;
        let status = world.admin().get("/provisioning").await.ok();
        assert_eq!(status["failed_discoveries"], json!([]));
    }
    let accounts = world
        .admin()
        .all("/resources?type=account", "resources")
        .await;
    let units = each(&accounts, "/details/__metadata/organizational_unit");
    assert_eq!(units, [ROOT; 120]);
}

#[tokio::test]
async fn an_account_that_an_admin_listed_keeps_current_tags_though_the_filter_excludes_it() {
    let (world, _center) = set_up(r#"$details.__metadata.tags.env != "production""#).await;
    let stale = json!({"type": "account", "urn": PROD, "details": {"__metadata": {"tags": {"env": "sandbox"}}}});
    let listed = with(resource("main", "prod"), stale);
    world.admin().post("/resources", listed).await.ok();
    discover(&world).await;
    assert_eq!(metadata(&world, PROD).await, production_metadata());
    // So `apply --prune` deletes the one, and leaves the other to discovery.
    for (urn, expected) in [(PROD, Value::Null), (DEV, json!(true))] {
        assert_eq!(
            account(&world, urn).await["was_created_by_discovery"],
            expected
        );
    }
}
