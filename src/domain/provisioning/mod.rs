//! The records and state machines of provisioning. `service::provisioning` explains how they work together.

pub mod access;
pub mod account;
pub mod backfill;
pub mod binding;
pub mod discovery;
pub mod drift;
pub mod finding;
#[cfg(test)]
mod fixtures;
pub mod group_sync;
pub mod lease;
pub mod permission_names;
pub mod progress;
pub mod work;
