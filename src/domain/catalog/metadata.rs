//! What discovery records about an AWS account under `details.__metadata`, and how expressions are kept from
//! mistaking an account that was never read for one without tags.

use std::collections::BTreeMap;

use serde::Serialize;

use super::identity_center::ACCOUNT;
use super::resource::{METADATA, Resource};
use crate::error::{Error, Reason, quote};
use crate::expr::Expression;

/// An account's tags and its place in the organization. They are stored together or not at all.
#[derive(Serialize)]
pub struct AccountMetadata {
    pub tags: BTreeMap<String, String>,
    /// The id of the unit that holds the account, or the root's id if none does.
    pub organizational_unit: String,
    /// The ids of the root and of each unit down to the account's.
    pub organization_path: Vec<String>,
}

pub fn reads_metadata(expression: &Expression) -> bool {
    expression.source().contains(METADATA)
}

impl Resource {
    /// Whether the expression reads this account's metadata, and discovery has never stored any. Its value would
    /// then be a guess: `__metadata?.tags?.env == "production"` is false for a production account too.
    pub fn lacks_metadata_for(&self, expression: &Expression) -> bool {
        &*self.identity.kind == ACCOUNT
            && self.details.get(METADATA).is_none()
            && reads_metadata(expression)
    }

    pub fn missing_metadata_error(&self, expression: &Expression) -> Error {
        let message = format!(
            "{} reads the tags or organizational unit of {}, which discovery has not read yet; \
             an admin can see why with `appeals provisioning check`",
            quote(expression.source()),
            quote(&self.name)
        );
        Error::refused(Reason::ExpressionFailed, message)
    }
}
