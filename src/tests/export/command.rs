//! How `appeals export` pages, and what it leaves on the disk.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::{exported, records, run};
use crate::error::{Kind, Reason};
use crate::tests::support::wire::{Fault, QUERY};
use crate::tests::support::{World, automatic, entry, list, text, with};

/// A world in which a page of a list has only a few of its 30 grants.
async fn short_pages() -> World {
    let world = World::under(automatic()).await;
    for number in 0..30 {
        world.user(&format!("p{number}")).grant("sales").await;
    }
    world.instance(|app| Arc::get_mut(&mut app.table).unwrap().most_rows = 1)
}

#[tokio::test]
async fn many_pages_make_one_file_and_so_do_none() {
    let world = short_pages().await;
    let first = world.admin().get("/grants/export").await.ok();
    assert!(list(&first["rows"]).len() < 30);
    for kind in ["grants", "appeals"] {
        let mut ids: Vec<_> = records(&world, kind).await;
        ids.sort_by_key(|record| text(&record["grant_id"]));
        ids.dedup();
        assert_eq!(ids.len(), 30);
        assert_eq!(exported(&world, kind, "a.CSV").await.lines().count(), 31);
    }
    let none = "grants --role editor";
    assert!(records(&world, none).await.is_empty());
    assert_eq!(exported(&world, none, "a.csv").await.lines().count(), 1);
}

#[tokio::test]
async fn a_page_of_small_grants_with_large_appeals_stays_small() {
    let world = World::under(automatic()).await;
    let answers = json!({"details": {"__policy_questions": {"why": "\"".repeat(16_000)}}});
    let request = json!({"resources": [with(entry("sales"), answers)]});
    for number in 0..45 {
        let person = world.user(&format!("p{number}"));
        person.post("/appeals", request.clone()).await.ok();
    }
    let page: Value = world.admin().get("/grants/export").await.ok();
    assert!((1..45).contains(&list(&page["rows"]).len()));
    assert_eq!(records(&world, "grants").await.len(), 45);
}

#[tokio::test]
async fn a_failed_export_leaves_the_earlier_file_and_nothing_else() {
    let world = short_pages().await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("grants.csv");
    fs::write(&file, "earlier").unwrap();

    for person in ["ana", "provisioner"] {
        let refused = run(&world, person, "grants", &file).await.unwrap_err();
        assert_eq!(refused.kind, Kind::Forbidden);
    }
    // The table fails once the first page has been written.
    let break_table = async {
        let is_written = |entry: fs::DirEntry| entry.metadata().unwrap().len() > 1000;
        while !folder.path().read_dir().unwrap().flatten().any(is_written) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        world.wire.script().always.push((QUERY, Fault::Denied));
    };
    let (failed, ()) = tokio::join!(run(&world, "reader", "grants", &file), break_table);
    assert_eq!(failed.unwrap_err().kind, Kind::Unavailable);
    assert_eq!(fs::read_to_string(&file).unwrap(), "earlier");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn wrong_arguments_are_explained() {
    let world = World::under(automatic()).await;
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("folder.csv")).unwrap();
    let backwards = "grants --from 2030-01-02 --to 2030-01-01";
    for (words, name, reason, message) in [
        ("grants", "a.xlsx", Reason::WrongUsage, ".csv or .json"),
        (backwards, "a.csv", Reason::WrongUsage, "before --from"),
        (
            "grants",
            "missing/a.csv",
            Reason::InvalidArgument,
            "cannot write",
        ),
        (
            "grants",
            "folder.csv",
            Reason::InvalidArgument,
            "not a plain file",
        ),
        (
            "appeals --resource sale",
            "a.csv",
            Reason::NotFound,
            "did you mean",
        ),
    ] {
        let file = folder.path().join(name);
        let error = run(&world, "reader", words, &file).await.unwrap_err();
        assert!(
            error.reason == reason && error.message.contains(message),
            "{error}"
        );
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}
