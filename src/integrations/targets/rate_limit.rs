//! Keeps one instance's calls to Identity Center within its quota of 20 a second.

use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

const CALLS_PER_WINDOW: usize = 20;
/// The share of background calls, which leaves room for other instances too.
const BACKGROUND_PER_WINDOW: usize = CALLS_PER_WINDOW / 2;
/// A little over a second, because calls do not arrive as evenly as they leave.
const WINDOW: Duration = Duration::from_millis(1100);

/// A sliding window for each key. A short burst, such as one grant's calls, never waits.
pub struct RateLimiter {
    window: Duration,
    calls: Mutex<HashMap<String, Calls>>,
}

#[derive(Default)]
struct Calls {
    /// When the latest calls started or will start, oldest first.
    starts: VecDeque<Instant>,
    /// The same, for background calls alone.
    background_starts: VecDeque<Instant>,
    /// The start of the last call that had to wait.
    last_delayed: Option<Instant>,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self {
            window: WINDOW,
            calls: Mutex::default(),
        }
    }
}

impl RateLimiter {
    #[cfg(test)]
    pub fn unlimited() -> Self {
        Self {
            window: Duration::ZERO,
            ..Self::default()
        }
    }

    /// Waits until a call may start. Returns false, at once, if that would take `longest_wait` or more.
    pub async fn wait_for_turn(&self, key: &str, longest_wait: Duration) -> bool {
        let Some(start) = self.reserve(key, longest_wait) else {
            return false;
        };
        if start > Instant::now() {
            sleep_until(start).await;
        }
        true
    }

    /// As [`Self::wait_for_turn`], for a background call. Those keep to their share, and none starts until a whole
    /// window has passed in which no call had to wait.
    pub async fn wait_for_spare_turn(&self, key: &str, longest_wait: Duration) -> bool {
        let end = Instant::now() + longest_wait;
        while let Err(busy_until) = self.take_spare_turn(key) {
            if busy_until >= end {
                return false;
            }
            sleep_until(busy_until).await;
        }
        self.wait_for_turn(key, end - Instant::now()).await
    }

    fn take_spare_turn(&self, key: &str) -> Result<(), Instant> {
        let mut all = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        let calls = all.entry(key.into()).or_default();
        let (now, starts) = (Instant::now(), &mut calls.background_starts);
        starts.retain(|start| *start + self.window > now);
        let oldest = starts
            .front()
            .filter(|_| starts.len() == BACKGROUND_PER_WINDOW);
        match oldest.copied().max(calls.last_delayed) {
            Some(time) if time + self.window > now => return Err(time + self.window),
            _ => starts.push_back(now),
        }
        Ok(())
    }

    fn reserve(&self, key: &str, longest_wait: Duration) -> Option<Instant> {
        let mut all = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        let calls = all.entry(key.into()).or_default();
        let starts = &mut calls.starts;
        let now = Instant::now();
        let is_full = starts.len() == CALLS_PER_WINDOW;
        let oldest = starts.front().filter(|_| is_full);
        let start = oldest.map_or(now, |oldest| now.max(*oldest + self.window));
        if start - now >= longest_wait {
            return None;
        }
        if is_full {
            starts.pop_front();
        }
        starts.push_back(start);
        if start > now {
            calls.last_delayed = Some(start);
        }
        Some(start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn background_calls_take_half_the_rate_and_wait_while_others_need_it() {
        let (limiter, start) = (RateLimiter::default(), Instant::now());
        let minute = Duration::from_secs(60);
        let windows = || start.elapsed().as_millis() / WINDOW.as_millis();
        let background = async {
            let mut started = Vec::new();
            for _ in 0..21 {
                assert!(limiter.wait_for_spare_turn("key", minute).await);
                started.push(windows());
            }
            started
        };
        let others = async {
            for _ in 0..50 {
                assert!(limiter.wait_for_turn("key", minute).await);
            }
            windows()
        };
        let (started, others_ended) = tokio::join!(background, others);
        assert_eq!(others_ended, 2);
        assert_eq!(started, [&[0; 10][..], &[3; 10], &[4]].concat());
    }
}
