//! Access arrives and ends on time, between two sweeps. Every time here is on the simulated clock.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::fake_center::{CREATE, DELETE, FakeCenter};
use super::identity_center::set_up;
use super::{TargetFault, reach};
use crate::integrations::bus::Bus;
use crate::integrations::targets::RateLimiter;
use crate::local;
use crate::tests::support::*;

/// The stream and the bus, each with its own instance, on an Identity Center whose operations take about three
/// seconds. There is no schedule: a test sweeps when it wants to.
struct Stack {
    world: World,
    center: FakeCenter,
    /// For each follow-up so far, whether it has ended.
    follow_ups: Arc<Mutex<Vec<bool>>>,
    requests: Arc<Notify>,
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn follow_up_task() -> Value {
    json!({"task": "follow_up"})
}

impl Stack {
    /// A stack whose bus loses every event.
    async fn without_delivery() -> Self {
        let (world, center) = set_up().await;
        center.set_latency(Duration::from_millis(100));
        center.state().has_full_pages = true;
        center.state().polls = 3;
        let mut stack = Self {
            world,
            center,
            follow_ups: Arc::default(),
            requests: Arc::default(),
        };
        stack.world = stack.instance();
        let stream = stack.instance();
        tokio::spawn(local::follow_stream(stream.engine, stream.app));
        stack
    }

    async fn new() -> Self {
        let stack = Self::without_delivery().await;
        let (world, requests) = (stack.instance(), stack.requests.clone());
        let follow_ups = stack.follow_ups.clone();
        tokio::spawn(async move {
            loop {
                requests.notified().await;
                let (world, follow_ups) = (world.clone(), follow_ups.clone());
                tokio::spawn(async move {
                    let position = follow_ups.lock().unwrap().len();
                    follow_ups.lock().unwrap().push(false);
                    world.invoke(&follow_up_task()).await.unwrap();
                    follow_ups.lock().unwrap()[position] = true;
                });
            }
        });
        stack
    }

    fn instance(&self) -> World {
        self.world.instance(|app| {
            reach(app, &self.center.url);
            app.integrations.poll_every = Duration::from_millis(400);
            app.integrations.target_cache.center_calls = RateLimiter::default();
            app.bus = Bus::Local(app.log.clone(), self.requests.clone());
        })
    }

    /// Waits until the grant has this status at its target, and returns how long after `since` that was.
    async fn time_to_status(&self, grant: &str, status: &str, since: Instant) -> Duration {
        while self.world.admin().read_grant(grant).await["status_in_provider"] != status {
            assert!(since.elapsed() < seconds(60), "it is never {status}");
            sleep(Duration::from_millis(100)).await;
        }
        since.elapsed()
    }

    /// How long after `since` the target got its first call of this operation.
    fn time_to_call(&self, operation: &str, since: Instant) -> Duration {
        let center = self.center.state();
        let mut calls = center.calls.iter().zip(&center.call_times);
        let call = calls.find(|(name, time)| *name == operation && **time >= since);
        *call.expect(operation).1 - since
    }

    /// Checks that no follow-up is running, and returns how many there were.
    fn finished_follow_ups(&self) -> usize {
        let follow_ups = self.follow_ups.lock().unwrap();
        assert!(follow_ups.iter().all(|has_ended| *has_ended));
        follow_ups.len()
    }
}

/// Leaves the follow-up's record in the table.
pub async fn store_examples(world: &World) {
    let world = world.instance(|app| app.bus = Bus::Local(app.log.clone(), Arc::default()));
    let service = crate::service::Service::new(&world.app, world.allowed);
    assert!(service.request_follow_up(service.now()).await);
}

#[tokio::test]
async fn an_assignment_that_outlasts_the_streams_attempt_is_finished_without_a_sweep() {
    let stack = Stack::new().await;
    let given = Instant::now();
    let grant = stack.world.give("ana", "prod", "viewer", "1h").await;
    let wait = stack.time_to_status(&grant, "active", given).await;
    assert!(wait < seconds(5), "{wait:?}");

    sleep(seconds(5)).await;
    assert_eq!(stack.finished_follow_ups(), 1);
    assert_eq!(stack.center.state().count(CREATE), 1);
}

#[tokio::test]
async fn an_idle_stack_has_no_follow_up_and_a_forged_event_starts_none() {
    let stack = Stack::new().await;
    let grant = stack.world.give("ana", "on-call", "viewer", "4m").await;
    stack.time_to_status(&grant, "active", Instant::now()).await;
    // Only the reminder is due before the next sweep.
    stack.world.skip(TimeDelta::seconds(100));
    stack.world.sweep().await;
    sleep(seconds(1)).await;
    assert_eq!(stack.finished_follow_ups(), 0);

    let forged = stack.world.invoke(&follow_up_task()).await.unwrap();
    assert_eq!(forged, json!({"ran": false}));
    assert!(stack.world.items_of("follow_up").await.is_empty());
    let with_data = with(follow_up_task(), json!({"until": "2100-01-01T00:00:00Z"}));
    assert!(stack.world.invoke(&with_data).await.is_err());

    store_examples(&stack.world).await;
    assert_eq!(stack.world.items_of("follow_up").await.len(), 1);
}

#[tokio::test]
async fn a_grant_that_ends_between_two_sweeps_is_removed_when_it_ends() {
    // The first is given after the last sweep. The second ends so long after a sweep that it takes two follow-ups.
    for (length, sweep_at) in [(15, None), (200, Some(145))] {
        let stack = Stack::new().await;
        stack.world.lag_indexes(TimeDelta::milliseconds(500));
        let mut end = Instant::now() + seconds(length);
        let duration = format!("{length}s");
        let grant = stack.world.give("ana", "prod", "viewer", &duration).await;
        stack.time_to_status(&grant, "active", Instant::now()).await;
        if let Some(skipped) = sweep_at {
            sleep(seconds(5)).await;
            stack.world.skip(TimeDelta::seconds(skipped - 10));
            end -= seconds(skipped.unsigned_abs() - 10);
            stack.world.sweep().await;
        }
        tokio::time::sleep_until(end - Duration::from_millis(10)).await;
        assert_eq!(stack.center.state().count(DELETE), 0);
        stack.time_to_status(&grant, "inactive", end).await;
        let wait = stack.time_to_call(DELETE, end);
        assert!(wait < seconds(2), "{wait:?}");
        sleep(seconds(5)).await;
        assert_eq!(
            stack.finished_follow_ups(),
            if sweep_at.is_some() { 3 } else { 1 }
        );
    }
}

#[tokio::test]
async fn a_start_between_two_sweeps_reaches_the_target_when_it_is_due() {
    // The stream notices the first start, and only the sweep can notice the second.
    for skipped in [TimeDelta::zero(), TimeDelta::hours(1)] {
        let stack = Stack::new().await;
        let start = Instant::now() + seconds(10);
        let date = stack.world.clock()() + skipped + TimeDelta::seconds(10);
        let options = json!({"options": {"start_date": date, "duration": "1h"}});
        let body = json!({"resources": [with(entry("prod"), options)]});
        stack.world.user("ana").post("/appeals", body).await.ok();
        sleep(seconds(1)).await;
        if !skipped.is_zero() {
            assert_eq!(stack.finished_follow_ups(), 0);
            stack.world.skip(skipped);
            stack.world.sweep().await;
        }
        tokio::time::sleep_until(start + seconds(2)).await;
        assert_eq!(stack.center.state().count(CREATE), 1);
        assert!(stack.time_to_call(CREATE, start) < seconds(2));
    }
}

#[tokio::test]
async fn new_work_on_an_account_does_not_wait_for_the_operations_in_progress_there() {
    let stack = Stack::new().await;
    let old = stack.world.give("kim", "prod", "viewer", "1h").await;
    stack.time_to_status(&old, "active", Instant::now()).await;

    let first_given = Instant::now();
    let first = stack.world.give("ana", "prod", "viewer", "1h").await;
    sleep(Duration::from_millis(1200)).await;
    let revoked = Instant::now();
    stack.world.admin().revoke(&old).await.ok();
    sleep(Duration::from_millis(1200)).await;
    let second_given = Instant::now();
    let second = stack.world.give("bob", "prod", "viewer", "1h").await;

    let waits = [
        stack.time_to_status(&first, "active", first_given).await,
        stack.time_to_status(&old, "inactive", revoked).await,
        stack.time_to_status(&second, "active", second_given).await,
    ];
    assert!(waits.iter().all(|wait| *wait < seconds(5)), "{waits:?}");
    assert!(stack.time_to_call(DELETE, revoked) < seconds(1));
    assert!(stack.time_to_call(CREATE, second_given) < seconds(2));
    let calls = [CREATE, DELETE].map(|call| stack.center.state().count(call));
    assert_eq!(calls, [3, 1]);
}

#[tokio::test]
async fn twenty_accounts_use_all_of_the_quotas_and_no_more() {
    let stack = Stack::new().await;
    let accounts: Vec<_> = (0..20)
        .map(|number| format!("4000000000{number:02}"))
        .collect();
    for id in &accounts {
        let account = with(resource("main", id), json!({"type": "account", "urn": id}));
        stack.world.admin().post("/resources", account).await.ok();
    }
    let given = Instant::now();
    let created = stack
        .world
        .user("ana")
        .post("/appeals", request(&accounts))
        .await
        .ok();
    for grant in each(&created["appeals"], "/grant/id") {
        stack.time_to_status(&grant, "active", given).await;
    }
    assert!(given.elapsed() < seconds(10), "{:?}", given.elapsed());

    let center = stack.center.state();
    assert_eq!(center.most_creations_at_once, 10);
    let is_within_rate = |calls: &[Instant]| calls[20] - calls[0] >= seconds(1);
    assert!(center.call_times.windows(21).all(is_within_rate));
    let calls = [CREATE, "ListPermissionSets"].map(|call| center.count(call));
    assert_eq!(calls, [20, 1]);
}

#[tokio::test]
async fn a_throttled_call_is_retried_without_a_sweep() {
    let stack = Stack::new().await;
    let faults = [(CREATE, TargetFault::Throttled); 2];
    stack.center.state().faults.next.extend(faults);
    let grant = stack.world.give("ana", "prod", "viewer", "1h").await;
    let wait = stack.time_to_status(&grant, "active", Instant::now()).await;
    assert!(wait < seconds(13), "{wait:?}");
}

#[tokio::test]
async fn work_that_never_finishes_does_not_keep_follow_ups_coming() {
    let stack = Stack::new().await;
    stack.center.state().polls = usize::MAX;
    for person in ["ana", "bob", "kim"] {
        stack.world.give(person, "prod", "viewer", "1h").await;
        sleep(seconds(1)).await;
    }
    sleep(seconds(80)).await;
    let count = stack.finished_follow_ups();
    assert!((1..=2).contains(&count), "{count}");
    sleep(seconds(30)).await;
    assert_eq!(stack.finished_follow_ups(), count);
}

#[tokio::test]
async fn the_sweep_does_the_work_when_every_event_is_lost() {
    let stack = Stack::without_delivery().await;
    let grant = stack.world.give("ana", "prod", "viewer", "30s").await;
    sleep(seconds(3)).await;
    stack.world.expect_status(&grant, "pending").await;
    stack.world.sweep().await;
    stack.world.expect_status(&grant, "active").await;

    stack.world.skip(TimeDelta::minutes(1));
    for _ in 0..2 {
        stack.world.sweep().await;
        sleep(seconds(3)).await;
    }
    stack.world.expect_status(&grant, "inactive").await;
}

#[tokio::test]
async fn a_bus_that_is_down_fails_no_sweep() {
    let bus = mocks::Mock::answering(500, json!({})).await;
    let world = crate::tests::events::on_bus(&World::under(automatic()).await, &bus.url);
    world.give("ana", "sales", "viewer", "30s").await;
    world.sweep().await;
    assert!(world.log().iter().any(|line| line["route"] == "follow_up"));
}
