//! Lists with a condition that no index holds, so that each record must be read to test it.
//!
//! Records are read only until the page is full, so the total is exact only on the last page.

use std::collections::VecDeque;

use super::{ESCAPED_PAGE_BYTES, batch_size};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::Grant;
use crate::domain::grants::source::GrantSource;
use crate::domain::lists::details::DetailTest;
use crate::domain::lists::listing::{Counting, Listing, Page, Position, Total};
use crate::domain::lists::row::Row;
use crate::error::{Error, Reason, Result};
use crate::store::dynamodb::item::ItemsByKey;
use crate::store::dynamodb::keys::Key;
use crate::store::dynamodb::ranges::{APPEALS, GRANTS, IndexLayout, RESOURCES};
use crate::store::{PAGE_BYTES, Store};
use crate::time::Time;

/// How many records, and how many bytes of them, one request tests.
const MAX_TESTED: usize = 5000;
const MAX_TESTED_BYTES: usize = 16 << 20;

/// Decides, one tested record at a time, what goes on a page and where the next one starts.
struct PageBuilder<'a> {
    listing: &'a Listing,
    untested: VecDeque<Position>,
    /// Where the next page starts if every candidate is tested.
    resume_after: Option<Position>,
    last_tested: Option<Position>,
    is_full: bool,
    tested: usize,
    tested_bytes: usize,
    matched: usize,
    page_bytes: usize,
    escaped_page_bytes: usize,
}

impl PageBuilder<'_> {
    /// The next rows whose records are to be read and passed to [`Self::admits`].
    fn next_batch(&mut self) -> Option<Vec<Position>> {
        let size = batch_size(self.tested, self.tested_bytes).min(self.untested.len());
        (size > 0 && !self.is_full).then(|| self.untested.drain(..size).collect())
    }

    /// Counts a tested record, which is in the items with these keys. Returns whether it goes on the page.
    fn admits(
        &mut self,
        position: &Position,
        is_match: bool,
        found: &ItemsByKey,
        keys: &[Key],
    ) -> bool {
        let has_no_room = self.matched == self.listing.offset + self.listing.size
            || self.page_bytes > PAGE_BYTES
            || self.escaped_page_bytes > ESCAPED_PAGE_BYTES;
        self.is_full |= is_match && has_no_room || self.tested_bytes > MAX_TESTED_BYTES;
        if self.is_full {
            return false;
        }
        let bytes: usize = keys.iter().map(|key| found.size(key)).sum();
        self.last_tested = Some(position.clone());
        self.tested += 1;
        self.tested_bytes += bytes;
        self.matched += usize::from(is_match);
        let is_on_page = is_match && self.matched > self.listing.offset;
        if is_on_page {
            let escaped = keys.iter().map(|key| found.escaped_size(key));
            self.page_bytes += bytes;
            self.escaped_page_bytes += escaped.sum::<usize>();
        }
        is_on_page
    }

    fn finish<T>(self, items: Vec<T>) -> Result<Page<T>> {
        let listing = self.listing;
        let resume_after = if self.is_full {
            self.last_tested
        } else {
            self.resume_after
        };
        if resume_after.is_some() && self.matched < listing.offset {
            let advice =
                "lies past the records that one request tests; follow next_page_token instead";
            return Err(Error::refused(Reason::ListTooLong, advice).at("offset"));
        }
        let earlier = listing.cursor.as_ref().map(|cursor| cursor.total.count());
        let so_far = self.matched + earlier.unwrap_or(0);
        let total = match resume_after {
            Some(_) => Total::AtLeast(so_far),
            None => Total::Exactly(so_far),
        };
        let next_token = resume_after.map(|after| listing.token(after, total));
        Ok(Page {
            items,
            total,
            next_token: next_token.transpose()?,
        })
    }
}

impl Store {
    /// Selects up to `candidates` rows to test.
    async fn start_page<'a>(
        &self,
        layout: &IndexLayout,
        listing: &'a Listing,
        candidates: usize,
        now: Time,
    ) -> Result<PageBuilder<'a>> {
        let wide = Listing {
            size: candidates,
            offset: 0,
            counting: Counting::OnlyThePage,
            ..listing.clone()
        };
        let selection = self.select(layout, &wide, now).await?;
        Ok(PageBuilder {
            listing,
            untested: selection.positions.into(),
            resume_after: selection.resume_after,
            last_tested: None,
            is_full: false,
            tested: 0,
            tested_bytes: 0,
            matched: 0,
            page_bytes: 0,
            escaped_page_bytes: 0,
        })
    }

    /// One page of the resources whose details pass the tests.
    pub async fn list_resources_with(
        &self,
        details: &[DetailTest],
        listing: &Listing,
        now: Time,
    ) -> Result<Page<Resource>> {
        let mut page = self
            .start_page(&RESOURCES, listing, MAX_TESTED, now)
            .await?;
        let mut items = Vec::new();
        while let Some(batch) = page.next_batch() {
            let keys: Vec<_> = batch.iter().map(|it| Key::resource(&it.id)).collect();
            let found = self.get_all(keys.clone()).await?;
            for (position, key) in batch.iter().zip(keys) {
                let resource = found.get(&key)?.filter(|resource: &Resource| {
                    listing.filter.matches(&Row::of_resource(resource))
                        && details.iter().all(|test| test.holds_for(&resource.details))
                });
                if page.admits(position, resource.is_some(), &found, &[key]) {
                    items.extend(resource);
                }
            }
        }
        page.finish(items)
    }

    pub(super) async fn list_tested_appeals(
        &self,
        listing: &Listing,
        now: Time,
    ) -> Result<Page<Appeal>> {
        let filter = &listing.filter;
        let mut page = self.start_page(&APPEALS, listing, MAX_TESTED, now).await?;
        let mut items = Vec::new();
        while let Some(batch) = page.next_batch() {
            let keys: Vec<_> = batch.iter().map(|it| Key::appeal(&it.id)).collect();
            let found = self.get_all(keys.clone()).await?;
            for (position, key) in batch.iter().zip(keys) {
                let appeal = found.get::<Appeal>(&key)?.map(|it| it.current_at(now));
                let appeal = appeal.filter(|appeal| {
                    filter.matches(&Row::of_appeal(appeal))
                        && filter.records.allow_policy_of(Some(appeal))
                });
                if page.admits(position, appeal.is_some(), &found, &[key]) {
                    items.extend(appeal);
                }
            }
        }
        page.finish(items)
    }

    /// One page of grants, each with its appeal. An imported grant has none. Both count towards the page's size.
    pub async fn list_grants_with_appeals(
        &self,
        listing: &Listing,
        now: Time,
    ) -> Result<Page<(Grant, Option<Appeal>)>> {
        let filter = &listing.filter;
        let candidates = if filter.records.is_empty() {
            listing.offset + listing.size
        } else {
            MAX_TESTED
        };
        let mut page = self.start_page(&GRANTS, listing, candidates, now).await?;
        let mut items = Vec::new();
        while let Some(batch) = page.next_batch() {
            let keys: Vec<_> = batch.iter().map(|it| Key::grant(&it.id)).collect();
            let mut found = self.get_all(keys.clone()).await?;
            let mut grants = Vec::new();
            for key in &keys {
                grants.push(found.get(key)?.filter(|grant: &Grant| {
                    filter.matches(&Row::of_grant(grant).current_at(now))
                        && filter.records.allow_period_of(grant, now)
                }));
            }
            let appeal_keys: Vec<_> = grants.iter().flatten().filter_map(appeal_key).collect();
            found.0.extend(self.get_all(appeal_keys).await?.0);
            for ((position, key), grant) in batch.iter().zip(keys).zip(grants) {
                let appeal_key = grant.as_ref().and_then(appeal_key);
                let appeal = appeal_key.as_ref().map(|key| found.get::<Appeal>(key));
                let appeal = appeal.transpose()?.flatten();
                let grant = grant.filter(|_| filter.records.allow_policy_of(appeal.as_ref()));
                let keys: Vec<_> = appeal_key.into_iter().chain([key]).collect();
                if page.admits(position, grant.is_some(), &found, &keys) {
                    items.extend(grant.map(|grant| (grant, appeal)));
                }
            }
        }
        page.finish(items)
    }
}

fn appeal_key(grant: &Grant) -> Option<Key> {
    (grant.source() == GrantSource::Appeal).then(|| Key::appeal(&grant.appeal_id))
}
