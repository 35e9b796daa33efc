//! Imported grants: access that was given elsewhere, and so has no appeal.

use super::grant::{AppealWithGrant, Grant, GrantStatus};
use super::slot::Slot;
use super::source::GrantSource;
use crate::domain::catalog::provider::ProviderConfig;
use crate::domain::catalog::resource::Resource;
use crate::domain::journal::Journal;
use crate::domain::new_id;
use crate::error::{At, Error, Result, quote};
use crate::identity::{Account, check_account_id, check_unambiguous, email};
use crate::text::Name;
use crate::time::Time;

/// One account's role on a resource, as an import proposes it.
#[derive(Clone)]
pub struct Candidate {
    pub account: Account,
    pub role: Name,
    pub expiration_date: Option<Time>,
    /// By default a user owns their own grant, and the admin who imports it owns any other.
    pub owner: Option<String>,
}

impl Candidate {
    /// The grant, with no history yet. An error says why the access cannot be imported.
    ///
    /// No policy applies, because the access exists already. A policy's limits apply to its extension.
    pub fn grant(
        &self,
        provider: &ProviderConfig,
        resource: &Resource,
        admin: &str,
        now: Time,
    ) -> Result<Grant> {
        let account = &self.account;
        check_account_id(&account.id)?;
        check_unambiguous(&account.id)?;
        provider.check_account_type(&account.kind)?;
        let kind = provider.resource_type(&resource.identity.kind)?;
        let permissions = kind.permissions(&self.role)?;
        if let Some(target) = provider.target() {
            target.check_access(account, &resource.identity, &permissions)?;
        }
        if resource.is_deleted {
            return Err(Error::invalid("the resource is deleted"));
        }
        if self.expiration_date.is_some_and(|end| end <= now) {
            return Err(Error::invalid("its end has passed"));
        }
        let own = account.is_user().then(|| email(&account.id)).transpose()?;
        let named = self.owner.as_deref().map(email).transpose().at("owner")?;
        Ok(Grant {
            id: new_id(),
            recorded_status: GrantStatus::Active,
            appeal_id: String::new(),
            account: account.clone(),
            resource: resource.clone(),
            role: self.role.clone(),
            permissions,
            expiration_date: self.expiration_date,
            created_by: admin.into(),
            owner: named.or(own).unwrap_or_else(|| admin.into()),
            extends_anothers: false,
            required: Vec::new(),
            status_in_provider: None,
            target: provider.target(),
            provisioning_error: None,
            is_missing: false,
            continues_import: false,
            provisioning_note: None,
            removal_was_late: false,
            expiry_announced: false,
            revocation: None,
            created_at: now,
            updated_at: now,
            journal: Journal::default(),
        })
    }
}

/// What one of the page's ids leads to. See [`Grant::appeal_or_own_id`].
pub enum AppealOrImport {
    Appeal(Box<AppealWithGrant>),
    Import(Box<Grant>),
}

impl Grant {
    pub fn is_imported(&self) -> bool {
        self.source() == GrantSource::Import
    }

    /// Whether the access that the grant finds at its target becomes ours to remove.
    pub fn takes_over_access(&self) -> bool {
        self.is_imported() || self.continues_import
    }

    /// The id that the page shows the grant under.
    pub fn appeal_or_own_id(&self) -> &str {
        if self.is_imported() {
            &self.id
        } else {
            &self.appeal_id
        }
    }
}

impl Slot {
    /// Refuses an import over a live grant, or beside an appeal for the same access.
    pub fn check_free_for_import(&self, now: Time) -> Result<()> {
        match (self.active_grant(now), &self.pending) {
            (Some(grant), _) => Err(Error::invalid(format!(
                "grant {} already gives this role",
                grant.id
            ))),
            (None, Some(id)) => Err(Error::invalid(format!(
                "appeal {id} for this role is still open"
            ))),
            (None, None) => Ok(()),
        }
    }
}

/// Chooses the roles to import for one account. Each role comes with the positions of the held permissions that make
/// it up. Larger roles go first, and a role that adds nothing to those is left out.
pub fn fewest_roles(mut whole_roles: Vec<(&Name, Vec<usize>)>) -> Vec<(&Name, Vec<usize>)> {
    whole_roles.sort_by_key(|(_, held)| std::cmp::Reverse(held.len()));
    let mut covered = Vec::new();
    whole_roles.retain(|(_, held)| {
        let adds_any = held.iter().any(|position| !covered.contains(position));
        covered.extend_from_slice(held);
        adds_any
    });
    whole_roles
}

/// Refuses a role that has gained a permission which the saved grant did not have.
pub fn check_not_widened(grant: &Grant, saved_permissions: &[String]) -> Result<()> {
    let id = |permission: &str| match grant.target {
        Some(kind) => kind
            .rules()
            .permission_id(&grant.resource.identity.kind, permission)
            .to_owned(),
        None => permission.to_owned(),
    };
    let is_new = |permission: &&String| {
        !saved_permissions
            .iter()
            .any(|saved| id(saved) == id(permission))
    };
    match grant
        .permissions
        .iter()
        .find(is_new)
        .filter(|_| !saved_permissions.is_empty())
    {
        Some(new) => Err(Error::invalid(format!(
            "the role has the permission {} here, which the grant did not have",
            quote(new)
        ))),
        None => Ok(()),
    }
}
