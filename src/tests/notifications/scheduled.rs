//! Messages about scheduled starts and shortened approvals.

use chrono::TimeDelta;

use super::{SlackWorld, sweep_after};
use crate::tests::scheduled_start::{hours, in_hours, schedule};
use crate::tests::shorter_approval::approve_for;
use crate::tests::support::*;
use crate::time::describe_time;

/// Sends what is due, also the messages that wait for others to join them.
async fn deliver(office: &SlackWorld) {
    office.follow_stream().await;
    sweep_after(office, TimeDelta::minutes(2)).await;
    office.follow_stream().await;
}

fn last_words(office: &SlackWorld, name: &str) -> String {
    office.slack.to(name).pop().unwrap().words()
}

#[tokio::test]
async fn everyone_sees_the_period_and_the_start_is_announced_when_it_comes() {
    let office = SlackWorld::under(two_steps()).await;
    let start = in_hours(&office, 10);
    let starts = format!("Starts: {}", describe_time(start));
    let ends = format!("Length: until {}", describe_time(start + hours(1)));
    let shortened = "Shortened: to 1 hour (requested: 4 hours)";
    let id = schedule(&office.user("ana"), "sales", start).await;
    deliver(&office).await;
    assert_mentions(&last_words(&office, "lee"), &[&starts, "Length: 4 hours"]);

    approve_for(&office.user("lee"), &id, "lead", "1h")
        .await
        .ok();
    deliver(&office).await;
    assert_mentions(
        &last_words(&office, "olga"),
        &[&starts, "Length: 1 hour", shortened],
    );
    office.user("olga").approve(&id, "owner").await.ok();
    deliver(&office).await;
    assert_mentions(&last_words(&office, "ana"), &[&starts, &ends, shortened]);
    let approved = "Approved, to start later: viewer on sales";
    assert_eq!(office.slack.headlines("ana"), [approved]);

    sweep_after(&office, hours(10)).await;
    deliver(&office).await;
    assert_eq!(
        office.slack.headlines("ana"),
        [approved, "Started: viewer on sales"]
    );
    assert_mentions(
        &last_words(&office, "ana"),
        &["approved by olga@example.com", &ends],
    );
}

#[tokio::test]
async fn a_start_that_will_not_happen_is_announced_once_unless_the_requester_canceled_it() {
    for (canceler, outcome) in [
        (None, Some("could not start")),
        (Some("admin"), Some("canceled by admin@example.com")),
        (Some("ana"), None),
    ] {
        let office = SlackWorld::under(automatic()).await;
        let id = schedule(&office.user("ana"), "sales", in_hours(&office, 300)).await;
        deliver(&office).await;
        match canceler {
            Some(name) => office.user(name).cancel(&id).await.ok(),
            None => office
                .admin()
                .send("DELETE", "/resources/sales", "")
                .await
                .ok(),
        };
        deliver(&office).await;
        sweep_after(&office, hours(300)).await;
        deliver(&office).await;
        let expected = outcome.map(|_| "Will not start: viewer on sales");
        assert_eq!(office.slack.headlines("ana")[1..], *expected.as_slice());
        assert_mentions(&last_words(&office, "ana"), outcome.as_slice());
    }
}
