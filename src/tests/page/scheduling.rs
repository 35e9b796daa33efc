//! A later start and a shorter approval, on the page.

use chrono::{FixedOffset, TimeDelta, Timelike};
use serde_json::json;

use super::browser::Deployment;
use crate::tests::scheduled_start::{hours, in_hours, requiring_vpn, schedule, time};
use crate::tests::support::{automatic, one_step, text, two_steps, with};
use crate::time::Time;

const FORM: [(&str, &str); 5] = [
    ("resource", "sales"),
    ("role", "viewer"),
    ("duration", "8h"),
    ("key", "the-key"),
    ("send", "yes"),
];

/// The time as a person in Kolkata would type it.
fn typed(time: Time) -> String {
    let offset = FixedOffset::east_opt(330 * 60).unwrap();
    time.with_timezone(&offset)
        .format("%Y-%m-%dT%H:%M")
        .to_string()
}

fn shown(time: Time) -> String {
    time.format("%-d %b %Y, %H:%M UTC").to_string()
}

#[tokio::test]
async fn a_start_in_the_persons_zone_is_previewed_listed_as_upcoming_and_can_be_canceled() {
    let site = Deployment::under(automatic()).await;
    let mut ana = site.signed_in("ana").await;
    let start = in_hours(&site.world, 30).with_second(0).unwrap();
    let (local, period) = (typed(start), format!("8 hours, from {}", shown(start)));
    let link = format!("/ui/request?resource=sales&duration=8h&zone=Asia/Kolkata&start={local}");
    ana.get(&link)
        .await
        .shows(&[&period, "Time zone: Asia/Kolkata", "Approved automatically"]);
    ana.get(&format!("{link}&when=approved"))
        .await
        .shows(&["Granted automatically"])
        .hides(&[&period]);

    site.world.lag_indexes(TimeDelta::minutes(1));
    let later = [
        ("when", "later"),
        ("start", &local),
        ("zone", "Asia/Kolkata"),
    ];
    let sent = ana
        .submit("/ui/request", &[&FORM[..], &later].concat())
        .await;
    sent.shows(&[
        "Scheduled",
        &shown(start),
        &shown(start + hours(8)),
        "Cancel appeal",
    ])
    .hides(&["The grant", "Lapses"]);
    let list = ana.get("/ui/access").await;
    list.shows(&["Upcoming", &period, "The access will not start."])
        .hides(&["Active"]);

    let appeal = list.all(r#"action="(/ui/appeals/[^"]*)""#).remove(0);
    let canceled = ana
        .submit(&appeal, &[("action", "cancel"), ("back", "/ui/access")])
        .await;
    canceled
        .shows(&["Not granted", "Canceled"])
        .hides(&["Upcoming"]);
}

#[tokio::test]
async fn a_start_that_is_blank_or_wrong_is_refused_beside_its_field() {
    let site = Deployment::under(automatic()).await;
    let mut ana = site.signed_in("ana").await;
    ana.get("/ui/request").await;
    let at = |count| typed(in_hours(&site.world, count));
    for (start, zone, problem) in [
        (String::new(), "Asia/Kolkata", "Choose a day and a time."),
        ("Saturday".into(), "", "is not a day and a time"),
        (at(30) + "+09", "", "is not a day and a time"),
        (at(30), "Mars/Olympus", "is not known"),
        (at(-1), "Asia/Kolkata", "The start is not in the future."),
        (at(91 * 24), "Asia/Kolkata", "at most 90 days ahead"),
    ] {
        let later = [("when", "later"), ("start", &start), ("zone", zone)];
        let refused = ana.post("/ui/request", &[&FORM[..], &later].concat()).await;
        assert_eq!(refused.status, 400);
        assert!(
            refused.all(r#"id="start-help">([^<]*)"#)[0].contains(problem),
            "{problem}"
        );
    }
    let long = "9".repeat(65);
    for field in ["start", "when"] {
        ana.post("/ui/request", &[(field, &long)])
            .await
            .refuses(400, "The start is too long");
    }
    assert!(site.world.items_of("appeal").await.is_empty());
}

#[tokio::test]
async fn upcoming_is_soonest_first_has_what_was_asked_for_others_and_says_what_cannot_start() {
    let site = Deployment::under(with(
        automatic(),
        json!({"appeal": {"allow_on_behalf": true}}),
    ))
    .await;
    let world = &site.world;
    let id = schedule(&world.user("ana"), "sales", in_hours(world, 1)).await;
    let options = json!({"duration": "1h", "start_date": in_hours(world, 9)});
    let for_bob = json!({"account_id": "bob@example.com", "resources": [{"id": "hr", "role": "viewer", "options": options}]});
    world.user("ana").post("/appeals", for_bob).await.ok();
    let (mut ana, mut bob) = (site.signed_in("ana").await, site.signed_in("bob").await);
    let titles = ana
        .get("/ui/access")
        .await
        .all(r#"class="strong".*?<bdi>(sales|hr)"#);
    assert_eq!(titles, ["sales", "hr"]);
    bob.get("/ui/access")
        .await
        .shows(&["Upcoming", "Asked by ana"])
        .hides(&["sales"]);

    world
        .admin()
        .send("DELETE", "/resources/sales", "")
        .await
        .ok();
    let screen = format!("/ui/appeals/{id}");
    ana.get("/ui/access").await.shows(&["Cannot start"]);
    ana.get(&screen)
        .await
        .shows(&["will be canceled at its start", "was deleted"]);
    world.skip(hours(1));
    world.sweep().await;
    ana.get(&screen)
        .await
        .shows(&["This could not start:", "was deleted"])
        .hides(&["Lapsed"]);
    ana.get("/ui/access")
        .await
        .shows(&["Not granted", "Could not start"]);
}

#[tokio::test]
async fn an_approver_sees_the_period_and_each_card_keeps_its_own_duration() {
    let site = Deployment::on(requiring_vpn(one_step(), automatic()).await).await;
    let world = &site.world;
    let start = in_hours(world, 30);
    let mut ids = Vec::new();
    for name in ["ana", "bob", "cy"] {
        ids.push(schedule(&world.user(name), "sales", start).await);
    }
    world.follow_stream().await;
    let mut lee = site.signed_in("lee").await;
    let inbox = lee.get("/ui/inbox").await;
    let from = format!("It grants this access from {}.", shown(start));
    inbox.shows(&[
        &from,
        "At the start, it also grants viewer on vpn",
        "For 4 hours",
    ]);
    assert_eq!(
        inbox.all(r#"<option value="([^"]+)""#)[..4],
        ["2h", "1h", "30m", "2h"]
    );

    let steps = inbox.values_of("approve");
    let key = |id: &String| steps.iter().find(|key| key.starts_with(id)).unwrap();
    let [ana, bob, cy] = [0, 1, 2].map(|index| key(&ids[index]).as_str());
    let [for_ana, for_cy] = [ana, cy].map(|key| format!("duration:{key}"));
    let too_long = [("approve", ana), (&for_ana, "8h")];
    lee.post("/ui/inbox", &too_long)
        .await
        .refuses(400, "is not shorter");
    let selected = [
        ("action", "approve"),
        ("step", ana),
        ("step", bob),
        (&for_ana, "1h"),
        (&for_cy, "2h"),
    ];
    let report = lee.submit("/ui/inbox", &selected).await;
    report.shows(&["You approved 2 appeals", "starts on", "Shortened: 1 hour."]);
    assert_eq!(report.all(r#"<option value="([^"]+)" selected"#), ["2h"]);
    for (id, length) in ids.iter().zip([1, 4]) {
        let end = &world.admin().read_appeal(id).await["options"]["expiration_date"];
        assert_eq!(time(end), start + hours(length));
    }
    lee.submit("/ui/inbox", &[("reject", cy), (&for_cy, "2h")])
        .await
        .shows(&["was rejected"]);
}

#[tokio::test]
async fn a_second_approval_for_another_length_is_not_reported_as_done() {
    let site = Deployment::under(two_steps()).await;
    let id = site.world.user("ana").appeal("sales").await;
    let screen = format!("/ui/appeals/{id}");
    let mut lee = site.signed_in("lee").await;
    let step = lee.get(&screen).await.values_of("step").remove(0);
    let form = |duration| {
        [
            ("action", "approve"),
            ("step", &*step),
            ("duration", duration),
        ]
    };
    for _ in ["a click", "its repeat"] {
        let done = lee.submit(&screen, &form("4h")).await;
        done.shows(&[
            "You approved",
            "How long4 hours",
            "Shortened from1 day",
            "lead, for only 4 hours",
        ]);
    }
    for other in ["1h", ""] {
        lee.post(&screen, &form(other))
            .await
            .refuses(400, "already approved this for 4 hours");
    }
    let appeal = site.world.admin().read_appeal(&id).await;
    assert_eq!(text(&appeal["approved_duration"]), "4h");

    let next = site.signed_in("olga").await.get(&screen).await;
    next.shows(&["For 4 hours", "For only 2 hours"])
        .hides(&["For only 4 hours", "For only 8 hours"]);
}
