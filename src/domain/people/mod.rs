//! What is known about a person, apart from their appeals and grants.

mod known;
mod offboarding;

use serde::{Deserialize, Serialize};

pub use known::{People, Person, check_not_blocked};
pub use offboarding::{Block, Mention, Offboarding, OffboardingRun, References};

/// That a target took `address` for the person whom it calls `name`, when it provisioned one grant.
///
/// An address can pass to someone else, so this counts only while that grant's access may be at the target.
#[derive(Clone, Serialize, Deserialize)]
pub struct Alias {
    /// The target's id of the user or, where it has none, another of their addresses.
    pub name: String,
    pub address: String,
    pub grant_id: String,
}

/// A user in a target's own directory.
pub struct TargetUser {
    /// The user's id, as in [`Alias::name`].
    pub name: String,
    /// Every address that leads to the user. `None` if the target does not let us read them.
    pub addresses: Option<Vec<String>>,
}
