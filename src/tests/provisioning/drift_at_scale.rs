//! Drift over a large organization stays within Identity Center's rate, and behind provisioning's calls.

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::json;
use tokio::time::Instant;

use super::drift::{compare_at, drift_path, set_up};
use super::fake_center::{FakeCenter, LIST, PROD, access};
use super::reach;
use crate::integrations::targets::RateLimiter;
use crate::tests::support::*;

/// An instance that paces its calls as a deployed one does. Each has a rate limiter of its own.
fn at_real_pace(world: &World, center: &FakeCenter) -> World {
    center.set_latency(Duration::from_millis(50));
    center.state().has_full_pages = true;
    world.instance(|app| {
        reach(app, &center.url);
        app.integrations.poll_every = Duration::from_millis(700);
        app.integrations.target_cache.center_calls = RateLimiter::default();
    })
}

fn most_calls_in_a_second(times: &[Instant]) -> usize {
    let in_second_from = |(at, start): (usize, &Instant)| {
        times[at..].partition_point(|time| *time - *start < Duration::from_secs(1))
    };
    times.iter().enumerate().map(in_second_from).max().unwrap()
}

#[tokio::test]
async fn two_hundred_accounts_with_twenty_permission_sets_finish_within_the_rate() {
    let (world, center) = set_up().await;
    let urns: Vec<_> = (0..198).map(|number| format!("{number:012}")).collect();
    for urns in urns.chunks(33) {
        let account = |urn: &String| {
            with(
                resource("main", urn),
                json!({"type": "account", "urn": urn}),
            )
        };
        let resources: Vec<_> = urns.iter().map(account).collect();
        world
            .admin()
            .put("/resources", json!({"resources": resources}))
            .await
            .ok();
    }
    center.state().provisioned_sets = 20;
    for (number, urn) in urns.iter().enumerate() {
        center
            .state()
            .held
            .insert(access(urn, &format!("user{}", number % 50), "Set7"));
    }
    let world = at_real_pace(&world, &center);
    world.skip(TimeDelta::hours(25));
    let mut sweeps = 0;
    while world.admin().get(&drift_path()).await.ok()["is_complete"] == false {
        sweeps += 1;
        assert!(sweeps <= 14);
        world.sweep_after(TimeDelta::seconds(15)).await;
    }
    assert_eq!(
        list(&world.admin().all(&drift_path(), "findings").await).len(),
        198
    );
    let center = center.state();
    // A page that time cut short is listed again.
    assert!((4000..4000 + sweeps).contains(&center.count(LIST)));
    assert_eq!(center.count("DescribeUser"), 50);
    assert!(most_calls_in_a_second(&center.call_times) <= 10);
}

#[tokio::test]
async fn one_account_that_takes_many_requests_loses_and_invents_nothing() {
    let (world, center) = set_up().await;
    world.provisioned_grant("ana", "prod", "viewer", "1h").await;
    let standing = (0..130).flat_map(|number| {
        ["Admin", "Write"].map(|set| access(PROD, &format!("user{number}"), set))
    });
    center.state().held.extend(standing);
    let world = at_real_pace(&world, &center);
    for _ in 0..2 {
        assert_eq!(compare_at(&world, &drift_path()).await["is_complete"], true);
        let findings = world.admin().all(&drift_path(), "findings").await;
        assert_eq!(each(&findings, "/kind"), vec!["unmanaged"; 260]);
    }
    assert!(!world.items_of("seen_page").await.is_empty());
    let events = world.events();
    assert_eq!(
        events
            .iter()
            .filter(|it| it["type"] == "drift.found")
            .count(),
        260
    );
}

#[tokio::test]
async fn drift_leaves_the_rate_to_a_crowd_of_grants_on_another_instance() {
    let (world, center) = set_up().await;
    center.state().provisioned_sets = 20;
    center.state().polls = 1000;
    for number in 0..30 {
        world
            .give(&format!("user{number}"), "prod", "viewer", "1h")
            .await;
    }
    world.follow_stream().await;
    center.state().polls = 0;
    center.state().finish_all();
    center.state().call_times.clear();
    world.skip(TimeDelta::minutes(1));
    let (worker, reader) = (at_real_pace(&world, &center), at_real_pace(&world, &center));
    let path = drift_path();
    let (_, drift) = tokio::join!(worker.sweep(), compare_at(&reader, &path));
    assert_eq!(
        json!([drift["is_complete"], drift["findings"]]),
        json!([true, []])
    );
    assert_eq!(center.state().held.len(), 30);
    assert!(most_calls_in_a_second(&center.state().call_times) <= 20);
}
