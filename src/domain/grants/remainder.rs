//! What remains at the target after a grant has ended, and until when. The page, the export, the command line and
//! offboarding all use this, so that they agree on which access is still there.

use super::grant::{Grant, ProviderStatus};
use super::phase::GrantPhase;
use crate::domain::journal::{Action, Entry};
use crate::time::Time;

/// The note of a grant whose access another grant needs. Stored grants are classified by this text, so it must not
/// change.
pub const SHARED_NOTE: &str = "the access stays, because another grant needs it";
/// How the note of a dismissed removal ends, after the admin's address. It must not change either.
pub const DISMISSED_NOTE_END: &str = " vouches for it";
/// The note of a live grant whose access is gone. It must not change either.
pub const MISSING_NOTE: &str = "the target no longer has this access, although we did not remove it; it can be requested again now";

/// Why a closed removal is not a plain "removed".
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Remainder {
    /// The access is still at the target, or may be, and nothing will remove it.
    LeftInPlace,
    /// Another grant needs the same access, which is removed when that one ends.
    SharedWithAnotherGrant,
    /// An admin closed the removal without the target's confirmation.
    Dismissed,
}

impl Remainder {
    /// Grants store only the note's text, so that is what tells the cases apart. Any other note counts as access
    /// that was left, so that a new kind of note is never overlooked.
    pub fn of_note(note: &str) -> Self {
        if note.ends_with(SHARED_NOTE) {
            Self::SharedWithAnotherGrant
        } else if note.ends_with(DISMISSED_NOTE_END) {
            Self::Dismissed
        } else {
            Self::LeftInPlace
        }
    }

    /// `None` for a replaced grant, whose access went on under the extension and is reported there.
    pub fn of(phase: GrantPhase<'_>, note: Option<&str>) -> Option<Self> {
        match phase {
            GrantPhase::Active { .. } | GrantPhase::Replaced { .. } => None,
            GrantPhase::Expired { .. } | GrantPhase::Revoked { .. } => {
                // A grant keeps this note from its expiry until the sweep records that.
                note.filter(|note| *note != MISSING_NOTE).map(Self::of_note)
            }
        }
    }
}

impl Grant {
    pub fn remainder(&self, now: Time) -> Option<Remainder> {
        Remainder::of(self.phase(now), self.provisioning_note.as_deref())
    }

    /// Whether an ended grant's removal is still open, or an external provisioner still reports its access as active.
    pub fn is_unremoved(&self, now: Time) -> bool {
        let has_ended = matches!(
            self.phase(now),
            GrantPhase::Expired { .. } | GrantPhase::Revoked { .. }
        );
        self.awaits_removal(now) || has_ended && self.is_provisioned()
    }

    /// When the access was reported gone from the target. `None` if it was not, or if it stayed there.
    pub fn removed_at(&self, now: Time) -> Option<Time> {
        let stayed = matches!(
            self.remainder(now),
            Some(Remainder::LeftInPlace | Remainder::SharedWithAnotherGrant)
        );
        let went_on = matches!(self.phase(now), GrantPhase::Replaced { .. });
        self.closed_at(now).filter(|_| !stayed && !went_on)
    }

    /// Until when the grant gave access: its end, or its removal from the target if that came later. `None` if the
    /// access has no end, or has outlived the grant.
    pub fn held_until(&self, now: Time) -> Option<Time> {
        if self.is_unremoved(now) || self.remainder(now) == Some(Remainder::LeftInPlace) {
            return None;
        }
        let end = self.phase(now).end()?;
        Some(self.closed_at(now).map_or(end, |closed| closed.max(end)))
    }

    /// When an ended grant's status at the target became inactive. If that entry is no longer among the recent ones,
    /// the oldest of those gives a time by which it had happened.
    fn closed_at(&self, now: Time) -> Option<Time> {
        if self.is_active(now)
            || self.is_missing
            || self.status_in_provider != Some(ProviderStatus::Inactive)
        {
            return None;
        }
        let entries = &self.journal.recent.entries;
        let closes =
            |entry: &&Entry| matches!(entry.action, Action::Deprovisioned | Action::StatusReported);
        let entry = entries.iter().rfind(closes).or(entries.first());
        entry.map(|entry| entry.time)
    }
}
