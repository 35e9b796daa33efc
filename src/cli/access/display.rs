//! Appeals, inboxes and grants as tables.

use serde_json::Value;

use crate::cli::terminal::{Column, cell, items, say, say_table, text};

const INBOX: &[Column] = &[
    ("APPEAL", "/appeal_id"),
    ("STEP", "/name"),
    ("ASKED BY", "/appeal/created_by"),
    ("ACCOUNT", "/appeal/account_id"),
    ("TYPE", "/appeal/account_type"),
    ("ROLE", "/appeal/role"),
    ("RESOURCE", "/appeal/resource/urn"),
    ("FOR", "/appeal/access_length"),
    ("REPLACES", "/replaces"),
    ("WHY", "/appeal/description"),
];
const APPEALS: &[Column] = &[
    ("APPEAL", "/id"),
    ("STATUS", "/status"),
    ("ASKED", "/created_at"),
    ("ACCOUNT", "/account_id"),
    ("ROLE", "/role"),
    ("RESOURCE", "/resource/urn"),
    ("FOR", "/access_length"),
    ("WAITS FOR", "/waiting_for"),
];
const STEPS: &[Column] = &[
    ("STEP", "/name"),
    ("STATUS", "/status"),
    ("APPROVERS", "/approvers"),
    ("BY", "/actor"),
    ("REASON", "/reason"),
];
const GRANTS: &[Column] = &[
    ("GRANT", "/id"),
    ("ACCOUNT", "/account_id"),
    ("ROLE", "/role"),
    ("RESOURCE", "/resource/urn"),
    ("STATUS", "/status"),
    ("ENDS", "/ends"),
    ("AT THE TARGET", "/status_in_provider"),
];
const HISTORY: &[Column] = &[
    ("WHEN", "/time"),
    ("WHAT", "/action"),
    ("BY", "/actor"),
    ("VIA", "/via"),
    ("STEP", "/step"),
    ("VALUE", "/value"),
    ("REASON", "/reason"),
];

/// Each row gets one more field, worked out from the rest.
fn say_rows(
    columns: &[Column],
    rows: &[Value],
    if_none: &str,
    field: &str,
    value: impl Fn(&Value) -> Value,
) {
    let with_field = |mut row: Value| {
        row[field] = value(&row);
        row
    };
    match rows {
        [] => say(if_none),
        rows => say_table(
            columns,
            &rows.iter().cloned().map(with_field).collect::<Vec<_>>(),
        ),
    }
}

pub fn say_inbox(answer: &Value) {
    say_rows(
        INBOX,
        items(&answer["approvals"]),
        "Nothing waits for you.",
        "replaces",
        |row| replaced(&row["appeal"]).into(),
    );
}

pub fn say_appeals(answer: &Value) {
    let waiting_for = |appeal: &Value| {
        items(&appeal["approvals"])
            .iter()
            .flat_map(|step| items(&step["waiting_for"]))
            .cloned()
            .collect()
    };
    say_rows(
        APPEALS,
        items(&answer["appeals"]),
        "No appeals.",
        "waiting_for",
        waiting_for,
    );
}

pub fn say_grants(answer: &Value) {
    say_grant_rows(items(&answer["grants"]));
}

fn say_grant_rows(grants: &[Value]) {
    say_rows(GRANTS, grants, "No grants.", "ends", |grant| {
        end_of(grant).unwrap_or("permanent").into()
    });
}

fn end_of(grant: &Value) -> Option<&str> {
    grant["revoked_at"]
        .as_str()
        .or(grant["expiration_date"].as_str())
}

pub fn say_revoked(answer: &Value) {
    say_grant_rows(std::slice::from_ref(&answer["grant"]));
    for (key, what) in [
        ("canceled_appeal_ids", "Canceled, as it required them"),
        ("revoked_required_grant_ids", "Revoked with it"),
        (
            "kept_required_grant_ids",
            "It required these grants, which go on",
        ),
    ] {
        if !items(&answer[key]).is_empty() {
            say(format_args!("{what}: {}", cell(answer.get(key))));
        }
    }
}

/// With its history, if the answer has that.
pub fn say_one_appeal(answer: &Value) {
    if let Some(grant) = answer.get("grant") {
        return say_grant_rows(std::slice::from_ref(grant));
    }
    say_appeal(&answer["appeal"]);
    if let Some(history) = answer.get("history") {
        say("");
        say_table(HISTORY, items(history));
    }
}

fn replaced(appeal: &Value) -> Option<String> {
    let grant = appeal.get("replaces_grant")?;
    let end = match grant.get("expiration_date") {
        _ if grant["was_revoked"] == true => {
            ", which was revoked, so this cannot be approved".into()
        }
        _ if grant["is_permanent"] == true => ", permanent".into(),
        Some(date) => format!(", until {}", cell(Some(date))),
        None => String::new(),
    };
    let owner = grant["owner"]
        .as_str()
        .map(|owner| format!(" of {owner}"))
        .unwrap_or_default();
    Some(format!("grant {}{owner}{end}", text(&grant["id"])))
}

pub fn say_appeal(appeal: &Value) {
    let [id, status, role, account] =
        ["id", "status", "role", "account_id"].map(|field| text(&appeal[field]));
    say(format_args!(
        "Appeal {id} is {status}: {role} on {} for {account}",
        text(&appeal["resource"]["urn"])
    ));
    say_facts(&[
        ("Asked by", &appeal["created_by"]),
        ("Account type", &appeal["account_type"]),
        ("Length", &appeal["access_length"]),
        ("Replaces", &replaced(appeal).into()),
        ("Why", &appeal["description"]),
        (
            "Details",
            &appeal["details"]
                .as_object()
                .filter(|details| !details.is_empty())
                .map(|_| appeal["details"].to_string())
                .into(),
        ),
        ("Lapses", &appeal["lapses_at"]),
        ("Required by", &appeal["required_by"]),
        ("Required", &appeal["required_appeal_ids"]),
    ]);
    say_table(STEPS, items(&appeal["approvals"]));
    for step in items(&appeal["approvals"]) {
        for ran in items(&step["evaluations"]) {
            say(format_args!(
                "{}.{}: {} gives {}",
                text(&step["name"]),
                text(&ran["field"]),
                text(&ran["expression"]).trim(),
                ran["value"]
            ));
        }
    }
    if let Some(grant) = appeal.get("grant") {
        say(format_args!(
            "Grant {} ends: {}",
            text(&grant["id"]),
            end_of(grant).unwrap_or("never")
        ));
        say_facts(&[
            ("Status", &grant["status"]),
            ("Revoked by", &grant["revoked_by"]),
            ("At the target", &grant["status_in_provider"]),
            ("Error", &grant["provisioning_error"]),
            ("Note", &grant["provisioning_note"]),
        ]);
    }
}

fn say_facts(facts: &[(&str, &Value)]) {
    for (label, value) in facts {
        let value = cell(Some(value));
        if value != "-" {
            say(format_args!("  {label:<13}  {value}"));
        }
    }
}
