//! The commands that list, show, decide and end appeals and grants.

use serde_json::json;

use super::approvals::{ApproverCommand, StepArgs, read_appeal};
use super::display::{
    APPEALS, GRANTS, HISTORY, INBOX, print_appeal, print_grant, print_revoked, print_usage_of,
};
use super::export::Export;
use super::grants::{FOR_ME, GrantFilter, merge_newest_first};
use super::names::{HasRoles, label_roles};
use super::preview;
use super::request::not_blank;
use super::resources::{print_offers, search_offers};
use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::cli::terminal::{Column, Confirmation, note, print_json, print_line, print_table};
use crate::domain::Named;
use crate::domain::appeals::appeal::AppealStatus;
use crate::error::{Error, Kind, Result};
use crate::handlers::api::appeals::OneAppeal;
use crate::handlers::api::grants::OneGrant;
use crate::handlers::api::lists::ApprovalInList;
use crate::handlers::api::revokes::RevokedGrant;
use crate::handlers::views::{Appeal, HistoryEntry};
use crate::integrations::http::encode;

// The subcommands for requesters and approvers. Clap would show a doc comment here as the program's description.
#[derive(clap::Subcommand)]
pub enum AccessCommand {
    /// Search the resources that you can request, with their roles and durations
    Resources {
        /// Words in the name or the urn
        text: Vec<String>,
    },
    /// List your appeals, newest first
    List {
        /// Only appeals in this status; repeatable
        #[arg(long, value_parser = clap::builder::PossibleValuesParser::new(AppealStatus::NAMES))]
        status: Vec<String>,
        /// List everyone's; for admins and readers
        #[arg(long)]
        everyone: bool,
        /// List all appeals, not only the newest 50
        #[arg(long)]
        all: bool,
    },
    /// Show an appeal with its grant and its history
    Show {
        /// An appeal's id, or a grant's
        id: String,
    },
    /// List the steps that are waiting for your decision
    Inbox,
    /// Approve the step that is waiting
    Approve {
        #[command(flatten)]
        step: StepArgs,
        /// Approve for less time than was requested, such as 2h
        #[arg(long, value_parser = not_blank)]
        duration: Option<String>,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Reject an appeal
    Reject(StepArgs),
    /// Add or remove a step's approvers; for admins
    #[command(subcommand)]
    Approver(ApproverCommand),
    /// Withdraw an appeal that is pending, or that waits for its start
    Cancel {
        appeal: String,
        #[arg(long)]
        reason: Option<String>,
    },
    /// List your active grants
    Grants {
        #[command(flatten)]
        filter: GrantFilter,
        /// Only grants on this resource, given by name, urn or id
        #[arg(long)]
        resource: Option<String>,
        /// List everyone's; for admins and readers
        #[arg(long)]
        everyone: bool,
        /// Include grants that have ended
        #[arg(long)]
        all: bool,
    },
    /// Write grants or appeals to a file, with who approved them and why; for admins and readers
    #[command(subcommand)]
    Export(Export),
    /// End a grant
    Revoke {
        /// A grant's id, or a resource's name, urn or id
        target: String,
        #[command(flatten)]
        filter: GrantFilter,
        #[arg(long)]
        reason: Option<String>,
        /// Also revoke the grants that this grant required
        #[arg(long)]
        with_required: bool,
    },
    /// Give a grant a new owner; for admins
    SetOwner {
        /// The grant's id
        grant: String,
        #[arg(value_name = "EMAIL", allow_hyphen_values = true)]
        person: String,
        #[arg(long)]
        reason: Option<String>,
    },
}

impl AccessCommand {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        let print_one = async |mut response: Response<OneAppeal>| {
            let print = |body: &OneAppeal| print_appeal(&body.appeal);
            response.print_named(client, as_json, print).await;
        };
        match self {
            Self::Resources { text } => {
                let offers = search_offers(client, text.join(" ").trim()).await?;
                offers.print(as_json, print_offers);
            }
            Self::List {
                status,
                everyone,
                all,
            } => {
                let appeals = list_appeals(client, &status, everyone, all).await?;
                print_list(client, as_json, "appeals", appeals, APPEALS, "No appeals.").await;
            }
            Self::Show { id } => show(client, &id, as_json).await?,
            Self::Inbox => {
                let query = [
                    ("statuses", "pending"),
                    ("appeal_statuses", "pending"),
                    ("order_by", "created_at:asc"),
                ];
                let steps = client.list::<ApprovalInList>("/me/approvals", "approvals", &query);
                let if_empty = "Nothing waits for you.";
                print_list(client, as_json, "approvals", steps.await?, INBOX, if_empty).await;
            }
            Self::Approve {
                step,
                duration,
                confirmation,
            } => {
                print_one(
                    step.approve(client, duration, confirmation, as_json)
                        .await?,
                )
                .await;
            }
            Self::Reject(step) => print_one(step.reject(client).await?).await,
            Self::Approver(command) => print_one(command.run(client, as_json).await?).await,
            Self::Cancel { appeal, reason } => {
                let path = format!("/appeals/{}/cancel", encode(&appeal));
                let body = json!({"reason": reason});
                print_one(client.call("PUT", &path, &[], &body).await?).await;
            }
            Self::Grants {
                filter,
                resource,
                everyone,
                all,
            } => {
                let grants = filter
                    .find(client, resource.as_deref(), everyone, all)
                    .await?;
                let shown =
                    print_list(client, as_json, "grants", grants, GRANTS, "No grants.").await;
                // A list of everyone's grants is for review, and not for using them.
                if !as_json && !everyone {
                    print_usage_of(shown.iter().map(|grant| &grant.body));
                }
            }
            Self::Export(export) => export.run(client, as_json).await?,
            Self::Revoke {
                target,
                filter,
                reason,
                with_required,
            } => {
                let id = filter.single_grant_id(client, &target).await?;
                let path = format!("/grants/{id}/revoke");
                let body = json!({"reason": reason, "with_required": with_required});
                let mut revoked = client
                    .call::<RevokedGrant>("PUT", &path, &[], &body)
                    .await?;
                revoked.print_named(client, as_json, print_revoked).await;
            }
            Self::SetOwner {
                grant,
                person,
                reason,
            } => {
                let path = format!("/grants/{}", encode(&grant));
                let body = json!({"owner": person, "reason": reason});
                let mut changed = client.call::<OneGrant>("PATCH", &path, &[], &body).await?;
                let print = |OneGrant { grant }: &OneGrant| {
                    print_table(GRANTS, [grant]);
                    print_line(format_args!("{} owns the grant.", grant.owner));
                };
                changed.print_named(client, as_json, print).await;
            }
        }
        Ok(())
    }
}

/// Prints the items as a table, or with `--json` as a list under `key`.
/// Returns the items, with their roles named as they were printed.
async fn print_list<T: HasRoles>(
    client: &Client,
    as_json: bool,
    key: &str,
    mut items: Vec<Response<T>>,
    columns: &[Column<T>],
    if_empty: &str,
) -> Vec<Response<T>> {
    if as_json {
        print_json(&json!({key: items}));
    } else if items.is_empty() {
        print_line(if_empty);
    } else {
        label_roles(client, &mut items).await;
        print_table(columns, items.iter().map(|item| &item.body));
    }
    items
}

async fn list_appeals(
    client: &Client,
    statuses: &[String],
    everyone: bool,
    all: bool,
) -> Result<Vec<Response<Appeal>>> {
    let path = if everyone { "/appeals" } else { "/me/appeals" };
    let query: Vec<_> = statuses
        .iter()
        .map(|status| ("statuses", &**status))
        .collect();
    let mut queries = vec![query.clone()];
    if !everyone {
        queries.push([&query[..], &[FOR_ME]].concat());
    }
    let mut appeals = Vec::<Response<Appeal>>::new();
    let mut has_more = false;
    for mut query in queries {
        let found = if all {
            client.list(path, "appeals", &query).await?
        } else {
            query.push(("size", "50"));
            let (found, page_info) = client.page(path, "appeals", &query).await?;
            has_more |= !page_info.next_page_token.is_empty();
            found
        };
        appeals = merge_newest_first(appeals, found, |appeal| (&appeal.id, appeal.created_at));
    }
    if has_more {
        note("These are the newest. Add --all for the rest.");
    }
    Ok(appeals)
}

async fn show_imported(
    client: &Client,
    mut found: Response<OneGrant>,
    as_json: bool,
) -> Result<()> {
    let path = format!("/grants/{}/history", found.grant.id);
    let history = client.list::<HistoryEntry>(&path, "history", &[]).await?;
    found.json["history"] = json!(history);
    let print = |OneGrant { grant }: &OneGrant| {
        print_table(GRANTS, [grant]);
        print_line(format_args!(
            "Imported by {}, with no appeal.",
            grant.created_by
        ));
        print_grant(grant);
        print_line("");
        print_table(HISTORY, history.iter().map(|entry| &entry.body));
    };
    found.print_named(client, as_json, print).await;
    Ok(())
}

/// Prints an appeal with its history. `id` is the appeal's, or its grant's.
async fn show(client: &Client, id: &str, as_json: bool) -> Result<()> {
    let mut response = match read_appeal(client, id).await {
        Err(error) if error.kind == Kind::NotFound => {
            let path = format!("/grants/{}", encode(id));
            let mut found = match client.get::<OneGrant>(&path, &[]).await {
                Err(error) if error.kind == Kind::NotFound => {
                    return Err(Error::not_found("appeal or grant", id));
                }
                found => found?,
            };
            if found.grant.appeal_id.is_empty() {
                return show_imported(client, found, as_json).await;
            }
            match read_appeal(client, &found.grant.appeal_id).await {
                // A provisioner may read a grant, but not its appeal.
                Err(error) if error.kind == Kind::Forbidden => {
                    let print = |body: &OneGrant| print_table(GRANTS, [&body.grant]);
                    found.print_named(client, as_json, print).await;
                    return Ok(());
                }
                appeal => appeal?,
            }
        }
        appeal => appeal?,
    };
    let path = format!("/appeals/{}/history", response.appeal.id);
    let history = client.list::<HistoryEntry>(&path, "history", &[]).await?;
    response.json["history"] = json!(history);
    let print = |body: &OneAppeal| {
        print_appeal(&body.appeal);
        let outcome = body.approval_preview.iter().flat_map(preview::describe);
        outcome.for_each(print_line);
        print_line("");
        print_table(HISTORY, history.iter().map(|entry| &entry.body));
    };
    response.print_named(client, as_json, print).await;
    Ok(())
}
