//! `appeals groups`.

use serde_json::json;

use crate::cli::client::Client;
use crate::cli::terminal::{Column, note, print_json, print_line, print_table, text, timestamp};
use crate::domain::catalog::group::check_group_id;
use crate::error::{Error, Reason, Result};
use crate::handlers::api::groups::{Group, OneGroup, SyncedGroup};

const COLUMNS: &[Column<Group>] = &[
    ("GROUP", |group| text(&group.id)),
    ("MEMBERS", |group| group.member_count.to_string()),
    ("SOURCE", |group| match &group.source {
        Some(source) => format!("{}: {}", source.provider_urn, source.name),
        None => String::new(),
    }),
    ("LAST SYNC", |group| {
        timestamp(group.synced_at.unwrap_or_default())
    }),
    ("STATUS", status),
];

/// The arguments of `appeals groups`.
#[derive(clap::Args)]
pub struct Groups {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show one group, with its members
    Show { id: String },
    /// Read one group from its source now
    Sync { id: String },
}

impl Groups {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        match self.command {
            None => list(client, as_json).await,
            Some(Command::Show { id }) => show(client, &id, as_json).await,
            Some(Command::Sync { id }) => sync(client, &id, as_json).await,
        }
    }
}

async fn list(client: &Client, as_json: bool) -> Result<()> {
    let groups = client.list::<Group>("/groups", "groups", &[]).await?;
    if as_json {
        print_json(&json!({"groups": groups}));
    } else if groups.is_empty() {
        note("There are no groups.");
    } else {
        print_table(COLUMNS, groups.iter().map(|group| &group.body));
    }
    Ok(())
}

async fn show(client: &Client, id: &str, as_json: bool) -> Result<()> {
    let found = client.get::<OneGroup>(&path(id)?, &[]).await?;
    found.print(as_json, |OneGroup { group }| {
        print_table(COLUMNS, [group]);
        print_line("");
        group.members.iter().flatten().for_each(print_line);
    });
    Ok(())
}

async fn sync(client: &Client, id: &str, as_json: bool) -> Result<()> {
    let path = format!("{}/sync", path(id)?);
    let synced = client
        .call::<SyncedGroup>("POST", &path, &[], &json!({}))
        .await?;
    synced.print(as_json, |synced| print_table(COLUMNS, [&synced.group]));
    if !synced.is_finished {
        note(
            "The source takes longer to read than one request. The sync goes on in the background.",
        );
        return Ok(());
    }
    let failure = |error| Err(Error::refused(Reason::SyncFailed, error));
    synced.group.error.clone().map_or(Ok(()), failure)
}

/// A valid id needs no escaping in a URL.
fn path(id: &str) -> Result<String> {
    check_group_id(id).map(|()| format!("/groups/{id}"))
}

fn status(group: &Group) -> String {
    match (&group.error, group.is_stale) {
        (Some(error), true) => format!("stale: {error}"),
        (Some(error), false) => format!("failing: {error}"),
        (None, _) if group.source.is_some() && group.synced_at.is_none() => {
            "waiting for its first sync".into()
        }
        (None, true) => "stale".into(),
        (None, false) if group.is_updating => "updating".into(),
        (None, false) => "ok".into(),
    }
}
