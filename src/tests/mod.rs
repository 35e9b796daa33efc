//! Stories told through the Lambda handler, on the real store and the embedded engine.
//!
//! They live in the crate so that they can set the clock and put faults under the SDK without either
//! being public. Those that need real processes are in `tests/processes`.

mod auth;
mod catalog;
mod conformance;
mod create;
mod deciding;
mod differences;
mod directory;
mod doctor;
mod dump;
mod events;
mod examples;
mod expiry;
mod export;
mod expressions;
mod faults;
mod files;
pub mod fixtures;
mod format;
mod group_files;
mod groups;
mod history;
mod lagging_indexes;
mod language;
mod last_approval;
mod layout;
mod leavers;
mod left_in_place;
mod lifecycle;
mod lists;
mod model;
mod moto;
mod notifications;
mod page;
mod people;
mod permissions;
mod properties;
mod provisioning;
mod pruning;
mod races;
mod requirements;
mod role_usage;
mod scheduled_start;
mod shorter_approval;
pub mod support;
mod template;
mod warnings;
