//! What admins write: policies, providers, resources and groups.

pub mod change;
pub mod difference;
mod eligibility;
pub mod fields;
pub mod google;
pub mod group;
pub mod group_members;
pub mod group_references;
pub mod iam;
pub mod identity_center;
pub mod metadata;
pub mod policy;
pub mod policy_ref;
pub mod policy_spec;
pub mod provider;
pub mod provisioning;
pub mod requirement;
pub mod resource;
pub mod secret;
mod subject;
pub mod target_rules;
pub mod trigger;
pub mod usage;
pub mod webhook;
pub mod widening;
