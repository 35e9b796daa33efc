//! Imports the unmanaged access at a provider's target that makes up whole roles.
//!
//! It reads the target itself, because drift's findings can be a day old.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::adopt::Adoption;
use super::importer::{Import, Imported, Importer, NotImported, Skipped};
use crate::domain::catalog::provider::Provider;
use crate::domain::catalog::resource::{Identity, Resource};
use crate::domain::grants::import::{Candidate, fewest_roles};
use crate::domain::lists::listing::{decode_token, encode_token};
use crate::domain::provisioning::access::{Holder, ListedAccess};
use crate::domain::provisioning::account::lease_id_of;
use crate::domain::provisioning::binding::Binding;
use crate::domain::provisioning::progress::TargetError;
use crate::error::{At, Error, Result, quote};
use crate::identity::{Account, USER, is_email, same_account};
use crate::integrations::targets::ReadableTarget;
use crate::service::provisioning::Provisioner;
use crate::text::{Name, Urn, canonical_id};

const MOST_NAMED: usize = 100;

/// Which of a provider's access to import. An empty list allows any, and all the others must match.
pub struct Selection {
    pub provider_id: String,
    pub resource_ids: Vec<Name>,
    pub resource_types: Vec<Name>,
    pub resource_urns: Vec<Urn>,
    pub account_ids: Vec<Name>,
}

/// The contents of a page token.
#[derive(Default, Serialize, Deserialize)]
struct Position {
    catalog_token: Option<String>,
    /// The resource on that page of the catalog to continue with.
    resource_id: String,
    /// The last of its principals that is done.
    after: String,
}

/// One principal's unmanaged access on a resource, with each permission's name.
type Held = Vec<(ListedAccess, String)>;

struct TargetImporter<'a, 'i> {
    importer: &'i mut Importer<'a>,
    provider: &'i Provider,
    selection: &'i Selection,
    target: ReadableTarget<'i>,
    position: Position,
}

impl Provisioner<'_> {
    pub async fn import_from_target(
        self,
        import: &Import<'_>,
        selection: &Selection,
    ) -> Result<Imported> {
        let mut importer = Importer::new(self, import)?;
        let provider = self
            .service
            .provider(import.caller, &selection.provider_id)
            .await?;
        let mut target = self.readable_target(&provider.config, importer.deadline)?;
        self.app.check_may_provision()?;
        let named = self.named_resources(&provider, selection).await?;
        let position = import.page_token.as_deref().map(decode_token).transpose()?;
        let names = self
            .load_permission_names(&selection.provider_id, &mut target)
            .await?;
        let mut run = TargetImporter {
            importer: &mut importer,
            provider: &provider,
            selection,
            target,
            position: position.unwrap_or_default(),
        };
        let is_finished = run.take_resources(named).await?;
        self.save_permission_names(names, &mut run.target).await?;
        let token = (!is_finished)
            .then(|| encode_token(&run.position))
            .transpose()?;
        importer.done.next_page_token = token;
        Ok(importer.done)
    }

    /// The resources that the selection names one by one, if it does. A name that matches nothing is refused, so that
    /// a typo does not pass for a resource with nothing to import.
    async fn named_resources(
        self,
        provider: &Provider,
        selection: &Selection,
    ) -> Result<Option<Vec<Resource>>> {
        let config = &provider.config;
        for (at, kind) in selection.resource_types.iter().enumerate() {
            config.resource_type(kind).at_item("resource_types", at)?;
        }
        let (ids, urns) = (&selection.resource_ids, &selection.resource_urns);
        if ids.is_empty() && urns.is_empty() {
            return Ok(None);
        }
        if ids.len() + urns.len() > MOST_NAMED {
            return Err(Error::over_limit(format!(
                "name at most {MOST_NAMED} resources"
            )));
        }
        let ids: Vec<_> = ids.iter().map(|id| canonical_id(id)).collect();
        let mut identities = Vec::new();
        for kind in &config.resources {
            identities.extend(urns.iter().map(|urn| Identity {
                provider_type: config.kind.clone(),
                provider_urn: config.urn.clone(),
                kind: kind.kind.clone(),
                urn: urn.clone(),
            }));
        }
        let mut found = self
            .store
            .resources(&Vec::from_iter(&identities), ids.clone())
            .await?;
        found.retain(|it| {
            !it.is_deleted
                && it.identity.provider_type == config.kind
                && it.identity.provider_urn == config.urn
        });
        let unknown = |name: &str| {
            Error::not_found(&format!("resource of {} called", quote(&config.urn)), name)
                .in_reference()
        };
        if let Some(at) = ids
            .iter()
            .position(|id| !found.iter().any(|it| it.id == *id))
        {
            return Err(unknown(&ids[at])).at_item("resource_ids", at);
        }
        if let Some(at) = urns
            .iter()
            .position(|urn| !found.iter().any(|it| it.identity.urn == *urn))
        {
            return Err(unknown(&urns[at])).at_item("resource_urns", at);
        }
        found.retain(|it| {
            (ids.is_empty() || ids.contains(&it.id))
                && (urns.is_empty() || urns.contains(&it.identity.urn))
        });
        found.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(Some(found))
    }
}

impl TargetImporter<'_, '_> {
    /// Returns whether every resource is done.
    async fn take_resources(&mut self, named: Option<Vec<Resource>>) -> Result<bool> {
        if let Some(named) = named {
            return self.take_page(&named).await;
        }
        loop {
            let token = self.position.catalog_token.clone();
            let page = self
                .importer
                .provisioner
                .live_resources_of(&self.provider.config, token)
                .await?;
            if !self.take_page(&page.items).await? {
                return Ok(false);
            }
            if page.next_token.is_none() {
                return Ok(true);
            }
            self.position.catalog_token = page.next_token;
            self.importer.has_advanced = true;
        }
    }

    async fn take_page(&mut self, resources: &[Resource]) -> Result<bool> {
        let start = resources
            .iter()
            .position(|it| it.id == self.position.resource_id);
        for resource in &resources[start.unwrap_or(0)..] {
            if resource.id != self.position.resource_id {
                self.position.resource_id = resource.id.clone();
                self.position.after.clear();
            }
            if self.importer.must_stop() {
                return Ok(false);
            }
            let (kind, types) = (&resource.identity.kind, &self.selection.resource_types);
            if self.provider.config.resource_type(kind).is_err()
                || !types.is_empty() && !types.contains(kind)
            {
                continue;
            }
            let message = match self.take_resource(resource).await {
                Ok(true) => None,
                Ok(false) => return Ok(false),
                Err(NotImported::Target(error)) if self.importer.should_retry(&error) => {
                    return Ok(false);
                }
                Err(
                    NotImported::Target(TargetError { message, .. })
                    | NotImported::Skipped(message),
                ) => Some(message),
                Err(NotImported::Table(error)) => return Err(error),
            };
            let urn = &resource.identity.urn;
            self.importer
                .done
                .errors
                .extend(message.map(|message| format!("{urn}: {message}")));
            self.importer.has_advanced = true;
        }
        Ok(true)
    }

    /// Returns whether every principal is done.
    async fn take_resource(
        &mut self,
        resource: &Resource,
    ) -> std::result::Result<bool, NotImported> {
        for (principal, held) in self.unmanaged(resource).await? {
            if self.importer.must_stop() {
                return Ok(false);
            }
            let holder = self.target.holder(&principal).await?;
            let wanted = &self.selection.account_ids;
            if wanted.is_empty() || wanted.iter().any(|id| same_account(id, &holder.account_id)) {
                self.take_account(resource, &holder, held).await?;
            }
            self.position.after = principal;
            self.importer.has_advanced = true;
        }
        Ok(true)
    }

    /// The unmanaged access of the principals that are still to do.
    async fn unmanaged(
        &mut self,
        resource: &Resource,
    ) -> std::result::Result<BTreeMap<String, Held>, NotImported> {
        let provisioner = self.importer.provisioner;
        let mut listed = self.target.list_all_access(&resource.identity).await?;
        listed.retain(|access| access.binding.principal > self.position.after);
        let kind = self
            .provider
            .config
            .target()
            .ok_or_else(|| Error::internal("an import has no target"))?;
        let lease_id = lease_id_of(kind, &resource.identity);
        let mut known = provisioner
            .managed_access(&self.target, &lease_id, &listed, self.importer.started_at)
            .await?;
        let mut by_principal = BTreeMap::<_, Held>::new();
        for access in listed
            .into_iter()
            .filter(|access| known.insert(access.id()))
        {
            let id = &access.binding.permission;
            let is_named = |target: &mut ReadableTarget<'_>| {
                target
                    .permission_names()
                    .is_some_and(|names| names.get(id).is_some())
            };
            let was_named = is_named(&mut self.target);
            let name = self.target.permission_name(id).await?;
            // Names are stored, so the next request need not read this one.
            self.importer.has_advanced |= !was_named && is_named(&mut self.target);
            by_principal
                .entry(access.binding.principal.clone())
                .or_default()
                .push((access, name));
        }
        Ok(by_principal)
    }

    /// Imports one account's whole roles, and says why the rest of its access stays. Every call to the target comes
    /// first, so that running out of time never leaves an account half done.
    async fn take_account(
        &mut self,
        resource: &Resource,
        holder: &Holder,
        held: Held,
    ) -> std::result::Result<(), NotImported> {
        let skipped = |role: Option<&str>, permission: Option<&str>, reason: &str| Skipped {
            account_id: holder.account_id.clone(),
            account_type: holder.account_type.clone(),
            resource_id: resource.id.clone(),
            resource_urn: resource.identity.urn.to_string(),
            role: role.map(Into::into),
            permission: permission.map(Into::into),
            reason: reason.into(),
        };
        let roles = fewest_roles(whole_roles(self.provider, resource, &held)?);
        let mut prepared = Vec::new();
        for (role, _) in &roles {
            match self.prepare(resource, holder, role, &held).await {
                Ok(adoption) => prepared.push((role, Ok(adoption))),
                Err(NotImported::Skipped(reason)) => prepared.push((role, Err(reason))),
                Err(failure) => return Err(failure),
            }
        }
        for (role, adoption) in prepared {
            let outcome = match adoption {
                Ok(adoption) => self
                    .importer
                    .adopt(&adoption, self.provider)
                    .await
                    .map_err(Into::into),
                Err(reason) => Err(NotImported::Skipped(reason)),
            };
            match outcome {
                Ok(grant) => self.importer.add(grant),
                Err(NotImported::Skipped(reason)) => {
                    self.importer.skip(skipped(Some(role), None, &reason))
                }
                Err(failure) => return Err(failure),
            }
        }
        for (position, (access, name)) in held.iter().enumerate() {
            if !roles
                .iter()
                .any(|(_, positions)| positions.contains(&position))
            {
                let reason = match access.condition {
                    Some(_) => "the access has a condition, which a grant cannot keep",
                    None => {
                        "the account's unmanaged access makes up no whole role with this permission"
                    }
                };
                self.importer.skip(skipped(None, Some(name), reason));
            }
        }
        Ok(())
    }

    async fn prepare(
        &mut self,
        resource: &Resource,
        holder: &Holder,
        role: &Name,
        held: &Held,
    ) -> std::result::Result<Adoption, NotImported> {
        if holder.account_type == USER && !is_email(&holder.account_id) {
            return Err(NotImported::Skipped(
                "the target has no email address for this user".into(),
            ));
        }
        let candidate = Candidate {
            account: Account::new(
                Name::new(&holder.account_id)?,
                Some(Name::new(&holder.account_type)?),
            )?,
            role: role.clone(),
            expiration_date: self.importer.default_end(),
            owner: None,
        };
        let admin = &self.importer.import.caller.email;
        let grant = candidate.grant(
            &self.provider.config,
            resource,
            admin,
            self.importer.started_at,
        )?;
        let adoption = Adoption::resolve(grant, &mut self.target).await?;
        let is_held = |binding: &Binding| held.iter().any(|(access, _)| access.binding == *binding);
        if !adoption.bindings.values().all(is_held) {
            return Err(NotImported::Skipped(
                "the address leads to another user at the target".into(),
            ));
        }
        Ok(adoption)
    }
}

/// The roles whose every permission is among `held`, each with the positions of those.
fn whole_roles<'p>(
    provider: &'p Provider,
    resource: &Resource,
    held: &Held,
) -> Result<Vec<(&'p Name, Vec<usize>)>> {
    let kind = provider.config.resource_type(&resource.identity.kind)?;
    let position_of = |permission: &String| {
        let id = provider
            .config
            .target()?
            .rules()
            .permission_id(&kind.kind, permission);
        held.iter().position(|(access, name)| {
            access.condition.is_none() && (name == id || access.binding.permission == id)
        })
    };
    let mut roles = Vec::new();
    for role in &kind.roles {
        let mut permissions = kind.permissions(&role.id)?;
        // A role with no permissions is provisioned under its own id.
        permissions.extend(permissions.is_empty().then(|| role.id.to_string()));
        let positions: Option<Vec<_>> = permissions.iter().map(position_of).collect();
        roles.extend(positions.map(|positions| (&role.id, positions)));
    }
    Ok(roles)
}
