//! The commands for operators of a deployment.

mod checks;
pub mod doctor;
pub mod drift;
pub mod groups;
pub mod import;
pub mod notify;
pub mod offboard;
pub mod provisioning;
