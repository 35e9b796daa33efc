//! The audit's records as a file.

use http::header::CONTENT_DISPOSITION;

use super::query::{AuditQuery, GRANT_FILTERS, RecordKind};
use crate::error::Result;
use crate::handlers::export::columns;
use crate::handlers::export::file::{ExportFile, Format};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::reply::{self, Reply};
use crate::json::escaped_size;
use crate::time::Time;

pub const PATH: &str = "/ui/audit/export";
const PAGE_SIZE: u32 = 500;
/// Limits the reads that one click can cause when a filter matches few records on each page.
const MAX_PAGES: usize = 20;
/// Measured as escaped in Lambda's response, which must stay under 6 MB.
const MAX_BYTES: usize = 4_000_000;
/// Keeps a name with every filter under the 255 bytes that file systems allow.
const MAX_STEM: usize = 235;
const MAX_NAME_PART: usize = 40;

/// The filter form submits here, so filters that need correcting get that form back.
pub async fn run(request: &PageRequest<'_>) -> Result<Reply> {
    let record_kind = RecordKind::of(&request.fields);
    match AuditQuery::read(request, record_kind).await {
        Ok(query) if query.is_clear() => file(request, &query).await,
        query => super::screen(request, record_kind, query).await,
    }
}

/// Exports the matching records. An incomplete file says so in its name and at its end, which links to the rest.
async fn file(request: &PageRequest<'_>, query: &AuditQuery) -> Result<Reply> {
    let now = request.service.now();
    let (format, extension, content_type) = match request.fields.text("format") {
        "json" => (Format::Json, "json", "application/json"),
        _ => (Format::Csv, "csv", "text/csv; charset=utf-8"),
    };
    let mut file = ExportFile::new(format, columns::names());
    let mut text = file.start(query.record_kind.name())?;
    let start = request.fields.get("page");
    let mut token = start.map(String::from);
    let mut bytes = 0;
    for _ in 0..MAX_PAGES {
        let page = query.evidence(request, PAGE_SIZE, token.as_deref(), now);
        let page = page.await?.map(|record| columns::row(&record, now));
        let more = file.rows(&page.items)?;
        // A page that does not fit is left for the next file.
        if bytes > 0 && bytes + escaped_size(&more) > MAX_BYTES {
            break;
        }
        bytes += escaped_size(&more);
        text += &more;
        token = page.next_token;
        if token.is_none() || !request.service.has_time() {
            break;
        }
    }
    let rest = token.as_ref().map(|token| {
        let filters = query.filters.with("format", extension).with("page", token);
        format!("{}{}", request.site.origin, filters.link(PATH))
    });
    text += &file.end(rest.as_deref())?;
    let part = match (start, token) {
        (_, Some(_)) => "-incomplete",
        (Some(_), None) => "-last-part",
        (None, None) => "",
    };
    let name = format!("{}{part}.{extension}", file_stem(query, now));
    let mut response = reply::typed(content_type, text);
    let disposition = format!("attachment; filename=\"{name}\"");
    reply::set(&mut response, CONTENT_DISPOSITION, &disposition);
    Ok(Reply::Raw(response))
}

/// The date and the filters, such as `grants-2040-01-31_resource-sales-acme_status-active`.
fn file_stem(query: &AuditQuery, now: Time) -> String {
    let resource = query.resource.resource().map(|resource| {
        // A name in another script would be all dashes.
        let name: &str = if resource.name.is_ascii() {
            &resource.name
        } else {
            &resource.identity.urn
        };
        format!("{name}-{}", resource.identity.provider_urn)
    });
    let mut stem = format!("{}-{}", query.record_kind.name(), now.format("%Y-%m-%d"));
    let of_both = [
        "account", "resource", "role", "policy", "status", "from", "to",
    ];
    let of_grants = GRANT_FILTERS
        .iter()
        .filter(|_| query.record_kind == RecordKind::Grants);
    for name in of_both.into_iter().chain(of_grants.copied()) {
        let value = match name {
            "resource" => resource.as_deref().unwrap_or_default(),
            _ => query.filters.get(name),
        };
        if !value.is_empty() {
            let is_safe = |c: char| c.is_ascii_alphanumeric() || "@.".contains(c);
            let safe = value.chars().map(|c| if is_safe(c) { c } else { '-' });
            stem += &format!("_{name}-{}", safe.take(MAX_NAME_PART).collect::<String>());
        }
    }
    stem.truncate(MAX_STEM);
    stem
}
