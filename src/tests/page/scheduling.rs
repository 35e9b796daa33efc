//! A later start and a shorter approval, on the page.

use serde_json::json;

use super::browser::Deployment;
use crate::tests::scheduled_start::{hours, in_hours, requiring_vpn, schedule, time};
use crate::tests::support::{automatic, one_step, text, two_steps, with};
use crate::time::Time;

fn shown(time: Time) -> String {
    time.format("%-d %b %Y, %H:%M UTC").to_string()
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
        done.shows(&["You approved", "How long4 hours", "Shortened from1 day"]);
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
