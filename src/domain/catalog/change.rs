//! The history of the catalog.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::difference::{Comparison, Difference};
pub use super::subject::Subject;
use crate::domain::journal::RequestInfo;
use crate::domain::{is_default, named_enum};
use crate::time::Time;

named_enum!(Edit { Created = "created", Updated = "updated", Deleted = "deleted", Offboarded = "offboarded", Reinstated = "reinstated" });

/// One entry in the catalog's history.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CatalogChange {
    pub id: String,
    pub action: Edit,
    pub subject_type: Subject,
    pub subject_id: String,
    /// A policy's or group's id, or a provider's or resource's urn.
    pub subject_name: String,
    /// The policy's version, or the number of writes to the provider, resource or group.
    pub version: u64,
    /// The top-level fields that an update changed.
    pub changed_fields: Vec<String>,
    /// Each value before and after, with those that widen access first. A new policy or resource has none, and neither
    /// has an entry from before format 4.
    #[serde(default, skip_serializing_if = "is_default")]
    pub differences: Vec<Difference>,
    /// How many more differences there was no room for.
    #[serde(default, skip_serializing_if = "is_default")]
    pub omitted_differences: usize,
    /// Who joined and who left a group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub members: Option<MemberChanges>,
    pub actor: String,
    pub time: Time,
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: Option<String>,
    /// How the caller came in: `header`, `iam`, `jwt` or `command_line`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub via: Option<String>,
    /// The id of the request that made the change, as in the logs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub request_id: Option<String>,
    /// The ARN of the IAM role or user that signed that request.
    #[serde(default, skip_serializing_if = "is_default")]
    pub signer: Option<String>,
}

/// Who joined and who left a group. Each list has at most the first 100 addresses, and each count has them all.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct MemberChanges {
    pub added: Vec<String>,
    pub added_count: usize,
    pub removed: Vec<String>,
    pub removed_count: usize,
}

impl MemberChanges {
    const MOST_LISTED: usize = 100;

    pub fn between(before: &BTreeSet<String>, after: &BTreeSet<String>) -> Self {
        let (added, removed) = (after.difference(before), before.difference(after));
        Self {
            added_count: added.clone().count(),
            added: added.take(Self::MOST_LISTED).cloned().collect(),
            removed_count: removed.clone().count(),
            removed: removed.take(Self::MOST_LISTED).cloned().collect(),
        }
    }
}

impl CatalogChange {
    pub fn with_values(self, comparison: Comparison) -> Self {
        Self {
            differences: comparison.differences,
            omitted_differences: comparison.omitted_differences,
            ..self
        }
    }

    /// A copy that names the request which made the change.
    pub fn stamped(&self, request: &RequestInfo) -> Self {
        Self {
            via: Some(request.via.as_ref().into()),
            request_id: Some(request.id.clone()),
            signer: request.signer.clone(),
            ..self.clone()
        }
    }
}

/// The names of the top-level fields that differ.
pub fn changed_fields<T: Serialize>(before: &T, after: &T) -> Vec<String> {
    type Fields = std::collections::BTreeMap<String, Box<serde_json::value::RawValue>>;
    let fields = |record| {
        serde_json::to_string(record).and_then(|text| serde_json::from_str::<Fields>(&text))
    };
    let before = fields(before).unwrap_or_default();
    let after = fields(after).unwrap_or_default();
    let names: BTreeSet<_> = before.keys().chain(after.keys()).collect();
    let differs = |name: &&String| {
        before.get(*name).map(|raw| raw.get()) != after.get(*name).map(|raw| raw.get())
    };
    let is_stamp = |name: &&String| ["updated_at", "revision"].contains(&name.as_str());
    names
        .into_iter()
        .filter(|name| differs(name) && !is_stamp(name))
        .cloned()
        .collect()
}
