//! The filters by permanence, policy, source and period, in the lists and in exports.

use std::sync::Arc;

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::{people, records, store_imported_grant};
use crate::tests::page::browser::Deployment;
use crate::tests::support::{World, automatic, each, entry, list, text, with};

/// From the oldest: `imp` has an imported grant, `ana` a day of `sales`, `bob` `sales` for good, and `eve` a day
/// of `wiki`, which is under another policy.
async fn four_grants() -> World {
    let world = World::under(automatic()).await;
    world.add_catalog("other", automatic(), &["wiki"]).await;
    store_imported_grant(&world, &world.user("ana").grant("sales").await).await;
    let for_good = with(entry("sales"), json!({"options": {"duration": "0h"}}));
    let request = json!({"resources": [for_good]});
    world.user("bob").post("/appeals", request).await.ok();
    world.user("eve").grant("wiki").await;
    world
}

#[tokio::test]
async fn the_list_the_command_and_the_page_filter_alike() {
    let site = Deployment::on(four_grants().await).await;
    let mut browser = site.signed_in("reader").await;
    #[rustfmt::skip]
    let cases = [
        // records, the API's query, the command's flags, the page's query, who is listed
        ("grants", "is_permanent=true", "--permanent", "permanent=true", "bob imp"),
        ("grants", "is_permanent=false", "--permanent=false", "permanent=false", "eve ana"),
        ("grants", "source=import", "--source import", "source=import", "imp"),
        ("grants", "source=appeal", "--source appeal", "source=appeal", "eve bob ana"),
        ("grants", "policy_id=main", "--policy main", "policy=main", "bob ana"),
        ("grants", "policy_id=main&is_permanent=true", "--policy main --permanent", "policy=main&permanent=true", "bob"),
        ("grants", "policy_id=unknown", "--policy unknown", "policy=unknown", ""),
        ("grants", "held_after=2090-01-01T00:00:00Z", "--from 2090-01-01", "from=2090-01-01", "bob imp"),
        ("grants", "created_before=2001-01-02T00:00:00Z", "--to 2001-01-01", "to=2001-01-01", "imp"),
        ("appeals", "policy_id=other", "--policy other", "policy=other&source=import", "eve"),
        ("appeals", "resource_id=sales", "--resource acme:sales", "q=sales", "bob ana"),
    ];
    for (kind, query, flags, form, expected) in cases {
        let path = format!("/{kind}?{query}");
        let listed = site.world.admin().all(&path, kind).await;
        assert_eq!(people(list(&listed)), expected, "{path}");
        let exported = records(&site.world, &format!("{kind} {flags}")).await;
        assert_eq!(people(&exported), expected, "{flags}");
        let shown = browser.get(&format!("/ui/audit?of={kind}&{form}")).await;
        assert_eq!(
            shown.all("<bdi>([a-z]+)@example.com</bdi></a>").join(" "),
            expected,
            "{form}"
        );
    }
    let own = site.world.user("ana");
    let own = own.all("/me/grants?policy_id=main", "grants").await;
    assert_eq!(people(list(&own)), "ana");
}

#[tokio::test]
async fn a_list_by_policy_has_full_pages_and_tokens_of_its_own() {
    let world = World::under(automatic()).await;
    world.add_catalog("other", automatic(), &["wiki"]).await;
    for number in 0..30 {
        world.skip(TimeDelta::seconds(1));
        let resource = if number % 6 == 0 { "wiki" } else { "sales" };
        world.user(&format!("p{number}")).grant(resource).await;
    }
    for kind in ["grants", "appeals"] {
        let admin = world.admin();
        let path = format!("/{kind}?policy_id=other&size=3");
        let first = admin.get(&path).await.ok();
        assert_eq!(people(list(&first[kind])), "p24 p18 p12");
        assert!(first["total"].is_null());
        let next = format!("{path}&page_token={}", text(&first["next_page_token"]));
        let last = admin.get(&next).await.ok();
        assert_eq!(people(list(&last[kind])), "p6 p0");
        assert!(last["total"] == 5 && last["next_page_token"] == "");
        let by_offset = admin.get(&format!("{path}&offset=3")).await.ok();
        assert_eq!(by_offset[kind], last[kind]);
        let elsewhere = admin.get(&next.replace("other", "main")).await;
        elsewhere.refused(400, "INVALID_ARGUMENT");

        let limited = world.instance(|app| Arc::get_mut(&mut app.table).unwrap().most_rows = 1);
        let all = limited.admin().all(&path, kind).await;
        assert_eq!(people(list(&all)), "p24 p18 p12 p6 p0");
    }
}

#[tokio::test]
async fn what_earlier_releases_stored_is_filtered_and_exported() {
    for format in 1..=3 {
        let dump = std::fs::read_to_string(format!("tests/data/format-{format}.json"));
        let dump: Value = dump.unwrap().parse().unwrap();
        let world = World::new().await;
        for item in list(&dump["items"]) {
            world.dynamodb("PutItem", json!({"Item": item})).await;
        }
        let all = records(&world, "grants").await;
        assert_eq!(all.len(), world.items_of("grant").await.len());
        assert!(
            all.iter()
                .all(|grant| !list(&grant["decisions"]).is_empty())
        );
        let mut filters = vec![
            ("is_permanent", json!(true)),
            ("is_permanent", json!(false)),
            ("source", json!("appeal")),
            ("source", json!("import")),
        ];
        filters.extend(all.iter().map(|it| ("policy_id", it["policy_id"].clone())));
        for (name, value) in filters {
            let path = format!("/grants?{name}={value}").replace('"', "");
            let listed = world.admin().all(&path, "grants").await;
            let expected = all.iter().filter(|grant| grant[name] == value);
            let expected: Vec<_> = expected.map(|grant| text(&grant["grant_id"])).collect();
            assert_eq!(each(&listed, "/id"), expected, "format {format}: {path}");
        }
    }
}
