//! Whom a step names: its addresses, what its expressions give, and the members of its groups.

use std::collections::BTreeMap;

use super::StepRunner;
use crate::domain::appeals::appeal::{Appeal, Approval};
use crate::domain::appeals::approvers::{add_once, check_enough};
use crate::domain::appeals::scope::Scope;
use crate::domain::catalog::group::group_id;
use crate::domain::catalog::policy::{Approver, Decider};
use crate::error::{Error, Reason, Result, quote};
use crate::expr::{Expression, Value};
use crate::identity::{email, is_among};

/// The most people that [`StepRunner::named_today`] collects. It is above a step's limit, so that those who already
/// are approvers are still found when the step's groups together have outgrown that.
const MOST_NAMED: usize = 1000;

/// The people whom a step names.
#[derive(Default)]
pub struct Named {
    pub people: Vec<String>,
    /// The groups that the step names, each with its members.
    pub groups: BTreeMap<String, Vec<String>>,
}

impl Named {
    pub fn store_in(self, approval: &mut Approval) {
        approval.approvers = self.people;
        approval.groups = self.groups;
    }
}

impl StepRunner<'_> {
    /// Resolves the step's approvers: any that an admin has added, then the policy's. It fails if an entry names
    /// no one, or if there are too few or too many.
    pub(super) fn approvers(
        &self,
        index: usize,
        appeal: &Appeal,
        scope: &Scope<'_>,
    ) -> Result<Named> {
        let step = &self.policy.steps[index];
        let Decider::Manual(listed) = &step.decider else {
            return Ok(Named::default());
        };
        let mut named = Named {
            people: appeal.approvals[index].approvers.clone(),
            ..Named::default()
        };
        for approver in listed {
            self.visit(index, approver, scope, &mut named.groups, &mut |person| {
                add_once(&mut named.people, person?)
            })?;
        }
        check_enough(step, &named.people, appeal).map_err(|mut error| {
            let groups = named.groups.keys().map(String::as_str);
            error.message += &self.people.stale_note(groups);
            error
        })?;
        Ok(named)
    }

    /// Those whom the step names for an appeal that already waits. An entry that fails names no one.
    pub(in crate::domain::appeals) fn named_today(&self, index: usize, appeal: &Appeal) -> Named {
        let mut named = Named::default();
        let Decider::Manual(listed) = &self.policy.steps[index].decider else {
            return named;
        };
        let scope = self.scope(appeal);
        let mut add = |person: Result<&str>| {
            if let Ok(person) = person
                && named.people.len() < MOST_NAMED
                && !is_among(person, &named.people)
            {
                named.people.push(person.into());
            }
            Ok(())
        };
        for approver in listed {
            self.visit(index, approver, &scope, &mut named.groups, &mut add)
                .ok();
        }
        named
    }

    /// Calls `found` with each person whom one entry of `approvers` names, or with why a value names no one. The
    /// groups that the entry names are added to `groups`.
    fn visit(
        &self,
        index: usize,
        approver: &Approver,
        scope: &Scope<'_>,
        groups: &mut BTreeMap<String, Vec<String>>,
        found: &mut dyn FnMut(Result<&str>) -> Result<()>,
    ) -> Result<()> {
        let expression = match approver {
            Approver::Address(address) => return found(Ok(address)),
            Approver::Group(id) => return self.visit_group(id, groups, found),
            Approver::Computed(expression) => expression,
        };
        let value = self.evaluate(index, "approvers", expression, scope)?;
        let values = if let Value::List(items) = &value {
            items
        } else {
            std::slice::from_ref(&value)
        };
        // Checking each address for duplicates is charged to the expression's budget too.
        let charged = scope.budget.items(values.len() * 4);
        charged.map_err(|why| expression.failed(&why))?;
        for value in values {
            match value.as_text().and_then(group_id) {
                Some(id) => self.visit_group(id, groups, found)?,
                None => found(address_in(value, expression))?,
            }
        }
        Ok(())
    }

    fn visit_group(
        &self,
        id: &str,
        groups: &mut BTreeMap<String, Vec<String>>,
        found: &mut dyn FnMut(Result<&str>) -> Result<()>,
    ) -> Result<()> {
        if groups.contains_key(id) {
            return Ok(());
        }
        let Some(members) = self.people.members(id) else {
            let message = format!("there is no group {} to approve it", quote(id));
            return found(Err(Error::refused(Reason::InvalidApprover, message)));
        };
        let members = groups.entry(id.into()).or_insert(members);
        members.iter().try_for_each(|member| found(Ok(member)))
    }
}

fn address_in<'v>(value: &'v Value, expression: &Expression) -> Result<&'v str> {
    value
        .as_text()
        .map(str::trim)
        .filter(|text| email(text).is_ok())
        .ok_or_else(|| {
            let found = value.as_text().map_or_else(|| value.kind().into(), quote);
            let message = format!(
                "the approver {} is {found}, not an email address",
                quote(expression.source())
            );
            Error::refused(Reason::InvalidApprover, message)
        })
}
