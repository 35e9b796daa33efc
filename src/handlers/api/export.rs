//! The rows of an export, with the filters of the lists.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::lists::{AppealQuery, GrantQuery};
use super::route::{Call, Nothing};
use crate::domain::lists::listing::{Counting, Page};
use crate::error::Result;
use crate::handlers::export::columns;
use crate::json::Json;
use crate::service::ListScope;
use crate::service::lists::audit::WithNames;
use crate::service::lists::evidence::Evidence;
use crate::time::Time;

/// One page of an export.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ExportPage {
    /// The columns' names. A later release may add more at the end.
    pub columns: Vec<String>,
    /// For each record, its value in each column.
    pub rows: Vec<Vec<Json>>,
    /// The `page_token` of the next page. Empty on the last page.
    pub next_page_token: String,
}

impl ExportPage {
    fn new(page: Page<WithNames<Evidence>>, now: Time) -> Self {
        let page = page.map(|record| columns::row(&record, now));
        Self {
            columns: columns::names(),
            rows: page.items,
            next_page_token: page.next_token.unwrap_or_default(),
        }
    }
}

pub async fn grants(call: Call, query: GrantQuery, _: Nothing) -> Result<ExportPage> {
    call.caller.must_be_reader("export")?;
    let (scope, filter, mut paging) = query.read(ListScope::Everyone(&call.caller));
    paging.counting = Counting::OnlyThePage;
    let now = call.service.now();
    let page = call.service.grant_evidence(scope, filter, paging, now);
    Ok(ExportPage::new(page.await?, now))
}

pub async fn appeals(call: Call, query: AppealQuery, _: Nothing) -> Result<ExportPage> {
    call.caller.must_be_reader("export")?;
    let everyone = ListScope::Everyone(&call.caller);
    let (scope, filter, mut paging) = query.read(everyone, &call.service).await?;
    paging.counting = Counting::OnlyThePage;
    let page = call.service.appeal_evidence(scope, filter, paging).await?;
    Ok(ExportPage::new(page, call.service.now()))
}
