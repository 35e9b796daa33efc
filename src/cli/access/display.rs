//! Prints appeals, inboxes and grants as text.

use chrono::{SecondsFormat, Utc};

use super::names::resource_label;
use super::period;
use crate::cli::terminal::{
    Column, comma_separated, optional, print_line, print_table, text, timestamp,
};
use crate::domain::appeals::appeal::{AppealStatus, ReplacedGrant};
use crate::domain::appeals::summary::{InputField, Replacement, requester_inputs};
use crate::domain::grants::phase::GrantPhase;
use crate::domain::grants::remainder::Remainder;
use crate::error::quote;
use crate::handlers::api::lists::ApprovalInList;
use crate::handlers::api::revokes::RevokedGrant;
use crate::handlers::views::{Appeal, Approval, Grant, HistoryEntry, OpenEnum};
use crate::time::Time;

pub const INBOX: &[Column<ApprovalInList>] = &[
    ("APPEAL", |row| text(&row.approval.appeal_id)),
    ("STEP", |row| text(&row.approval.name)),
    ("ASKED BY", |row| text(&row.appeal.created_by)),
    ("ACCOUNT", |row| text(&row.appeal.account_id)),
    ("TYPE", |row| text(&row.appeal.account_type)),
    ("ROLE", |row| text(&row.appeal.role)),
    ("RESOURCE", |row| resource_label(&row.appeal.resource)),
    ("FOR", |row| period::describe(&row.appeal)),
    ("REPLACES", |row| describe_replacement(&row.appeal)),
    ("ANSWERS", |row| answers(&row.appeal)),
    ("WHY", |row| text(&row.appeal.description)),
];
pub const APPEALS: &[Column<Appeal>] = &[
    ("APPEAL", |appeal| text(&appeal.id)),
    ("STATUS", |appeal| period::status(appeal).into()),
    ("ASKED", |appeal| timestamp(appeal.created_at)),
    ("ACCOUNT", |appeal| text(&appeal.account_id)),
    ("ROLE", |appeal| text(&appeal.role)),
    ("RESOURCE", |appeal| resource_label(&appeal.resource)),
    ("FOR", period::describe),
    ("WAITS FOR", |appeal| {
        comma_separated(appeal.approvals.iter().flat_map(|step| &step.waiting_for))
    }),
];
const STEPS: &[Column<Approval>] = &[
    ("STEP", |step| text(&step.name)),
    ("STATUS", |step| text(&step.status)),
    ("APPROVERS", approvers),
    ("BY", |step| optional(&step.actor)),
    ("REASON", |step| optional(&step.reason)),
];
pub const GRANTS: &[Column<Grant>] = &[
    ("GRANT", |grant| text(&grant.id)),
    ("ACCOUNT", |grant| text(&grant.account_id)),
    ("ROLE", |grant| text(&grant.role)),
    ("RESOURCE", |grant| resource_label(&grant.resource)),
    ("STATUS", |grant| match phase_of(grant) {
        Some(GrantPhase::Replaced { .. }) => "replaced".into(),
        _ => text(&grant.status),
    }),
    ("ENDS", |grant| {
        end_of(grant).map_or("permanent".into(), timestamp)
    }),
    ("AT THE TARGET", status_at_target),
];
pub const HISTORY: &[Column<HistoryEntry>] = &[
    ("WHEN", |entry| timestamp(entry.time)),
    ("WHAT", |entry| text(&entry.action)),
    ("BY", |entry| text(&entry.actor)),
    ("VIA", |entry| optional(&entry.via)),
    ("STEP", |entry| optional(&entry.step)),
    ("VALUE", |entry| optional(&entry.value)),
    ("REASON", |entry| optional(&entry.reason)),
    ("REQUEST", |entry| optional(&entry.request_id)),
    ("SIGNER", |entry| optional(&entry.signer)),
];

/// The answers and parameters, with long ones cut short. `show` has them whole.
fn answers(appeal: &Appeal) -> String {
    let inputs = requester_inputs("", &appeal.details, &appeal.labels, &[]);
    comma_separated(inputs.iter().filter_map(|input| match input.field {
        InputField::Answer(key) | InputField::Parameter(key) => {
            Some(format!("{key}={}", quote(&input.value)))
        }
        _ => None,
    }))
}

/// None if the grant's status is from a newer release.
fn phase_of(grant: &Grant) -> Option<GrantPhase<'_>> {
    let OpenEnum::Known(status) = grant.status else {
        return None;
    };
    let revoked_by = grant.revoked_by.as_deref();
    GrantPhase::from_fields(status, grant.expiration_date, revoked_by, grant.revoked_at)
}

/// When the grant ended or will end. None for an active permanent grant.
fn end_of(grant: &Grant) -> Option<Time> {
    phase_of(grant).map_or(grant.revoked_at.or(grant.expiration_date), GrantPhase::end)
}

/// `status_in_provider`, except where its `inactive` would hide that the access is still there.
fn status_at_target(grant: &Grant) -> String {
    let note = grant.provisioning_note.as_deref();
    match phase_of(grant).and_then(|phase| Remainder::of(phase, note)) {
        Some(Remainder::LeftInPlace) => "left in place".into(),
        Some(Remainder::SharedWithAnotherGrant) => "kept for another grant".into(),
        Some(Remainder::Dismissed) | None => text(&grant.status_in_provider),
    }
}

pub fn print_revoked(revoked: &RevokedGrant) {
    print_table(GRANTS, [&revoked.grant]);
    for (label, ids) in [
        (
            "Required appeals that were canceled",
            &revoked.canceled_appeal_ids,
        ),
        (
            "Required grants that were also revoked",
            &revoked.revoked_required_grant_ids,
        ),
        (
            "Required grants that stay active",
            &revoked.kept_required_grant_ids,
        ),
    ] {
        if !ids.is_empty() {
            print_line(format_args!("{label}: {}", comma_separated(ids)));
        }
    }
}

/// Describes the grant that the appeal replaces. Empty if there is none.
fn describe_replacement(appeal: &Appeal) -> String {
    let Some(replaced) = &appeal.replaces_grant else {
        return String::new();
    };
    let id = &replaced.id;
    // An appeal that an earlier release stored has only the grant's id.
    let Some(owner) = &replaced.owner else {
        return format!("grant {id}");
    };
    let grant = ReplacedGrant {
        owner: owner.clone(),
        expiration_date: replaced.expiration_date,
        was_revoked: replaced.was_revoked,
    };
    let is_open = appeal.status == AppealStatus::Pending || appeal.is_scheduled;
    let mut options = appeal.options.clone();
    if let Some(duration) = &appeal.approved_duration {
        let shortened_end = options.start_if_approved_at(Utc::now()) + duration.length;
        let requested_end = options.expiration_date.unwrap_or(shortened_end);
        options.expiration_date = Some(shortened_end.min(requested_end));
    }
    let state = match Replacement::new(&grant, &options, is_open, Utc::now()) {
        Replacement::Revoked if appeal.is_scheduled => "which was revoked".into(),
        Replacement::Revoked => "which was revoked, so this cannot be approved".into(),
        Replacement::Grant {
            expiration_date,
            would_end_sooner,
            ..
        } => {
            let end = expiration_date.map_or("permanent".into(), |end| {
                format!("until {}", timestamp(end))
            });
            let warning = if would_end_sooner {
                "; the new access would end sooner"
            } else {
                ""
            };
            end + warning
        }
    };
    format!("grant {id} of {owner}, {state}")
}

/// The requester chooses the keys, so each label starts with its kind and cannot pass for one of ours.
fn input_label(field: InputField<'_>) -> String {
    match field {
        InputField::Description => "Why".into(),
        InputField::Question(key) | InputField::Answer(key) => format!("Answer {}", quote(key)),
        InputField::Parameter(key) => format!("Parameter {}", quote(key)),
        InputField::Detail(key) => format!("Detail {}", quote(key)),
        InputField::Label(key) => format!("Label {}", quote(key)),
    }
}

pub fn print_appeal(appeal: &Appeal) {
    print_line(format_args!(
        "Appeal {} is {}: {} on {} for {}",
        appeal.id,
        period::status(appeal),
        appeal.role,
        resource_label(&appeal.resource),
        appeal.account_id
    ));
    if let Some(why) = &appeal.cannot_be_approved {
        print_line(format_args!("  It cannot be approved: {why}"));
    }
    if let Some(why) = &appeal.cannot_start {
        print_line(format_args!("  It cannot start: {why}"));
    }
    print_field("Asked by", &appeal.created_by);
    print_field("Account type", &appeal.account_type);
    print_field("Permissions", &comma_separated(&appeal.permissions));
    if !appeal.policy_id.is_empty() {
        let policy = format!("{}, version {}", appeal.policy_id, appeal.policy_version);
        print_field("Policy", &policy);
    }
    print_field("Length", &period::describe(appeal));
    print_field("Replaces", &describe_replacement(appeal));
    for input in requester_inputs(&appeal.description, &appeal.details, &appeal.labels, &[]) {
        let value = if input.value.is_empty() {
            "-"
        } else {
            &input.value
        };
        print_field(&input_label(input.field), value);
    }
    print_field(
        "Lapses",
        &appeal.lapses_at.map(timestamp).unwrap_or_default(),
    );
    print_field("Required by", &optional(&appeal.required_by));
    print_field("Required", &comma_separated(&appeal.required_appeal_ids));
    print_table(STEPS, &appeal.approvals);
    for step in &appeal.approvals {
        for evaluation in step.evaluations.iter().flatten() {
            print_line(format_args!(
                "{}.{}: {} gives {}",
                step.name,
                evaluation.field,
                evaluation.expression.trim(),
                evaluation.value
            ));
        }
    }
    if let Some(grant) = &appeal.grant {
        print_grant(grant);
    }
}

pub fn print_grant(grant: &Grant) {
    let end = end_of(grant).map_or("never".into(), |end| {
        end.to_rfc3339_opts(SecondsFormat::AutoSi, true)
    });
    print_line(format_args!("Grant {} ends: {end}", grant.id));
    print_field("Status", grant.status.as_ref());
    print_field("Owner", &grant.owner);
    match phase_of(grant) {
        Some(GrantPhase::Replaced { .. }) => print_field("Replaced by", "an extension"),
        _ => print_field("Revoked by", &optional(&grant.revoked_by)),
    }
    print_field("At the target", &status_at_target(grant));
    print_field("Error", &optional(&grant.provisioning_error));
    print_field("Note", &optional(&grant.provisioning_note));
    print_usage(grant);
}

/// Prints each role's instructions and URL once, however many of the grants have them.
pub fn print_usage_of<'a>(grants: impl IntoIterator<Item = &'a Grant>) {
    let mut groups: Vec<(&Grant, Vec<String>)> = Vec::new();
    for grant in grants {
        if grant.instructions.is_empty() && grant.url.is_empty() {
            continue;
        }
        let resource = resource_label(&grant.resource);
        let is_alike = |other: &Grant| {
            other.role == grant.role
                && other.instructions == grant.instructions
                && other.url == grant.url
        };
        match groups.iter_mut().find(|(other, _)| is_alike(other)) {
            Some((_, resources)) if resources.contains(&resource) => {}
            Some((_, resources)) => resources.push(resource),
            None => groups.push((grant, vec![resource])),
        }
    }
    for (grant, resources) in groups {
        print_line("");
        print_line(format_args!(
            "{} on {}",
            grant.role,
            comma_separated(resources)
        ));
        print_usage(grant);
    }
}

fn print_usage(grant: &Grant) {
    print_field("Use it at", &grant.url);
    for (number, line) in grant.instructions.lines().enumerate() {
        print_field(if number == 0 { "How to use it" } else { "" }, line);
    }
}

/// Prints an indented label and value, unless the value is empty.
fn print_field(label: &str, value: &str) {
    if !value.is_empty() {
        print_line(format_args!("  {label:<13}  {value}"));
    }
}

/// A step's approvers, each with the group that they come from, if any.
fn approvers(step: &Approval) -> String {
    comma_separated(step.approvers.iter().map(|person| {
        let mut groups = step.approver_groups.iter();
        match groups.find(|group| group.members.contains(person)) {
            Some(group) => format!("{person} (group:{})", group.id),
            None => person.clone(),
        }
    }))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_list_of_grants_tells_leftover_access_from_a_replaced_grant() {
        let found = Some("access that was there before the grant was left in place");
        let shared = Some("the access stays, because another grant needs it");
        for (revoked_by, note, expected) in [
            ("ana@example.com", None, ["inactive", "inactive"]),
            ("ana@example.com", found, ["inactive", "left in place"]),
            (
                "ana@example.com",
                shared,
                ["inactive", "kept for another grant"],
            ),
            ("system", shared, ["replaced", "inactive"]),
        ] {
            let grant: Grant = serde_json::from_value(json!({
                "status": "inactive", "status_in_provider": "inactive", "provisioning_note": note,
                "revoked_by": revoked_by, "revoked_at": "2030-01-01T00:00:00Z",
            }))
            .unwrap();
            let shown = GRANTS
                .iter()
                .filter(|(title, _)| ["STATUS", "AT THE TARGET"].contains(title));
            let shown: Vec<_> = shown.map(|(_, cell)| cell(&grant)).collect();
            assert_eq!(shown, expected);
        }
    }
}
