//! The follow-up: one extra invocation that does what would otherwise wait for the next sweep.
//!
//! This record says whether a follow-up is needed, and lets only one run at a time. Only the stream and the sweep
//! request one. A follow-up never extends that request, so a chain of them ends soon after the last request.

use chrono::{SubsecRound, TimeDelta};
use serde::{Deserialize, Serialize};

use crate::time::Time;

/// How far ahead a due time needs a follow-up: until the next sweep, which may be a little late.
pub const LOOKAHEAD: TimeDelta = TimeDelta::seconds(70);
/// A follow-up waits for a retry that is due this soon. A later one is left to the sweep.
pub const RETRY_LOOKAHEAD: TimeDelta = TimeDelta::seconds(10);
/// How long a follow-up counts as active after it was requested, or after it last checked in.
const LEASE_DURATION: TimeDelta = TimeDelta::seconds(6);
/// How long a follow-up stays after the last due time, because the `due` index may lag.
const INDEX_LAG: TimeDelta = TimeDelta::seconds(2);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FollowUp {
    state: State,
    /// When the state was entered or last confirmed.
    updated_at: Time,
    /// The latest time at which something is known to be due.
    needed_until: Time,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum State {
    #[default]
    Idle,
    /// An event is on its way to the function.
    Requested,
    /// The invocation with this id is running.
    Running(String),
}

/// What a running follow-up does after it has checked in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NextStep {
    Continue,
    /// Publish the event for a successor, and stop.
    HandOver,
    Stop,
}

impl FollowUp {
    /// Whether a follow-up is running, or is about to.
    pub fn is_active(&self, now: Time) -> bool {
        self.state != State::Idle && now - self.updated_at < LEASE_DURATION
    }

    pub fn is_running(&self, now: Time) -> bool {
        self.is_active(now) && self.state != State::Requested
    }

    /// Records that something is due at `due`. Returns whether the caller must publish the event.
    pub fn request(&mut self, due: Time, now: Time) -> bool {
        // The time is in whole seconds, so that a busy stream seldom changes the record.
        self.needed_until = self.needed_until.max(due.max(now).round_subsecs(0));
        let must_publish = !self.is_active(now);
        if must_publish {
            self.enter(State::Requested, now);
        }
        must_publish
    }

    /// Returns whether this invocation is the one to run. A repeated or forged event finds no open request.
    pub fn start(&mut self, id: &str, now: Time) -> bool {
        let is_requested = self.state == State::Requested;
        if is_requested {
            self.enter(State::Running(id.into()), now);
        }
        is_requested
    }

    /// Renews the lease of the invocation `id`, or ends it.
    pub fn check_in(&mut self, id: &str, has_work: bool, has_time: bool, now: Time) -> NextStep {
        let running = State::Running(id.into());
        if self.state != running {
            return NextStep::Stop;
        }
        // Work that is still unfinished after a whole interval of the sweep is the sweep's to request again.
        let extra = if has_work { LOOKAHEAD } else { INDEX_LAG };
        let (state, step) = match (now <= self.needed_until + extra, has_time) {
            (false, _) => (State::Idle, NextStep::Stop),
            (true, false) => (State::Requested, NextStep::HandOver),
            (true, true) => (running, NextStep::Continue),
        };
        self.enter(state, now);
        step
    }

    fn enter(&mut self, state: State, now: Time) {
        self.state = state;
        self.updated_at = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64) -> Time {
        Time::default() + TimeDelta::seconds(seconds)
    }

    #[test]
    fn one_event_is_published_at_a_time_and_starts_one_invocation() {
        let mut record = FollowUp::default();
        assert!(!record.start("forged", at(100)));
        assert!(record.request(at(100), at(100)));
        assert!(!record.request(at(101), at(101)));
        // The first event was lost.
        assert!(record.request(at(106), at(106)));
        assert!(!record.is_running(at(106)));
        assert!(record.start("first", at(107)));
        assert!(!record.start("repeated", at(107)));
        assert!(!record.request(at(150), at(112)));

        // The first invocation has stalled, and loses its lease.
        assert!(record.request(at(113), at(113)));
        assert!(record.start("second", at(114)));
        let steps = ["first", "second"].map(|id| record.check_in(id, false, true, at(115)));
        assert_eq!(steps, [NextStep::Stop, NextStep::Continue]);
    }

    #[test]
    fn a_follow_up_lasts_until_its_due_time_and_with_work_for_one_more_interval() {
        use NextStep::{Continue, HandOver, Stop};
        for case @ (now, has_work, has_time, expected) in [
            (132, false, true, Continue),
            (132, false, false, HandOver),
            (133, false, true, Stop),
            (200, true, true, Continue),
            (200, true, false, HandOver),
            (201, true, false, Stop),
        ] {
            let mut record = FollowUp::default();
            record.request(at(130), at(100));
            record.start("id", at(100));
            let step = record.check_in("id", has_work, has_time, at(now));
            assert_eq!(step, expected, "{case:?}");
            assert_eq!(record.start("next", at(now)), step == HandOver, "{case:?}");
        }
    }
}
