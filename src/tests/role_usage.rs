//! A role's instructions and URL: what may be saved, and where an active grant shows them.

use chrono::TimeDelta;
use serde_json::{Value, json};

use crate::cli::catalog::check::{Purpose, review};
use crate::cli::catalog::files::Catalog;
use crate::tests::page::browser::Deployment;
use crate::tests::provisioning::provider_path;
use crate::tests::support::*;

const INSTRUCTIONS: &str = "Run <b>login</b> & wait, <!channel>.\nLength: permanent";
pub const URL: &str = "https://portal.example.com/start/#/console?account=1&role=Read";

fn provider_with(usage: Value) -> Value {
    let mut provider = provider("main");
    let role = &mut provider["resources"][0]["roles"][0];
    *role = with(role.take(), usage);
    provider
}

pub async fn describe_viewer(world: &World) {
    let provider = provider_with(json!({"instructions": INSTRUCTIONS, "url": URL}));
    world.admin().put(&provider_path(), provider).await.ok();
}

/// Leaves a provider whose role has both fields.
pub async fn store_examples(world: &World) {
    let provider = provider_with(json!({"instructions": INSTRUCTIONS, "url": URL}));
    let provider = with(provider, json!({"urn": "described"}));
    world.admin().post("/providers", provider).await.ok();
}

#[tokio::test]
async fn saving_and_check_refuse_the_same_values() {
    let world = World::under(automatic()).await;
    store_examples(&world).await;
    for (field, value, problem) in [
        ("url", "http://example.com", "https://"),
        (
            "url",
            "javascript:alert(1)//https://example.com",
            "https://",
        ),
        ("url", "https://", "host"),
        ("url", "https://example.com@evil.example.com/", "user name"),
        (
            "url",
            "https://example.com\\.evil.example.com",
            "percent-encoded",
        ),
        ("url", "https://example.com/a b", "percent-encoded"),
        ("url", "https://exаmple.com", "percent-encoded"),
        (
            "url",
            &format!("https://example.com/{}", "a".repeat(981)),
            "1000 bytes",
        ),
        ("instructions", &"é".repeat(1001), "1000 characters"),
        ("instructions", "run \u{202e}this", "U+202E"),
    ] {
        let provider = provider_with(json!({field: value}));
        let place = format!("resources[0].roles[0].{field}");
        let reply = world.admin().put(&provider_path(), provider.clone()).await;
        assert_eq!(reply.status, 400, "{value}");
        assert_mentions(&text(&reply.body["message"]), &[&place, problem]);

        let mut catalog = Catalog::default();
        catalog.add_file("provider.json", provider.to_string().as_bytes());
        let findings = review(&mut catalog, Purpose::Check);
        let faults = findings.iter().filter(|finding| finding.is_fault);
        assert_mentions(
            &faults.map(ToString::to_string).collect::<String>(),
            &[&place, problem],
        );
    }
}

#[tokio::test]
async fn only_an_active_grant_shows_what_its_role_says_today_and_none_stores_it() {
    let world = World::under(automatic()).await;
    let ana = world.user("ana");
    let earlier = ana.grant("sales").await;
    assert_eq!(ana.read_grant(&earlier).await.get("url"), None);
    describe_viewer(&world).await;
    let appeal = ana.appeal("hr").await;
    for kind in ["appeal", "grant", "slot"] {
        assert!(
            !json!(world.items_of(kind).await)
                .to_string()
                .contains("portal")
        );
    }

    let shown = async || {
        let mut grants = list(&ana.get("/me/grants").await.ok()["grants"]).clone();
        grants.push(ana.read_grant(&earlier).await);
        grants.push(ana.read_appeal(&appeal).await["grant"].take());
        let fields = |grant: &Value| json!([grant["instructions"], grant["url"]]);
        grants.iter().map(fields).collect::<Vec<_>>()
    };
    assert_eq!(shown().await, vec![json!([INSTRUCTIONS, URL]); 4]);
    world.skip(TimeDelta::hours(24));
    assert_eq!(shown().await, vec![json!([null, null]); 4]);
}

#[tokio::test]
async fn the_page_shows_them_as_text_until_the_grant_ends() {
    let site = Deployment::under(automatic()).await;
    describe_viewer(&site.world).await;
    let created = site.world.user("ana").ask("sales").await.ok()["appeals"][0].take();
    let screens = [
        "/ui/access".into(),
        format!("/ui/appeals/{}", text(&created["id"])),
    ];
    let mut ana = site.signed_in("ana").await;
    for screen in &screens {
        let shown = ana.get(screen).await;
        shown.shows(&["How to use it", INSTRUCTIONS]);
        assert_eq!(shown.link("https://portal").as_deref(), Some(URL));
    }
    site.world
        .admin()
        .revoke(&text(&created["grant"]["id"]))
        .await
        .ok();
    for screen in &screens {
        ana.get(screen).await.hides(&["How to use it", "portal"]);
    }
}
