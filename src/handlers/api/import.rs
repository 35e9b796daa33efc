//! The route that turns access which was given elsewhere into grants.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::route::{Call, Nothing};
use crate::domain::Input;
use crate::error::{At, Error, Result};
use crate::handlers::views::Grant;
use crate::json::{self, Json};
use crate::service::provisioning::import::{Import, ListedGrant, Selection, Skipped};
use crate::text::{Name, Urn, canonical_id};
use crate::time::Options;

/// What to import. Give `provider_id` for the unmanaged access at its target, or a list of `grants`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ImportBody {
    provider_id: Option<Name>,
    #[serde(default)]
    resource_ids: Vec<Name>,
    #[serde(default)]
    resource_types: Vec<Name>,
    #[serde(default)]
    resource_urns: Vec<Urn>,
    #[serde(default)]
    account_ids: Vec<Name>,
    /// At most 100. If a grant's target can be read, the grant is imported only if its access is there.
    grants: Option<Vec<ListedGrant>>,
    /// When the grants end, and their access is removed. Without this they are permanent.
    #[serde(default)]
    options: Options,
    /// The reason, which is recorded in each grant's history.
    reason: Option<String>,
    /// Import nothing, and return what would be imported.
    #[serde(default)]
    dry_run: bool,
    /// The `next_page_token` of the previous response to the same request.
    page_token: Option<String>,
}

/// The keys of `options`. A misspelled one would make every grant permanent.
const OPTION_KEYS: [&str; 3] = ["duration", "expiration_date", "start_date"];

impl Input for ImportBody {
    fn read(json: &Json) -> Result<Self> {
        if let Some(options @ Json::Object(_)) = json.field("options") {
            json::read::<Nothing>(&options.without(&OPTION_KEYS)).at("options")?;
        }
        json::read(json)
    }
}

/// The query of an import.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ImportQuery {
    /// The same as `dry_run` in the body.
    #[serde(default)]
    dry_run: bool,
}

/// What one request imported, and what it passed over.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct Imported {
    pub grants: Vec<Grant>,
    pub skipped: Vec<Skipped>,
    /// What could not be read or stored, and so may still have access to import.
    pub errors: Vec<String>,
    /// Empty if the import is finished. Otherwise, repeat the request with this as `page_token`.
    pub next_page_token: String,
}

pub async fn import(call: Call, query: ImportQuery, body: ImportBody) -> Result<Imported> {
    let import = Import {
        caller: &call.caller,
        options: body.options,
        reason: body.reason,
        dry_run: body.dry_run || query.dry_run,
        page_token: body.page_token,
    };
    let narrowing = [&body.resource_ids, &body.resource_types, &body.account_ids];
    let is_narrowed =
        narrowing.iter().any(|list| !list.is_empty()) || !body.resource_urns.is_empty();
    let provisioner = call.service.provisioner();
    let done = match (body.provider_id, body.grants) {
        (Some(id), None) => {
            let selection = Selection {
                provider_id: canonical_id(&id),
                resource_ids: body.resource_ids,
                resource_types: body.resource_types,
                resource_urns: body.resource_urns,
                account_ids: body.account_ids,
            };
            Box::pin(provisioner.import_from_target(&import, &selection)).await?
        }
        (None, Some(grants)) if !is_narrowed => {
            Box::pin(provisioner.import_list(&import, &grants)).await?
        }
        _ => {
            return Err(Error::invalid(
                "give provider_id, with any lists that narrow it, or else only grants",
            ));
        }
    };
    let now = call.service.now();
    Ok(Imported {
        grants: done
            .grants
            .into_iter()
            .map(|grant| Grant::new(grant, now))
            .collect(),
        skipped: done.skipped,
        errors: done.errors,
        next_page_token: done.next_page_token.unwrap_or_default(),
    })
}
