//! A finding: one difference between a target and the grants.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::access::Holder;
use crate::domain::{hex_digest, is_default, named_enum};
use crate::time::Time;

named_enum!(FindingKind { Unmanaged = "unmanaged", Missing = "missing" });

/// A finding is stored from the run that first sees it until a run no longer does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    pub provider_id: String,
    /// Identifies the finding among those of its resource.
    pub id: String,
    pub kind: FindingKind,
    pub resource_id: String,
    pub resource_urn: String,
    pub resource_name: String,
    pub holder: Holder,
    pub permission: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub condition: Option<String>,
    /// The grant whose access is missing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub grant_id: Option<String>,
    pub found_at: Time,
    /// The announcement that the finding belongs to. It is new while that is the job's next one.
    pub announcement_id: String,
}

impl Finding {
    pub fn id_of_missing(grant_id: &str, permission: &str) -> String {
        hex_digest(&format!("{grant_id}\n{permission}"))
    }

    /// Whether `other` would be shown in the same way, apart from when it was found.
    pub fn reads_like(&self, other: &Self) -> bool {
        self.holder == other.holder
            && self.permission == other.permission
            && self.resource_name == other.resource_name
    }

    /// The detail of the `drift.found` event. Its id is the same however often it is published.
    pub fn event(&self) -> serde_json::Value {
        let within_provider = hex_digest(&format!("{}\n{}", self.resource_id, self.id));
        serde_json::json!({
            "id": format!("{}:{within_provider}", self.announcement_id),
            "time": self.found_at,
            "kind": self.kind,
            "provider_id": self.provider_id,
            "resource": {"id": self.resource_id, "urn": self.resource_urn, "name": self.resource_name},
            "account_id": self.holder.account_id,
            "account_type": self.holder.account_type,
            "permission": self.permission,
            "condition": self.condition,
            "grant_id": self.grant_id,
        })
    }
}

/// The findings that one run was the first to see, for the message in the channel.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Announcement {
    pub id: String,
    pub provider_urn: String,
    pub count: usize,
    /// The first few of the findings.
    pub examples: Vec<Finding>,
    pub time: Time,
}

impl Announcement {
    const MOST_EXAMPLES: usize = 10;

    pub fn add(&mut self, finding: &Finding) {
        self.count += 1;
        if self.examples.len() < Self::MOST_EXAMPLES {
            self.examples.push(finding.clone());
        }
    }
}

/// What the latest drift runs found for one person.
#[derive(Default)]
pub struct UnmanagedAccess {
    pub findings: Vec<Finding>,
    pub has_more: bool,
    /// The urns of the providers whose targets can be read, and whose last run was incomplete or has yet to happen.
    pub unchecked_providers: Vec<String>,
}
