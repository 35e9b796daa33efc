//! The columns of an export, which are the same for grants and for appeals.

use crate::domain::appeals::appeal::{Appeal, AppealStatus, Approval, ApprovalStatus, Verdict};
use crate::domain::appeals::summary::{ANSWERS, PARAMETERS};
use crate::domain::grants::grant::Grant;
use crate::domain::grants::phase::GrantPhase;
use crate::domain::grants::remainder::Remainder;
use crate::identity::SYSTEM;
use crate::json::{Json, Object};
use crate::service::lists::audit::WithNames;
use crate::service::lists::browse::Access;
use crate::service::lists::evidence::Evidence;
use crate::time::Time;

/// What the cells of one row are made from.
struct Record<'a> {
    named: &'a WithNames<Evidence>,
    access: Access<'a>,
    now: Time,
}

/// How a column gets its cell. The cell is null in a row that has no grant, or no appeal, to get it from.
enum Cell {
    Always(fn(&Record<'_>) -> Json),
    IfGrant(fn(&Grant, Time) -> Json),
    IfAppeal(fn(&Appeal) -> Json),
}
use Cell::{Always, IfAppeal, IfGrant};

/// People's scripts read these by position, so a new column goes at the end.
#[rustfmt::skip]
const COLUMNS: &[(&str, Cell)] = &[
    ("account_id", Always(|it| text(&it.access.account.id))),
    ("account_type", Always(|it| text(&it.access.account.kind))),
    ("role", Always(|it| text(it.access.role))),
    ("resource_name", Always(|it| text(&it.access.resource.name))),
    ("resource_urn", Always(|it| text(&it.access.resource.identity.urn))),
    ("resource_type", Always(|it| text(&it.access.resource.identity.kind))),
    ("provider_type", Always(|it| text(&it.access.resource.identity.provider_type))),
    ("provider_urn", Always(|it| text(&it.access.resource.identity.provider_urn))),
    ("status", Always(status)),
    ("status_in_provider", IfGrant(|grant, _| optional(grant.status_in_provider))),
    ("began_at", IfGrant(|grant, _| time(grant.created_at))),
    ("ends_at", IfGrant(|grant, now| time(grant.phase(now).end()))),
    ("revoked_by", IfGrant(|grant, _| optional(grant.revocation.as_ref().map(|it| &it.by)))),
    ("revoke_reason", IfGrant(|grant, _| optional(grant.revocation.as_ref().and_then(|it| it.reason.as_ref())))),
    ("owner", IfGrant(|grant, _| text(&grant.owner))),
    ("created_by", Always(created_by)),
    ("grant_id", IfGrant(|grant, _| text(&grant.id))),
    ("appeal_id", IfAppeal(|appeal| text(&appeal.id))),
    ("left_in_place", IfGrant(|grant, now| Json::Bool(grant.remainder(now) == Some(Remainder::LeftInPlace)))),
    ("provisioning_note", IfGrant(|grant, _| optional(grant.provisioning_note.as_ref()))),
    ("phase", IfGrant(phase)),
    ("removed_at", IfGrant(|grant, now| time(grant.removed_at(now)))),
    ("resource_id", Always(|it| text(&it.access.resource.id))),
    ("current_resource_name", Always(|it| text(&it.named.resource_name))),
    ("role_name", Always(|it| text(&it.named.role_name))),
    ("removal_confirmed_at", IfGrant(removal_confirmed_at)),
    ("source", IfGrant(|grant, _| text(&grant.source()))),
    ("is_permanent", IfGrant(|grant, _| Json::Bool(grant.expiration_date.is_none()))),
    ("permissions", Always(permissions)),
    ("policy_id", IfAppeal(|appeal| text(&appeal.policy.id))),
    ("policy_version", IfAppeal(|appeal| Json::Number(appeal.policy.version.into()))),
    ("requested_at", IfAppeal(|appeal| time(appeal.created_at))),
    ("requested_start", IfAppeal(|appeal| time(appeal.options.start_date))),
    ("requested_length", IfAppeal(|appeal| text(&appeal.options.length().to_string()))),
    ("justification", IfAppeal(|appeal| text(&appeal.description))),
    ("answers", IfAppeal(|appeal| appeal.details.get(ANSWERS).cloned().unwrap_or_default())),
    ("parameters", IfAppeal(|appeal| appeal.details.get(PARAMETERS).cloned().unwrap_or_default())),
    ("approved_by", IfAppeal(approved_by)),
    ("decisions", IfAppeal(decisions)),
    ("extends_grant_id", IfAppeal(|appeal| optional(appeal.extends.as_ref()))),
    ("required_by_appeal_id", IfAppeal(|appeal| optional(appeal.required_by.as_ref()))),
];

pub fn names() -> Vec<String> {
    COLUMNS.iter().map(|(name, _)| (*name).into()).collect()
}

pub fn row(named: &WithNames<Evidence>, now: Time) -> Vec<Json> {
    let evidence = &named.record;
    let record = Record {
        named,
        access: evidence.into(),
        now,
    };
    let cells = COLUMNS.iter().map(|(_, cell)| match cell {
        Always(get) => get(&record),
        IfGrant(get) => evidence.grant().map_or(Json::Null, |grant| get(grant, now)),
        IfAppeal(get) => evidence.appeal().map_or(Json::Null, get),
    });
    cells.collect()
}

fn text(value: &impl AsRef<str>) -> Json {
    value.as_ref().into()
}

fn optional(value: Option<impl AsRef<str>>) -> Json {
    value.as_ref().map_or(Json::Null, text)
}

fn time(time: impl Into<Option<Time>>) -> Json {
    let time: Option<Time> = time.into();
    optional(time.map(|time| time.format("%Y-%m-%dT%H:%M:%SZ").to_string()))
}

/// The grant's status in an export of grants, and the appeal's in an export of appeals.
fn status(record: &Record<'_>) -> Json {
    match &record.named.record {
        Evidence::Grant(grant, _) => text(&grant.status_at(record.now)),
        Evidence::Appeal(found) => text(&found.appeal.status),
    }
}

fn created_by(record: &Record<'_>) -> Json {
    match &record.named.record {
        Evidence::Grant(grant, _) => text(&grant.created_by),
        Evidence::Appeal(found) => text(&found.appeal.created_by),
    }
}

fn permissions(record: &Record<'_>) -> Json {
    let permissions = match &record.named.record {
        Evidence::Grant(grant, _) => &grant.permissions,
        Evidence::Appeal(found) => &found.appeal.permissions,
    };
    Json::List(permissions.iter().map(text).collect())
}

fn phase(grant: &Grant, now: Time) -> Json {
    Json::from(match grant.phase(now) {
        GrantPhase::Active { .. } => "active",
        GrantPhase::Expired { .. } => "expired",
        GrantPhase::Revoked { .. } => "revoked",
        GrantPhase::Replaced { .. } => "replaced",
    })
}

/// Unlike `removed_at`, it is empty if an admin closed the removal without the target's confirmation.
fn removal_confirmed_at(grant: &Grant, now: Time) -> Json {
    time(
        grant
            .removed_at(now)
            .filter(|_| grant.remainder(now).is_none()),
    )
}

/// The people whose approvals count, step by step and comma-separated, for a spreadsheet to filter by.
fn approved_by(appeal: &Appeal) -> Json {
    let votes = appeal.approvals.iter().flat_map(|step| &step.votes);
    let approvals = votes.filter(|vote| vote.action == Verdict::Approve);
    let people: Vec<_> = approvals.map(|vote| &*vote.actor).collect();
    text(&people.join(", "))
}

/// Each vote, each step that ended without one, and the cancellation if there was one. It is structured in CSV too,
/// so that no reason can pass for another person's decision.
fn decisions(appeal: &Appeal) -> Json {
    let mut decisions: Vec<_> = appeal.approvals.iter().flat_map(step_decisions).collect();
    // A canceled appeal never changes again, so its last entry is the cancellation.
    if appeal.status == AppealStatus::Canceled
        && let Some(entry) = appeal.journal.recent.entries.last()
    {
        let reason = entry.reason.as_ref();
        decisions.push(decision("canceled", &entry.actor, entry.time, reason));
    }
    Json::List(decisions.into_iter().map(Json::Object).collect())
}

fn step_decisions(step: &Approval) -> Vec<Object> {
    let mut decisions = Vec::new();
    for vote in &step.votes {
        let action = match vote.action {
            Verdict::Approve => "approved",
            Verdict::Reject => "rejected",
        };
        let cast = decision(action, &vote.actor, vote.created_at, vote.reason.as_ref());
        decisions.push(match &vote.duration {
            Some(duration) => cast.with("duration", text(&duration.text)),
            None => cast,
        });
    }
    let is_open = matches!(
        step.status,
        ApprovalStatus::Pending | ApprovalStatus::Blocked
    );
    if step.votes.is_empty() && !is_open {
        let (action, reason) = (step.status.as_ref(), step.reason.as_ref());
        decisions.push(decision(action, SYSTEM, step.updated_at, reason));
    }
    let on_step = |decision: &Object| decision.with("step", text(&step.name));
    decisions.iter().map(on_step).collect()
}

fn decision(action: &str, actor: &str, at: Time, reason: Option<&String>) -> Object {
    Object::default()
        .with("action", action.into())
        .with("actor", actor.into())
        .with("time", time(at))
        .with("reason", optional(reason))
}
