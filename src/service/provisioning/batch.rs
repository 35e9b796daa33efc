//! The records of one batch: some accounts on one resource, read from the table at the moment of acting.
//!
//! Every transaction also writes the lease, on condition that no one else has written it since this worker read it. So
//! the first transaction takes the lease, and a worker that has lost it can store no state and start no write to the
//! target.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::Provisioner;
use crate::deadline::Deadline;
use crate::domain::catalog::provisioning::{Provisioning, TargetKind};
use crate::domain::catalog::resource::Identity;
use crate::domain::grants::grant::Grant;
use crate::domain::provisioning::account::{AccountBindings, AccountOnResource};
use crate::domain::provisioning::binding::{Binding, BindingState};
use crate::domain::provisioning::lease::ResourceLease;
use crate::domain::provisioning::progress::{Progress, TargetError};
use crate::domain::provisioning::work::Work;
use crate::error::{Error, Result};
use crate::integrations::targets::ReadableTarget;
use crate::store::{Key, PARALLEL_CALLS, Record, Stored, Transaction};

const RECORDS_PER_WRITE: usize = 40;
const NO_TARGET: &str = "the provider was deleted, or no longer has this kind of provisioning";

/// The result of a batch, by grant id.
pub type ProgressByGrant = HashMap<String, Progress>;

/// One account's stored bindings, and the grants that should give it access now.
pub struct BatchAccount {
    pub record: Stored<AccountBindings>,
    pub live_grants: Vec<Grant>,
}

pub struct Batch<'a> {
    pub provisioner: Provisioner<'a>,
    pub provider_id: String,
    pub kind: TargetKind,
    pub resource: Identity,
    /// The deadline for calls to the target.
    pub deadline: Deadline,
    /// No write to the target starts with less time than this left for its reply.
    pub reply_time: Duration,
    /// Whether the batch got further than the attempts before it, even if it finished no grant.
    pub has_advanced: bool,
    /// The provider's current settings or, if it no longer has this kind of target, those stored with the accounts.
    pub settings: Option<Provisioning>,
    /// The reason that additions must fail, if there is one. Removals are still made.
    pub additions_blocked: Option<TargetError>,
    pub lease: &'a mut Stored<ResourceLease>,
    pub accounts: Vec<BatchAccount>,
    pub states: BTreeMap<Binding, Stored<BindingState>>,
    /// The bindings that the target refused to add. [`Self::prune`] unlinks them from their grants.
    pub rejected: Vec<Binding>,
    /// The live grants whose superseded bindings are not removed yet. Their work stays, whatever their status.
    pub unfinished_cleanups: ProgressByGrant,
}

impl BatchAccount {
    /// The ids of the grants that have ended, and whose access may still be at the target.
    pub fn grants_to_remove(&self) -> Vec<String> {
        let ids = self.record.grants.keys();
        ids.filter(|id| !self.live_grants.iter().any(|grant| grant.id == **id))
            .cloned()
            .collect()
    }

    /// The live grants that are not yet provisioned. A provisioned grant is not checked again, so access that someone
    /// removed by hand stays removed.
    pub fn grants_to_add(&self) -> Vec<Grant> {
        self.live_grants
            .iter()
            .filter(|grant| grant.awaits_addition())
            .cloned()
            .collect()
    }
}

impl<'a> Batch<'a> {
    pub async fn read(
        provisioner: Provisioner<'a>,
        lease: &'a mut Stored<ResourceLease>,
        work: &[Stored<Work>],
        deadline: Deadline,
        reply_time: Duration,
    ) -> Result<Self> {
        let ids: BTreeMap<_, _> = work
            .iter()
            .map(|work| (work.account.digest(), &work.account))
            .collect();
        let first = &work
            .first()
            .ok_or_else(|| Error::internal("a batch has no work"))?
            .account;
        let provider_id = first.provider_id();
        let reads: Vec<_> = ids
            .into_values()
            .map(|id| read_account(provisioner, id))
            .collect();
        let accounts = stream::iter(reads)
            .buffered(PARALLEL_CALLS)
            .try_collect::<Vec<_>>();
        let (provider, mut accounts) =
            tokio::try_join!(provisioner.store.provider(&provider_id), accounts)?;

        let current = provider
            .and_then(|provider| provider.config.provisioning)
            .filter(|settings| settings.kind() == first.kind);
        let additions_blocked = match &current {
            Some(_) => provisioner
                .app
                .check_may_provision()
                .err()
                .map(|error| TargetError::permanent(error.message)),
            None => Some(TargetError::permanent(NO_TARGET)),
        };
        let settings = current.or_else(|| {
            accounts
                .iter()
                .find_map(|account| account.record.provisioning.clone())
        });
        for BatchAccount {
            record,
            live_grants,
        } in &mut accounts
        {
            record.provisioning = settings.clone();
            if let Some(grant) = live_grants.first() {
                record.resource_name = grant.resource.name.to_string();
            }
        }
        Ok(Self {
            provisioner,
            provider_id,
            kind: first.kind,
            resource: first.resource.clone(),
            deadline,
            reply_time,
            has_advanced: false,
            settings,
            additions_blocked,
            lease,
            accounts,
            states: BTreeMap::new(),
            rejected: Vec::new(),
            unfinished_cleanups: ProgressByGrant::new(),
        })
    }

    /// Loads the state of every binding that the accounts' records list. A binding with no stored state gets a new one.
    pub async fn load_states(&mut self) -> Result<()> {
        let mut bindings: Vec<_> = self
            .accounts
            .iter()
            .flat_map(|BatchAccount { record, .. }| {
                let ids = record.grants.keys();
                ids.flat_map(|id| record.all_bindings_of(id))
            })
            .cloned()
            .collect();
        bindings.sort();
        bindings.dedup();
        let keys = bindings
            .iter()
            .map(|binding| Key::binding_state(&self.lease.id, binding))
            .collect();
        let stored: Vec<Stored<BindingState>> = self.provisioner.store.load_all(keys).await?;
        self.states = stored
            .into_iter()
            .map(|state| (state.binding.clone(), state))
            .collect();
        for binding in bindings {
            let new = || Stored::new(BindingState::new(&self.lease.id, binding.clone()));
            self.states.entry(binding.clone()).or_insert_with(new);
        }
        Ok(())
    }

    /// Before an alias's binding is removed, passes its ownership to the primary address if a grant needs it there. The
    /// new owner is stored first, so the binding always has an owner in the table.
    pub async fn transfer_aliases(&mut self, target: &ReadableTarget<'_>) -> Result<()> {
        let unneeded = self.states.values().filter(|state| !state.is_needed());
        let pairs: Vec<_> = unneeded
            .filter_map(|state| Some((state.binding.clone(), target.primary_binding(state)?)))
            .collect();
        for (alias, primary) in pairs {
            let primary_state = match self.states.remove(&primary) {
                Some(known) => Some(known),
                None => {
                    self.provisioner
                        .store
                        .load(Key::binding_state(&self.lease.id, &primary))
                        .await?
                }
            };
            let Some(mut primary_state) = primary_state else {
                continue;
            };
            if let Some(alias) = self.states.get_mut(&alias) {
                alias.transfer_ownership(&mut primary_state);
            }
            let mut writer = LeasedWriter::new(self.provisioner, self.lease);
            writer.save(&mut primary_state).await?;
            writer.commit().await?;
            self.states.insert(primary, primary_state);
        }
        Ok(())
    }

    /// The result when no settings are known, which means that no call was ever made for these accounts.
    pub fn fail_additions_without_target(&self) -> ProgressByGrant {
        let grants_to_add = self.accounts.iter().flat_map(BatchAccount::grants_to_add);
        grants_to_add
            .map(|grant| {
                (
                    grant.id,
                    Progress::Failed(TargetError::permanent(NO_TARGET)),
                )
            })
            .collect()
    }

    /// The progress of a grant that needed no call: it is already provisioned, or it ended before any call was made.
    pub fn progress_without_calls(&self, grant_id: &str) -> Progress {
        let is_live = self
            .accounts
            .iter()
            .flat_map(|account| &account.live_grants)
            .any(|grant| grant.id == grant_id);
        if is_live {
            Progress::Waiting
        } else {
            Progress::Removed { note: None }
        }
    }

    pub fn has_time_to_write(&self) -> bool {
        self.deadline.left() > self.reply_time
    }

    /// Whether the target's rate limit allows another write to the resource now.
    pub fn may_write(&self) -> bool {
        let rate = self.kind.rules().write_rate(&self.resource.kind);
        self.lease.may_write(rate, self.provisioner.now())
    }

    /// Counts a write that is about to be made against the target's rate limit.
    pub fn count_write(&mut self) {
        if let Some(rate) = self.kind.rules().write_rate(&self.resource.kind) {
            self.lease.count_write(rate, self.provisioner.now());
        }
    }

    /// Drops a grant whose removal has been reported from its account's record.
    pub fn forget(&mut self, grant_id: &str) {
        for account in &mut self.accounts {
            account.record.forget(grant_id);
        }
    }

    /// Makes the grant's next attempt look its bindings up again.
    pub fn forget_lookups(&mut self, grant_id: &str) {
        for account in &mut self.accounts {
            account.record.resolved_for.remove(grant_id);
        }
    }

    /// Stores the changed records and renews the lease. Accounts go first, so that a binding's state never names a
    /// grant whose account does not list that binding.
    pub async fn save(&mut self) -> Result<()> {
        let mut writer = LeasedWriter::new(self.provisioner, self.lease);
        for account in self
            .accounts
            .iter_mut()
            .filter(|account| !account.record.grants.is_empty())
        {
            writer.save(&mut account.record).await?;
        }
        for state in self.states.values_mut() {
            writer.save(state).await?;
        }
        writer.commit().await
    }

    fn unlink_rejected(&mut self) {
        for account in &mut self.accounts {
            for grant in account.grants_to_add() {
                let Some(bindings) = account.record.grants.get_mut(&grant.id) else {
                    continue;
                };
                bindings.retain(|_, binding| !self.rejected.contains(binding));
                for state in self
                    .states
                    .values_mut()
                    .filter(|state| self.rejected.contains(&state.binding))
                {
                    state.needed_by.remove(&grant.id);
                }
            }
        }
    }

    /// Unlinks the superseded bindings that are gone, or that are now another grant's to remove.
    fn unlink_superseded(&mut self) {
        for account in &mut self.accounts {
            account.record.superseded.retain(|grant_id, bindings| {
                bindings.retain(|binding| {
                    self.states.get(binding).is_none_or(|state| {
                        let is_left_to_remove = !state.is_needed() && !state.is_obsolete();
                        is_left_to_remove || state.needed_by.contains(grant_id)
                    })
                });
                !bindings.is_empty()
            });
        }
    }

    /// Stores the final records, and deletes those that are obsolete. Binding states go first, for the reason given at
    /// [`Self::save`].
    pub async fn prune(mut self) -> Result<()> {
        self.unlink_rejected();
        self.unlink_superseded();
        let mut writer = LeasedWriter::new(self.provisioner, self.lease);
        let listed: BTreeSet<_> = self
            .accounts
            .iter()
            .flat_map(|account| account.record.grants.values())
            .flat_map(BTreeMap::values)
            .collect();
        for state in self.states.values_mut() {
            // A grant whose other bindings are not removed yet has still to report why this one stays.
            let has_note_to_report =
                state.why_it_stays().is_some() && listed.contains(&state.binding);
            if state.is_obsolete() && state.last_call_at().is_none() && !has_note_to_report {
                writer.transaction.remove(state);
            } else {
                writer.save(state).await?;
            }
            writer.commit_if_full().await?;
        }
        for BatchAccount { record, .. } in &mut self.accounts {
            if record.grants.is_empty() && record.message.is_none() {
                writer.transaction.remove(record);
            } else {
                writer.save(record).await?;
            }
            writer.commit_if_full().await?;
        }
        if writer.transaction.is_empty() {
            Ok(())
        } else {
            writer.commit().await
        }
    }
}

async fn read_account(
    provisioner: Provisioner<'_>,
    id: &AccountOnResource,
) -> Result<BatchAccount> {
    let (record, mut live_grants) = tokio::try_join!(
        provisioner.store.load(Key::account_bindings(id)),
        provisioner.store.grants_on(id)
    )?;
    live_grants
        .retain(|grant| grant.target == Some(id.kind) && grant.wants_access(provisioner.now()));
    Ok(BatchAccount {
        record: record.unwrap_or_else(|| Stored::new(AccountBindings::empty(id.clone()))),
        live_grants,
    })
}

/// Writes records in order, in as many transactions as they take. Each transaction renews the lease.
struct LeasedWriter<'a> {
    provisioner: Provisioner<'a>,
    lease: &'a mut Stored<ResourceLease>,
    transaction: Transaction,
}

impl<'a> LeasedWriter<'a> {
    fn new(provisioner: Provisioner<'a>, lease: &'a mut Stored<ResourceLease>) -> Self {
        Self {
            provisioner,
            lease,
            transaction: Transaction::default(),
        }
    }

    async fn save<T: Record>(&mut self, record: &mut Stored<T>) -> Result<()> {
        if record.has_changed() {
            self.transaction.save(record)?;
        }
        self.commit_if_full().await
    }

    async fn commit_if_full(&mut self) -> Result<()> {
        if self.transaction.len() < RECORDS_PER_WRITE {
            Ok(())
        } else {
            self.commit().await
        }
    }

    async fn commit(&mut self) -> Result<()> {
        let mut transaction = std::mem::take(&mut self.transaction);
        self.lease.renew(self.provisioner.now());
        transaction.save(self.lease)?;
        self.provisioner.store.commit(transaction).await
    }
}
