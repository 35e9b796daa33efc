//! The routes of groups.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::catalog::WriteQuery;
use super::lists::PageQuery;
use super::route::{Call, Nothing};
use crate::domain::catalog::group::{self, GroupSource, GroupSpec};
use crate::domain::lists::listing::{MAX_SIZE, page_size};
use crate::error::Result;
use crate::service::GroupWithMembers;
use crate::time::Time;

/// The path of a route for one group. Its id keeps its letter case, even if it is a UUID.
#[derive(Deserialize)]
pub struct GroupPath {
    id: String,
}

/// A group of people.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Group {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<GroupSource>,
    /// The members' addresses, in lower case and sorted. A list of groups leaves them out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members: Option<Vec<String>>,
    pub member_count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub members_changed_at: Option<Time>,
    /// When the source was last read successfully.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub synced_at: Option<Time>,
    /// Why the last sync failed, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Whether a synced group's members are a day old, or not yet known. The group then makes no one an approver or eligible.
    pub is_stale: bool,
    /// Whether a large change of members is still being applied. Removals are applied first.
    pub is_updating: bool,
    pub created_at: Time,
    pub updated_at: Time,
}

/// A response that holds one group, with its members.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct OneGroup {
    pub group: Group,
}

/// A group after a sync. If the source could not be read, the group's `error` says why.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SyncedGroup {
    pub group: Group,
    /// False if the source takes longer to read than one request. The sync then goes on in the background.
    pub is_finished: bool,
}

/// One page of groups, ordered by id.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Groups {
    pub groups: Vec<Group>,
    pub next_page_token: String,
}

impl Group {
    fn new(group: group::Group, now: Time) -> Self {
        Self {
            is_stale: group.is_stale(now),
            is_updating: group.updating_since.is_some(),
            id: group.id,
            source: group.source,
            members: None,
            member_count: group.member_count,
            members_changed_at: group.members_changed_at,
            synced_at: group.synced_at,
            error: group.error,
            created_at: group.created_at,
            updated_at: group.updated_at,
        }
    }
}

impl OneGroup {
    fn new(found: GroupWithMembers, now: Time) -> Self {
        let group = Group {
            members: Some(found.members.into_iter().collect()),
            ..Group::new(found.group, now)
        };
        Self { group }
    }
}

pub async fn save(call: Call<GroupPath>, query: WriteQuery, spec: GroupSpec) -> Result<OneGroup> {
    let write = query.by(&call)?;
    let saved = call.service.save_group(&write, &call.path.id, spec).await?;
    Ok(OneGroup::new(saved, call.service.now()))
}

pub async fn read(call: Call<GroupPath>, _: Nothing, _: Nothing) -> Result<OneGroup> {
    let found = call.service.group(&call.caller, &call.path.id).await?;
    Ok(OneGroup::new(found, call.service.now()))
}

pub async fn sync(call: Call<GroupPath>, _: Nothing, _: Nothing) -> Result<SyncedGroup> {
    let (found, is_finished) = call.service.sync_group(&call.caller, &call.path.id).await?;
    let OneGroup { group } = OneGroup::new(found, call.service.now());
    Ok(SyncedGroup { group, is_finished })
}

pub async fn delete(call: Call<GroupPath>, query: WriteQuery, _: Nothing) -> Result<Nothing> {
    let write = query.by(&call)?;
    call.service.delete_group(&write, &call.path.id).await?;
    Ok(Nothing {})
}

pub async fn list(call: Call, query: PageQuery, _: Nothing) -> Result<Groups> {
    let size = page_size(query.size.or(Some(MAX_SIZE)))?;
    let token = query.page_token.as_deref();
    let (found, next) = call.service.groups(&call.caller, size, token).await?;
    let now = call.service.now();
    let groups = found.into_iter().map(|group| Group::new(group, now));
    Ok(Groups {
        groups: groups.collect(),
        next_page_token: next.unwrap_or_default(),
    })
}
