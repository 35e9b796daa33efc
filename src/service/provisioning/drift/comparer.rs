//! What the steps of a drift run share during one invocation.

use std::collections::{HashMap, HashSet};

use super::pace::Pace;
use crate::deadline::Deadline;
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::provisioning::Provisioning;
use crate::domain::catalog::resource::Resource;
use crate::domain::provisioning::access::Holder;
use crate::domain::provisioning::account::{AccountOnResource, lease_id_of};
use crate::domain::provisioning::discovery::SeenPage;
use crate::domain::provisioning::drift::DriftRun;
use crate::domain::provisioning::finding::{Finding, FindingKind};
use crate::domain::provisioning::progress::TargetError;
use crate::error::{Error, Result};
use crate::identity::canonical_account;
use crate::integrations::targets::ReadableTarget;
use crate::service::provisioning::Provisioner;
use crate::store::{Record, Stored, Transaction};
use crate::time::Time;

/// Why a step stopped.
pub enum StepError {
    Target(TargetError),
    Table(Error),
}

impl From<TargetError> for StepError {
    fn from(error: TargetError) -> Self {
        Self::Target(error)
    }
}

impl From<Error> for StepError {
    fn from(error: Error) -> Self {
        Self::Table(error)
    }
}

pub type StepResult<T> = std::result::Result<T, StepError>;

pub struct Comparer<'a> {
    pub provisioner: Provisioner<'a>,
    pub provider: &'a ProviderConfig,
    pub settings: &'a Provisioning,
    pub target: ReadableTarget<'a>,
    /// The deadline for calls to the target.
    pub deadline: Deadline,
    pub pace: Pace,
    /// When the latest turn to call the target began. No read that was made in that turn is older.
    pub turn_started_at: Time,
    pub run: DriftRun,
    pub announcement_id: String,
    pub seen: Seen,
    /// Whether this invocation has got further than the one before it.
    pub has_advanced: bool,
}

/// The ids of the access that the run has listed on the current resource, and of its missing access. Only one
/// resource's are ever in memory.
#[derive(Default)]
pub struct Seen {
    ids: HashSet<String>,
    unsaved: Vec<String>,
}

impl Seen {
    pub fn insert(&mut self, id: String) {
        if self.ids.insert(id.clone()) {
            self.unsaved.push(id);
        }
    }

    pub fn contains(&self, id: &str) -> bool {
        self.ids.contains(id)
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.len()
    }
}

impl Comparer<'_> {
    pub async fn wait_for_turn(&mut self) -> StepResult<()> {
        let kind = self.settings.kind();
        self.pace.adjust(self.provisioner, kind).await?;
        self.pace.wait_for_turn(self.deadline).await?;
        self.turn_started_at = self.provisioner.now();
        Ok(())
    }

    /// Adds what was seen since the last call to the transaction that stores the run's position.
    pub fn save_seen(&mut self, transaction: &mut Transaction) -> Result<()> {
        let Some(run_id) = self.run.seen_id().filter(|_| self.seen.unsaved() > 0) else {
            return Ok(());
        };
        transaction.overwrite(&SeenPage {
            run_id,
            number: self.run.seen_pages,
            kept: std::mem::take(&mut self.seen.unsaved),
            excluded: Vec::new(),
            time: self.provisioner.now(),
        })?;
        self.run.seen_pages += 1;
        Ok(())
    }

    /// Reads what earlier invocations saw on the current resource. If any of it is lost, the resource starts again.
    pub async fn load_seen(&mut self) -> Result<()> {
        let Some(id) = self.run.seen_id().filter(|_| self.run.seen_pages > 0) else {
            return Ok(());
        };
        let mut pages = self.provisioner.store.seen_pages(&id).await?;
        pages.retain(|page| page.number < self.run.seen_pages);
        if pages.len() == self.run.seen_pages as usize {
            self.seen.ids = pages.iter().flat_map(|page| page.kept.clone()).collect();
        } else {
            (self.run.stage, self.run.seen_pages) = Default::default();
        }
        Ok(())
    }

    pub fn account_on(&self, resource: &Resource, holder: &Holder) -> AccountOnResource {
        AccountOnResource {
            kind: self.settings.kind(),
            account_id: canonical_account(&holder.account_id),
            account_type: holder.account_type.clone(),
            resource_id: resource.id.clone(),
            resource: resource.identity.clone(),
        }
    }

    pub fn lease_id(&self, resource: &Resource) -> String {
        lease_id_of(self.settings.kind(), &resource.identity)
    }

    pub fn finding(
        &self,
        kind: FindingKind,
        id: String,
        resource: &Resource,
        holder: Holder,
        permission: String,
    ) -> Finding {
        Finding {
            provider_id: self.provider.id(),
            id,
            kind,
            resource_id: resource.id.clone(),
            resource_urn: resource.identity.urn.to_string(),
            resource_name: resource.name.to_string(),
            holder,
            permission,
            condition: None,
            grant_id: None,
            found_at: self.provisioner.now(),
            announcement_id: self.announcement_id.clone(),
        }
    }

    /// Stores one resource's findings. One that is already stored stays as old as it is, and is written only if a name
    /// in it has changed.
    pub async fn store_findings(&mut self, findings: Vec<Finding>) -> Result<()> {
        let store = self.provisioner.store;
        let keys = findings.iter().map(Record::key).collect();
        let stored: Vec<Stored<Finding>> = store.load_all(keys).await?;
        let stored: HashMap<_, _> = stored.iter().map(|old| (&old.id, &**old)).collect();
        let (mut changed, mut readdressed) = (Vec::new(), Vec::new());
        for mut finding in findings {
            self.seen.insert(finding.id.clone());
            if let Some(&old) = stored.get(&finding.id) {
                if old.reads_like(&finding) {
                    continue;
                }
                finding.found_at = old.found_at;
                finding.announcement_id = old.announcement_id.clone();
                readdressed.extend((old.holder != finding.holder).then(|| old.clone()));
            }
            changed.push(finding);
        }
        // A finding has a copy under its holder's address, which must not stay under the old one.
        store.delete_findings(&readdressed).await?;
        store.put_findings(&changed).await
    }
}
