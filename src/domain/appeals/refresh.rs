//! Keeps a waiting appeal's approvers to those whom its steps name today.
//!
//! Every vote does this first, so no decision depends on the background job that does it for the inboxes.

use serde::{Deserialize, Serialize};

use super::appeal::{Appeal, ApprovalStatus};
use super::steps::{Explain, Named, StepRunner};
use crate::domain::catalog::fields::reads_groups;
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::policy_spec::MAX_APPROVERS;
use crate::domain::catalog::resource::Resource;
use crate::domain::is_default;
use crate::domain::journal::{Action, Entry};
use crate::domain::people::People;
use crate::expr::Expression;
use crate::identity::{SYSTEM, is_among, same_account};
use crate::time::Time;

/// The job that refreshes every pending appeal after a group, a resource or a person has changed.
#[derive(Clone, Serialize, Deserialize)]
pub struct RefreshJob {
    /// The time of the latest change.
    pub requested_at: Time,
    pub next_try: Time,
    /// The id of the last appeal that the current pass has dealt with.
    #[serde(default, skip_serializing_if = "is_default")]
    pub after: String,
}

/// What decides who one appeal's approvers are now.
pub struct Refresh<'a> {
    pub policy: &'a Policy,
    pub people: &'a People,
    /// The resource as it is now, where the appeal has a copy from when it was made.
    pub resource: &'a Resource,
    /// The history entries for which [`is_edit_by_hand`] holds, oldest first.
    pub edits_by_hand: &'a [Entry],
    pub now: Time,
}

/// Whether the entry says that an admin added or removed an approver.
pub fn is_edit_by_hand(entry: &Entry) -> bool {
    matches!(
        entry.action,
        Action::ApproverAdded | Action::ApproverRemoved
    ) && entry.actor != SYSTEM
}

impl Refresh<'_> {
    /// Updates each undecided step, and records every change in the history.
    pub fn apply(&self, appeal: &mut Appeal) {
        for index in 0..appeal.approvals.len() {
            if !appeal.is_undecided(index) {
                continue;
            }
            self.drop_votes_of_leavers(appeal, index);
            if self.may_name_others(appeal, index) {
                self.update_approvers(appeal, index);
            }
        }
    }

    /// Otherwise the approvers stay as they were resolved, even if an expression reads the clock.
    fn may_name_others(&self, appeal: &Appeal, index: usize) -> bool {
        let approval = &appeal.approvals[index];
        let mut computed = self.policy.steps[index].computed_approvers();
        let resource_has_changed = self.resource.revision != appeal.resource.revision;
        let names_groups = appeal.approvals.iter().any(|it| !it.groups.is_empty());
        let may_differ = |expression: &Expression| {
            let reads_other_steps = expression.source().contains("approvals");
            resource_has_changed || reads_groups(expression) || names_groups && reads_other_steps
        };
        !approval.deferred
            && (!approval.groups.is_empty() || computed.any(|(_, it)| may_differ(it)))
    }

    fn drop_votes_of_leavers(&self, appeal: &mut Appeal, index: usize) {
        for vote in appeal.approvals[index].votes.clone() {
            let offboarding = self.people.offboarding(&vote.actor);
            if offboarding.is_some_and(|it| it.voids(vote.created_at)) {
                let entry = self.entry(Action::VoteDropped, &vote.actor, "they were offboarded");
                let approval = appeal.record_on_step(index, entry);
                approval.votes.retain(|other| other.actor != vote.actor);
            }
        }
    }

    fn update_approvers(&self, appeal: &mut Appeal, index: usize) {
        let Named { people, groups } = self.wanted(appeal, index);
        for person in appeal.approvals[index].approvers.clone() {
            if !is_among(&person, &people) {
                let why = "the step no longer names them";
                let entry = self.entry(Action::ApproverRemoved, &person, why);
                appeal.record_on_step(index, entry).remove_approver(&person);
            }
        }
        let mut has_new_approver = false;
        for person in people {
            let approvers = &appeal.approvals[index].approvers;
            if approvers.len() < MAX_APPROVERS && !is_among(&person, approvers) {
                let why = match groups.iter().find(|(_, all)| is_among(&person, all)) {
                    Some((id, _)) => format!("they are in the group {id}"),
                    None => "the step now names them".into(),
                };
                let entry = self.entry(Action::ApproverAdded, &person, &why);
                appeal.record_on_step(index, entry).approvers.push(person);
                has_new_approver = true;
            }
        }
        let approval = &mut appeal.approvals[index];
        approval.groups = groups;
        for members in approval.groups.values_mut() {
            members.retain(|member| is_among(member, &approval.approvers));
        }
        if has_new_approver && approval.status == ApprovalStatus::Pending {
            // The step is announced again, or the new approvers would never be notified.
            appeal.record_on_step(index, Entry::new(Action::StepWaiting, SYSTEM, self.now));
        }
    }

    /// Those whom the step names today, with an admin's additions and removals on top.
    fn wanted(&self, appeal: &Appeal, index: usize) -> Named {
        let today = Appeal {
            resource: self.resource.clone(),
            ..appeal.clone()
        };
        let runner = StepRunner::new(self.policy, self.people, self.now, Explain::No);
        let mut named = runner.named_today(index, &today);
        let step = &*appeal.approvals[index].name;
        for edit in self.edits_by_hand {
            if let Some(person) = &edit.value
                && edit.step.as_deref() == Some(step)
            {
                named.people.retain(|other| !same_account(other, person));
                if edit.action == Action::ApproverAdded {
                    named.people.push(person.clone());
                }
            }
        }
        named
    }

    fn entry(&self, action: Action, person: &str, why: &str) -> Entry {
        Entry::new(action, SYSTEM, self.now)
            .naming(person)
            .because(Some(why.into()))
    }
}
