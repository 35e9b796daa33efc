//! Builds the transaction for appeals that are being made or decided, with their grants and required appeals.

mod required;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::json;
use tokio::sync::Mutex;

use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::appeals::steps::{Evaluation, Explain, StepRunner};
use crate::domain::catalog::iam::{Directory, Endpoint};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::policy_ref::PolicyRef;
use crate::domain::catalog::provider::{Provider, provider_id};
use crate::domain::catalog::provisioning::TargetKind;
use crate::domain::catalog::resource::{Identity, Resource};
use crate::domain::grants::slot::{Slot, SlotId};
use crate::domain::people::People;
use crate::domain::requests::admission::CatalogEntry;
use crate::domain::requests::extension::Extension;
use crate::domain::requests::offer::Offer;
use crate::domain::requests::request::NewAppeal;
use crate::error::{Error, Kind, Reason, Result};
use crate::json::Json;
use crate::service::Service;
use crate::store::{CatalogRevision, Transaction};
use crate::time::Time;

/// A cache of directory look-ups for one request's creator. It is kept across retries, so each directory is
/// called once per request.
#[derive(Default)]
pub struct DirectoryAnswers(Mutex<Vec<DirectoryAnswer>>);

struct DirectoryAnswer {
    endpoint: Endpoint,
    answer: Result<Json>,
}

/// An appeal that a request made, or in a dry run would make.
pub struct CreatedAppeal {
    pub appeal: Appeal,
    /// The expressions that were evaluated. Only a dry run records them.
    pub evaluations: Option<Vec<Evaluation>>,
}

/// One attempt at making or deciding appeals: what it has decided so far, and the writes to commit.
pub struct Decision<'a> {
    service: &'a Service,
    directory_answers: &'a DirectoryAnswers,
    catalog: CatalogRevision,
    /// The creator and the account of the appeals.
    pub people: People,
    pub now: Time,
    pub explain: Explain,
    /// Whether a required grant is written on condition that its resource and provider are unchanged.
    pub locks_catalog: bool,
    /// The slots that the request itself, or an earlier requirement, asks for. A requirement skips these.
    pub claimed: HashSet<SlotId>,
    required_ids: HashMap<Identity, String>,
    pub created: Vec<CreatedAppeal>,
    /// The required appeals that scheduled appeals would make at their start, as things stand. They are not stored.
    pub required_at_start: Vec<CreatedAppeal>,
    pub transaction: Transaction,
}

impl<'a> Decision<'a> {
    pub fn new(
        service: &'a Service,
        directory_answers: &'a DirectoryAnswers,
        catalog: CatalogRevision,
        now: Time,
    ) -> Self {
        Self {
            service,
            directory_answers,
            catalog,
            people: People::default(),
            now,
            explain: Explain::No,
            locks_catalog: false,
            claimed: HashSet::new(),
            required_ids: HashMap::new(),
            created: Vec::new(),
            required_at_start: Vec::new(),
            transaction: Transaction::default(),
        }
    }

    /// Runs a rule that may ask about groups: see [`Service::with_groups`].
    pub async fn with_groups<T>(&mut self, rule: impl Fn(&People) -> Result<T>) -> Result<T> {
        let (people, catalog) = (&mut self.people, &self.catalog);
        self.service.with_groups(people, catalog, rule).await?
    }

    /// The resource and its provider. Fails if either is missing or deleted, as the resource can then be neither
    /// requested nor granted.
    pub async fn live(
        &self,
        id: &str,
        resource: Option<Resource>,
    ) -> Result<(Resource, Arc<Provider>)> {
        let resource = resource.ok_or_else(|| Error::not_found("resource", id))?;
        resource.check_live()?;
        let provider = provider_id(
            &resource.identity.provider_type,
            &resource.identity.provider_urn,
        );
        let provider = self
            .service
            .store
            .cached_provider(&provider, &self.catalog)
            .await?;
        let Some(provider) = provider else {
            let message = format!("the provider of resource {} was deleted", resource.label());
            return Err(Error::new(Kind::NotFound, Reason::ProviderDeleted, message));
        };
        Ok((resource, provider))
    }

    /// The resource with its provider, and the policy for a role. `policy` overrides the one that the provider names.
    pub async fn catalog_entry(
        &self,
        id: &str,
        resource: Option<Resource>,
        role: &str,
        policy: Option<&PolicyRef>,
    ) -> Result<CatalogEntry> {
        let (resource, provider) = self.live(id, resource).await?;
        let policy = policy.unwrap_or(
            provider
                .config
                .resource_type(&resource.identity.kind)?
                .policy_for(role),
        );
        let policy = self
            .service
            .store
            .cached_policy(policy, Some(&self.catalog))
            .await?;
        Ok(CatalogEntry {
            resource,
            provider,
            policy,
        })
    }

    /// What may be requested on the resource. With an `account_id`, the offer says which roles that account is
    /// not eligible for.
    pub async fn offer(
        &mut self,
        id: &str,
        resource: Option<Resource>,
        account_id: Option<&str>,
    ) -> Result<Offer> {
        // No role has an empty id, so this gives the policy of the resource's type.
        let entry = self.catalog_entry(id, resource, "", None).await?;
        let mut role_policies = Vec::new();
        for role in entry.roles() {
            if let Some(policy) = &role.policy {
                let policy = self
                    .service
                    .store
                    .cached_policy(policy, Some(&self.catalog));
                role_policies.push((role.id.clone(), policy.await?));
            }
        }
        let ineligible = self.with_groups(|people| {
            let roles = entry.roles().iter();
            let roles =
                roles.filter(|role| account_id.is_some_and(|id| !people.is_eligible(role, id)));
            Ok(roles.map(|role| role.id.clone()).collect())
        });
        Ok(Offer {
            ineligible: ineligible.await?,
            entry,
            role_policies,
        })
    }

    /// The kind of target that would provision the appeal's grant, if any. Fails if that target could never
    /// provision it.
    pub fn target_for(&self, appeal: &Appeal, provider: &Provider) -> Result<Option<TargetKind>> {
        let Some(kind) = provider.config.target() else {
            return Ok(None);
        };
        self.service.app.check_may_provision()?;
        kind.check_access(
            &appeal.account,
            &appeal.resource.identity,
            &appeal.permissions,
        )?;
        Ok(Some(kind))
    }

    /// Makes one appeal and runs its steps. If they approve it at once, its required appeals are made too.
    pub async fn open_with_required(
        &mut self,
        entry: &CatalogEntry,
        new: &NewAppeal,
        mut slot: Slot,
    ) -> Result<()> {
        self.clear_lapsed(&mut slot).await?;
        let mut created = self.open(entry, new, &slot).await?;
        let position = self.created.len();
        self.stage_appeal(&mut created.appeal, None, &entry.policy, slot)
            .await?;
        self.created.insert(position, created);
        Ok(())
    }

    /// Adds an appeal that was just made, decided or started to the transaction, with its slot, grants and
    /// required appeals. `before` is the appeal as it was read.
    pub async fn stage_appeal(
        &mut self,
        appeal: &mut Appeal,
        before: Option<&Appeal>,
        policy: &Policy,
        slot: Slot,
    ) -> Result<()> {
        if let Some(start) = appeal.scheduled_start() {
            Box::pin(self.try_start(appeal, policy, &slot, start)).await?;
        } else if appeal.status == AppealStatus::Approved {
            self.prepare_grant(appeal, policy, &slot).await?;
        }
        self.transaction.appeal_with_slot(appeal, before, slot)
    }

    async fn prepare_grant(
        &mut self,
        approved: &mut Appeal,
        policy: &Policy,
        slot: &Slot,
    ) -> Result<()> {
        self.inherit_from_replaced(approved, slot).await?;
        // Requirements do not chain, whoever approves the appeal that one of them made.
        if approved.required_by.is_none() {
            self.add_required(approved, policy).await?;
        }
        Ok(())
    }

    /// Starts a copy of a scheduled appeal and stores nothing, so that a requirement which cannot be made refuses
    /// the approval now. The real required appeals are made at the start: until then they would block their slots.
    async fn try_start(
        &mut self,
        scheduled: &Appeal,
        policy: &Policy,
        slot: &Slot,
        start: Time,
    ) -> Result<()> {
        let mut trial = Self::new(
            self.service,
            self.directory_answers,
            self.catalog.clone(),
            start,
        );
        trial.claimed = self.claimed.clone();
        trial.people = self.people.clone();
        let mut started = scheduled.clone().started_at(start);
        trial.prepare_grant(&mut started, policy, slot).await?;
        self.required_at_start.extend(trial.created);
        Ok(())
    }

    /// Makes an approved extension inherit the owner, required appeals and target of the grant that it replaces.
    async fn inherit_from_replaced(&self, approved: &mut Appeal, slot: &Slot) -> Result<()> {
        let Some(grant) = slot.active_grant(self.now) else {
            // The extended grant expired while the appeal was pending. Its owner is still kept, so that
            // ownership does not pass to whoever asked.
            if let Some(id) = &approved.extends {
                approved.replaces = Some(self.service.store.grant(id).await?.as_replaced());
            }
            return Ok(());
        };
        approved.replaces = Some(grant.as_replaced());
        approved.required = grant.required.clone();
        // Provisioned access must still be removed in the end, even if provisioning was turned off since.
        approved.target = approved.target.or(grant.target);
        // The requested end is checked again, because the grant's owner may have changed since the appeal was made.
        // An approver's shorter duration is not, as they could also approve and then revoke.
        let requested_end = approved
            .options
            .end_if_approved_at(approved.approval_time());
        let creator = &self.service.app.staff.caller(approved.created_by.clone());
        Extension { grant, creator }.check_new_end(requested_end)
    }

    /// Cancels the slot's pending appeal if it has lapsed, so that it blocks no new appeal before the sweep
    /// runs.
    async fn clear_lapsed(&mut self, slot: &mut Slot) -> Result<()> {
        let Some(stored) = self.service.store.pending_in(slot).await? else {
            return Ok(());
        };
        let appeal = stored.clone().current_at(self.now);
        if !appeal.is_open() {
            self.transaction.appeal(&appeal, Some(&stored))?;
            slot.apply_appeal(&appeal)?;
        }
        Ok(())
    }

    async fn open(
        &mut self,
        entry: &CatalogEntry,
        new: &NewAppeal,
        slot: &Slot,
    ) -> Result<CreatedAppeal> {
        let creator = self.service.app.staff.caller(new.created_by.clone());
        self.with_groups(|people| entry.check_eligible(new, people))
            .await?;
        let mut appeal = entry.admit(new, &creator, slot, self.now)?;
        let target = self.target_for(&appeal, &entry.provider)?;
        if let Some(directory) = &entry.policy.directory {
            appeal.creator = self.creator(directory, &new.created_by).await?;
        }
        let (now, explain) = (self.now, self.explain);
        let run_steps = |people: &People| {
            let mut appeal = appeal.clone();
            let steps = StepRunner::new(&entry.policy, people, now, explain);
            steps.open(&mut appeal)?;
            Ok((appeal, steps.into_evaluations()))
        };
        let (mut appeal, evaluations) = self.with_groups(run_steps).await?;
        if appeal.status == AppealStatus::Approved {
            appeal.target = target.or_else(|| slot.active_grant(self.now)?.target);
        }
        Ok(CreatedAppeal {
            appeal,
            evaluations,
        })
    }

    pub(super) async fn creator(
        &self,
        directory: &Directory,
        person: &str,
    ) -> Result<Option<Json>> {
        match self.directory_answer(&directory.endpoint, person).await {
            Ok(answer) => directory.creator(&answer, self.now).map(Some),
            Err(error) if directory.optional => {
                let line = json!({"level": "warn", "creator": person, "error": error.to_string()});
                self.service.app.log.write(&line);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    async fn directory_answer(&self, endpoint: &Endpoint, person: &str) -> Result<Json> {
        let Service { app, store } = self.service;
        let mut known = self.directory_answers.0.lock().await;
        if let Some(known) = known.iter().find(|known| known.endpoint == *endpoint) {
            return known.answer.clone();
        }
        let answer = app
            .integrations
            .look_up(endpoint, person, store.deadline)
            .await;
        known.push(DirectoryAnswer {
            endpoint: endpoint.clone(),
            answer: answer.clone(),
        });
        answer
    }
}
