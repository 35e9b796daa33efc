use chrono::TimeDelta;
use serde_json::{Value, json};

use super::fake_center::{self, DEV, ON_CALL, PROD};
use super::fake_google::{self, ORDERS, Policy, SALES};
use super::{TargetFault, provider_path};
use crate::tests::support::*;

const AN_HOUR: TimeDelta = TimeDelta::minutes(61);

fn discovering(mut provider: Value) -> Value {
    provider["provisioning"]["discover"] = true.into();
    provider
}

async fn live(world: &World, field: &str) -> Vec<String> {
    let mut values = each(&world.admin().all("/resources", "resources").await, field);
    values.sort();
    values
}

async fn by_urn(world: &World, urn: &str) -> Value {
    world
        .admin()
        .get(&format!("/resources?urn={urn}"))
        .await
        .ok()["resources"][0]
        .take()
}

async fn discover(world: &World) -> Value {
    world
        .admin()
        .post(&format!("{}/discover", provider_path()), json!({}))
        .await
        .ok()
}

#[tokio::test]
async fn accounts_and_groups_become_resources_and_what_an_admin_wrote_stays() {
    let center = fake_center::start().await;
    let world = World::new()
        .await
        .provision(&center.url, discovering(fake_center::provider()), &[])
        .await;
    world.sweep().await;
    assert_eq!(live(&world, "/urn").await, [PROD, DEV, ON_CALL]);

    let admin = world.admin();
    let path = async |urn| format!("/resources/{}", text(&by_urn(&world, urn).await["id"]));
    admin
        .put(
            &path(PROD).await,
            json!({"name": "prod", "details": {"owner": "olga"}}),
        )
        .await
        .ok();
    admin.send("DELETE", &path(ON_CALL).await, "").await.ok();
    admin
        .post(
            "/resources",
            with(
                resource("main", "own"),
                json!({"type": "account", "urn": "444444444444"}),
            ),
        )
        .await
        .ok();
    center
        .state()
        .accounts
        .iter_mut()
        .for_each(|[_, name, _]| name.push_str(" (renamed)"));
    world.sweep().await;
    assert_eq!(live(&world, "/name").await, ["Development", "own", "prod"]);
    world.sweep_after(AN_HOUR).await;
    assert_eq!(
        live(&world, "/name").await,
        ["Development (renamed)", "own", "prod"]
    );

    let production = center.state().accounts.remove(0);
    assert_eq!(
        discover(&world).await,
        json!({"finished": true, "listed": 2, "excluded": 0, "created": 0, "updated": 0, "deleted": 1})
    );
    center.state().accounts.push(production);
    discover(&world).await;
    assert_eq!(by_urn(&world, PROD).await["details"]["owner"], "olga");
}

#[tokio::test]
async fn a_filter_that_keeps_nothing_is_told_from_a_run_with_nothing_new() {
    let center = fake_center::start().await;
    let mut provider = discovering(fake_center::provider());
    // The filter has numbers, but a urn is text.
    provider["resources"][0]["filter"] = format!("$urn in [{PROD}, {DEV}]").into();
    let world = World::new()
        .await
        .provision(&center.url, provider, &[])
        .await;
    world.sweep().await;
    assert_eq!(
        discover(&world).await,
        json!({"finished": true, "listed": 3, "excluded": 2, "created": 0, "updated": 0, "deleted": 0})
    );
}

#[tokio::test]
async fn a_listing_that_fails_part_way_deletes_nothing() {
    let center = fake_center::start().await;
    let world = World::new()
        .await
        .provision(&center.url, discovering(fake_center::provider()), &[])
        .await;
    discover(&world).await;
    center.state().accounts.remove(0);
    for fault in [TargetFault::Denied, TargetFault::Throttled] {
        center
            .state()
            .faults
            .next
            .push_back(("ListAccounts", fault));
        assert_mentions(&text(&discover(&world).await["error"]), &["ListAccounts"]);
        assert_eq!(live(&world, "/urn").await.len(), 3);
    }
    assert_eq!(
        list(&world.admin().get("/provisioning").await.ok()["failed_discoveries"]).len(),
        1
    );
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_eq!(live(&world, "/urn").await, [DEV, ON_CALL]);
}

#[tokio::test]
async fn googles_resources_come_with_their_labels_through_the_filter_and_go_only_when_gone() {
    let world = World::new().await;
    let google = fake_google::start(&world).await;
    for urn in ["acme:tmp", "acme:tmp.scratch", "acme:hr"] {
        google
            .state()
            .policies
            .insert(urn.into(), Policy::default());
    }
    google.state().policies.get_mut(SALES).unwrap().labels = json!({"pii": "true"});
    let mut provider = discovering(fake_google::provider());
    let world = world.provision(&google.url, provider.clone(), &[]).await;
    assert_eq!(discover(&world).await["created"], 7);
    let sales = by_urn(&world, SALES).await;
    assert_eq!(
        sales["details"],
        json!({"__metadata": {"labels": {"pii": "true"}}})
    );
    assert_eq!(by_urn(&world, ORDERS).await["parent_id"], sales["id"]);

    let applied = with(
        resource("main", "sales"),
        json!({"id": null, "details": {"owner": "olga"}}),
    );
    let details =
        world.admin().post("/resources", applied).await.ok()["resource"]["details"].take();
    assert_eq!(
        details,
        with(sales["details"].clone(), json!({"owner": "olga"}))
    );

    provider["resources"][0]["filter"] = r#"$name != "tmp""#.into();
    world.admin().put(&provider_path(), provider).await.ok();
    google.state().policies.remove("acme:hr");
    google.state().policies.get_mut(SALES).unwrap().is_unlisted = true;
    assert_eq!(discover(&world).await["deleted"], 3);
    assert_eq!(
        live(&world, "/name").await,
        [fake_google::ROBOT, "orders", "projects/acme", "sales"]
    );
}
