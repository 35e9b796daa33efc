//! Where signing in leads back to, and what happens after signing out.

use serde_json::json;

use crate::domain::sign_in::Random;
use crate::tests::page::browser::{Browser, Deployment};
use crate::tests::support::one_step;

/// Follows a link to sign in, and returns where that leads.
async fn sign_in_from(site: &Deployment, browser: &mut Browser, start: &str) -> String {
    let (_, query) = start.split_once('?').unwrap();
    let callback = site.visit_provider(browser, query, json!({})).await;
    browser.get(&callback).await.location()
}

#[tokio::test]
async fn the_longest_link_survives_with_other_tabs_open_and_a_longer_one_is_explained() {
    let site = Deployment::under(one_step()).await;
    let link = format!("/ui/request?q=ab{}", "&role:a=%C3%A9+b".repeat(249));
    assert_eq!(link.len(), 4000);
    let mut browser = site.stranger();
    let start = browser.get(&link).await.location();
    let (_, query) = start.split_once('?').unwrap();
    let callback = site.visit_provider(&mut browser, query, json!({})).await;
    for _ in 0..5 {
        browser.get("/ui/sign-in?to=/ui/inbox").await;
    }
    let sizes = browser
        .cookies
        .iter()
        .map(|(name, value)| name.len() + value.len());
    assert!(sizes.max().unwrap() <= 4096);
    assert_eq!(browser.get(&callback).await.location(), link);

    let longer = site.stranger().get(&format!("{link}c")).await;
    longer.refuses(401, "open it again");
}

#[tokio::test]
async fn abandoned_sign_ins_do_not_outgrow_the_gateways_headers() {
    let site = Deployment::under(one_step()).await;
    let mut browser = site.stranger();
    let start = format!("/ui/sign-in?to=/ui/request?q={}", "x".repeat(1900));
    for _ in 0..20 {
        browser.get(&start).await;
        let sizes = browser
            .cookies
            .iter()
            .map(|(name, value)| name.len() + value.len());
        assert!(sizes.sum::<usize>() < 7000);
    }
}

#[tokio::test]
async fn a_form_that_is_posted_after_the_sign_in_ended_comes_back() {
    let site = Deployment::under(one_step()).await;
    let random = Random::new().unwrap().hash();
    let login = [
        ("port", "5000"),
        ("state", &random),
        ("challenge", &random),
        ("answer", "allow"),
    ];
    let request = [
        ("resource", "sales"),
        ("description", "Audit"),
        ("key", "k"),
        ("send", "yes"),
    ];
    for (path, fields, query) in [
        (
            "/ui/request",
            request,
            "resource=sales&description=Audit".into(),
        ),
        (
            "/ui/command-line",
            login,
            format!("port=5000&state={random}&challenge={random}"),
        ),
    ] {
        let mut browser = site.stranger();
        let start = browser.post(path, &fields).await.link("Sign in").unwrap();
        assert_eq!(
            sign_in_from(&site, &mut browser, &start).await,
            format!("{path}?{query}")
        );
    }
}

#[tokio::test]
async fn signing_in_on_a_second_tab_keeps_the_first_tabs_form_valid() {
    let site = Deployment::under(one_step()).await;
    let mut ana = site.signed_in("ana").await;
    sign_in_from(&site, &mut ana, "/ui/sign-in?to=/ui").await;
    assert_eq!(ana.post("/ui/request/results", &[]).await.status, 200);
}

#[tokio::test]
async fn after_signing_out_no_one_is_signed_in_without_being_asked() {
    let site = Deployment::under(one_step()).await;
    let mut ana = site.signed_in("ana").await;
    ana.submit("/ui/sign-out", &[]).await;
    let back = ana.get("/ui/access").await;
    back.refuses(401, "You are signed out");
    assert!(
        ana.get("/ui/sign-in")
            .await
            .location()
            .ends_with("prompt=login")
    );
    let start = back.link("Sign in").unwrap();
    assert_eq!(sign_in_from(&site, &mut ana, &start).await, "/ui/access");
    assert!(!ana.get("/ui/sign-in").await.location().contains("prompt"));
}

#[tokio::test]
async fn trying_again_after_a_refusal_keeps_the_link() {
    let site = Deployment::under(one_step()).await;
    let mut browser = site.stranger();
    let private = json!({"email": "ana@example.org"});
    let callback = site
        .visit_provider(&mut browser, "to=/ui/inbox", private)
        .await;
    let again = browser.get(&callback).await.link("Try again").unwrap();
    assert_eq!(sign_in_from(&site, &mut browser, &again).await, "/ui/inbox");
}
