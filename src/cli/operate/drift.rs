//! `appeals provisioning drift`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::cli::terminal::{Column, note, optional, print_line, print_table, text};
use crate::error::{Error, Reason, Result};
use crate::handlers::api::drift::{Drift, Finding};

/// The wait between requests, during which the sweep may be continuing the run.
const POLL_EVERY: Duration = Duration::from_secs(1);

pub const FINDINGS: &[Column<Finding>] = &[
    ("KIND", |finding| text(&finding.kind)),
    ("ACCOUNT", |finding| {
        with_name(&finding.account_id, finding.account_name.as_deref())
    }),
    ("TYPE", |finding| text(&finding.account_type)),
    ("PERMISSION", |finding| text(&finding.permission)),
    ("RESOURCE", |finding| {
        with_name(&finding.resource_urn, Some(&finding.resource_name))
    }),
    ("GRANT", |finding| optional(&finding.grant_id)),
    ("CONDITION", |finding| optional(&finding.condition)),
];

fn with_name(id: &str, name: Option<&str>) -> String {
    match name.filter(|name| *name != id) {
        Some(name) => format!("{id} ({name})"),
        None => id.into(),
    }
}

/// Succeeds only if every resource was compared, and nothing differs.
pub async fn run(client: &Client, provider_id: &str, as_json: bool) -> Result<()> {
    let path = format!("/providers/{provider_id}/drift");
    compare(client, &path).await?;
    let drift = all_pages(client, &path).await?;
    drift.print(as_json, print);
    let count = drift.findings.len();
    if !drift.is_complete {
        let why = match drift.unread_resources {
            0 if drift.compared_resources == 0 => {
                "the catalog has none of the provider's resources".into()
            }
            0 => "another run started while it was being read".into(),
            unread => format!("{unread} of the resources could not be read"),
        };
        let message = format!("the result is incomplete, because {why}");
        return Err(Error::refused(Reason::DriftIncomplete, message));
    }
    if count > 0 {
        let message = format!("the target differs from the grants; findings: {count}");
        return Err(Error::refused(Reason::DriftFound, message));
    }
    Ok(())
}

/// Calls the API until the run has finished.
async fn compare(client: &Client, path: &str) -> Result<()> {
    let mut body = json!({});
    let mut shown = 0;
    loop {
        let drift = client.call::<Drift>("POST", path, &[], &body).await?.body;
        let Some(run_id) = drift.run_id else {
            return Ok(());
        };
        if drift.compared_resources != shown {
            shown = drift.compared_resources;
            note(format_args!("Resources compared so far: {shown}"));
        }
        body["run_id"] = run_id.into();
        tokio::time::sleep(POLL_EVERY).await;
    }
}

/// One response with the findings of every page. It is complete only if all the pages are of one complete run.
async fn all_pages(client: &Client, path: &str) -> Result<Response<Drift>> {
    let mut findings: Vec<Value> = Vec::new();
    let (mut token, mut is_complete, mut first_checked_at) = (String::new(), true, None);
    loop {
        let query = [("size", "1000"), ("page_token", &*token)];
        let Response { body, mut json } = client.get::<Drift>(path, &query).await?;
        findings.extend(
            json["findings"]
                .as_array_mut()
                .map(std::mem::take)
                .unwrap_or_default(),
        );
        is_complete &=
            body.is_complete && *first_checked_at.get_or_insert(body.checked_at) == body.checked_at;
        token = body.next_page_token;
        if token.is_empty() {
            json["findings"] = findings.into();
            json["is_complete"] = is_complete.into();
            return Response::read(json);
        }
    }
}

fn print(drift: &Drift) {
    let mut findings: Vec<_> = drift.findings.iter().collect();
    findings.sort_by_key(|it| (&it.resource_urn, &it.account_id, &it.permission));
    if !findings.is_empty() {
        print_table(FINDINGS, findings);
    } else if drift.is_complete {
        print_line(
            "On the resources in the catalog, the target matches the grants. Others were not read.",
        );
    }
    print_line(format_args!(
        "Resources compared: {}.",
        drift.compared_resources
    ));
    for error in &drift.errors {
        print_line(format_args!("Not read: {error}"));
    }
}
