//! Finds the provisioned grants whose access is gone.
//!
//! The listing only says where to look: it may predate a grant, and its pages can skip an entry while others are
//! removed. So the grant is read, then the target again, and the grant is marked only if it has not changed since.

use std::collections::BTreeMap;

use super::comparer::{Comparer, StepResult};
use super::unmanaged::present;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::Grant;
use crate::domain::provisioning::access::{Holder, ListedAccess};
use crate::domain::provisioning::binding::{Binding, BindingState, READ_LAG};
use crate::domain::provisioning::drift::Stage;
use crate::domain::provisioning::finding::{Finding, FindingKind};
use crate::error::Error;
use crate::identity::canonical_account_type;
use crate::integrations::targets::{ReadableTarget, Target};
use crate::store::{Key, Stored};

const ACCOUNTS_PER_STEP: usize = 100;

/// A binding that a grant needs and the listing did not show, by the grant's name for its permission.
type Unlisted<'r> = (&'r String, &'r Binding);

impl<'a> Comparer<'a> {
    /// Checks the grants of one page of accounts.
    pub async fn find_missing(
        &mut self,
        resource: &Resource,
        after: Option<String>,
    ) -> StepResult<Stage> {
        let (store, lease_id) = (self.provisioner.store, self.lease_id(resource));
        let page = store
            .accounts_under(&lease_id, after.as_deref(), ACCOUNTS_PER_STEP)
            .await?;
        // Two providers that lead to one resource share its lease.
        let accounts = page
            .records
            .iter()
            .filter(|account| account.id.resource_id == resource.id);
        let bindings: BTreeMap<_, _> = accounts.flat_map(|account| &account.grants).collect();
        let ids: Vec<_> = bindings.keys().map(|id| (*id).clone()).collect();
        let mut grants = store.grants(&ids).await?;
        grants.retain(|grant| grant.is_active(self.provisioner.now()) && !grant.awaits_addition());

        let mut fresh_target = None;
        for grant in &grants {
            let all = bindings[&grant.id].iter();
            let unlisted: Vec<_> = all
                .filter(|(_, binding)| !self.was_listed(binding))
                .collect();
            if unlisted.is_empty() && !grant.is_missing {
                continue;
            }
            let target = match &mut fresh_target {
                Some(target) => target,
                None => {
                    self.wait_for_turn().await?;
                    fresh_target.insert(self.new_client()?)
                }
            };
            if !self.check_grant(target, resource, grant, unlisted).await? {
                return Ok(Stage::Missing { after });
            }
        }
        Ok(match page.next {
            Some(next) => Stage::Missing { after: Some(next) },
            None => Stage::Resolved { after: None },
        })
    }

    fn was_listed(&self, binding: &Binding) -> bool {
        let id = ListedAccess::unconditional(binding.clone()).id();
        binding.expires_at.is_none() && self.seen.contains(&present(&id))
    }

    /// A client that has no earlier read to answer from.
    fn new_client(&self) -> Result<ReadableTarget<'a>, Error> {
        let integrations = &self.provisioner.app.integrations;
        let target = Target::new(integrations, self.settings, self.deadline).readable();
        target.ok_or_else(|| Error::internal("a drift run has a target that cannot be read"))
    }

    /// Records whether the grant's access is there. Returns false if that is not certain yet, so that the step must be
    /// repeated.
    async fn check_grant(
        &mut self,
        target: &mut ReadableTarget<'_>,
        resource: &Resource,
        grant: &Grant,
        unlisted: Vec<Unlisted<'_>>,
    ) -> StepResult<bool> {
        let provisioner = self.provisioner;
        let (mut findings, mut is_all_known) = (Vec::new(), true);
        for (permission, binding) in unlisted {
            let id = Finding::id_of_missing(&grant.id, permission);
            let is_confirmed = grant.is_missing && self.seen.contains(&id);
            if !is_confirmed {
                let key = Key::binding_state(&self.lease_id(resource), binding);
                let state: Option<Stored<BindingState>> = provisioner.store.load(key).await?;
                let Some(state) = state.filter(|state| state.should_be_listed_for(&grant.id))
                else {
                    is_all_known = false;
                    continue;
                };
                if target.has(&resource.identity, &state).await? {
                    continue;
                }
                if state.is_changing(self.turn_started_at) {
                    self.run.not_before = state.last_call_at().unwrap_or_default() + READ_LAG;
                    return Ok(false);
                }
            }
            let holder = Holder::new(
                &canonical_account_type(&grant.account.kind),
                &grant.account.id,
            );
            findings.push(Finding {
                grant_id: Some(grant.id.clone()),
                ..self.finding(
                    FindingKind::Missing,
                    id,
                    resource,
                    holder,
                    permission.clone(),
                )
            });
        }
        let is_missing = !findings.is_empty() || grant.is_missing && !is_all_known;
        if is_missing != grant.is_missing {
            let mark = |current: &mut Grant| {
                let is_unchanged = current.journal.revision() == grant.journal.revision();
                Ok(is_unchanged && current.report_missing(is_missing, provisioner.now()))
            };
            let marked = provisioner.service.change_grant(&grant.id, mark).await?;
            if marked.is_missing != is_missing {
                return Ok(false);
            }
        }
        self.has_advanced |= findings
            .iter()
            .any(|finding| !self.seen.contains(&finding.id));
        self.store_findings(findings).await?;
        Ok(true)
    }
}
