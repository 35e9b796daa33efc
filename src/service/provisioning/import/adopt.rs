//! Stores an imported grant, and makes its access ours.
//!
//! At a target that can be read, the grant, its account's record and its bindings' states are one transaction. It also
//! writes the resource's lease, so no worker can be acting on what it read before. The grant is `active` at the target
//! from its first moment, and however soon it ends, its access is removed.

use std::collections::{BTreeMap, BTreeSet};

use super::importer::{Importer, NotImported};
use crate::domain::catalog::provider::Provider;
use crate::domain::grants::grant::{Grant, ProviderStatus};
use crate::domain::journal::{Action, Entry};
use crate::domain::people::Alias;
use crate::domain::provisioning::access::ListedAccess;
use crate::domain::provisioning::account::{AccountBindings, AccountOnResource};
use crate::domain::provisioning::binding::{Binding, BindingState, Origin};
use crate::domain::provisioning::finding::Finding;
use crate::domain::provisioning::lease::ResourceLease;
use crate::domain::provisioning::progress::Cause;
use crate::error::{Error, Result};
use crate::identity::canonical_account;
use crate::integrations::targets::ReadableTarget;
use crate::store::{Key, Stored, Transaction};

/// A grant that is ready to be stored.
pub struct Adoption {
    pub grant: Grant,
    /// The binding of each of its permissions. Empty if its target cannot be read, or it has none.
    pub bindings: BTreeMap<String, Binding>,
    alias: Option<Alias>,
}

impl Adoption {
    pub fn without_bindings(grant: Grant) -> Self {
        Self {
            grant,
            bindings: BTreeMap::new(),
            alias: None,
        }
    }

    /// Looks the grant's bindings up. The caller checks that the target has them.
    pub async fn resolve(
        grant: Grant,
        target: &mut ReadableTarget<'_>,
    ) -> std::result::Result<Self, NotImported> {
        let mut bindings = BTreeMap::new();
        for permission in grant.needs() {
            let binding = match target.resolve(&grant, permission).await {
                // Such as an account or a permission that the target does not have.
                Err(error) if error.cause == Cause::Permanent => {
                    return Err(NotImported::Skipped(error.message));
                }
                resolved => resolved?,
            };
            bindings.insert(permission.to_owned(), binding);
        }
        let address = canonical_account(&grant.account.id);
        let state = bindings
            .values()
            .next()
            .map(|binding| BindingState::new("", binding.clone()));
        let name = state.and_then(|state| target.person_holding(&state));
        let alias = name.filter(|name| *name != address).map(|name| Alias {
            name,
            address,
            grant_id: grant.id.clone(),
        });
        Ok(Self {
            grant,
            bindings,
            alias,
        })
    }
}

impl Importer<'_> {
    /// Returns the grant as it is stored, or as it would be in a dry run.
    pub async fn adopt(&self, adoption: &Adoption, provider: &Provider) -> Result<Grant> {
        let store = self.provisioner.store;
        let attempt = || async {
            let mut transaction = Transaction::default();
            let grant = self.stage(adoption, provider, &mut transaction).await?;
            if !self.import.dry_run {
                store.commit(transaction).await?;
                self.delete_findings(adoption, provider).await?;
            }
            Ok(grant)
        };
        self.provisioner.service.retry_on_conflict(attempt).await
    }

    async fn stage(
        &self,
        adoption: &Adoption,
        provider: &Provider,
        transaction: &mut Transaction,
    ) -> Result<Grant> {
        let (store, now) = (self.provisioner.store, self.provisioner.now());
        let admin = &self.import.caller.email;
        let mut grant = adoption.grant.clone();
        let (slots, addresses) = ([(&grant).into()], [&*grant.account.id, &grant.owner]);
        let mut state = store.request_state_of(&slots, &addresses, None).await?;
        let people = std::mem::take(&mut state.people);
        let mut slot = state.only_slot()?.slot;
        // An offboarding by an earlier release blocks no one, but counts until the person is reinstated.
        let has_left = |person: &str| {
            people
                .offboarding(person)
                .is_some_and(|it| it.is_blocked() || it.reinstated_at.is_none())
        };
        if has_left(&grant.account.id) {
            return Err(Error::invalid(
                "the account has been offboarded; remove its access by hand",
            ));
        }
        people.check_is_no_person(&grant.account)?;
        transaction.person_is_unchanged(&people, &grant.account.id);
        if has_left(&grant.owner) {
            grant.owner = admin.clone();
        }
        slot.check_free_for_import(now)?;
        if !adoption.bindings.is_empty() {
            grant.status_in_provider = Some(ProviderStatus::Active);
            self.stage_bindings(adoption, provider, transaction).await?;
        } else if slot.sequence > 0 {
            // Nothing shows that the access still exists, so an old list could undo a revoke or an expiry.
            return Err(Error::invalid(
                "a grant of this role has ended here, so the access needs an appeal",
            ));
        } else {
            grant.status_in_provider = grant.target.map(|_| ProviderStatus::Pending);
        }
        grant.created_at = now;
        let start = Entry::new(Action::Activated, admin, now).because(self.import.reason.clone());
        let (expired, grant) = slot.import(grant, start);
        for written in expired.iter().chain([&grant]) {
            transaction.grant(written)?;
        }
        transaction.slot(slot)?;
        transaction.catalog_is_unchanged(&grant.resource, provider);
        Ok(grant)
    }

    async fn stage_bindings(
        &self,
        Adoption {
            grant,
            bindings,
            alias,
        }: &Adoption,
        provider: &Provider,
        transaction: &mut Transaction,
    ) -> Result<()> {
        let (store, now) = (self.provisioner.store, self.provisioner.now());
        let id = AccountOnResource::of(grant)
            .ok_or_else(|| Error::internal("bindings with no target"))?;
        let lease_id = id.lease_id();
        // The lease is read first, so that the commit fails if a worker changes any of the rest.
        let lease = store.load(Key::lease(&lease_id)).await?;
        let mut lease = lease.unwrap_or_else(|| Stored::new(ResourceLease::new(&lease_id)));
        if lease.is_held(now) && !self.import.dry_run {
            return Err(Error::raced());
        }
        lease.renew(now);
        lease.release();
        transaction.save(&mut lease)?;

        let record = store.load(Key::account_bindings(&id)).await?;
        let mut record = record.unwrap_or_else(|| Stored::new(AccountBindings::empty(id)));
        record.provisioning = provider.config.provisioning.clone();
        record.resource_name = grant.resource.name.to_string();
        record.grants.insert(grant.id.clone(), bindings.clone());
        transaction.save(&mut record)?;

        let distinct: BTreeSet<_> = bindings.values().collect();
        for binding in distinct {
            let state = store.load(Key::binding_state(&lease_id, binding)).await?;
            let mut state =
                state.unwrap_or_else(|| Stored::new(BindingState::new(&lease_id, binding.clone())));
            if self.may_be_removed(&state).await? {
                return Err(Error::invalid("provisioning is changing this access"));
            }
            state.adopt();
            state.needed_by.insert(grant.id.clone());
            transaction.save(&mut state)?;
        }
        alias
            .iter()
            .try_for_each(|alias| transaction.overwrite(alias))
    }

    /// Whether the binding is on its way out, or may have gone since the target was read. To import it would undo the
    /// end of a grant.
    async fn may_be_removed(&self, state: &BindingState) -> Result<bool> {
        let store = self.provisioner.store;
        if !state.is_needed() {
            return Ok(state.is_changing(self.started_at)
                || state.origin == Some(Origin::Ours)
                    && store.has_work_under(&state.lease_id).await?);
        }
        let grants = store
            .grants(&Vec::from_iter(state.needed_by.iter().cloned()))
            .await?;
        Ok(!grants
            .iter()
            .any(|grant| grant.is_active(self.provisioner.now())))
    }

    /// The access is no longer unmanaged, so its findings need not wait for the next drift run.
    async fn delete_findings(&self, adoption: &Adoption, provider: &Provider) -> Result<()> {
        let store = self.provisioner.store;
        let key = |binding: &Binding| {
            let id = ListedAccess::unconditional(binding.clone()).id();
            Key::finding(&provider.config.id(), &adoption.grant.resource.id, &id)
        };
        let stored = store
            .load_all::<Finding>(adoption.bindings.values().map(key).collect())
            .await?;
        let findings: Vec<_> = stored
            .iter()
            .map(|finding| Finding::clone(finding))
            .collect();
        match store.delete_findings(&findings).await {
            // A drift run has changed them, and the next one deletes them.
            Err(error) if error.is_race() => Ok(()),
            deleted => deleted,
        }
    }
}
