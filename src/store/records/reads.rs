//! Reads of appeals, grants, slots and idempotency records.

use serde::de::DeserializeOwned;

use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::domain::grants::slot::{Slot, SlotId};
use crate::domain::journal::{Entry, Journal, JournalPage};
use crate::domain::people::People;
use crate::domain::requests::idempotency::{IdempotencyKey, IdempotencyRecord};
use crate::error::{Error, Result};
use crate::store::Store;
use crate::store::catalog::CatalogRevision;
use crate::store::dynamodb::calls::{Bound, Range};
use crate::store::dynamodb::item::ItemsByKey;
use crate::store::dynamodb::keys::Key;

/// Everything that making or deciding appeals needs to read, from one round trip.
pub struct RequestState {
    /// The slots, in the order that they were asked for.
    pub slots: Vec<SlotState>,
    pub catalog: CatalogRevision,
    pub people: People,
    pub idempotency_record: Option<IdempotencyRecord>,
}

/// A slot, and its resource if the catalog has that.
pub struct SlotState {
    pub slot: Slot,
    pub resource: Option<Resource>,
}

impl RequestState {
    pub fn only_slot(mut self) -> Result<SlotState> {
        self.slots
            .pop()
            .ok_or_else(|| Error::internal("no slot was read"))
    }
}

/// A cursor over one account's slots.
pub struct SlotCursor(Range);

impl Store {
    pub async fn appeal(&self, id: &str) -> Result<Appeal> {
        self.get(Key::appeal(id))
            .await?
            .ok_or_else(|| Error::not_found("appeal", id))
    }

    pub async fn grant(&self, id: &str) -> Result<Grant> {
        self.get(Key::grant(id))
            .await?
            .ok_or_else(|| Error::not_found("grant", id))
    }

    /// The appeal that gave the grant. `None` if the grant was imported.
    pub async fn appeal_of(&self, grant: &Grant) -> Result<Option<Appeal>> {
        if grant.is_imported() {
            return Ok(None);
        }
        self.appeal(&grant.appeal_id).await.map(Some)
    }

    /// The appeals that exist with these ids, in the order given.
    pub async fn appeals(&self, ids: &[String]) -> Result<Vec<Appeal>> {
        self.all_of(ids.iter().map(|id| Key::appeal(id)).collect())
            .await
    }

    /// The grants that exist with these ids, in the order given.
    pub async fn grants(&self, ids: &[String]) -> Result<Vec<Grant>> {
        self.all_of(ids.iter().map(|id| Key::grant(id)).collect())
            .await
    }

    pub(in crate::store) async fn all_of<T: DeserializeOwned>(
        &self,
        keys: Vec<Key>,
    ) -> Result<Vec<T>> {
        let found = self.get_all(keys.clone()).await?;
        keys.iter()
            .filter_map(|key| found.get(key).transpose())
            .collect()
    }

    /// The slot's pending or scheduled appeal as it is stored. It may have lapsed since it was written.
    pub async fn pending_in(&self, slot: &Slot) -> Result<Option<Appeal>> {
        let Some(id) = &slot.pending else {
            return Ok(None);
        };
        let appeal: Option<Appeal> = self.get(Key::appeal(id)).await?;
        appeal
            .filter(Appeal::is_open)
            .map(Some)
            .ok_or_else(Error::raced)
    }

    pub async fn with_grant(&self, appeal: Appeal) -> Result<AppealWithGrant> {
        self.get_all(grant_key(&appeal)).await?.with_grant(appeal)
    }

    pub async fn slot(&self, id: SlotId) -> Result<Slot> {
        self.get_all([Key::slot(&id)]).await?.slot(&id)
    }

    pub async fn request_state(
        &self,
        ids: &[SlotId],
        record: Option<IdempotencyKey<'_>>,
    ) -> Result<RequestState> {
        self.request_state_of(ids, &[], record).await
    }

    /// [`Store::request_state`], with the records of the people at these addresses.
    pub async fn request_state_of(
        &self,
        ids: &[SlotId],
        addresses: &[&str],
        record: Option<IdempotencyKey<'_>>,
    ) -> Result<RequestState> {
        let record = record.map(Key::idempotency_record);
        let mut keys = vec![Key::catalog_revision()];
        keys.extend(record.clone());
        keys.extend(addresses.iter().copied().flat_map(Key::of_person));
        for id in ids {
            keys.extend([Key::slot(id), Key::resource(&id.resource_id)]);
        }
        let found = self.get_all(keys).await?;
        let mut slots = Vec::new();
        for id in ids {
            slots.push(SlotState {
                slot: found.slot(id)?,
                resource: found.get(&Key::resource(&id.resource_id))?,
            });
        }
        Ok(RequestState {
            slots,
            catalog: found.catalog_revision()?,
            people: found.people(addresses)?,
            idempotency_record: record.map_or(Ok(None), |key| found.get(&key))?,
        })
    }

    /// Reads an idempotency record transactionally. This waits for a transaction that is writing the record,
    /// which a plain read would miss.
    pub async fn idempotency_record_in_snapshot(
        &self,
        key: IdempotencyKey<'_>,
    ) -> Result<Option<IdempotencyRecord>> {
        let key = Key::idempotency_record(key);
        self.snapshot(std::slice::from_ref(&key)).await?.get(&key)
    }

    /// The appeals of an idempotency record, as they were in the original response.
    pub async fn appeals_as_first_returned(
        &self,
        record: IdempotencyRecord,
    ) -> Result<Vec<Appeal>> {
        let found = self
            .get_all(
                record
                    .appeals
                    .iter()
                    .map(|first| Key::appeal(&first.id))
                    .collect::<Vec<_>>(),
            )
            .await?;
        let appeals = record.appeals.into_iter().map(|first| {
            let appeal: Appeal = found
                .get(&Key::appeal(&first.id))?
                .ok_or_else(Error::raced)?;
            Ok(appeal.restored_from(first))
        });
        appeals.collect()
    }

    pub fn slots_of(&self, account_id: &str) -> SlotCursor {
        SlotCursor(Range::of_table(Key::slots_of(account_id)))
    }

    pub async fn more_slots(&self, slots: &mut SlotCursor) -> Result<Option<Vec<Slot>>> {
        let items = self.query_next(&mut slots.0, 100).await?;
        (!items.is_empty())
            .then(|| items.iter().map(|item| item.body()).collect())
            .transpose()
    }

    pub async fn appeal_history(
        &self,
        appeal: &Appeal,
        after: u64,
        most: usize,
    ) -> Result<Vec<Entry>> {
        self.history(Key::appeal(&appeal.id), &appeal.journal, after, most)
            .await
    }

    pub async fn grant_history(
        &self,
        grant: &Grant,
        after: u64,
        most: usize,
    ) -> Result<Vec<Entry>> {
        self.history(Key::grant(&grant.id), &grant.journal, after, most)
            .await
    }

    /// The entries numbered above `after`, oldest first.
    async fn history(
        &self,
        key: Key,
        journal: &Journal,
        after: u64,
        most: usize,
    ) -> Result<Vec<Entry>> {
        let mut older =
            Range::of_table(key.pk.clone()).within(Bound::Above, Some(key.history(after).sk));
        let mut entries = Vec::new();
        while entries.len() < most {
            let reached = after.saturating_add(entries.len() as u64);
            let is_recent = reached >= journal.recent.after;
            let page: JournalPage = match is_recent {
                true => journal.recent.clone(),
                false => match self.query_next(&mut older, 1).await?.first() {
                    Some(item) if item.key() <= key.history(journal.recent.after) => item.body()?,
                    _ => return Err(Error::raced()),
                },
            };
            // A gap in the numbers means that a transaction is only partly visible, so the caller reads again.
            let known = reached.checked_sub(page.after).ok_or_else(Error::raced)?;
            entries.extend(page.entries.into_iter().skip(known as usize));
            if is_recent {
                break;
            }
        }
        entries.truncate(most);
        Ok(entries)
    }
}

impl ItemsByKey {
    fn slot(&self, id: &SlotId) -> Result<Slot> {
        Ok(self
            .get(&Key::slot(id))?
            .unwrap_or_else(|| Slot::empty(id.clone())))
    }

    /// Pairs an appeal with its grant. If an approved appeal's grant was not found, its transaction is only
    /// partly visible, so the grant's initial state is used.
    pub(in crate::store) fn with_grant(&self, mut appeal: Appeal) -> Result<AppealWithGrant> {
        let grant: Option<Grant> = grant_key(&appeal).map_or(Ok(None), |key| self.get(&key))?;
        match grant {
            // The extended grant may have been revoked or changed owner since the appeal was made.
            Some(extended) if appeal.is_open() => {
                appeal.replaces = Some(extended.as_replaced());
                Ok(appeal.into())
            }
            Some(grant) => Ok(AppealWithGrant {
                appeal,
                grant: Some(grant),
            }),
            None => Ok(appeal.into()),
        }
    }
}

/// The key of the appeal's own grant or, while the appeal is open, of the grant that it would replace.
pub(in crate::store) fn grant_key(appeal: &Appeal) -> Option<Key> {
    let id = if appeal.is_open() {
        &appeal.extends
    } else {
        &appeal.grant_id
    };
    id.as_deref().map(Key::grant)
}
