//! The commands that act on one step of an appeal: deciding it, and changing its approvers.

use serde::Deserialize;
use serde_json::json;

use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::cli::terminal::{Confirmation, note};
use crate::domain::appeals::appeal::{AppealStatus, ApprovalStatus, Verdict};
use crate::error::{Error, Reason, Result, quote};
use crate::handlers::api::appeals::OneAppeal;
use crate::handlers::views::{Appeal, Approval};
use crate::identity::{is_among, same_account};
use crate::integrations::http::encode;
use crate::text::canonical_id;

/// The arguments that name a step, and the reason for acting on it.
#[derive(clap::Args)]
pub struct StepArgs {
    appeal: String,
    /// The step's name; by default, the pending step
    #[arg(long, allow_hyphen_values = true)]
    step: Option<String>,
    #[arg(long)]
    reason: Option<String>,
}

// The subcommands of `appeals approver`. Clap would show a doc comment here as that command's description.
#[derive(clap::Subcommand)]
pub enum ApproverCommand {
    /// Add an approver to a step
    Add {
        #[command(flatten)]
        step: StepArgs,
        #[arg(value_name = "EMAIL", allow_hyphen_values = true)]
        person: String,
    },
    /// Remove an approver from a step. If they have approved it, their vote stops counting
    Remove {
        #[command(flatten)]
        step: StepArgs,
        #[arg(value_name = "EMAIL", allow_hyphen_values = true)]
        person: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

#[derive(Deserialize)]
struct Vote {
    actor: String,
}

pub async fn read_appeal(client: &Client, id: &str) -> Result<Response<OneAppeal>> {
    client.get(&format!("/appeals/{}", encode(id)), &[]).await
}

impl StepArgs {
    pub async fn approve(
        self,
        client: &Client,
        duration: Option<String>,
        confirmation: Confirmation,
        as_json: bool,
    ) -> Result<Response<OneAppeal>> {
        let (found, index) = self.find(client).await?;
        if self.step.is_none()
            && confirmation.is_possible(as_json)
            && let Some(warning) = second_step_warning(&found, index, client.email())
        {
            note(warning);
            confirmation.ask("Approve that step too?")?;
        }
        self.vote(
            client,
            &found.appeal.approvals[index],
            Verdict::Approve,
            duration,
        )
        .await
    }

    pub async fn reject(self, client: &Client) -> Result<Response<OneAppeal>> {
        let (found, index) = self.find(client).await?;
        self.vote(
            client,
            &found.appeal.approvals[index],
            Verdict::Reject,
            None,
        )
        .await
    }

    async fn vote(
        &self,
        client: &Client,
        step: &Approval,
        action: Verdict,
        duration: Option<String>,
    ) -> Result<Response<OneAppeal>> {
        let mut body = json!({"action": action, "reason": self.reason});
        // An older server refuses the key, so it is sent only when it is needed.
        if let Some(duration) = duration {
            body["duration"] = duration.into();
        }
        client.call("POST", &self.path(step), &[], &body).await
    }

    /// The appeal, and the position of the step that the arguments mean.
    async fn find(&self, client: &Client) -> Result<(Response<OneAppeal>, usize)> {
        let found = read_appeal(client, &self.appeal).await?;
        let index = match &self.step {
            Some(name) => named_step(&found.appeal, name)?,
            None => pending_step(&found.appeal)?,
        };
        Ok((found, index))
    }

    /// Names the step by its id, because the gateway would split a name that has a slash.
    fn path(&self, step: &Approval) -> String {
        let (appeal, step) = (encode(&self.appeal), encode(&step.id));
        format!("/appeals/{appeal}/approvals/{step}")
    }
}

impl ApproverCommand {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<Response<OneAppeal>> {
        let (Self::Add { step, person } | Self::Remove { step, person, .. }) = &self;
        let email = person.trim();
        let (found, index) = step.find(client).await?;
        let approval = &found.appeal.approvals[index];
        let name = quote(&approval.name);
        let path = step.path(approval) + "/approvers";
        if let Self::Remove { confirmation, .. } = &self {
            let is_undecided = approval.status == ApprovalStatus::Pending;
            if is_undecided && is_among(email, &voters(&found, index)) {
                note(format_args!(
                    "warning: {email} has approved step {name}. Removing them drops that vote."
                ));
                if confirmation.is_possible(as_json) {
                    confirmation.ask("Remove them?")?;
                }
            }
            let reason = step.reason.as_deref().unwrap_or_default();
            let query = [("email", email), ("reason", reason)];
            return client.call("DELETE", &path, &query, &json!(null)).await;
        }
        let body = json!({"email": email, "reason": step.reason});
        let added = client.call::<OneAppeal>("POST", &path, &[], &body).await?;
        let is_barred = added.appeal.approvals.get(index).is_some_and(|step| {
            step.status == ApprovalStatus::Pending && !is_among(email, &step.waiting_for)
        });
        if is_barred {
            note(format_args!(
                "warning: {email} was added, but the policy does not let them decide step {name} of this appeal."
            ));
        }
        Ok(added)
    }
}

fn named_step(appeal: &Appeal, name_or_id: &str) -> Result<usize> {
    let steps = || appeal.approvals.iter();
    let by_name = steps().position(|step| &*step.name == name_or_id);
    by_name
        .or_else(|| steps().position(|step| step.id == canonical_id(name_or_id)))
        .ok_or_else(|| Error::not_found("step in this appeal named", name_or_id))
}

fn pending_step(appeal: &Appeal) -> Result<usize> {
    let mut steps = appeal.approvals.iter();
    let index = steps.position(|step| step.status == ApprovalStatus::Pending);
    index
        .filter(|_| appeal.status == AppealStatus::Pending)
        .ok_or_else(|| {
            let message = format!("the appeal is already {}", appeal.status.as_ref());
            Error::refused(Reason::AppealNotPending, message)
        })
}

fn voters(found: &Response<OneAppeal>, step: usize) -> Vec<String> {
    let votes = &found.json["appeal"]["approvals"][step]["votes"];
    let votes = Vec::<Vote>::deserialize(votes).unwrap_or_default();
    votes.into_iter().map(|vote| vote.actor).collect()
}

/// A warning if the caller has approved an earlier step and can decide this one, so that the command may be a
/// repeat. A token does not say who the `caller` is, and then anyone in that position counts.
fn second_step_warning(
    found: &Response<OneAppeal>,
    index: usize,
    caller: Option<&str>,
) -> Option<String> {
    let steps = &found.appeal.approvals;
    let may_be_caller = |person: &String| {
        is_among(person, &steps[index].waiting_for)
            && caller.is_none_or(|caller| same_account(caller, person))
    };
    (0..index).rev().find_map(|earlier| {
        let person = voters(found, earlier).into_iter().find(may_be_caller)?;
        Some(format!(
            "{person} has already approved step {}. This would approve step {}.",
            quote(&steps[earlier].name),
            quote(&steps[index].name)
        ))
    })
}
