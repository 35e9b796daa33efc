//! An appeal after it is made: reading it, deciding it and changing its approvers.

mod create;
pub(super) mod decision;
mod idempotency;
pub(super) mod preview;
mod recheck;
mod start;

use super::Service;
use super::appeals::decision::{Decision, DirectoryAnswers};
use crate::domain::appeals::actions::{self, ApproverChange, find_step};
use crate::domain::appeals::appeal::{Appeal, AppealStatus, Verdict, Vote};
use crate::domain::appeals::approvers::{Restriction, record_restricted_approvers};
use crate::domain::catalog::policy::Policy;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::domain::grants::phase::GrantPhase;
use crate::domain::grants::slot::{EXTENDED_BY, SlotId};
use crate::domain::journal::Entry;
use crate::domain::lists::listing::{Page, Total, decode_token, encode_token};
use crate::domain::permissions::Caller;
use crate::error::{Error, Reason, Result, quote};
use crate::json::size_of;
use crate::store::{PAGE_BYTES, Transaction};
use crate::text;
use crate::time::{Time, WrittenDuration};

/// Whom an admin adds to a step, or takes off it.
#[derive(Clone, Copy)]
pub enum ApproverEdit<'a> {
    Add(&'a str),
    Remove(&'a str),
    /// Refuses someone whom separation of duties would stop from deciding the step.
    AddIfAllowedToDecide(&'a str),
    /// Refuses to drop a vote.
    RemoveUnlessVoted(&'a str),
}

impl<'a> ApproverEdit<'a> {
    fn apply(
        self,
        appeal: &mut Appeal,
        policy: &Policy,
        step: &str,
        admin: &'a Caller,
        reason: Option<String>,
        now: Time,
    ) -> Result<()> {
        let step = find_step(appeal, step)?;
        let change = |person| ApproverChange {
            step,
            person,
            actor: &admin.email,
            reason,
            now,
        };
        match self {
            Self::Add(person) => change(person).add(appeal),
            Self::Remove(person) => change(person).remove(appeal, policy),
            Self::AddIfAllowedToDecide(person) => {
                match Restriction::on(person, appeal, policy, step) {
                    Some(restriction) => Err(restriction.refusal(&policy.steps[step])),
                    None => change(person).add(appeal),
                }
            }
            Self::RemoveUnlessVoted(person) => {
                let has_voted = appeal.approvals[step].has_vote_of(person);
                // The removal's own refusals come first, so that no one confirms what would then fail.
                change(person).remove(appeal, policy)?;
                if has_voted {
                    let name = quote(&appeal.approvals[step].name);
                    let message = format!(
                        "removing {person} drops the approval that they gave the step {name}"
                    );
                    return Err(Error::refused(Reason::AlreadyVoted, message));
                }
                Ok(())
            }
        }
    }
}

impl Service {
    pub async fn appeal(&self, caller: &Caller, id: &str) -> Result<AppealWithGrant> {
        let appeal = self.store.appeal(id).await?.current_at(self.now());
        let with_grant = self.store.with_grant(appeal).await?;
        // The extended grant costs another read, so it is fetched only for a caller who needs it.
        if caller.may_read_appeal(&with_grant, None).is_err() {
            let extended = self.extended_by(&with_grant.appeal).await?;
            caller.may_read_appeal(&with_grant, extended.as_ref())?;
        }
        Ok(with_grant)
    }

    /// The current state of the grant that the appeal extends, if it is an extension.
    pub async fn extended_by(&self, appeal: &Appeal) -> Result<Option<Grant>> {
        match &appeal.extends {
            Some(id) => self.store.grant(id).await.map(Some),
            None => Ok(None),
        }
    }

    /// The id of the appeal that extends this grant, or is waiting to.
    pub async fn extension_of(&self, grant: &Grant) -> Result<Option<String>> {
        if let (GrantPhase::Replaced { .. }, Some(revocation)) =
            (grant.phase(self.now()), &grant.revocation)
            && let Some(reason) = &revocation.reason
            && let Some(id) = reason.strip_prefix(EXTENDED_BY)
        {
            return Ok(Some(self.store.grant(id).await?.appeal_id));
        }
        let slot = self.store.slot(grant.into()).await?;
        let others = slot.appeal_ids().filter(|id| *id != grant.appeal_id);
        let others: Vec<_> = others.collect();
        let mut appeals = self.store.appeals(&others).await?.into_iter();
        let extension = appeals.find(|appeal| appeal.extends.as_ref() == Some(&grant.id));
        Ok(extension.map(|appeal| appeal.id))
    }

    /// One page of the appeal's history, followed by its grant's. An appeal with a grant never changes again, so
    /// positions are stable between pages.
    pub async fn history(
        &self,
        caller: &Caller,
        id: &str,
        size: usize,
        token: Option<&str>,
    ) -> Result<Page<Entry>> {
        let after: u64 = token.map(decode_token).transpose()?.unwrap_or(0);
        self.retry_on_conflict(|| async {
            let AppealWithGrant { appeal, grant } = self.appeal(caller, id).await?;
            let mut items = self.store.appeal_history(&appeal, after, size).await?;
            let mut total = appeal.journal.revision();
            if let Some(grant) = grant {
                items.extend(
                    self.store
                        .grant_history(&grant, after.saturating_sub(total), size - items.len())
                        .await?,
                );
                total += grant.journal.revision();
            }
            cut_to_page_size(&mut items);
            let next_token =
                Some(after.saturating_add(items.len() as u64)).filter(|reached| *reached < total);
            let next_token = next_token.as_ref().map(encode_token).transpose()?;
            Ok(Page {
                items,
                total: Total::Exactly(total as usize),
                next_token,
            })
        })
        .await
    }

    pub async fn vote(
        &self,
        caller: &Caller,
        id: &str,
        step: &str,
        action: Verdict,
        reason: Option<String>,
    ) -> Result<AppealWithGrant> {
        self.vote_for(caller, id, step, action, None, reason).await
    }

    /// A vote that, with a `duration`, approves for less time than was requested.
    pub async fn vote_for(
        &self,
        caller: &Caller,
        id: &str,
        step: &str,
        action: Verdict,
        duration: Option<WrittenDuration>,
        reason: Option<String>,
    ) -> Result<AppealWithGrant> {
        if duration.is_some() && action == Verdict::Reject {
            return Err(Error::invalid("goes only with an approval").at("duration"));
        }
        let reason = text::reason(reason)?;
        self.change_appeal(id, |appeal, policy, now| {
            caller.may_attempt_vote(appeal)?;
            let vote = Vote {
                actor: caller.email.clone(),
                action,
                duration: duration.clone(),
                reason: reason.clone(),
                created_at: now,
            };
            actions::vote(appeal, policy, find_step(appeal, step)?, vote)
        })
        .await
    }

    pub async fn cancel(
        &self,
        caller: &Caller,
        id: &str,
        reason: Option<String>,
    ) -> Result<AppealWithGrant> {
        let reason = text::reason(reason)?;
        let appeal = self.store.appeal(id).await?;
        caller.may_cancel(&appeal, self.extended_by(&appeal).await?.as_ref())?;
        self.change_appeal(id, |appeal, _, now| {
            actions::cancel(appeal, &caller.email, reason.clone(), now)
        })
        .await
    }

    pub async fn edit_approvers(
        &self,
        caller: &Caller,
        id: &str,
        step: &str,
        edit: ApproverEdit<'_>,
        reason: Option<String>,
    ) -> Result<AppealWithGrant> {
        caller.must_be_admin("change approvers")?;
        let reason = text::reason(reason)?;
        self.change_appeal(id, |appeal, policy, now| {
            edit.apply(appeal, policy, step, caller, reason.clone(), now)
        })
        .await
    }

    /// Makes the checks of [`Service::edit_approvers`] on a copy of the appeal.
    pub async fn check_approver_edit(
        &self,
        caller: &Caller,
        appeal: &Appeal,
        step: &str,
        edit: ApproverEdit<'_>,
    ) -> Result<()> {
        caller.must_be_admin("change approvers")?;
        let policy = self.store.cached_policy(&appeal.policy, None).await?;
        edit.apply(&mut appeal.clone(), &policy, step, caller, None, self.now())
    }

    async fn change_appeal(
        &self,
        id: &str,
        change: impl Fn(&mut Appeal, &Policy, Time) -> Result<()>,
    ) -> Result<AppealWithGrant> {
        let directory_answers = DirectoryAnswers::default();
        self.retry_on_conflict(|| async {
            let before = self.store.appeal(id).await?;
            let policy = self.store.cached_policy(&before.policy, None).await?;
            let now = self.now();
            let mut appeal = before.clone().current_at(now);
            change(&mut appeal, &policy, now)?;
            record_restricted_approvers(&mut appeal, &policy);
            let mut transaction = Transaction::default();
            if appeal.is_pending() {
                transaction.appeal(&appeal, Some(&before))?;
            } else {
                let closed = self.close(&mut appeal, &before, &policy, &directory_answers);
                transaction = closed.await?.transaction;
            }
            self.store.commit(transaction).await?;
            Ok(appeal.into())
        })
        .await
    }

    /// Builds the transaction that decides, cancels or starts an appeal. An approval and a start are checked
    /// alike, and create the grant unless the start is still ahead.
    async fn close<'a>(
        &'a self,
        appeal: &mut Appeal,
        before: &Appeal,
        policy: &Policy,
        directory_answers: &'a DirectoryAnswers,
    ) -> Result<Decision<'a>> {
        let is_approved = appeal.status == AppealStatus::Approved;
        let slots = [SlotId::from(before)];
        let creator = is_approved.then_some(&*before.created_by);
        let (state, mut offboardings) = tokio::try_join!(
            self.store.request_state(&slots, None),
            self.store.offboardings(creator.as_slice())
        )?;
        let mut decision = Decision::new(
            self,
            directory_answers,
            state.catalog.clone(),
            appeal.updated_at,
        );
        let state = state.only_slot()?;
        if state.slot.pending.as_ref() != Some(&appeal.id) {
            return Err(Error::raced());
        }
        decision.claimed.insert(state.slot.id.clone());
        decision.locks_catalog = true;
        if is_approved {
            let offboarding = offboardings.pop();
            let checked = decision.recheck(appeal, policy, &state, offboarding.as_ref());
            let (resource, provider) = checked.await?;
            let transaction = &mut decision.transaction;
            transaction.catalog_is_unchanged(&resource, &provider);
            transaction.not_offboarded_since(&appeal.created_by, offboarding.as_ref());
        }
        decision
            .stage_appeal(appeal, Some(before), policy, state.slot)
            .await?;
        Ok(decision)
    }
}

/// Drops the entries past the page's size limit. A thousand long reasons would not fit in a response.
fn cut_to_page_size(entries: &mut Vec<Entry>) {
    let mut bytes = 0;
    entries.retain(|entry| {
        bytes += size_of(entry);
        bytes <= PAGE_BYTES
    });
}
