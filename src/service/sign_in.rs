//! Signing in and out.

use super::{App, Service};
use crate::domain::check::{Check, Health};
use crate::domain::permissions::Caller;
use crate::domain::sign_in::{Purpose, Random, Session, Token, check_domain};
use crate::error::{Error, Kind, Reason, Result, quote};
use crate::integrations::oidc::Client;
use crate::settings::{Oidc, SignIn};
use crate::store::{Stored, Transaction};

/// Where the provider sends people back to.
pub const CALLBACK_PATH: &str = "/ui/callback";

/// A new session with its token. Only the token's hash is stored.
pub struct SignedIn {
    pub token: Token,
    pub session: Stored<Session>,
}

impl App {
    /// The page's address, once everything that sign-in needs is set.
    pub fn page_origin(&self) -> Result<&str> {
        let missing = match (&self.sign_in, &self.public_url) {
            (SignIn::Off, _) => "APPEALS_OIDC_ISSUER",
            (SignIn::Oidc(oidc), _) if oidc.allowed_domains.is_empty() => "APPEALS_ALLOWED_DOMAINS",
            (_, None) => "APPEALS_PUBLIC_URL",
            (_, Some(url)) => return Ok(url),
        };
        let message = format!("no one can sign in until this deployment sets {missing}");
        Err(Error::new(Kind::Forbidden, Reason::SignInNotSetUp, message))
    }

    /// The issuer that authenticates this address. An error if the address may not sign in.
    fn issuer_for(&self, email: &str) -> Result<&str> {
        match &self.sign_in {
            SignIn::Oidc(oidc) => {
                check_domain(email, &oidc.allowed_domains).map(|()| &*oidc.issuer)
            }
            #[cfg(feature = "cli")]
            SignIn::ChooseFreely => Ok("no one"),
            SignIn::Off => Err(Error::forbidden("sign-in is off")),
        }
    }
}

impl Service {
    pub fn oidc_client(&self) -> Result<Client<'_>> {
        let SignIn::Oidc(Oidc {
            issuer, client_id, ..
        }) = &self.app.sign_in
        else {
            let message = "sign-in here uses no provider";
            return Err(Error::new(Kind::NotFound, Reason::UnknownRoute, message));
        };
        Ok(Client {
            integrations: &self.app.integrations,
            issuer,
            client_id,
            redirect_uri: format!("{}{CALLBACK_PATH}", self.app.page_origin()?),
            deadline: self.store.deadline.sooner(),
            now: self.now(),
        })
    }

    /// Starts a browser session for someone whom the page has just authenticated.
    pub async fn sign_in(&self, email: &str) -> Result<Token> {
        self.retry_on_conflict(|| async {
            let mut new = self.new_session(email, Purpose::Browser)?;
            let people = self
                .store
                .request_state_of(&[], &[email], None)
                .await?
                .people;
            people.check_not_blocked(email)?;
            let mut transaction = Transaction::default();
            // Offboarding ends the sessions that it finds after the block, so none may be stored later.
            transaction.person_is_unchanged(&people, email);
            transaction.save(&mut new.session)?;
            self.store.commit(transaction).await.map(|()| new.token)
        })
        .await
    }

    pub async fn signed_in(&self, token: &Token, purpose: &Purpose) -> Result<Option<Caller>> {
        let session = self.live_session(token, purpose).await?;
        Ok(session.map(|session| self.app.staff.caller(session.email.clone())))
    }

    /// Issues a one-time code for the command line that sent this challenge.
    pub async fn allow_command_line(&self, browser: &Token, challenge: &Random) -> Result<Token> {
        self.retry_on_conflict(|| async {
            let session = self.live_session(browser, &Purpose::Browser).await?;
            let mut session = session.ok_or_else(ended)?;
            let challenge = challenge.as_str().into();
            let mut code = self.new_session(&session.email, Purpose::Code { challenge })?;
            let mut transaction = Transaction::default();
            // Rewriting the session makes the transaction fail if offboarding has just deleted it.
            transaction.save(&mut session)?;
            transaction.save(&mut code.session)?;
            self.store.commit(transaction).await.map(|()| code.token)
        })
        .await
    }

    pub async fn exchange_code(&self, code: &Token, verifier: &Random) -> Result<SignedIn> {
        let purpose = Purpose::Code {
            challenge: verifier.hash(),
        };
        self.retry_on_conflict(|| async {
            let code = self.live_session(code, &purpose).await?.ok_or_else(ended)?;
            let mut new = self.new_session(&code.email, Purpose::CommandLine)?;
            let mut transaction = Transaction::default();
            transaction.remove(&code);
            transaction.save(&mut new.session)?;
            self.store.commit(transaction).await.map(|()| new)
        })
        .await
    }

    pub async fn sign_out(&self, token: &Token) -> Result<()> {
        self.retry_on_conflict(|| async {
            match self.store.session(token).await? {
                Some(session) => self.store.remove(&session).await,
                None => Ok(()),
            }
        })
        .await
    }

    pub async fn sign_out_everywhere(&self, caller: &Caller) -> Result<()> {
        self.end_sign_ins(&caller.email).await
    }

    /// Deletes all of a person's sessions. It reads until none is left, because one may meanwhile have
    /// issued a code or a token.
    pub(super) async fn end_sign_ins(&self, person: &str) -> Result<()> {
        self.retry_on_conflict(|| async {
            loop {
                let sessions = self.store.session_batch_of(person).await?;
                if sessions.is_empty() {
                    return Ok(());
                }
                let mut transaction = Transaction::default();
                for session in &sessions {
                    transaction.remove(session);
                }
                self.store.commit(transaction).await?;
            }
        })
        .await
    }

    pub async fn check_sign_in(&self) -> Check {
        const NAME: &str = "sign-in";
        let oidc = match &self.app.sign_in {
            SignIn::Oidc(oidc) => oidc,
            SignIn::Off => return Check::new(NAME, Health::Off, "there is no page"),
            #[cfg(feature = "cli")]
            SignIn::ChooseFreely => {
                return Check::new(
                    NAME,
                    Health::Off,
                    "on this machine, people choose whom to be",
                );
            }
        };
        let outcome = async {
            let client = self.oidc_client()?;
            let keys = client.check().await?;
            Ok(format!(
                "{} answers (signing keys: {keys}), the client's secret is set, and {} may sign \
                 in; only a sign-in shows that the provider takes the secret and {}",
                oidc.issuer,
                oidc.allowed_domains.join(", "),
                client.redirect_uri
            ))
        };
        let explain = |error: Error| match error.cause {
            Some(cause)
                if oidc.issuer.ends_with("/oauth2/default") && cause.contains("discovery") =>
            {
                format!(
                    "signing in at {} fails: {cause}. Okta serves /oauth2/default only with API Access Management, \
                 a paid feature; the issuer without that path needs none",
                    oidc.issuer
                )
            }
            Some(cause) => format!("signing in at {} fails: {cause}", oidc.issuer),
            None => error.message,
        };
        let auth = &self.app.auth;
        let borrows_claim = auth.oidc_email_claim.is_none() && auth.email_claim != "email";
        match outcome.await {
            Ok(found) if borrows_claim => {
                let advice = format!(
                    "the page reads the address from {}, as EmailClaim says, but ID tokens usually have it in email; \
                     set OidcEmailClaim to the right one",
                    quote(&auth.email_claim)
                );
                Check::new(NAME, Health::Warning, format!("{advice}. {found}"))
            }
            outcome => Check::of(NAME, outcome.map_err(explain)),
        }
    }

    fn new_session(&self, email: &str, purpose: Purpose) -> Result<SignedIn> {
        let issuer = self.app.issuer_for(email)?;
        let token = Token::new(email)?;
        let session = Stored::new(Session::new(&token, email, purpose, issuer, self.now()));
        Ok(SignedIn { token, session })
    }

    /// The token's session, if it is still valid. DynamoDB may keep an expired item for days, and the
    /// settings may have changed since the session began. An offboarding may have failed before it deleted the session.
    async fn live_session(
        &self,
        token: &Token,
        purpose: &Purpose,
    ) -> Result<Option<Stored<Session>>> {
        let (session, is_blocked) =
            tokio::try_join!(self.store.session(token), self.is_blocked(&token.person))?;
        Ok(session.filter(|session| {
            let issuer = self.app.issuer_for(&session.email);
            !is_blocked
                && session.purpose == *purpose
                && session.expires_at > self.now()
                && issuer.is_ok_and(|issuer| issuer == session.issuer)
        }))
    }
}

pub fn ended() -> Error {
    let message = "this sign-in has ended; run `appeals login`";
    Error::new(Kind::Unauthenticated, Reason::SignInEnded, message)
}
