//! A slot is the record for one account, resource and role. It holds at most one pending appeal and at most one
//! active grant.
//!
//! Every transaction that starts or ends an appeal or a grant also writes its slot, on condition that the slot's
//! revision is unchanged. That optimistic lock is what prevents duplicate appeals and grants.

use serde::{Deserialize, Serialize};

use super::grant::{Grant, GrantStatus, Revocation};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::is_default;
use crate::domain::journal::{Action, Entry};
use crate::error::{Error, Reason, Result};
use crate::identity::{Account, SYSTEM, canonical_account, canonical_account_type};
use crate::time::Time;

/// How a replaced grant's stored revocation reason begins. The id of the new grant follows.
pub const EXTENDED_BY: &str = "extended by grant ";

/// Identifies a slot. The account's id and type are normalized, so every spelling of an account finds the same
/// slot.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SlotId {
    pub account_id: String,
    pub account_type: String,
    pub resource_id: String,
    pub role: String,
}

impl SlotId {
    pub fn new(account: &Account, resource_id: &str, role: &str) -> Self {
        Self {
            account_id: canonical_account(&account.id),
            account_type: canonical_account_type(&account.kind),
            resource_id: resource_id.into(),
            role: role.into(),
        }
    }
}

impl From<&Appeal> for SlotId {
    fn from(appeal: &Appeal) -> Self {
        Self::new(&appeal.account, &appeal.resource.id, &appeal.role)
    }
}

impl From<&Grant> for SlotId {
    fn from(grant: &Grant) -> Self {
        Self::new(&grant.account, &grant.resource.id, &grant.role)
    }
}

/// One account's pending appeal and active grant, for one role on one resource.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Slot {
    pub id: SlotId,
    /// The id of the appeal that is pending, or that is approved and waits for its start.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pending: Option<String>,
    /// When the pending appeal lapses, if it has a time limit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pending_lapses_at: Option<Time>,
    /// When that appeal starts, once it is approved.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pending_starts_at: Option<Time>,
    /// A full copy of the grant that is stored as active, so that one read answers an access check. It may have
    /// expired: see [`Slot::active_grant`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub grant: Option<Grant>,
    /// The id of the grant that was revoked last, which no pending extension may bring back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub last_revoked: Option<String>,
    /// The sequence number of the slot's latest grant event. Consumers order events by it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sequence: u64,
    /// The revision that was read from the table, or 0 if the slot has never been written.
    pub revision: u64,
}

impl Slot {
    pub fn empty(id: SlotId) -> Self {
        Self {
            id,
            pending: None,
            pending_lapses_at: None,
            pending_starts_at: None,
            grant: None,
            last_revoked: None,
            sequence: 0,
            revision: 0,
        }
    }

    pub fn active_grant(&self, now: Time) -> Option<&Grant> {
        self.grant.as_ref().filter(|grant| grant.is_active(now))
    }

    /// When the sweep must next process this slot's grant or pending appeal.
    pub fn due_at(&self) -> Option<Time> {
        let of_grant = self.grant.as_ref().and_then(Grant::due_at);
        [of_grant, self.pending_lapses_at, self.pending_starts_at]
            .into_iter()
            .flatten()
            .min()
    }

    /// The ids of the pending appeal and of the appeal that gave the grant.
    pub fn appeal_ids(&self) -> impl Iterator<Item = String> {
        let appealed = self.grant.iter().filter(|grant| !grant.is_imported());
        let granted = appealed.map(|grant| &grant.appeal_id);
        self.pending.iter().chain(granted).cloned()
    }

    pub fn holds(&self, grant_id: &str) -> bool {
        self.grant
            .as_ref()
            .is_some_and(|grant| grant.id == grant_id)
    }

    /// Updates the slot for an appeal that was just made, decided or started. If it has a grant, that starts
    /// and any earlier grant ends. Returns the grants to write, the earlier one first.
    pub fn apply_appeal(&mut self, appeal: &Appeal) -> Result<Vec<Grant>> {
        self.pending = appeal.is_open().then(|| appeal.id.clone());
        self.pending_lapses_at = appeal.lapses_at();
        self.pending_starts_at = appeal.scheduled_start();
        let Some(mut grant) = Grant::of(appeal) else {
            return Ok(Vec::new());
        };
        self.check_not_revoked(appeal.extends.as_deref())?;
        let now = grant.created_at;
        grant.continues_import = self
            .active_grant(now)
            .is_some_and(|old| old.takes_over_access() && old.target.is_none());
        let (old, start) = match self.active_grant(now).map(|old| old.id.clone()) {
            Some(old_id) => {
                let reason = Some(format!("{EXTENDED_BY}{}", grant.id));
                let old = self.end(
                    Entry::new(Action::Replaced, SYSTEM, now)
                        .naming(&grant.id)
                        .because(reason),
                );
                (
                    old,
                    Entry::new(Action::Extended, SYSTEM, now).naming(&old_id),
                )
            }
            None => (
                self.end(Entry::new(Action::Expired, SYSTEM, now)),
                Entry::new(Action::Activated, SYSTEM, now),
            ),
        };
        grant.record(self.in_sequence(start));
        self.grant = Some(grant.clone());
        Ok(old.into_iter().chain([grant]).collect())
    }

    /// Starts an imported grant in a slot that has no active one. Returns any grant that had expired unrecorded, and
    /// the new grant.
    pub fn import(&mut self, mut grant: Grant, start: Entry) -> (Option<Grant>, Grant) {
        let expired = self.end(Entry::new(Action::Expired, SYSTEM, start.time));
        grant.record(self.in_sequence(start));
        self.grant = Some(grant.clone());
        (expired, grant)
    }

    /// Refuses an extension of a grant that has since been revoked, which would undo the revocation.
    pub fn check_not_revoked(&self, extended: Option<&str>) -> Result<()> {
        if extended.is_some() && extended == self.last_revoked.as_deref() {
            let message = "the grant that this would extend was revoked; access needs a new appeal";
            return Err(Error::refused(Reason::ExtendedGrantRevoked, message));
        }
        Ok(())
    }

    /// Revokes the active grant and returns it. Returns `None` if no grant is active.
    pub fn revoke(&mut self, actor: &str, reason: Option<String>, now: Time) -> Option<Grant> {
        self.last_revoked = Some(self.active_grant(now)?.id.clone());
        self.end(Entry::new(Action::Revoked, actor, now).because(reason))
    }

    /// Records that the grant is about to expire, or has expired. Returns the grant if it changed.
    pub fn sweep(&mut self, now: Time) -> Option<Grant> {
        self.grant.as_ref()?.due_at().filter(|due| *due <= now)?;
        if self.active_grant(now).is_none() {
            return self.end(Entry::new(Action::Expired, SYSTEM, now));
        }
        let notice = self.in_sequence(Entry::new(Action::Expiring, SYSTEM, now));
        let grant = self.grant.as_mut()?;
        grant.expiry_announced = true;
        grant.record(notice);
        Some(grant.clone())
    }

    fn end(&mut self, entry: Entry) -> Option<Grant> {
        let mut grant = self.grant.take()?;
        grant.recorded_status = GrantStatus::Inactive;
        // Any error about adding the access is now out of date. A later one is about removing it.
        grant.provisioning_error = None;
        grant.clear_missing();
        if entry.action != Action::Expired {
            grant.revocation = Some(Revocation {
                by: entry.actor.clone(),
                at: entry.time,
                reason: entry.reason.clone(),
            });
        }
        // A replacement does not change the account's access, so it has no event and no sequence number.
        grant.record(if entry.action == Action::Replaced {
            entry
        } else {
            self.in_sequence(entry)
        });
        Some(grant)
    }

    /// Gives the entry the slot's next sequence number.
    fn in_sequence(&mut self, entry: Entry) -> Entry {
        self.sequence += 1;
        Entry {
            sequence: Some(self.sequence),
            ..entry
        }
    }
}

#[cfg(test)]
#[cfg(feature = "cli")]
mod tests {
    use super::*;
    use crate::domain::appeals::appeal::AppealStatus;
    use crate::tests::fixtures::{approved, hour, pending, refusal, slot_with_grant};

    fn last_entry(grant: &Grant) -> (Action, Option<u64>) {
        let entry = grant.journal.recent.entries.last().unwrap();
        (entry.action, entry.sequence)
    }

    #[test]
    fn the_slot_names_an_appeal_only_while_it_is_pending() {
        for (status, is_named) in [
            (AppealStatus::Pending, true),
            (AppealStatus::Rejected, false),
            (AppealStatus::Canceled, false),
        ] {
            let mut appeal = pending();
            appeal.times_out_at = Some(hour(5));
            let mut slot = Slot::empty((&appeal).into());
            slot.apply_appeal(&appeal).unwrap();
            appeal.status = status;
            assert_eq!(slot.apply_appeal(&appeal).unwrap(), []);
            assert_eq!(slot.pending, is_named.then_some(appeal.id));
            assert_eq!(slot.due_at(), is_named.then_some(hour(5)));
        }
    }

    #[test]
    fn an_approval_replaces_an_active_grant_and_follows_an_expired_one() {
        let cases = [
            (9, [(Action::Replaced, None), (Action::Extended, Some(2))]),
            (
                10,
                [(Action::Expired, Some(2)), (Action::Activated, Some(3))],
            ),
        ];
        for (now, expected) in cases {
            let mut slot = slot_with_grant("10h");
            let grants = slot.apply_appeal(&approved(hour(now), "10h")).unwrap();
            assert_eq!(grants.iter().map(last_entry).collect::<Vec<_>>(), expected);
            assert_eq!(grants[0].recorded_status, GrantStatus::Inactive);
            assert_eq!(slot.active_grant(hour(now)), Some(&grants[1]));
        }
    }

    #[test]
    fn the_sweep_warns_once_and_then_records_the_expiry() {
        use Action::{Expired, Expiring};

        #[rustfmt::skip]
        let cases: [(&str, &[_]); 4] = [
            ("100h", &[(75, None), (76, Some(Expiring)), (99, None), (100, Some(Expired)), (101, None)]),
            // A short grant is warned about half way through.
            ("10h", &[(4, None), (5, Some(Expiring)), (10, Some(Expired))]),
            // A late sweep skips the warning.
            ("10h", &[(11, Some(Expired))]),
            ("0h", &[(1000, None)]),
        ];
        for (duration, sweeps) in cases {
            let mut slot = slot_with_grant(duration);
            for (now, expected) in sweeps {
                let recorded = slot.sweep(hour(*now)).map(|grant| last_entry(&grant).0);
                assert_eq!(recorded, *expected, "{duration} at hour {now}");
            }
            assert_eq!(slot.due_at(), None);
        }
    }

    #[test]
    fn only_an_active_grant_can_be_revoked() {
        for (now, expected) in [(9, Some((Action::Revoked, Some(2)))), (10, None)] {
            let mut slot = slot_with_grant("10h");
            let revoked = slot.revoke("ana@example.com", None, hour(now));
            assert_eq!(revoked.as_ref().map(last_entry), expected);
            assert_eq!(slot.active_grant(hour(now)), None);
        }
    }

    #[test]
    fn a_revoked_grant_cannot_be_extended_but_can_be_requested_again() {
        for (is_extension, expected) in [(true, Some(Reason::ExtendedGrantRevoked)), (false, None)]
        {
            let mut slot = slot_with_grant("10h");
            let revoked = slot.revoke("ana@example.com", None, hour(1)).unwrap();
            let mut appeal = approved(hour(2), "10h");
            appeal.extends = is_extension.then_some(revoked.id);
            assert_eq!(refusal(slot.apply_appeal(&appeal)), expected);
            assert_eq!(slot.active_grant(hour(2)).is_some(), !is_extension);
        }
    }
}
