//! When an appeal's access starts and ends, and when the appeal lapses.
//!
//! An appeal that is approved before its `start_date` is *scheduled*: it has no grant, and keeps its place in its
//! slot. At the start it gets its grant or is canceled. So a grant is always either active or over.

use super::appeal::{Appeal, AppealStatus};
use crate::domain::journal::{Action, Entry};
use crate::domain::new_id;
use crate::error::{Error, Reason, Result, quote};
use crate::identity::SYSTEM;
use crate::time::{AccessLength, Time, WrittenDuration, describe_length};

impl Appeal {
    /// Whether the appeal is approved and waits for its start.
    pub fn is_scheduled(&self) -> bool {
        self.status == AppealStatus::Approved && self.grant_id.is_none()
    }

    /// Whether the appeal may yet get a grant: it is pending or scheduled.
    pub fn is_open(&self) -> bool {
        self.is_pending() || self.is_scheduled()
    }

    /// The start that a scheduled appeal waits for.
    pub fn scheduled_start(&self) -> Option<Time> {
        self.options.start_date.filter(|_| self.is_scheduled())
    }

    /// The time of an approved appeal's last approval.
    pub fn approval_time(&self) -> Time {
        self.approved_at.unwrap_or(self.updated_at)
    }

    /// When the access ends, if that is known. It follows from the approval, so a late start does not move it.
    pub fn expiration_date(&self) -> Option<Time> {
        match self.status {
            AppealStatus::Approved => self.end_if_approved_at(self.approval_time()),
            _ => self.options.expiration_date,
        }
    }

    /// The earliest of the requested end and those that approvers have set. `None` means permanent.
    pub fn end_if_approved_at(&self, time: Time) -> Option<Time> {
        let start = self.options.start_if_approved_at(time);
        let shortened = self.shortened_to.as_ref().map(|it| start + it.length);
        earliest([
            self.options.end_if_approved_at(time),
            shortened,
            self.latest_end,
        ])
    }

    /// How long the access lasts: as requested, unless an approver has shortened it.
    pub fn length(&self) -> AccessLength {
        let time = self.approval_time();
        match self.end_if_approved_at(time) {
            Some(end) if Some(end) == self.options.end_if_approved_at(time) => {
                self.options.length()
            }
            Some(end) if Some(end) == self.latest_end => AccessLength::Until(end),
            Some(end) => AccessLength::For(end - self.options.start_if_approved_at(time)),
            None => AccessLength::Permanent,
        }
    }

    /// The requested length, if [`Appeal::length`] is less than that.
    pub fn shortened_from(&self) -> Option<AccessLength> {
        Some(self.options.length()).filter(|requested| *requested != self.length())
    }

    /// Checks that an approver may give this duration.
    pub fn check_shorter(&self, duration: &WrittenDuration, now: Time) -> Result<()> {
        if duration.length.is_zero() {
            return Err(Error::invalid(
                "must be above zero; leave it out to approve what was requested",
            ));
        }
        if let Some(requested) = self.options.length_if_approved_at(now)
            && duration.length >= requested
        {
            let message = format!(
                "{} is not shorter than what was requested, {}",
                quote(&duration.text),
                describe_length(requested)
            );
            return Err(Error::refused(Reason::DurationNotAllowed, message));
        }
        Ok(())
    }

    /// Takes an approver's duration into account. Expressions still see the requested one, so no step is skipped.
    pub(super) fn shorten(&mut self, duration: &WrittenDuration, now: Time) -> Result<()> {
        self.check_shorter(duration, now)?;
        let shortest = self.shortened_to.as_ref();
        if shortest.is_none_or(|shortest| duration.length < shortest.length) {
            self.shortened_to = Some(duration.clone());
        }
        Ok(())
    }

    /// Marks the appeal as approved. It gets its grant now, unless its start is still ahead.
    pub(super) fn approve(&mut self, actor: &str, now: Time) {
        self.status = AppealStatus::Approved;
        if self.options.start_if_approved_at(now) > now {
            self.approved_at = Some(now);
        } else {
            self.grant_id = Some(new_id());
        }
        self.record(Entry::new(Action::Approved, actor, now));
    }

    /// A scheduled appeal as it is once it has started at `now`.
    pub fn started_at(mut self, now: Time) -> Self {
        self.grant_id = Some(new_id());
        self.record(Entry::new(Action::Started, SYSTEM, now));
        self
    }

    /// Cancels a scheduled appeal that cannot start.
    pub fn fail_to_start(&mut self, why: &str, now: Time) {
        self.record(Entry::new(Action::StartFailed, SYSTEM, now).because(Some(why.into())));
        self.cancel_by_system(format!("it could not start: {why}"), now);
    }

    /// Why the appeal could not start, if that is how it ended.
    pub fn start_failure(&self) -> Option<&str> {
        let mut entries = self.journal.recent.entries.iter();
        let failure = entries.find(|entry| entry.action == Action::StartFailed)?;
        failure.reason.as_deref()
    }

    /// When an open appeal lapses, that is, is canceled because too much time has passed. A pending one lapses at a
    /// fixed end of its access or at its policy's timeout. A scheduled one lapses at the end of its access.
    pub fn lapses_at(&self) -> Option<Time> {
        if self.is_scheduled() {
            return self.expiration_date();
        }
        let end = self.options.expiration_date;
        earliest([end, self.latest_end, self.times_out_at]).filter(|_| self.is_pending())
    }

    /// The appeal as it stands at `now`. An appeal is canceled from the instant that it lapses, whether or not
    /// the sweep has stored that yet.
    pub fn current_at(mut self, now: Time) -> Self {
        let Some(time) = self.lapses_at().filter(|time| *time <= now) else {
            return self;
        };
        if self.is_scheduled() {
            self.fail_to_start("the approved period ended before the start was made", time);
            return self;
        }
        let why = if Some(time) == self.options.expiration_date {
            "the requested expiration date has passed"
        } else if Some(time) == self.latest_end {
            "the access that required it has ended"
        } else {
            "no decision came within the policy's pending_timeout"
        };
        self.cancel_by_system(format!("it lapsed, as {why}"), time);
        self
    }

    /// Why `system` canceled the appeal, which lapsed or could not start. `None` if it did not.
    pub fn lapse_reason(&self) -> Option<&str> {
        let last = self.journal.recent.entries.last()?;
        last.reason
            .as_deref()
            .filter(|_| last.action == Action::Canceled && last.actor == SYSTEM)
    }

    fn cancel_by_system(&mut self, reason: String, time: Time) {
        self.status = AppealStatus::Canceled;
        self.record(Entry::new(Action::Canceled, SYSTEM, time).because(Some(reason)));
    }
}

fn earliest(times: [Option<Time>; 3]) -> Option<Time> {
    times.into_iter().flatten().min()
}

#[cfg(test)]
#[cfg(feature = "cli")]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::tests::fixtures::{approved, hour, parse, pending};

    #[test]
    fn a_pending_appeal_lapses_at_the_first_of_its_date_and_its_timeout() {
        let cases = [
            // requested date, timeout, now, and when and why it lapsed
            (None, None, 1000, None),
            (Some(5), None, 4, None),
            (Some(5), None, 5, Some((5, "expiration date"))),
            (None, Some(3), 2, None),
            (None, Some(3), 9, Some((3, "pending_timeout"))),
            (Some(5), Some(3), 9, Some((3, "pending_timeout"))),
            (Some(2), Some(3), 9, Some((2, "expiration date"))),
        ];
        for (date, timeout, now, lapse) in cases {
            let mut stored = pending();
            stored.options.expiration_date = date.map(hour);
            stored.times_out_at = timeout.map(hour);
            let appeal = stored.clone().current_at(hour(now));
            let Some((at, why)) = lapse else {
                assert_eq!(appeal, stored);
                continue;
            };
            assert_eq!(appeal.status, AppealStatus::Canceled);
            assert_eq!(appeal.updated_at, hour(at));
            assert!(appeal.lapse_reason().unwrap().contains(why));
            assert_eq!(appeal.waiting_for(0), Vec::<String>::new());
            assert_eq!(appeal.clone().current_at(hour(now + 1)), appeal);
        }
    }

    #[test]
    fn an_appeal_with_a_grant_never_lapses() {
        let mut appeal = approved(hour(0), "10h");
        appeal.times_out_at = Some(hour(1));
        assert_eq!(appeal.clone().current_at(hour(2)), appeal);
    }

    #[test]
    fn access_ends_at_the_earliest_end_counted_from_the_later_of_start_and_approval() {
        #[rustfmt::skip]
        let cases = [
            // options, an approver's duration, the hour of approval, then the end and the length in words
            (json!({"duration": "8h", "start_date": hour(10)}), None, 1, Some(18), "8 hours"),
            (json!({"duration": "8h", "start_date": hour(10)}), None, 12, Some(20), "8 hours"),
            (json!({"duration": "8h", "start_date": hour(10)}), Some("2h"), 1, Some(12), "2 hours"),
            (json!({"start_date": hour(10)}), None, 1, None, "permanent"),
            (json!({}), Some("2h"), 1, Some(3), "2 hours"),
            (json!({"expiration_date": hour(9)}), Some("4h"), 1, Some(5), "4 hours"),
            (json!({"expiration_date": hour(9)}), Some("4h"), 7, Some(9), "until 2030-03-18 02:46 UTC"),
        ];
        for (options, duration, approved_at, end, length) in cases {
            let mut appeal = pending();
            appeal.options = parse(options.clone());
            if let Some(duration) = duration {
                appeal.shorten(&parse(json!(duration)), hour(0)).unwrap();
            }
            appeal.approve(SYSTEM, hour(approved_at));
            if appeal.is_scheduled() {
                assert_eq!(appeal.lapses_at(), end.map(hour));
                appeal = appeal.started_at(hour(11));
            }
            assert_eq!(appeal.expiration_date(), end.map(hour), "{options}");
            assert_eq!(appeal.length().to_string(), length, "{options}");
        }
    }
}
