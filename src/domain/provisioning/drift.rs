//! The drift job of one provider: how far its run has got, and how the last one ended.

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::access::{AccessCursor, Holder};
use super::finding::Announcement;
use super::progress::{Cause, TargetError};
use crate::domain::new_id;
use crate::time::Time;

const INTERVAL: TimeDelta = TimeDelta::days(1);
/// The wait after a run that an outage left incomplete.
const RETRY_INTERVAL: TimeDelta = TimeDelta::hours(1);
const TRIES_PER_RESOURCE: u32 = 4;
/// When this many resources in a row get no answer, the target is down and the run stops.
const MOST_UNANSWERED: u32 = 3;
const MOST_ERRORS: usize = 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct Drift {
    pub provider_id: String,
    pub run: Option<DriftRun>,
    /// When the next run starts. During a run, no other instance continues it before this time.
    pub next_try: Time,
    pub last: Option<DriftResult>,
    /// The id of the next announcement. Only a run that finishes changes it, so no finding is left unannounced.
    pub announcement_id: String,
}

/// What a run has compared, and what it could not.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DriftResult {
    pub run_id: String,
    pub started_at: Time,
    pub compared: usize,
    pub unread: usize,
    /// Why the first few of the unread resources could not be read.
    pub errors: Vec<String>,
}

/// One pass over the provider's resources in the catalog, and then over its findings.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DriftRun {
    pub result: DriftResult,
    pub catalog_token: Option<String>,
    pub has_listed_catalog: bool,
    /// The resources that are left of the catalog's current page. The last one is being compared.
    pub resource_ids: Vec<String>,
    pub stage: Stage,
    /// How many `SeenPage` records the current resource has.
    pub seen_pages: u32,
    /// The end of a backoff, or of the wait for a recent addition to show.
    pub not_before: Time,
    /// How many calls in a row have failed for a transient reason.
    failures: u32,
    had_outage: bool,
    /// The position in the provider's findings of the search for new ones.
    pub announced_up_to: Option<String>,
    pub announcement: Announcement,
}

/// How far the comparison of one resource has got.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// Lists the target's access, and stores what no grant explains.
    Unmanaged(AccessCursor),
    /// Goes through the grants, and stores those whose access is gone.
    Missing { after: Option<String> },
    /// Deletes the earlier findings that this run did not see again.
    Resolved { after: Option<String> },
}

impl Default for Stage {
    fn default() -> Self {
        Self::Unmanaged(AccessCursor::default())
    }
}

/// Whom a principal's id stands for. It is stored so that a run looks each principal up only once.
#[derive(Clone, Serialize, Deserialize)]
pub struct KnownHolder {
    pub run_id: String,
    pub principal: String,
    pub holder: Holder,
    pub time: Time,
}

impl DriftResult {
    /// A run over an empty catalog has not looked at the target, so it must not pass for a clean one.
    pub fn is_whole(&self) -> bool {
        self.unread == 0 && self.compared > 0
    }
}

impl Drift {
    /// A job whose first run starts in a day, unless an admin asks sooner.
    pub fn new(provider_id: String, now: Time) -> Self {
        Self {
            provider_id,
            run: None,
            next_try: now + INTERVAL,
            last: None,
            announcement_id: new_id(),
        }
    }

    /// Whether the stored findings are all that there are, as of the last run.
    pub fn is_complete(&self) -> bool {
        self.run.is_none() && self.last.as_ref().is_some_and(DriftResult::is_whole)
    }

    pub fn finish(&mut self, run: DriftRun, now: Time) {
        self.next_try = now
            + if run.had_outage {
                RETRY_INTERVAL
            } else {
                INTERVAL
            };
        self.run = None;
        self.last = Some(run.result);
        self.announcement_id = new_id();
    }
}

impl DriftRun {
    pub fn new(now: Time) -> Self {
        Self {
            result: DriftResult {
                run_id: new_id(),
                started_at: now,
                ..DriftResult::default()
            },
            ..Self::default()
        }
    }

    /// The id that the current resource's `SeenPage` records are stored under.
    pub fn seen_id(&self) -> Option<String> {
        let resource_id = self.resource_ids.last()?;
        Some(format!("{}#{resource_id}", self.result.run_id))
    }

    /// Records a step that worked. `next` is `None` after the resource's last step.
    pub fn advance(&mut self, next: Option<Stage>) {
        self.failures = 0;
        match next {
            Some(stage) => self.stage = stage,
            None => {
                self.result.compared += 1;
                self.leave_resource();
            }
        }
    }

    pub fn leave_resource(&mut self) {
        self.resource_ids.pop();
        self.stage = Stage::default();
        self.seen_pages = 0;
    }

    /// Records a step that failed. The step is tried again after a backoff, or else the resource counts as unread and
    /// keeps its earlier findings.
    pub fn fail(&mut self, resource_urn: &str, error: &TargetError, now: Time) {
        if error.cause == Cause::Permanent {
            self.failures = 0;
        } else {
            self.failures += 1;
            let tries = self.failures % TRIES_PER_RESOURCE;
            if tries > 0 {
                self.not_before = now + TimeDelta::milliseconds(500 << tries);
                return;
            }
            self.had_outage = true;
        }
        self.result.unread += 1;
        if self.result.errors.len() < MOST_ERRORS {
            let message = format!("{resource_urn}: {}", error.message);
            self.result.errors.push(message);
        }
        self.leave_resource();
        if self.failures == TRIES_PER_RESOURCE * MOST_UNANSWERED {
            let message = "the target kept failing, so any further resources were skipped";
            self.result.errors.push(message.into());
            self.resource_ids.clear();
            self.has_listed_catalog = true;
        }
    }
}
