//! What `appeals check` makes of discovered resources, tags and pinned versions, with no server.

use serde_json::{Value, json};

use super::provisioning::fake_center::{self, PROD};
use super::support::*;
use crate::cli::catalog::check::{Purpose, review};
use crate::cli::catalog::files::Catalog;

const ENV: &str = "$appeal.resource.details.__metadata.tags.env";

/// Every error and warning, one on each line.
pub fn findings(documents: Value) -> String {
    let mut catalog = Catalog::default();
    catalog.add_file("f.json", documents.to_string().as_bytes());
    let findings = review(&mut catalog, Purpose::Check);
    findings.iter().map(|it| format!("{it}\n")).collect()
}

fn reviewed_when(when: &str) -> Value {
    let more = json!({"when": when, "dont_allow_self_approval": true});
    json!({"id": "main", "steps": [with(manual("security", &["lee"]), more)]})
}

fn discovering() -> Value {
    let mut provider = fake_center::provider();
    provider["provisioning"]["discover"] = true.into();
    provider["resources"][0]["filter"] = r#"$name != "scratch""#.into();
    provider
}

#[test]
fn an_example_can_name_a_discovered_resource() {
    let policy = reviewed_when(&format!(r#"{ENV} != "sandbox""#));
    let run = |urn: &str, discovered: Value, status: &str, listed: Value| {
        let request = json!({"as": address("ana"), "resource": urn, "discovered": discovered, "role": "viewer", "duration": "1h"});
        let example = json!({"example": "e", "request": request, "expect": {"status": status}});
        findings(json!([policy, discovering(), example, listed]))
    };
    let tagged = |env: &str| json!({"type": "account", "metadata": {"tags": {"env": env}}});
    assert_eq!(run(PROD, tagged("sandbox"), "approved", Value::Null), "");
    assert_eq!(run(PROD, tagged("production"), "pending", Value::Null), "");
    assert_eq!(
        run(PROD, json!({"type": "account"}), "pending", Value::Null),
        ""
    );
    let listed = with(
        resource("main", "prod"),
        json!({"type": "account", "urn": PROD}),
    );
    assert_eq!(run("prod", tagged("sandbox"), "approved", listed), "");

    let mistakes = [
        (
            PROD,
            tagged("sandbox"),
            "expected pending, but got approved",
        ),
        (PROD, Value::Null, "request.discovered"),
        (PROD, json!({}), r#""account of main", "group of main""#),
        ("123", tagged("x"), "no provider in these files discovers"),
        (
            PROD,
            json!({"type": "account", "name": "scratch"}),
            "filter leaves it out",
        ),
    ];
    for (urn, discovered, words) in mistakes {
        assert_mentions(
            &run(urn, discovered, "pending", Value::Null),
            &["error", words],
        );
    }
}

#[test]
fn a_when_that_skips_its_step_for_an_untagged_account_gets_one_warning() {
    let cases = [
        (r#"ENV == "production""#, 1),
        (r#"ENV == "true""#, 1),
        (r#"ENV in ["production", "staging"]"#, 1),
        (r#"$appeal.role == "editor" && ENV == "production""#, 1),
        (
            r#"$appeal.resource.details?.__metadata?.tags["env"] == "production""#,
            1,
        ),
        (r#"ENV != "sandbox""#, 0),
        (r#"ENV == nil || ENV == "production""#, 0),
        (r#"(ENV ?? "production") == "production""#, 0),
    ];
    for (when, count) in cases {
        let found = findings(reviewed_when(&when.replace("ENV", ENV)));
        assert_eq!(found.lines().count(), count, "{when}: {found}");
        assert_eq!(found.matches("lacks the tag \"env\"").count(), count);
    }
}

#[test]
fn a_pin_gets_a_warning_unless_the_policys_document_states_that_version() {
    let cases = [
        (0, None, false),
        (1, None, true),
        (1, Some(2), true),
        (2, Some(2), false),
    ];
    for (pinned, stated, warns) in cases {
        let mut provider = provider("main");
        provider["resources"][0]["policy"]["version"] = pinned.into();
        let policy = with(automatic(), json!({"id": "main", "version": stated}));
        let found = findings(json!([policy, provider]));
        let expected = format!("warning: resources[0].policy: pins version {pinned}");
        assert_eq!(found.contains(&expected), warns, "{found}");
    }
}
