//! The follow-up's record, and the slots that are about to be due.

use futures_util::future::try_join_all;

use super::Store;
use super::dynamodb::calls::{Bound, Range};
use super::dynamodb::item::Item;
use super::dynamodb::keys::{Key, sortable};
use super::dynamodb::schema::{DUE, DUE_AT, SHARDS};
use super::dynamodb::stored::{Record, Stored};
use crate::domain::follow_up::FollowUp;
use crate::domain::grants::slot::Slot;
use crate::domain::lists::listing::Direction;
use crate::error::Result;
use crate::time::Time;

const MOST_UPCOMING_PER_SHARD: usize = 25;

impl Record for FollowUp {
    const TYPE: &'static str = "follow_up";

    fn key(&self) -> Key {
        Key::singleton("FOLLOW_UP", "1")
    }
}

impl Store {
    pub async fn follow_up(&self) -> Result<Stored<FollowUp>> {
        let idle = FollowUp::default();
        let stored = self.load(idle.key()).await?;
        Ok(stored.unwrap_or_else(|| Stored::new(idle)))
    }

    /// The slots that become due after `now` and before `end`. `None` if there are too many to read.
    pub async fn upcoming_slots(&self, now: Time, end: Time) -> Result<Option<Vec<Slot>>> {
        let reads = (0..SHARDS).map(|shard| async move {
            let mut range = Range::of_index(DUE, DUE_AT, shard.to_string(), Direction::Descending)
                .within(Bound::Below, Some(sortable(end)));
            self.query_next(&mut range, MOST_UPCOMING_PER_SHARD).await
        });
        let now = sortable(now);
        let mut keys = Vec::new();
        for mut items in try_join_all(reads).await? {
            items.retain(|item| item.text(DUE_AT) > now.as_str());
            if items.len() == MOST_UPCOMING_PER_SHARD {
                return Ok(None);
            }
            keys.extend(items.iter().map(Item::key));
        }
        let found = self.get_all(keys).await?;
        let slots = found.0.values().map(Item::body);
        slots.collect::<Result<_>>().map(Some)
    }
}
