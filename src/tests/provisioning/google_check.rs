//! `provisioning check` against Google.

use serde_json::{Value, json};

use super::fake_google::{self, ROBOT, SALES};
use super::google::set_up;
use super::provider_path;
use crate::tests::support::*;

fn with_a_choice() -> Value {
    let mut provider = fake_google::provider();
    provider["provisioning"]["expiry_conditions"] = true.into();
    provider
}

/// The status and name of each check that is not ok.
async fn problems(world: &World, provider: Value) -> Vec<String> {
    let path = format!("{}/check", provider_path());
    let report = world
        .admin()
        .post(&path, json!({"config": provider}))
        .await
        .ok();
    list(&report["checks"])
        .iter()
        .filter(|check| check["status"] != "ok")
        .map(|check| format!("{}: {}", text(&check["status"]), text(&check["name"])))
        .collect()
}

#[tokio::test]
async fn a_sound_set_up_passes_and_is_asked_to_choose_about_conditions() {
    let (world, google) = set_up().await;
    assert_eq!(problems(&world, with_a_choice()).await, [""; 0]);
    assert_eq!(
        problems(&world, fake_google::provider()).await,
        ["warning: expiry conditions"]
    );
    assert_eq!(google.state().writes, 0);
}

#[tokio::test]
async fn a_set_up_that_can_read_but_not_write_fails() {
    let (world, google) = set_up().await;
    for (permission, resource_type) in [
        ("bigquery.datasets.update", "dataset"),
        ("bigquery.datasets.setIamPolicy", "dataset"),
        ("bigquery.tables.setIamPolicy", "table"),
        ("resourcemanager.projects.setIamPolicy", "project"),
        ("resourcemanager.organizations.setIamPolicy", "organization"),
        ("iam.serviceAccounts.setIamPolicy", "service_account"),
    ] {
        google.state().lacking = vec![permission];
        assert_eq!(
            problems(&world, with_a_choice()).await,
            [format!("failed: writing the type {resource_type}")]
        );
    }
}

#[tokio::test]
async fn a_datasets_own_access_list_can_give_what_its_project_does_not() {
    let (world, google) = set_up().await;
    google.state().lacking = vec!["bigquery.datasets.update"];
    let add = |entry| {
        google
            .state()
            .policies
            .get_mut(SALES)
            .unwrap()
            .entries
            .push(entry)
    };
    add(json!({"role": "WRITER", "userByEmail": ROBOT}));
    assert_eq!(
        problems(&world, with_a_choice()).await,
        ["failed: writing the type dataset"]
    );
    add(json!({"role": "OWNER", "groupByEmail": "admins@example.com"}));
    assert_eq!(
        problems(&world, with_a_choice()).await,
        ["warning: writing the type dataset"]
    );
    add(json!({"role": "OWNER", "userByEmail": ROBOT}));
    assert_eq!(problems(&world, with_a_choice()).await, [""; 0]);
}

#[tokio::test]
async fn before_the_catalog_has_resources_the_project_is_tested() {
    let world = World::new().await;
    let google = fake_google::start(&world).await;
    let world = world.provision(&google.url, with_a_choice(), &[]).await;
    google.state().lacking = vec![
        "resourcemanager.projects.setIamPolicy",
        "bigquery.tables.setIamPolicy",
    ];
    let mut problems = problems(&world, with_a_choice()).await;
    problems.retain(|problem| problem.contains("writing"));
    assert_eq!(
        problems,
        [
            "warning: writing the type table",
            "failed: writing the type project"
        ]
    );
}

#[tokio::test]
async fn a_role_that_is_unknown_or_disabled_fails() {
    let (world, _google) = set_up().await;
    for role in ["roles/mistyped", "roles/disabled"] {
        let provider = with_a_choice().to_string().replace("roles/browser", role);
        assert_eq!(
            problems(&world, provider.parse().unwrap()).await,
            [format!("failed: role {role}")]
        );
    }
}

/// The limits are those of IAM's discovery document. Without `--condition`, gcloud refuses to change a policy that has
/// conditions, or stops to ask.
#[test]
fn the_set_up_script_uses_ids_and_flags_that_google_accepts() {
    let script = include_str!("../../../docs/reference/google.md").replace("\\\n", " ");
    let word_after = |command: &str| {
        script
            .split_once(command)
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
    };
    let (pool, provider) = (
        word_after("workload-identity-pools create "),
        word_after("create-aws "),
    );
    for (id, lengths) in [
        (pool, 4..=32),
        (provider, 4..=32),
        (word_after("service-accounts create "), 6..=30),
    ] {
        assert!(lengths.contains(&id.len()), "{id}");
        assert!(
            id.bytes()
                .all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-')),
            "{id}"
        );
    }
    assert_eq!(
        word_after("create-cred-config "),
        format!("$POOL/providers/{provider}")
    );
    let bindings: Vec<_> = script
        .lines()
        .filter(|line| line.starts_with("gcloud") && line.contains("add-iam-policy-binding"))
        .collect();
    assert_eq!(bindings.len(), 2);
    assert!(
        bindings
            .iter()
            .all(|line| line.contains("--condition=None"))
    );
}
