//! Groups: saving, reading, syncing and deleting them.

mod check;
mod disabled_users;
mod job;
mod members;
mod references;
mod source;

use super::Service;
use super::catalog::CatalogWrite;
use crate::domain::catalog::group::{Group, GroupSpec, check_group_id};
use crate::domain::catalog::group_members::Members;
use crate::domain::permissions::Caller;
use crate::error::{At, Error, Kind, Reason, Result, quote};
use crate::store::{Stored, Transaction};
use crate::text::unchanged;

/// A group's header, and its members.
pub struct GroupWithMembers {
    pub group: Group,
    pub members: Members,
}

impl Service {
    pub async fn groups(
        &self,
        caller: &Caller,
        size: usize,
        token: Option<&str>,
    ) -> Result<(Vec<Group>, Option<String>)> {
        caller.must_be_reader("read groups")?;
        self.store.groups(size, token).await
    }

    pub async fn group(&self, caller: &Caller, id: &str) -> Result<GroupWithMembers> {
        caller.must_be_reader("read groups")?;
        self.group_with_members(id).await
    }

    /// Creates or replaces a group, and reads its source. The sweep finishes what is too large for one request.
    pub async fn save_group(
        &self,
        write: &CatalogWrite,
        id: &str,
        spec: GroupSpec,
    ) -> Result<GroupWithMembers> {
        check_group_id(id)?;
        unchanged(spec.id.as_deref(), id).at("id")?;
        let members = spec.members.map(Members::from_iter);
        let mut saved = self
            .retry_on_conflict(|| async {
                let mut group = self.group_to_save(write, id).await?;
                let mut transaction = Transaction::default();
                let provider_id = match &spec.source {
                    None => None,
                    Some(_) if spec.source == group.source => group.provider_id.clone(),
                    Some(source) => {
                        let provider_id = self.provider_of(write, source, &mut transaction);
                        provider_id.await.at("source")?
                    }
                };
                let mut wanted = (*group).clone();
                if spec.source != group.source && !group.is_new() {
                    wanted.leave_source(self.now());
                }
                (wanted.source, wanted.provider_id) = (spec.source.clone(), provider_id);
                let members = self
                    .begin_change(write, &mut group, wanted, members.as_ref(), transaction)
                    .await?;
                let group = (*group).clone();
                Ok(GroupWithMembers { group, members })
            })
            .await?;
        if write.dry_run || self.apply_change(id).await? {
            saved.group.updating_since = None;
        }
        match &saved.group.provider_id {
            Some(provider_id) if !write.dry_run => {
                Box::pin(self.read_source_now(id, provider_id)).await?;
                self.group_with_members(id).await
            }
            _ => Ok(saved),
        }
    }

    /// Reads a group from its source. Also returns whether that is finished, or else left to the provider's job.
    pub async fn sync_group(&self, caller: &Caller, id: &str) -> Result<(GroupWithMembers, bool)> {
        caller.must_be_admin("sync a group")?;
        let group = self.stored_group(id).await?;
        let provider_id = group.provider_id.as_ref().ok_or_else(|| {
            let message = format!("group {} has no source to read", quote(id));
            Error::refused(Reason::GroupHasNoSource, message)
        })?;
        let is_finished = Box::pin(self.read_source_now(id, provider_id)).await?;
        Ok((self.group_with_members(id).await?, is_finished))
    }

    pub(super) async fn sweep_groups(&self) -> Result<()> {
        let (changes, syncs) = tokio::join!(self.sweep_group_changes(), self.run_sync_jobs());
        changes.and(syncs)
    }

    /// Deletes a group that the catalog does not name.
    pub async fn delete_group(&self, write: &CatalogWrite, id: &str) -> Result<()> {
        self.retry_on_conflict(|| async {
            let mut group = self.stored_group(id).await?;
            let mut transaction = Transaction::default();
            self.check_group_is_unused(id, &mut transaction).await?;
            let wanted = Group {
                is_deleted: true,
                ..(*group).clone()
            };
            let no_one = Members::new();
            self.begin_change(write, &mut group, wanted, Some(&no_one), transaction)
                .await
        })
        .await?;
        if !write.dry_run {
            self.apply_change(id).await?;
        }
        Ok(())
    }

    async fn stored_group(&self, id: &str) -> Result<Stored<Group>> {
        check_group_id(id)?;
        let group = self.store.group(id).await?;
        group
            .filter(|group| !group.is_deleted)
            .ok_or_else(|| Error::not_found("group", id))
    }

    async fn group_with_members(&self, id: &str) -> Result<GroupWithMembers> {
        self.retry_on_conflict(|| async {
            let group = (*self.stored_group(id).await?).clone();
            let (_, members) = self.buckets_of(&group).await?;
            Ok(GroupWithMembers { group, members })
        })
        .await
    }

    /// The stored group, or a new one. A deleted group's id is free only once no membership names it, or else its
    /// members would be members of the new group.
    async fn group_to_save(&self, write: &CatalogWrite, id: &str) -> Result<Stored<Group>> {
        match self.store.group(id).await? {
            None => Ok(Stored::new(Group::new(id, self.now()))),
            Some(group) if !group.is_deleted => Ok(group),
            Some(_) if !write.dry_run && self.apply_change(id).await? => Err(Error::raced()),
            Some(_) => Err(Error::new(
                Kind::Unavailable,
                Reason::Unavailable,
                format!(
                    "the members of the deleted group {} are still being removed; try again in a minute",
                    quote(id)
                ),
            )),
        }
    }
}
