//! `$appeal`: an appeal as expressions see it.

use std::cell::OnceCell;

use super::appeal::{Appeal, Approval};
use crate::domain::catalog::fields::reads_groups;
use crate::domain::catalog::resource::Resource;
use crate::domain::people::People;
use crate::error::Result;
use crate::expr::{Budget, Expression, Meaning, Value};
use crate::identity::{canonical_account, canonical_account_type};
use crate::text::Labels;
use crate::time::Time;

/// Runs expressions on one appeal, as it is at one moment.
pub struct Scope<'a> {
    appeal: &'a Appeal,
    people: &'a People,
    now: Time,
    pub budget: &'a Budget,
    /// `$appeal` and `$resource`. They are built on first use, because many steps have no expression.
    variables: OnceCell<[(&'static str, Value); 2]>,
}

impl<'a> Scope<'a> {
    pub fn new(appeal: &'a Appeal, people: &'a People, now: Time, budget: &'a Budget) -> Self {
        Self {
            appeal,
            people,
            now,
            budget,
            variables: OnceCell::new(),
        }
    }

    pub fn lacks_metadata_for(&self, expression: &Expression) -> bool {
        self.appeal.resource.lacks_metadata_for(expression)
    }

    /// The same appeal with the clock at its requested start, if that is still ahead.
    pub fn at_start(&self) -> Option<Self> {
        let start = self.appeal.options.start_date.filter(|it| *it > self.now)?;
        Some(Self::new(self.appeal, self.people, start, self.budget))
    }

    pub fn run(&self, expression: &Expression) -> Result<Value> {
        if self.lacks_metadata_for(expression) {
            return Err(self.appeal.resource.missing_metadata_error(expression));
        }
        if reads_groups(expression) {
            let known = self.people.check_groups_are_known(expression.source());
            known.map_err(|why| expression.failed(&why))?;
        }
        let variables = self.variables.get_or_init(|| {
            let appeal = appeal_value(self.appeal, self.people);
            [
                ("$resource", appeal.get("resource").cloned().into()),
                ("$appeal", appeal),
            ]
        });
        expression.run(variables, self.now, self.budget)
    }
}

fn appeal_value(appeal: &Appeal, people: &People) -> Value {
    let groups_of = |address: &str| people.groups_of(address).map(Value::list).into();
    let options = [
        (
            "duration",
            Value::Special(Meaning::Term, appeal.policy_duration.as_str().into()),
        ),
        ("expiration_date", appeal.expiration_date().map(time).into()),
        ("start_date", appeal.options.start_date.map(time).into()),
    ];
    Value::map([
        ("id", (&appeal.id).into()),
        ("status", appeal.status.as_ref().into()),
        ("resource_id", (&appeal.resource.id).into()),
        ("resource", resource_value(&appeal.resource)),
        ("policy_id", appeal.policy.id.as_ref().into()),
        ("policy_version", Value::Int(appeal.policy.version.into())),
        ("account_id", person(&appeal.account.id)),
        (
            "account_type",
            Value::Special(
                Meaning::AccountType,
                canonical_account_type(&appeal.account.kind).into(),
            ),
        ),
        ("created_by", person(&appeal.created_by)),
        ("creator", appeal.creator.as_ref().into()),
        ("creator_groups", groups_of(&appeal.created_by)),
        ("account_groups", groups_of(&appeal.account.id)),
        ("role", appeal.role.as_ref().into()),
        ("permissions", Value::list(&appeal.permissions)),
        ("options", Value::map(options)),
        ("details", (&appeal.details).into()),
        ("labels", labels(&appeal.labels)),
        ("description", (&appeal.description).into()),
        (
            "approvals",
            Value::list(appeal.approvals.iter().enumerate().map(approval_value)),
        ),
        ("created_at", time(appeal.created_at)),
        ("updated_at", time(appeal.updated_at)),
    ])
}

fn resource_value(resource: &Resource) -> Value {
    Value::map([
        ("id", (&resource.id).into()),
        (
            "provider_type",
            resource.identity.provider_type.as_ref().into(),
        ),
        (
            "provider_urn",
            resource.identity.provider_urn.as_ref().into(),
        ),
        ("type", resource.identity.kind.as_ref().into()),
        ("urn", resource.identity.urn.as_ref().into()),
        ("name", resource.name.as_ref().into()),
        ("details", (&resource.details).into()),
        ("labels", labels(&resource.labels)),
        ("parent_id", resource.parent_id.as_ref().into()),
        ("created_at", time(resource.created_at)),
        ("updated_at", time(resource.updated_at)),
    ])
}

fn approval_value((index, approval): (usize, &Approval)) -> Value {
    Value::map([
        ("id", (&approval.id).into()),
        ("index", Value::Int(index as i64)),
        ("name", approval.name.as_ref().into()),
        ("status", approval.status.as_ref().into()),
        ("actor", approval.actor.as_deref().map(person).into()),
        ("reason", approval.reason.as_deref().unwrap_or("").into()),
        (
            "approvers",
            Value::list(approval.approvers.iter().map(|approver| person(approver))),
        ),
    ])
}

/// An address in lower case, so that a change of case cannot evade `endsWith "@example.com"`.
fn person(address: &str) -> Value {
    (&canonical_account(address)).into()
}

fn time(time: Time) -> Value {
    (&format!("{time:?}")).into()
}

/// Labels as a map, or nil when there are none, as in Guardian.
fn labels(labels: &Labels) -> Value {
    if labels.is_empty() {
        Value::Nil
    } else {
        Value::map(
            labels
                .iter()
                .map(|(key, value)| (&**key, Value::label(value))),
        )
    }
}
