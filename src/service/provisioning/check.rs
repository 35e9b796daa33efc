//! Checks a provider's provisioning against its target, and plans what it would do. It changes nothing at the
//! target, and stores only the permission names that it reads.

use std::collections::BTreeSet;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;

use super::Provisioner;
use crate::deadline::Deadline;
use crate::domain::catalog::provider::{ProviderConfig, ResourceType};

use crate::domain::check::{Check, Health};
use crate::domain::grants::grant::Grant;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Counting, Paging};
use crate::domain::lists::row::{Field, LIVE};
use crate::domain::permissions::Caller;
use crate::domain::provisioning::account::AccountBindings;
use crate::domain::provisioning::binding::{BindingState, Origin};
use crate::domain::provisioning::progress::TargetError;
use crate::domain::provisioning::work::Work;
use crate::error::{Error, Reason, Result, quote};
use crate::integrations::targets::{ReadableTarget, Target};
use crate::store::{Key, Stored};

const TIME_LIMIT: Duration = Duration::from_secs(8);
const MIN_USEFUL_TIME: Duration = Duration::from_secs(1);
const MOST_PLANNED: usize = 500;

/// What a check found.
#[derive(Default, Serialize, JsonSchema)]
pub struct ProvisioningCheck {
    pub checks: Vec<Check>,
    /// What would be done for live grants that are not yet provisioned, and for ended ones that are not yet removed.
    pub plan: Vec<Planned>,
    /// One request had no time for the whole plan.
    pub has_more: bool,
    /// Time ran out while the names of the target's permissions were being read. Another request continues from there.
    pub call_again: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Planned {
    action: PlannedAction,
    grant_id: String,
    account_id: String,
    resource_urn: String,
    permission: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum PlannedAction {
    Add,
    Remove,
    Leave,
    Fail,
}

impl Provisioner<'_> {
    /// With `proposed`, checks that configuration instead of the stored one, to show what saving it would do.
    pub async fn check(
        self,
        caller: &Caller,
        id: &str,
        proposed: Option<ProviderConfig>,
    ) -> Result<ProvisioningCheck> {
        caller.must_be_admin("check provisioning")?;
        let provider = match proposed {
            Some(proposed) if proposed.id() == id => proposed,
            Some(_) => {
                return Err(Error::invalid("is not the provider that the path names").at("config"));
            }
            None => self.service.provider(caller, id).await?.config,
        };
        let settings = provider.provisioning.as_ref().ok_or_else(|| {
            let message = format!(
                "provider {} has no provisioning block, so it only records grants",
                quote(&provider.urn)
            );
            Error::refused(Reason::NotProvisioned, message)
        })?;
        let deadline = self.store.deadline.for_outside(TIME_LIMIT, TIME_LIMIT);
        let target = Target::new(&self.app.integrations, settings, deadline);
        let mut report = ProvisioningCheck::default();
        let allowed = self
            .app
            .check_may_provision()
            .map(|()| "callers are authenticated".into());
        report.checks.push(Check::of(
            "authentication",
            allowed.map_err(|error| error.message),
        ));
        let sign_in = target.check_sign_in().await;
        let is_signed_in = sign_in.is_ok();
        report
            .checks
            .push(Check::of("sign-in", sign_in.map_err(|error| error.message)));
        if !is_signed_in {
            return Ok(report);
        }
        let mut target = target.readable();
        if let Some(target) = &mut target {
            report.checks.extend(target.check_accounts().await);
            let names = self.load_permission_names(id, target).await?;
            let unchecked = check_permissions(target, &provider, &mut report).await?;
            let has_advanced = self.save_permission_names(names, target).await?;
            // The other checks of the target need the permissions, and time of their own.
            if has_advanced && deadline.left() < TIME_LIMIT / 2 || unchecked.is_some() {
                report.checks.push(out_of_time(unchecked, has_advanced));
                (report.has_more, report.call_again) = (true, has_advanced);
                return Ok(report);
            }
            for kind in &provider.resources {
                let checks = self.check_resource_type(target, &provider, kind).await?;
                report.checks.extend(checks);
                if settings.discover {
                    report
                        .checks
                        .extend(target.check_discovery(&kind.kind).await);
                }
            }
        }
        self.plan_removals(id, &mut report).await?;
        self.plan_additions(target.as_mut(), &provider, deadline, &mut report)
            .await?;
        Ok(report)
    }

    /// Tries one resource of the type.
    async fn check_resource_type(
        &self,
        target: &mut ReadableTarget<'_>,
        provider: &ProviderConfig,
        kind: &ResourceType,
    ) -> Result<Vec<Check>> {
        let filter = Filter::default()
            .by(Field::ProviderUrn, [&provider.urn])
            .by(Field::ProviderType, [&provider.kind])
            .by(Field::ResourceType, [&kind.kind])
            .by(Field::Status, [LIVE]);
        let paging = Paging {
            size: Some(1),
            counting: Counting::OnlyThePage,
            ..Paging::default()
        };
        let name = format!("reading the type {}", kind.kind);
        let listed = self.service.list_resources(filter, paging).await?;
        let sample = listed.items.first().map(|resource| &resource.identity);
        let permissions = permissions_of(kind)?;
        let mut checks = vec![match sample {
            Some(resource) => {
                let permission = permissions.first().map_or("", String::as_str);
                let read = target.check_reading(resource, permission).await;
                let read = read.map(|()| format!("read {}", resource.urn));
                Check::of(name, read.map_err(|error| error.message))
            }
            None => Check::new(
                name,
                Health::Warning,
                "the catalog has none to try; apply one, or discover one that the filter keeps",
            ),
        }];
        checks.extend(
            target
                .check_granting(&kind.kind, sample, &permissions)
                .await,
        );
        Ok(checks)
    }

    async fn plan_additions(
        &self,
        mut target: Option<&mut ReadableTarget<'_>>,
        provider: &ProviderConfig,
        deadline: Deadline,
        report: &mut ProvisioningCheck,
    ) -> Result<()> {
        let mut page_token = None;
        loop {
            let page = self.live_grants_of(provider, page_token).await?;
            for grant in page
                .items
                .iter()
                .filter(|grant| grant.target.is_none() || grant.awaits_addition())
            {
                for permission in grant.needs() {
                    let (action, reason) = match is_present(
                        target.as_deref_mut(),
                        provider,
                        grant,
                        permission,
                    )
                    .await
                    {
                        _ if deadline.left() < MIN_USEFUL_TIME => break,
                        Ok(false) => (PlannedAction::Add, None),
                        Ok(true) => (
                            PlannedAction::Leave,
                            Some("it is there already, and will stay when the grant ends".into()),
                        ),
                        Err(error) => (PlannedAction::Fail, Some(error.message)),
                    };
                    report.plan.push(Planned {
                        action,
                        grant_id: grant.id.clone(),
                        account_id: grant.account.id.to_string(),
                        resource_urn: grant.resource.identity.urn.to_string(),
                        permission: permission.into(),
                        reason,
                    });
                }
            }
            page_token = page.next_token;
            report.has_more |= deadline.left() < MIN_USEFUL_TIME
                || page_token.is_some() && report.plan.len() > MOST_PLANNED;
            if page_token.is_none() || report.has_more {
                return Ok(());
            }
        }
    }

    async fn plan_removals(&self, provider_id: &str, report: &mut ProvisioningCheck) -> Result<()> {
        let removals = self.store.open_removals(MOST_PLANNED).await?;
        report.has_more |= removals.has_more;
        for work in removals
            .records
            .iter()
            .filter(|work| work.account.provider_id() == provider_id)
        {
            if self.store.deadline.for_new_work().has_passed() {
                report.has_more = true;
                break;
            }
            report.plan.extend(self.plan_removal(work).await?);
        }
        Ok(())
    }

    async fn plan_removal(&self, work: &Work) -> Result<Vec<Planned>> {
        let account: Option<Stored<AccountBindings>> = self
            .store
            .load(Key::account_bindings(&work.account))
            .await?;
        let Some(bindings) = account
            .as_ref()
            .and_then(|account| account.grants.get(&work.grant_id))
        else {
            return Ok(Vec::new());
        };
        let planned = |action, permission: &str, reason: Option<&str>| Planned {
            action,
            grant_id: work.grant_id.clone(),
            account_id: work.account.account_id.clone(),
            resource_urn: work.account.resource.urn.to_string(),
            permission: permission.into(),
            reason: reason.map(Into::into),
        };
        if bindings.is_empty() {
            return Ok(vec![planned(
                PlannedAction::Remove,
                "all that no other grant gives",
                None,
            )]);
        }
        let mut plan = Vec::new();
        for (permission, binding) in bindings {
            let Some(mut state) = self
                .store
                .load::<BindingState>(Key::binding_state(&work.account.lease_id(), binding))
                .await?
            else {
                continue;
            };
            state.needed_by.remove(&work.grant_id);
            let is_ours_alone = state.origin == Some(Origin::Ours) && !state.is_needed();
            let action = if is_ours_alone {
                PlannedAction::Remove
            } else {
                PlannedAction::Leave
            };
            plan.push(planned(action, permission, state.why_it_stays()));
        }
        Ok(plan)
    }
}

/// The permissions that a type's roles name, each once.
fn permissions_of(kind: &ResourceType) -> Result<Vec<String>> {
    let mut permissions = Vec::new();
    for role in &kind.roles {
        permissions.extend(kind.permissions(&role.id)?);
    }
    let mut seen = BTreeSet::new();
    permissions.retain(|permission| seen.insert(permission.clone()));
    Ok(permissions)
}

/// Checks that each permission exists. If time runs out, returns the permission that it stopped at.
async fn check_permissions(
    target: &mut ReadableTarget<'_>,
    provider: &ProviderConfig,
    report: &mut ProvisioningCheck,
) -> Result<Option<String>> {
    let mut checked = BTreeSet::new();
    for kind in &provider.resources {
        for permission in permissions_of(kind)? {
            if !checked.insert(permission.clone()) {
                continue;
            }
            match target.check_permission(&permission).await {
                Some(check) => report.checks.push(check),
                None => return Ok(Some(permission)),
            }
        }
    }
    Ok(None)
}

/// A check that stopped early fails only if another one would get no further.
fn out_of_time(unchecked: Option<String>, has_advanced: bool) -> Check {
    let name = "the remaining checks";
    match unchecked {
        Some(permission) if !has_advanced => Check::new(
            name,
            Health::Failed,
            format!("the target was too slow to look up {}", quote(&permission)),
        ),
        _ => Check::new(
            name,
            Health::Warning,
            "the time went on reading the permissions' names, which are kept; check again",
        ),
    }
}

async fn is_present(
    target: Option<&mut ReadableTarget<'_>>,
    provider: &ProviderConfig,
    grant: &Grant,
    permission: &str,
) -> std::result::Result<bool, TargetError> {
    let (Some(target), Some(kind)) = (target, provider.target()) else {
        return Ok(false);
    };
    let resource = &grant.resource.identity;
    kind.check_access(&grant.account, resource, &grant.permissions)
        .map_err(|error| TargetError::permanent(error.message))?;
    let binding = target.resolve(grant, permission).await?;
    target.has(resource, &BindingState::new("", binding)).await
}
