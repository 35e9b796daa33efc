//! The lists of My access: what belongs in each, in which order, and how a page of one is read.
//!
//! No index knows whom a grant is held for or when it ended. So a list reads on until it has a whole page of what
//! belongs in it, and a page is addressed by how many items come before it.

use std::cmp::Reverse;

use chrono::TimeDelta;
use futures_util::future::try_join_all;

use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::grants::grant::{Grant, GrantStatus};
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Page, Paging};
use crate::domain::lists::row::Field;
use crate::error::{Reason, Result};
use crate::handlers::web::context::PageRequest;
use crate::service::ListScope;
use crate::service::lists::browse::{Access, page_of};
use crate::time::Time;

const SOON: TimeDelta = TimeDelta::days(3);
/// How many records each read takes after the first, which takes only as many as the page needs.
const BATCH_SIZE: u32 = 100;

/// One list of the screen.
#[derive(Clone, Copy, PartialEq)]
pub enum AccessList {
    Waiting,
    AskedByOthers,
    Upcoming,
    EndingSoon,
    Active,
    ForOthers,
    Ended,
    NotGranted,
}

/// One row of a list.
#[derive(Clone)]
pub enum ListItem {
    Appeal(Box<Appeal>),
    Grant(Box<Grant>),
}

/// One page of a list.
pub struct ListPage {
    pub items: Vec<ListItem>,
    pub has_more: bool,
    /// Whether time ran out before the page was full.
    pub is_partial: bool,
}

/// Reads the pages of one person's lists.
pub struct ListReader<'a> {
    pub request: &'a PageRequest<'a>,
    /// What was just written. The first page of its list shows it, wherever it belongs and even if the indexes lag.
    pub changed: &'a [ListItem],
    pub now: Time,
}

impl ListItem {
    pub fn access(&self) -> Access<'_> {
        match self {
            Self::Appeal(appeal) => Access::from(&**appeal),
            Self::Grant(grant) => Access::from(&**grant),
        }
    }

    fn id(&self) -> &str {
        match self {
            Self::Appeal(appeal) => &appeal.id,
            Self::Grant(grant) => &grant.id,
        }
    }

    fn updated_at(&self) -> Time {
        match self {
            Self::Appeal(appeal) => appeal.updated_at,
            Self::Grant(grant) => grant.updated_at,
        }
    }

    /// The time that lists sort by: when the item ended or, if it has not, when it began or will start.
    fn sort_time(&self, now: Time) -> Time {
        match self {
            Self::Appeal(appeal) if appeal.is_pending() => appeal.created_at,
            Self::Appeal(appeal) => appeal.scheduled_start().unwrap_or(appeal.updated_at),
            Self::Grant(grant) => grant.ended_at(now).unwrap_or(grant.created_at),
        }
    }
}

impl AccessList {
    /// Whether the list is of things that are over.
    pub fn is_past(self) -> bool {
        matches!(self, Self::Ended | Self::NotGranted)
    }

    fn statuses(self) -> Vec<&'static str> {
        match self {
            Self::Waiting | Self::AskedByOthers => vec![AppealStatus::Pending.as_ref()],
            Self::EndingSoon | Self::Active | Self::ForOthers => vec![GrantStatus::Active.as_ref()],
            Self::Upcoming => vec![AppealStatus::Approved.as_ref()],
            Self::Ended => vec![GrantStatus::Inactive.as_ref()],
            Self::NotGranted => vec![
                AppealStatus::Rejected.as_ref(),
                AppealStatus::Canceled.as_ref(),
            ],
        }
    }
}

impl ListReader<'_> {
    pub async fn page(&self, list: AccessList, skip: usize, size: usize) -> Result<ListPage> {
        use AccessList::{
            Active, AskedByOthers, Ended, EndingSoon, ForOthers, NotGranted, Upcoming, Waiting,
        };

        let caller = &self.request.caller;
        let scopes = match list {
            Waiting | ForOthers => vec![ListScope::Mine(caller)],
            AskedByOthers | EndingSoon | Active | Ended => vec![ListScope::ForMe(caller)],
            Upcoming => Vec::new(),
            NotGranted => vec![ListScope::Mine(caller), ListScope::ForMe(caller)],
        };
        let end = skip + size;
        let mut reads = Vec::new();
        for scope in scopes {
            reads.push(self.newest(list, scope, end + 1));
        }
        let changed = self.changed.iter().filter(|item| self.holds(list, item));
        let mut items: Vec<_> = changed.cloned().collect();
        let mut is_partial = false;
        let mut results = try_join_all(reads).await?;
        if list == Upcoming {
            let (appeals, is_complete) = self.request.service.upcoming(caller).await?;
            let found = appeals.into_iter().map(|it| ListItem::Appeal(it.into()));
            results.push((found.collect(), is_complete));
        }
        for (found, is_complete) in results {
            items.extend(found);
            is_partial |= !is_complete;
        }
        items.sort_by_cached_key(|item| Reverse((item.sort_time(self.now), item.id().to_owned())));
        items.dedup_by(|a, b| a.id() == b.id());
        if list == Upcoming {
            items.reverse();
        }
        let later = items.split_off(end.min(items.len()));
        let has_more = !later.is_empty();
        items.drain(..skip.min(items.len()));
        let is_changed = |item: &ListItem| self.changed.iter().any(|it| it.id() == item.id());
        items.extend(later.into_iter().filter(is_changed));
        Ok(ListPage {
            items,
            has_more,
            is_partial,
        })
    }

    /// Reads until the list's first `count` items are among those found. The flag is false if time ran out first.
    async fn newest(
        &self,
        list: AccessList,
        scope: ListScope<'_>,
        count: usize,
    ) -> Result<(Vec<ListItem>, bool)> {
        let mut found = Vec::new();
        let mut paging = page_of(BATCH_SIZE.min(2 * count as u32), None);
        if list.is_past() {
            paging.order_by = vec!["updated_at:desc".into()];
        }
        loop {
            let page = match self.read(list, scope, paging.clone()).await {
                // A list of many thousands can be read only in the order of creation.
                Err(error)
                    if error.reason == Reason::ListTooLong && !paging.order_by.is_empty() =>
                {
                    paging = page_of(BATCH_SIZE, None);
                    continue;
                }
                page => page?,
            };
            // An ending is recorded as an update, so nothing that is still unread ended after this time.
            let horizon = page.items.last().map(ListItem::updated_at);
            let horizon = horizon.filter(|_| !paging.order_by.is_empty());
            found.extend(page.items.into_iter().filter(|item| self.holds(list, item)));
            let is_settled =
                |item: &&ListItem| horizon.is_none_or(|time| item.sort_time(self.now) >= time);
            if page.next_token.is_none() || found.iter().filter(is_settled).count() >= count {
                return Ok((found, true));
            }
            if !self.request.service.has_time() {
                return Ok((found, false));
            }
            paging.page_token = page.next_token;
            paging.size = Some(BATCH_SIZE);
        }
    }

    async fn read(
        &self,
        list: AccessList,
        scope: ListScope<'_>,
        paging: Paging,
    ) -> Result<Page<ListItem>> {
        use AccessList::{
            Active, AskedByOthers, Ended, EndingSoon, ForOthers, NotGranted, Upcoming, Waiting,
        };

        let service = self.request.service;
        let mut filter = Filter::default().by(Field::Status, list.statuses());
        filter.times.expires_before = (list == EndingSoon).then_some(self.now + SOON);
        Ok(match list {
            Waiting | AskedByOthers | Upcoming | NotGranted => {
                let page = service.list_appeals(scope, filter, paging).await?;
                page.map(|found| ListItem::Appeal(found.appeal.into()))
            }
            EndingSoon | Active | ForOthers | Ended => {
                let page = service.list_grants(scope, filter, paging, self.now).await?;
                page.map(|grant| ListItem::Grant(grant.into()))
            }
        })
    }

    /// Whether the item belongs in the list. What [`Self::read`] returns may belong in another.
    fn holds(&self, list: AccessList, item: &ListItem) -> bool {
        let Self { request, now, .. } = *self;
        let is_for_me = request.is(&item.access().account.id);
        let has_status = |status: &str| list.statuses().contains(&status);
        match item {
            ListItem::Appeal(appeal) if has_status(appeal.status.as_ref()) => {
                let is_by_me = request.is(&appeal.created_by);
                match list {
                    AccessList::AskedByOthers => is_for_me && !is_by_me,
                    AccessList::Upcoming => appeal.is_scheduled() && (is_for_me || is_by_me),
                    AccessList::NotGranted => is_for_me || is_by_me,
                    _ => is_by_me,
                }
            }
            ListItem::Grant(grant) if has_status(grant.status_at(now).as_ref()) => {
                let ends_soon = grant.expiration_date.is_some_and(|end| end < now + SOON);
                match list {
                    AccessList::ForOthers => !is_for_me && request.is(&grant.owner),
                    AccessList::EndingSoon => is_for_me && ends_soon,
                    AccessList::Active => is_for_me && !ends_soon,
                    _ => is_for_me,
                }
            }
            ListItem::Appeal(_) | ListItem::Grant(_) => false,
        }
    }
}
