//! Finds access at the target that no live grant explains.
//!
//! The table is read after the target. A worker stores its intent before each call and keeps the record after it, so
//! anything that we had added, or had not yet removed, when the page was listed has a state that says so.

use std::collections::{BTreeSet, HashMap, HashSet};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::comparer::{Comparer, StepResult};
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::Grant;
use crate::domain::provisioning::access::{AccessCursor, Holder, ListedAccess};
use crate::domain::provisioning::binding::{BindingState, Origin};
use crate::domain::provisioning::drift::{KnownHolder, Stage};
use crate::domain::provisioning::finding::{Finding, FindingKind};
use crate::error::Result;
use crate::integrations::targets::ReadableTarget;
use crate::service::provisioning::Provisioner;
use crate::store::{Key, PARALLEL_CALLS, Record, Stored, Transaction};
use crate::time::Time;

const LONGEST_CONDITION: usize = 500;
const HOLDERS_PER_WRITE: usize = 50;

impl Provisioner<'_> {
    /// The ids of the access that a grant needs, or that provisioning is still working on. `listed` is what `target`
    /// has just listed, in a read that started at `read_at`.
    pub(in crate::service::provisioning) async fn managed_access(
        self,
        target: &ReadableTarget<'_>,
        lease_id: &str,
        listed: &[ListedAccess],
        read_at: Time,
    ) -> Result<HashSet<String>> {
        let store = self.store;
        let mut states: Vec<Stored<BindingState>> = if target.lists_bindings_as_stored() {
            let keys = listed
                .iter()
                .map(|access| Key::binding_state(lease_id, &access.binding));
            store.load_all(keys.collect()).await?
        } else {
            store.binding_states_under(lease_id).await?
        };
        let is_accounted_for =
            |state: &BindingState| state.is_needed() || state.is_changing(read_at);
        let is_left_over =
            |state: &BindingState| state.origin == Some(Origin::Ours) && !is_accounted_for(state);
        // A binding of ours that no grant needs is being removed, unless an admin dismissed its removal. The states
        // are read again after the work, because a removal may have finished between the two reads.
        let is_being_removed = states.iter().any(|state| is_left_over(state))
            && store.has_work_under(lease_id).await?;
        let mut managed = HashSet::new();
        if !is_being_removed {
            let left_over = states.iter().filter(|state| is_left_over(state));
            let keys = left_over.map(|state| state.key()).collect();
            states.extend(store.load_all::<BindingState>(keys).await?);
        }
        for state in &states {
            if is_accounted_for(state) || is_being_removed && is_left_over(state) {
                managed.extend(target.listed_as(state).iter().map(ListedAccess::id));
            }
        }
        Ok(managed)
    }
}

impl Comparer<'_> {
    /// Compares one page of the resource's access.
    pub async fn find_unmanaged(
        &mut self,
        resource: &Resource,
        cursor: &AccessCursor,
    ) -> StepResult<Stage> {
        self.wait_for_turn().await?;
        let read_at = self.turn_started_at;
        let mut page = self.target.list_access(&resource.identity, cursor).await?;
        let mut ids = HashSet::new();
        page.access.retain(|access| ids.insert(access.id()));
        let lease_id = self.lease_id(resource);
        let managed = self
            .provisioner
            .managed_access(&self.target, &lease_id, &page.access, read_at)
            .await?;
        page.access.retain(|access| !managed.contains(&access.id()));

        let findings = self.describe(resource, &page.access).await?;
        let grants = self.holders_grants(resource, &findings).await?;
        let mut unmanaged = Vec::new();
        for ((finding, access), grants) in findings.into_iter().zip(&page.access).zip(grants) {
            if !grants
                .iter()
                .any(|grant| self.is_being_given(grant, &finding, access, read_at))
            {
                unmanaged.push(finding);
            }
        }
        self.store_findings(unmanaged).await?;
        for id in managed.intersection(&ids) {
            self.seen.insert(present(id));
        }
        Ok(page
            .next
            .map_or(Stage::Missing { after: None }, Stage::Unmanaged))
    }

    /// A finding for each access, in the same order, with the names that people know.
    async fn describe(
        &mut self,
        resource: &Resource,
        listed: &[ListedAccess],
    ) -> StepResult<Vec<Finding>> {
        let holders = self.holders(listed).await?;
        let mut findings = Vec::new();
        let mut names = HashMap::new();
        for access in listed {
            let id = &access.binding.permission;
            if !names.contains_key(id) {
                if self
                    .target
                    .permission_names()
                    .is_some_and(|known| known.get(id).is_none())
                {
                    self.wait_for_turn().await?;
                }
                names.insert(id, self.target.permission_name(id).await?);
            }
            let holder = holders[&access.binding.principal].clone();
            let condition = access.condition.as_ref();
            findings.push(Finding {
                condition: condition.map(|text| text.chars().take(LONGEST_CONDITION).collect()),
                ..self.finding(
                    FindingKind::Unmanaged,
                    access.id(),
                    resource,
                    holder,
                    names[id].clone(),
                )
            });
        }
        Ok(findings)
    }

    /// The holder of each principal. Lookups are stored even if time runs out, so a page with many is finished by
    /// several invocations.
    async fn holders(&mut self, listed: &[ListedAccess]) -> StepResult<HashMap<String, Holder>> {
        let principals: BTreeSet<_> = listed
            .iter()
            .map(|access| &access.binding.principal)
            .collect();
        let mut holders = HashMap::new();
        if !self.target.ids_can_change() {
            for principal in principals {
                holders.insert(principal.clone(), self.target.holder(principal).await?);
            }
            return Ok(holders);
        }
        let (store, run_id) = (self.provisioner.store, self.run.result.run_id.clone());
        let keys = principals
            .iter()
            .map(|principal| Key::known_holder(&run_id, principal));
        for known in store.load_all::<KnownHolder>(keys.collect()).await? {
            holders.insert(known.principal.clone(), known.holder.clone());
        }
        let mut transaction = Transaction::default();
        for principal in principals {
            if holders.contains_key(principal) {
                continue;
            }
            let holder = self.look_up(principal).await;
            if let Ok(holder) = &holder {
                transaction.overwrite(&KnownHolder {
                    run_id: run_id.clone(),
                    principal: principal.clone(),
                    holder: holder.clone(),
                    time: self.provisioner.now(),
                })?;
                self.has_advanced = true;
            }
            if holder.is_err() || transaction.len() == HOLDERS_PER_WRITE {
                store.commit(std::mem::take(&mut transaction)).await?;
            }
            holders.insert(principal.clone(), holder?);
        }
        store.commit(transaction).await?;
        Ok(holders)
    }

    async fn look_up(&mut self, principal: &str) -> StepResult<Holder> {
        self.wait_for_turn().await?;
        Ok(self.target.holder(principal).await?)
    }

    /// For each finding, the grants that its holder's slots have on the resource.
    async fn holders_grants(
        &self,
        resource: &Resource,
        findings: &[Finding],
    ) -> Result<Vec<Vec<Grant>>> {
        let store = self.provisioner.store;
        let accounts: Vec<_> = findings
            .iter()
            .map(|finding| self.account_on(resource, &finding.holder))
            .collect();
        let reads: Vec<_> = accounts
            .iter()
            .map(|account| store.grants_on(account))
            .collect();
        stream::iter(reads)
            .buffered(PARALLEL_CALLS)
            .try_collect()
            .await
    }

    /// Whether a live grant gives this access, and may have had no binding yet when the states were read.
    fn is_being_given(
        &self,
        grant: &Grant,
        finding: &Finding,
        access: &ListedAccess,
        read_at: Time,
    ) -> bool {
        let rules = self.settings.kind().rules();
        let gives = |permission: &&str| {
            let id = rules.permission_id(&grant.resource.identity.kind, permission);
            id == finding.permission || id == access.binding.permission
        };
        grant.is_active(read_at)
            && (grant.awaits_addition() || grant.updated_at >= read_at)
            && access.condition.is_none()
            && grant.needs().iter().any(gives)
    }
}

/// The id under which a run records that it listed managed access. It is not the access's own id, which would keep an
/// earlier finding about that access alive.
pub fn present(access_id: &str) -> String {
    format!("+{access_id}")
}
