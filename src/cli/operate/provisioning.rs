//! `appeals provisioning`.

use std::path::PathBuf;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::checks::{CheckResult, all_passed, print_checks};
use crate::cli::catalog::files::Catalog;
use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::cli::terminal::{Column, note, optional, print_line, print_table, text, timestamp};
use crate::error::{Error, Reason, Result, choices, quote};
use crate::handlers::api::provisioning::{Discovered, ProblemGrant, ProvisioningStatus, Retried};

const PLAN: &[Column<PlannedChange>] = &[
    ("WOULD", |change| text(&change.action)),
    ("PERMISSION", |change| text(&change.permission)),
    ("ACCOUNT", |change| text(&change.account_id)),
    ("RESOURCE", |change| text(&change.resource_urn)),
    ("WHY", |change| optional(&change.reason)),
];
const PROBLEM_GRANTS: &[Column<ProblemGrant>] = &[
    ("GRANT", |grant| text(&grant.grant_id)),
    ("TO DO", pending_work),
    ("SINCE", |grant| timestamp(grant.since)),
    ("ACCOUNT", |grant| text(&grant.account_id)),
    ("ROLE", |grant| text(&grant.role)),
    ("RESOURCE", |grant| text(&grant.resource_urn)),
    ("AT THE TARGET", |grant| text(&grant.status_in_provider)),
    ("WHY", |grant| optional(&grant.error)),
];

/// The response of `POST /providers/{id}/check`, as a client reads it.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ProviderCheck {
    checks: Vec<CheckResult>,
    plan: Vec<PlannedChange>,
    has_more: bool,
    call_again: bool,
}

/// What provisioning would do about one permission of one account.
#[derive(Default, Deserialize)]
#[serde(default)]
struct PlannedChange {
    action: String,
    permission: String,
    account_id: String,
    resource_urn: String,
    reason: Option<String>,
}

/// The subcommands of `appeals provisioning`.
#[derive(clap::Subcommand)]
pub enum Provisioning {
    /// Test a provider's target, and show what would be added or removed. Changes nothing
    Check {
        /// The provider's urn or id
        provider: String,
        /// Test the provider as these files define it, before applying them
        #[arg(long, value_name = "PATH")]
        from: Vec<PathBuf>,
    },
    /// List the grants whose provisioning is late or has failed, and why
    Status,
    /// Retry provisioning now
    Retry {
        /// Grant ids; by default, all late or failed grants. A grant that is already provisioned is verified again
        grants: Vec<String>,
    },
    /// Close a removal that the target can never confirm, once you know that the access is gone
    Dismiss {
        grant: String,
        /// How you know that the access is gone
        #[arg(long)]
        reason: String,
    },
    /// Compare a provider's target with its grants. Changes nothing there, and fails if they differ or a resource cannot be read
    Drift {
        /// The provider's urn or id
        provider: String,
    },
    /// Import resources from a provider's target now, without waiting for the hourly run
    Discover {
        /// The provider's urn or id
        provider: String,
    },
}

impl Provisioning {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        match self {
            Self::Check { provider, from } => {
                let report = check(client, &provider, &from).await?;
                report.print(as_json, print_check);
                all_passed(&report.checks)?;
            }
            Self::Status => {
                let status = client
                    .get::<ProvisioningStatus>("/provisioning", &[])
                    .await?;
                status.print(as_json, print_status);
            }
            Self::Retry { grants } => {
                let retried = retry(client, &grants).await?;
                retried.print(as_json, |Retried { grant_ids, .. }| {
                    print_line(format_args!(
                        "Grants to be tried again: {}.",
                        grant_ids.len()
                    ));
                });
            }
            Self::Dismiss { grant, reason } => {
                let body = json!({"grant_id": grant, "reason": reason});
                let dismissed = client
                    .call::<IgnoredAny>("POST", "/provisioning/dismiss", &[], &body)
                    .await?;
                dismissed.print(as_json, |_| {
                    print_line("The removal is closed, without confirmation from the target.");
                });
            }
            Self::Drift { provider } => {
                let id = stored_provider_id(client, &provider).await?;
                super::drift::run(client, &id, as_json).await?;
            }
            Self::Discover { provider } => {
                let discovered = discover(client, &provider).await?;
                discovered.print(as_json, |Discovered { counts, .. }| {
                    print_line(format_args!(
                        "The target lists {}, and the filter leaves out {}. In this run: {} created, {} updated, {} deleted",
                        counts.listed, counts.excluded, counts.created, counts.updated, counts.deleted
                    ));
                    if counts.unread_metadata > 0 {
                        note(format_args!(
                            "The tags of {} could not be read; `appeals provisioning check` says why",
                            counts.unread_metadata
                        ));
                    }
                });
                if let Some(error) = &discovered.error {
                    return Err(Error::refused(
                        Reason::DiscoveryFailed,
                        format!("discovery stopped: {error}"),
                    ));
                }
            }
        }
        Ok(())
    }
}

async fn check(client: &Client, name: &str, files: &[PathBuf]) -> Result<Response<ProviderCheck>> {
    let (id, config) = if files.is_empty() {
        (stored_provider_id(client, name).await?, None)
    } else {
        let catalog = Catalog::load(files)?;
        if let Some(fault) = catalog.findings.iter().find(|finding| finding.is_fault) {
            return Err(Error::invalid(fault.to_string()));
        }
        let configs: Vec<_> = catalog
            .providers
            .iter()
            .map(|provider| &provider.value)
            .collect();
        let config = *find_provider(
            &configs,
            name,
            |config| config.id(),
            |config| text(&config.urn),
        )?;
        (config.id(), Some(config.clone()))
    };
    let path = format!("/providers/{id}/check");
    loop {
        let report = client
            .call::<ProviderCheck>("POST", &path, &[], &json!({"config": config}))
            .await?;
        if !report.call_again {
            return Ok(report);
        }
        note("Still reading the names of the target's permissions");
    }
}

/// Calls the API until no late or failed grant is left. The result lists the grants of every call.
async fn retry(client: &Client, grants: &[String]) -> Result<Response<Retried>> {
    let mut body = json!({"grant_ids": grants});
    let mut all = Vec::new();
    loop {
        let Response {
            body: retried,
            mut json,
        } = client
            .call::<Retried>("POST", "/provisioning/retry", &[], &body)
            .await?;
        all.extend(retried.grant_ids);
        let Some(token) = retried.next_page_token else {
            json["grant_ids"] = json!(all);
            return Response::read(json);
        };
        note(format_args!("{} so far", all.len()));
        body["page_token"] = json!(token);
    }
}

/// Calls the API until the discovery run finishes or fails.
async fn discover(client: &Client, name: &str) -> Result<Response<Discovered>> {
    let path = format!(
        "/providers/{}/discover",
        stored_provider_id(client, name).await?
    );
    loop {
        let run = client
            .call::<Discovered>("POST", &path, &[], &json!({}))
            .await?;
        if run.finished || run.error.is_some() {
            return Ok(run);
        }
        note(format_args!("{} created so far", run.counts.created));
    }
}

pub async fn stored_provider_id(client: &Client, name: &str) -> Result<String> {
    let providers = client.providers().await?;
    let found = find_provider(&providers, name, |one| text(&one.id), |one| text(&one.urn))?;
    Ok(found.id.clone())
}

/// The one provider whose id or urn is `name`.
fn find_provider<'a, P>(
    providers: &'a [P],
    name: &str,
    id: fn(&P) -> String,
    urn: fn(&P) -> String,
) -> Result<&'a P> {
    let matching: Vec<_> = providers
        .iter()
        .filter(|provider| urn(provider) == name || id(provider) == name)
        .collect();
    Err(Error::invalid(match matching[..] {
        [only] => return Ok(only),
        [] => format!(
            "there is no provider {}; there are {}",
            quote(name),
            choices(providers.iter().map(urn))
        ),
        _ => format!(
            "several providers have the urn {}; give one of the ids {}",
            quote(name),
            choices(matching.into_iter().map(id))
        ),
    }))
}

fn print_check(report: &ProviderCheck) {
    print_checks("CHECK", &report.checks);
    match &report.plan[..] {
        [] if report.has_more || all_passed(&report.checks).is_err() => {}
        [] => print_line("Nothing would be added or removed."),
        plan => print_table(PLAN, plan),
    }
    if report.has_more {
        note("There is more to do than one request has time to plan.");
    }
}

fn pending_work(grant: &ProblemGrant) -> String {
    let work = if grant.is_removal { "remove" } else { "add" };
    let late = if grant.is_late { ", late" } else { "" };
    format!("{work}{late}")
}

fn print_status(status: &ProvisioningStatus) {
    match &status.grants[..] {
        [] if status.has_more => {
            print_line("None of the work that was read is late or has failed.")
        }
        [] => print_line("No grant is late or has failed."),
        grants => print_table(PROBLEM_GRANTS, grants),
    }
    if status.has_more {
        print_line(
            "There is more work than one request lists, and it may be late or have failed. `retry` covers all of it.",
        );
        print_line(format_args!("Under way: at least {}.", status.under_way));
    } else {
        print_line(format_args!("Under way: {}.", status.under_way));
    }
    for failed in &status.failed_discoveries {
        print_line(format_args!(
            "Discovery for provider {} stopped: {}",
            failed.provider_id, failed.error
        ));
    }
}
