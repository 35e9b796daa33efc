//! Decides whether a change to one value of the catalog widens access: whether more people can get it, or get more,
//! for longer or with less review.
//!
//! Only a change that is known to be harmless goes unmarked, so a field without a rule here "may widen".

use std::collections::HashSet;

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::subject::Subject;
use crate::domain::named_enum;
use crate::error::choices;
use crate::json::Json;
use crate::time::parse_duration;

named_enum!(Effect { Widens = "widens", MayWiden = "may_widen" });

/// How many added items a note names.
const MOST_NAMED: usize = 5;

/// Text that people read and no rule does.
const DESCRIPTIVE: [&str; 13] = [
    "title",
    "description",
    "steps[].title",
    "steps[].description",
    "steps[].rejection_reason",
    "appeal.questions[].question",
    "appeal.questions[].description",
    "parameters[].label",
    "parameters[].description",
    "resources[].roles[].name",
    "resources[].roles[].description",
    "resources[].roles[].instructions",
    "resources[].roles[].url",
];

/// Lists whose order decides nothing.
const UNORDERED: [&str; 4] = [
    "resources",
    "resources[].roles",
    "parameters",
    "appeal.questions",
];

/// An effect and the reason for it, or `None` for a change that cannot widen access.
type Verdict = Option<(Effect, String)>;

/// `pattern` is the value's path without the keys of list items, such as `steps[].when`. An absent value is null.
pub fn classify(subject: Subject, pattern: &str, before: &Json, after: &Json) -> Verdict {
    if subject == Subject::Resource {
        return of_resource(pattern, after);
    }
    let is_label = pattern == "labels" || pattern.starts_with("labels.");
    if is_label || DESCRIPTIVE.contains(&pattern) || UNORDERED.contains(&pattern) {
        return None;
    }
    if let Some(field) = pattern.strip_prefix("steps[].") {
        return of_step(field, before, after);
    }
    if let Some(field) = pattern.strip_prefix("resources[].roles[].") {
        return of_role(field, before, after);
    }
    if let Some(field) = pattern.strip_prefix("appeal.") {
        return of_appeal_rules(field, before, after);
    }
    match pattern {
        "type" | "urn" => None,
        "steps" => may_widen("the steps run in another order"),
        "steps[]" => widens_if(after.is_absent(), "the step is removed"),
        "resources[]" => widens_if(
            before.is_absent(),
            "a new type of resource can be requested",
        ),
        "resources[].roles[]" => widens_if(before.is_absent(), "a new role can be requested"),
        "parameters[]" | "parameters[].required" => of_required_answer(before),
        "allowed_account_types" => widens_by_additions(before, after),
        "members" => widens_by_additions(before, after)
            .or_else(|| may_widen("a step may apply only to the group's members")),
        "appeal" if subject == Subject::Policy => {
            may_widen("the policy's limits are gone, and the provider's apply")
        }
        "appeal" => None,
        "requirements" => may_widen("requirements give further grants"),
        "resources[].filter" => may_widen("discovery may keep more resources"),
        _ if pattern.starts_with("resources[].policy") => may_widen(OTHER_POLICY),
        _ if pattern.starts_with("iam") => may_widen("steps decide by the directory's answer"),
        _ if pattern.starts_with("provisioning") => {
            may_widen("it changes how grants become real access")
        }
        _ if pattern.starts_with("source") => may_widen("the members come from elsewhere"),
        _ => may_widen(UNKNOWN),
    }
}

const OTHER_POLICY: &str = "another policy or version decides";
const UNKNOWN: &str = "its effect cannot be worked out";

fn of_resource(pattern: &str, after: &Json) -> Verdict {
    match pattern {
        "is_deleted" => widens_if(!is_true(after), "the resource can be requested again"),
        _ => may_widen("policies can read this value"),
    }
}

fn of_step(field: &str, before: &Json, after: &Json) -> Verdict {
    let quorum = |value: &Json| match value {
        Json::Number(count) => count.as_u64().unwrap_or(1),
        _ => 1,
    };
    match field {
        "approvers" => widens_by_additions(before, after),
        "min_approvals" => widens_if(quorum(after) < quorum(before), "fewer approvals are needed"),
        "strategy" if after.as_str() == Some("auto") => widens("no person decides the step"),
        "strategy" => may_widen("approvers can pass what the condition rejected"),
        "when" if after.is_absent() => None,
        "when" if before.is_absent() => widens("the step can now be skipped"),
        "when" => may_widen("the step may be skipped more often"),
        "approve_if" => may_widen("the step may approve more"),
        "allow_failed" => widens_if(is_true(after), "failing the step no longer rejects"),
        "allow_slack_approval" => widens_if(is_true(after), "the step can be approved from Slack"),
        "dont_allow_self_approval" => {
            widens_if(!is_true(after), "people can approve their own appeals")
        }
        "dont_allow_earlier_approvers" => {
            widens_if(!is_true(after), "one person can approve several steps")
        }
        _ => may_widen(UNKNOWN),
    }
}

fn of_role(field: &str, before: &Json, after: &Json) -> Verdict {
    match field {
        "permissions" => widens_by_additions(before, after),
        // A role without an `eligible` list is open to everyone.
        "eligible" if before.items().is_empty() => None,
        "eligible" if after.items().is_empty() => widens("everyone can request the role"),
        "eligible" => widens_by_additions(before, after),
        _ if field.starts_with("policy") => may_widen(OTHER_POLICY),
        _ => may_widen(UNKNOWN),
    }
}

fn of_appeal_rules(field: &str, before: &Json, after: &Json) -> Verdict {
    match field {
        "allow_on_behalf" => widens_if(is_true(after), "people can request for others"),
        "allow_permanent_access" => widens_if(is_true(after), "access can be permanent"),
        "allow_creator_details_failure" => {
            widens_if(is_true(after), "a request goes on when the directory fails")
        }
        "max_duration" => widens_if(limit(after) > limit(before), "access can last longer"),
        "pending_timeout" => widens_if(
            limit(after) > limit(before),
            "an older appeal can be approved",
        ),
        "duration_options" => widens_if(
            longest_option(after) > longest_option(before),
            "access can last longer",
        ),
        "allow_active_access_extension_in" if before.is_absent() || after.is_absent() => {
            may_widen("grants may be extended earlier")
        }
        "allow_active_access_extension_in" => widens_if(
            length(after) > length(before),
            "grants can be extended earlier",
        ),
        "questions[]" | "questions[].required" => of_required_answer(before),
        _ => may_widen(UNKNOWN),
    }
}

/// `before` is a question or a parameter that is added or removed, or its `required` flag.
fn of_required_answer(before: &Json) -> Verdict {
    let was_required = is_true(before.get("required").unwrap_or(before));
    widens_if(was_required, "an answer is no longer required")
}

fn widens_by_additions(before: &Json, after: &Json) -> Verdict {
    let added = added(before, after);
    let named = choices(added.iter().take(MOST_NAMED).map(|item| item.to_text()));
    match added.len() {
        0 => None,
        1..=MOST_NAMED => widens(&format!("adds {named}")),
        count => widens(&format!("adds {named} and {} more", count - MOST_NAMED)),
    }
}

/// The items of the list `after` that the list `before` lacks.
pub(super) fn added<'a>(before: &Json, after: &'a Json) -> Vec<&'a Json> {
    let known: HashSet<_> = before.items().iter().map(Json::to_text).collect();
    let is_new = |item: &&Json| !known.contains(&item.to_text());
    after.items().iter().filter(is_new).collect()
}

fn length(duration: &Json) -> Option<TimeDelta> {
    parse_duration(duration.as_str()?).ok()
}

/// A duration as an upper limit. No duration, or zero, sets none.
fn limit(duration: &Json) -> TimeDelta {
    let length = length(duration).filter(|length| !length.is_zero());
    length.unwrap_or(TimeDelta::MAX)
}

/// A policy that lists no options allows any duration.
fn longest_option(options: &Json) -> TimeDelta {
    let values = options
        .items()
        .iter()
        .filter_map(|option| option.get("value"));
    values.map(limit).max().unwrap_or(TimeDelta::MAX)
}

fn is_true(value: &Json) -> bool {
    *value == Json::Bool(true)
}

fn widens(note: &str) -> Verdict {
    Some((Effect::Widens, note.into()))
}

fn widens_if(condition: bool, note: &str) -> Verdict {
    widens(note).filter(|_| condition)
}

fn may_widen(note: &str) -> Verdict {
    Some((Effect::MayWiden, note.into()))
}
