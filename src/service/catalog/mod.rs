//! Policies and providers.

pub(super) mod resources;

use super::Service;
use crate::domain::catalog::change::{CatalogChange, Edit, Subject, changed_fields};
use crate::domain::catalog::difference::Comparison;
use crate::domain::catalog::policy::Policy;
use crate::domain::catalog::policy_ref::PolicyRef;
use crate::domain::catalog::policy_spec::{AppealRules, PolicySpec, PolicyVersion};
use crate::domain::catalog::provider::{Provider, ProviderConfig, Role};
use crate::domain::catalog::resource::ResourceInput;
use crate::domain::new_id;
use crate::domain::permissions::Caller;
use crate::domain::provisioning::backfill::Backfill;
use crate::domain::provisioning::discovery::Discovery;
use crate::domain::provisioning::drift::Drift;
use crate::domain::provisioning::group_sync::GroupSync;
use crate::error::{At, Error, Kind, Reason, Result, quote};
use crate::identity::SYSTEM;
use crate::integrations::directory;
use crate::integrations::targets;
use crate::store::Transaction;
use crate::text::{self, Name, unchanged};
use crate::time::Time;

/// The author and options of a catalog write. A caller can only get one by passing the admin check.
pub struct CatalogWrite {
    actor: String,
    reason: Option<String>,
    pub(super) dry_run: bool,
}

/// What one write did to one record, for the catalog's history.
pub(super) struct ChangeDetails<'a> {
    pub action: Edit,
    pub subject_type: Subject,
    pub id: &'a str,
    pub name: &'a str,
    pub version: u64,
    /// The fields that changed. Only an update has them.
    pub changed_fields: Option<Vec<String>>,
    pub time: Time,
}

/// Which version of a policy a save makes.
#[derive(Clone, Copy, PartialEq)]
pub enum NewVersion {
    First,
    Next,
    /// The next version, unless the latest has the same content.
    NextIfChanged,
}

/// Whether a save creates a provider or updates an existing one.
pub enum SaveProvider {
    New { own_resource_id: Option<Name> },
    Existing { id: String },
}

impl CatalogWrite {
    pub fn new(caller: &Caller, reason: Option<String>, dry_run: bool) -> Result<Self> {
        caller.must_be_admin("write the catalog")?;
        Ok(Self {
            actor: caller.email.clone(),
            reason: text::reason(reason)?,
            dry_run,
        })
    }

    /// A write that a background job makes. `job` is its reason in the history.
    pub(super) fn by_system(job: &str) -> Self {
        Self {
            actor: SYSTEM.into(),
            reason: Some(job.into()),
            dry_run: false,
        }
    }

    /// The history entry for one write.
    pub(super) fn change(&self, details: ChangeDetails<'_>) -> CatalogChange {
        CatalogChange {
            id: new_id(),
            action: details.action,
            subject_type: details.subject_type,
            subject_id: details.id.into(),
            subject_name: details.name.into(),
            version: details.version,
            changed_fields: details.changed_fields.unwrap_or_default(),
            differences: Vec::new(),
            omitted_differences: 0,
            members: None,
            actor: self.actor.clone(),
            time: details.time,
            reason: self.reason.clone(),
            // The store fills in these three.
            via: None,
            request_id: None,
            signer: None,
        }
    }
}

impl Service {
    pub async fn policy(&self, caller: &Caller, id: &str, version: u32) -> Result<PolicyVersion> {
        caller.must_be_reader("read policies")?;
        self.stored_policy(id, version).await
    }

    pub async fn policies(
        &self,
        caller: &Caller,
        size: usize,
        token: Option<&str>,
    ) -> Result<(Vec<PolicyVersion>, Option<String>)> {
        caller.must_be_reader("read policies")?;
        self.store.latest_policies(size, token).await
    }

    pub async fn preferences(&self, id: &str, version: u32) -> Result<AppealRules> {
        Ok(self
            .stored_policy(id, version)
            .await?
            .spec
            .appeal
            .unwrap_or_default())
    }

    async fn stored_policy(&self, id: &str, version: u32) -> Result<PolicyVersion> {
        let what = if version == 0 {
            "policy".into()
        } else {
            format!("version {version} of policy")
        };
        self.store
            .policy_version(id, version)
            .await?
            .ok_or_else(|| Error::not_found(&what, id))
    }

    pub async fn save_policy(
        &self,
        write: &CatalogWrite,
        spec: PolicySpec,
        wanted: NewVersion,
    ) -> Result<PolicyVersion> {
        let edit = if wanted == NewVersion::First {
            Edit::Created
        } else {
            Edit::Updated
        };
        Policy::check(&spec)?;
        spec.iam.iter().try_for_each(|iam| {
            directory::check(&iam.config, self.app.integrations.allows_loopback_http)
        })?;
        self.retry_on_conflict(|| async {
            let latest = self.store.policy_version(&spec.id, 0).await?;
            check_presence(edit, latest.is_some(), "policy", &spec.id)?;
            if let Some(latest) = latest
                .as_ref()
                .filter(|latest| wanted == NewVersion::NextIfChanged && latest.spec == spec)
            {
                return Ok(latest.clone());
            }
            let version = latest.as_ref().map_or(0, |latest| latest.version) + 1;
            let is_itself = |named: &PolicyRef| named.id == spec.id && named.version <= version;
            self.check_exist(
                spec.named_policies()
                    .into_iter()
                    .filter(|(_, named)| !is_itself(named))
                    .collect(),
            )
            .await?;
            let policy = PolicyVersion {
                spec: spec.clone(),
                version,
                created_at: self.now(),
            };
            let before = latest.as_ref().map(|latest| &latest.spec);
            let changed = before.map(|before| changed_fields(before, &spec));
            // A first version is not repeated in the history, because every version can be read.
            let values = Comparison::of_secret(
                Subject::Policy,
                before,
                before.and(Some(&spec)),
                PolicySpec::redacted,
            )?;
            let mut transaction = Transaction::default();
            self.check_groups_exist(spec.named_groups(), &mut transaction)
                .await?;
            transaction.policy(&policy)?;
            transaction.catalog_change(
                &write
                    .change(ChangeDetails {
                        action: edit,
                        subject_type: Subject::Policy,
                        id: &spec.id,
                        name: &spec.id,
                        version: version.into(),
                        changed_fields: changed,
                        time: policy.created_at,
                    })
                    .with_values(values),
            )?;
            self.commit_catalog(write, transaction)
                .await
                .map(|()| policy)
        })
        .await
    }

    pub async fn provider(&self, caller: &Caller, id: &str) -> Result<Provider> {
        caller.must_be_reader("read providers")?;
        self.stored_provider(id).await
    }

    pub async fn providers(
        &self,
        caller: &Caller,
        size: usize,
        token: Option<&str>,
        is_wanted: impl Fn(&Provider) -> bool,
    ) -> Result<(Vec<Provider>, Option<String>)> {
        caller.must_be_reader("read providers")?;
        self.store.providers(size, token, is_wanted).await
    }

    pub async fn roles(&self, id: &str, resource_type: &str) -> Result<Vec<Role>> {
        let provider = self.stored_provider(id).await?;
        let found = provider
            .config
            .resource_type(resource_type)
            .map_err(|error| Error {
                kind: Kind::NotFound,
                ..error
            });
        Ok(found?.roles.clone())
    }

    async fn stored_provider(&self, id: &str) -> Result<Provider> {
        self.store
            .provider(id)
            .await?
            .ok_or_else(|| Error::not_found("provider", id))
    }

    pub async fn save_provider(
        &self,
        write: &CatalogWrite,
        saving: &SaveProvider,
        config: ProviderConfig,
    ) -> Result<Provider> {
        self.check_exist(config.named_policies()).await?;
        if let Some(provisioning) = &config.provisioning {
            self.app.check_may_provision().at("provisioning")?;
            targets::check_settings(provisioning, self.app.integrations.allows_loopback_http)?;
        }
        let (edit, id, own_resource_id) = match saving {
            SaveProvider::New { own_resource_id } => (Edit::Created, None, own_resource_id.clone()),
            SaveProvider::Existing { id } => (Edit::Updated, Some(id.as_str()), None),
        };
        let own_id = config.id();
        self.retry_on_conflict(|| async {
            let stored = self.store.provider(id.unwrap_or(&own_id)).await?;
            let now = self.now();
            check_presence(
                edit,
                stored.is_some(),
                "provider",
                id.unwrap_or(&config.urn),
            )?;
            let mut transaction = Transaction::default();
            match &stored {
                Some(stored) if stored.config == config => return Ok(stored.clone()),
                Some(stored) => {
                    unchanged(Some(&config.kind), &stored.config.kind).at("type")?;
                    unchanged(Some(&config.urn), &stored.config.urn).at("urn")?;
                    if config.target() != stored.config.target() {
                        self.check_no_group_reads(&stored.config, &mut transaction)
                            .await?;
                    }
                }
                None => {
                    let own = config.own_resource().map(|own| ResourceInput {
                        id: own_resource_id.clone(),
                        is_deleted: Some(false),
                        ..own
                    });
                    self.set_own_resource(write, own, &mut transaction).await?
                }
            }
            let (created_at, read) = stored
                .as_ref()
                .map_or((now, 0), |stored| (stored.created_at, stored.revision));
            let provider = Provider {
                config: config.clone(),
                created_at,
                updated_at: now,
                revision: read + 1,
            };
            self.check_groups_exist(config.named_groups(), &mut transaction)
                .await?;
            start_jobs(write, &provider, stored.as_ref(), &mut transaction)?;
            let before = stored.as_ref().map(|stored| &stored.config);
            let changed = before.map(|before| changed_fields(before, &config));
            transaction.provider(&provider)?;
            transaction.catalog_change(
                &write
                    .change(ChangeDetails {
                        action: edit,
                        subject_type: Subject::Provider,
                        id: &own_id,
                        name: &config.urn,
                        version: provider.revision,
                        changed_fields: changed,
                        time: now,
                    })
                    .with_values(compare_providers(before, Some(&config))?),
            )?;
            self.commit_catalog(write, transaction)
                .await
                .map(|()| provider)
        })
        .await
    }

    /// Deletes a provider. Its resources stay stored, but can no longer be requested or granted.
    pub async fn delete_provider(&self, write: &CatalogWrite, id: &str) -> Result<()> {
        self.retry_on_conflict(|| async {
            let provider = self.stored_provider(id).await?;
            let mut transaction = Transaction::default();
            self.check_no_group_reads(&provider.config, &mut transaction)
                .await?;
            transaction.delete_provider(&provider)?;
            let own = provider.config.own_resource().map(|own| ResourceInput {
                is_deleted: Some(true),
                ..own
            });
            self.set_own_resource(write, own, &mut transaction).await?;
            transaction.catalog_change(
                &write
                    .change(ChangeDetails {
                        action: Edit::Deleted,
                        subject_type: Subject::Provider,
                        id,
                        name: &provider.config.urn,
                        version: provider.revision + 1,
                        changed_fields: None,
                        time: self.now(),
                    })
                    .with_values(compare_providers(Some(&provider.config), None)?),
            )?;
            self.commit_catalog(write, transaction).await
        })
        .await
    }

    /// Checks that the named policies exist. Policies are never deleted, so the transaction needs no condition
    /// on them.
    async fn check_exist(&self, named: Vec<(String, &PolicyRef)>) -> Result<()> {
        let mut seen = std::collections::HashSet::new();
        for (field, policy) in named {
            if seen.insert((&policy.id, policy.version)) {
                self.stored_policy(&policy.id, policy.version)
                    .await
                    .map_err(Error::in_reference)
                    .at(&field)?;
            }
        }
        Ok(())
    }

    pub(super) async fn commit_catalog(
        &self,
        write: &CatalogWrite,
        transaction: Transaction,
    ) -> Result<()> {
        if write.dry_run {
            transaction.check_fits()
        } else {
            self.store.commit(transaction).await
        }
    }
}

/// Queues the discovery, drift and backfill jobs that a saved provider needs. Each job ends by itself if the provider
/// no longer calls for it.
fn start_jobs(
    write: &CatalogWrite,
    provider: &Provider,
    before: Option<&Provider>,
    transaction: &mut Transaction,
) -> Result<()> {
    let Some(provisioning) = &provider.config.provisioning else {
        return Ok(());
    };
    let id = provider.config.id();
    if provisioning.discover {
        transaction.overwrite(&Discovery::new(id.clone(), provider.updated_at))?;
    }
    if provisioning.offboards_disabled_users() {
        transaction.overwrite(&GroupSync::new(id.clone(), provider.updated_at))?;
    }
    // A new provider is backfilled too, because it may have been deleted earlier while its grants stayed active.
    if before.is_none_or(|before| before.config.target() != Some(provisioning.kind())) {
        transaction.overwrite(&Drift::new(id.clone(), provider.updated_at))?;
        transaction.overwrite(&Backfill::new(id, &write.actor, provider.updated_at))?;
    }
    Ok(())
}

/// A provider has no versions, so the history also shows all of one that is created or deleted.
fn compare_providers(
    before: Option<&ProviderConfig>,
    after: Option<&ProviderConfig>,
) -> Result<Comparison> {
    Comparison::of_secret(Subject::Provider, before, after, ProviderConfig::redacted)
}

fn check_presence(edit: Edit, exists: bool, what: &str, name: &str) -> Result<()> {
    match (edit, exists) {
        (Edit::Created, true) => Err(Error::new(
            Kind::Exists,
            Reason::AlreadyExists,
            format!("{what} {} exists; update it with PUT", quote(name)),
        )),
        (Edit::Updated, false) => Err(Error::not_found(what, name)),
        _ => Ok(()),
    }
}
