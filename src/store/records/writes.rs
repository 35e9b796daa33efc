//! The items that each record is written as.
//!
//! All history is written here, so this is where its new entries are stamped with the current request.

use super::current_request::with_request;
use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::change::CatalogChange;
use crate::domain::catalog::policy_spec::PolicyVersion;
use crate::domain::catalog::provider::Provider;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::Grant;
use crate::domain::grants::slot::Slot;
use crate::domain::journal::Journal;
use crate::domain::lists::row::Row;
use crate::domain::new_id;
use crate::domain::requests::idempotency::IdempotencyRecord;
use crate::error::{Error, Result};
use crate::store::dynamodb::item::{APPEAL, GRANT, Item};
use crate::store::dynamodb::keys::{Key, sortable};
use crate::store::dynamodb::ranges::{APPEALS, APPROVALS, CATALOG_CHANGES, GRANTS, RESOURCES};
use crate::store::dynamodb::schema::{DUE, DUE_AT, TOMBSTONES, TTL};
use crate::store::dynamodb::transaction::{Expect, Transaction};

/// The size limit of a pending appeal. It leaves room under DynamoDB's item limit for the final decision, and
/// for the grant.
const MAX_PENDING_BYTES: usize = 360_000;

impl Transaction {
    /// Writes an appeal, and the list rows of those approvals that changed. `before` is the appeal as it was
    /// read.
    pub fn appeal(&mut self, appeal: &Appeal, before: Option<&Appeal>) -> Result<()> {
        let stamped = stamped_copy(appeal, |copy| &mut copy.journal);
        let appeal = stamped.as_ref().unwrap_or(appeal);
        let key = Key::appeal(&appeal.id);
        let revision = appeal.journal.revision();
        let item = Item::new(&key, APPEAL, revision)
            .with_body(appeal)?
            .listed(&APPEALS, &Row::of_appeal(appeal))?;
        if appeal.is_pending() && item.size() > MAX_PENDING_BYTES {
            return Err(Error::over_limit(format!(
                "an appeal with its resource, creator, permissions and approvals may be at most {MAX_PENDING_BYTES} bytes"
            )));
        }
        self.journaled(item, &appeal.journal)?;
        for step in (0..appeal.approvals.len()).filter(|step| appeal.approvals[*step].listed) {
            let row = Row::of_approval(appeal, step);
            if before.is_none_or(|before| Row::of_approval(before, step) != row) {
                self.put(
                    Item::new(&Key::approval(&appeal.id, step), "approval", revision)
                        .listed(&APPROVALS, &row)?,
                    Expect::Anything,
                );
            }
        }
        Ok(())
    }

    /// Writes an appeal that was just made, decided or started, with its slot and any grants that it starts or ends.
    pub fn appeal_with_slot(
        &mut self,
        appeal: &Appeal,
        before: Option<&Appeal>,
        mut slot: Slot,
    ) -> Result<()> {
        self.appeal(appeal, before)?;
        for grant in slot.apply_appeal(appeal)? {
            self.grant(&grant)?;
        }
        if appeal.grant_id.is_some() {
            self.resource_is_not_deleted(&appeal.resource.id);
        }
        self.slot(slot)
    }

    pub fn grant(&mut self, grant: &Grant) -> Result<()> {
        let stamped = stamped_copy(grant, |copy| &mut copy.journal);
        let grant = stamped.as_ref().unwrap_or(grant);
        let item =
            Item::new(&Key::grant(&grant.id), GRANT, grant.journal.revision()).with_body(grant)?;
        self.journaled(item.listed(&GRANTS, &Row::of_grant(grant))?, &grant.journal)
    }

    fn journaled(&mut self, item: Item, journal: &Journal) -> Result<()> {
        if let Some(page) = &journal.overflow {
            self.put(
                Item::new(&item.key().history(page.last_number()), "history", 1).with_body(page)?,
                Expect::Anything,
            );
        }
        self.put(item, Expect::as_read(journal.revision_when_read()));
        Ok(())
    }

    pub fn slot(&mut self, mut slot: Slot) -> Result<()> {
        // The grant's next change may start from this copy, so it must have the same history.
        if let Some(grant) = &mut slot.grant {
            with_request(|request| grant.journal.stamp(request));
        }
        let key = Key::slot(&slot.id);
        let read = slot.revision;
        let mut item = Item::new(&key, "slot", read + 1);
        if let Some(due) = slot.due_at() {
            item = item
                .with_text(DUE, key.shard().to_string())
                .with_text(DUE_AT, sortable(due));
        }
        self.put(
            item.with_body(&Slot {
                revision: read + 1,
                ..slot
            })?,
            Expect::as_read(read),
        );
        Ok(())
    }

    /// Writes an idempotency record. `expired` is an old one under the same key that DynamoDB's TTL has not
    /// deleted yet.
    pub fn idempotency_record(
        &mut self,
        record: &IdempotencyRecord,
        expired: Option<&IdempotencyRecord>,
    ) -> Result<()> {
        let end = |record: &IdempotencyRecord| record.expires_at.timestamp().unsigned_abs() + 1;
        let item = Item::new(
            &Key::idempotency_record(record.key()),
            "receipt",
            end(record),
        )
        .with_number(TTL, end(record))
        .with_body(record)?;
        let expect = expired.map_or(Expect::Absent, |expired| Expect::Revision(end(expired)));
        self.put(item, expect);
        Ok(())
    }

    /// Adds the condition that a resource is not deleted. It checks one of the resource's tombstones at random,
    /// because every grant on the resource would contend for the resource's own item.
    fn resource_is_not_deleted(&mut self, id: &str) {
        let tombstone = Key::tombstone(id, fastrand::u8(..TOMBSTONES));
        self.check_absent_once(Key::resource(id), tombstone);
    }

    /// Adds the conditions that a resource and its provider are still as they were read. They take the place of
    /// the tombstone's check. Concurrent transactions contend for these two items, so they suit approvals by
    /// people and not Create Appeal.
    pub fn catalog_is_unchanged(&mut self, resource: &Resource, provider: &Provider) {
        self.resource_is_unchanged(resource);
        self.check_as_read(Key::provider(&provider.config.id()), provider.revision);
    }

    pub fn resource_is_unchanged(&mut self, resource: &Resource) {
        self.check_as_read(Key::resource(&resource.id), resource.revision);
    }

    pub fn resource(&mut self, resource: &Resource, before: Option<&Resource>) -> Result<()> {
        let tombstones = (0..TOMBSTONES).map(|copy| Key::tombstone(&resource.id, copy));
        match (
            before.is_some_and(|before| before.is_deleted),
            resource.is_deleted,
        ) {
            (false, true) => tombstones
                .for_each(|key| self.put(Item::new(&key, "tombstone", 1), Expect::Anything)),
            (true, false) => tombstones.for_each(|key| self.delete(key, 1)),
            _ => {}
        }
        if before.is_none() {
            self.put(
                Item::new(&Key::resource_urn(&resource.identity), "resource_urn", 1)
                    .with_body(&resource.id)?,
                Expect::Absent,
            );
        }
        let item = Item::new(&Key::resource(&resource.id), "resource", resource.revision)
            .with_body(resource)?;
        self.put(
            item.listed(&RESOURCES, &Row::of_resource(resource))?,
            Expect::as_read(resource.revision - 1),
        );
        Ok(())
    }

    pub fn policy(&mut self, policy: &PolicyVersion) -> Result<()> {
        let id = &policy.spec.id;
        let version = u64::from(policy.version);
        self.put(
            Item::new(&Key::policy(id, policy.version), "policy", version).with_body(policy)?,
            Expect::Absent,
        );
        self.put(
            Item::new(&Key::policy(id, 0), "latest_policy", version).with_body(policy)?,
            Expect::Anything,
        );
        self.new_catalog_revision()
    }

    pub fn provider(&mut self, provider: &Provider) -> Result<()> {
        let item = Item::new(
            &Key::provider(&provider.config.id()),
            "provider",
            provider.revision,
        );
        self.put(
            item.with_body(provider)?,
            Expect::as_read(provider.revision - 1),
        );
        self.new_catalog_revision()
    }

    pub fn delete_provider(&mut self, provider: &Provider) -> Result<()> {
        self.delete(Key::provider(&provider.config.id()), provider.revision);
        self.new_catalog_revision()
    }

    pub fn new_catalog_revision(&mut self) -> Result<()> {
        self.put(
            Item::new(&Key::catalog_revision(), "catalog_revision", 1).with_body(&new_id())?,
            Expect::Anything,
        );
        Ok(())
    }

    pub fn catalog_change(&mut self, change: &CatalogChange) -> Result<()> {
        let stamped = with_request(|request| change.stamped(request));
        let change = stamped.as_ref().unwrap_or(change);
        let item =
            Item::new(&Key::catalog_change(&change.id), "catalog_change", 1).with_body(change)?;
        self.put(
            item.listed(&CATALOG_CHANGES, &Row::of_catalog_change(change))?,
            Expect::Absent,
        );
        Ok(())
    }
}

/// A copy of the record whose new history entries name the current request. `None` outside a request.
fn stamped_copy<T: Clone>(record: &T, journal: fn(&mut T) -> &mut Journal) -> Option<T> {
    with_request(|request| {
        let mut copy = record.clone();
        journal(&mut copy).stamp(request);
        copy
    })
}
