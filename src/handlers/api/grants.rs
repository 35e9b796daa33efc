//! The routes of one grant, and the access check.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::route::{Call, IdPath, Nothing};
use crate::domain::grants::grant::{self, GrantPatch};
use crate::domain::grants::slot::SlotId;
use crate::error::Result;
use crate::handlers::views::Grant;
use crate::identity::Account;
use crate::text::{Name, canonical_id};

/// A response that holds one grant.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct OneGrant {
    pub grant: Grant,
}

/// The account, resource and role to check.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AccessQuery {
    account_id: Name,
    /// Defaults to `user`.
    account_type: Option<Name>,
    resource_id: Name,
    role: Name,
}

/// Whether the account has the role now, and through which grant.
#[derive(Serialize, JsonSchema)]
pub struct Access {
    allowed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    grant: Option<Grant>,
}

pub async fn read(call: Call<IdPath>, _: Nothing, _: Nothing) -> Result<OneGrant> {
    let grant = call.service.grant(&call.caller, &call.path.id).await?;
    let now = call.service.now();
    let usage = call.service.usage_of(&[&grant], now).await?.pop().flatten();
    Ok(OneGrant {
        grant: Grant::new(grant, now).with_usage(usage),
    })
}

pub async fn patch(call: Call<IdPath>, _: Nothing, patch: GrantPatch) -> Result<OneGrant> {
    let grant = call
        .service
        .patch_grant(&call.caller, &call.path.id, &patch)
        .await?;
    Ok(respond(grant, &call))
}

pub async fn access(call: Call, query: AccessQuery, _: Nothing) -> Result<Access> {
    let account = Account::new(query.account_id, query.account_type)?;
    let slot = SlotId::new(&account, &canonical_id(&query.resource_id), &query.role);
    let (grant, checked_at) = call.service.access(&call.caller, slot).await?;
    Ok(Access {
        allowed: grant.is_some(),
        grant: grant.map(|grant| Grant::new(grant, checked_at)),
    })
}

fn respond<P>(grant: grant::Grant, call: &Call<P>) -> OneGrant {
    OneGrant {
        grant: Grant::new(grant, call.service.now()),
    }
}
