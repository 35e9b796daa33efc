//! How far the scan that upgrades older items has got.

use serde::{Deserialize, Serialize};

use super::dynamodb::keys::Key;
use super::dynamodb::stored::Record;

/// The newest format that needed a scan. Raising it makes every deployment scan its table again.
const SCANNED_FORMAT: &str = "2";

/// The progress of that scan.
#[derive(Default, Serialize, Deserialize)]
pub struct Upgrade {
    /// The key that the scan continues after.
    pub after: Option<Key>,
    pub is_done: bool,
    /// Whether the providers that an earlier release saved have been given their drift jobs.
    #[serde(default)]
    pub has_scheduled_drift: bool,
}

impl Record for Upgrade {
    const TYPE: &'static str = "upgrade";

    fn key(&self) -> Key {
        Key::singleton("UPGRADE", SCANNED_FORMAT)
    }
}
