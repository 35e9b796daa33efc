//! The commands for managing the catalog as files: `check` and `apply`.

pub mod apply;
pub mod check;
mod example;
mod example_resource;
pub mod files;
mod group_lint;
mod group_plan;
mod group_references;
mod lint;
mod loopholes;
pub mod plan;
pub mod prune;
pub mod report;
