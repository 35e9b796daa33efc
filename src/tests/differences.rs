//! The values before and after a change, and what widens access, in the catalog's history and in `apply`.

use serde_json::{Value, json};

use super::support::*;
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
