//! The routes that end access: for one grant, in bulk, and for a person who leaves.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::drift::Finding;
use super::route::{Call, IdPath, Nothing};
use crate::domain::Input;
use crate::domain::grants::grant;
use crate::error::Result;
use crate::handlers::views::Grant;
use crate::service::{self, BulkRevoke, RequiredGrants, Revoke};
use crate::text::{Name, Urn};
use crate::time::Time;

/// The options for revoking one grant.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RevokeBody {
    /// The reason, which is recorded in the history.
    reason: Option<String>,
    /// Also revoke the grants that this grant required.
    #[serde(default)]
    with_required: bool,
}

impl Input for RevokeBody {
    const IGNORED: &[&str] = &["id"];
}

/// A revoked grant, and what happened to the access that it required.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct RevokedGrant {
    pub grant: Grant,
    /// Pending appeals that the grant required, which were canceled.
    pub canceled_appeal_ids: Vec<String>,
    /// With `with_required`, the required grants that were also revoked.
    pub revoked_required_grant_ids: Vec<String>,
    /// Grants that the revoked grant required, which stay active.
    pub kept_required_grant_ids: Vec<String>,
}

/// The result of revoking grants in bulk.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Revoked {
    /// The revoked grants, or as many as fit in a response.
    pub grants: Vec<Grant>,
    /// How many grants this request revoked.
    pub total: usize,
    pub canceled_appeal_ids: Vec<String>,
    /// Grants that the revoked grants required, which stay active.
    pub kept_required_grant_ids: Vec<String>,
    /// Account ids for which nothing was revoked or canceled. Check their spelling.
    pub unmatched_account_ids: Vec<Name>,
    pub unmatched_resource_ids: Vec<Name>,
}

/// The person to offboard or to reinstate.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OffboardBody {
    email: String,
    reason: Option<String>,
}

impl Input for OffboardBody {}

/// What offboarding revoked, and what still needs an admin.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Offboarded {
    #[serde(flatten)]
    pub revoked: Revoked,
    /// Whether the person is now blocked. It is false only for an admin who offboards themselves.
    pub is_blocked: bool,
    /// The person's ended grants whose removal the target has not yet confirmed.
    pub unremoved_grants: Vec<OwnedGrant>,
    /// The person's ended grants whose access was left at the target. Remove it there by hand.
    pub left_in_place_grants: Vec<OwnedGrant>,
    /// The person's access that no grant explains, as the last drift runs found it. Remove it at the target by hand.
    pub unmanaged_access: Vec<Finding>,
    /// The urns of the providers with no complete drift run, where the person may have more unmanaged access.
    pub unchecked_providers: Vec<String>,
    /// Active grants that the person owns for other accounts. Give each a new owner, or revoke it.
    pub owned_grants: Vec<OwnedGrant>,
    /// Steps that cannot pass without this person. Add an approver to each.
    pub stuck_steps: Vec<StuckStep>,
    /// The lists are incomplete. Resolve the listed items, and offboard again to see the rest.
    pub has_more: bool,
    /// The addresses that a target takes for the same person, which were offboarded too.
    pub other_addresses: Vec<String>,
    /// Why the person may have further addresses that were not offboarded.
    pub warnings: Vec<String>,
    /// Those of the settings `Admins`, `Readers` and `Provisioners` that still name the person.
    pub named_in_settings: Vec<String>,
    /// The groups, roles, policies' steps and resources' details that still name the person.
    pub named_in_catalog: Vec<CatalogMention>,
    /// The catalog was not searched to its end, so more of it may name the person.
    pub catalog_has_more: bool,
    /// No grant, appeal, setting or searched part of the catalog has the address. Check its spelling.
    pub is_unknown: bool,
}

/// The result of reinstating a person.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Reinstated {
    /// The addresses that are no longer blocked: the one that was given, and any that were offboarded with it.
    pub addresses: Vec<String>,
}

/// A place in the catalog that names an offboarded person.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct CatalogMention {
    /// Such as `details.owners of the resource sales (acme:sales)`.
    pub place: String,
    /// Everyone whom the place names has been offboarded.
    pub has_no_one_else: bool,
}

/// A summary of a grant that still needs attention after offboarding.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct OwnedGrant {
    pub id: String,
    pub account_id: Name,
    pub account_type: Name,
    pub role: Name,
    pub resource_urn: Urn,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expiration_date: Option<Time>,
    /// Why access was left in place when the grant ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provisioning_note: Option<String>,
}

/// A step that cannot be approved without the offboarded person.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct StuckStep {
    pub appeal_id: String,
    pub step: Name,
    pub account_id: Name,
    pub role: Name,
    pub resource_urn: Urn,
}

pub async fn revoke(call: Call<IdPath>, _: Nothing, body: RevokeBody) -> Result<RevokedGrant> {
    let revoke = Revoke {
        caller: &call.caller,
        reason: body.reason,
        required: RequiredGrants::revoke_if(body.with_required),
    };
    let (grant, ended) = call.service.revoke(&call.path.id, &revoke).await?;
    let revoked_ids = ended.revoked.into_iter().map(|revoked| revoked.id);
    Ok(RevokedGrant {
        revoked_required_grant_ids: revoked_ids.filter(|id| *id != grant.id).collect(),
        grant: Grant::new(grant, call.service.now()),
        canceled_appeal_ids: ended.canceled_appeal_ids,
        kept_required_grant_ids: ended.kept_grant_ids,
    })
}

pub async fn revoke_all(call: Call, _: Nothing, request: BulkRevoke) -> Result<Revoked> {
    let revoked = call.service.revoke_all(&call.caller, &request).await?;
    Ok(Revoked::new(revoked, call.service.now()))
}

pub async fn offboard(call: Call, _: Nothing, body: OffboardBody) -> Result<Offboarded> {
    let done = call
        .service
        .offboard(&call.caller, &body.email, body.reason)
        .await?;
    let addresses = [&[body.email.trim().to_owned()], &done.other_addresses[..]].concat();
    let unmanaged = call
        .service
        .unmanaged_access_of(&call.caller, &addresses)
        .await?;
    let references = done.references;
    let mentions = references
        .mentions
        .into_iter()
        .map(|mention| CatalogMention {
            place: mention.place,
            has_no_one_else: mention.has_no_one_else,
        });
    Ok(Offboarded {
        is_blocked: done.is_blocked,
        named_in_settings: references.settings.into_iter().map(Into::into).collect(),
        named_in_catalog: mentions.collect(),
        catalog_has_more: !references.searched_all,
        is_unknown: !references.is_known && unmanaged.findings.is_empty(),
        revoked: Revoked::new(done.revoked, call.service.now()),
        unremoved_grants: done.unremoved_grants.into_iter().map(Into::into).collect(),
        left_in_place_grants: done
            .left_in_place_grants
            .into_iter()
            .map(Into::into)
            .collect(),
        owned_grants: done.owned_grants.into_iter().map(Into::into).collect(),
        stuck_steps: done.stuck_steps.into_iter().map(Into::into).collect(),
        unmanaged_access: unmanaged.findings.into_iter().map(Into::into).collect(),
        unchecked_providers: unmanaged.unchecked_providers,
        has_more: done.has_more || unmanaged.has_more,
        other_addresses: done.other_addresses,
        warnings: done.warnings,
    })
}

pub async fn reinstate(call: Call, _: Nothing, body: OffboardBody) -> Result<Reinstated> {
    let addresses = call
        .service
        .reinstate(&call.caller, &body.email, body.reason);
    Ok(Reinstated {
        addresses: addresses.await?,
    })
}

impl Revoked {
    fn new(revoked: service::Revoked, now: Time) -> Self {
        Self {
            grants: revoked
                .grants
                .into_iter()
                .map(|grant| Grant::new(grant, now))
                .collect(),
            total: revoked.total,
            canceled_appeal_ids: revoked.canceled_appeal_ids,
            kept_required_grant_ids: revoked.kept_grant_ids,
            unmatched_account_ids: revoked.unmatched_account_ids,
            unmatched_resource_ids: revoked.unmatched_resource_ids,
        }
    }
}

impl From<grant::Grant> for OwnedGrant {
    fn from(grant: grant::Grant) -> Self {
        Self {
            id: grant.id,
            account_id: grant.account.id,
            account_type: grant.account.kind,
            role: grant.role,
            resource_urn: grant.resource.identity.urn,
            expiration_date: grant.expiration_date,
            provisioning_note: grant.provisioning_note,
        }
    }
}

impl From<service::StuckStep> for StuckStep {
    fn from(service::StuckStep { appeal, step }: service::StuckStep) -> Self {
        Self {
            step: appeal.approvals[step].name.clone(),
            appeal_id: appeal.id,
            account_id: appeal.account.id,
            role: appeal.role,
            resource_urn: appeal.resource.identity.urn,
        }
    }
}
