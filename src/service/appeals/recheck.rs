//! Whether an appeal that has waited may still be approved: at its last approval, at a scheduled start, and ahead
//! of those for display.

use std::sync::Arc;

use super::decision::{Decision, DirectoryAnswers};
use crate::domain::appeals::appeal::Appeal;
use crate::domain::appeals::recheck::{check_role, check_steps, if_everyone_approved};
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::provider::Provider;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::slot::SlotId;
use crate::domain::people::Offboarding;
use crate::error::{Error, Kind, Result};
use crate::identity::{check_unambiguous, same_account};
use crate::service::Service;
use crate::store::SlotState;

impl Decision<'_> {
    /// Makes the checks of a last approval, and sets the appeal's target. Returns the resource and the provider
    /// that it checked against. `offboarding` is that of the appeal's creator.
    pub(super) async fn recheck(
        &self,
        appeal: &mut Appeal,
        policy: &Policy,
        state: &SlotState,
        offboarding: Option<&Offboarding>,
    ) -> Result<(Resource, Arc<Provider>)> {
        let live = self.live(&appeal.resource.id, state.resource.clone());
        let (resource, provider) = live.await.map_err(Error::in_reference)?;
        // An earlier release accepted such an account.
        check_unambiguous(&appeal.account.id)?;
        check_role(appeal, &provider.config)?;
        check_steps(appeal, policy, &resource)?;
        state.slot.check_not_revoked(appeal.extends.as_deref())?;
        if let Some(offboarding) = offboarding {
            offboarding.check(appeal)?;
        }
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
        let slots: Vec<_> = appeals.iter().copied().map(SlotId::from).collect();
        let creators: Vec<_> = appeals.iter().map(|appeal| &*appeal.created_by).collect();
        let (state, offboardings) = tokio::try_join!(
            self.store.request_state(&slots, None),
            self.store.offboardings(&creators)
        )?;
        let answers = DirectoryAnswers::default();
        let decision = Decision::new(self, &answers, state.catalog, self.now());
        let mut refusals = Vec::new();
        for (appeal, state) in appeals.iter().zip(&state.slots) {
            if !appeal.is_open() {
                refusals.push(None);
                continue;
            }
            let policy = self.store.cached_policy(&appeal.policy, None).await?;
            let mut approved = if_everyone_approved(appeal, &policy, decision.now);
            let offboarding = offboardings
                .iter()
                .find(|offboarding| same_account(&offboarding.person, &appeal.created_by));
            let checked = decision.recheck(&mut approved, &policy, state, offboarding);
            match checked.await {
                Err(error) if matches!(error.kind, Kind::Unavailable | Kind::Internal) => {
                    return Err(error);
                }
                checked => refusals.push(checked.err()),
            }
        }
        Ok(refusals)
    }
}
