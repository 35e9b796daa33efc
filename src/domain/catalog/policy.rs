//! A compiled policy: one whose expressions are parsed and ready to run.

use super::fields::{check_spelling, reads_groups};
use super::group::{check_group_id, group_id};
use super::iam::Directory;
use super::policy_spec::{AppealRules, PolicySpec, StepSpec, Strategy};
use super::requirement::{ExtraAppeal, Requirement};
use super::trigger::Trigger;
use crate::error::{At, Error, Result};
use crate::expr::Expression;
use crate::identity::is_email;
use crate::text::Name;

/// One version of a policy, with its expressions parsed. An instance may cache a thousand, so its lists are
/// boxed slices with no spare capacity.
pub struct Policy {
    pub id: Name,
    pub version: u32,
    pub rules: Option<AppealRules>,
    pub steps: Box<[Step]>,
    pub requirements: Box<[CompiledRequirement]>,
    pub directory: Option<Box<Directory>>,
}

/// A requirement with its trigger parsed: the appeals to create when an approved appeal matches it.
pub struct CompiledRequirement {
    pub trigger: Trigger,
    pub appeals: Vec<ExtraAppeal>,
}

/// One step, with its expressions parsed.
pub struct Step {
    pub spec: StepSpec,
    pub when: Option<Expression>,
    pub decider: Decider,
}

/// What decides a step: a condition, or people.
pub enum Decider {
    Auto(Expression),
    Manual(Box<[Approver]>),
}

/// One entry of a step's `approvers`: an email address, a group, or an expression that gives either.
pub enum Approver {
    Address(String),
    /// The id of a group.
    Group(String),
    Computed(Expression),
}

impl Policy {
    /// Every expression that can read `$appeal`, with the path of its field in the policy.
    pub fn expressions(&self) -> Vec<(String, &Expression)> {
        let mut found = Vec::new();
        for (at, step) in self.steps.iter().enumerate() {
            found.extend(
                step.when
                    .iter()
                    .map(|when| (format!("steps[{at}].when"), when)),
            );
            found.extend(
                step.computed_approvers()
                    .map(|(nth, approver)| (format!("steps[{at}].approvers[{nth}]"), approver)),
            );
            if let Decider::Auto(condition) = &step.decider {
                found.push((format!("steps[{at}].approve_if"), condition));
            }
        }
        for (at, CompiledRequirement { trigger, .. }) in self.requirements.iter().enumerate() {
            if let Some(expression) = &trigger.expression {
                found.push((format!("requirements[{at}].on.expression"), expression));
            }
            for (nth, condition) in trigger.conditions.iter().enumerate() {
                found.push((
                    format!("requirements[{at}].on.conditions[{nth}].field"),
                    &condition.field,
                ));
            }
        }
        found
    }

    /// Whether an expression reads `creator_groups` or `account_groups`.
    pub fn reads_groups(&self) -> bool {
        let expressions = self.expressions();
        expressions.iter().any(|(_, it)| reads_groups(it))
    }

    /// Validates and compiles a new version, without checking that the policies it names exist. A stored version
    /// skips validation and is only compiled.
    pub fn check(spec: &PolicySpec) -> Result<Self> {
        spec.check()?;
        let policy = Self::compile(spec, 1)?;
        for (field, expression) in policy.expressions() {
            check_spelling(expression).at(&field)?;
        }
        Ok(policy)
    }

    pub fn compile(spec: &PolicySpec, version: u32) -> Result<Self> {
        let steps = spec.steps.iter().enumerate().map(|(index, step)| {
            Step::compile(step)
                .map_err(|error| error.about(step.label()))
                .at_item("steps", index)
        });
        let requirements =
            spec.requirements
                .iter()
                .enumerate()
                .map(|(index, Requirement { on, appeals })| {
                    Ok(CompiledRequirement {
                        trigger: Trigger::compile(on)
                            .at("on")
                            .at_item("requirements", index)?,
                        appeals: appeals.clone(),
                    })
                });
        let optional = spec
            .appeal
            .as_ref()
            .is_some_and(|rules| rules.allow_creator_details_failure);
        let directory = spec
            .iam
            .as_ref()
            .map(|iam| Directory::compile(iam, optional).map(Box::new));
        Ok(Self {
            id: spec.id.clone(),
            version,
            rules: spec.appeal.clone(),
            steps: steps.collect::<Result<_>>()?,
            requirements: requirements.collect::<Result<_>>()?,
            directory: directory.transpose().at("iam")?,
        })
    }
}

impl Step {
    /// Whether the step's approvers, if it has any, are all written as addresses.
    pub fn names_only_addresses(&self) -> bool {
        match &self.decider {
            Decider::Auto(_) => true,
            Decider::Manual(all) => all.iter().all(|it| matches!(it, Approver::Address(_))),
        }
    }

    pub fn computed_approvers(&self) -> impl Iterator<Item = (usize, &Expression)> {
        let approvers = if let Decider::Manual(approvers) = &self.decider {
            &approvers[..]
        } else {
            &[]
        };
        approvers
            .iter()
            .enumerate()
            .filter_map(|(at, approver)| match approver {
                Approver::Computed(expression) => Some((at, expression)),
                Approver::Address(_) | Approver::Group(_) => None,
            })
    }

    fn compile(spec: &StepSpec) -> Result<Self> {
        let parse = |source: &str| Expression::parse(source, &["$appeal"]);
        let approvers = spec
            .approvers
            .iter()
            .enumerate()
            .map(|(index, text)| match text.trim() {
                address if is_email(address) => Ok(Approver::Address(address.into())),
                source => match group_id(source) {
                    Some(id) => check_group_id(id).map(|()| Approver::Group(id.into())),
                    None => parse(source)
                        .map(Approver::Computed)
                        .map_err(|error| error.about("neither an email address nor an expression")),
                }
                .at_item("approvers", index),
            });
        let approvers = approvers.collect::<Result<_>>()?;
        let approve_if = spec
            .approve_if
            .as_deref()
            .map(parse)
            .transpose()
            .at("approve_if")?;
        let decider = match (spec.strategy, approve_if) {
            (Strategy::Manual, _) => Decider::Manual(approvers),
            (Strategy::Auto, Some(condition)) => Decider::Auto(condition),
            (Strategy::Auto, None) => {
                return Err(Error::invalid("an auto step needs it").at("approve_if"));
            }
        };
        let when = spec.when.as_deref().map(parse).transpose().at("when")?;
        Ok(Self {
            spec: spec.clone(),
            when,
            decider,
        })
    }
}
