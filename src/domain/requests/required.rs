//! The additional appeals that a policy's `requirements` create when an appeal is approved.

use super::request::NewAppeal;
use crate::domain::appeals::appeal::Appeal;
use crate::domain::appeals::scope::Scope;
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::requirement::ExtraAppeal;
use crate::domain::catalog::trigger::{FieldTest, Trigger};
use crate::domain::grants::slot::Slot;
use crate::domain::people::People;
use crate::error::{Error, Reason, Result, quote};
use crate::expr::{Budget, Value, pattern};
use crate::text::Labels;
use crate::time::ends_before;

/// One appeal that a policy requires.
pub struct Required<'a> {
    /// Where the policy lists the appeal, for error messages.
    pub place: String,
    pub extra: &'a ExtraAppeal,
}

/// The appeals listed by those requirements whose trigger matches the approved appeal.
pub fn required_by<'a>(
    policy: &'a Policy,
    people: &People,
    approved: &Appeal,
) -> Result<Vec<Required<'a>>> {
    let budget = Budget::default();
    let scope = Scope::new(approved, people, approved.updated_at, &budget);
    let mut required = Vec::new();
    for (index, requirement) in policy.requirements.iter().enumerate() {
        let place = format!("policy {} requirements[{index}]", quote(&policy.id));
        if is_met(&requirement.trigger, approved, &scope).map_err(|error| error.about(&place))? {
            for (index, extra) in requirement.appeals.iter().enumerate() {
                required.push(Required {
                    place: format!("{place}.appeals[{index}]"),
                    extra,
                });
            }
        }
    }
    Ok(required)
}

fn is_met(trigger: &Trigger, appeal: &Appeal, scope: &Scope<'_>) -> Result<bool> {
    let failed = |why| Error::refused(Reason::ExpressionFailed, why);
    for wanted in &trigger.patterns {
        let subject = wanted.subject(&appeal.resource.identity, &appeal.role);
        if !pattern::matches(&wanted.source, subject, scope.budget).map_err(failed)? {
            return Ok(false);
        }
    }
    for FieldTest { field, expected } in &trigger.conditions {
        let value = scope.run(field)?;
        let both_absent = expected.is_absent() && (value.is_nil() || value.as_text() == Some(""));
        if !both_absent
            && !value
                .equals(&Value::from(expected), scope.budget)
                .map_err(failed)?
        {
            return Ok(false);
        }
    }
    match &trigger.expression {
        Some(expression) => Ok(scope.run(expression)?.is_true()),
        None => Ok(true),
    }
}

/// Whether the account's existing grant makes a required appeal unnecessary. It does unless it ends before both
/// the approved appeal's grant and the grant that `renewal` would give.
pub fn is_held_long_enough(slot: &Slot, renewal: &NewAppeal, approved: &Appeal) -> bool {
    let now = approved.updated_at;
    slot.active_grant(now)
        .filter(|held| !held.is_missing)
        .is_some_and(|held| {
            !ends_before(held.expiration_date, approved.expiration_date())
                || !ends_before(
                    held.expiration_date,
                    renewal.options.end_if_approved_at(now),
                )
        })
}

/// Adds `made` to the approved appeal's `required`. Earlier entries for the same slot are dropped, unless their
/// grant is still in the slot.
pub fn record_required(approved: &mut Appeal, made: &Appeal, slot: &Slot) {
    let held = slot.grant.as_ref().map(|grant| &grant.appeal_id);
    approved.required.retain(|earlier| {
        earlier.resource_id != made.resource.id
            || earlier.role != made.role
            || Some(&earlier.id) == held
    });
    approved.required.push(made.into());
}

impl NewAppeal {
    /// The appeal that a requirement lists. It copies the approved appeal's details, so that the answers given
    /// there count here too.
    pub fn required(extra: &ExtraAppeal, approved: &Appeal, resource_id: String) -> Self {
        Self {
            account: approved.account.clone(),
            created_by: approved.created_by.clone(),
            resource_id,
            role: extra.role.clone(),
            options: extra.options(),
            details: approved.details.clone(),
            labels: Labels::default(),
            description: format!("Required by appeal {}", approved.id),
            required_by: Some(approved.id.clone()),
        }
    }
}
