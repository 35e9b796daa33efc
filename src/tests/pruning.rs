//! `appeals apply --prune`.

use clap::Parser;
use serde_json::{Value, json};

use super::provisioning::fake_center::{self, DEV, ON_CALL, PROD};
use super::support::*;
use crate::cli::catalog::apply::Apply;
use crate::cli::client::Client;
use crate::error::{Reason, Result};

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    apply: Apply,
}

/// Runs `appeals apply --json` on one file, so it never asks. Returns what it would print.
pub async fn apply(world: &World, documents: Value, flags: &[&str]) -> Result<Value> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("all.json"), format!("{documents:#}")).unwrap();
    let words = [&["apply", folder.path().to_str().unwrap()], flags].concat();
    let client = Client::in_process(world.app.clone(), &address("admin"))?;
    Box::pin(Arguments::parse_from(words).apply.execute(&client, true)).await
}

async fn urns(world: &World, kind: &str) -> Vec<String> {
    let mut urns = each(&world.admin().all(&format!("/{kind}"), kind).await, "/urn");
    urns.sort();
    urns
}

fn policy() -> Value {
    with(automatic(), json!({"id": "main"}))
}

#[tokio::test]
async fn pruning_needs_consent_and_deletes_only_what_the_files_do_not_hold() {
    let world = World::under(automatic()).await;
    world.add_catalog("old", automatic(), &["legacy"]).await;
    world.user("ana").grant("hr").await;
    let noop = json!({"type": "noop", "urn": "office", "resources": [{"type": "noop", "policy": {"id": "main"}}]});
    let files = json!([policy(), provider("main"), noop, resource("main", "sales")]);

    let before = world.items().await.len();
    let plan = apply(&world, files.clone(), &["--prune", "--dry-run"])
        .await
        .unwrap();
    assert_eq!(plan["deleted"], 3);
    let refusal = apply(&world, files.clone(), &["--prune"])
        .await
        .unwrap_err();
    assert_eq!(refusal.reason, Reason::WrongUsage);
    assert_mentions(&refusal.message, &["--yes"]);
    assert_eq!(world.items().await.len(), before);

    apply(&world, files.clone(), &["--yes"]).await.unwrap();
    assert_eq!(urns(&world, "resources").await.len(), 4);

    apply(&world, files.clone(), &["--prune", "--yes"])
        .await
        .unwrap();
    assert_eq!(urns(&world, "resources").await, ["acme:sales", "office"]);
    assert_eq!(urns(&world, "providers").await, ["main", "office"]);
    world.admin().get("/policies/old").await.ok();
    assert!(world.user("ana").has_access("hr").await);
    // With nothing left to delete, there is nothing to consent to.
    apply(&world, files, &["--prune"]).await.unwrap();

    apply(&world, resource("main", "hr"), &[]).await.unwrap();
    world.user("bob").grant("hr").await;
}

#[tokio::test]
async fn pruning_leaves_discovered_resources_alone() {
    let center = fake_center::start().await;
    let mut provider = fake_center::provider();
    provider["provisioning"]["discover"] = true.into();
    let by_hand = [["gone", "account", "444444444444"]];
    let world = World::new().await;
    let world = world
        .provision(&center.url, provider.clone(), &by_hand)
        .await;
    world.sweep().await;
    apply(&world, json!([policy(), provider]), &["--prune", "--yes"])
        .await
        .unwrap();
    assert_eq!(urns(&world, "resources").await, [PROD, DEV, ON_CALL]);
}

#[tokio::test]
async fn pruning_refuses_files_that_need_what_it_would_delete() {
    let world = World::under(automatic()).await;
    let requirement = json!({"on": {"role": "editor"}, "appeals": [{"resource": {"id": "hr"}, "role": "viewer"}]});
    let requiring = with(policy(), json!({"requirements": [requirement]}));
    let child = with(resource("main", "sales"), json!({"parent_id": "hr"}));
    let cases = [
        (json!([resource("main", "sales")]), "provider \"main\""),
        (json!([requiring, provider("main")]), "resource \"acme:hr\""),
        (json!([provider("main"), child]), "resource \"acme:hr\""),
    ];
    let before = world.items().await.len();
    for (files, named) in cases {
        let refusal = apply(&world, files, &["--prune", "--yes"])
            .await
            .unwrap_err();
        assert_mentions(&refusal.message, &["all.json:", named, "would delete"]);
    }
    assert_eq!(world.items().await.len(), before);
}
