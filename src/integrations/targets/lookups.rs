//! The answers to lookups, which the workers of one invocation share. A request for twenty accounts would otherwise
//! look up the same user and the same permission set twenty times.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde_json::Value;
use tokio::time::Instant;

use crate::domain::provisioning::progress::TargetError;

/// It is short, so that a user who was just created, or created again, is soon noticed.
const SHARED_FOR: Duration = Duration::from_secs(10);

/// One lookup's answer, once there is one. An error means that the target has no such thing. Whoever makes the call
/// holds the lock, so that the others wait for its answer.
type Entry = Arc<tokio::sync::Mutex<Option<Result<Value, TargetError>>>>;

#[derive(Clone, Default)]
pub struct SharedLookups(Arc<Mutex<HashMap<String, (Instant, Entry)>>>);

impl SharedLookups {
    pub(super) fn entry(&self, request: String) -> Entry {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.retain(|_, (created, _)| created.elapsed() < SHARED_FOR);
        let new = || (Instant::now(), Entry::default());
        entries.entry(request).or_insert_with(new).1.clone()
    }
}
