//! For operators: lists the work that is late or has failed, retries it, and dismisses removals.

use std::collections::BTreeSet;

use chrono::TimeDelta;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Provisioner;
use crate::domain::grants::grant::Grant;
use crate::domain::permissions::Caller;
use crate::domain::provisioning::discovery::Discovery;
use crate::domain::provisioning::work::Work;
use crate::error::{Error, Reason, Result};
use crate::store::PARALLEL_CALLS;
use crate::text;
use crate::time::Time;

/// The most work records that are read from each of the two queues.
const MOST_READ: usize = 2000;
const MOST_NAMED: usize = 200;

/// A summary of the provisioning work that is not finished.
pub struct ProvisioningOverview {
    /// The late or failed grants, removals first.
    pub problems: Vec<ProblemGrant>,
    /// Whether `problems` and `under_way` may be incomplete.
    pub has_more: bool,
    /// How many additions and removals are in progress, and neither late nor failed.
    pub under_way: usize,
    pub failed_discoveries: Vec<Discovery>,
}

/// A grant whose addition or removal is late or has failed.
pub struct ProblemGrant {
    pub grant: Grant,
    pub work: Work,
}

/// The grants that one request has retried.
#[derive(Default)]
pub struct RetriedGrants {
    pub ids: Vec<String>,
    /// If there is work left to look through, the grant id after which the next request continues.
    pub continue_after: Option<String>,
}

impl Provisioner<'_> {
    pub async fn status(self, caller: &Caller) -> Result<ProvisioningOverview> {
        caller.may_list_grants()?;
        let now = self.now();
        let (removals, additions, jobs) = tokio::try_join!(
            self.store.open_removals(MOST_READ),
            self.store.open_additions(MOST_READ),
            self.store.jobs_due_by(now + TimeDelta::days(1)),
        )?;
        let is_cut = removals.has_more || additions.has_more;
        let all = removals.records.iter().chain(&additions.records);
        let (mut problem_work, under_way): (Vec<_>, Vec<_>) =
            all.partition(|work| is_problem(work, now));
        let has_more = is_cut || problem_work.len() > MOST_NAMED;
        problem_work.truncate(MOST_NAMED);
        let ids: Vec<_> = problem_work
            .iter()
            .map(|work| work.grant_id.clone())
            .collect();
        let problems = self
            .store
            .grants(&ids)
            .await?
            .into_iter()
            .filter_map(|grant| {
                let work = problem_work.iter().find(|work| work.grant_id == grant.id)?;
                Some(ProblemGrant {
                    grant,
                    work: Work::clone(work),
                })
            });
        let failed = jobs.discoveries.iter().filter(|job| job.error.is_some());
        Ok(ProvisioningOverview {
            problems: problems.collect(),
            has_more,
            under_way: under_way.len(),
            failed_discoveries: failed.map(|job| Discovery::clone(job)).collect(),
        })
    }

    /// Closes a removal that the target will never confirm, on an admin's authority. That also ends its alarm.
    pub async fn dismiss_removal(self, caller: &Caller, id: &str, reason: String) -> Result<Grant> {
        caller.must_be_admin("dismiss a removal")?;
        let reason = text::reason(Some(reason))?;
        let dismiss = |grant: &mut Grant| {
            if !grant.awaits_removal(self.now()) {
                return Err(Error::refused(
                    Reason::NothingToDismiss,
                    format!("grant {id} has no removal that is still open"),
                ));
            }
            grant.dismiss_removal(&caller.email, reason.clone(), self.now());
            Ok(true)
        };
        let grant = self.service.change_grant(id, dismiss).await?;
        self.service
            .retry_on_conflict(|| self.store.clear_work(&grant))
            .await?;
        Ok(grant)
    }

    /// Retries the late or failed grants in the order of their ids, from the one that follows `after`. That order does
    /// not change as grants are retried, so a series of requests comes to each of them once.
    pub async fn retry_problems(self, caller: &Caller, after: &str) -> Result<RetriedGrants> {
        caller.must_be_admin("retry provisioning")?;
        let mut all = self.store.all_work().await?;
        all.retain(|id| *id.grant_id > *after);
        all.sort_by(|a, b| a.grant_id.cmp(&b.grant_id));
        all.dedup_by(|a, b| a.grant_id == b.grant_id);

        let mut retried = RetriedGrants::default();
        for page in all.chunks(MOST_NAMED) {
            let is_enough =
                retried.ids.len() >= MOST_NAMED || self.store.deadline.for_new_work().has_passed();
            if is_enough && retried.continue_after.is_some() {
                return Ok(retried);
            }
            let work = self.store.load_work(page).await?;
            let problems = work.iter().filter(|work| is_problem(work, self.now()));
            let ids: Vec<_> = problems.map(|work| work.grant_id.clone()).collect();
            self.request_attempts(caller, &ids).await?;
            retried.ids.extend(ids);
            retried.continue_after = page.last().map(|id| id.grant_id.clone());
        }
        retried.continue_after = None;
        Ok(retried)
    }

    /// Retries these grants, whatever their status.
    pub async fn retry(self, caller: &Caller, ids: &[String]) -> Result<RetriedGrants> {
        caller.must_be_admin("retry provisioning")?;
        if ids.len() > MOST_NAMED {
            return Err(
                Error::over_limit(format!("takes at most {MOST_NAMED} ids")).at("grant_ids")
            );
        }
        let ids = Vec::from_iter(BTreeSet::from_iter(ids.iter().cloned()));
        let grants = self.store.grants(&ids).await?;
        for id in &ids {
            let grant = grants
                .iter()
                .find(|grant| grant.id == *id)
                .ok_or_else(|| Error::not_found("grant", id))?;
            if !can_retry(grant) {
                let message = format!(
                    "grant {id} is not provisioned by this service, or its removal is done"
                );
                return Err(Error::refused(Reason::NothingToRetry, message));
            }
        }
        self.request_attempts(caller, &ids).await?;
        Ok(RetriedGrants {
            ids,
            continue_after: None,
        })
    }

    async fn request_attempts(self, caller: &Caller, ids: &[String]) -> Result<()> {
        let change = |grant: &mut Grant| {
            let is_open = can_retry(grant);
            if is_open {
                grant.request_provisioning(&caller.email, self.now());
            }
            Ok(is_open)
        };
        let retries: Vec<_> = ids
            .iter()
            .map(|id| self.service.change_grant(id, change))
            .collect();
        stream::iter(retries)
            .buffered(PARALLEL_CALLS)
            .try_collect::<Vec<_>>()
            .await?;
        Ok(())
    }
}

fn is_problem(work: &Work, now: Time) -> bool {
    work.error.is_some() || work.is_late(now)
}

fn can_retry(grant: &Grant) -> bool {
    grant.target.is_some() && !grant.is_removed()
}
