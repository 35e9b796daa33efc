//! Lists: choose rows from the indexes, then read their records from the table.
//!
//! An index may lag, so each record is checked against the filter again. What a list shows is current,
//! and is the caller's to see.

mod inbox;
mod rows;
mod tested;

use super::dynamodb::calls::KEYS_PER_BATCH;
use super::dynamodb::item::ItemsByKey;
use super::dynamodb::keys::Key;
use super::dynamodb::ranges::{
    APPEALS, APPROVALS, CATALOG_CHANGES, GRANTS, INBOXES, IndexLayout, RESOURCES,
};
use super::records::reads::grant_key;
use super::{PAGE_BYTES, Store};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::change::CatalogChange;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::domain::lists::listing::{Listing, Page, Position, Selection};
use crate::domain::lists::row::{Field, Row};
use crate::error::Result;
use crate::identity::is_among;
use crate::time::Time;

/// The size of a page's first batch. Records may be large, so full batches are read only once they prove to be
/// small.
const SMALL_BATCH: usize = 20;
/// The limit on a page's escaped size. It is under half of Lambda's 6 MB, because a response repeats an appeal's
/// resource in its grant.
const ESCAPED_PAGE_BYTES: usize = 2_500_000;

/// How many records to read next, after `count` of them took `bytes`.
fn batch_size(count: usize, bytes: usize) -> usize {
    if count > 0 && bytes / count < PAGE_BYTES / KEYS_PER_BATCH {
        KEYS_PER_BATCH
    } else {
        SMALL_BATCH
    }
}

impl Store {
    pub async fn list_appeals(
        &self,
        listing: &Listing,
        now: Time,
    ) -> Result<Page<AppealWithGrant>> {
        let current = |appeal: Appeal, _: &Position| {
            let appeal = appeal.current_at(now);
            Some((Row::of_appeal(&appeal), appeal))
        };
        let page = if listing.filter.records.is_empty() {
            self.list(&APPEALS, listing, now, Key::appeal, current)
                .await?
        } else {
            self.list_tested_appeals(listing, now).await?
        };
        let grants = self.grants_of(page.items.iter().collect()).await?;
        page.try_map(|appeal| grants.with_grant(appeal))
    }

    /// One page of approvals, each as its appeal and step index. With an approver in the filter, this is that
    /// person's inbox.
    pub async fn list_approvals(
        &self,
        listing: &Listing,
        now: Time,
    ) -> Result<Page<(AppealWithGrant, usize)>> {
        let approver = listing
            .filter
            .values(Field::Approver)
            .and_then(<[String]>::first);
        let current = |appeal: Appeal, &Position { step, .. }: &Position| {
            let appeal = appeal.current_at(now);
            let approvers = &appeal.approvals.get(step)?.approvers;
            let row = match approver.filter(|person| is_among(person, approvers)) {
                Some(person) => Row::of_inbox(&appeal, step, person),
                None => Row::of_approval(&appeal, step),
            };
            Some((row, (appeal, step)))
        };
        let layout = if approver.is_some() {
            &INBOXES
        } else {
            &APPROVALS
        };
        let page = self
            .list(layout, listing, now, Key::appeal, current)
            .await?;
        let grants = self
            .grants_of(page.items.iter().map(|(appeal, _)| appeal).collect())
            .await?;
        page.try_map(|(appeal, step)| Ok((grants.with_grant(appeal)?, step)))
    }

    pub async fn list_grants(&self, listing: &Listing, now: Time) -> Result<Page<Grant>> {
        if !listing.filter.records.is_empty() {
            let page = self.list_grants_with_appeals(listing, now).await?;
            return Ok(page.map(|(grant, _)| grant));
        }
        self.list(&GRANTS, listing, now, Key::grant, |grant, _| {
            Some((Row::of_grant(&grant), grant))
        })
        .await
    }

    pub async fn list_resources(&self, listing: &Listing, now: Time) -> Result<Page<Resource>> {
        self.list(&RESOURCES, listing, now, Key::resource, |resource, _| {
            Some((Row::of_resource(&resource), resource))
        })
        .await
    }

    pub async fn list_catalog_changes(
        &self,
        listing: &Listing,
        now: Time,
    ) -> Result<Page<CatalogChange>> {
        let current = |change, _: &Position| Some((Row::of_catalog_change(&change), change));
        self.list(&CATALOG_CHANGES, listing, now, Key::catalog_change, current)
            .await
    }

    async fn grants_of(&self, appeals: Vec<&Appeal>) -> Result<ItemsByKey> {
        let keys: Vec<_> = appeals.into_iter().filter_map(grant_key).collect();
        self.get_all(keys).await
    }

    /// Selects a page's rows, reads their records, and drops those that no longer match. `current` gives a
    /// record's up-to-date row and the item to return.
    async fn list<R: serde::de::DeserializeOwned, T>(
        &self,
        layout: &IndexLayout,
        listing: &Listing,
        now: Time,
        key: fn(&str) -> Key,
        current: impl Fn(R, &Position) -> Option<(Row, T)>,
    ) -> Result<Page<T>> {
        let Selection {
            positions,
            mut total,
            mut resume_after,
        } = self.select(layout, listing, now).await?;
        let mut items = Vec::new();
        let mut bytes = 0;
        let mut escaped_bytes = 0;
        let mut done = 0;
        'page: while done < positions.len() {
            let batch = &positions[done..positions.len().min(done + batch_size(done, bytes))];
            let found = self
                .get_all(
                    batch
                        .iter()
                        .map(|position| key(&position.id))
                        .collect::<Vec<_>>(),
                )
                .await?;
            for position in batch {
                bytes += found.size(&key(&position.id));
                escaped_bytes += found.escaped_size(&key(&position.id));
                if bytes > PAGE_BYTES || escaped_bytes > ESCAPED_PAGE_BYTES {
                    resume_after = positions[..done].last().cloned();
                    break 'page;
                }
                done += 1;
                let record = found
                    .get(&key(&position.id))?
                    .and_then(|record| current(record, position));
                match record.filter(|(row, _)| listing.filter.matches(&row.clone().current_at(now)))
                {
                    Some((_, item)) => items.push(item),
                    None => total = total.less_one(),
                }
            }
        }
        Ok(Page {
            items,
            total,
            next_token: resume_after
                .map(|after| listing.token(after, total))
                .transpose()?,
        })
    }
}
