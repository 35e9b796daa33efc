//! How long an invocation may run, and the backoff between its retries.

use std::time::Duration;

use tokio::time::{Instant, error::Elapsed, sleep, timeout};

const LONGEST_CALL: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// The instant by which some work must finish, and the timeout for each call within it.
#[derive(Clone, Copy)]
pub struct Deadline {
    end: Instant,
    /// The timeout for one call. It is short enough that a call that hangs leaves time for others.
    per_call: Duration,
}

impl Deadline {
    pub fn after(allowed: Duration) -> Self {
        Self {
            end: Instant::now() + allowed,
            per_call: LONGEST_CALL.min(allowed / 4),
        }
    }

    /// An earlier deadline, which reserves the time for one more call.
    pub fn sooner(self) -> Self {
        Self {
            end: self.end - self.per_call,
            ..self
        }
    }

    /// The deadline for starting more work. It reserves time for that work's commit and for checking the commit.
    pub fn for_new_work(self) -> Self {
        self.sooner().sooner()
    }

    /// A deadline for calls to external services. They must end within `allowed`, each within `per_call`, and early
    /// enough that their results can still be stored.
    pub fn for_outside(self, allowed: Duration, per_call: Duration) -> Self {
        Self {
            end: self.for_new_work().end.min(Instant::now() + allowed),
            per_call,
        }
    }

    /// This deadline, or `allowed` from now if that is sooner.
    pub fn within(self, allowed: Duration) -> Self {
        Self {
            end: self.end.min(Instant::now() + allowed),
            ..self
        }
    }

    /// The deadline that leaves half of the remaining time for what comes next.
    pub fn halfway(self) -> Self {
        self.within(self.left() / 2)
    }

    pub fn has_passed(&self) -> bool {
        self.left().is_zero()
    }

    pub async fn limit<T>(&self, call: impl Future<Output = T>) -> Result<T, Elapsed> {
        timeout(self.per_call.min(self.left()), call).await
    }

    /// Sleeps for an exponential backoff with jitter. Returns false, at once, if no time would be left for a retry.
    pub async fn pause(&self, failures: u32) -> bool {
        let pause = LONGEST_PAUSE
            .min(FIRST_PAUSE * (1 << failures.min(10)))
            .mul_f64(fastrand::f64());
        let fits = pause + FIRST_PAUSE < self.left();
        if fits {
            sleep(pause).await;
        }
        fits
    }

    /// Counts a failure of a read that is worth three tries, and pauses. Returns whether to try again.
    pub async fn pause_for_read(&self, failures: &mut u32) -> bool {
        *failures += 1;
        *failures < 3 && self.pause(*failures + 5).await
    }

    pub fn left(&self) -> Duration {
        self.end.saturating_duration_since(Instant::now())
    }
}
