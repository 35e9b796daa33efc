//! The end of a drift run: goes through the provider's findings, and announces those that are new.

use super::comparer::Comparer;
use crate::domain::catalog::resource::Resource;
use crate::domain::provisioning::finding::Announcement;
use crate::error::Result;
use crate::store::{Key, Transaction};

const FINDINGS_PER_STEP: usize = 100;
const EVENT: &str = "drift.found";

impl Comparer<'_> {
    /// Publishes an event for each new finding on one page, and deletes the findings on resources that have left the
    /// catalog. Returns whether that was the last page.
    pub async fn announce_page(&mut self) -> Result<bool> {
        let store = self.provisioner.store;
        let (prefix, after) = (
            Key::findings(&self.provider.id()),
            self.run.announced_up_to.as_deref(),
        );
        let page = store.findings(prefix, after, FINDINGS_PER_STEP).await?;
        let ids = page
            .records
            .iter()
            .map(|finding| finding.resource_id.clone());
        let mut resources = store.resources(&[], ids.collect()).await?;
        resources.retain(|resource| self.compares(resource));
        let (mut new, obsolete): (Vec<_>, Vec<_>) = page.records.into_iter().partition(|finding| {
            resources
                .iter()
                .any(|resource| resource.id == finding.resource_id)
        });
        store.delete_findings(&obsolete).await?;

        new.retain(|finding| finding.announcement_id == self.announcement_id);
        let events: Vec<_> = new.iter().map(|finding| finding.event()).collect();
        let bus = &self.provisioner.app.bus;
        bus.publish_details(EVENT, &events, store.deadline.sooner())
            .await?;
        new.iter()
            .for_each(|finding| self.run.announcement.add(finding));
        let is_last = page.next.is_none();
        self.run.announced_up_to = page.next;
        Ok(is_last)
    }

    /// Enqueues one message for the channel, if anything is new. Repeating this sends no second one.
    pub async fn announce_in_channel(&self) -> Result<()> {
        if self.run.announcement.count == 0 {
            return Ok(());
        }
        let mut transaction = Transaction::default();
        transaction.overwrite(&Announcement {
            id: self.announcement_id.clone(),
            provider_urn: self.provider.urn.to_string(),
            time: self.provisioner.now(),
            ..self.run.announcement.clone()
        })?;
        self.provisioner.store.commit(transaction).await?;
        let notifier = self.provisioner.service.notifier();
        notifier.announce_drift(&self.announcement_id).await
    }

    pub fn compares(&self, resource: &Resource) -> bool {
        !resource.is_deleted && self.provider.resource_type(&resource.identity.kind).is_ok()
    }
}
