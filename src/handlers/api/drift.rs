//! The routes that compare a provider's target with its grants.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::lists::PageQuery;
use super::route::{Call, IdPath, Nothing};
use crate::domain::Input;
use crate::domain::lists::listing::page_size;
use crate::domain::provisioning::finding::{self, FindingKind};
use crate::error::Result;
use crate::handlers::views::OpenEnum;
use crate::time::Time;

/// The state of a provider's comparison, and one page of its findings.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Drift {
    /// When the last finished run started. Absent if none has finished.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checked_at: Option<Time>,
    /// Whether the findings, over all pages, are the whole result: a run has read every resource, and no other is in progress.
    pub is_complete: bool,
    /// The id of the run in progress. Repeat the `POST` with it, or leave the rest to the sweep.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run_id: Option<String>,
    /// How many of the catalog's resources the run in progress, or else the last run, has compared.
    pub compared_resources: usize,
    /// How many resources that run could not read. They keep their earlier findings.
    pub unread_resources: usize,
    /// Why the first few of those could not be read.
    pub errors: Vec<String>,
    pub findings: Vec<Finding>,
    /// Empty on the last page.
    pub next_page_token: String,
}

/// One difference between the target and the grants.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Finding {
    /// `unmanaged` is access that no live grant explains. `missing` is a live grant's access that is gone.
    pub kind: OpenEnum<FindingKind>,
    /// An address or, if the target has none for the account, the target's own id.
    pub account_id: String,
    /// `user`, `service_account`, `group`, `domain` or `other`.
    pub account_type: String,
    /// The display name of an account whose id is not an address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub account_name: Option<String>,
    pub provider_id: String,
    pub resource_id: String,
    pub resource_urn: String,
    pub resource_name: String,
    pub permission: String,
    /// The expression that limits unmanaged access, cut to 500 characters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub condition: Option<String>,
    /// The grant whose access is missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant_id: Option<String>,
    /// When a run first saw it.
    pub found_at: Time,
}

/// The options for comparing a provider's target with its grants.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CompareBody {
    /// The `run_id` of an earlier response. With it, the request starts no new run if that one has finished.
    run_id: Option<String>,
}

impl Input for CompareBody {}

pub async fn compare(call: Call<IdPath>, _: Nothing, body: CompareBody) -> Result<Drift> {
    let provisioner = call.service.provisioner();
    provisioner
        .compare(&call.caller, &call.path.id, body.run_id.as_deref())
        .await?;
    page(&call, page_size(None)?, None).await
}

pub async fn read(call: Call<IdPath>, query: PageQuery, _: Nothing) -> Result<Drift> {
    page(&call, page_size(query.size)?, query.page_token.as_deref()).await
}

async fn page(call: &Call<IdPath>, size: usize, token: Option<&str>) -> Result<Drift> {
    let provisioner = call.service.provisioner();
    let report = provisioner
        .drift(&call.caller, &call.path.id, size, token)
        .await?;
    let job = report.job;
    let running = job.run.as_ref().map(|run| &run.result);
    let result = running.or(job.last.as_ref()).cloned().unwrap_or_default();
    Ok(Drift {
        checked_at: job.last.as_ref().map(|last| last.started_at),
        is_complete: job.is_complete(),
        run_id: running.map(|result| result.run_id.clone()),
        compared_resources: result.compared,
        unread_resources: result.unread,
        errors: result.errors,
        findings: report.findings.into_iter().map(Into::into).collect(),
        next_page_token: report.next_page_token.unwrap_or_default(),
    })
}

impl From<finding::Finding> for Finding {
    fn from(finding: finding::Finding) -> Self {
        Self {
            kind: finding.kind.into(),
            account_id: finding.holder.account_id,
            account_type: finding.holder.account_type,
            account_name: finding.holder.name,
            provider_id: finding.provider_id,
            resource_id: finding.resource_id,
            resource_urn: finding.resource_urn,
            resource_name: finding.resource_name,
            permission: finding.permission,
            condition: finding.condition,
            grant_id: finding.grant_id,
            found_at: finding.found_at,
        }
    }
}
