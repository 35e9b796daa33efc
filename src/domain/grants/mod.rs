//! The access that an approved appeal gives, until it ends.

pub mod grant;
pub mod import;
pub mod phase;
pub mod remainder;
pub mod slot;
pub mod source;
