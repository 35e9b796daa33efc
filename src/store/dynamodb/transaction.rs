//! Transactions: writes that are stored together, each on condition that its item is unchanged since it was
//! read.

use std::collections::HashSet;

use aws_sdk_dynamodb::error::BuildError;
use aws_sdk_dynamodb::types::{AttributeValue, ConditionCheck, Delete, Put, TransactWriteItem};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::failure::{ErrorClass, retry};
use super::item::{APPEAL, Attributes, Item};
use super::keys::Key;
use crate::store::Store;

use super::schema::{REVISION, TYPE, WRITE_ID};
use crate::error::{Error, Kind, Reason, Result};

/// DynamoDB's limit on the actions in one transaction.
const MAX_WRITES: usize = 100;
/// The most entries in one create request. Each writes at least an appeal and a slot, and one write is kept for
/// an idempotency record.
pub const MAX_ENTRIES: usize = (MAX_WRITES - 1) / 2;
/// The most resources in one save. Each writes the resource, its urn and a history entry.
pub const MAX_RESOURCES: usize = MAX_WRITES / 3;
/// The most bytes in one transaction: under DynamoDB's 4 MB, and low enough that a response holding it all fits
/// in Lambda's 6 MB.
const MAX_BYTES: usize = 2_500_000;
const MAX_ITEM_BYTES: usize = 400_000;

/// Writes that are stored together or not at all.
#[derive(Clone, Default)]
pub struct Transaction {
    writes: Vec<Write>,
    /// The records that already have a condition check.
    pub(super) checked: HashSet<Key>,
    bytes: usize,
    has_oversized_item: bool,
}

#[derive(Clone)]
enum Write {
    Put { item: Item, expect: Expect },
    Delete { key: Key, revision: u64 },
    Check { key: Key, expect: Expect },
}

/// The condition of a write: what must be stored under the item's key.
#[derive(Clone, Copy)]
pub(in crate::store) enum Expect {
    /// No condition, as for an item that is guarded by another write in the same transaction.
    Anything,
    Absent,
    Revision(u64),
}

impl Expect {
    /// The condition that a record is still as it was read. Revision 0 means that it did not exist.
    pub(in crate::store) fn as_read(revision: u64) -> Self {
        if revision == 0 {
            Self::Absent
        } else {
            Self::Revision(revision)
        }
    }
}

impl Transaction {
    pub(in crate::store) fn delete(&mut self, key: Key, revision: u64) {
        self.writes.push(Write::Delete { key, revision });
    }

    /// Adds the condition that no item has this key, unless the transaction already has a check for `subject`.
    pub(in crate::store) fn check_absent_once(&mut self, subject: Key, key: Key) {
        if self.checked.insert(subject) {
            let expect = Expect::Absent;
            self.writes.push(Write::Check { key, expect });
        }
    }

    /// Adds the condition that an item which the transaction does not write is still as it was read.
    pub(in crate::store) fn check_as_read(&mut self, key: Key, revision: u64) {
        if self.checked.insert(key.clone()) {
            let expect = Expect::as_read(revision);
            self.writes.push(Write::Check { key, expect });
        }
    }

    pub(in crate::store) fn put(&mut self, item: Item, expect: Expect) {
        let size = item.size();
        self.bytes += size;
        self.has_oversized_item |= size > MAX_ITEM_BYTES;
        self.writes.push(Write::Put { item, expect });
    }

    pub fn len(&self) -> usize {
        self.writes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// Adds another transaction's writes. The two must not write the same item.
    pub fn append(&mut self, other: Self) {
        self.writes.extend(other.writes);
        self.bytes += other.bytes;
        self.has_oversized_item |= other.has_oversized_item;
    }

    pub fn fits(&self) -> bool {
        self.has_room_for(0)
    }

    pub fn has_room_for(&self, more_writes: usize) -> bool {
        self.writes.len() + more_writes <= MAX_WRITES
            && self.bytes <= MAX_BYTES
            && !self.has_oversized_item
    }

    pub fn check_fits(&self) -> Result<()> {
        let limits =
            format!("{MAX_WRITES} records, {MAX_BYTES} bytes in all and {MAX_ITEM_BYTES} in one");
        self.fits()
            .then_some(())
            .ok_or_else(|| Error::over_limit(format!("one change may write at most {limits}")))
    }
}

impl Write {
    fn expect(&self) -> Expect {
        match self {
            Self::Put { expect, .. } | Self::Check { expect, .. } => *expect,
            Self::Delete { revision, .. } => Expect::Revision(*revision),
        }
    }

    fn into_action(
        self,
        table: &str,
        write_id: &str,
    ) -> std::result::Result<TransactWriteItem, BuildError> {
        let (condition, values) = match self.expect() {
            Expect::Anything => (None, None),
            Expect::Absent => (Some("attribute_not_exists(pk)".into()), None),
            Expect::Revision(read) => {
                let values =
                    Attributes::from([(":read".into(), AttributeValue::N(read.to_string()))]);
                (Some(format!("{REVISION} = :read")), Some(values))
            }
        };
        let action = match self {
            Self::Put { item, .. } => {
                let put = Put::builder()
                    .table_name(table)
                    .set_item(Some(item.with_text(WRITE_ID, write_id).0))
                    .set_condition_expression(condition)
                    .set_expression_attribute_values(values);
                TransactWriteItem::builder().put(put.build()?)
            }
            Self::Delete { key, .. } => {
                let delete = Delete::builder()
                    .table_name(table)
                    .set_key(Some((&key).into()))
                    .set_condition_expression(condition)
                    .set_expression_attribute_values(values);
                TransactWriteItem::builder().delete(delete.build()?)
            }
            Self::Check { key, .. } => {
                let check = ConditionCheck::builder()
                    .table_name(table)
                    .set_key(Some((&key).into()))
                    .set_condition_expression(condition)
                    .set_expression_attribute_values(values);
                TransactWriteItem::builder().condition_check(check.build()?)
            }
        };
        Ok(action.build())
    }
}

impl Store {
    /// Commits a transaction.
    ///
    /// It fails with [`Error::raced`] if a record changed after it was read, and then nothing was written. If a
    /// response is lost, it retries, and then reads the items to see whether they were written. If that is not
    /// conclusive, it fails with `Reason::OutcomeUnknown`.
    pub async fn commit(&self, transaction: Transaction) -> Result<()> {
        transaction.check_fits()?;
        if transaction.writes.is_empty() {
            return Ok(());
        }
        // Every attempt has the same client request token, so DynamoDB applies the transaction at most once.
        // The token is in base64 because each item stores it, and items are billed by size.
        let write_id = BASE64_URL_SAFE_NO_PAD.encode(uuid::Uuid::new_v4());
        let actions = transaction
            .writes
            .into_iter()
            .map(|write| write.into_action(&self.table.name, &write_id));
        let actions: Vec<_> = actions
            .collect::<std::result::Result<_, _>>()
            .map_err(Error::internal)?;
        let call = || {
            let call = self
                .table
                .client
                .transact_write_items()
                .client_request_token(&write_id);
            call.set_transact_items(Some(actions.clone())).send()
        };
        let Err(failure) = retry(self.deadline.sooner(), call).await else {
            return Ok(());
        };
        if !failure.in_doubt {
            return Err(failure.into());
        }
        match self.was_written(&actions, &write_id).await {
            Ok(true) => Ok(()),
            Ok(false) if failure.class == ErrorClass::ConditionFailed => Err(Error::raced()),
            _ => {
                let message = "the table did not say whether the change was stored; check before you repeat it";
                Err(
                    Error::new(Kind::Unavailable, Reason::OutcomeUnknown, message)
                        .because(Error::from(failure)),
                )
            }
        }
    }

    /// Whether a transaction whose response was lost did commit: whether any of its items has its `write_id`. A
    /// later write replaces that id, but only this transaction knew a new appeal's id, so that appeal existing
    /// is proof too.
    async fn was_written(&self, actions: &[TransactWriteItem], write_id: &str) -> Result<bool> {
        let puts = actions.iter().filter_map(TransactWriteItem::put);
        let puts: Vec<_> = puts
            .map(|put| {
                (
                    Item(put.item.clone()).key(),
                    put.expression_attribute_values.is_none(),
                )
            })
            .collect();
        let found = self
            .get_all(puts.iter().map(|(key, _)| key.clone()).collect::<Vec<_>>())
            .await?;
        Ok(puts.iter().any(|(key, is_new)| {
            let is_ours = |item: &Item| {
                item.text(WRITE_ID) == write_id || *is_new && item.text(TYPE) == APPEAL
            };
            found.0.get(key).is_some_and(is_ours)
        }))
    }
}
