//! Catalog files, through `check` and `apply`. `tests/processes` has the commands themselves.

use serde_json::{Value, json};

use super::support::*;
use crate::cli::catalog::apply::carry_out;
use crate::cli::catalog::check::{Purpose, review};
use crate::cli::catalog::files::Catalog;
use crate::cli::catalog::plan::Plan;
use crate::cli::client::Client;
use crate::error::Result;

const GUARDIAN: [(&str, &str); 3] = [
    (
        "resources.json",
        include_str!("../../tests/data/guardian/resources.json"),
    ),
    (
        "provider.yaml",
        include_str!("../../tests/data/guardian/provider.yaml"),
    ),
    (
        "policies.yaml",
        include_str!("../../tests/data/guardian/policies.yaml"),
    ),
];

fn catalog(files: &[(&str, &str)], save: fn(&str) -> Vec<u8>) -> Catalog {
    let mut catalog = Catalog::default();
    files
        .iter()
        .for_each(|(name, text)| catalog.add_file(name, &save(text)));
    catalog
}

fn findings(text: &str) -> Vec<String> {
    review(
        &mut catalog(&[("f.yaml", text)], |text| text.into()),
        Purpose::Check,
    )
    .iter()
    .map(ToString::to_string)
    .collect()
}

/// Returns how many records it wrote.
async fn apply(world: &World, mut catalog: Catalog) -> Result<usize> {
    let findings = review(&mut catalog, Purpose::Apply);
    assert!(
        findings.iter().all(|finding| !finding.is_fault),
        "{findings:?}"
    );
    let client = Client::in_process(world.app.clone(), &address("admin"))?;
    let plan = Plan::make(&catalog, &client).await?;
    carry_out(&plan, &client, "test", |_| {})
        .await
        .map(|()| plan.stages.iter().flatten().count())
}

#[tokio::test]
async fn guardians_files_load_unchanged_and_mean_the_same_however_they_are_saved() {
    let world = World::new().await;
    assert_eq!(
        apply(&world, catalog(&GUARDIAN, |text| text.into()))
            .await
            .unwrap(),
        6
    );
    let savers: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").into(),
        |text| {
            format!("\u{feff}{text}")
                .replace('\n', "\r\n")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for save in savers {
        assert_eq!(apply(&world, catalog(&GUARDIAN, save)).await.unwrap(), 0);
    }
    let sales = world.admin().get("/resources?urn=acme:sales").await.ok()["resources"][0].take();
    assert_eq!(
        (
            &sales["parent_id"],
            world
                .admin()
                .get(&format!("/resources?parent_id={}", text(&sales["id"])))
                .await
                .ok()["total"]
                .take()
        ),
        (&json!("99"), json!(1))
    );
    let body = json!({"resources": [{"id": sales["id"], "role": "viewer", "options": {"duration": "168h"}}]});
    let appeal = world.user("ana").post("/appeals", body).await.ok()["appeals"][0].take();
    assert_eq!(
        appeal["permissions"],
        json!([r#"{"name":"roles/bigquery.dataViewer","type":"predefined"}"#])
    );
    world
        .user("lee")
        .approve(&text(&appeal["id"]), "lead")
        .await
        .ok();
    world
        .user("olga")
        .approve(&text(&appeal["id"]), "owner")
        .await
        .ok();
    assert!(world.user("ana").has_access("99").await);
}

#[tokio::test]
async fn apply_sees_a_changed_secret_and_writes_nothing_when_a_reference_is_missing() {
    let world = World::new().await;
    let apply_json = async |documents: Value| {
        apply(
            &world,
            catalog(&[("f.json", &format!("{documents:#}"))], |text| text.into()),
        )
        .await
    };
    let policy = |token: &str| {
        let config =
            json!({"url": "https://example.com", "auth": {"type": "bearer", "token": token}});
        with(
            one_step(),
            json!({"id": "main", "iam": {"provider": "http", "config": config}}),
        )
    };
    let mut pinned = provider("main");
    pinned["resources"][0]["policy"]["version"] = 2.into();
    assert_mentions(
        &apply_json(json!([policy("one"), pinned]))
            .await
            .unwrap_err()
            .to_string(),
        &["f.json:", "version 1, not 2"],
    );
    assert_mentions(
        &apply_json(json!([policy("one"), resource("absent", "x")]))
            .await
            .unwrap_err()
            .to_string(),
        &["absent"],
    );
    assert_eq!(world.items().await.len(), 0);
    for (token, writes) in [("one", 1), ("one", 0), ("two", 1)] {
        assert_eq!(apply_json(policy(token)).await.unwrap(), writes);
    }
}

#[test]
fn an_error_is_reported_on_its_line() {
    let policy = "id: p\nsteps:\n  - name: gate\n    strategy: auto\n";
    let bomb: String = (1..40)
        .map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1))
        .collect();
    let faulty = [
        (
            format!("{policy}    approve_if: 1 +\n"),
            "f.yaml:5: error: steps[0].approve_if: step \"gate\"",
        ),
        (
            format!("{policy}    aproveIf: true\n"),
            "f.yaml:5: error: steps[0].aproveIf: unknown key",
        ),
        (
            format!("{policy}    strategy: manual\n"),
            "f.yaml:5: error: the key \"strategy\" is given twice",
        ),
        (
            format!("{policy}    approve_if: !Ref x\n"),
            "f.yaml:5: error: the tag \"Ref\"",
        ),
        (
            format!("{policy}    approve_if: true\nappeal_config:\n  - allow_on_behalf: maybe\n"),
            "f.yaml:7: error: appeal_config.allow_on_behalf",
        ),
        (
            format!("{policy}    approve_if: true\n---\n{policy}    approve_if: true\n"),
            "f.yaml:7: error: id: is also given at f.yaml:1",
        ),
        (
            "# none\n---\nid: p\nstep: []\n".into(),
            "f.yaml:3: error: cannot tell what this is",
        ),
        (
            "id: p\nsteps: ]\n".into(),
            "f.yaml:2: error: not valid YAML",
        ),
        (
            format!("a0: &a0 x\n{bomb}"),
            "f.yaml:21: error: aliases may repeat",
        ),
        ("- ".repeat(100), "f.yaml:1: error: a document may nest"),
    ];
    for (text, expected) in faulty {
        let found = findings(&text);
        assert!(
            found.len() == 1 && found[0].starts_with(expected),
            "{expected} is not {found:?}"
        );
    }
}

#[test]
fn risks_and_ignored_keys_are_reported() {
    let text = "id: p\nsteps:\n  - name: a/b\n    strategy: manual\n    when: $appeal.resource.detail.pii\n    approvers: [$appeal.details.boss]\n\
                ---\ntype: t\nurn: u\ncredentials: abc\nresources: {type: d, policy: {id: p}, roles: [{id: r}], filter: x}\n\
                ---\n{provider_type: t, provider_urn: u, type: d, urn: x, details: {public: no}}\n";
    let expected = [
        (3, "API Gateway"),
        (5, "no field \"detail\""),
        (6, "self-approval"),
        (6, "choose the approver"),
        (10, "credentials"),
        (11, "filter"),
        (13, "counts as true"),
    ];
    let found = findings(text);
    assert_eq!(found.len(), expected.len(), "{found:?}");
    found
        .iter()
        .zip(expected)
        .for_each(|(finding, (line, words))| {
            assert_mentions(finding, &[&format!(":{line}: warning"), words])
        });
}

#[test]
fn a_requirement_on_a_resource_that_is_not_there_is_a_warning() {
    let warned = |text: &str| {
        findings(text)
            .iter()
            .any(|finding| finding.contains("appeals[0].resource"))
    };
    assert!(warned(GUARDIAN[2].1) && !warned(&[GUARDIAN[2].1, GUARDIAN[0].1].join("---\n")));
}

#[test]
fn an_example_that_no_longer_holds_is_an_error() {
    let demo = [
        include_str!("../../infra/groups.yaml"),
        include_str!("../../infra/policies.yaml"),
        include_str!("../../infra/providers.yaml"),
        include_str!("../../infra/resources.yaml"),
    ]
    .join("---\n");
    let examples = include_str!("../../infra/examples.yaml");
    assert_eq!(
        findings(&format!("{demo}---\n{examples}")),
        Vec::<String>::new()
    );
    let changes = [
        ("[olga@example.com] }", "[omar@example.com] }", "approvers"),
        ("status: approved", "status: pending", "status"),
        ("error: ticket", "error: other", "refused"),
    ];
    for (old, new, named) in changes {
        assert_mentions(
            &findings(&format!("{demo}---\n{}", examples.replace(old, new))).concat(),
            &["error", "example", named],
        );
    }
}

#[test]
fn a_json_number_where_text_is_wanted_is_never_another_id() {
    let read = |number| crate::json::read::<String>(&crate::json::parse(number).unwrap()).ok();
    let numbers = ["99", "99.0", "1.5", "123456789012345678901234"];
    assert_eq!(json!(numbers.map(read)), json!(["99", "99", "1.5", null]));
}

#[test]
fn an_unquoted_value_keeps_its_text_where_text_is_wanted() {
    let text = "{id: 0123, provider_type: t, provider_urn: 1.10, type: d, urn: no, labels: {a: 1e3}, details: {n: 7, zip: 01234, quoted: '7'}}";
    let read = serde_json::to_value(
        &catalog(&[("f.yaml", text)], |text| text.into()).resources[0]
            .value
            .input,
    )
    .unwrap();
    let expected =
        json!(["0123", "1.10", "no", {"a": "1e3"}, {"n": 7, "zip": "01234", "quoted": "7"}]);
    assert_eq!(
        json!(["id", "provider_urn", "urn", "labels", "details"].map(|field| &read[field])),
        expected
    );
}
