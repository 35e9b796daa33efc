//! Create Appeal: one read, one decision for every entry, one transaction.

use std::sync::OnceLock;

use super::decision::{CreatedAppeal, Decision, DirectoryAnswers};
use super::idempotency::Idempotency;
use crate::domain::appeals::steps::Explain;
use crate::domain::people::People;
use crate::domain::permissions::Caller;
use crate::domain::requests::idempotency::IdempotencyKey;
use crate::domain::requests::request::{AppealRequest, NewAppeal};
use crate::error::{At, Error, Result};
use crate::service::Service;
use crate::store::{CatalogRevision, MAX_ENTRIES, SlotState};
use crate::time::Time;

/// The state of one create request that is kept across retries.
struct Create<'a> {
    service: &'a Service,
    caller: &'a str,
    request: &'a AppealRequest,
    new_appeals: Vec<NewAppeal>,
    idempotency: Idempotency<'a>,
    directory_answers: DirectoryAnswers,
    /// For each entry, the grant that was active on the first attempt. A retry must not bring it back if it has
    /// been revoked since.
    extended: OnceLock<Vec<Option<String>>>,
}

impl Service {
    /// Creates the request's appeals, all or none. Returns them in the order of the entries, each followed by
    /// those that its requirements created.
    pub async fn create_appeals(
        &self,
        caller: &Caller,
        request: &AppealRequest,
        key: Option<&str>,
    ) -> Result<Vec<CreatedAppeal>> {
        let key = key.filter(|_| !request.dry_run).map(|key| IdempotencyKey {
            caller: &caller.email,
            key,
        });
        let create = Create {
            service: self,
            caller: &caller.email,
            request,
            new_appeals: request.new_appeals(&caller.email, MAX_ENTRIES)?,
            idempotency: Idempotency {
                service: self,
                request,
                key,
            },
            directory_answers: DirectoryAnswers::default(),
            extended: OnceLock::new(),
        };
        self.retry_on_conflict(|| create.attempt()).await
    }
}

impl Create<'_> {
    async fn attempt(&self) -> Result<Vec<CreatedAppeal>> {
        let store = &self.service.store;
        let idempotency = &self.idempotency;

        // Read.
        let slots: Vec<_> = self.new_appeals.iter().map(NewAppeal::slot_id).collect();
        let state = store
            .request_state_of(&slots, &self.addresses(), idempotency.key)
            .await?;
        state.people.check_not_blocked(self.caller)?;
        if let Some(answer) = idempotency
            .replay(state.idempotency_record.as_ref())
            .await?
        {
            return Ok(answer);
        }

        // Decide.
        let mut decision = match self.decide(state.slots, state.catalog, state.people).await {
            Ok(decision) => decision,
            Err(refusal) => return idempotency.replay_or(refusal).await,
        };
        idempotency.add_record(&mut decision, state.idempotency_record.as_ref())?;

        // Commit.
        if !self.request.dry_run {
            store.commit(decision.transaction).await?;
        }
        Ok(decision.created)
    }

    /// The caller, and the account that all entries share.
    fn addresses(&self) -> Vec<&str> {
        let account = self.new_appeals.first().map(|new| &*new.account.id);
        account.into_iter().chain([self.caller]).collect()
    }

    async fn decide(
        &self,
        slots: Vec<SlotState>,
        catalog: CatalogRevision,
        people: People,
    ) -> Result<Decision<'_>> {
        let now = self.service.now();
        let extended = self.extended.get_or_init(|| active_grants(&slots, now));
        let mut decision = Decision::new(self.service, &self.directory_answers, catalog, now);
        decision.people = people;
        if self.request.dry_run {
            decision.explain = Explain::Yes;
        }
        decision
            .claimed
            .extend(self.new_appeals.iter().map(NewAppeal::slot_id));
        for (index, SlotState { slot, resource }) in slots.into_iter().enumerate() {
            let new = &self.new_appeals[index];
            let here = |error: Error| error.at(format_args!("resources[{index}]"));
            let entry = decision
                .catalog_entry(&new.resource_id, resource, &new.role, None)
                .await
                .at("id")
                .map_err(here)?;
            entry.check_account(new)?;
            let people = &decision.people;
            people.check_not_blocked(&new.account.id).at("account_id")?;
            people.check_is_no_person(&new.account).at("account_type")?;
            slot.check_not_revoked(extended[index].as_deref())
                .map_err(here)?;
            decision
                .open_with_required(&entry, new, slot)
                .await
                .map_err(here)?;
            self.check_size(&decision, index)?;
        }
        Ok(decision)
    }

    /// Refuses the request if the entries up to `index` no longer fit in one transaction.
    fn check_size(&self, decision: &Decision<'_>, index: usize) -> Result<()> {
        let sent = self.request.resources.len();
        let fitting = if !decision
            .transaction
            .has_room_for(self.idempotency.writes_needed())
        {
            index
        } else if index + 1 == MAX_ENTRIES && sent > MAX_ENTRIES {
            MAX_ENTRIES
        } else {
            return Ok(());
        };
        let message = format!(
            "you can request the first {fitting} of these {sent} at once; remove the other {}, and request them afterwards",
            sent - fitting
        );
        Err(Error::over_limit(message).at("resources"))
    }
}

fn active_grants(slots: &[SlotState], now: Time) -> Vec<Option<String>> {
    let id = |state: &SlotState| Some(state.slot.active_grant(now)?.id.clone());
    slots.iter().map(id).collect()
}
