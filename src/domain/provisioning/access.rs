//! Access as a target lists it, whoever gave it.

use serde::{Deserialize, Serialize};

use super::binding::Binding;
use crate::domain::{hex_digest, is_default};

/// One principal's one permission on a resource.
#[derive(Clone, Debug)]
pub struct ListedAccess {
    /// It has no `expires_at`, because the target shows an expiry as a condition.
    pub binding: Binding,
    /// The expression that limits the access, if it has one.
    pub condition: Option<String>,
}

impl ListedAccess {
    pub fn unconditional(binding: Binding) -> Self {
        Self {
            binding,
            condition: None,
        }
    }

    /// Identifies the access among that of one resource.
    pub fn id(&self) -> String {
        let condition = self.condition.as_deref().unwrap_or_default();
        hex_digest(
            &[
                &*self.binding.principal,
                &self.binding.permission,
                condition,
            ]
            .join("\n"),
        )
    }
}

/// Where the listing of one resource's access continues. The default is its start.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct AccessCursor {
    /// For a target that lists one permission at a time, those that are left. The last one is being listed.
    pub permissions: Vec<String>,
    pub page_token: Option<String>,
}

#[derive(Default)]
pub struct AccessPage {
    pub access: Vec<ListedAccess>,
    pub next: Option<AccessCursor>,
}

/// The account that one of a target's principals stands for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Holder {
    /// An address or, if the target has none for the principal, the target's own id.
    pub account_id: String,
    pub account_type: String,
    /// The display name of an account whose id is not an address.
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: Option<String>,
}

impl Holder {
    pub fn new(account_type: &str, account_id: &str) -> Self {
        Self {
            account_id: account_id.into(),
            account_type: account_type.into(),
            name: None,
        }
    }
}
