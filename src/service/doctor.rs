//! The checks behind `appeals doctor`, which a deployment runs on itself.

use super::{SHORT_TRY, Service};
use crate::domain::check::{Check, Health};
use crate::domain::new_id;
use crate::domain::permissions::Caller;
use crate::domain::probe::Probe;
use crate::domain::sign_in::is_google;
use crate::error::{Error, Result};
use crate::settings::{AuthMode, SignIn};
use crate::store::{Key, Stored};

/// The results of the immediate checks, and the id of a probe that the stream and the sweep should process
/// shortly.
pub struct DoctorReport {
    pub checks: Vec<Check>,
    pub probe_id: Option<String>,
}

impl Service {
    pub async fn check_deployment(&self, caller: &Caller) -> Result<DoctorReport> {
        caller.must_be_admin("check the deployment")?;
        let probe = Probe {
            id: new_id(),
            made_at: self.now(),
            was_streamed: false,
            was_swept: false,
        };
        let (table, bus, sign_in, channels) = tokio::join!(
            self.store.exercise_table(probe.clone()),
            self.check_bus(),
            self.check_sign_in(),
            self.notifier().check_channels()
        );
        let probe_id = table.is_ok().then_some(probe.id);
        // Only this admin check shows the error's cause, because it names the missing permission or index.
        let table = table.map(|()| "wrote, read and deleted, and asked each index".into());
        let table = table.map_err(|error| {
            format!("{error}; compare the table and the function's role with template.yaml")
        });
        let mut checks = vec![
            self.check_auth(caller),
            Check::of("table", table),
            bus,
            sign_in,
        ];
        checks.extend(channels);
        if probe_id.is_some() {
            checks.extend(Box::pin(self.check_group_sources()).await);
        }
        Ok(DoctorReport { checks, probe_id })
    }

    pub async fn probe(&self, caller: &Caller, id: &str) -> Result<Probe> {
        caller.must_be_admin("check the deployment")?;
        let probe: Option<Stored<Probe>> = self.store.load(Key::probe(id)).await?;
        probe
            .as_deref()
            .cloned()
            .ok_or_else(|| Error::not_found("probe", id))
    }

    pub async fn note_streamed_probe(&self, key: Key) -> Result<()> {
        self.mark_probe(key, |probe| probe.was_streamed = true)
            .await
    }

    pub(super) async fn sweep_probes(&self) -> Result<()> {
        for key in self.store.unswept_probes(self.now()).await? {
            self.mark_probe(key, |probe| probe.was_swept = true).await?;
        }
        Ok(())
    }

    async fn mark_probe(&self, key: Key, mark: impl Fn(&mut Probe)) -> Result<()> {
        self.retry_on_conflict(|| async {
            let Some(mut probe) = self.store.load::<Probe>(key.clone()).await? else {
                return Ok(());
            };
            mark(&mut probe);
            if probe.has_changed() {
                self.store.save(&mut probe).await
            } else {
                Ok(())
            }
        })
        .await
    }

    fn check_auth(&self, caller: &Caller) -> Check {
        let auth = &self.app.auth;
        let has_sign_in = matches!(self.app.sign_in, SignIn::Oidc(_));
        // Only the gateway is told the issuer. Without domains no one can sign in, so the caller came with its token.
        let is_issuer_google = caller.token_issuer.as_deref().is_some_and(is_google);
        let (status, detail) = match auth.mode {
            AuthMode::Header if !self.app.is_deployed => {
                (Health::Ok, "a local run, on loopback only")
            }
            AuthMode::Header => (
                Health::Warning,
                "anyone can be anyone; set AuthMode to iam or jwt",
            ),
            AuthMode::Iam if auth.signers.are_unrestricted() => (
                Health::Warning,
                "whoever may invoke the API can name any address; set SignerIdentities",
            ),
            AuthMode::Iam if auth.signers.has_trusted() && has_sign_in => (
                Health::Warning,
                "TrustedSigners can vote in anyone's name, though people can sign in for themselves; \
                 move each that is not a portal to SignerIdentities",
            ),
            AuthMode::Iam if auth.signers.has_trusted() => {
                (Health::Ok, "only TrustedSigners may say who is calling")
            }
            AuthMode::Iam => (
                Health::Ok,
                "each signer acts only as its address in SignerIdentities",
            ),
            AuthMode::Jwt if !auth.token_domains.is_empty() => (
                Health::Ok,
                "callers are known by their tokens, and limited by AllowedDomains",
            ),
            AuthMode::Jwt if is_issuer_google => (
                Health::Failed,
                "any Google service account can get a token for this API; set AllowedDomains",
            ),
            AuthMode::Jwt => (Health::Ok, "callers are known by their tokens"),
        };
        Check::new("authentication", status, detail)
    }

    /// Checks the bus by publishing a sweep request, the one event that no other consumer listens for.
    async fn check_bus(&self) -> Check {
        match self
            .app
            .bus
            .ask_for_sweep(0, self.store.deadline.for_outside(2 * SHORT_TRY, SHORT_TRY))
            .await
        {
            Ok(true) => Check::new("event bus", Health::Ok, "took an event"),
            Ok(false) => Check::new("event bus", Health::Off, "events go to the log"),
            Err(error) => Check::new(
                "event bus",
                Health::Failed,
                format!("{error}; the function's role needs events:PutEvents on it"),
            ),
        }
    }
}
