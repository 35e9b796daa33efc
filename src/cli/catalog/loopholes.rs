//! Finds expressions that allow more than their author probably intends.

use std::collections::BTreeSet;

use super::files::Catalog;
use crate::domain::catalog::policy::{Decider, Policy, Step};
use crate::error::{choices, quote};
use crate::expr::forecast::{Forecast, Read, Supposition};
use crate::expr::{Expression, Meaning, Value};
use crate::identity::{SERVICE_ACCOUNT, USER, canonical_account_type};

const ACCOUNT_ID: &str = "$appeal.account_id";
const TAGS: &str = "$appeal.resource.details.__metadata.tags.";

/// The objects of `$appeal` that have no fixed fields, so that any field may be missing.
const FREE_FORM: [&str; 5] = [
    "$appeal.creator.",
    "$appeal.details.",
    "$appeal.labels.",
    "$appeal.resource.details.",
    "$appeal.resource.labels.",
];

/// What may go wrong with one of a step's fields.
pub struct Risk {
    pub field: String,
    pub message: String,
}

impl Risk {
    pub fn new(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            field: field.into(),
            message: message.into(),
        }
    }
}

pub fn of_step(step: &Step, policy: &Policy, catalog: &Catalog) -> Vec<Risk> {
    let mut risks = Vec::from_iter(trusted_account_id(step, policy, catalog));
    if let Some(when) = &step.when {
        risks.extend(missing_flags(when, policy));
        risks.extend(missing_tags(when));
        risks.extend(failed_directory(when, policy));
    }
    risks.extend(earlier_actors(step));
    risks
}

/// Finds a step that trusts `account_id`. Only a user's id is checked against the requester; any other account id is unverified.
fn trusted_account_id(step: &Step, policy: &Policy, catalog: &Catalog) -> Option<Risk> {
    let always_asks =
        |step: &Step| step.when.is_none() && matches!(step.decider, Decider::Manual(_));
    let (field, expression) = match (&step.decider, &step.when) {
        (Decider::Auto(condition), _) => ("approve_if", condition),
        // Skipping the only people who would be asked is an automatic approval too.
        (_, Some(when)) if !policy.steps.iter().any(always_asks) => ("when", when),
        _ => return None,
    };
    // A read of `account_id` that is guarded by an account type is reached neither for a user nor for any other type.
    let mut unpinned = account_id_reads(expression, USER);
    unpinned.extend(account_id_reads(expression, "any other type"));
    let is_exposed = |kind: &String| {
        !is_skipped(step, kind)
            && !policy.steps.iter().any(|step| rejects(step, kind))
            && !account_id_reads(expression, kind).is_disjoint(&unpinned)
    };
    let mut kinds = other_account_types(policy, catalog);
    kinds.retain(is_exposed);
    if kinds.is_empty() {
        return None;
    }
    let message = format!(
        "trusts account_id, which anyone may choose for an account of type {}; \
         also test $appeal.account_type == \"user\", or set the provider's allowed_account_types to [user]",
        choices(&kinds)
    );
    Some(Risk::new(field, message))
}

/// The account types other than `user` that can reach the policy.
/// A provider that is not in the files is assumed to allow the default types.
fn other_account_types(policy: &Policy, catalog: &Catalog) -> BTreeSet<String> {
    let mut kinds = BTreeSet::new();
    for provider in catalog.providers.iter().map(|provider| &provider.value) {
        let named = provider.named_policies();
        if named.iter().any(|(_, named)| named.id == policy.id) {
            let allowed = provider.allowed_account_types.iter();
            kinds.extend(allowed.map(|kind| canonical_account_type(kind)));
        }
    }
    if kinds.is_empty() {
        kinds.insert(SERVICE_ACCOUNT.into());
    }
    kinds.remove(USER);
    kinds
}

/// What the expression does when the account has this type and is not the requester's own.
fn for_account_type(expression: &Expression, kind: &str) -> Forecast {
    let kind = Value::Special(Meaning::AccountType, kind.into());
    expression.forecast(&Supposition {
        holds: Some(("$appeal.account_type", kind)),
        differ: Some([ACCOUNT_ID, "$appeal.created_by"]),
    })
}

fn account_id_reads(expression: &Expression, kind: &str) -> BTreeSet<Read> {
    let mut reads = for_account_type(expression, kind).reads;
    reads.retain(|read| read.field == ACCOUNT_ID);
    reads
}

fn is_skipped(step: &Step, kind: &str) -> bool {
    step.when
        .as_ref()
        .is_some_and(|when| for_account_type(when, kind).is_false)
}

fn rejects(step: &Step, kind: &str) -> bool {
    let Decider::Auto(condition) = &step.decider else {
        return false;
    };
    let always_runs = step.when.as_ref().is_none_or(|when| {
        let forecast = for_account_type(when, kind);
        !forecast.is_false && forecast.reads.is_empty()
    });
    always_runs && !step.spec.allow_failed && for_account_type(condition, kind).is_false
}

fn may_be_false_without(when: &Expression, field: &str) -> bool {
    let supposition = Supposition {
        holds: Some((field, Value::Nil)),
        differ: None,
    };
    when.forecast(&supposition).may_turn_false
}

/// Finds `field == true` in a `when`. A nil `when` keeps its step, but `nil == true` is false and skips it.
fn missing_flags(when: &Expression, policy: &Policy) -> Vec<Risk> {
    let questions = policy.rules.iter().flat_map(|rules| &rules.questions);
    let answered: Vec<_> = questions
        .filter(|question| question.required)
        .map(|question| format!("$appeal.details.__policy_questions.{}", question.key))
        .collect();
    let may_be_missing = |field: &String| {
        let is_free = field.starts_with("#.") || FREE_FORM.iter().any(|it| field.starts_with(it));
        // `missing_tags` covers every comparison of a tag.
        is_free && !answered.contains(field) && !field.starts_with(TAGS)
    };
    let flags = when.forecast(&Supposition::default()).compared_with_true;
    flags
        .into_iter()
        .filter(|field| may_be_missing(field) && may_be_false_without(when, field))
        .map(|field| {
            let message = format!(
                "`== true` skips the step when {} is missing; write `!= false` to keep it",
                quote(&field)
            );
            Risk::new("when", message)
        })
        .collect()
}

/// Finds a `when` that skips its step for an AWS account that nobody has tagged yet.
fn missing_tags(when: &Expression) -> Vec<Risk> {
    let reads = when.forecast(&Supposition::default()).reads;
    let fields: BTreeSet<_> = reads.into_iter().map(|read| read.field).collect();
    let risks = fields.iter().filter_map(|field| {
        let tag = field.strip_prefix(TAGS)?;
        let message = format!(
            "skips the step for an account that lacks the tag {}; test for the values that need no review, \
             as in `!= \"sandbox\"`",
            quote(tag)
        );
        may_be_false_without(when, field).then(|| Risk::new("when", message))
    });
    risks.collect()
}

fn failed_directory(when: &Expression, policy: &Policy) -> Option<Risk> {
    policy
        .directory
        .as_ref()
        .filter(|directory| directory.optional)?;
    let message = "is skipped when the directory fails; start with `$appeal.creator == nil ||`, \
                   or remove allow_creator_details_failure";
    (when.mentions("creator") > 0 && may_be_false_without(when, "$appeal.creator"))
        .then(|| Risk::new("when", message))
}

fn earlier_actors(step: &Step) -> Vec<Risk> {
    let reads_actor = |approver: &Expression| {
        let paths = approver.paths();
        let from_appeal = || paths.iter().filter(|path| path[0] == "$appeal");
        // Other fields may also be called `actor`, such as `$appeal.details.actor`.
        let other_actors = from_appeal().flatten().filter(|name| *name == "actor");
        from_appeal().any(|path| path.get(1).is_some_and(|name| name == "approvals"))
            && approver.mentions("actor") > other_actors.count()
    };
    let message = "reads an earlier step's actor, but approvers are worked out at creation, when it is nil; \
                   list the people, and set dont_allow_earlier_approvers to keep out whoever has approved";
    step.computed_approvers()
        .filter(|(_, approver)| reads_actor(approver))
        .map(|(at, _)| Risk::new(format!("approvers[{at}]"), message))
        .collect()
}
