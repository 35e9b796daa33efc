//! Groups of people. An admin lists a group's members, or names a source that they are read from.

use chrono::TimeDelta;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::group_members::{Members, members_digest};
use crate::domain::{Input, is_default};
use crate::error::{At, Error, Result, quote};
use crate::identity::{email, folded};
use crate::json::{self, Json};
use crate::text::{Name, Urn};
use crate::time::Time;

/// What a group's id is written after, where an address could also stand.
pub const GROUP_PREFIX: &str = "group:";
pub const MAX_MEMBERS: usize = 20_000;
const MAX_ID_BYTES: usize = 64;
/// How long a synced group's members are trusted after its last successful sync.
const TRUSTED_FOR: TimeDelta = TimeDelta::days(1);

/// A group as an admin writes it: with either `members` or a `source`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(example = serde_json::json!({"members": ["lee@example.com", "kim@example.com"]}))]
pub struct GroupSpec {
    /// The group's id. If it is given, it must be the one in the URL's path.
    #[serde(default, skip_serializing_if = "is_default")]
    pub id: Option<Name>,
    /// Email addresses, at most 20,000. The list may be empty.
    #[serde(default, skip_serializing_if = "is_default")]
    pub members: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub source: Option<GroupSource>,
}

/// The group at a provider whose members a group has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GroupSource {
    /// The urn of a provider whose `provisioning.kind` is `identity_center` or `google`.
    pub provider_urn: Name,
    /// Needed only if several such providers have that urn.
    #[serde(default, skip_serializing_if = "is_default")]
    pub provider_type: Option<Name>,
    /// The group's display name in Identity Center, or its address in Google.
    pub name: Urn,
}

/// A group as it is stored, without its members.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Group {
    pub id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub source: Option<GroupSource>,
    /// The id of the provider that `source` names.
    #[serde(skip_serializing_if = "is_default")]
    pub provider_id: Option<String>,
    pub member_count: usize,
    /// A digest of the members, so that a sync can see that nothing changed without reading them.
    pub members_digest: String,
    #[serde(skip_serializing_if = "is_default")]
    pub members_changed_at: Option<Time>,
    /// When the current source was last read successfully.
    #[serde(skip_serializing_if = "is_default")]
    pub synced_at: Option<Time>,
    /// Until a new source has been read, the group keeps its members. This is when they were last known to be right.
    #[serde(skip_serializing_if = "is_default")]
    pub kept_members_at: Option<Time>,
    /// When a sync last tried the source, with or without success.
    #[serde(skip_serializing_if = "is_default")]
    pub tried_at: Option<Time>,
    /// Why the last sync failed, if it did.
    #[serde(skip_serializing_if = "is_default")]
    pub error: Option<String>,
    /// When the change began that is still being applied to people's memberships, if there is one.
    #[serde(skip_serializing_if = "is_default")]
    pub updating_since: Option<Time>,
    /// A deleted group is kept until no membership names it.
    #[serde(skip_serializing_if = "is_default")]
    pub is_deleted: bool,
    /// The number of the group's entries in the catalog's history.
    pub version: u64,
    pub created_at: Time,
    pub updated_at: Time,
}

/// The id in `group:ID`, or `None` for other text. The id may not be a valid one.
pub fn group_id(text: &str) -> Option<&str> {
    text.trim().strip_prefix(GROUP_PREFIX)
}

pub(super) fn is_id_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

pub fn check_group_id(id: &str) -> Result<()> {
    let starts_well = id.starts_with(|c: char| c.is_ascii_alphanumeric());
    if starts_well && id.len() <= MAX_ID_BYTES && id.chars().all(is_id_character) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{} is not a group's id, which has up to {MAX_ID_BYTES} ASCII letters, digits, '-', '_' and '.', and starts with a letter or digit",
        quote(id)
    )))
}

impl Input for GroupSpec {
    const IGNORED: &[&str] = &[
        "member_count",
        "members_changed_at",
        "synced_at",
        "error",
        "is_stale",
        "is_updating",
        "created_at",
        "updated_at",
    ];

    /// The members come back in lower case, sorted, and each once.
    fn read(json: &Json) -> Result<Self> {
        let mut spec: Self = json::read(&json.without(Self::IGNORED))?;
        if let Some(id) = &spec.id {
            check_group_id(id).at("id")?;
        }
        match (&mut spec.members, &spec.source) {
            (Some(members), None) => normalize(members)?,
            (None, Some(_)) => {}
            (Some(_), Some(_)) => {
                return Err(Error::invalid("a group has members or a source, not both"));
            }
            (None, None) => {
                return Err(Error::invalid(
                    "a group needs members or a source; for an empty group, write members: []",
                ));
            }
        }
        Ok(spec)
    }
}

fn normalize(members: &mut Vec<String>) -> Result<()> {
    for (index, member) in members.iter_mut().enumerate() {
        *member = folded(&email(member).at_item("members", index)?);
    }
    members.sort_unstable();
    members.dedup();
    check_size(members.len()).at("members")
}

pub fn check_size(member_count: usize) -> Result<()> {
    if member_count > MAX_MEMBERS {
        return Err(Error::over_limit(format!(
            "a group may have at most {MAX_MEMBERS} members"
        )));
    }
    Ok(())
}

impl Group {
    /// A group with no members and no source.
    pub fn new(id: &str, now: Time) -> Self {
        Self {
            id: id.into(),
            members_digest: members_digest(&Members::new()),
            created_at: now,
            updated_at: now,
            ..Self::default()
        }
    }

    pub fn set_members(&mut self, members: &Members, now: Time) {
        self.member_count = members.len();
        self.members_digest = members_digest(members);
        self.members_changed_at = Some(now);
    }

    /// Forgets the syncs of the source that is being replaced, but not how long its members may be trusted.
    pub fn leave_source(&mut self, now: Time) {
        self.kept_members_at = match self.source {
            Some(_) => self.synced_at.or(self.kept_members_at),
            None => Some(now),
        };
        (self.synced_at, self.tried_at, self.error) = (None, None, None);
    }

    pub fn is_read_from(&self, provider_id: &str) -> bool {
        !self.is_deleted && self.provider_id.as_deref() == Some(provider_id)
    }

    pub fn was_tried_since(&self, time: Time) -> bool {
        self.tried_at.is_some_and(|tried_at| tried_at >= time)
    }

    /// Whether the group has a source, and its members are a day old or have never been read. They may then be wrong,
    /// so nothing may rest on them.
    pub fn is_stale(&self, now: Time) -> bool {
        let known_at = self.synced_at.or(self.kept_members_at);
        self.source.is_some() && known_at.is_none_or(|time| now - time >= TRUSTED_FOR)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_synced_group_goes_stale_and_it_does_so_after_a_day() {
        let start = Time::default();
        let source = GroupSource {
            provider_urn: Name::new("aws").unwrap(),
            provider_type: None,
            name: Urn::new("SRE").unwrap(),
        };
        for (source, synced_at, minutes, expected) in [
            (None, None, 9999, false),
            (Some(&source), None, 0, true),
            (Some(&source), Some(start), 1439, false),
            (Some(&source), Some(start), 1440, true),
        ] {
            let group = Group {
                source: source.cloned(),
                synced_at,
                ..Group::default()
            };
            let now = start + TimeDelta::minutes(minutes);
            assert_eq!(group.is_stale(now), expected, "{group:?} at {now}");
        }
    }
}
