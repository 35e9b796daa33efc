//! Exports, from the command line and the page, and the filters that auditors use.

mod command;
mod evidence;
mod filters;

use std::path::Path;

use clap::Parser;
use serde_json::{Value, json};

use super::support::{World, address, list, text};
use crate::cli::access::export::Export;
use crate::cli::client::Client;
use crate::deadline::Deadline;
use crate::domain::grants::grant::Grant;
use crate::error::Result;
use crate::service::REQUEST_TIME;
use crate::store::{Store, Transaction};

#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    export: Export,
}

/// Runs `appeals export WORDS FILE` as this person.
async fn run(world: &World, person: &str, words: &str, file: &Path) -> Result<()> {
    let words = ["export"].into_iter().chain(words.split(' '));
    let Arguments { export } = Arguments::parse_from(words.chain(file.to_str()));
    let client = Client::in_process(world.app.clone(), &address(person))?;
    Box::pin(export.write(&client)).await.map(drop)
}

/// The text of a reader's export to a file with this name.
async fn exported(world: &World, words: &str, name: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join(name);
    run(world, "reader", words, &file).await.unwrap();
    std::fs::read_to_string(file).unwrap()
}

/// The records of a reader's export to JSON.
async fn records(world: &World, words: &str) -> Vec<Value> {
    let file: Value = exported(world, words, "a.json").await.parse().unwrap();
    list(&file[words.split(' ').next().unwrap()]).clone()
}

/// The part before the `@` of each record's account.
fn people(records: &[Value]) -> String {
    let accounts = records.iter().map(|record| text(&record["account_id"]));
    let names: Vec<_> = accounts.map(|it| it.replace("@example.com", "")).collect();
    names.join(" ")
}

/// Stores a permanent grant of `sales` to `imp` that has no appeal, as an import leaves it.
async fn store_imported_grant(world: &World, like: &str) {
    let store = Store::new(world.app.table.clone(), Deadline::after(REQUEST_TIME));
    let mut fields = json!(store.grant(like).await.unwrap());
    fields["id"] = json!("imported");
    fields["appeal_id"] = json!("");
    fields["account"]["id"] = json!(address("imp"));
    fields["expiration_date"] = Value::Null;
    fields["created_at"] = json!("2001-01-01T00:00:00Z");
    fields["journal"] = json!({"entries": []});
    let grant: Grant = serde_json::from_value(fields).unwrap();
    let mut transaction = Transaction::default();
    transaction.grant(&grant).unwrap();
    store.commit(transaction).await.unwrap();
}
