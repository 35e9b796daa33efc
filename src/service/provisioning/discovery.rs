//! Discovery imports a target's resources into the catalog. A run stores its position after each page, so any instance
//! can continue it.

use std::time::Duration;

use chrono::TimeDelta;
use serde_json::json;

use super::Provisioner;
use super::discoverer::{Discoverer, DiscoveryError};
use crate::domain::permissions::Caller;
use crate::domain::provisioning::discovery::{Discovery, DiscoveryRun, Tally};
use crate::domain::provisioning::progress::Cause;
use crate::error::{Error, Reason, Result, quote};
use crate::integrations::targets::Target;
use crate::store::{Key, Stored, Transaction};

const INTERVAL: TimeDelta = TimeDelta::hours(1);
const RETRY_INTERVAL: TimeDelta = TimeDelta::minutes(5);
/// How long other sweeps leave a run alone after it has stored a page.
const CLAIM: TimeDelta = TimeDelta::seconds(30);
/// An older run starts again, well before its `SeenPage` records expire.
const LONGEST_RUN: TimeDelta = TimeDelta::days(1);
const CALL_TIME: Duration = Duration::from_secs(10);
const MIN_USEFUL_TIME: Duration = Duration::from_secs(2);

/// The progress of a discovery run.
pub struct DiscoveryReport {
    pub is_finished: bool,
    pub tally: Tally,
    pub error: Option<String>,
}

impl Provisioner<'_> {
    /// Starts a run, or continues the one in progress. The sweep finishes what the request has no time for.
    pub async fn discover(self, caller: &Caller, provider_id: &str) -> Result<DiscoveryReport> {
        caller.must_be_admin("start discovery")?;
        let provider = self.service.provider(caller, provider_id).await?.config;
        if !provider
            .provisioning
            .is_some_and(|settings| settings.discover)
        {
            let message = format!(
                "provider {} does not have provisioning.discover",
                quote(&provider.urn)
            );
            return Err(Error::refused(Reason::DiscoveryIsOff, message));
        }
        self.service
            .retry_on_conflict(|| async {
                let job = self.store.load(Key::discovery(provider_id)).await?;
                self.continue_discovery(
                    job.unwrap_or_else(|| {
                        Stored::new(Discovery::new(provider_id.into(), self.now()))
                    }),
                )
                .await
            })
            .await
    }

    pub(super) async fn continue_discovery(
        &self,
        mut job: Stored<Discovery>,
    ) -> Result<DiscoveryReport> {
        let provider = self
            .store
            .provider(&job.provider_id)
            .await?
            .map(|provider| provider.config);
        let deadline = self
            .store
            .deadline
            .for_outside(Duration::from_secs(45), CALL_TIME);
        let discoverer = provider.as_ref().and_then(|provider| {
            let settings = provider
                .provisioning
                .as_ref()
                .filter(|settings| settings.discover)?;
            Some(Discoverer {
                provisioner: *self,
                provider,
                rules: settings.kind().rules(),
                target: Target::new(&self.app.integrations, settings, deadline).readable()?,
                seen: None,
            })
        });
        let Some(mut discoverer) = discoverer else {
            self.store.remove(&job).await?;
            return Ok(DiscoveryReport {
                is_finished: true,
                tally: Tally::default(),
                error: None,
            });
        };
        let in_progress = job
            .run
            .take()
            .filter(|run| self.now() - run.started_at < LONGEST_RUN);
        let mut run =
            in_progress.unwrap_or_else(|| DiscoveryRun::new(discoverer.provider, self.now()));
        let mut transaction = Transaction::default();
        let pages_before = run.pages_read;
        let outcome = loop {
            job.run = Some(run.clone());
            job.next_try = self.now() + CLAIM;
            transaction.save(&mut job)?;
            self.store.commit(std::mem::take(&mut transaction)).await?;
            if deadline.left() < MIN_USEFUL_TIME {
                break Ok(false);
            }
            match discoverer.step(&mut run, &mut transaction).await {
                Ok(false) => {}
                Ok(true) => break Ok(true),
                // A page takes many calls, so time may run out in the middle of one. The next invocation repeats it.
                Err(DiscoveryError::Target(error))
                    if error.cause == Cause::OutOfTime && run.pages_read > pages_before =>
                {
                    break Ok(false);
                }
                Err(DiscoveryError::Target(error)) => break Err(error),
                Err(DiscoveryError::Table(error)) => return Err(error),
            }
        };
        job.error = outcome.as_ref().err().map(|error| error.message.clone());
        job.next_try = self.now()
            + match &outcome {
                Ok(true) => INTERVAL,
                Ok(false) => TimeDelta::zero(),
                Err(_) => RETRY_INTERVAL,
            };
        // After a permanent error the run starts again, because its page token may be the cause.
        job.run.take_if(|_| {
            outcome.as_ref().map_or_else(
                |error| error.cause == Cause::Permanent,
                |is_finished| *is_finished,
            )
        });
        self.store.save(&mut job).await?;
        if let Some(error) = &job.error {
            self.app.log.write(&json!({"level": "warn", "route": "discovery", "provider_id": job.provider_id, "error": error}));
        }
        Ok(DiscoveryReport {
            is_finished: outcome.unwrap_or(false),
            tally: run.tally,
            error: job.error.clone(),
        })
    }
}
