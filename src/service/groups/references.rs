//! Keeps the references to and from groups valid. Each check adds a guard to the caller's transaction, which then
//! fails if a rival write has made the check untrue. A transaction may hold any number of these checks.

use std::collections::HashSet;

use crate::domain::catalog::group::GroupSource;
use crate::domain::catalog::policy_spec::PolicyVersion;
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::lists::listing::MAX_SIZE;
use crate::error::{Error, Reason, Result, quote};
use crate::service::Service;
use crate::service::catalog::CatalogWrite;
use crate::store::Transaction;

impl Service {
    /// Checks that the groups exist. Each is given as the path of the field that names it, and its id.
    pub(in crate::service) async fn check_groups_exist(
        &self,
        named: Vec<(String, &str)>,
        transaction: &mut Transaction,
    ) -> Result<()> {
        if named.is_empty() {
            return Ok(());
        }
        self.guard_references(transaction).await?;
        let groups = self.store.all_groups().await?;
        let is_known = |id: &str| groups.iter().any(|group| group.id == id);
        match named.into_iter().find(|(_, id)| !is_known(id)) {
            Some((field, id)) => Err(Error::not_found("group", id).in_reference().at(field)),
            None => Ok(()),
        }
    }

    /// Checks that no group is read from a provider that is being deleted, or is losing its kind of target.
    pub(in crate::service) async fn check_no_group_reads(
        &self,
        provider: &ProviderConfig,
        transaction: &mut Transaction,
    ) -> Result<()> {
        if !provider.has_groups() {
            return Ok(());
        }
        self.guard_references(transaction).await?;
        let id = Some(provider.id());
        let groups = self.store.all_groups().await?;
        let Some(group) = groups.iter().find(|group| group.provider_id == id) else {
            return Ok(());
        };
        let message = format!(
            "group {} is read from provider {}; delete the group, or give it members or another source, first",
            quote(&group.id),
            quote(&provider.urn)
        );
        Err(Error::refused(Reason::ProviderInUse, message))
    }

    pub(super) async fn check_group_is_unused(
        &self,
        id: &str,
        transaction: &mut Transaction,
    ) -> Result<()> {
        self.guard_references(transaction).await?;
        let Some(place) = self.use_of_group(id).await? else {
            return Ok(());
        };
        let message = format!("group {} is named by {place}", quote(id));
        Err(Error::refused(Reason::GroupInUse, message))
    }

    /// The id of the provider that a source names, whose sync job it adds. A dry run may name a provider that the same
    /// `apply` has yet to create.
    pub(super) async fn provider_of(
        &self,
        write: &CatalogWrite,
        source: &GroupSource,
        transaction: &mut Transaction,
    ) -> Result<Option<String>> {
        self.guard_references(transaction).await?;
        let (providers, _) = self
            .store
            .providers(MAX_SIZE as usize, None, |provider| {
                provider.config.urn == source.provider_urn
            })
            .await?;
        if write.dry_run && providers.is_empty() {
            return Ok(None);
        }
        let configs = providers.iter().map(|provider| &provider.config);
        let id = source.provider_among(configs)?.id();
        self.add_sync_job(&id, transaction).await?;
        Ok(Some(id))
    }

    /// The guard is read before what is checked, so that a rival write is either seen or fails the transaction.
    pub(super) async fn guard_references(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.save_once(&mut self.store.reference_guard().await?)
    }

    /// The first place that names the group, among the roles and the policies that new appeals can be made under.
    async fn use_of_group(&self, id: &str) -> Result<Option<String>> {
        let in_policy = |policy: &PolicyVersion| {
            let field = policy.spec.field_naming_group(id)?;
            let (version, name) = (policy.version, quote(&policy.spec.id));
            Some(format!("{field} in version {version} of policy {name}"))
        };
        let mut token = None;
        loop {
            let page = self.store.latest_policies(100, token.as_deref()).await?;
            if let Some(place) = page.0.iter().find_map(in_policy) {
                return Ok(Some(place));
            }
            token = page.1;
            if token.is_none() {
                break;
            }
        }
        let mut pinned = HashSet::new();
        loop {
            let page = self.store.providers(100, token.as_deref(), |_| true);
            let (providers, next) = page.await?;
            for provider in &providers {
                let mut groups = provider.config.named_groups().into_iter();
                if let Some((field, _)) = groups.find(|(_, named)| *named == id) {
                    let urn = quote(&provider.config.urn);
                    return Ok(Some(format!("{field} in provider {urn}")));
                }
                let named = provider.config.named_policies().into_iter();
                pinned.extend(named.map(|(_, policy)| (policy.id.clone(), policy.version)));
            }
            token = next;
            if token.is_none() {
                break;
            }
        }
        for (policy, version) in pinned.into_iter().filter(|(_, version)| *version > 0) {
            let policy = self.store.policy_version(&policy, version).await?;
            if let Some(place) = policy.as_ref().and_then(in_policy) {
                return Ok(Some(format!("{place}, which a provider uses")));
            }
        }
        Ok(None)
    }
}
