//! What one account has been given on one resource, across roles and grants.
//!
//! The record keeps enough to remove the access after the role, the resource or the provider is deleted.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::binding::Binding;
use crate::domain::catalog::provider::provider_id;
use crate::domain::catalog::provisioning::{Provisioning, TargetKind};
use crate::domain::catalog::resource::Identity;
use crate::domain::catalog::target_rules::LeaseScope;
use crate::domain::catalog::target_rules::WriteRate;
use crate::domain::grants::grant::Grant;
use crate::domain::{hex_digest, is_default, new_id};
use crate::identity::{canonical_account, canonical_account_type};
use crate::time::Time;

/// One account, in canonical spelling, on one resource.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccountOnResource {
    pub kind: TargetKind,
    pub account_id: String,
    pub account_type: String,
    pub resource_id: String,
    pub resource: Identity,
}

impl AccountOnResource {
    pub fn of(grant: &Grant) -> Option<Self> {
        Some(Self {
            kind: grant.target?,
            account_id: canonical_account(&grant.account.id),
            account_type: canonical_account_type(&grant.account.kind),
            resource_id: grant.resource.id.clone(),
            resource: grant.resource.identity.clone(),
        })
    }

    pub fn provider_id(&self) -> String {
        provider_id(&self.resource.provider_type, &self.resource.provider_urn)
    }

    /// The target's limit on writes to the resource, if it has one.
    pub fn write_rate(&self) -> Option<WriteRate> {
        self.kind.rules().write_rate(&self.resource.kind)
    }

    /// Identifies the account on the resource. No part can contain a line break, so the joined text is unambiguous.
    pub fn digest(&self) -> String {
        hex_digest(&[&*self.account_id, &self.account_type, &self.resource_id].join("\n"))
    }

    /// The id of the lease to act under. A resource's lease is the same for every provider that leads to that resource.
    pub fn lease_id(&self) -> String {
        match self.kind.rules().limits().lease_scope {
            LeaseScope::Account => format!("{}#{}", self.kind.as_ref(), self.digest()),
            LeaseScope::Resource => lease_id_of(self.kind, &self.resource),
        }
    }
}

/// The id of the lease on a whole resource, which is the scope of every target that can be read.
pub fn lease_id_of(kind: TargetKind, resource: &Identity) -> String {
    let scope = hex_digest(&[&*resource.kind, &*resource.urn].join("\n"));
    format!("{}#{scope}", kind.as_ref())
}

/// The bindings that one account's grants need on one resource.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct AccountBindings {
    pub id: AccountOnResource,
    /// The provider's last known settings, for removals after they are deleted.
    pub provisioning: Option<Provisioning>,
    pub resource_name: String,
    /// The bindings by grant id and permission. A grant is listed from before the first call for it until its removal
    /// is reported.
    pub grants: BTreeMap<String, BTreeMap<String, Binding>>,
    /// By grant id, the bindings that a later lookup replaced, as when the user was deleted and created again. They
    /// are listed until they are removed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub superseded: BTreeMap<String, BTreeSet<Binding>>,
    /// By grant id, the grant's `updated_at` when the attempts that are under way looked its bindings up. A retry
    /// changes that time, and so causes a new lookup.
    #[serde(default, skip_serializing_if = "is_default")]
    pub resolved_for: BTreeMap<String, Time>,
    /// The last message to the webhook, if the target is one.
    #[serde(default, skip_serializing_if = "is_default")]
    #[serde(rename = "notice")]
    pub message: Option<WebhookMessage>,
    /// The permissions in the last message that the webhook accepted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub confirmed: BTreeSet<String>,
}

/// One message to a webhook. A retry keeps its id, until it is accepted or out of date.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct WebhookMessage {
    pub id: String,
    pub sequence: u64,
    #[serde(rename = "made_at")]
    pub created_at: Time,
    pub grant_ids: BTreeSet<String>,
    pub roles: BTreeSet<String>,
    pub permissions: BTreeSet<String>,
    #[serde(rename = "was_taken")]
    pub was_accepted: bool,
}

impl AccountBindings {
    pub fn empty(id: AccountOnResource) -> Self {
        Self {
            id,
            provisioning: None,
            resource_name: String::new(),
            grants: BTreeMap::new(),
            superseded: BTreeMap::new(),
            resolved_for: BTreeMap::new(),
            message: None,
            confirmed: BTreeSet::new(),
        }
    }

    /// The bindings that have been resolved for one grant.
    pub fn bindings_of(&self, grant_id: &str) -> impl Iterator<Item = &Binding> + use<'_> {
        self.grants
            .get(grant_id)
            .into_iter()
            .flat_map(BTreeMap::values)
    }

    pub fn superseded_of(&self, grant_id: &str) -> impl Iterator<Item = &Binding> + use<'_> {
        self.superseded.get(grant_id).into_iter().flatten()
    }

    /// Every binding that a grant may have put at the target.
    pub fn all_bindings_of(&self, grant_id: &str) -> impl Iterator<Item = &Binding> + use<'_> {
        self.bindings_of(grant_id)
            .chain(self.superseded_of(grant_id))
    }

    /// Records the binding that a grant's permission stands for. The one that it stood for before is superseded.
    pub fn set_binding(&mut self, grant_id: &str, permission: &str, binding: Binding) {
        let current = self.grants.entry(grant_id.into()).or_default();
        let mut superseded = self.superseded.remove(grant_id).unwrap_or_default();
        superseded.extend(current.insert(permission.into(), binding));
        superseded.retain(|old| current.values().all(|binding| binding != old));
        if !superseded.is_empty() {
            self.superseded.insert(grant_id.into(), superseded);
        }
    }

    pub fn forget(&mut self, grant_id: &str) {
        self.grants.remove(grant_id);
        self.superseded.remove(grant_id);
        self.resolved_for.remove(grant_id);
    }

    /// The message that lists what these grants give together. It is the last message again, if that was for the same
    /// grants and was not accepted.
    pub fn message_for(&mut self, grants: &[&Grant], now: Time) -> WebhookMessage {
        let grant_ids: BTreeSet<_> = grants.iter().map(|grant| grant.id.clone()).collect();
        let last = self.message.take();
        // The sequence is never below the clock, so it also rises after this record expires or the table is restored.
        let sequence = now
            .timestamp_millis()
            .unsigned_abs()
            .max(last.as_ref().map_or(0, |last| last.sequence + 1));
        let message = last
            .filter(|last| !last.was_accepted && last.grant_ids == grant_ids)
            .unwrap_or_else(|| WebhookMessage {
                id: new_id(),
                sequence,
                created_at: now,
                grant_ids,
                roles: grants.iter().map(|grant| grant.role.to_string()).collect(),
                permissions: grants
                    .iter()
                    .flat_map(|grant| grant.needs())
                    .map(String::from)
                    .collect(),
                was_accepted: false,
            });
        self.message.insert(message).clone()
    }

    /// Whether the webhook has already accepted every permission of this grant.
    pub fn covers(&self, grant: &Grant) -> bool {
        grant.is_provisioned()
            || grant
                .needs()
                .iter()
                .all(|permission| self.confirmed.contains(*permission))
    }

    pub fn mark_accepted(&mut self) {
        if let Some(message) = &mut self.message {
            message.was_accepted = true;
            self.confirmed = message.permissions.clone();
        }
    }
}
