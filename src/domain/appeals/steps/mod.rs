//! Runs a policy's steps on an appeal.

mod named;

use std::cell::RefCell;
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::appeal::{Appeal, AppealStatus, Approval, ApprovalStatus};
use super::approvers::{check_enough, record_restricted_approvers};
use super::scope::Scope;
use crate::domain::catalog::policy::{Decider, Policy, Step};
use crate::domain::journal::{Action, Entry};
use crate::domain::new_id;
use crate::domain::people::People;
use crate::error::Result;
use crate::expr::{Budget, Expression, Value};
use crate::identity::SYSTEM;
use crate::json::{Json, size_of};
use crate::text;
use crate::time::Time;
pub(super) use named::Named;

/// An expression that was evaluated, and its value.
#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Evaluation {
    #[serde(skip)]
    pub step: usize,
    /// The step's field that holds the expression: `when`, `approve_if` or `approvers`.
    pub field: &'static str,
    pub expression: String,
    pub value: Json,
}

/// Whether to keep each expression's value, for a dry run to show.
#[derive(Clone, Copy, PartialEq)]
pub enum Explain {
    Yes,
    No,
}

/// The evaluations that a dry run shows. Recording them has its own budget, so that it cannot change a decision.
#[derive(Default)]
struct Trace {
    budget: Budget,
    evaluations: RefCell<Vec<Evaluation>>,
}

/// Runs a policy's steps on one appeal. All the expressions of one run share a budget.
pub struct StepRunner<'a> {
    policy: &'a Policy,
    people: &'a People,
    now: Time,
    budget: Budget,
    trace: Option<Trace>,
}

/// What happens to a step when the appeal reaches it.
pub(super) enum StepOutcome {
    Skipped,
    Approved,
    Rejected,
    /// It waits for its approvers, which are given here if they have only now been resolved.
    Waits(Option<Named>),
}

impl<'a> StepRunner<'a> {
    pub fn new(policy: &'a Policy, people: &'a People, now: Time, explain: Explain) -> Self {
        Self {
            policy,
            people,
            now,
            budget: Budget::default(),
            trace: (explain == Explain::Yes).then(Trace::default),
        }
    }

    fn scope<'s>(&'s self, appeal: &'s Appeal) -> Scope<'s> {
        Scope::new(appeal, self.people, self.now, &self.budget)
    }

    pub fn into_evaluations(self) -> Option<Vec<Evaluation>> {
        self.trace.map(|trace| trace.evaluations.into_inner())
    }

    /// Gives a new appeal its approvals, and runs it to the first step that needs a person.
    pub fn open(&self, appeal: &mut Appeal) -> Result<()> {
        appeal.record(Entry::new(Action::Created, &appeal.created_by, self.now));
        appeal.approvals = self
            .policy
            .steps
            .iter()
            .map(|step| self.blocked(step))
            .collect();
        for (index, step) in self.policy.steps.iter().enumerate() {
            let scope = self.scope(appeal);
            match self.approvers(index, appeal, &scope) {
                Ok(named) => named.store_in(&mut appeal.approvals[index]),
                Err(error) if self.applies(index, &scope)? => {
                    return Err(error.about(step.spec.label()));
                }
                Err(_) => appeal.approvals[index].deferred = true,
            }
        }
        self.advance(appeal, SYSTEM)?;
        for approval in &mut appeal.approvals {
            approval.listed =
                approval.min_approvals > 0 && approval.status != ApprovalStatus::Skipped;
        }
        record_restricted_approvers(appeal, self.policy);
        if self.trace.is_some() && appeal.is_pending() {
            self.explain_later_steps(appeal);
        }
        Ok(())
    }

    /// Evaluates the `when` of the steps not yet reached, for a dry run to show. A `when` takes effect only once
    /// its step is reached, so its cost and its errors are ignored here.
    fn explain_later_steps(&self, appeal: &Appeal) {
        let budget = Budget::default();
        let scope = Scope::new(appeal, self.people, self.now, &budget);
        for (index, approval) in appeal.approvals.iter().enumerate() {
            if approval.status == ApprovalStatus::Blocked {
                self.applies(index, &scope).ok();
            }
        }
    }

    fn blocked(&self, step: &Step) -> Approval {
        Approval {
            id: new_id(),
            name: step.spec.name.clone(),
            status: ApprovalStatus::Blocked,
            approvers: Vec::new(),
            groups: BTreeMap::new(),
            restricted: Vec::new(),
            deferred: false,
            listed: false,
            min_approvals: if matches!(step.decider, Decider::Manual(_)) {
                step.spec.quorum()
            } else {
                0
            },
            votes: Vec::new(),
            actor: None,
            reason: None,
            updated_at: self.now,
        }
    }

    /// Runs the blocked steps in order, until one waits for approvers or the appeal is decided. If every step
    /// passes, the history names `actor` as having approved the appeal.
    pub fn advance(&self, appeal: &mut Appeal, actor: &str) -> Result<()> {
        let entry = |action| Entry::new(action, SYSTEM, self.now);
        while let Some(index) = appeal
            .approvals
            .iter()
            .position(|step| step.status == ApprovalStatus::Blocked)
        {
            match self.evaluate_step(index, appeal)? {
                StepOutcome::Skipped => {
                    appeal
                        .record_on_step(index, entry(Action::StepSkipped))
                        .status = ApprovalStatus::Skipped
                }
                StepOutcome::Approved => {
                    appeal
                        .record_on_step(index, entry(Action::StepApproved))
                        .status = ApprovalStatus::Approved
                }
                StepOutcome::Rejected => {
                    let reason = self.rejection_reason(index, appeal);
                    reject(appeal, index, SYSTEM, reason, self.now);
                    return Ok(());
                }
                StepOutcome::Waits(resolved) => {
                    let approval = appeal.record_on_step(index, entry(Action::StepWaiting));
                    approval.status = ApprovalStatus::Pending;
                    if let Some(named) = resolved {
                        named.store_in(approval);
                    }
                    approval.deferred = false;
                    return Ok(());
                }
            }
        }

        appeal.approve(actor, self.now);
        Ok(())
    }

    /// Whether the step's `when` lets it run on this appeal.
    pub(super) fn applies_to(&self, index: usize, appeal: &Appeal) -> Result<bool> {
        self.applies(index, &self.scope(appeal))
    }

    pub(super) fn evaluate_step(&self, index: usize, appeal: &Appeal) -> Result<StepOutcome> {
        let step = &self.policy.steps[index];
        let approval = &appeal.approvals[index];
        let scope = self.scope(appeal);
        if !self.applies(index, &scope)? {
            return Ok(StepOutcome::Skipped);
        }
        let outcome = match &step.decider {
            Decider::Manual(_) if approval.deferred => {
                match self.approvers(index, appeal, &scope) {
                    // The policy's approvers cannot be resolved, but an admin has added enough others.
                    Err(_) if check_enough(step, &approval.approvers, appeal).is_ok() => {
                        Ok(StepOutcome::Waits(None))
                    }
                    resolved => resolved.map(|named| StepOutcome::Waits(Some(named))),
                }
            }
            Decider::Manual(_) => Ok(StepOutcome::Waits(None)),
            Decider::Auto(condition) => {
                let passes = |scope: &Scope<'_>| {
                    let value = self.evaluate(index, "approve_if", condition, scope)?;
                    Ok(approves(&value))
                };
                holds_now_and_at_start(&scope, passes).map(|has_passed| match has_passed {
                    true => StepOutcome::Approved,
                    false if step.spec.allow_failed => StepOutcome::Skipped,
                    false => StepOutcome::Rejected,
                })
            }
        };
        outcome.map_err(|error| error.about(step.spec.label()))
    }

    /// The step's `rejection_reason`, evaluated if it is an expression. The appeal is rejected either way, so if
    /// the expression fails its source text is the reason.
    fn rejection_reason(&self, index: usize, appeal: &Appeal) -> Option<String> {
        let written = self.policy.steps[index].spec.rejection_reason.as_ref()?;
        let computed = || {
            let expression = Expression::parse(written, &["$appeal"]).ok()?;
            let value = self.scope(appeal).run(&expression).ok()?;
            let value = value
                .to_json(&self.budget)
                .ok()
                .filter(|value| !value.is_absent())?;
            text::reason(Some(value.to_text())).ok()?
        };
        let computed = written.contains("$appeal").then(computed).flatten();
        computed.or_else(|| Some(written.clone()))
    }

    /// Whether the step's `when` lets it run. Only a false value skips the step: nil does not, and neither does
    /// a `when` that needs metadata which was never read.
    fn applies(&self, index: usize, scope: &Scope<'_>) -> Result<bool> {
        let step = &self.policy.steps[index];
        let Some(when) = step
            .when
            .as_ref()
            .filter(|when| !scope.lacks_metadata_for(when))
        else {
            return Ok(true);
        };
        let skips = |scope: &Scope<'_>| Ok(self.evaluate(index, "when", when, scope)?.is_false());
        let is_skipped = holds_now_and_at_start(scope, skips);
        Ok(!is_skipped.map_err(|error| error.about(step.spec.label()))?)
    }

    fn evaluate(
        &self,
        step: usize,
        field: &'static str,
        expression: &Expression,
        scope: &Scope<'_>,
    ) -> Result<Value> {
        let value = scope.run(expression)?;
        if let Some(Trace {
            budget,
            evaluations,
        }) = &self.trace
        {
            let shown = value
                .to_json(budget)
                .ok()
                .filter(|json| size_of(json) <= 4096);
            let value = shown.unwrap_or_else(|| {
                format!("({} too large to show)", value.kind())
                    .as_str()
                    .into()
            });
            let mut evaluations = evaluations.borrow_mut();
            evaluations.retain(|old| {
                (old.step, old.field, &*old.expression) != (step, field, expression.source())
            });
            evaluations.push(Evaluation {
                step,
                field,
                expression: expression.source().into(),
                value,
            });
        }
        Ok(value)
    }
}

/// A condition that reads the clock must also hold at a scheduled start. Otherwise a step that guards the weekend
/// could be avoided by asking on Friday.
fn holds_now_and_at_start(
    scope: &Scope<'_>,
    holds: impl Fn(&Scope<'_>) -> Result<bool>,
) -> Result<bool> {
    Ok(holds(scope)? && scope.at_start().map_or(Ok(true), |later| holds(&later))?)
}

/// Whether an `approve_if` value approves. This is stricter than other conditions: an empty list or map, or the
/// text "false", does not.
fn approves(value: &Value) -> bool {
    match value {
        Value::List(items) => !items.is_empty(),
        Value::Map(entries) => !entries.is_empty(),
        _ => {
            value.is_true()
                && !value
                    .as_text()
                    .is_some_and(|text| text.trim().eq_ignore_ascii_case("false"))
        }
    }
}

/// Rejects one step, and with it the appeal.
pub fn reject(appeal: &mut Appeal, step: usize, actor: &str, reason: Option<String>, now: Time) {
    let entry = |action| Entry::new(action, actor, now).because(reason.clone());
    let approval = appeal.record_on_step(step, entry(Action::StepRejected));
    approval.status = ApprovalStatus::Rejected;
    approval.reason = reason.clone();
    appeal.status = AppealStatus::Rejected;
    appeal.record(entry(Action::Rejected));
}

#[cfg(test)]
#[cfg(feature = "cli")]
mod tests {
    use serde_json::json;

    use crate::error::Reason;
    use crate::tests::fixtures::{hour, open, policy, refusal};

    #[test]
    fn steps_run_until_one_needs_a_person() {
        let manual = json!({"approvers": ["lee@example.com"]});
        let auto = |condition: &str| json!({"approve_if": condition});
        let only_if = |when: &str| json!({"approvers": ["lee@example.com"], "when": when});
        #[rustfmt::skip]
        let cases = [
            // steps, the appeal's status, the steps' statuses
            (json!([manual, manual]), "pending", "pending blocked"),
            (json!([auto("true"), manual]), "pending", "approved pending"),
            (json!([auto("true"), auto("true")]), "approved", "approved approved"),
            (json!([auto("false"), manual]), "rejected", "rejected blocked"),
            (json!([{"approve_if": "false", "allow_failed": true}, manual]), "pending", "skipped pending"),
            (json!([auto("[]")]), "rejected", "rejected"),
            (json!([auto("'false'")]), "rejected", "rejected"),
            (json!([auto("nil")]), "rejected", "rejected"),
            (json!([only_if("$appeal.role == 'editor'")]), "approved", "skipped"),
            (json!([only_if("$appeal.role == 'viewer'")]), "pending", "pending"),
            (json!([only_if("nil")]), "pending", "pending"),
        ];
        for (steps, status, step_statuses) in cases {
            let appeal = open(&policy(steps.clone()), hour(0), "1h").unwrap();
            let found: Vec<&str> = appeal
                .approvals
                .iter()
                .map(|step| step.status.as_ref())
                .collect();
            assert_eq!(appeal.status.as_ref(), status, "{steps}");
            assert_eq!(found.join(" "), step_statuses, "{steps}");
            assert_eq!(appeal.grant_id.is_some(), status == "approved", "{steps}");
        }
    }

    #[test]
    fn a_step_that_applies_must_have_approvers_who_can_decide_it() {
        #[rustfmt::skip]
        let cases = [
            (json!({"approvers": ["$appeal.role"]}), Some(Reason::InvalidApprover)),
            (json!({"approvers": ["$appeal.role"], "when": "false"}), None),
            (json!({"approvers": ["$appeal.created_by"]}), None),
            (json!({"approvers": ["$appeal.created_by"], "dont_allow_self_approval": true}), Some(Reason::TooFewApprovers)),
            (json!({"approvers": ["lee@example.com", "LEE@example.com"], "min_approvals": 2}), Some(Reason::TooFewApprovers)),
        ];
        for (step, expected) in cases {
            let opened = open(&policy(json!([step])), hour(0), "1h");
            assert_eq!(refusal(opened), expected, "{step}");
        }
    }
}
