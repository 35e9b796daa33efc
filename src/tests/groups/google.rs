//! Groups that are read from Google Cloud Identity.

use chrono::TimeDelta;

use super::{members, people, source};
use crate::tests::provisioning::fake_google::{self, FakeGoogle, ROBOT};
use crate::tests::support::*;

const NO_ONE: [&str; 0] = [];

async fn set_up() -> (World, FakeGoogle) {
    let world = World::new().await;
    let google = fake_google::start(&world).await;
    let provider = fake_google::provider();
    (world.provision(&google.url, provider, &[]).await, google)
}

#[tokio::test]
async fn nested_groups_are_followed_through_a_cycle_and_across_pages() {
    let (world, google) = set_up().await;
    let many = people("user", 510);
    {
        let directory = &mut google.state().cloud_identity;
        directory.set_group("all+eng", &["Ana"], &["sre", "dba", "empty"]);
        directory.set_group("sre", &many, &["dba"]);
        directory.set_group("dba", &["ana", "bob"], &["All+Eng", "dba"]);
        directory.set_group("empty", &NO_ONE, &[]);
        let robot = ("SERVICE_ACCOUNT", ROBOT.into());
        directory
            .groups
            .get_mut(&address("dba"))
            .unwrap()
            .push(robot);
    }
    let group = world.put_group("eng", source(&address("all+eng"))).await;
    let expected = [&["ana".into(), "bob".into()], &many[..]].concat();
    assert_eq!(group["members"], members(&expected)["members"]);
    let calls = each(&google.state().requests.clone().into(), "/target");
    let lookups = calls.iter().filter(|call| call.contains(":lookup"));
    assert_eq!(lookups.count(), 4);

    google
        .state()
        .cloud_identity
        .set_group("sre", &["cat"], &[]);
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_eq!(world.people_in("eng").await, ["ana", "bob", "cat"]);
}

#[tokio::test]
async fn a_nested_group_that_cannot_be_read_whole_changes_nothing() {
    let (world, google) = set_up().await;
    let set_group = |name, users: &[String], groups: &[&str]| {
        google.state().cloud_identity.set_group(name, users, groups)
    };
    set_group("eng", &["ana".into()], &[]);
    world.put_group("eng", source(&address("eng"))).await;

    set_group("eng", &[], &["sre"]);
    let error = text(&world.sync_group("eng").await["group"]["error"]);
    assert_mentions(&error, &["sre@example.com", "403", "Groups Reader"]);
    set_group("sre", &people("user", 510), &[]);
    google.state().cloud_identity.failing_group = Some(address("sre"));
    world.sweep_after(TimeDelta::minutes(5)).await;
    assert_mentions(&text(&world.read_group("eng").await["error"]), &["503"]);
    assert_eq!(world.people_in("eng").await, ["ana"]);
    assert_eq!(world.sync_alarms().len(), 2);
}
