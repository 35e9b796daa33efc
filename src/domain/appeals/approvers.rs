//! Who among a step's approvers may act on it.

use super::appeal::{Appeal, Verdict};
use crate::domain::catalog::policy::{Policy, Step};
use crate::domain::catalog::policy_spec::MAX_APPROVERS;
use crate::error::{Error, Kind, Reason, Result};
use crate::identity::{is_among, same_account};

/// A separation-of-duties rule that stops a listed approver from deciding a step.
#[derive(Clone, Copy, PartialEq)]
pub enum Restriction {
    /// The step has `dont_allow_self_approval`, and the approver is the appeal's creator or account.
    OwnAppeal,
    /// The step has `dont_allow_earlier_approvers`, and the approver approved an earlier step.
    ApprovedEarlier,
}

impl Restriction {
    /// The restriction on `person` at step `index`, if there is one.
    pub fn on(person: &str, appeal: &Appeal, policy: &Policy, index: usize) -> Option<Self> {
        let step = &policy.steps[index].spec;
        let mut earlier_votes = appeal.approvals[..index]
            .iter()
            .flat_map(|approval| &approval.votes);
        if step.dont_allow_self_approval && appeal.belongs_to(person) {
            Some(Self::OwnAppeal)
        } else if step.dont_allow_earlier_approvers
            && earlier_votes
                .any(|vote| vote.action == Verdict::Approve && same_account(&vote.actor, person))
        {
            Some(Self::ApprovedEarlier)
        } else {
            None
        }
    }

    pub fn refusal(self, step: &Step) -> Error {
        let (reason, who) = match self {
            Self::OwnAppeal => (
                Reason::SelfApprovalNotAllowed,
                "the appeal's creator or account",
            ),
            Self::ApprovedEarlier => (
                Reason::EarlierApproverNotAllowed,
                "someone who approved an earlier step",
            ),
        };
        Error::new(
            Kind::Forbidden,
            reason,
            format!("{} cannot be decided by {who}", step.spec.label()),
        )
    }
}

/// Stores each step's restricted approvers on the appeal, so that inboxes and responses need not read the
/// policy.
pub fn record_restricted_approvers(appeal: &mut Appeal, policy: &Policy) {
    for index in 0..appeal.approvals.len() {
        let mut restricted = appeal.approvals[index].approvers.clone();
        restricted.retain(|person| Restriction::on(person, appeal, policy, index).is_some());
        appeal.approvals[index].restricted = restricted;
    }
}

/// Adds an approver to a list unless they are in it. Fails if the list is full.
pub fn add_once(people: &mut Vec<String>, person: &str) -> Result<()> {
    if !is_among(person, people) {
        if people.len() == MAX_APPROVERS {
            return Err(Error::over_limit(format!(
                "a step may have at most {MAX_APPROVERS} approvers"
            )));
        }
        people.push(person.into());
    }
    Ok(())
}

/// Checks that a step has enough approvers for its quorum, leaving out those whom self-approval rules out.
///
/// Those who approved an earlier step still count. If excluding them leaves too few, the earlier vote stands and
/// this step waits for an admin to add an approver.
pub fn check_enough(step: &Step, approvers: &[String], appeal: &Appeal) -> Result<()> {
    let may_act =
        |person: &&String| !(step.spec.dont_allow_self_approval && appeal.belongs_to(person));
    let able = approvers.iter().filter(may_act).count();
    if able >= step.spec.quorum() {
        return Ok(());
    }
    let why = if able < approvers.len() {
        ", as self-approval is not allowed"
    } else {
        ""
    };
    Err(too_few(step, able, why))
}

pub fn too_few(step: &Step, able: usize, why: &str) -> Error {
    let needed = step.spec.quorum();
    let message =
        format!("too few approvers: it needs {needed} and would have {able} who may act{why}");
    Error::refused(Reason::TooFewApprovers, message)
}

/// Those who approved a step of the appeal that does not allow self-approval.
pub fn independent_approvers(appeal: &Appeal, policy: &Policy) -> Vec<String> {
    let steps = appeal.approvals.iter().zip(&policy.steps);
    steps
        .filter(|(_, step)| step.spec.dont_allow_self_approval)
        .flat_map(|(approval, _)| &approval.votes)
        .map(|vote| vote.actor.clone())
        .collect()
}
