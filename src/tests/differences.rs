//! The values before and after a change, and what widens access, in the catalog's history and in `apply`.

use serde_json::{Value, json};

use super::provisioning::{fake_webhook, provider_path};
use super::support::*;
use crate::cli::catalog::files::Catalog;
use crate::cli::catalog::plan::Plan;
use crate::cli::catalog::report::Report;
use crate::cli::client::Client;
use crate::domain::catalog::change::Subject;
use crate::domain::catalog::difference::Comparison;

/// The effect of each difference, or `harmless`.
fn effects(subject: Subject, before: &Value, after: &Value) -> String {
    let comparison = Comparison::of(subject, Some(before), Some(after)).unwrap();
    let effects = comparison
        .differences
        .iter()
        .map(|difference| difference.effect.as_ref().map_or("harmless", AsRef::as_ref));
    effects.collect::<Vec<_>>().join(" ")
}

/// Each case is a value before, a value after, the effect, and the effect of changing it back.
fn assert_effects(subject: Subject, record: fn(&Value) -> Value, cases: Value) {
    for case in list(&cases) {
        let (before, after) = (record(&case[0]), record(&case[1]));
        assert_eq!(effects(subject, &before, &after), case[2], "{case}");
        assert_eq!(effects(subject, &after, &before), case[3], "back: {case}");
    }
}

#[test]
fn a_change_to_a_step_is_harmless_only_if_a_rule_says_so() {
    let cases = json!([
        [{"approvers": ["a"]}, {"approvers": ["a", "group:all"]}, "widens", "harmless"],
        [{"approvers": ["a"]}, {"approvers": ["b"]}, "widens", "widens"],
        [{"min_approvals": 2}, {}, "widens", "harmless"],
        [{}, {"when": "x"}, "widens", "harmless"],
        [{"when": "x"}, {"when": "y"}, "may_widen", "may_widen"],
        [{"approve_if": "x"}, {"approve_if": "y"}, "may_widen", "may_widen"],
        [{"strategy": "manual"}, {"strategy": "auto"}, "widens", "may_widen"],
        [{"allow_failed": false}, {"allow_failed": true}, "widens", "harmless"],
        [{}, {"allow_slack_approval": true}, "widens", "harmless"],
        [{"dont_allow_self_approval": true}, {}, "widens", "harmless"],
        [{"dont_allow_earlier_approvers": true}, {}, "widens", "harmless"],
        [{"description": "a"}, {"description": "b"}, "harmless", "harmless"],
        [{}, {"a_later_field": 1}, "may_widen", "may_widen"],
    ]);
    let policy = |step: &Value| json!({"steps": [with(json!({"name": "lead"}), step.clone())]});
    assert_effects(Subject::Policy, policy, cases);
}

#[test]
fn fewer_steps_and_looser_limits_widen_a_policy() {
    let [a, b] = ["a", "b"].map(|name| json!({"name": name}));
    let cases = json!([
        [{"steps": [a, b]}, {"steps": [b]}, "widens", "harmless"],
        [{"steps": [a, b]}, {"steps": [b, a]}, "may_widen", "may_widen"],
        [{}, {"appeal": {"allow_on_behalf": true, "allow_permanent_access": false}}, "widens", "may_widen"],
        [{}, {"requirements": [{"on": {}}]}, "may_widen", "may_widen"],
        [{}, {"labels": {"team": "x"}}, "harmless", "harmless"],
    ]);
    assert_effects(Subject::Policy, Value::clone, cases);

    let options = |values: &[&str]| json!({"duration_options": values.iter().map(|it| json!({"value": it})).collect::<Vec<_>>()});
    let cases = json!([
        [{"max_duration": "24h"}, {"max_duration": "2d"}, "widens", "harmless"],
        [{"max_duration": "24h"}, {}, "widens", "harmless"],
        [{"pending_timeout": "24h"}, {}, "widens", "harmless"],
        [options(&["8h"]), options(&["8h", "0h"]), "widens", "harmless"],
        [options(&["8h"]), options(&[]), "widens", "harmless"],
        [options(&["8h"]), options(&["1h", "8h"]), "harmless", "harmless"],
        [{"allow_active_access_extension_in": "1h"}, {"allow_active_access_extension_in": "1d"}, "widens", "harmless"],
        [{"questions": [{"key": "k", "required": true}]}, {"questions": [{"key": "k"}]}, "widens", "harmless"],
        [{"questions": [{"key": "k", "required": true}]}, {}, "widens", "harmless"],
    ]);
    assert_effects(Subject::Policy, |rules| json!({"appeal": rules}), cases);
}

#[test]
fn more_permissions_or_more_eligible_people_widen_a_role() {
    let cases = json!([
        [{"permissions": ["Read"]}, {"permissions": ["Read", "Admin"]}, "widens", "harmless"],
        [{"eligible": ["group:sre"]}, {"eligible": ["group:sre", "group:all"]}, "widens", "harmless"],
        [{"eligible": ["group:sre"]}, {}, "widens", "harmless"],
        [{"policy": {"id": "strict"}}, {}, "may_widen", "may_widen"],
        [{"policy": {"id": "p", "version": 1}}, {"policy": {"id": "p", "version": 2}}, "may_widen", "may_widen"],
        [{"name": "a"}, {"name": "b"}, "harmless", "harmless"],
        [{}, {"a_later_field": 1}, "may_widen", "may_widen"],
        [{"id": "old"}, {"id": "new"}, "widens harmless", "widens harmless"],
    ]);
    let provider = |role: &Value| json!({"resources": [{"type": "account", "roles": [with(json!({"id": "r"}), role.clone())]}]});
    assert_effects(Subject::Provider, provider, cases);

    let cases = json!([
        [{"is_deleted": true}, {}, "widens", "harmless"],
        [{}, {"details": {"is_pii": false}}, "may_widen", "may_widen"],
        [{"revision": 1}, {"revision": 2}, "", ""],
    ]);
    assert_effects(Subject::Resource, Value::clone, cases);
}

async fn newest_entry(world: &World) -> Value {
    let history = world
        .admin()
        .all("/catalog/history?order_by=created_at", "history")
        .await;
    list(&history).last().unwrap().clone()
}

#[tokio::test]
async fn the_dry_run_and_the_history_show_the_same_values() {
    let world = World::under(one_step()).await;
    let mut widened = provider("main");
    widened["resources"][0]["roles"][0]["permissions"] = json!(["OWNER"]);
    let mut catalog = Catalog::default();
    catalog.add_file("provider.json", widened.to_string().as_bytes());
    let client = Client::in_process(world.app.clone(), &address("admin")).unwrap();
    let plan = Plan::make(&catalog, &client).await.unwrap();
    let report = Report {
        plan: &plan,
        pruning: None,
        is_dry_run: true,
    };
    assert_eq!(
        report.lines(),
        [
            "update provider main (resources)",
            "  resources[dataset].roles[viewer].permissions",
            r#"    - ["READER"]"#,
            r#"    + ["OWNER"]"#,
            r#"    ! widens access: adds "OWNER""#,
            "changes that widen access: 1, that may widen it: 0",
        ]
    );

    world.admin().put(&provider_path(), widened).await.ok();
    let entry = newest_entry(&world).await;
    assert_eq!(entry["changed_fields"], json!(["resources"]));
    assert_eq!(
        entry["differences"],
        report.to_json()["changes"][0]["differences"]
    );

    // A provider has no versions, so only the history can say what a deleted one gave.
    world
        .admin()
        .send("DELETE", &provider_path(), "")
        .await
        .ok();
    assert_mentions(&newest_entry(&world).await.to_string(), &["OWNER"]);
}

#[tokio::test]
async fn the_history_says_that_a_secret_changed_and_never_stores_it() {
    let world = World::under(one_step()).await;
    let policy = |secret: &str| {
        let url = format!("https://example.com/{{user_id}}?key={secret}");
        let config = json!({"url": url, "headers": {"x-key": secret}, "auth": {"type": "bearer", "token": secret}});
        with(
            one_step(),
            json!({"iam": {"provider": "http", "config": config}}),
        )
    };
    for secret in ["hunter1", "hunter2"] {
        world
            .admin()
            .put("/policies/main", policy(secret))
            .await
            .ok();
    }
    assert_eq!(
        each(&newest_entry(&world).await["differences"], "/field"),
        [
            "iam.config.auth.token",
            "iam.config.headers.x-key",
            "iam.config.url"
        ]
    );
    world.admin().put("/policies/main", one_step()).await.ok();

    let key = fake_webhook::secret();
    let block =
        json!({"kind": "webhook", "url": "https://example.com/?key=hunter3", "secret": key});
    let hooked = with(provider("main"), json!({"provisioning": block}));
    world.admin().put(&provider_path(), hooked).await.ok();
    world
        .admin()
        .send("DELETE", &provider_path(), "")
        .await
        .ok();
    let stored = json!(world.items_of("catalog_change").await).to_string();
    assert!(!stored.contains("hunter") && !stored.contains(&key));
}

#[tokio::test]
async fn large_changes_are_shortened_and_users_keys_keep_their_spelling() {
    let world = World::under(one_step()).await;
    let owners = |from: usize| {
        (from..from + 1000)
            .map(|n| address(&format!("o{n}")))
            .collect::<Vec<_>>()
    };
    for from in [0, 1] {
        let details = json!({"owners": owners(from), "notes": "é".repeat(5000 + from)});
        world
            .admin()
            .put("/resources/hr", json!({"details": details}))
            .await
            .ok();
    }
    let differences = newest_entry(&world).await["differences"].take();
    assert!(differences.to_string().len() < 3000, "{differences}");
    assert_eq!(
        ["field", "before", "after", "is_shortened"].map(|field| differences[1][field].clone()),
        [
            json!("details.owners"),
            json!([address("o0")]),
            json!([address("o1000")]),
            json!(true)
        ]
    );

    let details: serde_json::Map<_, _> = (0..2000)
        .map(|n| (format!("k{n}"), json!({"a_b": n})))
        .collect();
    world
        .admin()
        .put("/resources/sales", json!({"details": details}))
        .await
        .ok();
    let history = world
        .admin()
        .in_camel_case()
        .get("/catalog/history?subjectId=sales")
        .await
        .ok();
    let entry = &history["history"][0];
    assert!(entry.to_string().len() < 34 * 1024);
    assert_eq!(
        entry["omittedDifferences"],
        2000 - list(&entry["differences"]).len()
    );
    assert_eq!(entry["differences"][0]["after"], json!({"a_b": 0}));
}

/// Leaves history entries with a shortened difference and with omitted ones, on a resource of the provider `main`.
pub async fn store_examples(world: &World) {
    let many = (0..9).map(|n| (format!("k{n}"), json!("x".repeat(4000))));
    let many: serde_json::Map<_, _> = many.collect();
    for details in [json!({}), json!({"notes": "x".repeat(6000)}), many.into()] {
        let compared = with(resource("main", "compared"), json!({"details": details}));
        world.admin().post("/resources", compared).await.ok();
    }
}

#[tokio::test]
async fn the_examples_for_a_dump_store_each_field_of_a_difference() {
    let world = World::under(one_step()).await;
    store_examples(&world).await;
    let stored = json!(world.items_of("catalog_change").await).to_string();
    assert_mentions(
        &stored,
        &["is_shortened", "omitted_differences", "may_widen"],
    );
}
