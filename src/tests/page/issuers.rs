//! The settings that the docs give for each issuer, against tokens of the shape that the issuer documents.

use serde_json::{Value, json};

use super::browser::Deployment;
use super::provider::CLIENT_ID;
use super::sign_in::return_with;
use crate::domain::check::Health;
use crate::service::{REQUEST_TIME, Service};
use crate::settings::{Auth, SignIn};
use crate::tests::auth::{auth_with, http_api};
use crate::tests::support::{Reply, assert_mentions, one_step, with};

const ANA: &str = "ana@example.com";

/// One issuer's claims about the same person.
struct Claims {
    api_token: Value,
    id_token: Value,
    user_info: Value,
}

fn usual_claims(issuer: &str) -> Claims {
    let verified = json!({"email": ANA, "email_verified": true});
    let entra = json!({"preferred_username": ANA, "email": ANA, "xms_edov": true});
    let okta = json!({"sub": "00u1", "preferred_username": ANA, "email": ANA});
    let okta_info = with(okta.clone(), json!({"email_verified": false}));
    let (api_token, id_token, user_info) = match issuer {
        "Google" => {
            let token = json!({"iss": "https://accounts.google.com", "hd": "example.com"});
            (with(token, verified.clone()), verified.clone(), verified)
        }
        "Entra ID" => (entra.clone(), entra, json!({"email": ANA})),
        "Entra ID, by user name" => (json!({"upn": ANA}), entra, json!({"email": ANA})),
        "Okta" => (okta.clone(), okta, okta_info),
        "Okta, custom server" => (json!({"sub": ANA, "uid": "00u1"}), okta, okta_info),
        "Auth0" => (
            json!({"sub": "auth0|1", "https://example.com/email": ANA}),
            verified.clone(),
            verified,
        ),
        "Cognito" | "Keycloak" => (verified.clone(), verified.clone(), verified),
        other => panic!("the docs name {other}, which has no claims here"),
    };
    Claims {
        api_token,
        id_token,
        user_info,
    }
}

/// Each row of the table in docs/reference/configuration.md.
fn documented_settings() -> Vec<(&'static str, Auth)> {
    let docs = include_str!("../../../docs/reference/configuration.md");
    let table = docs
        .lines()
        .skip_while(|line| !line.starts_with("| Issuer |"));
    let rows = table.take_while(|line| line.starts_with('|')).skip(2);
    rows.map(|row| {
        let cells: Vec<_> = row
            .split('|')
            .map(|cell| cell.trim_matches([' ', '`']))
            .collect();
        let settings = json!({
            "APPEALS_AUTH": "jwt",
            "APPEALS_ALLOWED_DOMAINS": "example.com",
            "APPEALS_EMAIL_CLAIM": cells[4],
            "APPEALS_OIDC_EMAIL_CLAIM": cells[5],
            "APPEALS_TRUST_UNVERIFIED_EMAIL": cells[6],
        });
        (cells[1], auth_with(settings))
    })
    .collect()
}

/// Has the provider answer userinfo as this issuer does, and returns the claims for its ID token.
fn prepare(site: &Deployment, issuer: &str) -> Value {
    let Claims {
        id_token,
        user_info,
        ..
    } = usual_claims(issuer);
    site.provider.script.lock().unwrap().user_info = with(json!({"sub": "1"}), user_info);
    with(json!({"email": null, "email_verified": null}), id_token)
}

#[tokio::test]
async fn the_documented_settings_let_the_same_person_into_the_api_and_the_page() {
    let site = Deployment::under(one_step()).await;
    let documented = documented_settings();
    assert_eq!(documented.len(), 8);
    for (issuer, auth) in documented {
        let site = site.changed(|app| app.auth = auth);
        // The gateway passes every claim as text.
        let mut claims = usual_claims(issuer).api_token;
        for flag in claims
            .as_object_mut()
            .unwrap()
            .values_mut()
            .filter(|value| value.is_boolean())
        {
            *flag = flag.to_string().into();
        }
        let event = http_api(ANA, json!({"jwt": {"claims": claims}}));
        let reply = Reply::from(site.world.invoke(&event).await.unwrap());
        assert_eq!(reply.status, 200, "{issuer}: {}", reply.body);

        let mut browser = site.stranger();
        let callback = site
            .visit_provider(&mut browser, "", prepare(&site, issuer))
            .await;
        let shown = browser.get(&callback).await;
        assert_eq!(shown.status, 303, "{issuer}: {}", shown.text());
        browser.get("/ui/access").await.shows(&[ANA]);
    }
}

#[tokio::test]
async fn each_usual_mistake_is_answered_with_its_remedy() {
    let site = Deployment::under(one_step()).await;
    let check = async |site: &Deployment| {
        Service::new(&site.world.app, REQUEST_TIME)
            .check_sign_in()
            .await
    };

    let okta = prepare(&site, "Okta");
    let unverified = return_with(&site, okta.clone()).await;
    unverified.shows(&["Okta's directory users", "TrustUnverifiedEmail"]);

    let one_claim = site.changed(|app| app.auth.email_claim = "sub".into());
    return_with(&one_claim, okta)
        .await
        .refuses(401, "OidcEmailClaim");
    let warned = check(&one_claim).await;
    assert_eq!(warned.status, Health::Warning);
    assert_mentions(&warned.detail, &["OidcEmailClaim"]);

    let entra = prepare(&site, "Entra ID");
    for (flag, remedy) in [
        (json!(null), "manifest"),
        (json!(false), "verify its domain"),
    ] {
        let claims = with(entra.clone(), json!({"xms_edov": flag}));
        return_with(&site, claims).await.refuses(401, remedy);
    }

    let issuer = format!("{}/oauth2/default", site.provider.url);
    let sign_in = SignIn::new(Some(issuer), Some(CLIENT_ID.into()), Some("example.com"));
    let failed = check(&site.changed(|app| app.sign_in = sign_in.unwrap())).await;
    assert_eq!(failed.status, Health::Failed);
    assert_mentions(&failed.detail, &["paid feature"]);
}
