//! Where a grant came from.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::grant::Grant;
use crate::domain::named_enum;

named_enum!(GrantSource { Appeal = "appeal", Import = "import" });

impl Grant {
    /// An imported grant is one that has no appeal.
    pub fn source(&self) -> GrantSource {
        if self.appeal_id.is_empty() {
            GrantSource::Import
        } else {
            GrantSource::Appeal
        }
    }
}
