//! Generic storage for records that need no list and no history: a key, a body, and optionally a due time and a
//! TTL.

use std::ops::{Deref, DerefMut};

use chrono::TimeDelta;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::calls::{Bound, Range};
use super::item::Item;
use super::keys::{Key, sortable};
use super::schema::{BODY, DUE, DUE_AT, REVISION, TTL};
use super::transaction::{Expect, Transaction};
use crate::domain::lists::listing::Direction;
use crate::error::Result;
use crate::json;
use crate::store::Store;
use crate::time::Time;

/// How one kind of record is stored in the table.
pub trait Record: Serialize + DeserializeOwned {
    const TYPE: &'static str;

    fn key(&self) -> Key;

    /// When the sweep should next process the record, if ever.
    fn due(&self) -> Option<Due> {
        None
    }

    /// When DynamoDB's TTL may delete the record. The deletion can be days late.
    fn ttl(&self) -> Option<Time> {
        None
    }
}

/// A record's place in the `due` index.
pub struct Due {
    /// The partition of the index. Slots use shard numbers, so this must not be a number.
    pub queue: &'static str,
    pub at: Time,
}

/// A record, and the revision that a write of it expects to find.
#[derive(Clone)]
pub struct Stored<T> {
    record: T,
    revision: u64,
    /// The record's JSON as it is stored, to detect changes.
    body: String,
}

impl<T: Record> Stored<T> {
    /// A new record. Saving it fails if its key is already taken.
    pub fn new(record: T) -> Self {
        Self {
            record,
            revision: 0,
            body: String::new(),
        }
    }

    pub fn is_new(&self) -> bool {
        self.revision == 0
    }

    pub fn has_changed(&self) -> bool {
        !json::to_string(&self.record).is_ok_and(|body| body == self.body)
    }

    pub(in crate::store) fn read(item: &Item) -> Result<Self> {
        Ok(Self {
            record: item.body()?,
            revision: item.number(REVISION).unwrap_or_default(),
            body: item.text(BODY).into(),
        })
    }
}

impl<T> Deref for Stored<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.record
    }
}

impl<T> DerefMut for Stored<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.record
    }
}

impl Transaction {
    /// Writes the record on condition that it is unchanged since it was read. After a successful commit,
    /// `stored` can be saved again. After a failed one, it must be read again.
    pub fn save<T: Record>(&mut self, stored: &mut Stored<T>) -> Result<()> {
        stored.revision = self.write(&stored.record, Expect::as_read(stored.revision))?;
        stored.body = json::to_string(&stored.record)?;
        Ok(())
    }

    /// Saves the record, unless the transaction already does so through this method.
    pub fn save_once<T: Record>(&mut self, stored: &mut Stored<T>) -> Result<()> {
        if self.checked.insert(stored.key()) {
            self.save(stored)?;
        }
        Ok(())
    }

    /// Adds the condition that a record which the transaction does not write is as it was read, or still absent.
    pub fn check_unchanged<T: Record>(&mut self, stored: &Stored<T>) {
        self.check_as_read(stored.key(), stored.revision);
    }

    /// Writes the record unconditionally. Anyone who read the old one will fail to save or remove it.
    pub fn overwrite<T: Record>(&mut self, record: &T) -> Result<()> {
        self.write(record, Expect::Anything).map(drop)
    }

    fn write<T: Record>(&mut self, record: &T, expect: Expect) -> Result<u64> {
        // The revision is random, so that a record which is deleted and created again cannot pass for the one
        // that was read.
        let revision = fastrand::u64(1..1 << 53);
        let mut item = Item::new(&record.key(), T::TYPE, revision).with_body(record)?;
        if let Some(Due { queue, at }) = record.due() {
            item = item.with_text(DUE, queue).with_text(DUE_AT, sortable(at));
        }
        if let Some(time) = record.ttl() {
            item = item.with_number(TTL, time.timestamp().unsigned_abs() + 1);
        }
        self.put(item, expect);
        Ok(revision)
    }

    pub fn remove<T: Record>(&mut self, stored: &Stored<T>) {
        if !stored.is_new() {
            self.delete(stored.key(), stored.revision);
        }
    }
}

impl Store {
    pub async fn load<T: Record>(&self, key: Key) -> Result<Option<Stored<T>>> {
        Ok(self.load_all(vec![key]).await?.pop())
    }

    /// The records that exist under these keys, in the order given.
    pub async fn load_all<T: Record>(&self, keys: Vec<Key>) -> Result<Vec<Stored<T>>> {
        let mut found = self.get_all(keys.clone()).await?;
        keys.iter()
            .filter_map(|key| found.0.remove(key))
            .map(|item| Stored::read(&item))
            .collect()
    }

    /// Up to `most` records in the partition of `prefix` whose sort key starts with its sort key.
    pub async fn load_by_prefix<T: Record>(
        &self,
        prefix: Key,
        most: usize,
    ) -> Result<Vec<Stored<T>>> {
        let start = Some(prefix.sk).filter(|start| !start.is_empty());
        let items = self
            .read_up_to(
                Range::of_table(prefix.pk).within(Bound::Prefix, start),
                most,
            )
            .await?;
        items.iter().map(Stored::read).collect()
    }

    /// The keys in a queue that are due by `by`, oldest first. The index may lag, so the caller must check each
    /// record's own due time.
    pub async fn due_in(&self, queue: &str, by: Time, most: usize) -> Result<Vec<Key>> {
        let range = Range::of_index(DUE, DUE_AT, queue.into(), Direction::Ascending);
        let range = range.within(
            Bound::Below,
            Some(sortable(by + TimeDelta::microseconds(1))),
        );
        Ok(self
            .read_up_to(range, most)
            .await?
            .iter()
            .map(Item::key)
            .collect())
    }

    /// Up to `most` keys in a queue, whether or not they are due yet.
    pub(in crate::store) async fn all_in(&self, queue: &str, most: usize) -> Result<Vec<Key>> {
        let range = Range::of_index(DUE, DUE_AT, queue.into(), Direction::Ascending);
        let items = self.read_up_to(range, most).await?;
        Ok(items.iter().map(Item::key).collect())
    }

    pub async fn save<T: Record>(&self, stored: &mut Stored<T>) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.save(stored)?;
        self.commit(transaction).await
    }

    pub async fn remove<T: Record>(&self, stored: &Stored<T>) -> Result<()> {
        let mut transaction = Transaction::default();
        transaction.remove(stored);
        self.commit(transaction).await
    }

    async fn read_up_to(&self, mut range: Range, most: usize) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        while !range.is_finished && items.len() < most {
            items.extend(self.query_next(&mut range, most - items.len()).await?);
        }
        Ok(items)
    }
}
