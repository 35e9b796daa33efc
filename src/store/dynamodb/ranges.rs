//! How rows are laid out in the list indexes, and which ranges a filter has to read.
//!
//! A row is in the first index under a shard, and in one more index for each facet: a field, such as the owner,
//! that its kind of record can be queried by. Every partition holds one status, so a list of pending records
//! never reads those that have ended.

use super::calls::{Bound, Range};
use super::item::Item;
use super::keys::sortable;
use super::schema::{LISTS, ORDER, ROW, SHARDS};
use crate::domain::Named;
use crate::domain::appeals::appeal::{AppealStatus, ApprovalStatus};
use crate::domain::grants::grant::GrantStatus;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Direction, Position};
use crate::domain::lists::row::Field::{self, *};
use crate::domain::lists::row::{DELETED, LIVE, PENDING_FOR_OTHERS, Row};
use crate::error::Result;
use crate::json;

const CANCELED: &str = "canceled";

/// How one kind of record is partitioned in the list indexes.
pub struct IndexLayout {
    name: &'static str,
    statuses: &'static [&'static str],
    /// The fields that partition `list2` and the later indexes, most selective first. Their order is part of the
    /// stored format.
    facets: &'static [Field],
}

const fn layout(
    name: &'static str,
    statuses: &'static [&'static str],
    facets: &'static [Field],
) -> IndexLayout {
    IndexLayout {
        name,
        statuses,
        facets,
    }
}

pub const APPEALS: IndexLayout = layout(
    "appeal",
    AppealStatus::NAMES,
    &[Creator, Account, ResourceUrn, ScheduledOn, ScheduledBy],
);
pub const APPROVALS: IndexLayout = layout("approval", ApprovalStatus::NAMES, &[Account]);
pub const INBOXES: IndexLayout = layout(
    "inbox",
    &[
        "pending",
        "blocked",
        "skipped",
        "approved",
        "rejected",
        PENDING_FOR_OTHERS,
    ],
    &[Approver],
);
pub const GRANTS: IndexLayout = layout(
    "grant",
    GrantStatus::NAMES,
    &[Owner, Account, Creator, ResourceId, ResourceUrn],
);
pub const CATALOG_CHANGES: IndexLayout = layout("change", &[LIVE], &[SubjectId]);
pub const RESOURCES: IndexLayout = layout(
    "resource",
    &[LIVE, DELETED],
    &[ResourceUrn, ResourceName, Parent, ProviderUrn],
);

impl Item {
    /// Adds the attributes that put the item in the list indexes.
    pub(in crate::store) fn listed(self, layout: &IndexLayout, row: &Row) -> Result<Self> {
        // Lists hide the approvals of canceled appeals, so those have a partition of their own.
        let status = if row.get(Field::AppealStatus) == CANCELED {
            CANCELED
        } else {
            row.get(Status)
        };
        // An inbox is only ever read for one person, so it is left out of the sharded index.
        let shard = if layout.name == INBOXES.name {
            String::new()
        } else {
            self.key().shard().to_string()
        };
        let values = [&*shard]
            .into_iter()
            .chain(layout.facets.iter().map(|facet| row.get(*facet)));
        let item = self
            .with_text(ROW, json::to_string(row)?)
            .with_text(ORDER, order_key(&row.into()));
        let places = LISTS
            .into_iter()
            .zip(values)
            .filter(|(_, value)| !value.is_empty());
        Ok(places.fold(item, |item, (index, value)| {
            item.with_text(index, layout.partition(status, value))
        }))
    }
}

impl IndexLayout {
    /// How many rows one request may read. Resources get more, because a catalog is larger than anyone's list of
    /// appeals and is searched whole.
    pub fn most_rows(&self, usual: usize) -> usize {
        if self.name == RESOURCES.name {
            4 * usual
        } else {
            usual
        }
    }

    pub(in crate::store) fn is(&self, other: &Self) -> bool {
        self.name == other.name
    }

    pub(in crate::store) fn partition(&self, status: &str, value: &str) -> String {
        format!("{}#{status}#{value}", self.name)
    }

    /// Ranges that together hold every row that the filter can match, past `after`.
    pub fn ranges(
        &self,
        filter: &Filter,
        direction: Direction,
        after: Option<&Position>,
    ) -> Vec<Range> {
        let by_facet = self
            .facets
            .iter()
            .zip(&LISTS[1..])
            .find_map(|(facet, index)| Some((*index, filter.values(*facet)?)));
        let shards: Vec<_> = (0..SHARDS).map(|shard| shard.to_string()).collect();
        let (index, values) = by_facet.unwrap_or((LISTS[0], &shards));
        let (bound, start) = start(filter, direction, after);
        let partitions = self.statuses(filter).flat_map(|status| {
            values
                .iter()
                .map(move |value| self.partition(status, value))
        });
        partitions
            .map(|partition| {
                Range::of_index(index, ORDER, partition, direction).within(bound, start.clone())
            })
            .collect()
    }

    fn statuses(&self, filter: &Filter) -> impl Iterator<Item = &'static str> {
        let wanted = self
            .statuses
            .iter()
            .copied()
            .filter(move |status| filter.allows(Status, status));
        let wants_canceled = filter
            .values(Field::AppealStatus)
            .is_some_and(|values| values.iter().any(|value| value == CANCELED));
        wanted.chain(wants_canceled.then_some(CANCELED))
    }
}

/// The bound that a query starts from: the cursor or the filter's time limit, whichever is further along.
fn start(
    filter: &Filter,
    direction: Direction,
    after: Option<&Position>,
) -> (Bound, Option<String>) {
    let cursor = after.map(order_key).into_iter();
    match direction {
        Direction::Ascending => {
            // `$` sorts after the `#` that follows the time in every key.
            let limit = filter.times.created_after.map(|time| sortable(time) + "$");
            (Bound::Above, cursor.chain(limit).max())
        }
        Direction::Descending => {
            let limit = filter.times.created_before.map(|time| sortable(time) + "$");
            (Bound::Below, cursor.chain(limit).min())
        }
    }
}

/// A row's sort key in the list indexes. It sorts as positions do, because only approvals have a step and their
/// ids all have one length.
fn order_key(position: &Position) -> String {
    let step = if position.step == 0 {
        String::new()
    } else {
        format!("#{:02}", position.step)
    };
    format!("{}#{}{step}", sortable(position.created_at), position.id)
}
