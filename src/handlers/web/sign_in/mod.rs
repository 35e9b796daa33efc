//! Signing in to the page, and out of it.

mod attempts;
#[cfg(feature = "cli")]
mod choose;
pub mod command_line;

use maud::html;

use super::context::PageRequest;
use super::fields::Fields;
use super::links;
use super::reply::{self, Reply, Screen};
use super::site::{Mode, SESSION_COOKIE, Site};
use super::view::{self, Recovery, frame};
use crate::domain::sign_in::{Attempt, Purpose, Random, SIGN_IN_LIFE, Token, check_managed};
use crate::error::{Error, Result, quote};
use crate::handlers::caller::{claimed_address, is_verified, unauthenticated};
use crate::handlers::exchange::{Request, Response, header_text};
use crate::handlers::log_line::LogLine;
use crate::identity::{is_email, same_account};
use crate::service::Service;
use crate::settings::SignIn;

/// Set by signing out. While it is there, no one is signed in without being asked, though the provider's own
/// session may go on.
const SIGNED_OUT_COOKIE: &str = "signed-out";

/// The routes of the sign-in flow, which need no session.
#[derive(Clone, Copy)]
pub enum SignInStep {
    Start,
    Finish,
    Choose,
    SignedOut,
}

pub async fn handle(
    step: SignInStep,
    service: &Service,
    request: &Request,
    line: &mut LogLine,
) -> Response {
    let mut to = String::new();
    let outcome = async {
        let site = Site::of(&service.app, request)?;
        let fields = Fields::of(request, &site)?;
        let link = match step {
            SignInStep::Finish => attempts::return_link(&site, fields.text("state")),
            _ => links::local(fields.text("to")),
        };
        to = link.unwrap_or_default().into();
        run(step, service, &site, &fields, &to, line).await
    };
    let outcome = outcome.await;
    outcome.unwrap_or_else(|error| {
        frame::signed_out(view::failure(&error, Recovery::SignIn(&to), line))
    })
}

/// `to` is the link that the sign-in leads to, and may be empty.
async fn run(
    step: SignInStep,
    service: &Service,
    site: &Site,
    fields: &Fields,
    to: &str,
    line: &mut LogLine,
) -> Result<Response> {
    match (step, site.mode) {
        (SignInStep::SignedOut, _) => Ok(signed_out()),
        (SignInStep::Start, Mode::Provider) => start(service, site, fields).await,
        (SignInStep::Finish, Mode::Provider) => finish(service, site, fields, to, line).await,
        #[cfg(feature = "cli")]
        (SignInStep::Start, Mode::ChooseFreely) => choose::show(service, fields, None).await,
        #[cfg(feature = "cli")]
        (SignInStep::Choose, Mode::ChooseFreely) => {
            match crate::identity::email(fields.text("email")) {
                Ok(email) => start_session(&email, to, service, site, line).await,
                Err(error) => choose::show(service, fields, Some(error)).await,
            }
        }
        _ => Err(Error::forbidden("that is not how people sign in here")),
    }
}

/// Signs in someone who has just proved who they are, and sends them to the page that they asked for.
async fn start_session(
    email: &str,
    to: &str,
    service: &Service,
    site: &Site,
    line: &mut LogLine,
) -> Result<Response> {
    line.caller = Some(email.into());
    let mut response = reply::redirect(links::local(to).unwrap_or(links::HOME));
    let earlier = site.cookie(SESSION_COOKIE);
    let earlier = earlier.as_deref().and_then(Token::parse);
    // If another tab has signed this person in already, a new session would invalidate that tab's forms.
    if let Some(earlier) = &earlier
        && same_account(&earlier.person, email)
        && service
            .signed_in(earlier, &Purpose::Browser)
            .await?
            .is_some()
    {
        return Ok(response);
    }
    let token = service.sign_in(email).await?;
    if let Some(earlier) = earlier {
        service.sign_out(&earlier).await?;
    }
    let seconds = SIGN_IN_LIFE.num_seconds();
    site.set(&mut response, SESSION_COOKIE, &token.reveal(), seconds);
    if site.cookie(SIGNED_OUT_COOKIE).is_some() {
        site.clear(&mut response, SIGNED_OUT_COOKIE);
    }
    Ok(response)
}

/// Sends someone who has no session to sign in, and to the link `here` afterwards.
pub fn require(site: &Site, request: &Request, here: &str) -> Response {
    let is_post = request.method() == "POST";
    let to = links::local(here).unwrap_or_default();
    let start = links::with_query(links::SIGN_IN, [("to", to)]);
    // The URL is absolute, because the attempt's cookie must be set on the host that the provider returns to.
    let start = format!("{}{start}", site.origin);

    let has_signed_out = site.cookie(SIGNED_OUT_COOKIE).is_some();
    let is_too_long = !is_post && here.len() > links::MAX_LINK_BYTES;
    // A form or the script cannot follow a redirect to the provider, so the person gets a link.
    let source = header_text(request.headers(), "sec-fetch-site");
    if !is_post && source.as_deref() != Some("same-origin") && !has_signed_out && !is_too_long {
        return reply::redirect(&start);
    }
    let body = html! {
        @if is_too_long {
            h1 { "Sign in first" }
            p { "This link is too long to keep while you sign in. Sign in, and then open it again." }
        } @else {
            h1 { @if has_signed_out { "You are signed out" } @else { "Your sign-in has ended" } }
            p { @if is_post { "Nothing was changed. " } "Sign in again to go on." }
        }
        a.button.primary href=(start) { "Sign in" }
    };
    let failure = unauthenticated("the sign-in has ended");
    frame::signed_out(Screen {
        address: is_post.then(|| to.into()),
        ..Screen::new("Sign in", body).reporting(Some(failure))
    })
}

async fn start(service: &Service, site: &Site, fields: &Fields) -> Result<Response> {
    let attempt = Attempt(Random::new()?);
    let client = service.oidc_client()?;
    let mut url = client.authorization_url(&attempt).await?;
    if fields.get("anew").is_some() || site.cookie(SIGNED_OUT_COOKIE).is_some() {
        url += client.prompt_for_account();
    }
    let mut response = reply::redirect(&url);
    let to = links::local(fields.text("to")).unwrap_or(links::HOME);
    attempts::remember(site, &mut response, &attempt, to);
    Ok(response)
}

async fn finish(
    service: &Service,
    site: &Site,
    fields: &Fields,
    to: &str,
    line: &mut LogLine,
) -> Result<Response> {
    let state = fields.text("state");
    let Some(attempt) = attempts::find(site, state) else {
        let message = "this sign-in was not started in this browser, or took too long";
        return Err(unauthenticated(message));
    };
    let Some(code) = fields.get("code") else {
        let why = fields.get("error_description").or(fields.get("error"));
        let why = quote(why.unwrap_or("no code"));
        return Err(unauthenticated(format!("the provider answered {why}")));
    };
    let email = address_of(service, &attempt, code).await?;
    let mut response = start_session(&email, to, service, site, line).await?;
    attempts::forget(site, &mut response, state);
    Ok(response)
}

async fn address_of(service: &Service, attempt: &Attempt, code: &str) -> Result<String> {
    let auth = &service.app.auth;
    let client = service.oidc_client()?;
    let identity = client.redeem(attempt, code).await?;
    if let SignIn::Oidc(oidc) = &service.app.sign_in {
        let hosted_domain = identity.claims.get("hd").map(String::as_str);
        check_managed(&oidc.issuer, hosted_domain, &oidc.allowed_domains)?;
    }

    let claim = auth.sign_in_claim();
    let lacks_verified_flag =
        |claims| is_verified(claim, claims).is_none() && !auth.trusts_unverified_email;
    let mut claims = &identity.claims;
    let user_info;
    if !claims.contains_key(claim) || lacks_verified_flag(claims) {
        user_info = client.user_info(&identity).await?;
        // The address and its verified flag come from one source, so the flag cannot be for another address.
        if user_info.contains_key(claim) {
            claims = &user_info;
        }
    }
    if !claims.get(claim).is_some_and(|text| is_email(text.trim())) {
        return Err(unauthenticated(format!(
            "the provider's claim {} is missing or is not an email address; an admin can name another in OidcEmailClaim",
            quote(claim)
        )));
    }
    let address = claimed_address(auth, claim, claims)?;
    if lacks_verified_flag(claims) {
        return Err(unauthenticated(
            "the provider does not say that your address is verified; \
             an admin can have it say so, or set TrustUnverifiedEmail. \
             For Entra ID, add the optional claims email and xms_edov in the app's manifest",
        ));
    }
    Ok(address)
}

pub async fn sign_out(page: &PageRequest<'_>) -> Result<Reply> {
    match page.fields.get("everywhere") {
        Some(_) => page.service.sign_out_everywhere(&page.caller).await?,
        None => page.service.sign_out(&page.token).await?,
    }
    let mut response = reply::redirect(match page.site.mode {
        Mode::Provider => "/ui/signed-out",
        Mode::ChooseFreely => links::SIGN_IN,
    });
    page.site.clear(&mut response, SESSION_COOKIE);
    if page.site.mode == Mode::Provider {
        let seconds = SIGN_IN_LIFE.num_seconds();
        page.site
            .set(&mut response, SIGNED_OUT_COOKIE, "yes", seconds);
    }
    Ok(Reply::Raw(response))
}

/// Signing out ends on this screen, because a redirect to the provider would sign the person straight back in.
fn signed_out() -> Response {
    let body = html! {
        h1 { "You are signed out" }
        p { "On a shared computer, sign out of your company account too." }
        a.button.primary href=(links::SIGN_IN) { "Sign in" }
    };
    frame::signed_out(Screen::new("Signed out", body))
}
