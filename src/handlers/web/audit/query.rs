//! The audit's filters, shared by the screen and the export.

use super::filters::Filters;
use super::resources::ResourceChoice;
use crate::domain::appeals::appeal::{Appeal, AppealStatus};
use crate::domain::grants::grant::{Grant, GrantStatus};
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::Page;
use crate::domain::lists::row::Field;
use crate::error::{At, Error, Result, choices, quote};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::dates;
use crate::handlers::web::fields::Fields;
use crate::identity::check_account_id;
use crate::service::ListScope;
use crate::service::lists::audit::WithNames;
use crate::service::lists::browse::{Access, page_of};
use crate::service::lists::evidence::Evidence;
use crate::text::Name;
use crate::time::Time;

/// The filters that only grants have. The tab of appeals keeps their values and does not apply them.
pub const GRANT_FILTERS: [&str; 2] = ["permanent", "source"];
/// The values of those filters, each with its label.
pub const PERMANENCE: &[(&str, &str)] = &[("true", "Permanent"), ("false", "With an end")];
pub const SOURCES: &[(&str, &str)] = &[("appeal", "Requested"), ("import", "Imported")];

/// Which records the audit lists.
#[derive(Clone, Copy, PartialEq)]
pub enum RecordKind {
    Grants,
    Appeals,
}

impl RecordKind {
    pub fn of(fields: &Fields) -> Self {
        match fields.text("of") {
            "appeals" => Self::Appeals,
            _ => Self::Grants,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Grants => "grants",
            Self::Appeals => "appeals",
        }
    }

    /// The statuses to filter by, each with its label.
    pub fn statuses(self) -> Vec<(&'static str, &'static str)> {
        match self {
            Self::Grants => vec![
                (GrantStatus::Active.as_ref(), "Active"),
                (GrantStatus::Inactive.as_ref(), "Ended"),
            ],
            Self::Appeals => vec![
                (AppealStatus::Pending.as_ref(), "Pending"),
                (AppealStatus::Approved.as_ref(), "Approved"),
                (AppealStatus::Rejected.as_ref(), "Rejected"),
                (AppealStatus::Canceled.as_ref(), "Canceled"),
            ],
        }
    }
}

/// The validated filters. A grant matches a date range if its access was there at any time within it.
pub struct AuditQuery {
    pub record_kind: RecordKind,
    pub resource: ResourceChoice,
    /// The same filters for links, which name the resource by its id.
    pub filters: Filters,
    filter: Filter,
    /// Part of a role's id or name, in lower case.
    role: Option<String>,
}

impl AuditQuery {
    pub async fn read(request: &PageRequest<'_>, record_kind: RecordKind) -> Result<Self> {
        request.caller.must_be_reader("audit")?;
        let fields = &request.fields;
        let name = |field| fields.get(field).map(Name::new).transpose().at(field);
        let account = name("account")?;
        account
            .iter()
            .try_for_each(|id| check_account_id(id))
            .at("account")?;
        let role = name("role")?.map(|role| role.to_lowercase());
        let status = chosen(fields, "status", &record_kind.statuses())?;

        let zone = fields.text("zone");
        let from = fields.get("from").map(|day| dates::start_of(day, zone));
        let from = from.transpose().at("from")?;
        let to = fields.get("to").map(|day| dates::end_of(day, zone));
        let to = to.transpose().at("to")?;
        if from.zip(to).is_some_and(|(from, to)| to <= from) {
            return Err(Error::invalid("this is before the first day").at("to"));
        }

        let mut filter = Filter::default()
            .by(Field::Account, account)
            .by(Field::Status, status);
        filter.times.created_before = to;
        filter.records.policy_id = name("policy")?;
        match record_kind {
            RecordKind::Appeals => filter.times.created_after = from,
            RecordKind::Grants => {
                filter.records.held_after = from;
                filter = filter
                    .by(Field::IsPermanent, chosen(fields, "permanent", PERMANENCE)?)
                    .by(Field::Source, chosen(fields, "source", SOURCES)?);
            }
        }
        let mut filters = Filters::of(fields);
        let resource = ResourceChoice::read(request).await?;
        if let Some(resource) = resource.resource() {
            filters = filters.on_resource(&resource.id);
            filter = match record_kind {
                RecordKind::Grants => filter.by(Field::ResourceId, [&resource.id]),
                RecordKind::Appeals => filter.on_resource(&resource.identity),
            };
        }
        Ok(Self {
            record_kind,
            resource,
            filters,
            filter,
            role,
        })
    }

    /// Whether there are records to list. There are none until the auditor has said which resource they mean.
    pub fn is_clear(&self) -> bool {
        !matches!(self.resource, ResourceChoice::Unclear(_))
    }

    pub async fn grants(
        &self,
        request: &PageRequest<'_>,
        size: u32,
        token: Option<&str>,
    ) -> Result<Page<WithNames<Grant>>> {
        let service = request.service;
        let scope = ListScope::Everyone(&request.caller);
        let page = service.list_grants(
            scope,
            self.filter.clone(),
            page_of(size, token),
            service.now(),
        );
        let mut page = service.with_names::<Grant>(page.await?).await?;
        page.items
            .retain(|it| self.has_role((&it.record).into(), &it.role_name));
        Ok(page)
    }

    pub async fn appeals(
        &self,
        request: &PageRequest<'_>,
        size: u32,
        token: Option<&str>,
    ) -> Result<Page<WithNames<Appeal>>> {
        let service = request.service;
        let scope = ListScope::Everyone(&request.caller);
        let page = service.list_appeals(scope, self.filter.clone(), page_of(size, token));
        let page = page.await?.map(|found| found.appeal);
        let mut page = service.with_names::<Appeal>(page).await?;
        page.items
            .retain(|it| self.has_role((&it.record).into(), &it.role_name));
        Ok(page)
    }

    /// The same records as [`Self::grants`] or [`Self::appeals`] gives, with what an export adds to them.
    pub async fn evidence(
        &self,
        request: &PageRequest<'_>,
        size: u32,
        token: Option<&str>,
        now: Time,
    ) -> Result<Page<WithNames<Evidence>>> {
        let service = request.service;
        let scope = ListScope::Everyone(&request.caller);
        let (filter, paging) = (self.filter.clone(), page_of(size, token));
        let mut page = match self.record_kind {
            RecordKind::Grants => service.grant_evidence(scope, filter, paging, now).await?,
            RecordKind::Appeals => service.appeal_evidence(scope, filter, paging).await?,
        };
        page.items
            .retain(|it| self.has_role((&it.record).into(), &it.role_name));
        Ok(page)
    }

    fn has_role(&self, access: Access<'_>, role_name: &str) -> bool {
        let names = [&**access.role, role_name];
        self.role
            .iter()
            .all(|role| names.iter().any(|name| name.to_lowercase().contains(role)))
    }
}

/// The value of a filter that is chosen from a list.
fn chosen<'a>(fields: &'a Fields, name: &str, known: &[(&str, &str)]) -> Result<Option<&'a str>> {
    let values = || known.iter().map(|(value, _)| *value);
    match fields.get(name) {
        Some(value) if !values().any(|it| it == value) => Err(Error::invalid(format!(
            "{} is not a value of the filter {name}; the choices are {}",
            quote(value),
            choices(values())
        ))),
        value => Ok(value),
    }
}
