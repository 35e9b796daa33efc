//! Reads a saved answer of Guardian's `GET /grants`, in either spelling.

use serde::Deserialize;

use crate::error::{At, Error, Result, quote};
use crate::json::{self, Json};
use crate::service::provisioning::import::ListedGrant;
use crate::time::{Time, rfc3339};

/// The fields of Guardian's grant that an import keeps.
const KEPT: [&str; 7] = [
    "account_id",
    "account_type",
    "resource_id",
    "resource",
    "role",
    "permissions",
    "owner",
];

/// The fields that say whether, and until when, a saved grant gives access.
#[derive(Deserialize)]
struct Life {
    status: String,
    #[serde(default)]
    is_permanent: bool,
    #[serde(default, deserialize_with = "rfc3339")]
    expiration_date: Option<Time>,
}

pub struct SavedGrants {
    pub active: Vec<ListedGrant>,
    pub inactive: usize,
    /// How many more grants the answer says that there are, on pages that the file lacks.
    pub absent: usize,
}

/// `has_default_end` says whether the command states an end, or none, for grants that do not.
pub fn read(bytes: &[u8], has_default_end: bool) -> Result<SavedGrants> {
    let answer = json::parse(&json::decode(bytes)?)?;
    let items = match answer.field("grants").unwrap_or(&answer) {
        Json::List(items) => items,
        _ => {
            return Err(Error::invalid(
                "has no list of `grants`; save the answer of Guardian's GET /grants",
            ));
        }
    };
    let mut active = Vec::new();
    for (index, item) in items.iter().enumerate() {
        active.extend(read_grant(item, has_default_end).at_item("grants", index)?);
    }
    let total = answer
        .field("total")
        .and_then(|total| total.to_text().parse::<usize>().ok());
    Ok(SavedGrants {
        inactive: items.len() - active.len(),
        absent: total.unwrap_or(0).saturating_sub(items.len()),
        active,
    })
}

/// `None` for an inactive grant.
fn read_grant(item: &Json, has_default_end: bool) -> Result<Option<ListedGrant>> {
    let life: Life = json::read(item)?;
    match &*life.status.trim().to_lowercase() {
        "active" => {}
        "inactive" => return Ok(None),
        _ => {
            return Err(Error::invalid(format!(
                "{} is neither active nor inactive",
                quote(&life.status)
            ))
            .at("status"));
        }
    }
    // Guardian may write the zero time for a permanent grant.
    let expiration_date = life.expiration_date.filter(|end| end.timestamp() > 0);
    if expiration_date.is_none() && !life.is_permanent && !has_default_end {
        return Err(Error::invalid(
            "has no expiration_date and is not permanent; give --duration, --until or --permanent",
        ));
    }
    let keys = json::fields(item).into_iter().map(|(key, _)| key);
    let others: Vec<_> = keys
        .filter(|key| !KEPT.iter().any(|kept| json::same_name(key, kept)))
        .collect();
    let listed: ListedGrant = json::read(&item.without(&others))?;
    if listed.resource.is_none() && listed.resource_id.is_none() {
        return Err(Error::invalid("has neither resource nor resource_id"));
    }
    Ok(Some(ListedGrant {
        expiration_date,
        is_permanent: life.is_permanent,
        ..listed
    }))
}
