//! The commands for requesters and approvers.

mod approvals;
pub mod commands;
mod display;
pub mod export;
mod grants;
mod names;
mod period;
mod preview;
pub mod request;
mod resources;
#[cfg(test)]
mod tests;
