//! What an approval would lead to, found by casting the vote on a copy of the appeal and committing nothing.

use futures_util::future::try_join_all;

use super::approvers::Current;
use super::cast;
use super::decision::DirectoryAnswers;
use crate::domain::appeals::appeal::{Appeal, AppealStatus, Verdict, Vote};
use crate::domain::appeals::recheck::if_everyone_approved;
use crate::domain::people::People;
use crate::domain::permissions::Caller;
use crate::error::{Error, Kind, Result};
use crate::service::Service;
use crate::store::Transaction;

/// What would happen, as things stand, if one person approved one step.
pub struct ApprovalPreview {
    /// The appeal right after this approval.
    pub after: Appeal,
    /// The appeal as far as it would get if the remaining approvers approved too.
    pub forecast: Appeal,
    /// The appeals that the last approval would make through the policy's requirements. `None` if they could not
    /// be worked out.
    pub required: Option<Vec<Appeal>>,
    /// Why this approval, or the last one, would be refused.
    pub refusal: Option<Error>,
}

impl Service {
    /// The appeal as far as it would get if each step's approvers approved it.
    pub async fn forecast(&self, appeal: &Appeal) -> Result<Appeal> {
        if !appeal.is_pending() {
            return Ok(appeal.clone());
        }
        let policy = self.store.cached_policy(&appeal.policy, None).await?;
        let now = self.now();
        let forecast = |people: &People| if_everyone_approved(appeal, &policy, people, now);
        if !policy.reads_groups() && !appeal.approvals.iter().any(|step| step.deferred) {
            return Ok(forecast(&People::default()));
        }
        let mut current = self.current_of(appeal, None).await?;
        self.with_groups(&mut current.people, &current.catalog, forecast)
            .await
    }

    /// Previews the caller's approval of each of these steps, in order.
    pub async fn preview_approvals(
        &self,
        caller: &Caller,
        steps: &[(&Appeal, usize)],
    ) -> Result<Vec<ApprovalPreview>> {
        let appeals: Vec<_> = steps.iter().map(|(appeal, _)| *appeal).collect();
        let current = self.current(&appeals, Some(&caller.email)).await?;
        let mut previews = Vec::new();
        for (&(appeal, step), current) in steps.iter().zip(current) {
            previews.push(self.preview_approval(caller, appeal, step, current));
        }
        try_join_all(previews).await
    }

    async fn preview_approval(
        &self,
        caller: &Caller,
        appeal: &Appeal,
        step: usize,
        mut current: Current,
    ) -> Result<ApprovalPreview> {
        let refusal = self.refusal_of(appeal, &current).await?;
        let now = self.now();
        let vote = Vote {
            actor: caller.email.clone(),
            action: Verdict::Approve,
            duration: None,
            reason: None,
            created_at: now,
        };
        let preview = self.with_refresh(appeal, &mut current, now, |refresh| {
            let mut after = appeal.clone();
            refresh.apply(&mut after);
            let voted = cast(&mut after, refresh, step, vote.clone());
            if voted.is_err() {
                after = appeal.clone();
            }
            ApprovalPreview {
                forecast: if_everyone_approved(&after, refresh.policy, refresh.people, now),
                after,
                required: Some(Vec::new()),
                refusal: voted.err().or(refusal.clone()),
            }
        });
        let mut preview = preview.await?;
        if preview.refusal.is_some() || preview.forecast.status != AppealStatus::Approved {
            return Ok(preview);
        }

        let answers = DirectoryAnswers::default();
        let mut approved = preview.forecast.clone();
        match self
            .close(
                &mut approved,
                appeal,
                &current.policy,
                &answers,
                Transaction::default(),
            )
            .await
        {
            Ok(decision) => {
                let created = decision
                    .created
                    .into_iter()
                    .chain(decision.required_at_start);
                preview.required = Some(created.map(|created| created.appeal).collect());
            }
            // A directory that is down must not take the inbox with it. And a requirement that fails stops only the
            // last approval, so an admin may still fix it while earlier steps are decided.
            Err(error) => {
                let is_transient = matches!(
                    error.kind,
                    Kind::Unavailable | Kind::Internal | Kind::Aborted
                );
                let is_last = preview.after.status == AppealStatus::Approved;
                preview.required = None;
                preview.refusal = (is_last && !is_transient).then_some(error);
            }
        }
        Ok(preview)
    }
}
