//! What people do to an appeal that has no grant yet.

use super::appeal::{Appeal, AppealStatus, ApprovalStatus, Verdict, Vote};
use super::approvers::{Restriction, add_once, check_enough, too_few};
use super::steps::{Explain, StepRunner, reject};
use crate::domain::catalog::policy::Policy;
use crate::domain::journal::{Action, Entry};
use crate::domain::people::People;
use crate::error::{At, Error, Reason, Result, quote};
use crate::identity::{SYSTEM, is_among};
use crate::text::canonical_id;
use crate::time::Time;

/// The position of a step, given its name or its approval's id.
pub fn find_step(appeal: &Appeal, name_or_id: &str) -> Result<usize> {
    let by_name = appeal
        .approvals
        .iter()
        .position(|approval| &*approval.name == name_or_id);
    let by_id = || {
        appeal
            .approvals
            .iter()
            .position(|approval| approval.id == canonical_id(name_or_id))
    };
    by_name
        .or_else(by_id)
        .ok_or_else(|| Error::not_found("step in this appeal named", name_or_id))
}

/// Records a vote on step `index`. A rejection ends the appeal. The approval that completes the step's quorum
/// runs the later steps.
pub fn vote(
    appeal: &mut Appeal,
    policy: &Policy,
    people: &People,
    index: usize,
    vote: Vote,
) -> Result<()> {
    check_may_vote(appeal, policy, index, &vote.actor)?;
    let Vote {
        actor,
        action,
        duration,
        reason,
        created_at: now,
    } = vote.clone();
    if let Some(duration) = &duration {
        appeal.shorten(duration, now).at("duration")?;
    }
    let approval = &mut appeal.approvals[index];
    approval.votes.push(vote);
    let entry = |action| Entry {
        value: duration.clone().map(String::from),
        ..Entry::new(action, &actor, now).because(reason.clone())
    };
    if action == Verdict::Approve && approval.votes.len() < approval.min_approvals {
        appeal.record_on_step(index, entry(Action::StepVoted));
        return Ok(());
    }
    approval.actor = Some(actor.clone());
    if action == Verdict::Reject {
        for later in &mut appeal.approvals[index + 1..] {
            later.status = ApprovalStatus::Skipped;
            later.updated_at = now;
        }
        reject(appeal, index, &actor, reason, now);
        return Ok(());
    }
    let approval = appeal.record_on_step(index, entry(Action::StepApproved));
    approval.status = ApprovalStatus::Approved;
    approval.reason = reason;
    StepRunner::new(policy, people, now, Explain::No).advance(appeal, &actor)
}

fn check_may_vote(appeal: &Appeal, policy: &Policy, index: usize, person: &str) -> Result<()> {
    let step = &policy.steps[index];
    let approval = &appeal.approvals[index];
    let label = step.spec.label();
    if !is_among(person, &approval.approvers) {
        return Err(Error::forbidden(format!(
            "{} is not an approver of {label}",
            quote(person)
        )));
    }
    if let Some(restriction) = Restriction::on(person, appeal, policy, index) {
        return Err(restriction.refusal(step));
    }
    check_pending(appeal).map_err(|error| match appeal.options.expiration_date {
        Some(date) if appeal.lapse_reason().is_some() && date == appeal.updated_at => {
            Error::refused(Reason::ExpirationDatePassed, error.message)
        }
        _ => error,
    })?;
    if approval.status != ApprovalStatus::Pending {
        return Err(Error::refused(
            Reason::StepNotPending,
            format!("{label} is {}", approval.status.as_ref()),
        ));
    }
    if approval.has_vote_of(person) {
        return Err(Error::refused(
            Reason::AlreadyVoted,
            format!("{} has already approved {label}", quote(person)),
        ));
    }
    Ok(())
}

pub fn cancel(appeal: &mut Appeal, actor: &str, reason: Option<String>, now: Time) -> Result<()> {
    if !appeal.is_scheduled() {
        check_pending(appeal)?;
    }
    appeal.status = AppealStatus::Canceled;
    appeal.record(Entry::new(Action::Canceled, actor, now).because(reason));
    Ok(())
}

/// An admin's change to the approvers of one step.
pub struct ApproverChange<'a> {
    pub step: usize,
    pub person: &'a str,
    pub actor: &'a str,
    pub reason: Option<String>,
    pub now: Time,
}

impl ApproverChange<'_> {
    pub fn add(self, appeal: &mut Appeal) -> Result<()> {
        self.check_open(appeal)?;
        let approval = &mut appeal.approvals[self.step];
        if is_among(self.person, &approval.approvers) {
            return Err(Error::refused(
                Reason::AlreadyAnApprover,
                format!("{} is already an approver", quote(self.person)),
            ));
        }
        add_once(&mut approval.approvers, self.person)?;
        if appeal
            .record_on_step(self.step, self.entry(Action::ApproverAdded))
            .status
            == ApprovalStatus::Pending
        {
            // The step is announced again, or the new approver would never be notified.
            appeal.record_on_step(self.step, Entry::new(Action::StepWaiting, SYSTEM, self.now));
        }
        Ok(())
    }

    /// Removes the approver, unless that leaves the step too few.
    pub fn remove(self, appeal: &mut Appeal, policy: &Policy) -> Result<()> {
        self.check_open(appeal)?;
        if !is_among(self.person, &appeal.approvals[self.step].approvers) {
            return Err(Error::not_found("approver on this step named", self.person));
        }
        appeal
            .record_on_step(self.step, self.entry(Action::ApproverRemoved))
            .remove_approver(self.person);
        let step = &policy.steps[self.step];
        let approval = &appeal.approvals[self.step];
        let is_restricted =
            |person: &str| Restriction::on(person, appeal, policy, self.step).is_some();
        if approval.deferred || is_restricted(self.person) {
            return Ok(());
        }
        let about_step = |error: Error| error.about(step.spec.label());
        check_enough(step, &approval.approvers, appeal).map_err(about_step)?;
        let able = approval
            .approvers
            .iter()
            .filter(|person| !is_restricted(person))
            .count();
        if able < step.spec.quorum() {
            return Err(about_step(too_few(
                step,
                able,
                ", as those who approved an earlier step may not",
            )));
        }
        Ok(())
    }

    fn entry(&self, action: Action) -> Entry {
        Entry::new(action, self.actor, self.now)
            .naming(self.person)
            .because(self.reason.clone())
    }

    fn check_open(&self, appeal: &Appeal) -> Result<()> {
        check_pending(appeal)?;
        let approval = &appeal.approvals[self.step];
        let problem = match approval.status {
            _ if approval.min_approvals == 0 => "automatic",
            ApprovalStatus::Pending | ApprovalStatus::Blocked => return Ok(()),
            ref decided => decided.as_ref(),
        };
        let message = format!(
            "step {} is {problem}, so its approvers cannot change",
            quote(&approval.name)
        );
        Err(Error::refused(Reason::StepNotOpen, message))
    }
}

fn check_pending(appeal: &Appeal) -> Result<()> {
    if appeal.is_pending() {
        return Ok(());
    }
    let mut message = format!("appeal {} is already {}", appeal.id, appeal.status.as_ref());
    if let Some(reason) = appeal.lapse_reason() {
        message = format!("{message}: {reason}");
    }
    Err(Error::refused(Reason::AppealNotPending, message))
}

#[cfg(test)]
#[cfg(feature = "cli")]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::tests::fixtures::{address, hour, open, policy, refusal};

    /// The first step needs two approvals, and none from the requester. The second needs someone new.
    fn two_steps() -> Policy {
        let first = ["ana", "bo", "cy", "creator", "account"].map(address);
        let second = ["ana", "dee"].map(address);
        policy(json!([
            {"approvers": first, "min_approvals": 2, "dont_allow_self_approval": true},
            {"approvers": second, "dont_allow_earlier_approvers": true},
        ]))
    }

    fn cast(appeal: &mut Appeal, (name, step, action): (&str, usize, Verdict)) -> Result<()> {
        let cast = Vote {
            actor: address(name),
            action,
            duration: None,
            reason: None,
            created_at: hour(1),
        };
        vote(appeal, &two_steps(), &People::default(), step, cast)
    }

    fn after(votes: &[(&str, usize, Verdict)]) -> Appeal {
        let mut appeal = open(&two_steps(), hour(0), "1h").unwrap();
        for earlier in votes {
            cast(&mut appeal, *earlier).unwrap();
        }
        appeal
    }

    fn yes(name: &str, step: usize) -> (&str, usize, Verdict) {
        (name, step, Verdict::Approve)
    }

    fn no(name: &str, step: usize) -> (&str, usize, Verdict) {
        (name, step, Verdict::Reject)
    }

    #[test]
    fn a_step_needs_its_quorum_and_one_rejection_ends_the_appeal() {
        #[rustfmt::skip]
        let cases = [
            // votes, then the status of the appeal and of each step
            (vec![yes("ana", 0)], ["pending", "pending", "blocked"]),
            (vec![yes("ana", 0), yes("bo", 0)], ["pending", "approved", "pending"]),
            (vec![yes("ana", 0), no("bo", 0)], ["rejected", "rejected", "skipped"]),
            (vec![yes("ana", 0), yes("bo", 0), yes("dee", 1)], ["approved", "approved", "approved"]),
            (vec![yes("bo", 0), yes("cy", 0), yes("ana", 1)], ["approved", "approved", "approved"]),
            (vec![yes("ana", 0), yes("bo", 0), no("dee", 1)], ["rejected", "approved", "rejected"]),
        ];
        for (votes, expected) in cases {
            let appeal = after(&votes);
            let step = |index: usize| appeal.approvals[index].status.as_ref();
            assert_eq!(
                [appeal.status.as_ref(), step(0), step(1)],
                expected,
                "{votes:?}"
            );
            assert_eq!(appeal.grant_id.is_some(), expected[0] == "approved");
        }
    }

    #[test]
    fn a_refused_vote_changes_nothing() {
        #[rustfmt::skip]
        let cases = [
            (vec![], yes("stranger", 0), Reason::PermissionDenied),
            (vec![], yes("dee", 0), Reason::PermissionDenied),
            (vec![], yes("creator", 0), Reason::SelfApprovalNotAllowed),
            (vec![], yes("account", 0), Reason::SelfApprovalNotAllowed),
            (vec![], yes("dee", 1), Reason::StepNotPending),
            (vec![yes("ana", 0)], yes("ANA", 0), Reason::AlreadyVoted),
            (vec![yes("ana", 0), yes("bo", 0)], no("cy", 0), Reason::StepNotPending),
            (vec![yes("ana", 0), yes("bo", 0)], yes("ana", 1), Reason::EarlierApproverNotAllowed),
            (vec![no("ana", 0)], yes("bo", 0), Reason::AppealNotPending),
        ];
        for (earlier, refused, reason) in cases {
            let before = after(&earlier);
            let mut appeal = before.clone();
            assert_eq!(
                refusal(cast(&mut appeal, refused)),
                Some(reason),
                "{refused:?}"
            );
            assert_eq!(appeal, before);
        }
    }

    #[test]
    fn a_removed_approvers_vote_stops_counting() {
        let mut appeal = after(&[yes("ana", 0)]);
        let change = ApproverChange {
            step: 0,
            person: &address("ana"),
            actor: &address("admin"),
            reason: None,
            now: hour(1),
        };
        change.remove(&mut appeal, &two_steps()).unwrap();
        cast(&mut appeal, yes("bo", 0)).unwrap();
        assert_eq!(appeal.approvals[0].status, ApprovalStatus::Pending);
    }
}
