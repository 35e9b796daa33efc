//! Approving and rejecting from Slack. A click is an ordinary vote by the user whom Slack names.

use std::time::Duration;

use super::Notifier;
use crate::domain::appeals::actions;
use crate::domain::appeals::appeal::{Appeal, Verdict, Vote};
use crate::domain::catalog::secret::SLACK_SIGNING_SECRET;
use crate::domain::notifications::message::SendError;
use crate::domain::notifications::rendered::StepRef;
use crate::domain::notifications::wording::title;
use crate::domain::people::People;
use crate::domain::permissions::Caller;
use crate::error::{Error, Kind, Reason, Result};
use crate::integrations::slack::signature::Signed;
use crate::integrations::slack::{Slack, blocks};

/// Slack waits three seconds for a response. Half of this time is for identifying the user who clicked.
pub const CLICK_TIME: Duration = Duration::from_millis(2900);

impl Notifier<'_> {
    pub async fn check_slack_signature(&self, signed: &Signed<'_>) -> Result<()> {
        let refusal = |message| {
            Err(Error::new(
                Kind::Unauthenticated,
                Reason::Unauthenticated,
                message,
            ))
        };
        if !signed.is_fresh(self.now()) {
            return refusal("X-Slack-Request-Timestamp must be within five minutes of now");
        }
        let secret = self
            .slack_before_commit()
            .secret(SLACK_SIGNING_SECRET)
            .await;
        if !signed.is_signed_with(&secret.map_err(|error| self.slack_failed(&error))?) {
            return refusal("X-Slack-Signature does not match");
        }
        Ok(())
    }

    /// Identifies the user who clicked. Slack is asked each time, so that a just-deactivated user is refused.
    pub async fn slack_caller(&self, user_id: &str) -> Result<Caller> {
        let found = self.slack_before_commit().address_of_member(user_id).await;
        let address = found.map_err(|error| self.slack_failed(&error))?.ok_or_else(|| {
            Error::forbidden("only full members of this workspace, with an email address, may decide from Slack")
        })?;
        Ok(self.app.staff.caller(address))
    }

    pub async fn vote_from_slack(
        &self,
        caller: &Caller,
        step_ref: &StepRef,
        verdict: Verdict,
        reason: Option<String>,
    ) -> Result<()> {
        let appeal = self.check_may_decide_in_slack(caller, step_ref).await?;
        let step = &appeal.approvals[step_ref.step].name;
        self.service
            .vote(caller, &appeal.id, step, verdict, reason)
            .await
            .map(drop)
    }

    /// Opens the rejection form. Nothing changes until the form is submitted.
    pub async fn ask_for_reason(
        &self,
        caller: &Caller,
        step_ref: &StepRef,
        trigger_id: &str,
    ) -> Result<()> {
        let appeal = self.check_may_decide_in_slack(caller, step_ref).await?;
        let what = format!("{}, for {}", title(&appeal), appeal.account.id);
        let slack = self.slack(self.store.deadline);
        let opened = slack
            .open_view(trigger_id, blocks::rejection_form(step_ref, &what))
            .await;
        opened.map_err(|error| self.slack_failed(&error))
    }

    /// Shows an ephemeral message, which only the user who clicked can see.
    pub async fn answer_click(&self, response_url: &str, text: &str) {
        let slack = self.slack(self.store.deadline);
        if let Err(error) = slack
            .respond_ephemerally(response_url, blocks::simple_message(text))
            .await
        {
            self.warn("a refusal could not be shown", None, &error);
        }
    }

    /// Returns the appeal if the caller can decide the step now and the step allows Slack approval. A policy
    /// version is immutable, so the Slack permission cannot change in a race. The vote checks everything else
    /// again.
    async fn check_may_decide_in_slack(
        &self,
        caller: &Caller,
        step_ref: &StepRef,
    ) -> Result<Appeal> {
        let now = self.now();
        let appeal = self
            .store
            .appeal(&step_ref.appeal_id)
            .await?
            .current_at(now);
        let is_a_step =
            caller.may_attempt_vote(&appeal).is_ok() && step_ref.step < appeal.approvals.len();
        if !is_a_step {
            return Err(Error::forbidden(
                "only a step's approvers may approve or reject it",
            ));
        }
        let policy = self.store.cached_policy(&appeal.policy, None).await?;
        let step = &policy.steps[step_ref.step].spec;
        if !step.allow_slack_approval {
            let message = format!("{} cannot be decided from Slack", step.label());
            return Err(Error::new(
                Kind::Forbidden,
                Reason::SlackApprovalNotAllowed,
                message,
            ));
        }
        let trial = Vote {
            actor: caller.email.clone(),
            action: Verdict::Reject,
            duration: None,
            reason: None,
            created_at: now,
        };
        actions::vote(
            &mut appeal.clone(),
            &policy,
            &People::default(),
            step_ref.step,
            trial,
        )?;
        Ok(appeal)
    }

    fn slack_before_commit(&self) -> Slack<'_> {
        let deadline = self.store.deadline.for_outside(CLICK_TIME, CLICK_TIME);
        self.slack(deadline)
    }

    fn slack_failed(&self, error: &SendError) -> Error {
        if let SendError::Misconfigured(_) = error {
            self.alarm("a channel is misconfigured", None, error);
        }
        Error::unavailable("Slack", error)
    }
}
