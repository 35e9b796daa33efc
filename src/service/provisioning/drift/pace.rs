//! Spaces drift's calls to a target, so that provisioning's own calls go first, on whichever instance they are made.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::deadline::Deadline;
use crate::domain::catalog::provisioning::TargetKind;
use crate::domain::provisioning::progress::TargetError;
use crate::error::Result;
use crate::service::provisioning::Provisioner;

/// Eight calls a second. That leaves room for a few grants' calls under the strictest quota of any target, 20 a second.
const USUAL_INTERVAL: Duration = Duration::from_millis(125);
/// One call a second fits beside workers that use all the calls that their own rate limiter allows.
const YIELDING_INTERVAL: Duration = Duration::from_secs(1);
const QUEUE_READ_EVERY: Duration = Duration::from_secs(1);
const MOST_WORK_READ: usize = 100;
/// No call starts with less time than this.
pub const MIN_USEFUL_TIME: Duration = Duration::from_secs(1);

pub struct Pace {
    interval: Duration,
    last_call: Option<Instant>,
    queue_read_at: Option<Instant>,
}

impl Pace {
    pub fn new() -> Self {
        Self {
            interval: USUAL_INTERVAL,
            last_call: None,
            queue_read_at: None,
        }
    }

    /// Slows down while provisioning has due work at this kind of target.
    pub async fn adjust(&mut self, provisioner: Provisioner<'_>, kind: TargetKind) -> Result<()> {
        if self
            .queue_read_at
            .is_some_and(|at| at.elapsed() < QUEUE_READ_EVERY)
        {
            return Ok(());
        }
        let due = provisioner
            .store
            .due_work(provisioner.now(), MOST_WORK_READ)
            .await?;
        let is_busy = due.iter().any(|work| work.key.target_kind() == Some(kind));
        self.interval = if is_busy {
            YIELDING_INTERVAL
        } else {
            USUAL_INTERVAL
        };
        self.queue_read_at = Some(Instant::now());
        Ok(())
    }

    pub async fn wait_for_turn(
        &mut self,
        deadline: Deadline,
    ) -> std::result::Result<(), TargetError> {
        let now = Instant::now();
        let start = self
            .last_call
            .map_or(now, |last| now.max(last + self.interval));
        if deadline.left() < start - now + MIN_USEFUL_TIME {
            return Err(TargetError::out_of_time("the next read"));
        }
        sleep_until(start).await;
        self.last_call = Some(start);
        Ok(())
    }
}
