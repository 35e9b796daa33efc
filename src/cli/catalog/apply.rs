//! `appeals apply`. It adds and updates, and deletes what the files leave out only with `--prune`.

use std::collections::HashMap;
use std::path::PathBuf;

use futures_util::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::check::{Purpose, review};
use super::files::Catalog;
use super::group_plan::unsynced_groups;
use super::plan::{Parent, Plan, Record, Write, to_body};
use super::prune::Pruning;
use super::report::Report;
use crate::cli::client::Client;
use crate::cli::terminal::{Confirmation, note, print_json, print_line};
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::resource::{Draft, Identity};
use crate::error::{Error, Result, choices};
use crate::handlers::api::resources::{OneResource, SavedResources};
use crate::integrations::http::encode;

const RESOURCES_PER_REQUEST: usize = 30;
/// Kept low, because one provider's resources share a partition of an index.
const PARALLEL_WRITES: usize = 2;
const PROGRESS_EVERY: usize = 250;

/// The arguments of `appeals apply`.
#[derive(clap::Args)]
pub struct Apply {
    /// YAML or JSON files, or folders of them
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// Show the plan and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also delete what the files do not hold, except policies and discovered resources. It asks first, or needs --yes
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    confirmation: Confirmation,
    /// The reason to record in the catalog's history
    #[arg(long, default_value = "appeals apply")]
    reason: String,
}

impl Apply {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        let outcome = self.execute(client, as_json).await?;
        if as_json {
            print_json(&outcome);
        }
        Ok(())
    }

    /// Prints the text form as it goes, unless `as_json` is set. Returns the JSON form.
    pub async fn execute(&self, client: &Client, as_json: bool) -> Result<Value> {
        let mut catalog = Catalog::load(&self.paths)?;
        let findings = review(&mut catalog, Purpose::Apply);
        findings.iter().for_each(note);
        if findings.iter().any(|finding| finding.is_fault) {
            return Err(Error::invalid(
                "the files have errors, so nothing was changed",
            ));
        }
        let plan = Plan::make(&catalog, client).await?;
        plan.warnings.iter().for_each(note);
        let pruning = match self.prune {
            true => Some(Pruning::plan(&catalog, client).await?),
            false => None,
        };
        let report = Report {
            plan: &plan,
            pruning: pruning.as_ref(),
            is_dry_run: self.dry_run,
        };
        if !as_json {
            report.lines().iter().for_each(print_line);
        }
        if let Some(pruning) = &pruning {
            self.confirm(pruning, as_json)?;
        }
        let mut outcome = report.to_json();
        if !self.dry_run {
            self.write(&plan, client).await?;
            if let Some(pruning) = &pruning {
                pruning.carry_out(client, &self.reason).await?;
            }
            let unsynced = unsynced_groups(&catalog, client).await?;
            unsynced.iter().for_each(note);
            if unsynced.iter().any(|finding| finding.is_fault) {
                return Err(Error::invalid(
                    "the files were applied, but a group's source could not be read; correct it, or run `appeals groups sync ID`",
                ));
            }
            outcome["stale_groups"] = json!(unsynced);
        }
        if !as_json {
            print_line(report.totals());
        }
        Ok(outcome)
    }

    /// Says what pruning leaves, and gets consent for what it deletes.
    fn confirm(&self, pruning: &Pruning, as_json: bool) -> Result<()> {
        if !pruning.kept_policies.is_empty() {
            note(format_args!(
                "Policies are never deleted, so these stay although the files do not hold them: {}",
                choices(&pruning.kept_policies)
            ));
        }
        if !pruning.kept_groups.is_empty() {
            note(format_args!(
                "These groups stay too, because those policies name them: {}",
                choices(&pruning.kept_groups)
            ));
        }
        if pruning.deletions.is_empty() {
            return Ok(());
        }
        note(
            "What is deleted cannot be requested or approved. Its grants stay until they end or are revoked.",
        );
        if self.dry_run {
            return Ok(());
        }
        let question = format!("Apply the files, and delete {}?", pruning.deletions.len());
        self.confirmation.require(&question, as_json)
    }

    async fn write(&self, plan: &Plan<'_>, client: &Client) -> Result<()> {
        let total = plan.writes().count();
        // The bar is drawn only on a terminal. Elsewhere, a line is printed every `PROGRESS_EVERY` writes.
        let bar = ProgressBar::new(total as u64).with_finish(ProgressFinish::AndClear);
        let progress = |done: usize| {
            bar.inc(1);
            if bar.is_hidden() && done.is_multiple_of(PROGRESS_EVERY) {
                note(format_args!("{done} of {total} written"));
            }
        };
        carry_out(plan, client, &self.reason, progress).await
    }
}

/// Sends the plan's writes, stage by stage. `progress` gets the number of writes done so far.
pub async fn carry_out(
    plan: &Plan<'_>,
    client: &Client,
    reason: &str,
    progress: impl Fn(usize),
) -> Result<()> {
    for provider in &plan.source_providers {
        let (method, path, body) = provider_request(&provider.config, provider.exists)?;
        let query = [("reason", reason)];
        let sent = client
            .call::<IgnoredAny>(method, &path, &query, &body)
            .await;
        let context =
            "saving the provider's provisioning block ahead of the groups that are read from it";
        sent.map_err(|error| provider.source.blame(error).because(context))?;
    }
    let mut done = 0;
    let mut new_ids = HashMap::new();
    for stage in &plan.stages {
        let parents = new_ids.clone();
        let sends = stage
            .chunks(RESOURCES_PER_REQUEST)
            .map(async |batch| (batch, send_batch(batch, client, reason, &parents).await));
        let mut results = stream::iter(sends).buffer_unordered(PARALLEL_WRITES);
        while let Some((batch, saved_ids)) = results.next().await {
            for (position, write) in batch.iter().enumerate() {
                let id = match &saved_ids {
                    Some(ids) => ids.get(position).cloned(),
                    // Without a batch, each write is sent alone, so that an error points to its own line.
                    None => {
                        let stopped =
                            format!("stopped after {done} writes; apply again to continue");
                        let sent = write.send(client, reason, &parents).await;
                        sent.map_err(|error| write.source.blame(error).because(stopped))?
                    }
                };
                if let (Record::Resource(draft, _), Some(id)) = (&write.record, id) {
                    new_ids.insert(&draft.identity, id);
                }
                done += 1;
                progress(done);
            }
        }
    }
    Ok(())
}

/// Saves several resources in one transaction, and returns their ids in order.
/// Returns None if the batch is not several resources, or if the transaction failed.
async fn send_batch(
    batch: &[Write<'_>],
    client: &Client,
    reason: &str,
    new_ids: &HashMap<&Identity, String>,
) -> Option<Vec<String>> {
    let body = |write: &Write<'_>| match &write.record {
        Record::Resource(draft, parent) if batch.len() > 1 => {
            resource_body(draft, parent, new_ids).ok()
        }
        _ => None,
    };
    let resources: Vec<_> = batch.iter().map(body).collect::<Option<_>>()?;
    let body = json!({"resources": resources});
    let query = [("reason", reason)];
    let saved = client
        .call::<SavedResources>("PUT", "/resources", &query, &body)
        .await;
    let resources = saved.ok()?.body.resources.into_iter();
    Some(resources.map(|resource| resource.id).collect())
}

fn provider_request(
    config: &ProviderConfig,
    exists: bool,
) -> Result<(&'static str, String, Value)> {
    Ok(match exists {
        true => (
            "PUT",
            format!("/providers/{}", config.id()),
            to_body(config)?,
        ),
        false => ("POST", "/providers".into(), to_body(config)?),
    })
}

fn resource_body(
    draft: &Draft,
    parent: &Parent<'_>,
    new_ids: &HashMap<&Identity, String>,
) -> Result<Value> {
    let parent_id = match parent {
        Parent::Known(id) => id.clone().or_else(|| draft.parent_id()),
        Parent::New(identity) => new_ids.get(identity).cloned(),
    };
    let mut body = to_body(&draft.input)?;
    body["provider_type"] = json!(draft.identity.provider_type);
    body["provider_urn"] = json!(draft.identity.provider_urn);
    body["parent_id"] = json!(parent_id);
    Ok(body)
}

impl Write<'_> {
    /// Sends this one write. Returns the id of the saved record if it is a resource.
    async fn send(
        &self,
        client: &Client,
        reason: &str,
        new_ids: &HashMap<&Identity, String>,
    ) -> Result<Option<String>> {
        let (method, path, body) = match (&self.record, self.exists) {
            (Record::Group(id, spec), _) => ("PUT", format!("/groups/{id}"), to_body(spec)?),
            (Record::Policy(spec), false) => ("POST", "/policies".into(), to_body(spec)?),
            (Record::Policy(spec), true) => (
                "PUT",
                format!("/policies/{}", encode(&spec.id)),
                to_body(spec)?,
            ),
            (Record::Provider(config, _), exists) => provider_request(config, exists)?,
            (Record::Resource(draft, parent), _) => (
                "POST",
                "/resources".into(),
                resource_body(draft, parent, new_ids)?,
            ),
        };
        let if_changed = if method == "PUT" && matches!(self.record, Record::Policy(_)) {
            "true"
        } else {
            ""
        };
        let own_resource_id = match (&self.record, &self.changed) {
            (Record::Provider(_, Some(id)), None) => id,
            _ => "",
        };
        let query = [
            ("reason", reason),
            ("if_changed", if_changed),
            ("resource_id", own_resource_id),
        ];
        if let Record::Resource(..) = self.record {
            let saved = client
                .call::<OneResource>(method, &path, &query, &body)
                .await?;
            return Ok(Some(saved.body.resource.id));
        }
        client
            .call::<IgnoredAny>(method, &path, &query, &body)
            .await?;
        Ok(None)
    }
}
