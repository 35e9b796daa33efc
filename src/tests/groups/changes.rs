//! Changes of members that are large, interrupted or concurrent, and the cached reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use chrono::TimeDelta;
use futures_util::FutureExt;
use serde_json::json;

use super::{members, people};
use crate::deadline::Deadline;
use crate::domain::catalog::group::GroupSource;
use crate::store::Store;
use crate::tests::support::wire::{Fault, WRITE};
use crate::tests::support::*;

/// An instance whose transactions each take two seconds, so that a request has time for three.
fn slow(world: &World) -> World {
    let slow = world.instance(|_| {});
    slow.wire.script().watch = Some(Arc::new(|_| {
        tokio::time::sleep(Duration::from_secs(2)).boxed()
    }));
    slow
}

async fn sweep_later(world: &World) {
    world.skip(TimeDelta::minutes(1));
    world.sweep().await;
}

#[tokio::test]
async fn a_large_change_removes_first_and_the_sweep_finishes_it() {
    let world = World::new().await;
    let (old, new) = (people("old", 250), people("new", 250));
    world.put_group("all", members(&old)).await;
    let saved = slow(&world).put_group("all", members(&new)).await;
    assert_eq!(saved["is_updating"], true);
    let halfway = world.people_in("all").await;
    assert!((1..250).contains(&halfway.len()), "{}", halfway.len());
    assert!(halfway.iter().all(|name| old.contains(name)));
    assert_eq!(world.read_group("all").await, saved);

    sweep_later(&world).await;
    assert_eq!(world.people_in("all").await, new);
    assert_eq!(world.read_group("all").await["is_updating"], false);
    let history = world.admin().all("/catalog/history", "history").await;
    let moved = &history[0]["members"];
    assert_eq!(list(&moved["added"]).len(), 100);
    assert_eq!([&moved["added_count"], &moved["removed_count"]], [250, 250]);

    world.take_written_types();
    world.put_group("all", members(&new[1..])).await;
    let mut written = world.take_written_types();
    written.retain(|kind| kind.contains("member"));
    assert_eq!(written, ["group_members", "group_members", "membership"]);
}

#[tokio::test]
async fn a_rival_at_any_write_leaves_memberships_that_agree_with_the_group() {
    // The change has four transactions: its start, its removals, its additions and its end.
    for moment in 0..4 {
        let world = World::new().await;
        world.put_group("sre", members(&["ana", "bob"])).await;
        let (rival, writes) = (world.instance(|_| {}), AtomicUsize::new(0));
        world.wire.script().watch = Some(Arc::new(move |_| {
            let rival = rival.clone();
            let is_now = writes.fetch_add(1, Ordering::Relaxed) == moment;
            Box::pin(async move {
                if is_now {
                    rival.put_group("sre", members(&["ana", "dan"])).await;
                    rival.put_group("dba", members(&["ana", "cat"])).await;
                }
            })
        }));
        world.put_group("sre", members(&["bob", "cat"])).await;
        let last = if moment == 0 {
            ["bob", "cat"]
        } else {
            ["ana", "dan"]
        };
        assert_eq!(world.people_in("sre").await, last, "{moment}");
        assert_eq!(world.people_in("dba").await, ["ana", "cat"], "{moment}");
        let group = world.read_group("sre").await;
        assert_eq!(group["members"], members(&last)["members"]);
        assert_eq!(group["is_updating"], false);
    }
}

#[tokio::test]
async fn an_unfinished_change_can_be_replaced_and_a_deleted_group_passes_no_one_on() {
    let world = World::new().await;
    let everyone = people("person", 300);
    slow(&world).put_group("all", members(&everyone)).await;
    world.put_group("all", members(&everyone[..280])).await;
    assert_eq!(world.people_in("all").await, everyone[..280]);

    slow(&world).delete_group("all").await.ok();
    assert!(!world.people_in("all").await.is_empty());
    assert_eq!(world.admin().all("/groups", "groups").await, json!([]));
    world.wire.fail_next(WRITE, Fault::Denied);
    let reply = world.admin().put("/groups/all", members(&["ana"])).await;
    assert!(reply.status >= 500);
    assert_eq!(world.admin().get("/groups/all").await.status, 404);
    world.put_group("all", members(&["ana"])).await;
    assert_eq!(world.people_in("all").await, ["ana"]);
}

#[tokio::test]
async fn cached_reads_follow_the_catalog_and_read_a_stale_looking_header_again() {
    let world = World::new().await;
    let other = world.instance(|_| {});
    let deadline = Deadline::after(Duration::from_secs(60));
    let store = Store::new(world.app.table.clone(), deadline);
    let revision = async || store.request_state(&[], None).await.unwrap().catalog;
    let now = (world.app.clock)();
    for (count, expected) in [(2, 2), (150, 101)] {
        other.put_group("sre", members(&people("p", count))).await;
        let catalog = revision().await;
        for reads in [2, 0] {
            world.wire.take_operations();
            let all = store.cached_groups(&catalog, now).await.unwrap();
            let listed = store.cached_group_members("sre", &catalog).await.unwrap();
            assert_eq!(all["sre"].member_count, count);
            assert_eq!(listed.len(), expected);
            assert_eq!(world.wire.take_operations().len(), reads);
        }
    }
    let both = store.memberships(&["P000@example.com", "eve@example.com"]);
    let both = both.await.unwrap();
    assert!(both[0].groups.contains("sre") && both[1].is_new());

    other.put_group("dba", members(&["lee"])).await;
    let catalog = revision().await;
    let mut group = store.group("dba").await.unwrap().unwrap();
    let source = json!({"provider_urn": "aws", "name": "DBA"});
    group.source = Some(serde_json::from_value::<GroupSource>(source).unwrap());
    for time in [now, now + TimeDelta::days(2)] {
        group.synced_at = Some(time);
        store.save(&mut group).await.unwrap();
        let all = store.cached_groups(&catalog, time).await.unwrap();
        assert!(!all["dba"].is_stale(time));
    }
}
