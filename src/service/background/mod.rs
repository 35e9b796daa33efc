//! Work that no request waits for: the table's stream, the scheduled sweep, their follow-up, the repair task and format
//! upgrades.

mod follow_up;
pub(super) mod repair;
mod stream;
mod sweep;
mod upgrade;
