//! The routes of one appeal.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::lists::PageQuery;
use super::preview::{ApprovalPreview, refusal_or_preview};
use super::route::{Call, IdPath, Nothing, record_id};
use crate::domain::Input;
use crate::domain::appeals::appeal::Verdict;
use crate::domain::grants::grant::AppealWithGrant;
use crate::domain::lists::listing::page_size;
use crate::domain::permissions::Caller;
use crate::domain::requests::request::AppealRequest;
use crate::error::{At, Result};
use crate::handlers::exchange::header_text;
use crate::handlers::views::{Appeal, HistoryEntry, PageInfo, split};
use crate::identity::email;
use crate::service::{ApproverEdit, CreatedAppeal};
use crate::text::Name;
use crate::time::WrittenDuration;

/// The path of a route for one step of an appeal.
#[derive(Deserialize)]
pub struct StepPath {
    #[serde(deserialize_with = "record_id")]
    id: String,
    /// The step's name, or its approval's id.
    step: String,
}

/// The path of a route for one approver of a step.
#[derive(Deserialize)]
pub struct ApproverPath {
    #[serde(deserialize_with = "record_id")]
    id: String,
    step: String,
    email: String,
}

/// The query parameters of Create Appeal.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateQuery {
    /// The same as `dry_run` in the body.
    #[serde(default)]
    dry_run: bool,
}

/// The appeals that one request created.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Created {
    /// One appeal for each entry of `resources`, in order.
    pub appeals: Vec<Appeal>,
    /// The additional appeals that the policies' requirements created.
    pub required_appeals: Vec<Appeal>,
    /// If true, nothing was stored and the ids refer to no record.
    pub dry_run: bool,
}

/// A response that holds one appeal.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct OneAppeal {
    pub appeal: Appeal,
    /// Set only when an approver reads an appeal that waits for them and can be approved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_preview: Option<ApprovalPreview>,
}

/// The optional reason for a change.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReasonInput {
    /// The reason, which is recorded in the history.
    pub reason: Option<String>,
}

impl Input for ReasonInput {
    const IGNORED: &[&str] = &["id"];
}

/// An approver's decision on a step.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct VoteBody {
    action: Verdict,
    /// Approves for less time than was requested. The shortest that any approver gives decides the end.
    duration: Option<WrittenDuration>,
    reason: Option<String>,
}

impl Input for VoteBody {
    const IGNORED: &[&str] = &["id", "approval_name"];
}

/// The approver to add or remove.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ApproverInput {
    email: String,
    reason: Option<String>,
}

impl Input for ApproverInput {
    const IGNORED: &[&str] = &["appeal_id", "approval_id"];
}

/// One page of the history of an appeal and its grant.
#[derive(Serialize, JsonSchema)]
pub struct History {
    /// The changes, oldest first.
    history: Vec<HistoryEntry>,
    #[serde(flatten)]
    page_info: PageInfo,
}

pub async fn create(call: Call, query: CreateQuery, mut request: AppealRequest) -> Result<Created> {
    request.dry_run |= query.dry_run;
    let key = header_text(&call.headers, "idempotency-key")
        .as_deref()
        .map(Name::new)
        .transpose()
        .at("Idempotency-Key")?;
    let created = call
        .service
        .create_appeals(&call.caller, &request, key.as_deref())
        .await?;
    let (appeals, required_appeals) = created
        .into_iter()
        .map(|created| with_evaluations(created, &call.caller))
        .partition(|appeal| appeal.required_by.is_none());
    Ok(Created {
        appeals,
        required_appeals,
        dry_run: request.dry_run,
    })
}

/// The appeal as of its creation, so that a repeated request gets the same response. A dry run adds its evaluations.
fn with_evaluations(
    CreatedAppeal {
        appeal,
        evaluations,
    }: CreatedAppeal,
    viewer: &Caller,
) -> Appeal {
    let made_at = appeal.updated_at;
    // An extension keeps the grant's owner. A dry run leaves no trace, so it must not tell a stranger who that is.
    let is_dry_run = evaluations.is_some();
    let hides_owner =
        is_dry_run && appeal.replaces.is_some() && !viewer.sees_what_it_replaces(&appeal);
    let mut appeal = Appeal::new(appeal.into(), viewer, made_at);
    if let Some(grant) = appeal.grant.as_mut().filter(|_| hides_owner) {
        grant.owner.clear();
    }
    for (step, approval) in appeal.approvals.iter_mut().enumerate() {
        approval.evaluations = evaluations.as_ref().map(|all| {
            all.iter()
                .filter(|one| one.step == step)
                .map(Into::into)
                .collect()
        });
    }
    appeal
}

pub async fn read(call: Call<IdPath>, _: Nothing, _: Nothing) -> Result<OneAppeal> {
    let found = call.service.appeal(&call.caller, &call.path.id).await?;
    let (refusal, preview) = refusal_or_preview(&call.service, &call.caller, &found.appeal).await?;
    let grants = Vec::from_iter(&found.grant);
    let usage = call
        .service
        .usage_of(&grants, call.service.now())
        .await?
        .pop()
        .flatten();
    let mut response = respond(found, &call);
    response.appeal.grant = response.appeal.grant.map(|grant| grant.with_usage(usage));
    response.approval_preview = preview;
    let refusal = refusal.map(|refusal| refusal.message);
    if response.appeal.is_scheduled {
        response.appeal.cannot_start = refusal;
    } else {
        response.appeal.cannot_be_approved = refusal;
    }
    Ok(response)
}

pub async fn history(call: Call<IdPath>, query: PageQuery, _: Nothing) -> Result<History> {
    let size = page_size(query.size)?;
    let token = query.page_token.as_deref();
    let (history, page_info) = split(
        call.service
            .history(&call.caller, &call.path.id, size, token)
            .await?,
        HistoryEntry::from,
    );
    Ok(History { history, page_info })
}

pub async fn grant_history(call: Call<IdPath>, query: PageQuery, _: Nothing) -> Result<History> {
    let (size, token) = (page_size(query.size)?, query.page_token.as_deref());
    let page = call
        .service
        .grant_history(&call.caller, &call.path.id, size, token);
    let (history, page_info) = split(page.await?, HistoryEntry::from);
    Ok(History { history, page_info })
}

pub async fn cancel(
    call: Call<IdPath>,
    _: Nothing,
    ReasonInput { reason }: ReasonInput,
) -> Result<OneAppeal> {
    let appeal = call
        .service
        .cancel(&call.caller, &call.path.id, reason)
        .await?;
    Ok(respond(appeal, &call))
}

pub async fn vote(
    call: Call<StepPath>,
    _: Nothing,
    VoteBody {
        action,
        duration,
        reason,
    }: VoteBody,
) -> Result<OneAppeal> {
    let appeal = call
        .service
        .vote_for(
            &call.caller,
            &call.path.id,
            &call.path.step,
            action,
            duration,
            reason,
        )
        .await?;
    Ok(respond(appeal, &call))
}

pub async fn add_approver(
    call: Call<StepPath>,
    _: Nothing,
    new: ApproverInput,
) -> Result<OneAppeal> {
    let person = email(&new.email).at("email")?;
    let edit = ApproverEdit::Add(&person);
    let appeal = call
        .service
        .edit_approvers(
            &call.caller,
            &call.path.id,
            &call.path.step,
            edit,
            new.reason,
        )
        .await?;
    Ok(respond(appeal, &call))
}

pub async fn remove_approver(
    call: Call<ApproverPath>,
    ReasonInput { reason }: ReasonInput,
    _: Nothing,
) -> Result<OneAppeal> {
    let edit = ApproverEdit::Remove(&call.path.email);
    let appeal = call
        .service
        .edit_approvers(&call.caller, &call.path.id, &call.path.step, edit, reason)
        .await?;
    Ok(respond(appeal, &call))
}

/// Takes the address from the query, because an HTTP API decodes the path and cuts it at a `?`.
pub async fn remove_named_approver(
    call: Call<StepPath>,
    named: ApproverInput,
    _: Nothing,
) -> Result<OneAppeal> {
    let edit = ApproverEdit::Remove(named.email.trim());
    let appeal = call
        .service
        .edit_approvers(
            &call.caller,
            &call.path.id,
            &call.path.step,
            edit,
            named.reason,
        )
        .await?;
    Ok(respond(appeal, &call))
}

fn respond<P>(with_grant: AppealWithGrant, call: &Call<P>) -> OneAppeal {
    OneAppeal {
        appeal: Appeal::new(with_grant, &call.caller, call.service.now()),
        approval_preview: None,
    }
}
