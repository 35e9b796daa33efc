//! Lists of appeals, approvals, grants, resources and catalog changes, scoped to what the caller may see.

pub mod audit;
pub mod browse;
pub mod evidence;
pub mod role_names;
mod upcoming;

use super::Service;
use crate::domain::catalog::change::CatalogChange;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::{AppealWithGrant, Grant};
use crate::domain::lists::details::DetailTest;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Listing, Page, Paging};
use crate::domain::lists::row::Field;
use crate::domain::permissions::Caller;
use crate::error::Result;
use crate::time::Time;

/// Whether a caller lists their own records or everyone's.
#[derive(Clone, Copy)]
pub enum ListScope<'a> {
    Mine(&'a Caller),
    /// The records whose account is the caller, whoever requested them.
    ForMe(&'a Caller),
    Everyone(&'a Caller),
}

impl ListScope<'_> {
    /// This scope, unless the query asks for the records of the caller's own account.
    pub fn or_for_me(self, for_me: bool) -> Self {
        match self {
            Self::Mine(caller) | Self::Everyone(caller) if for_me => Self::ForMe(caller),
            _ => self,
        }
    }

    /// Builds the query for this scope. `own` is the field that makes a record the caller's under `Mine`.
    fn listing(self, own: Field, filter: Filter, paging: Paging) -> Result<Listing> {
        match self {
            Self::Mine(caller) => Listing::new(filter.within(own, &caller.email), paging),
            Self::ForMe(caller) => {
                Listing::new(filter.within(Field::Account, &caller.email), paging)
            }
            Self::Everyone(caller) => caller
                .must_be_reader("see this list")
                .and_then(|()| Listing::new(filter, paging)),
        }
    }
}

impl Service {
    pub async fn list_appeals(
        &self,
        scope: ListScope<'_>,
        filter: Filter,
        paging: Paging,
    ) -> Result<Page<AppealWithGrant>> {
        self.store
            .list_appeals(&scope.listing(Field::Creator, filter, paging)?, self.now())
            .await
    }

    pub async fn list_approvals(
        &self,
        scope: ListScope<'_>,
        filter: Filter,
        paging: Paging,
    ) -> Result<Page<(AppealWithGrant, usize)>> {
        self.store
            .list_approvals(&scope.listing(Field::Approver, filter, paging)?, self.now())
            .await
    }

    /// One page of grants. The handler passes `now`, so that it can render each grant with the status that the
    /// filter saw.
    pub async fn list_grants(
        &self,
        scope: ListScope<'_>,
        filter: Filter,
        paging: Paging,
        now: Time,
    ) -> Result<Page<Grant>> {
        let listing = match scope {
            ListScope::Everyone(caller) => {
                caller.may_list_grants()?;
                Listing::new(filter, paging)?
            }
            _ => scope.listing(Field::Owner, filter, paging)?,
        };
        self.store.list_grants(&listing, now).await
    }

    pub async fn list_resources(&self, filter: Filter, paging: Paging) -> Result<Page<Resource>> {
        self.store
            .list_resources(&Listing::new(filter, paging)?, self.now())
            .await
    }

    pub async fn list_resources_with(
        &self,
        details: &[DetailTest],
        filter: Filter,
        paging: Paging,
    ) -> Result<Page<Resource>> {
        if details.is_empty() {
            return self.list_resources(filter, paging).await;
        }
        self.store
            .list_resources_with(details, &Listing::new(filter, paging)?, self.now())
            .await
    }

    pub async fn catalog_history(
        &self,
        caller: &Caller,
        filter: Filter,
        paging: Paging,
    ) -> Result<Page<CatalogChange>> {
        caller.must_be_reader("read the catalog's history")?;
        self.store
            .list_catalog_changes(&Listing::new(filter, paging)?, self.now())
            .await
    }
}
