//! Changes of a group. One transaction cannot write 20,000 memberships, so a change has three stages:
//!
//! 1. [`Service::begin_change`] stores it whole, in one transaction: the header, the history entry, and the buckets
//!    of members that differ, which say who is joining and who is leaving. The header's revision puts rival writers
//!    in order.
//! 2. [`Service::apply_change`] writes those people's memberships in batches, removals first. Each batch also saves
//!    its buckets, on condition that they are as it read them. So any instance can continue the change, and a batch
//!    of a change that has since been replaced writes nothing.
//! 3. [`Service::complete_change`] ends it.

use serde_json::json;

use crate::domain::catalog::change::{Edit, MemberChanges, Subject};
use crate::domain::catalog::difference::Comparison;
use crate::domain::catalog::group::Group;
use crate::domain::catalog::group_members::{
    MemberBucket, Members, Pass, changed_buckets, members_digest,
};
use crate::error::{Error, Result};
use crate::service::Service;
use crate::service::catalog::{CatalogWrite, ChangeDetails};
use crate::store::{Stored, Transaction};

/// The most items in one batch, which is the most in a transaction.
const BATCH_WRITES: usize = 100;

impl Service {
    /// A group's buckets and members. It loses a race if they are not those of this header.
    pub(super) async fn buckets_of(
        &self,
        group: &Group,
    ) -> Result<(Vec<Stored<MemberBucket>>, Members)> {
        let buckets = self.store.member_buckets(&group.id).await?;
        let members = buckets.iter().flat_map(|bucket| bucket.members());
        let members: Members = members.cloned().collect();
        if members_digest(&members) != group.members_digest {
            return Err(Error::raced());
        }
        Ok((buckets, members))
    }

    /// Replaces `group` with `wanted`, and its members with `members` if they are given. It writes nothing if that
    /// changes nothing. Returns the members that the group then has.
    pub(super) async fn begin_change(
        &self,
        write: &CatalogWrite,
        group: &mut Stored<Group>,
        mut wanted: Group,
        members: Option<&Members>,
        mut transaction: Transaction,
    ) -> Result<Members> {
        let (buckets, before) = self.buckets_of(group).await?;
        let after = members.unwrap_or(&before);
        let changed_fields: Vec<_> = [
            ("members", *after != before),
            ("source", wanted.source != group.source),
        ]
        .into_iter()
        .filter(|(_, has_changed)| *has_changed)
        .map(|(field, _)| field.to_owned())
        .collect();
        let action = match (group.is_new(), wanted.is_deleted) {
            (true, _) => Edit::Created,
            (_, true) => Edit::Deleted,
            _ if changed_fields.is_empty() => return Ok(before),
            _ => Edit::Updated,
        };

        let now = self.now();
        wanted.version += 1;
        wanted.updated_at = now;
        wanted.updating_since = Some(now);
        let values = Comparison::of(
            Subject::Group,
            Some(&json!({"members": before, "source": group.source})),
            Some(&json!({"members": after, "source": wanted.source})),
        )?;
        let mut entry = write.change(ChangeDetails {
            action,
            subject_type: Subject::Group,
            id: &wanted.id,
            name: &wanted.id,
            version: wanted.version,
            changed_fields: (action == Edit::Updated).then_some(changed_fields),
            time: now,
        });
        if *after != before {
            wanted.set_members(after, now);
            entry.members = Some(MemberChanges::between(&before, after));
        }
        // The buckets have no condition, so that the batches of an earlier change cannot keep this one waiting.
        let stored: Vec<_> = buckets.iter().map(|bucket| &**bucket).collect();
        for bucket in changed_buckets(&wanted.id, &stored, after) {
            transaction.overwrite(&bucket)?;
        }
        **group = wanted;
        transaction.save(group)?;
        transaction.catalog_change(&entry.with_values(values))?;
        transaction.new_catalog_revision()?;
        self.commit_catalog(write, transaction).await?;
        Ok(after.clone())
    }

    /// Continues the group's change, if it has one, for as long as there is time. Returns whether it is complete.
    pub(super) async fn apply_change(&self, id: &str) -> Result<bool> {
        let outcome = self.retry_on_conflict(|| async {
            let group = self.store.group(id).await?;
            let Some(group) = group.filter(|group| group.updating_since.is_some()) else {
                return Ok(true);
            };
            let (mut buckets, _) = self.buckets_of(&group).await?;
            for pass in [Pass::Removals, Pass::Additions] {
                while buckets.iter().any(|bucket| bucket.has_work_for(pass)) {
                    if self.store.deadline.for_new_work().has_passed() {
                        return Ok(false);
                    }
                    self.apply_batch(id, &mut buckets, pass).await?;
                }
            }
            self.complete_change(group).await.map(|()| true)
        });
        match outcome.await {
            // Other writers kept winning. The change is still stored, so they or the sweep will complete it.
            Err(error) if error.is_race() => Ok(false),
            outcome => outcome,
        }
    }

    async fn apply_batch(
        &self,
        id: &str,
        buckets: &mut [Stored<MemberBucket>],
        pass: Pass,
    ) -> Result<()> {
        let mut transaction = Transaction::default();
        let mut people = Vec::new();
        for bucket in buckets {
            let room = BATCH_WRITES.saturating_sub(transaction.len() + people.len() + 1);
            if room == 0 || !bucket.has_work_for(pass) {
                continue;
            }
            people.extend(bucket.take(pass, room));
            if bucket.is_empty() {
                transaction.remove(bucket);
            } else {
                transaction.save(bucket)?;
            }
        }
        let people: Vec<_> = people.iter().map(String::as_str).collect();
        for mut membership in self.store.memberships(&people).await? {
            let has_changed = match pass {
                Pass::Removals => membership.groups.remove(id),
                Pass::Additions => membership.groups.insert(id.into()),
            };
            if has_changed {
                transaction.save(&mut membership)?;
            } else {
                transaction.check_unchanged(&membership);
            }
        }
        self.store.commit(transaction).await
    }

    /// Ends a change, once every membership agrees with it. Each change of who is in a group ends here, so whatever
    /// has to follow one belongs in this transaction.
    async fn complete_change(&self, mut group: Stored<Group>) -> Result<()> {
        let mut transaction = Transaction::default();
        if group.is_deleted {
            transaction.remove(&group);
        } else {
            group.updating_since = None;
            transaction.save(&mut group)?;
        }
        transaction.new_catalog_revision()?;
        transaction.refresh_approvers(self.now())?;
        self.store.commit(transaction).await
    }

    /// Continues the changes that were left unfinished. They take turns, because groups share people.
    pub(super) async fn sweep_group_changes(&self) -> Result<()> {
        let mut outcome = Ok(());
        for id in self.store.unfinished_group_changes(self.now()).await? {
            if self.store.deadline.for_new_work().has_passed() {
                break;
            }
            outcome = outcome.and(self.apply_change(&id).await.map(drop));
        }
        outcome
    }
}
