//! The channel's message about new drift findings. No appeal or grant is behind it, so it does not come from the stream.

use super::Notifier;
use crate::domain::notifications::drift::render;
use crate::domain::notifications::message::Message;
use crate::domain::notifications::notification::{
    Notification, NotificationSubject, Recipient, Topic,
};
use crate::domain::notifications::rendered::RenderedMessage;
use crate::domain::provisioning::finding::Announcement;
use crate::error::Result;
use crate::identity::SYSTEM;
use crate::store::Key;

impl Notifier<'_> {
    /// Stores the message, and leaves its sending to the sweep.
    pub(in crate::service) async fn announce_drift(&self, announcement_id: &str) -> Result<()> {
        if !self.has_shared_channel() {
            return Ok(());
        }
        let now = self.now();
        let notifications = [Notification {
            to: Recipient::Channel,
            topic: Topic::Drift,
            subject: NotificationSubject {
                id: announcement_id.into(),
                occurrence: 0,
            },
            caller: SYSTEM.into(),
            // A time of its own keeps it from being added to an earlier message, where no one would see it.
            requested_at: Some(now),
            time: now,
        }];
        let limit_key = (&notifications[0]).into();
        let enqueue = || self.enqueue_in_transaction(&limit_key, &notifications);
        self.service.retry_on_conflict(enqueue).await.map(drop)
    }

    pub(super) async fn render_drift(&self, message: &Message) -> Result<Option<RenderedMessage>> {
        let keys = message
            .subjects
            .iter()
            .map(|subject| Key::announcement(&subject.id));
        let stored = self.store.load_all::<Announcement>(keys.collect()).await?;
        let announcements: Vec<_> = stored.iter().map(|one| Announcement::clone(one)).collect();
        Ok(render(&announcements, self.links()))
    }
}
