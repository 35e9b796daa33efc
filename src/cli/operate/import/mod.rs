//! `appeals import`.

mod saved;

use std::path::Path;

use serde_json::{Value, json};

use super::provisioning::stored_provider_id;
use crate::cli::access::request::{end_time, not_blank};
use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::cli::terminal::{
    Column, Confirmation, note, optional, print_line, print_table, text, timestamp,
};
use crate::error::{Error, Kind, Reason, Result};
use crate::handlers::api::import::Imported;
use crate::handlers::views::Grant;
use crate::service::provisioning::import::Skipped;

const GRANTS_PER_REQUEST: usize = 100;
const LISTS: [&str; 3] = ["grants", "skipped", "errors"];

const GRANTS: &[Column<Grant>] = &[
    ("ACCOUNT", |grant| text(&grant.account_id)),
    ("TYPE", |grant| text(&grant.account_type)),
    ("ROLE", |grant| text(&grant.role)),
    ("RESOURCE", |grant| text(&grant.resource.urn)),
    ("OWNER", |grant| text(&grant.owner)),
    ("ENDS", |grant| {
        grant.expiration_date.map_or("never".into(), timestamp)
    }),
];
const SKIPPED: &[Column<Skipped>] = &[
    ("ACCOUNT", |skipped| text(&skipped.account_id)),
    ("TYPE", |skipped| text(&skipped.account_type)),
    ("ROLE", |skipped| optional(&skipped.role)),
    ("PERMISSION", |skipped| optional(&skipped.permission)),
    ("RESOURCE", |skipped| text(&skipped.resource_urn)),
    ("WHY", |skipped| text(&skipped.reason)),
];

/// The arguments of `appeals import`.
#[derive(clap::Args)]
pub struct Import {
    /// A provider's urn or id, or a file with the answer of Guardian's `GET /grants`
    #[arg(value_name = "PROVIDER|FILE")]
    source: String,
    /// How long until the access is removed, such as 30d. A file's grants that have an end keep it
    #[arg(long, group = "end", value_parser = not_blank)]
    duration: Option<String>,
    /// A date, such as 2040-01-31, for the end of that day in your time zone; or an RFC 3339 time
    #[arg(long, group = "end", value_name = "TIME", value_parser = end_time)]
    until: Option<String>,
    /// Give the grants no end. Revoking one still removes its access
    #[arg(long, group = "end")]
    permanent: bool,
    /// Only this resource of the provider, by its urn; repeatable
    #[arg(long, value_name = "URN")]
    resource: Vec<String>,
    /// Only the provider's resources of this type; repeatable
    #[arg(long = "type", value_name = "TYPE")]
    resource_type: Vec<String>,
    /// Only this account's access at the provider; repeatable
    #[arg(long, allow_hyphen_values = true, value_parser = not_blank)]
    account: Vec<String>,
    /// The reason, which is recorded in each grant's history
    #[arg(long)]
    reason: Option<String>,
    /// Show the plan, and import nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Import {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        let options = json!({"duration": self.duration, "expiration_date": self.until});
        let plan = send(
            client,
            self.requests(client).await?,
            &json!({"options": options, "dry_run": true}),
        )
        .await?;
        let is_last = self.dry_run || plan.grants.is_empty();
        if is_last || !as_json {
            plan.print(as_json, print_plan);
        }
        if is_last {
            return check_whole(&plan);
        }
        self.confirmation
            .require(&format!("Import {}?", grants(plan.grants.len())), as_json)?;

        // The plan itself is sent, so access that has appeared since is not imported unseen.
        let planned: Vec<_> = plan.grants.iter().map(as_listed).collect();
        let mut done = send(
            client,
            in_requests(&planned),
            &json!({"reason": self.reason}),
        )
        .await?;
        if !as_json {
            print_skipped(&done);
            print_line(format_args!("Imported {}.", grants(done.grants.len())));
        }
        for key in ["skipped", "errors"] {
            append(&mut done.json, &plan.json, key);
        }
        let done = Response::<Imported>::read(done.json)?;
        done.print(as_json, |_| {});
        check_whole(&done)
    }

    /// The bodies of the requests that cover the source.
    async fn requests(&self, client: &Client) -> Result<Vec<Value>> {
        let is_end_stated = self.permanent || self.duration.is_some() || self.until.is_some();
        let usage = |message| Err(Error::new(Kind::Invalid, Reason::WrongUsage, message));
        let path = Path::new(&self.source);
        let is_file =
            path.exists() && !path.is_dir() || path.extension().is_some_and(|it| it == "json");
        if !is_file {
            let id = stored_provider_id(client, &self.source).await?;
            if !is_end_stated {
                return usage(
                    "imported access is removed when its grant ends, so give --duration, --until or --permanent",
                );
            }
            return Ok(vec![json!({
                "provider_id": id,
                "resource_urns": self.resource,
                "resource_types": self.resource_type,
                "account_ids": self.account,
            })]);
        }
        if [&self.resource, &self.resource_type, &self.account]
            .iter()
            .any(|list| !list.is_empty())
        {
            return usage(
                "--resource, --type and --account narrow only a provider; filter Guardian's list instead",
            );
        }
        let bytes = std::fs::read(path).map_err(|error| Error::invalid(error.to_string()));
        let saved = bytes.and_then(|bytes| saved::read(&bytes, is_end_stated));
        let saved = saved
            .map_err(|error| Error::refused(Reason::InFile, format!("{}: {error}", self.source)))?;
        if saved.inactive > 0 {
            note(format_args!(
                "Left out as inactive: {}.",
                grants(saved.inactive)
            ));
        }
        if saved.absent > 0 {
            note(format_args!(
                "Warning: the file is one page of a list that has {} more.",
                saved.absent
            ));
        }
        let mut listed: Vec<_> = saved.active.iter().map(|grant| json!(grant)).collect();
        // Grants on one resource share a read of the target.
        listed.sort_by_cached_key(|grant| {
            json!([grant["resource"], grant["resource_id"]]).to_string()
        });
        Ok(in_requests(&listed))
    }
}

fn in_requests(listed: &[Value]) -> Vec<Value> {
    let chunks = listed.chunks(GRANTS_PER_REQUEST);
    chunks.map(|grants| json!({"grants": grants})).collect()
}

fn as_listed(grant: &Grant) -> Value {
    json!({
        "account_id": grant.account_id,
        "account_type": grant.account_type,
        "resource_id": grant.resource_id,
        "role": grant.role,
        "permissions": grant.permissions,
        "expiration_date": grant.expiration_date,
        "is_permanent": grant.expiration_date.is_none(),
        "owner": grant.owner,
    })
}

/// Sends each request, with the keys of `settings`, until it is finished. Returns one response for them all.
async fn send(
    client: &Client,
    requests: Vec<Value>,
    settings: &Value,
) -> Result<Response<Imported>> {
    let mut all = json!({"grants": [], "skipped": [], "errors": [], "next_page_token": ""});
    let mut is_first = true;
    for mut body in requests {
        for (key, value) in settings.as_object().into_iter().flatten() {
            body[key] = value.clone();
        }
        loop {
            if !std::mem::take(&mut is_first) {
                note(format_args!(
                    "{} so far",
                    grants(all["grants"].as_array().map_or(0, Vec::len))
                ));
            }
            let page = client
                .call::<Imported>("POST", "/grants/import", &[], &body)
                .await?;
            for key in LISTS {
                append(&mut all, &page.json, key);
            }
            if page.next_page_token.is_empty() {
                break;
            }
            body["page_token"] = json!(page.next_page_token);
        }
    }
    Response::read(all)
}

fn append(all: &mut Value, more: &Value, key: &str) {
    if let Some(items) = all[key].as_array_mut() {
        items.extend(more[key].as_array().into_iter().flatten().cloned());
    }
}

fn check_whole(imported: &Imported) -> Result<()> {
    if imported.errors.is_empty() {
        return Ok(());
    }
    let message = "some access could not be read, so there may be more to import; it is safe to run this again";
    Err(Error::refused(Reason::ImportIncomplete, message))
}

fn grants(count: usize) -> String {
    format!("{count} grant{}", if count == 1 { "" } else { "s" })
}

fn print_plan(plan: &Imported) {
    print_skipped(plan);
    if plan.grants.is_empty() {
        return print_line("There is nothing to import.");
    }
    print_line(format_args!("To import: {}.", grants(plan.grants.len())));
    print_table(GRANTS, &plan.grants);
    if plan
        .grants
        .iter()
        .any(|grant| !grant.status_in_provider.is_empty())
    {
        print_line("When a grant ends or is revoked, its access is removed from the target.");
    }
}

fn print_skipped(imported: &Imported) {
    if !imported.skipped.is_empty() {
        print_line("Passed over, and left as it is:");
        print_table(SKIPPED, &imported.skipped);
    }
    for error in &imported.errors {
        print_line(format_args!("Not read: {error}"));
    }
}
