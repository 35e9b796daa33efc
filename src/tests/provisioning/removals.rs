//! Removals always advance: on a large and slow target, in a crowd, and beside additions that fail.

use std::collections::BTreeSet;
use std::time::Duration;

use chrono::TimeDelta;
use serde_json::json;

use super::fake_center::{self, CREATE, DELETE, FakeCenter, LIST, PROD, access};
use super::identity_center::set_up;
use super::{TargetFault, provider_path, reach};
use crate::integrations::targets::RateLimiter;
use crate::tests::support::*;

const A_MINUTE: TimeDelta = TimeDelta::minutes(1);
const LATENCY: Duration = Duration::from_millis(100);

/// An instance that polls and paces its calls as a deployed one does.
fn at_real_pace(world: &World, center: &FakeCenter) -> World {
    center.set_latency(LATENCY);
    world.instance(|app| {
        reach(app, &center.url);
        app.integrations.poll_every = Duration::from_millis(400);
        app.integrations.target_cache.center_calls = RateLimiter::default();
    })
}

async fn give_to_crowd(world: &World, size: usize, role: &str) {
    for number in 0..size {
        world
            .give(&format!("user{number}"), "prod", role, "1h")
            .await;
    }
    world.follow_stream().await;
}

/// Sweeps until no work is left, and returns how many sweeps that took.
async fn sweep_until_done(world: &World) -> usize {
    for sweeps in 1..10 {
        world.sweep_after(A_MINUTE).await;
        if world.items_of("work").await.is_empty() {
            return sweeps;
        }
    }
    panic!("the work does not finish");
}

#[tokio::test]
async fn removals_finish_on_an_account_with_thousands_of_assignments() {
    let (world, center) = set_up().await;
    let mut provider = fake_center::provider();
    provider["resources"][0]["roles"][1]["permissions"] = json!(["Other", "Read", "Write"]);
    world.admin().put(&provider_path(), provider).await.ok();
    center.state().has_full_pages = true;
    center.state().polls = 0;
    give_to_crowd(&world, 30, "editor").await;
    sweep_until_done(&world).await;
    assert_eq!(center.state().held.len(), 90);
    let standing: BTreeSet<_> = (0..2000)
        .flat_map(|number| {
            ["Other", "Read", "Write"].map(|set| access(PROD, &format!("other{number}"), set))
        })
        .collect();
    center.state().held.extend(standing.clone());
    center.state().calls.clear();

    let world = at_real_pace(&world, &center);
    world.sweep_after(TimeDelta::hours(1)).await;
    assert_eq!(sweep_until_done(&world).await, 1);
    assert!(center.state().held == standing);
    assert_eq!(
        [DELETE, LIST].map(|call| center.state().count(call)),
        [90, 3 * 21]
    );
}

/// The calls to Identity Center and the items read from the table, for each of `size` grants that end together.
async fn cost_of_each_removal(size: usize) -> [f64; 2] {
    let (world, center) = set_up().await;
    center.state().has_full_pages = true;
    center.state().polls = 0;
    give_to_crowd(&world, size, "viewer").await;
    sweep_until_done(&world).await;
    assert_eq!(center.state().held.len(), size);
    center.state().polls = 1;
    center.state().call_times.clear();

    let world = at_real_pace(&world, &center);
    world.wire.script().items_read = Some(0);
    world.skip(TimeDelta::hours(1));
    sweep_until_done(&world).await;
    assert_eq!(center.state().held, BTreeSet::new());
    let times = center.state().call_times.clone();
    assert!(
        times
            .windows(21)
            .all(|calls| calls[20] - calls[0] >= Duration::from_secs(1))
    );
    let items_read = world.wire.script().items_read.unwrap();
    [times.len(), items_read].map(|count| count as f64 / size as f64)
}

#[tokio::test]
async fn a_removal_costs_no_more_when_ten_times_as_many_end_together() {
    let (few, many) = (
        cost_of_each_removal(20).await,
        cost_of_each_removal(200).await,
    );
    assert!(
        many[0] <= 4.0 && many[0] <= 1.3 * few[0] && many[1] <= 1.3 * few[1],
        "{few:?} and then {many:?}"
    );
}

#[tokio::test]
async fn stuck_additions_stay_within_the_quota_and_hold_up_no_removal() {
    let (world, center) = set_up().await;
    let grant = world
        .provisioned_grant("ana", "prod", "viewer", "24h")
        .await;
    center.state().polls = usize::MAX;
    for number in 0..12 {
        world
            .provisioned_grant(&format!("user{number}"), "prod", "viewer", "24h")
            .await;
    }
    world.sweep_after(A_MINUTE).await;
    assert_eq!(center.state().most_creations_at_once, 5);

    center.state().polls = 0;
    world.revoke_and_follow(&grant).await;
    world.expect_status(&grant, "inactive").await;
    center.state().finish_all();
    sweep_until_done(&world).await;
    assert_eq!(center.state().count(CREATE), 13);
}

#[tokio::test]
async fn a_lookup_that_fails_or_stalls_holds_up_no_removal_and_cuts_off_no_extension() {
    for fault in [TargetFault::Throttled, TargetFault::Stall] {
        let (world, center) = set_up().await;
        world.provisioned_grant("ana", "prod", "viewer", "1h").await;
        let editor = world.provisioned_grant("ana", "prod", "editor", "1h").await;
        center.state().faults.always.push(("GetUserId", fault));
        let extension = world.give("ana", "prod", "viewer", "2h").await;
        world.revoke_and_follow(&editor).await;
        world.sweep_after(A_MINUTE).await;
        world.expect_status(&editor, "inactive").await;
        world.expect_status(&extension, "pending").await;
        assert_eq!(center.state().held, [access(PROD, "ana", "Read")].into());
    }
}

#[tokio::test]
async fn a_webhook_that_fails_or_stalls_on_an_addition_still_gets_the_removal() {
    for fault in [TargetFault::ServerError, TargetFault::Stall] {
        for has_failed_before in [false, true] {
            let (world, hook) = super::webhook::set_up().await;
            let viewer = world
                .provisioned_grant("ana", "wiki", "viewer", "24h")
                .await;
            hook.state().fault_on_write = Some(fault);
            let editor = world.give("ana", "wiki", "editor", "24h").await;
            if has_failed_before {
                world.follow_stream().await;
            }
            world.revoke_and_follow(&viewer).await;
            world.sweep_after(A_MINUTE).await;
            world.expect_status(&viewer, "inactive").await;
            world.expect_status(&editor, "pending").await;
            assert_eq!(hook.state().held(), BTreeSet::new());

            hook.state().fault_on_write = None;
            world.sweep_after(A_MINUTE * 10).await;
            world.expect_status(&editor, "active").await;
        }
    }
}
