//! A grant's progress at its target, and how that changes the grant's status and history.

use chrono::TimeDelta;

use crate::domain::grants::grant::{Grant, ProviderStatus};
use crate::domain::grants::remainder::DISMISSED_NOTE_END;
use crate::domain::grants::remainder::MISSING_NOTE;
use crate::domain::journal::{Action, Entry};
use crate::identity::SYSTEM;
use crate::time::Time;

/// After this long a removal raises the alarm, and an addition counts as failed. Both are still retried.
pub const LATE_AFTER: TimeDelta = TimeDelta::minutes(15);
const LONGEST_MESSAGE: usize = 500;

/// Why a target did not do as asked.
#[derive(Clone, Debug)]
pub struct TargetError {
    /// A message for a person to act on. It never contains a secret.
    pub message: String,
    pub cause: Cause,
    /// How long the target asked us to wait before a retry.
    pub retry_after: Option<TimeDelta>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// The same call may work soon.
    Transient,
    /// No answer came in time.
    Timeout,
    /// Our own deadline left too little time for the call, which says nothing about the target.
    OutOfTime,
    /// The call will keep failing until a person fixes the cause.
    Permanent,
}

impl TargetError {
    pub fn new(cause: Cause, message: impl AsRef<str>) -> Self {
        Self {
            message: message.as_ref().chars().take(LONGEST_MESSAGE).collect(),
            cause,
            retry_after: None,
        }
    }

    pub fn transient(message: impl AsRef<str>) -> Self {
        Self::new(Cause::Transient, message)
    }

    pub fn permanent(message: impl AsRef<str>) -> Self {
        Self::new(Cause::Permanent, message)
    }

    pub fn out_of_time(operation: &str) -> Self {
        Self::new(
            Cause::OutOfTime,
            format!("there was no time left for {operation}"),
        )
    }
}

/// The result of one attempt for one grant.
#[derive(Clone, Debug)]
pub enum Progress {
    Provisioned,
    /// `note` gives the reason if some of the access stays.
    Removed {
        note: Option<&'static str>,
    },
    /// The target is still processing a call, a recent call may yet take effect, or a rate limit applies.
    Waiting,
    /// The attempt ran out of time. The next one continues where it stopped.
    Interrupted,
    Failed(TargetError),
}

impl From<TargetError> for Progress {
    fn from(error: TargetError) -> Self {
        match error.cause {
            Cause::OutOfTime => Self::Interrupted,
            _ => Self::Failed(error),
        }
    }
}

impl Grant {
    /// Whether the access should be at the target. A removal is final, whatever another instance's clock says.
    pub fn wants_access(&self, now: Time) -> bool {
        self.is_active(now) && !self.is_removed()
    }

    /// Whether the grant's removal is done.
    pub fn is_removed(&self) -> bool {
        self.status_in_provider == Some(ProviderStatus::Inactive) && !self.is_missing
    }

    /// The permissions to provision. A role with no permissions is provisioned under its own id.
    pub fn needs(&self) -> Vec<&str> {
        if self.permissions.is_empty() {
            vec![&self.role]
        } else {
            self.permissions.iter().map(String::as_str).collect()
        }
    }

    pub fn is_provisioned(&self) -> bool {
        self.status_in_provider == Some(ProviderStatus::Active)
    }

    /// Whether a live grant's access is still to be added. Missing access is not: someone may have removed it on purpose.
    pub fn awaits_addition(&self) -> bool {
        !self.is_provisioned() && !self.is_missing
    }

    /// Whether the target has yet to confirm the grant's addition or removal.
    pub fn needs_provisioning(&self, now: Time) -> bool {
        let is_open = if self.wants_access(now) {
            self.awaits_addition()
        } else {
            !self.is_removed()
        };
        self.target.is_some() && is_open
    }

    /// Whether the grant has ended, and its access may still be at the target.
    pub fn awaits_removal(&self, now: Time) -> bool {
        !self.is_active(now) && self.needs_provisioning(now)
    }

    /// Requests a new attempt, which also restores access that was removed by hand.
    pub fn request_provisioning(&mut self, actor: &str, now: Time) {
        self.clear_missing();
        if self.wants_access(now) {
            self.status_in_provider = Some(ProviderStatus::Pending);
        }
        self.provisioning_error = None;
        self.record_provisioning(Entry::new(Action::ProvisioningRequested, actor, now));
    }

    /// Applies an attempt's result to the grant, and returns whether the grant changed. A transient failure is recorded
    /// only once the work `is_late`.
    pub fn report(&mut self, progress: &Progress, is_late: bool, now: Time) -> bool {
        if !self.needs_provisioning(now) {
            return false;
        }
        let entry = |action| Entry::new(action, SYSTEM, now);
        let entry = match (progress, self.wants_access(now)) {
            (Progress::Provisioned, true) => {
                self.status_in_provider = Some(ProviderStatus::Active);
                self.provisioning_error = None;
                entry(Action::Provisioned)
            }
            (Progress::Removed { note }, false) => {
                self.clear_missing();
                self.status_in_provider = Some(ProviderStatus::Inactive);
                self.provisioning_error = None;
                self.provisioning_note = note.map(Into::into);
                entry(Action::Deprovisioned).because(self.provisioning_note.clone())
            }
            (Progress::Failed(error), wants_access)
                if is_late || error.cause == Cause::Permanent =>
            {
                let action = if wants_access {
                    Action::ProvisioningFailed
                } else {
                    Action::RemovalFailed
                };
                // Only the first failure goes in the history. The work record has the newest error.
                if self.provisioning_error.is_some() {
                    return false;
                }
                if wants_access {
                    self.status_in_provider = Some(ProviderStatus::Failed);
                }
                self.provisioning_error = Some(error.message.clone());
                entry(action).because(self.provisioning_error.clone())
            }
            (Progress::Waiting | Progress::Interrupted, true) if is_late => {
                return self.report(
                    &Progress::Failed(TargetError::transient(
                        "the target has still not confirmed it",
                    )),
                    true,
                    now,
                );
            }
            _ => return false,
        };
        self.record_provisioning(entry);
        true
    }

    /// Records that drift found a provisioned grant's access gone, or back again. Returns whether the grant changed.
    pub fn report_missing(&mut self, is_missing: bool, now: Time) -> bool {
        if !self.is_active(now) || self.awaits_addition() || self.is_missing == is_missing {
            return false;
        }
        let (status, action) = if is_missing {
            (ProviderStatus::Inactive, Action::AccessMissing)
        } else {
            (ProviderStatus::Active, Action::Provisioned)
        };
        self.is_missing = is_missing;
        self.status_in_provider = Some(status);
        self.provisioning_note = is_missing.then(|| MISSING_NOTE.into());
        self.record_provisioning(Entry::new(action, SYSTEM, now));
        true
    }

    /// Records, once, that the removal is late. Returns whether the grant changed.
    pub fn report_late_removal(&mut self, error: Option<&str>, now: Time) -> bool {
        if self.removal_was_late || self.wants_access(now) || !self.needs_provisioning(now) {
            return false;
        }
        self.removal_was_late = true;
        self.provisioning_error = Some(
            error
                .unwrap_or("the target has not yet confirmed the removal")
                .into(),
        );
        self.record_provisioning(
            Entry::new(Action::RemovalLate, SYSTEM, now).because(self.provisioning_error.clone()),
        );
        true
    }

    /// Closes a removal that the target can never confirm, as when the target no longer exists.
    pub fn dismiss_removal(&mut self, actor: &str, reason: Option<String>, now: Time) {
        self.clear_missing();
        self.status_in_provider = Some(ProviderStatus::Inactive);
        self.provisioning_error = None;
        self.provisioning_note = Some(format!(
            "the target did not confirm the removal; {actor}{DISMISSED_NOTE_END}"
        ));
        self.record_provisioning(Entry::new(Action::Deprovisioned, actor, now).because(reason));
    }

    fn record_provisioning(&mut self, entry: Entry) {
        let status = self.status_in_provider.unwrap_or(ProviderStatus::Pending);
        self.record(entry.naming(status.as_ref()));
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::{at, grant};
    use super::*;
    use ProviderStatus::{Active, Failed, Inactive, Pending};

    const LIVE: Option<i64> = None;
    const ENDED: Option<i64> = Some(50);

    fn last_action(grant: &Grant) -> Option<Action> {
        grant
            .journal
            .recent
            .entries
            .last()
            .map(|entry| entry.action)
    }

    #[test]
    fn an_attempts_result_sets_the_status_and_is_recorded_once() {
        use Action::{Deprovisioned, Provisioned, ProvisioningFailed, RemovalFailed};

        let (added, waiting) = (&Progress::Provisioned, &Progress::Waiting);
        let removed = &Progress::Removed { note: None };
        let transient = &Progress::Failed(TargetError::transient("throttled"));
        let permanent = &Progress::Failed(TargetError::permanent("denied"));
        #[rustfmt::skip]
        let cases = [
            // grant, status before, result, is late, status after, history entry
            (LIVE, Pending, added, false, Active, Some(Provisioned)),
            (LIVE, Failed, added, true, Active, Some(Provisioned)),
            (LIVE, Pending, waiting, false, Pending, None),
            (LIVE, Pending, waiting, true, Failed, Some(ProvisioningFailed)),
            (LIVE, Pending, &Progress::Interrupted, false, Pending, None),
            (LIVE, Pending, &Progress::Interrupted, true, Failed, Some(ProvisioningFailed)),
            (LIVE, Pending, transient, false, Pending, None),
            (LIVE, Pending, transient, true, Failed, Some(ProvisioningFailed)),
            (LIVE, Pending, permanent, false, Failed, Some(ProvisioningFailed)),
            (LIVE, Active, permanent, true, Active, None),
            (ENDED, Active, removed, false, Inactive, Some(Deprovisioned)),
            (ENDED, Pending, removed, false, Inactive, Some(Deprovisioned)),
            (ENDED, Active, waiting, true, Active, None),
            (ENDED, Active, transient, false, Active, None),
            (ENDED, Active, permanent, false, Active, Some(RemovalFailed)),
            // The grant ended during the attempt, or the instances' clocks disagree.
            (ENDED, Pending, added, false, Pending, None),
            (LIVE, Pending, removed, false, Pending, None),
            (LIVE, Inactive, added, false, Inactive, None),
        ];
        for case @ (end, before, progress, is_late, after, entry) in cases {
            let mut grant = grant(before, end);
            assert_eq!(
                grant.report(progress, is_late, at(100)),
                entry.is_some(),
                "{case:?}"
            );
            assert_eq!(
                (grant.status_in_provider, last_action(&grant)),
                (Some(after), entry),
                "{case:?}"
            );
            assert!(!grant.report(progress, is_late, at(101)), "{case:?}");
        }
    }

    #[test]
    fn only_an_open_removal_is_recorded_as_late_and_only_once() {
        for (end, status, expected) in [
            (ENDED, Active, true),
            (ENDED, Inactive, false),
            (LIVE, Pending, false),
        ] {
            let mut grant = grant(status, end);
            assert_eq!(
                grant.report_late_removal(None, at(100)),
                expected,
                "{status:?}"
            );
            assert!(!grant.report_late_removal(None, at(101)));
        }
    }
}
