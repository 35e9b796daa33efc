//! An appeal, its steps, and what people do to it.

pub mod actions;
pub mod appeal;
pub mod approvers;
pub mod next_steps;
pub mod recheck;
pub mod refresh;
pub mod scope;
pub mod steps;
pub mod summary;
mod timing;
