//! The state machine of one binding: which grants need it, whether it is ours to remove, and which calls may still take
//! effect.
//!
//! A worker reads the target and calls [`BindingState::observe`], and then asks for [`BindingState::next_action`].
//! Around each write it calls [`BindingState::begin_call`] and [`BindingState::finish_call`].

use std::collections::BTreeSet;

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::progress::TargetError;
use crate::domain::grants::remainder::SHARED_NOTE;
use crate::domain::is_default;
use crate::time::Time;

/// How long after a call we assume that it may still take effect, or be missing from the target's reads.
const SETTLING_TIME: TimeDelta = TimeDelta::minutes(2);
/// How long after the target has confirmed a change drift allows for the target's reads to show it.
pub const READ_LAG: TimeDelta = TimeDelta::seconds(10);
/// An operation that the target has not finished after this long is treated as a call whose reply was lost.
const LONGEST_OPERATION: TimeDelta = TimeDelta::minutes(30);

/// One principal's one permission on a resource, in the target's own ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Binding {
    #[serde(rename = "who")]
    pub principal: String,
    #[serde(rename = "what")]
    pub permission: String,
    /// The instance of the target in which those ids hold.
    #[serde(default, skip_serializing_if = "is_default")]
    #[serde(rename = "within")]
    pub instance: String,
    /// When the target ends the binding by itself. An expiring binding carries our label, so it is always ours.
    #[serde(default, skip_serializing_if = "is_default")]
    #[serde(rename = "until")]
    pub expires_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BindingChange {
    Remove,
    Add,
}

/// Who created a binding at the target.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    /// We added or imported it, or have started a call to add it.
    Ours,
    /// It was there before we tried to add it, so we never remove it.
    Found,
    /// We may have added it, but the target stores it under an address that we never learned, because a reply was lost.
    Untraceable,
}

/// The result of a call that adds or removes a binding, or that polls such an operation.
#[derive(Clone, Debug)]
pub enum CallOutcome {
    Done,
    /// The binding was added under another address, which is one of these. If the list is empty, that other address
    /// already had it.
    StoredAs(Vec<String>),
    /// The target accepted the call, and is processing it under this operation id.
    Started(String),
    /// The call certainly did not take effect.
    NotDone(TargetError),
    /// The reply was lost, or does not tell. The call may have taken effect, or may yet.
    Unknown(TargetError),
    /// The write failed because of a concurrent writer or of another change in it, so this change can be retried at
    /// once.
    Retry {
        batch_limit: Option<usize>,
    },
}

/// What a binding needs next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NextAction {
    Nothing,
    /// The target is as it should be, but a recent call may still undo that.
    Wait,
    Call(BindingChange),
}

/// A call that the target has accepted and not yet finished.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AsyncOperation {
    pub change: BindingChange,
    pub id: String,
    pub since: Time,
}

/// A call within the [`SETTLING_TIME`]: a read of the target may not show its effect yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct RecentCall {
    change: BindingChange,
    at: Time,
    was_answered: bool,
}

/// What we know about one binding. It is stored, so that any instance can continue another's work.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct BindingState {
    #[serde(rename = "place_id")]
    pub lease_id: String,
    #[serde(rename = "thing")]
    pub binding: Binding,
    /// Stored before the call that adds the binding. Otherwise a retry would mistake our binding for standing access.
    pub origin: Option<Origin>,
    /// The ids of the grants that need the binding.
    pub needed_by: BTreeSet<String>,
    #[serde(skip_serializing_if = "is_default")]
    #[serde(rename = "ticket")]
    pub operation: Option<AsyncOperation>,
    #[serde(skip_serializing_if = "is_default")]
    recent_calls: Vec<RecentCall>,
    /// The address that the target stores the binding under, if that is not `binding.principal`. There are several
    /// candidates if several aliases were added in one write.
    #[serde(skip_serializing_if = "is_default")]
    pub stored_as: Vec<String>,
    /// Our binding is missing although we did not remove it, and the target may have it under a new address.
    #[serde(skip_serializing_if = "is_default")]
    pub may_be_renamed: bool,
    /// The principal is an alias whose primary address already had the binding, so the target never showed which
    /// address that is.
    #[serde(skip_serializing_if = "is_default")]
    is_under_unknown_address: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub was_imported: bool,
    /// The most changes that a write with this binding may have. It is halved after each rejected write, until the
    /// change that causes the rejection is alone.
    #[serde(skip_serializing_if = "is_default")]
    pub batch_limit: Option<usize>,
}

impl BindingState {
    pub fn new(lease_id: &str, binding: Binding) -> Self {
        Self {
            lease_id: lease_id.into(),
            binding,
            ..Self::default()
        }
    }

    pub fn is_needed(&self) -> bool {
        !self.needed_by.is_empty()
    }

    /// Whether no grant needs the binding, and we have nothing to remove or to poll.
    pub fn is_obsolete(&self) -> bool {
        !self.is_needed() && self.origin != Some(Origin::Ours) && self.operation.is_none()
    }

    /// Whether the binding is to be removed, and the last thing that happened to it is that the target confirmed our
    /// addition. The removal then needs no read before it.
    pub fn can_be_removed_unread(&self) -> bool {
        let is_confirmed_addition =
            |call: &RecentCall| call.change == BindingChange::Add && call.was_answered;
        !self.is_needed()
            && self.origin == Some(Origin::Ours)
            && self.operation.is_none()
            && matches!(&self.recent_calls[..], [only] if is_confirmed_addition(only))
    }

    pub fn last_call_at(&self) -> Option<Time> {
        self.recent_calls.last().map(|call| call.at)
    }

    /// Whether a read of the target that started at `read_at` may not show the effect of one of our calls.
    pub fn is_changing(&self, read_at: Time) -> bool {
        self.operation.is_some()
            || self
                .last_call_at()
                .is_some_and(|at| read_at - at < READ_LAG)
    }

    /// Whether a read that lacks the binding would mean that this grant's access is gone.
    pub fn should_be_listed_for(&self, grant_id: &str) -> bool {
        self.needed_by.contains(grant_id)
            && self.operation.is_none()
            && !self.is_under_unknown_address
    }

    /// Makes a binding that someone else added ours to remove.
    pub fn adopt(&mut self) {
        self.origin = Some(Origin::Ours);
        self.was_imported = true;
    }

    /// Called on an alias's state. If a grant to the primary address needs the binding that we added for the alias, the
    /// binding stays, and becomes that grant's to remove.
    pub fn transfer_ownership(&mut self, primary: &mut Self) {
        if !self.is_needed() && self.origin == Some(Origin::Ours) && primary.is_needed() {
            primary.origin = self.origin.take();
            self.stored_as.clear();
        }
    }

    /// Why the access stays, for a grant that no longer needs it.
    pub fn why_it_stays(&self) -> Option<&'static str> {
        match self.origin {
            Some(Origin::Found) => Some("access that was there before the grant was left in place"),
            Some(Origin::Untraceable) => Some(
                "the target keeps this account under another address, so its access may be left; look there, and remove it by hand",
            ),
            _ if self.may_be_renamed => Some(
                "the account was not found at the target, so its access may remain under a new address; look there, and remove it by hand",
            ),
            _ if self.is_needed() => Some(SHARED_NOTE),
            _ => None,
        }
    }

    /// Records that a read lacks the binding, but has a member that could be its principal under a new address. Call it
    /// before [`Self::observe`], which forgets old calls.
    pub fn note_possible_rename(&mut self) {
        let last_change = self.recent_calls.last().map(|call| call.change);
        self.may_be_renamed |=
            self.origin == Some(Origin::Ours) && last_change != Some(BindingChange::Remove);
    }

    /// Records what a read of the target showed. `read_at` is when the read started.
    pub fn observe(&mut self, is_present: bool, read_at: Time) {
        let shown = if is_present {
            BindingChange::Add
        } else {
            BindingChange::Remove
        };
        self.recent_calls
            .retain(|call| read_at - call.at < SETTLING_TIME);
        if self.only_an_unanswered_call_explains(shown) {
            self.recent_calls.clear();
            self.note_done(shown, read_at);
        }

        if is_present {
            let origin_if_new = if self.binding.expires_at.is_some() {
                Origin::Ours
            } else {
                Origin::Found
            };
            // A binding that we have started to add is already `Ours`, and stays so.
            self.origin.get_or_insert(origin_if_new);
            self.may_be_renamed = false;
        } else if !self.may_still_apply(BindingChange::Add)
            && self.origin != Some(Origin::Untraceable)
        {
            self.origin = None;
            if std::mem::take(&mut self.stored_as).len() > 1 {
                self.batch_limit = Some(1);
            }
        }
    }

    pub fn next_action(&self, is_present: bool) -> NextAction {
        // Aliases whose primary addresses cannot be told apart are removed, and added again one at a time.
        let is_wanted = self.is_needed() && !(is_present && self.stored_as.len() > 1);
        match (is_wanted, is_present) {
            (true, false) if self.stored_as.len() > 1 => NextAction::Wait,
            (true, false) => NextAction::Call(BindingChange::Add),
            (true, true) if self.may_still_apply(BindingChange::Remove) => NextAction::Wait,
            (false, true) if self.origin == Some(Origin::Ours) => {
                NextAction::Call(BindingChange::Remove)
            }
            (false, false) if self.may_still_apply(BindingChange::Add) => NextAction::Wait,
            _ => NextAction::Nothing,
        }
    }

    /// Records a call as unanswered. Store the state before making the call, so that a crash is handled like a lost
    /// reply.
    pub fn begin_call(&mut self, change: BindingChange, now: Time) {
        if change == BindingChange::Add && self.origin != Some(Origin::Untraceable) {
            self.origin = Some(Origin::Ours);
        }
        self.recent_calls.push(RecentCall {
            change,
            at: now,
            was_answered: false,
        });
    }

    /// Records the outcome of the call that was begun last.
    pub fn finish_call(&mut self, outcome: &CallOutcome, now: Time) {
        let Some(call) = self.recent_calls.pop() else {
            return;
        };
        match outcome {
            CallOutcome::Done => self.note_done(call.change, now),
            CallOutcome::StoredAs(addresses) if addresses.is_empty() => self.note_already_there(),
            CallOutcome::StoredAs(addresses) => {
                self.stored_as = addresses.clone();
                self.note_done(call.change, now);
            }
            CallOutcome::Started(id) => {
                self.operation = Some(AsyncOperation {
                    change: call.change,
                    id: id.clone(),
                    since: now,
                })
            }
            // The call stays unanswered, and we assume that it may take effect for `SETTLING_TIME` from now.
            CallOutcome::Unknown(_) => self.recent_calls.push(RecentCall { at: now, ..call }),
            CallOutcome::NotDone(_) | CallOutcome::Retry { .. } => {
                // No call of ours can add the binding now, so if it appears, someone else added it.
                if call.change == BindingChange::Add && !self.may_still_apply(BindingChange::Add) {
                    self.origin.take_if(|origin| *origin == Origin::Ours);
                }
                if let CallOutcome::Retry { batch_limit } = outcome {
                    self.batch_limit = batch_limit.or(self.batch_limit);
                }
            }
        }
    }

    /// Records the result of polling the operation in progress.
    pub fn finish_operation(&mut self, outcome: &CallOutcome, now: Time) {
        let Some(operation) = self.operation.take() else {
            return;
        };
        match outcome {
            CallOutcome::Done => self.note_done(operation.change, now),
            // A failed operation may have done part of its work, so the next read decides.
            CallOutcome::NotDone(_) => {}
            _ if now - operation.since < LONGEST_OPERATION => self.operation = Some(operation),
            _ => self.begin_call(operation.change, now),
        }
    }

    fn note_done(&mut self, change: BindingChange, now: Time) {
        self.recent_calls.retain(|call| !call.was_answered);
        self.recent_calls.push(RecentCall {
            change,
            at: now,
            was_answered: true,
        });
        self.may_be_renamed = false;
        self.is_under_unknown_address = false;
        self.batch_limit = None;
    }

    /// The primary address already had the binding. That is standing access, unless a lost call of ours added it.
    fn note_already_there(&mut self) {
        if self.origin == Some(Origin::Ours) {
            let is_lost_add =
                |call: &RecentCall| call.change == BindingChange::Add && !call.was_answered;
            self.origin = Some(if self.recent_calls.iter().any(is_lost_add) {
                Origin::Untraceable
            } else {
                Origin::Found
            });
        }
        self.is_under_unknown_address = true;
        self.recent_calls.clear();
    }

    /// Whether the read proves that the last, unanswered call took effect. If another call could explain the read, the
    /// unanswered one may still be on its way.
    fn only_an_unanswered_call_explains(&self, shown: BindingChange) -> bool {
        let Some((last, earlier)) = self.recent_calls.split_last() else {
            return false;
        };
        !last.was_answered
            && last.change == shown
            && earlier
                .iter()
                .all(|call| call.was_answered && call.change != shown)
    }

    fn may_still_apply(&self, change: BindingChange) -> bool {
        self.recent_calls.iter().any(|call| call.change == change)
    }
}

#[cfg(test)]
mod tests;
