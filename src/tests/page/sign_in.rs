//! Who gets in, and for how long.

mod returning;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use chrono::{TimeDelta, Utc};
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

use super::browser::{Browser, Deployment, ORIGIN, Shown};
use super::provider::{CLIENT_ID, CLIENT_SECRET, query_of, sign};
use crate::domain::check::Health;
use crate::domain::sign_in::{Random, check_managed};
use crate::integrations::secrets::Secrets;
use crate::service::{REQUEST_TIME, Service};
use crate::settings::{AuthMode, SignIn};
use crate::tests::support::{assert_mentions, one_step, text};

pub async fn return_with(site: &Deployment, claims: Value) -> Shown {
    let mut browser = site.stranger();
    let callback = site.visit_provider(&mut browser, "", claims).await;
    let shown = browser.get(&callback).await;
    assert_eq!(browser.is_signed_in().await, shown.status == 303);
    shown
}

#[tokio::test]
async fn a_link_leads_through_the_provider_and_back_and_nothing_secret_is_kept() {
    let site = Deployment::under(one_step()).await;
    let site = site.changed(|app| app.auth.mode = AuthMode::Iam);
    let mut browser = site.stranger();
    browser.headers["x-auth-email"] = "admin@example.com".into();
    let start = browser.get("/ui/request?resource=sales").await.location();
    let query = start
        .strip_prefix(&format!("{ORIGIN}/ui/sign-in?"))
        .unwrap();
    let callback = site.visit_provider(&mut browser, query, json!({})).await;
    let mut replayer = browser.clone();
    let back = browser.get(&callback).await;
    assert_eq!(back.location(), "/ui/request?resource=sales");
    let marks = [
        "__Host-appeals-session=",
        "HttpOnly",
        "Secure",
        "SameSite=Lax",
        "Path=/",
    ];
    assert_mentions(&back.cookies[0], &marks);
    browser
        .get("/ui/audit")
        .await
        .refuses(403, "\"ana@example.com\" may not audit");
    replayer.get(&callback).await.refuses(401, "used up");

    let [token] = &browser.cookies.values().collect::<Vec<_>>()[..] else {
        panic!("{:?}", browser.cookies)
    };
    let kept = json!([site.world.items().await, site.world.log()]).to_string();
    let secret = token.split_once('.').unwrap().1;
    for secret in [secret, CLIENT_SECRET, "the-access-token", "the-code"] {
        assert!(!kept.contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn a_token_that_is_not_meant_for_this_sign_in_is_refused() {
    let site = Deployment::under(one_step()).await;
    let now = Utc::now().timestamp();
    for (claims, status, why) in [
        (json!({"nonce": "another"}), 401, "nonce"),
        (json!({"nonce": null}), 401, "nonce"),
        (json!({"aud": "another"}), 401, "audience"),
        (json!({"aud": null}), 401, "aud"),
        (
            json!({"aud": [CLIENT_ID, "b"], "azp": "b"}),
            401,
            "audience",
        ),
        (
            json!({"iss": format!("{}/", site.provider.url)}),
            401,
            "issuer",
        ),
        (json!({"exp": now - 120}), 401, "expired"),
        (json!({"exp": null}), 401, "expired"),
        (json!({"nbf": now + 600}), 401, "not valid yet"),
        (json!({"sub": null}), 401, "sub"),
        (json!({"email_verified": false}), 401, "not verified"),
        (json!({"email": "ana"}), 401, "not an email address"),
        (json!({"email": "ana@example.org"}), 403, "domain"),
        (json!({"email": "ana@sub.example.com"}), 403, "domain"),
        (json!({"email": "ana@badexample.com"}), 403, "domain"),
    ] {
        return_with(&site, claims).await.refuses(status, why);
    }
    let good = json!({"aud": ["b", CLIENT_ID], "azp": CLIENT_ID, "email": "Ana@EXAMPLE.com"});
    assert_eq!(return_with(&site, good).await.status, 303);
}

#[tokio::test]
async fn a_token_that_the_provider_did_not_sign_is_refused() {
    let site = Deployment::under(one_step()).await;
    for fault in ["changed", "unsigned", "shared secret", "unknown key"] {
        let mut browser = site.stranger();
        let callback = site.visit_provider(&mut browser, "", json!({})).await;
        let good = site.provider.script.lock().unwrap().id_token.clone();
        let parts: Vec<_> = good.split('.').collect();
        let claims = BASE64_URL_SAFE_NO_PAD.decode(parts[1]).unwrap();
        let mut claims: Value = serde_json::from_slice(&claims).unwrap();
        claims["email"] = "admin@example.com".into();
        let encode = |value: &Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
        let shared = EncodingKey::from_secret(CLIENT_SECRET.as_bytes());
        site.provider.script.lock().unwrap().id_token = match fault {
            "changed" => [parts[0], &encode(&claims), parts[2]].join("."),
            "unsigned" => format!("{}.{}.", encode(&json!({"alg": "none"})), parts[1]),
            "shared secret" => jsonwebtoken::encode(&Header::default(), &claims, &shared).unwrap(),
            _ => sign(&claims, "other"),
        };
        let why = if fault == "unsigned" {
            "malformed"
        } else {
            "signature"
        };
        browser.get(&callback).await.refuses(401, why);
        assert!(!browser.is_signed_in().await);
    }
}

#[tokio::test]
async fn only_the_browser_that_set_out_can_come_back_and_only_to_this_page() {
    let site = Deployment::under(one_step()).await;
    let mut browser = site.stranger();
    let callback = site.visit_provider(&mut browser, "", json!({})).await;
    site.stranger()
        .get(&callback)
        .await
        .refuses(401, "not started in this browser");
    for wrong in [&format!("{callback}x"), "/ui/callback?code=the-code"] {
        browser
            .get(wrong)
            .await
            .refuses(401, "not started in this browser");
    }
    // Another tab starts signing in meanwhile.
    browser.get("/ui/sign-in").await;
    assert_eq!(browser.get(&callback).await.location(), "/ui");
    for _ in 0..10 {
        browser.get("/ui/sign-in").await;
    }
    assert_eq!(browser.cookies.len(), 11);

    for to in [
        "https://example.org/ui",
        "//example.org/ui",
        "/\\example.org",
        "/ui/../..//example.org",
        "/ui.example.org",
        "/ui/inbox?a%0D%0Ab",
    ] {
        let mut browser = site.stranger();
        let query = format!("to={to}");
        let callback = site.visit_provider(&mut browser, &query, json!({})).await;
        assert_eq!(browser.get(&callback).await.location(), "/ui", "{to}");
    }
}

#[tokio::test]
async fn an_address_needs_a_mark_from_the_source_that_gave_it() {
    let site = Deployment::under(one_step()).await;
    let unmarked = json!({"email_verified": null});
    let thin = json!({"email": null, "email_verified": null});
    let ana = "ana@example.com";
    for (claims, user_info, refusal) in [
        (
            &thin,
            json!({"sub": "1", "email": ana, "email_verified": "true"}),
            None,
        ),
        (
            &thin,
            json!({"sub": "2", "email": ana, "email_verified": true}),
            Some("someone else"),
        ),
        (&thin, json!({"sub": "1"}), Some("OidcEmailClaim")),
        (
            &unmarked,
            json!({"sub": "1", "email": ana}),
            Some("TrustUnverifiedEmail"),
        ),
        (
            &unmarked,
            json!({"sub": "1", "email_verified": true}),
            Some("TrustUnverifiedEmail"),
        ),
        (
            &json!({"email_verified": null, "xms_edov": true}),
            json!({}),
            None,
        ),
    ] {
        site.provider.script.lock().unwrap().user_info = user_info;
        let shown = return_with(&site, claims.clone()).await;
        match refusal {
            Some(why) => shown.refuses(401, why),
            None => assert_eq!(shown.location(), "/ui"),
        }
    }
    let trusting = site.changed(|app| app.auth.trusts_unverified_email = true);
    assert_eq!(return_with(&trusting, unmarked).await.location(), "/ui");
}

#[test]
fn a_google_account_must_be_managed_by_an_allowed_domain() {
    let check = |hd| check_managed("https://accounts.google.com", hd, &["example.com".into()]);
    let allowed = [Some("Example.com"), Some("example.org"), None].map(|hd| check(hd).is_ok());
    assert_eq!(allowed, [true, false, false]);
}

/// Signs in as `appeals login` does, up to the exchange of the code for a token.
async fn code_for(browser: &mut Browser, verifier: &Random) -> String {
    let (challenge, state) = (verifier.hash(), Random::new().unwrap());
    let fields = [
        ("port", "5000"),
        ("challenge", &challenge),
        ("state", state.as_str()),
        ("answer", "allow"),
    ];
    let location = browser.post("/ui/command-line", &fields).await.location();
    assert!(location.starts_with("http://127.0.0.1:5000/?"));
    query_of(&location)["code"].clone()
}

async fn trade(site: &Deployment, code: &str, verifier: &Random) -> Shown {
    let body = json!({"code": code, "verifier": verifier.as_str()}).to_string();
    site.stranger()
        .send("POST", "/ui/command-line/token", &body)
        .await
}

pub async fn command_line(site: &Deployment, browser: &mut Browser) -> String {
    let verifier = Random::new().unwrap();
    let answer = trade(site, &code_for(browser, &verifier).await, &verifier).await;
    text(&answer.html.parse::<Value>().unwrap()["token"])
}

async fn api_status(site: &Deployment, token: &str, path: &str) -> u64 {
    let mut program = site.stranger();
    program.headers =
        json!({"authorization": format!("Bearer {token}"), "x-auth-email": "admin@example.com"});
    program.get(&format!("/ui/api/v1beta1{path}")).await.status
}

#[tokio::test]
async fn a_code_is_traded_once_and_each_token_is_good_for_one_thing() {
    let site = Deployment::under(one_step()).await;
    let mut ana = site.signed_in("ana").await;
    let verifier = Random::new().unwrap();
    let code = code_for(&mut ana, &verifier).await;
    assert_eq!(api_status(&site, &code, "/me/grants").await, 401);
    assert_eq!(
        trade(&site, &code, &Random::new().unwrap()).await.status,
        401
    );
    assert_eq!(trade(&site, &code, &verifier).await.status, 200);
    assert_eq!(trade(&site, &code, &verifier).await.status, 401);
    let late = code_for(&mut ana, &verifier).await;
    site.world.skip(TimeDelta::minutes(3));
    assert_eq!(trade(&site, &late, &verifier).await.status, 401);

    let token = command_line(&site, &mut ana).await;
    assert_eq!(api_status(&site, &token, "/me/grants").await, 200);
    assert_eq!(api_status(&site, &token, "/grants").await, 403);
    assert_eq!(ana.get("/ui/api/v1beta1/me/grants").await.status, 401);
    let cookie = ana.cookies.insert("__Host-appeals-session".into(), token);
    assert!(!ana.is_signed_in().await);
    assert_eq!(api_status(&site, &cookie.unwrap(), "/me/grants").await, 401);
}

#[tokio::test]
async fn time_signing_out_offboarding_and_new_settings_end_sign_ins() {
    let site = Deployment::under(one_step()).await;
    for ending in ["sign-out", "everywhere", "offboarding", "time"] {
        let (mut here, mut there) = (site.signed_in("ana").await, site.signed_in("ANA").await);
        let mut bob = site.signed_in("bob").await;
        let token = command_line(&site, &mut here).await;
        // A copy, because the end must not depend on a browser dropping its cookie.
        let mut copy = here.clone();
        match ending {
            "sign-out" => drop(copy.submit("/ui/sign-out", &[]).await),
            "everywhere" => drop(copy.submit("/ui/sign-out", &[("everywhere", "yes")]).await),
            "time" => site.world.skip(TimeDelta::hours(12)),
            _ => {
                let leaver = json!({"email": "Ana@example.com"});
                for route in ["/offboard", "/reinstate"] {
                    site.world.admin().post(route, leaver.clone()).await.ok();
                }
            }
        }
        let found = [
            here.is_signed_in().await,
            there.is_signed_in().await,
            api_status(&site, &token, "/me/grants").await == 200,
            bob.is_signed_in().await,
        ];
        let rest = ending == "sign-out";
        assert_eq!(found, [false, rest, rest, ending != "time"], "{ending}");
        here.post("/ui/inbox", &[])
            .await
            .refuses(401, "Nothing was changed");
    }

    let mut ana = site.signed_in("ana").await;
    for (issuer, domain) in [
        (&*site.provider.url, "example.org"),
        ("http://127.0.0.1:9", "example.com"),
    ] {
        let sign_in = SignIn::new(Some(issuer.into()), Some(CLIENT_ID.into()), Some(domain));
        ana.world = site.changed(|app| app.sign_in = sign_in.unwrap()).world;
        assert!(!ana.is_signed_in().await);
    }
}

#[tokio::test]
async fn no_code_comes_of_a_sign_in_that_offboarding_has_just_ended() {
    let site = Deployment::under(one_step()).await;
    let mut ana = site.signed_in("ana").await;
    let admin = site.changed(|_| {}).world.admin();
    site.world.wire.before_next_write(async move {
        admin
            .post("/offboard", json!({"email": "ana@example.com"}))
            .await
            .ok();
    });
    let random = Random::new().unwrap().hash();
    let fields = [
        ("port", "1"),
        ("challenge", &random),
        ("state", &random),
        ("answer", "allow"),
    ];
    ana.post("/ui/command-line", &fields)
        .await
        .refuses(401, "has ended");
    assert_eq!(site.world.items_of("sign_in").await, Vec::<Value>::new());
}

#[tokio::test]
async fn the_check_and_the_page_say_what_is_missing_and_the_api_goes_on() {
    let site = Deployment::under(one_step()).await;
    let check = async |site: &Deployment, status, words: &str| {
        let check = Service::new(&site.world.app, REQUEST_TIME)
            .check_sign_in()
            .await;
        assert_eq!(check.status, status, "{}", check.detail);
        assert_mentions(&check.detail, &[words]);
    };
    check(&site, Health::Ok, "signing keys: 1").await;
    let off = site.changed(|app| app.sign_in = SignIn::Off);
    check(&off, Health::Off, "no page").await;
    assert_eq!(off.stranger().get("/ui").await.status, 404);
    let no_secret = site.changed(|app| app.integrations.secrets = Secrets::Fixed([].into()));
    check(&no_secret, Health::Failed, "oidc-client-secret").await;
    return_with(&no_secret, json!({}))
        .await
        .refuses(503, "the-request");

    let no_domains = SignIn::new(
        Some(site.provider.url.clone()),
        Some(CLIENT_ID.into()),
        None,
    );
    for (site, setting) in [
        (
            site.changed(|app| app.public_url = None),
            "APPEALS_PUBLIC_URL",
        ),
        (
            site.changed(|app| app.sign_in = no_domains.unwrap()),
            "APPEALS_ALLOWED_DOMAINS",
        ),
    ] {
        check(&site, Health::Failed, setting).await;
        site.stranger().get("/ui").await.refuses(403, setting);
        site.stranger()
            .get("/ui/sign-in")
            .await
            .refuses(403, setting);
        site.world.user("ana").get("/me/appeals").await.ok();
    }

    let set = |key: &str, value| {
        site.provider
            .script
            .lock()
            .unwrap()
            .metadata
            .insert(key.into(), value)
    };
    set(
        "token_endpoint_auth_methods_supported",
        json!(["client_secret_post"]),
    );
    site.changed(|_| {}).signed_in("ana").await;
    set("issuer", "https://other.example.com".into());
    check(
        &site,
        Health::Failed,
        "calls itself \"https://other.example.com\"",
    )
    .await;
}
