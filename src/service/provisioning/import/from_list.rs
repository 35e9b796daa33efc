//! Imports the grants of a list, such as another system's or a plan that an admin has confirmed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::adopt::Adoption;
use super::importer::{Import, Imported, Importer, NotImported, Skipped};
use crate::domain::catalog::provider::{Provider, provider_id};
use crate::domain::catalog::resource::{Identity, Resource};
use crate::domain::grants::grant::Grant;
use crate::domain::grants::import::{Candidate, check_not_widened};
use crate::domain::lists::listing::{decode_token, encode_token};
use crate::domain::provisioning::binding::BindingState;
use crate::error::{At, Error, Result};
use crate::identity::{Account, USER};
use crate::integrations::targets::{ReadableTarget, Target};
use crate::service::provisioning::Provisioner;
use crate::text::{Name, Urn, canonical_id};
use crate::time::{Time, rfc3339};

const MOST_LISTED: usize = 100;

/// One grant to import.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListedGrant {
    pub account_id: Name,
    /// Defaults to `user`.
    pub account_type: Option<Name>,
    /// Give this or `resource`.
    pub resource_id: Option<Name>,
    pub resource: Option<ResourceName>,
    pub role: Name,
    /// What the grant gave. If the role has any other permission here, the grant is skipped.
    #[serde(default)]
    pub permissions: Vec<String>,
    /// Without it, `options` decides the end, unless the grant `is_permanent`.
    #[serde(default, deserialize_with = "rfc3339")]
    pub expiration_date: Option<Time>,
    #[serde(default)]
    pub is_permanent: bool,
    /// Defaults to the account if it is a user, and otherwise to you.
    pub owner: Option<String>,
}

/// A resource, by its provider, type and urn.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct ResourceName {
    provider_type: Name,
    provider_urn: Name,
    #[serde(rename = "type")]
    kind: Name,
    urn: Urn,
}

impl ListedGrant {
    fn identity(&self) -> Option<Identity> {
        self.resource.clone().map(|name| Identity {
            provider_type: name.provider_type,
            provider_urn: name.provider_urn,
            kind: name.kind,
            urn: name.urn,
        })
    }

    /// Another system's ids need not be ours, so the resource's name decides if there is one.
    fn is_on(&self, resource: &Resource) -> bool {
        match self.identity() {
            Some(identity) => identity == resource.identity,
            None => self.resource_id.as_deref().map(canonical_id).as_ref() == Some(&resource.id),
        }
    }

    fn skipped(&self, resource: Option<&Resource>, reason: String) -> Skipped {
        let urn = resource
            .map(|it| &*it.identity.urn)
            .or(self.resource.as_ref().map(|it| &*it.urn));
        Skipped {
            account_id: self.account_id.to_string(),
            account_type: self.account_type.as_deref().unwrap_or(USER).into(),
            resource_id: resource.map(|it| it.id.clone()).unwrap_or_default(),
            resource_urn: urn
                .or(self.resource_id.as_deref())
                .unwrap_or_default()
                .into(),
            role: Some(self.role.to_string()),
            permission: None,
            reason,
        }
    }
}

impl Provisioner<'_> {
    pub async fn import_list(self, import: &Import<'_>, all: &[ListedGrant]) -> Result<Imported> {
        let mut importer = Importer::new(self, import)?;
        if all.len() > MOST_LISTED {
            return Err(
                Error::over_limit(format!("takes at most {MOST_LISTED} grants")).at("grants"),
            );
        }
        if let Some(at) = all
            .iter()
            .position(|it| it.resource.is_none() && it.resource_id.is_none())
        {
            return Err(Error::invalid("give resource_id or resource")).at_item("grants", at);
        }
        let identities: Vec<_> = all.iter().filter_map(ListedGrant::identity).collect();
        let ids = all
            .iter()
            .filter_map(|it| it.resource_id.as_deref().map(canonical_id));
        let resources = self
            .store
            .resources(&Vec::from_iter(&identities), ids.collect())
            .await?;
        let resource_of = |listed: &ListedGrant| resources.iter().find(|it| listed.is_on(it));
        let provider_of = |listed: &ListedGrant| {
            let identity = &resource_of(listed)?.identity;
            Some(provider_id(&identity.provider_type, &identity.provider_urn))
        };

        let mut position: usize = import
            .page_token
            .as_deref()
            .map(decode_token)
            .transpose()?
            .unwrap_or(0);
        let rest = all.get(position..).unwrap_or_default();
        // Neighbours with one provider share a client, and so its reads.
        for group in rest.chunk_by(|a, b| provider_of(a) == provider_of(b)) {
            let provider = match provider_of(&group[0]) {
                Some(id) => self.store.provider(&id).await?,
                None => None,
            };
            let settings = provider
                .as_ref()
                .and_then(|it| it.config.provisioning.as_ref());
            let mut target = None;
            if let Some(settings) = settings {
                self.app.check_may_provision()?;
                target =
                    Target::new(&self.app.integrations, settings, importer.deadline).readable();
            }
            let names = match provider.as_ref().zip(target.as_mut()) {
                Some((provider, target)) => {
                    self.load_permission_names(&provider.config.id(), target)
                        .await?
                }
                None => None,
            };
            let mut is_stopped = false;
            for listed in group {
                let place = resource_of(listed).zip(provider.as_ref());
                is_stopped = importer.must_stop()
                    || !importer.take_listed(listed, place, target.as_mut()).await?;
                if is_stopped {
                    break;
                }
                position += 1;
            }
            if let Some(target) = &mut target {
                self.save_permission_names(names, target).await?;
            }
            if is_stopped {
                importer.done.next_page_token = Some(encode_token(&position)?);
                break;
            }
        }
        Ok(importer.done)
    }
}

impl Importer<'_> {
    /// Returns false if the grant is left to the next request.
    async fn take_listed(
        &mut self,
        listed: &ListedGrant,
        place: Option<(&Resource, &Provider)>,
        target: Option<&mut ReadableTarget<'_>>,
    ) -> Result<bool> {
        let outcome = match place {
            Some((resource, provider)) => {
                self.import_listed(listed, resource, provider, target).await
            }
            None => Err(NotImported::Skipped(
                "the catalog has no such resource, or not its provider".into(),
            )),
        };
        let skipped = |reason| listed.skipped(place.map(|(resource, _)| resource), reason);
        match outcome {
            Ok(grant) => self.add(grant),
            Err(NotImported::Skipped(reason)) => self.skip(skipped(reason)),
            Err(NotImported::Target(error)) if self.should_retry(&error) => return Ok(false),
            Err(NotImported::Target(error)) => {
                let Skipped {
                    resource_urn,
                    account_id,
                    reason,
                    ..
                } = skipped(error.message);
                self.done
                    .errors
                    .push(format!("{account_id} on {resource_urn}: {reason}"));
            }
            Err(NotImported::Table(error)) => return Err(error),
        }
        self.has_advanced = true;
        Ok(true)
    }

    async fn import_listed(
        &self,
        listed: &ListedGrant,
        resource: &Resource,
        provider: &Provider,
        target: Option<&mut ReadableTarget<'_>>,
    ) -> std::result::Result<Grant, NotImported> {
        let candidate = Candidate {
            account: Account::new(listed.account_id.clone(), listed.account_type.clone())?,
            role: listed.role.clone(),
            expiration_date: listed
                .expiration_date
                .or(self.default_end().filter(|_| !listed.is_permanent)),
            owner: listed.owner.clone(),
        };
        let grant = candidate.grant(
            &provider.config,
            resource,
            &self.import.caller.email,
            self.started_at,
        )?;
        check_not_widened(&grant, &listed.permissions)?;
        let Some(target) = target else {
            return Ok(self
                .adopt(&Adoption::without_bindings(grant), provider)
                .await?);
        };
        let adoption = Adoption::resolve(grant, target).await?;
        for (permission, binding) in &adoption.bindings {
            if !target
                .has(&resource.identity, &BindingState::new("", binding.clone()))
                .await?
            {
                return Err(NotImported::Skipped(format!(
                    "the account does not have {permission} at the target"
                )));
            }
        }
        Ok(self.adopt(&adoption, provider).await?)
    }
}
