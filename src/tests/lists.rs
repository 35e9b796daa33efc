use std::sync::Arc;

use chrono::TimeDelta;
use serde_json::json;

use super::create::numbered;
use super::support::wire::{Fault, QUERY, READ};
use super::support::*;

/// Ana's appeal on `sales` is approved, hers on `hr` canceled, and her robot's on `wiki` pending.
async fn three_appeals() -> World {
    let world = World::under(one_step()).await;
    world.add_catalog("other", two_steps(), &["wiki"]).await;
    let ana = world.user("ana");
    let (sales, hr) = (ana.appeal("sales").await, ana.appeal("hr").await);
    let robot = json!({"account_id": "Robot", "account_type": "serviceAccount", "resources": [with(entry("wiki"), json!({"role": "editor"}))]});
    ana.post("/appeals", robot).await.ok();
    ana.cancel(&hr).await.ok();
    world.user("lee").approve(&sales, "lead").await.ok();
    world.follow_stream().await;
    world
}

#[tokio::test]
async fn each_filter_and_order_is_served() {
    let world = three_appeals().await;
    let cases = [
        ("appeals", "", "wiki hr sales"),
        ("appeals", "order_by=created_at:asc", "sales hr wiki"),
        ("appeals", "order_by=updated_at:desc", "sales hr wiki"),
        ("appeals", "orderBy=status:desc", "wiki hr sales"),
        ("appeals", "statuses=pending&statuses=canceled", "wiki hr"),
        ("appeals", "account_id=ANA@example.com", "hr sales"),
        ("appeals", "accountTypes=service_account", "wiki"),
        ("appeals", "created_by=bob@example.com", ""),
        ("appeals", "role=editor", "wiki"),
        (
            "appeals",
            "provider_urns=main&provider_types=bigquery&resource_types=dataset",
            "hr sales",
        ),
        (
            "appeals",
            "resource_urns=acme:hr&resourceUrns=acme:wiki",
            "wiki hr",
        ),
        ("appeals", "q=ROBO", "wiki"),
        ("appeals", "q=acme:s", "sales"),
        ("approvals", "", "wiki wiki sales"),
        ("approvals", "statuses=pending", "wiki"),
        ("approvals", "appeal_statuses=canceled", "hr"),
        (
            "approvals",
            "created_by=KIM@example.com&appeal_statuses=canceled&appeal_statuses=approved",
            "hr sales",
        ),
        ("approvals", "account_id=Robot&statuses=blocked", "wiki"),
        (
            "grants",
            "account_ids=ana@example.com&account_ids=Robot&roles=viewer",
            "sales",
        ),
        ("grants", "resource_ids=sales&statuses=active", "sales"),
        (
            "grants",
            "resource_urns=acme:sales&created_by=ana@example.com",
            "sales",
        ),
        ("grants", "owner=bob@example.com", ""),
    ];
    for (kind, query, expected) in cases {
        let page = world.admin().get(&format!("/{kind}?{query}")).await.ok();
        let found = each(
            &page[kind],
            if kind == "approvals" {
                "/appeal/resource_id"
            } else {
                "/resource_id"
            },
        );
        assert_eq!(
            (found.join(" "), &page["total"]),
            (expected.into(), &json!(found.len())),
            "{kind}?{query}"
        );
        assert_eq!(
            world
                .admin()
                .all(&format!("/{kind}?{query}&size=1"), kind)
                .await,
            page[kind],
            "{kind}?{query}"
        );
    }
}

#[tokio::test]
async fn what_cannot_be_served_is_refused() {
    let world = three_appeals().await;
    let token = text(&world.admin().get("/appeals?size=1").await.ok()["next_page_token"]);
    let other_list = format!("role=viewer&page_token={token}");
    for query in [
        "status=pending",
        "statuses=open",
        "order_by=role",
        "order_by=status:up",
        "size=-1",
        "page_token=x",
        "role=a&role=b",
        "account_id=a@example.com,b@example.com",
        &other_list,
    ] {
        world
            .admin()
            .get(&format!("/appeals?{query}"))
            .await
            .refused(400, "INVALID_ARGUMENT");
    }
    world
        .admin()
        .get("/appeals?size=1001")
        .await
        .refused(400, "LIMIT_EXCEEDED");
}

#[tokio::test]
async fn a_list_too_long_to_count_says_so_and_still_pages_whole() {
    let (world, ids) = (World::new().await, numbered(20));
    world.add_catalog("main", one_step(), &ids).await;
    for person in ["a", "b", "c", "d", "e"] {
        world
            .user(person)
            .post("/appeals", request(&ids))
            .await
            .ok();
    }
    let whole = each(&world.admin().all("/appeals", "appeals").await, "/id");
    let admin = world
        .instance(|app| Arc::get_mut(&mut app.table).unwrap().most_rows = 30)
        .admin();
    let first = admin.get("/appeals?size=5").await.ok();
    assert!(
        first.get("total").is_none()
            && (30..100).contains(&first["total_at_least"].as_u64().unwrap()),
        "{first}"
    );
    assert_eq!(
        each(&admin.all("/appeals?size=7", "appeals").await, "/id"),
        whole
    );
    assert_eq!(
        each(
            &admin.all("/appeals?order_by=created_at", "appeals").await,
            "/id"
        ),
        whole.iter().rev().cloned().collect::<Vec<_>>()
    );
    assert_eq!(
        each(
            &admin.all("/appeals?q=acme:r19", "appeals").await,
            "/account_id"
        ),
        ["e", "d", "c", "b", "a"].map(address)
    );
    admin
        .get("/appeals?order_by=status")
        .await
        .refused(400, "LIST_TOO_LONG");
    admin
        .get("/appeals?offset=90")
        .await
        .refused(400, "LIST_TOO_LONG");
    assert_eq!(
        admin
            .get("/appeals?created_by=a@example.com&order_by=status")
            .await
            .ok()["total"],
        20
    );
}

#[tokio::test]
async fn an_inbox_reads_one_partition_and_its_own_records() {
    let world = three_appeals().await;
    world.wire.take_operations();
    assert_eq!(
        world
            .user("lee")
            .get("/me/approvals?statuses=pending")
            .await
            .ok()["total"],
        1
    );
    let calls = std::mem::take(&mut world.wire.script().calls);
    assert_eq!(
        calls
            .iter()
            .map(|(operation, _)| operation)
            .collect::<Vec<_>>(),
        // The first read is of whether the caller is blocked.
        [READ, QUERY, READ]
    );
    assert_eq!(
        calls[1].1["ExpressionAttributeValues"][":p"]["S"],
        "inbox#pending#lee@example.com"
    );
}

#[tokio::test]
async fn a_lagging_inbox_shows_nothing_that_is_no_longer_there() {
    let world = World::under(one_step()).await;
    let id = world.user("ana").appeal("sales").await;
    world.follow_stream().await;
    world
        .admin()
        .send(
            "DELETE",
            &format!("/appeals/{id}/approvals/lead/approvers/kim@example.com"),
            "",
        )
        .await
        .ok();
    assert_eq!(
        world.user("kim").get("/me/approvals").await.ok(),
        json!({"approvals": [], "total": 0, "next_page_token": ""})
    );
}

#[tokio::test]
async fn empty_pages_and_unprocessed_keys_cut_nothing_short() {
    let world = three_appeals().await;
    let expected = world.user("ana").get("/me/appeals").await.ok();
    (0..9).for_each(|_| world.wire.fail_next(QUERY, Fault::EmptyPage));
    (0..4).for_each(|_| world.wire.fail_next(READ, Fault::Unprocessed));
    assert_eq!(world.user("ana").get("/me/appeals").await.ok(), expected);
    assert!(world.wire.script().next.is_empty());
}

#[tokio::test]
async fn large_records_end_a_page_early_with_a_token() {
    let (world, ids) = (World::new().await, numbered(20));
    world.add_catalog("main", one_step(), &ids).await;
    let large: Vec<_> = ids
        .iter()
        .map(|id| with(entry(id), json!({"details": {"text": "x".repeat(32_000)}})))
        .collect();
    for person in ["a", "b", "c", "d"] {
        world
            .user(person)
            .post("/appeals", json!({"resources": large}))
            .await
            .ok();
    }
    let first = world.admin().get("/appeals").await.ok();
    assert!(list(&first["appeals"]).len() < 80 && first["total"] == 80);
    assert_eq!(
        list(&world.admin().all("/appeals", "appeals").await).len(),
        80
    );
}

/// An instance that reads few rows for a list, so that a short one counts as long.
fn reading_at_most(world: &World, rows: usize) -> World {
    world.instance(|app| Arc::get_mut(&mut app.table).unwrap().most_rows = rows)
}

#[tokio::test]
async fn what_has_ended_is_found_without_reading_all_that_is_live() {
    let world = World::under(automatic()).await;
    let short = with(entry("sales"), json!({"options": {"duration": "1h"}}));
    world
        .user("ana")
        .post("/appeals", json!({"resources": [short]}))
        .await
        .ok();
    world
        .admin()
        .revoke(&world.user("bob").grant("sales").await)
        .await
        .ok();
    for number in 0..40 {
        world.user(&format!("p{number}")).grant("hr").await;
    }
    world.skip(TimeDelta::hours(1));
    let page = reading_at_most(&world, 16)
        .admin()
        .get("/grants?statuses=inactive")
        .await
        .ok();
    assert_eq!(
        each(&page["grants"], "/account_id"),
        [address("bob"), address("ana")]
    );
    assert_eq!(page["total"], 2);
}

#[tokio::test]
async fn dates_narrow_a_long_list_in_either_order() {
    let world = World::under(automatic()).await;
    let mut times = Vec::new();
    for number in 0..40 {
        let answer = world.user(&format!("p{number}")).ask("sales").await.ok();
        times.push(text(&answer["appeals"][0]["created_at"]));
    }
    let admin = reading_at_most(&world, 24).admin();
    let between = format!("created_after={}&created_before={}", times[18], times[21]);
    for (order, expected) in [("asc", ["p19", "p20"]), ("desc", ["p20", "p19"])] {
        let page = admin
            .get(&format!("/appeals?{between}&order_by=created_at:{order}"))
            .await
            .ok();
        assert_eq!(each(&page["appeals"], "/account_id"), expected.map(address));
    }
    admin
        .get("/appeals?created_after=yesterday")
        .await
        .refused(400, "INVALID_ARGUMENT");
}

#[tokio::test]
async fn a_page_of_records_that_are_full_of_quotes_still_fits_in_an_answer() {
    let world = World::under(automatic()).await;
    let details = json!({"schema": json!(vec!["a"; 8500]).to_string()});
    world
        .admin()
        .put("/resources/sales", json!({"details": details}))
        .await
        .ok();
    let ana = world.user("ana");
    for _ in 0..40 {
        ana.grant("sales").await;
    }
    assert_eq!(list(&ana.all("/me/appeals", "appeals").await).len(), 40);
}

#[tokio::test]
async fn resources_are_found_by_their_details_and_providers_by_type_and_urn() {
    let world = World::under(automatic()).await;
    world.add_catalog("other", automatic(), &["wiki"]).await;
    let admin = world.admin();
    for (id, tier) in [("sales", 1), ("hr", 2), ("wiki", 1)] {
        let details = json!({"details": {"tier": tier, "owner": {"team": format!("{id}:eu")}}});
        admin.put(&format!("/resources/{id}"), details).await.ok();
    }
    for (query, expected) in [
        ("details=tier:1&size=1", "wiki sales"),
        ("details=tier:1&offset=1", "sales"),
        ("details=tier:1&details=owner.team:sales:eu", "sales"),
        ("details=tier:1&provider_urn=other", "wiki"),
        ("details=none:null", ""),
    ] {
        let found = admin.all(&format!("/resources?{query}"), "resources").await;
        assert_eq!(each(&found, "/id").join(" "), expected, "{query}");
    }
    assert_eq!(
        admin.get("/resources?details=tier:1").await.ok()["total"],
        2
    );
    admin
        .get("/resources?details=tier")
        .await
        .refused(400, "INVALID_ARGUMENT");
    for (query, expected) in [
        ("type=bigquery&urn=other&size=1", "other"),
        ("type=gcs", ""),
    ] {
        let page = admin.get(&format!("/providers?{query}")).await.ok();
        assert_eq!(each(&page["providers"], "/urn").join(" "), expected);
    }
}
