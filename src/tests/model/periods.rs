//! The invariants of scheduled starts and shortened approvals. Starts and durations are taken from what callers
//! sent, so a fault cannot hide by losing them.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::Ledger;
use crate::tests::scheduled_start::{hours, time};
use crate::tests::support::text;
use crate::time::{Time, parse_duration};

pub type Histories = BTreeMap<String, Vec<Value>>;

/// The time of the appeal's last approval, if it had one.
pub fn approval_time(history: &[Value]) -> Option<Time> {
    let approval = history.iter().find(|it| it["action"] == "appeal.approved");
    approval.map(|entry| time(&entry["time"]))
}

/// No access exists before its start, or after the end that was requested or the shortest that an approver gave.
/// Required access is also bound by the start and the shortened end of the appeal that required it.
pub fn violations(
    appeals: &[Value],
    histories: &Histories,
    ledger: &Ledger,
    now: Time,
) -> Vec<String> {
    let start_of = |appeal: &Value| {
        let approved = approval_time(&histories[&text(&appeal["id"])])?;
        let requested = ledger.starts.get(&text(&appeal["description"]));
        Some(requested.map_or(approved, |start| approved.max(*start)))
    };
    let shortened_end_of = |appeal: &Value| {
        let id = text(&appeal["id"]);
        // An approval whose answer was lost is known only from the history.
        let votes = histories[&id]
            .iter()
            .filter(|it| text(&it["action"]).starts_with("step."));
        let stored = votes.filter_map(|vote| length(&vote["value"]));
        let acknowledged = ledger.shortened.iter().filter(|(appeal, _)| *appeal == id);
        let shortest = stored
            .chain(acknowledged.map(|(_, length)| *length))
            .min()?;
        Some(start_of(appeal)? + shortest)
    };
    let mut violations = Vec::new();
    for appeal in appeals {
        let id = &appeal["id"];
        let is_overdue = |start: Time| now - start > TimeDelta::minutes(1);
        if appeal["is_scheduled"] == true && start_of(appeal).is_none_or(is_overdue) {
            violations.push(format!("{id} has not started"));
        }
        let Some(grant) = appeal.get("grant") else {
            continue;
        };
        let requested = length(&appeal["options"]["duration"]).zip(start_of(appeal));
        let parent = appeals.iter().find(|it| it["id"] == appeal["required_by"]);
        let bound_by = || [appeal].into_iter().chain(parent);
        if bound_by().any(|it| start_of(it).is_none_or(|start| time(&grant["created_at"]) < start))
        {
            violations.push(format!("{id} gave access before its start"));
        }
        let ends = bound_by().filter_map(shortened_end_of);
        let end = ends
            .chain(requested.map(|(length, start)| start + length))
            .min();
        if grant.get("expiration_date").map(time) != end {
            violations.push(format!("{id} does not end at {end:?}"));
        }
    }
    violations
}

fn length(duration: &Value) -> Option<TimeDelta> {
    parse_duration(duration.as_str()?).ok()
}

#[test]
fn access_that_is_early_or_too_long_is_a_finding() {
    let hour = |count| Time::UNIX_EPOCH + hours(count);
    let ledger = Ledger {
        starts: [("request".into(), hour(5))].into(),
        shortened: vec![("a".into(), hours(1))],
        ..Ledger::default()
    };
    let histories = [(
        "a".into(),
        vec![json!({"action": "appeal.approved", "time": hour(0)})],
    )]
    .into();
    for (from, to, findings) in [(5, 6, 0), (4, 6, 1), (5, 7, 1)] {
        let grant = json!({"created_at": hour(from), "expiration_date": hour(to)});
        let appeal = json!({"id": "a", "description": "request", "options": {"duration": "2h"}, "grant": grant});
        assert_eq!(
            violations(&[appeal], &histories, &ledger, hour(9)).len(),
            findings
        );
    }
}
