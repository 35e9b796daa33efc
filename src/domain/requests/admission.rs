//! Whether an appeal may be made at all, before any step runs.

use std::sync::Arc;

use super::extension::Extension;
use super::lengths::AllowedLengths;
use super::request::NewAppeal;
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::appeals::summary::{ANSWERS, PARAMETERS};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::policy_ref::PolicyRef;
use crate::domain::catalog::policy_spec::AppealRules;
use crate::domain::catalog::provider::{Provider, Role};
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::Grant;
use crate::domain::grants::slot::Slot;
use crate::domain::journal::Journal;
use crate::domain::new_id;
use crate::domain::people::People;
use crate::domain::permissions::Caller;
use crate::error::{At, Error, Kind, Reason, Result, choices, quote};
use crate::identity::same_account;
use crate::json::{Json, Object};
use crate::text::{Name, is_blank};
use crate::time::Time;

/// A resource, with the provider and the policy that govern appeals for it.
pub struct CatalogEntry {
    pub resource: Resource,
    pub provider: Arc<Provider>,
    pub policy: Arc<Policy>,
}

impl CatalogEntry {
    /// Checks that the account type is allowed, and that the creator may ask for this account.
    ///
    /// This is separate from [`CatalogEntry::admit`] because its errors name top-level fields of the request,
    /// while those of `admit` name fields of one entry in `resources`.
    pub fn check_account(&self, new: &NewAppeal) -> Result<()> {
        self.provider
            .config
            .check_account_type(&new.account.kind)
            .at("account_type")?;
        let on_behalf = new.account.is_user() && !same_account(&new.account.id, &new.created_by);
        let allowed =
            new.required_by.is_some() || self.rules().is_some_and(|rules| rules.allow_on_behalf);
        if on_behalf && !allowed {
            let policy = quote(&self.policy.id);
            let account = quote(&new.account.id);
            let message = format!(
                "policy {policy} does not allow asking on behalf of another user, {account}"
            );
            return Err(
                Error::new(Kind::Forbidden, Reason::OnBehalfNotAllowed, message).at("account_id"),
            );
        }
        Ok(())
    }

    pub fn check_eligible(&self, new: &NewAppeal, people: &People) -> Result<()> {
        let kind = &self.resource.identity.kind;
        let role = self.provider.config.resource_type(kind)?.role(&new.role);
        role.and_then(|role| people.check_eligible(role, &new.account.id))
            .at("role")
    }

    /// Checks the role, the duration, the required answers and the slot, and builds the appeal. Its steps have
    /// not run yet.
    pub fn admit(
        &self,
        new: &NewAppeal,
        creator: &Caller,
        slot: &Slot,
        now: Time,
    ) -> Result<Appeal> {
        let permissions = self
            .provider
            .config
            .resource_type(&self.resource.identity.kind)?
            .permissions(&new.role)
            .at("role")?;
        self.lengths().check(&new.options, now)?;
        let questions = self.rules().into_iter().flat_map(|rules| &rules.questions);
        let questions = questions
            .filter(|question| question.required)
            .map(|question| &question.key);
        check_answers(&new.details, ANSWERS, questions)?;
        let parameters = self
            .provider
            .config
            .parameters
            .iter()
            .filter(|parameter| parameter.required);
        check_answers(
            &new.details,
            PARAMETERS,
            parameters.map(|parameter| &parameter.key),
        )?;
        self.check_slot(new, creator, slot, now)?;
        let timeout = self
            .rules()
            .and_then(|rules| rules.pending_timeout.as_ref());
        let extended = slot.active_grant(new.options.start_if_approved_at(now));
        Ok(Appeal {
            id: new_id(),
            status: AppealStatus::Pending,
            account: new.account.clone(),
            created_by: new.created_by.clone(),
            resource: self.resource.clone(),
            role: new.role.clone(),
            permissions,
            policy: PolicyRef {
                id: self.policy.id.clone(),
                version: self.policy.version,
            },
            options: new.options.clone(),
            policy_duration: self.lengths().for_expressions(&new.options, now),
            shortened_to: None,
            latest_end: None,
            details: new.details.clone(),
            labels: new.labels.clone(),
            description: new.description.clone(),
            creator: None,
            approvals: Vec::new(),
            extends: extended.map(|grant| grant.id.clone()),
            replaces: extended.map(Grant::as_replaced),
            required_by: new.required_by.clone(),
            required: Vec::new(),
            times_out_at: timeout.map(|timeout| now + timeout.length),
            approved_at: None,
            grant_id: None,
            target: None,
            created_at: now,
            updated_at: now,
            journal: Journal::default(),
        })
    }

    /// The roles of the resource's type.
    pub fn roles(&self) -> &[Role] {
        let found = self
            .provider
            .config
            .resource_type(&self.resource.identity.kind);
        found.map_or(&[], |found| &found.roles)
    }

    pub fn lengths(&self) -> AllowedLengths<'_> {
        AllowedLengths::new(self.rules(), &self.provider.config)
    }

    pub fn rules(&self) -> Option<&AppealRules> {
        self.policy.rules.as_ref()
    }

    fn check_slot(&self, new: &NewAppeal, creator: &Caller, slot: &Slot, now: Time) -> Result<()> {
        if let Some(id) = &slot.pending {
            let state = match slot.pending_starts_at {
                Some(_) => "waits for its start",
                None => "is still pending",
            };
            let message = format!("appeal {id} for this account, resource and role {state}");
            return Err(Error::new(
                Kind::Exists,
                Reason::AppealAlreadyPending,
                message,
            ));
        }
        // The appeal replaces a grant only at its start, so the rules for an extension apply to that time.
        let start = new.options.start_if_approved_at(now);
        let Some(grant) = slot.active_grant(start) else {
            let current = slot.active_grant(now).filter(|_| !new.account.is_user());
            return current.map_or(Ok(()), |grant| {
                Extension { grant, creator }.check_may_follow()
            });
        };
        let extension = Extension { grant, creator };
        // An appeal that a requirement creates may extend a grant outside the extension window.
        if new.required_by.is_none() {
            extension.check_window(self.lengths().extension_window, start)?;
        }
        extension.check_new_end(new.options.end_if_approved_at(now))
    }
}

fn check_answers<'a>(
    details: &Object,
    block: &str,
    required: impl Iterator<Item = &'a Name>,
) -> Result<()> {
    let answer = |key: &str| details.get(block)?.get(key);
    let is_empty = |answer: &Json| answer.is_absent() || answer.as_str().is_some_and(is_blank);
    let missing: Vec<_> = required
        .filter(|key| answer(key).is_none_or(is_empty))
        .collect();
    let Some(first) = missing.first() else {
        return Ok(());
    };
    let message = format!("an answer is required for {}", choices(&missing));
    Err(Error::new(Kind::Invalid, Reason::AnswerRequired, message)
        .at(format_args!("details.{block}.{first}")))
}
