//! The records of drift: each provider's job, its findings, and a second copy of those that are about a person.

use chrono::TimeDelta;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::domain::hex_digest;
use crate::domain::provisioning::account::AccountBindings;
use crate::domain::provisioning::binding::BindingState;
use crate::domain::provisioning::drift::{Drift, KnownHolder};
use crate::domain::provisioning::finding::{Announcement, Finding, FindingKind};
use crate::error::Result;
use crate::identity::{USER, canonical_account};
use crate::store::Store;
use crate::store::dynamodb::calls::{Bound, Range};
use crate::store::dynamodb::keys::Key;
use crate::store::dynamodb::schema::REVISION;
use crate::store::dynamodb::stored::{Due, Record, Stored};
use crate::store::dynamodb::transaction::Transaction;
use crate::time::Time;

const QUEUE: &str = "drift_jobs";
const MOST_JOBS: usize = 100;
/// A finding takes up to two of a transaction's 100 writes.
const FINDINGS_PER_WRITE: usize = 50;

/// A page of records, and the position after which the next page starts.
pub struct RecordPage<T> {
    pub records: Vec<T>,
    pub next: Option<String>,
}

/// The copy of a finding that offboarding looks up by address.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct PersonsFinding(Finding);

impl PersonsFinding {
    fn of(finding: &Finding) -> Option<Self> {
        let is_wanted =
            finding.kind == FindingKind::Unmanaged && finding.holder.account_type == USER;
        is_wanted.then(|| Self(finding.clone()))
    }
}

impl Key {
    pub fn drift(provider_id: &str) -> Self {
        Self::singleton("DRIFT", provider_id)
    }

    /// With an empty `id`, this is the prefix of the resource's findings.
    pub fn finding(provider_id: &str, resource_id: &str, id: &str) -> Self {
        Self {
            sk: format!("{}#{id}", hex_digest(resource_id)),
            ..Self::findings(provider_id)
        }
    }

    /// The prefix of all of a provider's findings.
    pub fn findings(provider_id: &str) -> Self {
        Self {
            pk: format!("FINDINGS#{provider_id}"),
            sk: String::new(),
        }
    }

    fn findings_about(person: &str) -> Self {
        Self {
            pk: format!("UNMANAGED#{}", canonical_account(person)),
            sk: String::new(),
        }
    }

    pub fn known_holder(run_id: &str, principal: &str) -> Self {
        Self {
            pk: format!("HOLDERS#{run_id}"),
            sk: principal.into(),
        }
    }

    pub fn announcement(id: &str) -> Self {
        Self::singleton("ANNOUNCEMENT", id)
    }
}

impl Record for Drift {
    const TYPE: &'static str = "drift";

    fn key(&self) -> Key {
        Key::drift(&self.provider_id)
    }

    fn due(&self) -> Option<Due> {
        Some(Due {
            queue: QUEUE,
            at: self.next_try,
        })
    }
}

impl Record for Finding {
    const TYPE: &'static str = "finding";

    fn key(&self) -> Key {
        Key::finding(&self.provider_id, &self.resource_id, &self.id)
    }
}

impl Record for PersonsFinding {
    const TYPE: &'static str = "persons_finding";

    fn key(&self) -> Key {
        Key {
            sk: format!("{}#{}", self.0.provider_id, self.0.key().sk),
            ..Key::findings_about(&self.0.holder.account_id)
        }
    }
}

impl Record for KnownHolder {
    const TYPE: &'static str = "known_holder";

    fn key(&self) -> Key {
        Key::known_holder(&self.run_id, &self.principal)
    }

    fn ttl(&self) -> Option<Time> {
        Some(self.time + TimeDelta::days(2))
    }
}

impl Record for Announcement {
    const TYPE: &'static str = "announcement";

    fn key(&self) -> Key {
        Key::announcement(&self.id)
    }

    fn ttl(&self) -> Option<Time> {
        Some(self.time + TimeDelta::days(7))
    }
}

impl Store {
    /// The index may lag, so the caller checks each job's own time.
    pub async fn drift_jobs_due_by(&self, time: Time) -> Result<Vec<Key>> {
        self.due_in(QUEUE, time, MOST_JOBS).await
    }

    /// A page of the findings under `prefix`, which is [`Key::findings`] or [`Key::finding`].
    pub async fn findings(
        &self,
        prefix: Key,
        after: Option<&str>,
        size: usize,
    ) -> Result<RecordPage<Finding>> {
        self.page_under(prefix, after, size).await
    }

    /// The first `most` findings of unmanaged access that a user has, at any provider.
    pub async fn findings_about(&self, person: &str, most: usize) -> Result<Vec<Finding>> {
        let page = self.page_under(Key::findings_about(person), None, most);
        Ok(page.await?.records)
    }

    pub async fn put_findings(&self, findings: &[Finding]) -> Result<()> {
        for some in findings.chunks(FINDINGS_PER_WRITE) {
            let mut transaction = Transaction::default();
            for finding in some {
                transaction.overwrite(finding)?;
                if let Some(copy) = PersonsFinding::of(finding) {
                    transaction.overwrite(&copy)?;
                }
            }
            self.commit(transaction).await?;
        }
        Ok(())
    }

    pub async fn delete_findings(&self, findings: &[Finding]) -> Result<()> {
        for some in findings.chunks(FINDINGS_PER_WRITE) {
            let copies = some.iter().filter_map(PersonsFinding::of);
            let keys = some.iter().map(Record::key);
            let keys: Vec<_> = keys.chain(copies.map(|copy| copy.key())).collect();
            let mut transaction = Transaction::default();
            for (key, item) in self.get_all(keys).await?.0 {
                transaction.delete(key, item.number(REVISION).unwrap_or_default());
            }
            self.commit(transaction).await?;
        }
        Ok(())
    }

    /// A page of the records of the accounts that have bindings under one lease.
    pub async fn accounts_under(
        &self,
        lease_id: &str,
        after: Option<&str>,
        size: usize,
    ) -> Result<RecordPage<AccountBindings>> {
        self.page_under(Key::under_lease(lease_id, "SEAT#".into()), after, size)
            .await
    }

    pub async fn binding_states_under(&self, lease_id: &str) -> Result<Vec<Stored<BindingState>>> {
        self.load_by_prefix(Key::under_lease(lease_id, "HOLDING#".into()), usize::MAX)
            .await
    }

    /// Whether any provider has work under the lease. Unlike the queues, this read is consistent.
    pub async fn has_work_under(&self, lease_id: &str) -> Result<bool> {
        let prefix = Key::under_lease(lease_id, "WORK#".into());
        let mut work = Range::of_table(prefix.pk).within(Bound::Prefix, Some(prefix.sk));
        Ok(!self.query_next(&mut work, 1).await?.is_empty())
    }

    async fn page_under<T: DeserializeOwned>(
        &self,
        prefix: Key,
        after: Option<&str>,
        size: usize,
    ) -> Result<RecordPage<T>> {
        let range = Range::of_table(prefix.pk);
        let mut range = match after {
            Some(after) => range.within(Bound::Above, Some(after.into())),
            None => {
                let start = Some(prefix.sk.clone()).filter(|start| !start.is_empty());
                range.within(Bound::Prefix, start)
            }
        };
        // One item more than the page shows whether there is another page.
        let mut items = Vec::new();
        while !range.is_finished && items.len() <= size {
            items.extend(self.query_next(&mut range, size + 1 - items.len()).await?);
        }
        items.retain(|item| item.key().sk.starts_with(&prefix.sk));
        let has_more = items.len() > size;
        items.truncate(size);
        Ok(RecordPage {
            next: items.last().filter(|_| has_more).map(|last| last.key().sk),
            records: items
                .iter()
                .map(|item| item.body())
                .collect::<Result<_>>()?,
        })
    }
}
