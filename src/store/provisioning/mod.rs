//! The keys and queries of provisioning's records. All the records under one lease share a partition.

mod drift;
mod group_sync;
pub mod jobs;

use chrono::TimeDelta;

use super::Store;
use super::dynamodb::calls::{Bound, Range};
use super::dynamodb::keys::{Key, length_prefixed};
use super::dynamodb::stored::{Due, Record, Stored};
use crate::domain::catalog::provisioning::TargetKind;
use crate::domain::grants::grant::Grant;
use crate::domain::grants::slot::Slot;
use crate::domain::hex_digest;
use crate::domain::provisioning::account::{AccountBindings, AccountOnResource};
use crate::domain::provisioning::binding::{Binding, BindingState};
use crate::domain::provisioning::lease::ResourceLease;
use crate::domain::provisioning::permission_names::PermissionNames;
use crate::domain::provisioning::work::Work;
use crate::error::Result;
use crate::time::Time;

const ADDITIONS: &str = "additions";
const REMOVALS: &str = "removals";
/// How long a record that only guards against a late call is kept.
const RETENTION: TimeDelta = TimeDelta::days(7);

/// Identifies one provider's work under one lease, which is what one worker processes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WorkKey {
    pub provider_id: String,
    pub lease_id: String,
}

impl WorkKey {
    /// Decodes the kind of target from the lease's id, because the `due` index returns only keys.
    /// `None` for a kind that only a later release knows.
    pub fn target_kind(&self) -> Option<TargetKind> {
        let (kind, _) = self.lease_id.split_once('#')?;
        serde_json::from_value(kind.into()).ok()
    }
}

impl From<&AccountOnResource> for WorkKey {
    fn from(account: &AccountOnResource) -> Self {
        Self {
            provider_id: account.provider_id(),
            lease_id: account.lease_id(),
        }
    }
}

/// What the `due` index says of one work record.
#[derive(Clone)]
pub struct WorkId {
    pub key: WorkKey,
    pub grant_id: String,
    pub is_removal: bool,
}

impl From<&Work> for WorkId {
    fn from(work: &Work) -> Self {
        Self {
            key: (&work.account).into(),
            grant_id: work.grant_id.clone(),
            is_removal: work.is_removal,
        }
    }
}

/// The start of one queue of work.
pub struct OpenWork {
    pub records: Vec<Stored<Work>>,
    /// Whether the queue may be longer. A lagging index lists records that are gone, so their number does not tell.
    pub has_more: bool,
}

// The stored names of a lease, an account's bindings and a binding's state are `PLACE`, `SEAT` and `HOLDING`.
impl Key {
    fn under_lease(lease_id: &str, sk: String) -> Self {
        Self {
            pk: format!("PLACE#{lease_id}"),
            sk,
        }
    }

    pub fn lease(id: &str) -> Self {
        Self::under_lease(id, "PLACE".into())
    }

    pub fn account_bindings(id: &AccountOnResource) -> Self {
        Self::under_lease(&id.lease_id(), format!("SEAT#{}", id.digest()))
    }

    pub fn binding_state(lease_id: &str, binding: &Binding) -> Self {
        let expires_at = binding.expires_at.map_or(0, |time| time.timestamp());
        let name = format!(
            "{}{}{}{expires_at}",
            length_prefixed(&binding.principal),
            length_prefixed(&binding.permission),
            length_prefixed(&binding.instance)
        );
        Self::under_lease(lease_id, format!("HOLDING#{}", hex_digest(&name)))
    }

    fn work(key: &WorkKey, grant_id: &str) -> Self {
        Self::under_lease(
            &key.lease_id,
            format!("WORK#{}#{grant_id}", key.provider_id),
        )
    }

    fn work_id(&self, is_removal: bool) -> Option<WorkId> {
        let (provider_id, grant_id) = self.sk.strip_prefix("WORK#")?.split_once('#')?;
        Some(WorkId {
            key: WorkKey {
                provider_id: provider_id.into(),
                lease_id: self.pk.strip_prefix("PLACE#")?.into(),
            },
            grant_id: grant_id.into(),
            is_removal,
        })
    }

    pub fn permission_names(provider_id: &str) -> Self {
        Self::singleton("PERMISSION_NAMES", provider_id)
    }
}

impl Record for PermissionNames {
    const TYPE: &'static str = "permission_names";

    fn key(&self) -> Key {
        Key::permission_names(&self.provider_id)
    }
}

impl Record for ResourceLease {
    const TYPE: &'static str = "place";

    fn key(&self) -> Key {
        Key::lease(&self.id)
    }

    fn ttl(&self) -> Option<Time> {
        Some(self.renewed_at + RETENTION)
    }
}

impl Record for AccountBindings {
    const TYPE: &'static str = "seat";

    fn key(&self) -> Key {
        Key::account_bindings(&self.id)
    }

    fn ttl(&self) -> Option<Time> {
        let last = self.message.as_ref().filter(|_| self.grants.is_empty())?;
        Some(last.created_at + RETENTION)
    }
}

impl Record for BindingState {
    const TYPE: &'static str = "holding";

    fn key(&self) -> Key {
        Key::binding_state(&self.lease_id, &self.binding)
    }

    fn ttl(&self) -> Option<Time> {
        Some(self.last_call_at().filter(|_| self.is_obsolete())? + RETENTION)
    }
}

impl Record for Work {
    const TYPE: &'static str = "work";

    fn key(&self) -> Key {
        Key::work(&(&self.account).into(), &self.grant_id)
    }

    fn due(&self) -> Option<Due> {
        Some(Due {
            queue: if self.is_removal { REMOVALS } else { ADDITIONS },
            at: self.next_try,
        })
    }
}

impl Store {
    /// Up to `most` of a worker's records, due or not, in no useful order.
    pub async fn work_of(&self, key: &WorkKey, most: usize) -> Result<Vec<Stored<Work>>> {
        self.load_by_prefix(Key::work(key, ""), most).await
    }

    /// The records that still exist, in the order given.
    pub async fn load_work(&self, ids: &[WorkId]) -> Result<Vec<Stored<Work>>> {
        let keys = ids.iter().map(|id| Key::work(&id.key, &id.grant_id));
        self.load_all(keys.collect()).await
    }

    pub async fn clear_work(&self, grant: &Grant) -> Result<()> {
        let Some(account) = AccountOnResource::of(grant) else {
            return Ok(());
        };
        match self
            .load::<Work>(Key::work(&(&account).into(), &grant.id))
            .await?
        {
            Some(work) => self.remove(&work).await,
            None => Ok(()),
        }
    }

    /// Up to `most` due removals and then as many due additions, each oldest first.
    pub async fn due_work(&self, now: Time, most: usize) -> Result<Vec<WorkId>> {
        let (removals, additions) = tokio::try_join!(
            self.due_in(REMOVALS, now, most),
            self.due_in(ADDITIONS, now, most)
        )?;
        Ok(work_ids(&removals, &additions))
    }

    /// All work, due or not.
    pub async fn all_work(&self) -> Result<Vec<WorkId>> {
        let (removals, additions) = tokio::try_join!(
            self.all_in(REMOVALS, usize::MAX),
            self.all_in(ADDITIONS, usize::MAX)
        )?;
        Ok(work_ids(&removals, &additions))
    }

    pub async fn open_removals(&self, most: usize) -> Result<OpenWork> {
        self.open_work(REMOVALS, most).await
    }

    pub async fn open_additions(&self, most: usize) -> Result<OpenWork> {
        self.open_work(ADDITIONS, most).await
    }

    async fn open_work(&self, queue: &str, most: usize) -> Result<OpenWork> {
        let keys = self.all_in(queue, most).await?;
        Ok(OpenWork {
            has_more: keys.len() >= most,
            records: self.load_all(keys).await?,
        })
    }

    /// The account's grants on the resource that its slots record as active, one for each role.
    pub async fn grants_on(&self, account: &AccountOnResource) -> Result<Vec<Grant>> {
        let prefix =
            length_prefixed(&account.account_type) + &length_prefixed(&account.resource_id);
        let mut slots =
            Range::of_table(Key::slots_of(&account.account_id)).within(Bound::Prefix, Some(prefix));
        let mut grants = Vec::new();
        while !slots.is_finished {
            for item in self.query_next(&mut slots, 100).await? {
                grants.extend(item.body::<Slot>()?.grant);
            }
        }
        Ok(grants)
    }
}

fn work_ids(removals: &[Key], additions: &[Key]) -> Vec<WorkId> {
    let removals = removals.iter().filter_map(|key| key.work_id(true));
    let additions = additions.iter().filter_map(|key| key.work_id(false));
    removals.chain(additions).collect()
}
