//! Asking for access: the request, and whether it may become an appeal.

pub mod admission;
pub mod extension;
pub mod idempotency;
pub mod lengths;
pub mod offer;
pub mod request;
pub mod required;
mod unknown_keys;
