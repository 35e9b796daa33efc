//! An appeal after it is made: reading it, deciding it and changing its approvers.

mod approvers;
mod create;
pub(super) mod decision;
mod idempotency;
pub(super) mod preview;
mod recheck;
mod refresh;
mod start;

use super::Service;
use super::appeals::decision::{Decision, DirectoryAnswers};
use crate::domain::appeals::actions::{self, ApproverChange, find_step};
use crate::domain::appeals::appeal::{Appeal, AppealStatus, Verdict, Vote};
use crate::domain::appeals::approvers::{Restriction, record_restricted_approvers};
use crate::domain::appeals::refresh::Refresh;
use crate::domain::catalog::policy::Policy;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::domain::grants::phase::GrantPhase;
use crate::domain::grants::slot::{EXTENDED_BY, SlotId};
use crate::domain::journal::Entry;
use crate::domain::lists::listing::{Page, Total, decode_token, encode_token};
use crate::domain::permissions::Caller;
use crate::error::{Error, Kind, Reason, Result, quote};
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
        step: usize,
        admin: &'a Caller,
        reason: Option<String>,
        now: Time,
    ) -> Result<()> {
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
            history_page(items, after, total)
        })
        .await
    }

    /// One page of a grant's own history, which is all that an imported grant has.
    pub async fn grant_history(
        &self,
        caller: &Caller,
        id: &str,
        size: usize,
        token: Option<&str>,
    ) -> Result<Page<Entry>> {
        let after: u64 = token.map(decode_token).transpose()?.unwrap_or(0);
        self.retry_on_conflict(|| async {
            let grant = self.grant(caller, id).await?;
            let items = self.store.grant_history(&grant, after, size).await?;
            history_page(items, after, grant.journal.revision())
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
        self.change_step(caller, id, |appeal, refresh| {
            refresh.people.check_not_blocked(&caller.email)?;
            caller.may_attempt_vote(appeal)?;
            let vote = Vote {
                actor: caller.email.clone(),
                action,
                duration: duration.clone(),
                reason: reason.clone(),
                created_at: refresh.now,
            };
            let step = find_step(appeal, step)?;
            cast(appeal, refresh, step, vote).map(|()| step)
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
        let answers = DirectoryAnswers::default();
        self.retry_on_conflict(|| async {
            let before = self.store.appeal(id).await?;
            let policy = self.store.cached_policy(&before.policy, None).await?;
            let now = self.now();
            let mut appeal = before.clone().current_at(now);
            actions::cancel(&mut appeal, &caller.email, reason.clone(), now)?;
            let closed = self.close(
                &mut appeal,
                &before,
                &policy,
                &answers,
                Transaction::default(),
            );
            self.store.commit(closed.await?.transaction).await?;
            Ok(appeal.into())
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
        self.check_may_be_added(edit).await?;
        self.change_step(caller, id, |appeal, refresh| {
            let step = find_step(appeal, step)?;
            edit.apply(
                appeal,
                refresh.policy,
                step,
                caller,
                reason.clone(),
                refresh.now,
            )?;
            Ok(step)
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
        self.check_may_be_added(edit).await?;
        let step = find_step(appeal, step)?;
        edit.apply(&mut appeal.clone(), &policy, step, caller, None, self.now())
    }

    async fn check_may_be_added(&self, edit: ApproverEdit<'_>) -> Result<()> {
        let (ApproverEdit::Add(person) | ApproverEdit::AddIfAllowedToDecide(person)) = edit else {
            return Ok(());
        };
        self.check_not_blocked(person)
            .await
            .map_err(|error| match error.kind {
                Kind::Forbidden => Error::refused(error.reason, error.message),
                _ => error,
            })
    }

    /// Refreshes an appeal's approvers, lets `change` act on the step whose index it returns, and commits both.
    async fn change_step(
        &self,
        caller: &Caller,
        id: &str,
        change: impl Fn(&mut Appeal, &Refresh<'_>) -> Result<usize>,
    ) -> Result<AppealWithGrant> {
        let answers = DirectoryAnswers::default();
        self.retry_on_conflict(|| async {
            let before = self.store.appeal(id).await?;
            let mut current = self.current_of(&before, Some(&caller.email)).await?;
            let now = self.now();
            let changed = self.with_refresh(&before, &mut current, now, |refresh| {
                let mut appeal = before.clone().current_at(now);
                refresh.apply(&mut appeal);
                change(&mut appeal, refresh).map(|step| (appeal, step))
            });
            let (mut appeal, step) = changed.await??;
            record_restricted_approvers(&mut appeal, &current.policy);
            let mut transaction = current.guard_votes(&appeal, step);
            if appeal.is_pending() {
                transaction.appeal(&appeal, Some(&before))?;
            } else {
                let closed =
                    self.close(&mut appeal, &before, &current.policy, &answers, transaction);
                transaction = closed.await?.transaction;
            }
            self.store.commit(transaction).await?;
            Ok(appeal.into())
        })
        .await
    }

    /// Builds the transaction that decides, cancels or starts an appeal. An approval and a start are checked
    /// alike, and create the grant unless the start is still ahead. `guards` has the conditions on what the caller
    /// has read. They go first, so that they stand in for those on a later read of the same item.
    async fn close<'a>(
        &'a self,
        appeal: &mut Appeal,
        before: &Appeal,
        policy: &Policy,
        directory_answers: &'a DirectoryAnswers,
        guards: Transaction,
    ) -> Result<Decision<'a>> {
        let is_approved = appeal.status == AppealStatus::Approved;
        let slots = [SlotId::from(before)];
        let addresses = [&*before.created_by, &*before.account.id];
        let mut state = self
            .store
            .request_state_of(&slots, &addresses, None)
            .await?;
        let mut decision = Decision::new(
            self,
            directory_answers,
            state.catalog.clone(),
            appeal.updated_at,
        );
        decision.people = std::mem::take(&mut state.people);
        decision.transaction = guards;
        let state = state.only_slot()?;
        if state.slot.pending.as_ref() != Some(&appeal.id) {
            return Err(Error::raced());
        }
        decision.claimed.insert(state.slot.id.clone());
        decision.locks_catalog = true;
        if is_approved {
            let (resource, provider) = decision.recheck(appeal, policy, &state).await?;
            decision
                .transaction
                .catalog_is_unchanged(&resource, &provider);
        }
        decision
            .stage_appeal(appeal, Some(before), policy, state.slot)
            .await?;
        if is_approved {
            for address in addresses {
                decision
                    .transaction
                    .person_is_unchanged(&decision.people, address);
            }
        }
        Ok(decision)
    }
}

/// Casts a vote on an appeal that has just been refreshed.
fn cast(appeal: &mut Appeal, refresh: &Refresh<'_>, step: usize, vote: Vote) -> Result<()> {
    actions::vote(appeal, refresh.policy, refresh.people, step, vote)?;
    // A step that resolves its approvers on being reached has read the appeal's old copy of the resource.
    refresh.apply(appeal);
    Ok(())
}

/// `items` follow entry number `after`, in a history of `total` entries.
fn history_page(mut items: Vec<Entry>, after: u64, total: u64) -> Result<Page<Entry>> {
    cut_to_page_size(&mut items);
    let reached = Some(after.saturating_add(items.len() as u64)).filter(|reached| *reached < total);
    Ok(Page {
        items,
        total: Total::Exactly(total as usize),
        next_token: reached.as_ref().map(encode_token).transpose()?,
    })
}

/// Drops the entries past the page's size limit. A thousand long reasons would not fit in a response.
fn cut_to_page_size(entries: &mut Vec<Entry>) {
    let mut bytes = 0;
    entries.retain(|entry| {
        bytes += size_of(entry);
        bytes <= PAGE_BYTES
    });
}
