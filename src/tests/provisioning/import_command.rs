//! `appeals import`, from a provider and from a saved answer of Guardian's.

use clap::Parser;
use serde_json::{Value, json};

use super::drift::set_up;
use super::fake_center::{DEV, PROD, access};
use super::import::imported;
use crate::cli::client::Client;
use crate::cli::operate::import::Import;
use crate::error::{Reason, Result};
use crate::tests::support::*;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    import: Import,
}

/// Runs with `--json`, which never asks a terminal.
async fn run(world: &World, arguments: &[&str]) -> Result<()> {
    let client = Client::in_process(world.app.clone(), &address("admin")).unwrap();
    let command = Command::try_parse_from(["import"].iter().chain(arguments)).unwrap();
    command.import.run(&client, true).await
}

async fn run_on_file(world: &World, contents: &str, arguments: &[&str]) -> Result<()> {
    let path = std::env::temp_dir().join(format!("{}.json", crate::domain::new_id()));
    std::fs::write(&path, contents).unwrap();
    let outcome = run(world, &[&[path.to_str().unwrap()], arguments].concat()).await;
    std::fs::remove_file(path).unwrap();
    outcome
}

async fn grants(world: &World) -> Value {
    world.admin().get("/grants?order_by=created_at").await.ok()
}

#[tokio::test]
async fn a_providers_access_is_imported_only_with_a_stated_end_and_a_confirmation() {
    let (world, center) = set_up().await;
    center
        .state()
        .held
        .extend([access(PROD, "ana", "Read"), access(DEV, "bob", "Read")]);
    for arguments in [&["main", "--yes"][..], &["main", "--duration", "7d"]] {
        assert_eq!(
            run(&world, arguments).await.unwrap_err().reason,
            Reason::WrongUsage
        );
    }
    run(&world, &["main", "--permanent", "--dry-run", "--yes"])
        .await
        .unwrap();
    assert!(imported(&grants(&world).await).is_empty());

    run(
        &world,
        &["main", "--duration", "7d", "--resource", DEV, "--yes"],
    )
    .await
    .unwrap();
    run(&world, &["main", "--permanent", "--yes"])
        .await
        .unwrap();
    let all = grants(&world).await;
    assert_eq!(imported(&all), ["ana viewer prod", "bob viewer dev"]);
    assert_eq!(
        json!([
            all["grants"][0]["is_permanent"],
            all["grants"][1]["is_permanent"]
        ]),
        json!([false, true])
    );

    center.state().has_released_role = true;
    let partial = run(&world, &["main", "--permanent", "--yes"]).await;
    assert_eq!(partial.unwrap_err().reason, Reason::ImportIncomplete);
}

/// One grant as Guardian lists it. Its resource's id is not ours.
fn saved(person: &str, more: Value) -> Value {
    let resource = json!({"id": "theirs", "provider_type": "bigquery", "provider_urn": "main", "type": "dataset", "urn": "acme:sales", "name": "sales", "details": {}});
    let grant = json!({
        "id": "7", "status": "active", "status_in_provider": "active", "source": "appeal", "appeal_id": "8",
        "account_id": address(person), "account_type": "user", "resource_id": "theirs", "resource": resource,
        "role": "viewer", "permissions": ["READER"], "expiration_date": "2099-01-02T03:04:05Z",
        "owner": address("olga"), "created_by": address("olga"), "created_at": "2020-01-01T00:00:00Z", "appeal": {"id": "8"},
    });
    with(grant, more)
}

#[tokio::test]
async fn a_file_in_either_spelling_keeps_each_grants_end_and_owner() {
    let file = json!({"total": 7, "grants": [
        saved("ana", json!({})),
        saved("bob", json!({"is_permanent": true, "expiration_date": "0001-01-01T00:00:00Z", "owner": ""})),
        saved("etl", json!({"account_type": "serviceAccount", "owner": address("left")})),
        saved("inactive", json!({"status": "inactive"})),
        saved("expired", json!({"expiration_date": "2020-01-01T00:00:00Z"})),
        saved("widened", json!({"permissions": ["OTHER"]})),
        saved("elsewhere", json!({"resource": null})),
    ]})
    .to_string();
    let camel = [
        "account_id",
        "account_type",
        "resource_id",
        "provider_type",
        "provider_urn",
        "is_permanent",
        "expiration_date",
    ]
    .iter()
    .fold(file.clone(), |file, key| {
        let (first, second) = key.split_once('_').unwrap();
        file.replace(
            key,
            &format!("{first}{}{}", second[..1].to_uppercase(), &second[1..]),
        )
    });
    for file in [file, format!("\u{feff}{camel}")] {
        let world = World::under(one_step()).await;
        world
            .admin()
            .post("/offboard", json!({"email": address("left")}))
            .await
            .ok();
        for _ in 0..2 {
            run_on_file(&world, &file, &["--yes"]).await.unwrap();
        }
        let all = grants(&world).await;
        let kept = list(&all["grants"])
            .iter()
            .map(|it| json!([it["account_id"], it["expiration_date"], it["owner"]]));
        assert_eq!(
            kept.collect::<Value>(),
            json!([
                [address("ana"), "2099-01-02T03:04:05Z", address("olga")],
                [address("bob"), null, address("bob")],
                [address("etl"), "2099-01-02T03:04:05Z", address("admin")],
            ])
        );
    }
}

#[tokio::test]
async fn a_faulty_file_imports_nothing_and_the_error_names_the_place() {
    let world = World::under(one_step()).await;
    let with_fault =
        |fault| json!({"grants": [saved("ana", json!({})), saved("bob", fault)]}).to_string();
    for (file, words) in [
        (
            with_fault(json!({"expiration_date": null})),
            &["grants[1]", "--permanent"][..],
        ),
        (
            with_fault(json!({"expiration_date": "01/02/2099"})),
            &["grants[1].expiration_date"],
        ),
        (
            with_fault(json!({"status": "pending"})),
            &["grants[1].status", "pending"],
        ),
        (with_fault(json!({"role": null})), &["grants[1]", "role"]),
        (json!({"appeals": []}).to_string(), &["no list of `grants`"]),
    ] {
        assert_mentions(
            &run_on_file(&world, &file, &["--yes"])
                .await
                .unwrap_err()
                .message,
            words,
        );
    }
    assert!(imported(&grants(&world).await).is_empty());
}

#[tokio::test]
async fn a_file_adds_no_access_that_a_readable_target_lacks() {
    let (world, center) = set_up().await;
    center.state().held.insert(access(PROD, "ana", "Read"));
    let on_prod = json!({"resource": null, "resource_id": "prod", "permissions": ["Read"]});
    let file = json!([saved("ana", on_prod.clone()), saved("bob", on_prod)]).to_string();
    run_on_file(&world, &file, &["--yes"]).await.unwrap();
    world.follow_stream().await;
    assert_eq!(imported(&grants(&world).await), ["ana viewer prod"]);
    assert_eq!(center.state().held.len(), 1);
}

#[tokio::test]
async fn a_stated_end_is_only_for_the_grants_that_have_none_and_are_not_permanent() {
    let world = World::under(one_step()).await;
    let file = json!({"grants": [
        saved("ana", json!({"expiration_date": null})),
        saved("bob", json!({"expiration_date": null, "is_permanent": true})),
    ]});
    let arguments = ["--duration", "30d", "--yes"];
    run_on_file(&world, &file.to_string(), &arguments)
        .await
        .unwrap();
    let all = grants(&world).await;
    let permanent = list(&all["grants"]).iter().map(|it| &it["is_permanent"]);
    assert_eq!(permanent.collect::<Vec<_>>(), [false, true]);
}
