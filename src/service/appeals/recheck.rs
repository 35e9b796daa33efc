//! Whether an appeal that has waited may still be approved: at its last approval, at a scheduled start, and ahead
//! of those for display.

use std::sync::Arc;

use super::approvers::Current;
use super::decision::{Decision, DirectoryAnswers};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::appeals::recheck::{
    check_people, check_role, check_steps, if_everyone_approved,
};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::provider::Provider;
use crate::domain::catalog::resource::Resource;
use crate::error::{Error, Kind, Result};
use crate::identity::check_unambiguous;
use crate::service::Service;
use crate::store::SlotState;

impl Decision<'_> {
    /// Makes the checks of a last approval, and sets the appeal's target. Returns the resource and the provider
    /// that it checked against.
    pub(super) async fn recheck(
        &mut self,
        appeal: &mut Appeal,
        policy: &Policy,
        state: &SlotState,
    ) -> Result<(Resource, Arc<Provider>)> {
        let live = self.live(&appeal.resource.id, state.resource.clone());
        let (resource, provider) = live.await.map_err(Error::in_reference)?;
        // An earlier release accepted such an account.
        check_unambiguous(&appeal.account.id)?;
        check_role(appeal, &provider.config)?;
        // A start may come months after the request, so the directory is asked again.
        let is_starting = appeal.approved_at.is_some() && appeal.grant_id.is_some();
        let creator = match &policy.directory {
            Some(directory) if is_starting => self.creator(directory, &appeal.created_by).await?,
            _ => appeal.creator.clone(),
        };
        self.with_groups(|people| {
            check_people(appeal, &provider.config, people)?;
            check_steps(appeal, policy, people, &resource, &creator)
        })
        .await?;
        state.slot.check_not_revoked(appeal.extends.as_deref())?;
        appeal.target = self.target_for(appeal, &provider)?;
        Ok((resource, provider))
    }
}

impl Service {
    /// Why a pending appeal's last approval, or a scheduled appeal's start, would be refused as things stand.
    pub async fn approval_refusal(&self, appeal: &Appeal) -> Result<Option<Error>> {
        Ok(self.approval_refusals(&[appeal]).await?.pop().flatten())
    }

    /// [`Service::approval_refusal`] for each of several appeals, in order.
    pub async fn approval_refusals(&self, appeals: &[&Appeal]) -> Result<Vec<Option<Error>>> {
        if !appeals.iter().any(|appeal| appeal.is_open()) {
            return Ok(vec![None; appeals.len()]);
        }
        let mut refusals = Vec::new();
        for (appeal, current) in appeals.iter().zip(self.current(appeals, None).await?) {
            refusals.push(self.refusal_of(appeal, &current).await?);
        }
        Ok(refusals)
    }

    pub(super) async fn refusal_of(
        &self,
        appeal: &Appeal,
        current: &Current,
    ) -> Result<Option<Error>> {
        if !appeal.is_open() {
            return Ok(None);
        }
        let (answers, now) = (DirectoryAnswers::default(), self.now());
        let mut decision = Decision::new(self, &answers, current.catalog.clone(), now);
        decision.people = current.people.clone();
        let policy = &current.policy;
        let mut approved = decision
            .with_groups(|people| Ok(if_everyone_approved(appeal, policy, people, now)))
            .await?;
        match decision
            .recheck(&mut approved, policy, &current.state)
            .await
        {
            Err(error) if matches!(error.kind, Kind::Unavailable | Kind::Internal) => Err(error),
            checked => Ok(checked.err()),
        }
    }
}
