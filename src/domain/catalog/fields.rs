//! The fields that expressions may read.

use crate::error::{Error, Result, quote};
use crate::expr::Expression;
use crate::json::same_name;

/// Refuses a known field that is spelled in another case style. The camelCase API suggests
/// `$appeal.accountType`, which would be nil and could skip a step.
pub fn check_spelling(expression: &Expression) -> Result<()> {
    for path in expression.paths() {
        for (end, name) in path.iter().enumerate() {
            let known = fields_of(&path[..end].join(".")).unwrap_or_default();
            if let Some(meant) = known
                .iter()
                .find(|field| *field != name && same_name(field, name))
            {
                return Err(Error::invalid(format!(
                    "in an expression, {} is written {meant}",
                    quote(name)
                )));
            }
        }
    }
    Ok(())
}

/// Whether the expression names one of the two fields that list a person's groups. They are nil for any other, so
/// that a decision which needs no groups reads none.
pub fn reads_groups(expression: &Expression) -> bool {
    let source = expression.source();
    source.contains("creator_groups") || source.contains("account_groups")
}

/// The fields of the object at `path`. A test keeps these lists equal to what `appeals::scope` builds.
pub fn fields_of(path: &str) -> Option<&'static [&'static str]> {
    Some(match path {
        "$appeal" => &[
            "account_groups",
            "account_id",
            "account_type",
            "approvals",
            "created_at",
            "created_by",
            "creator",
            "creator_groups",
            "description",
            "details",
            "id",
            "labels",
            "options",
            "permissions",
            "policy_id",
            "policy_version",
            "resource",
            "resource_id",
            "role",
            "status",
            "updated_at",
        ],
        "$appeal.options" => &["duration", "expiration_date", "start_date"],
        "$appeal.resource" | "$resource" => &[
            "created_at",
            "details",
            "id",
            "labels",
            "name",
            "parent_id",
            "provider_type",
            "provider_urn",
            "type",
            "updated_at",
            "urn",
        ],
        _ => return None,
    })
}
