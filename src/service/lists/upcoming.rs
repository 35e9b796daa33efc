//! One person's scheduled appeals.

use std::collections::BTreeSet;

use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::lists::filter::Filter;
use crate::domain::lists::row::Field;
use crate::domain::permissions::Caller;
use crate::error::Result;
use crate::service::Service;
use crate::store::APPEALS;

/// The most appeals that are read, which bounds a request's memory.
const MAX_UPCOMING: usize = 200;

impl Service {
    /// The scheduled appeals that are for the caller or that they made, and whether those are all. The caller's own
    /// are found through their slots, so one that was just approved is never missing.
    pub async fn upcoming(&self, caller: &Caller) -> Result<(Vec<Appeal>, bool)> {
        let mut ids = BTreeSet::new();
        let mut slots = self.store.slots_of(&caller.email);
        while self.has_time()
            && let Some(page) = self.store.more_slots(&mut slots).await?
        {
            let scheduled = page
                .into_iter()
                .filter(|slot| slot.pending_starts_at.is_some());
            ids.extend(scheduled.filter_map(|slot| slot.pending));
        }
        let made_by_them = Filter::default()
            .by(Field::ScheduledBy, [&caller.email])
            .by(Field::Status, [AppealStatus::Approved]);
        let mut rows = self.store.rows(&APPEALS, &made_by_them);
        while ids.len() <= MAX_UPCOMING
            && let Some(page) = self.store.more_rows(&mut rows).await?
        {
            ids.extend(page.into_iter().map(|row| row.id));
        }
        let is_complete = ids.len() <= MAX_UPCOMING && self.has_time();
        let ids: Vec<_> = ids.into_iter().take(MAX_UPCOMING).collect();
        let appeals = self.store.appeals(&ids).await?.into_iter();
        let current = appeals.map(|appeal| appeal.current_at(self.now()));
        Ok((current.filter(Appeal::is_scheduled).collect(), is_complete))
    }
}
