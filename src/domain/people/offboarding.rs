//! Offboarding a person, which blocks them until they are reinstated.

use serde::{Deserialize, Serialize};

use crate::domain::is_default;
use crate::identity::same_account;
use crate::time::Time;

/// A person's last offboarding.
///
/// The record outlives a reinstatement, because the appeals and votes from before `at` never count again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Offboarding {
    pub person: String,
    pub at: Time,
    /// It is absent after a reinstatement, for an admin who offboarded themselves, and in a record of format 3.
    #[serde(default, skip_serializing_if = "is_default")]
    pub block: Option<Block>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reinstated_at: Option<Time>,
}

/// That a person may not sign in, request, be requested for or decide.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub by: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: Option<String>,
    /// All the addresses that were offboarded as this person's. They are reinstated together.
    pub addresses: Vec<String>,
    /// When the sweep is to end the person's access again, for requests that were in flight when the block was
    /// written. It is absent once that is done.
    #[serde(default, skip_serializing_if = "is_default")]
    pub second_pass_at: Option<Time>,
}

impl Offboarding {
    pub fn is_blocked(&self) -> bool {
        self.block.is_some()
    }

    /// Whether what the person did at `time`, such as a request or a vote, no longer counts.
    pub fn voids(&self, time: Time) -> bool {
        self.is_blocked() || time <= self.at
    }
}

/// Who offboarded someone, and in which period. A period also covers a request that was sent twice, of which the
/// second found nothing left to end.
pub struct OffboardingRun {
    /// The person's addresses, with the one that the admin gave first.
    pub addresses: Vec<String>,
    pub by: String,
    pub from: Time,
    pub to: Time,
}

impl OffboardingRun {
    pub fn includes(&self, actor: &str, time: Time) -> bool {
        same_account(actor, &self.by) && (self.from..=self.to).contains(&time)
    }
}

/// Where the deployment still names a person.
pub struct References {
    /// Those of the settings `Admins`, `Readers` and `Provisioners` that name them.
    pub settings: Vec<&'static str>,
    pub mentions: Vec<Mention>,
    /// Whether every policy and resource was searched.
    pub searched_all: bool,
    /// Whether any record or setting has the address. If none does, it may be mistyped.
    pub is_known: bool,
}

impl References {
    pub fn is_admin(&self) -> bool {
        self.settings.contains(&"Admins")
    }
}

/// A place in the catalog that names a person, so that new appeals may go to them.
pub struct Mention {
    /// Such as `details.owners of the resource sales (acme:sales)`.
    pub place: String,
    /// Whether the place names no one else who is still here.
    pub has_no_one_else: bool,
}
