//! Reads what decides who may approve waiting appeals today, and guards a write that relies on it.

use std::sync::Arc;

use crate::domain::appeals::appeal::Appeal;
use crate::domain::appeals::refresh::{Refresh, is_edit_by_hand};
use crate::domain::catalog::policy::Policy;
use crate::domain::grants::slot::SlotId;
use crate::domain::journal::Entry;
use crate::domain::people::People;
use crate::error::{Error, Result};
use crate::service::Service;
use crate::store::{CatalogRevision, SlotState, Transaction};
use crate::time::Time;

/// The most voters whose records one transaction checks. All are read, but a transaction has only 100 actions.
const MOST_CHECKED_VOTERS: usize = 20;

/// One appeal's policy, resource and people as they are now.
pub(super) struct Current {
    pub policy: Arc<Policy>,
    pub state: SlotState,
    pub catalog: CatalogRevision,
    /// The appeal's creator, account and voters, and the caller if there is one.
    pub people: People,
    edits_by_hand: Vec<Entry>,
}

impl Service {
    /// Runs `decide`, reads the groups that it turned out to need, and runs it again until it has them all.
    pub(in crate::service) async fn with_groups<T>(
        &self,
        people: &mut People,
        catalog: &CatalogRevision,
        decide: impl Fn(&People) -> T,
    ) -> Result<T> {
        loop {
            let outcome = decide(people);
            let missing = people.take_missing();
            if !missing.needs_groups && missing.members_of.is_empty() {
                return Ok(outcome);
            }
            drop(outcome);
            // The future is boxed, so that a create without groups does not carry its state.
            Box::pin(self.read_groups(people, missing.members_of, catalog)).await?;
        }
    }

    async fn read_groups(
        &self,
        people: &mut People,
        members_of: impl IntoIterator<Item = String>,
        catalog: &CatalogRevision,
    ) -> Result<()> {
        if !people.has_groups() {
            let now = self.now();
            people.set_groups(self.store.cached_groups(catalog, now).await?, now);
        }
        for id in members_of {
            if people.has_group(&id) {
                let members = self.store.cached_group_members(&id, catalog).await?;
                people.set_members(id, members);
            }
        }
        Ok(())
    }

    /// The current state of each appeal, in order, from one round trip once the policies are cached.
    pub(super) async fn current(
        &self,
        appeals: &[&Appeal],
        caller: Option<&str>,
    ) -> Result<Vec<Current>> {
        let slots: Vec<_> = appeals.iter().copied().map(SlotId::from).collect();
        let mut addresses = Vec::from_iter(caller);
        for appeal in appeals {
            addresses.extend([&*appeal.created_by, &*appeal.account.id]);
            addresses.extend(undecided_voters(appeal));
        }
        let read = self.store.request_state_of(&slots, &addresses, None);
        let read = read.await?;
        let mut all = Vec::new();
        for (appeal, state) in appeals.iter().zip(read.slots) {
            let policy = self.store.cached_policy(&appeal.policy, None).await?;
            all.push(Current {
                edits_by_hand: self.edits_by_hand(appeal, &policy).await?,
                policy,
                state,
                catalog: read.catalog.clone(),
                people: read.people.clone(),
            });
        }
        Ok(all)
    }

    pub(super) async fn current_of(
        &self,
        appeal: &Appeal,
        caller: Option<&str>,
    ) -> Result<Current> {
        let current = self.current(&[appeal], caller).await?.pop();
        current.ok_or_else(|| Error::internal("no slot was read"))
    }

    /// An admin's changes to the approvers. A step that lists only addresses is never refreshed, so needs none.
    async fn edits_by_hand(&self, appeal: &Appeal, policy: &Policy) -> Result<Vec<Entry>> {
        let mut steps = policy.steps.iter();
        if !appeal.is_pending() || steps.all(|step| step.names_only_addresses()) {
            return Ok(Vec::new());
        }
        let mut entries = self.store.appeal_history(appeal, 0, usize::MAX).await?;
        entries.retain(is_edit_by_hand);
        Ok(entries)
    }

    /// Runs `decide` with the refresh of one appeal, which it applies to its own copy.
    pub(super) async fn with_refresh<T>(
        &self,
        appeal: &Appeal,
        current: &mut Current,
        now: Time,
        decide: impl Fn(&Refresh<'_>) -> T,
    ) -> Result<T> {
        let (policy, edits_by_hand) = (&*current.policy, &*current.edits_by_hand);
        let resource = current.state.resource.as_ref().unwrap_or(&appeal.resource);
        let decide = |people: &People| {
            decide(&Refresh {
                policy,
                people,
                resource,
                edits_by_hand,
                now,
            })
        };
        self.with_groups(&mut current.people, &current.catalog, decide)
            .await
    }
}

impl Current {
    /// A transaction that commits only while the voters of this step are still its approvers, and not blocked.
    pub fn guard_votes(&self, appeal: &Appeal, step: usize) -> Transaction {
        let mut transaction = Transaction::default();
        let votes = appeal.approvals[step].votes.iter().rev();
        for vote in votes.take(MOST_CHECKED_VOTERS) {
            transaction.person_is_unchanged(&self.people, &vote.actor);
        }
        let has_expression = self.policy.steps[step].computed_approvers().count() > 0;
        if let Some(resource) = self.state.resource.as_ref().filter(|_| has_expression) {
            transaction.resource_is_unchanged(resource);
        }
        transaction
    }
}

fn undecided_voters(appeal: &Appeal) -> impl Iterator<Item = &str> {
    let steps = (0..appeal.approvals.len()).filter(|step| appeal.is_undecided(*step));
    steps
        .flat_map(|step| &appeal.approvals[step].votes)
        .map(|vote| &*vote.actor)
}
