//! The records of an export: grants with their appeals, or appeals with their grants.

use super::ListScope;
use super::audit::WithNames;
use super::browse::Access;
use crate::domain::appeals::appeal::Appeal;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Page, Paging};
use crate::domain::lists::row::Field;
use crate::error::Result;
use crate::service::Service;
use crate::time::Time;

/// One record of an export, with what belongs to it.
pub enum Evidence {
    /// An imported grant has no appeal.
    Grant(Grant, Option<Appeal>),
    Appeal(AppealWithGrant),
}

impl Evidence {
    pub fn grant(&self) -> Option<&Grant> {
        match self {
            Self::Grant(grant, _) => Some(grant),
            Self::Appeal(found) => found.grant.as_ref(),
        }
    }

    pub fn appeal(&self) -> Option<&Appeal> {
        match self {
            Self::Grant(_, appeal) => appeal.as_ref(),
            Self::Appeal(found) => Some(&found.appeal),
        }
    }
}

impl<'a> From<&'a Evidence> for Access<'a> {
    fn from(evidence: &'a Evidence) -> Self {
        match evidence {
            Evidence::Grant(grant, _) => grant.into(),
            Evidence::Appeal(found) => (&found.appeal).into(),
        }
    }
}

impl Service {
    /// Everyone's grants are only for readers here, because a provisioner may not read their appeals.
    pub async fn grant_evidence(
        &self,
        scope: ListScope<'_>,
        filter: Filter,
        paging: Paging,
        now: Time,
    ) -> Result<Page<WithNames<Evidence>>> {
        let listing = scope.listing(Field::Owner, filter, paging)?;
        let page = self.store.list_grants_with_appeals(&listing, now).await?;
        let page = page.map(|(grant, appeal)| Evidence::Grant(grant, appeal));
        self.with_names::<Evidence>(page).await
    }

    pub async fn appeal_evidence(
        &self,
        scope: ListScope<'_>,
        filter: Filter,
        paging: Paging,
    ) -> Result<Page<WithNames<Evidence>>> {
        let page = self.list_appeals(scope, filter, paging).await?;
        self.with_names::<Evidence>(page.map(Evidence::Appeal))
            .await
    }
}
