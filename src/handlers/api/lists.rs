//! The lists, with Guardian's filters. A parameter that is not named here is refused.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::route::{Call, Nothing};
use crate::domain::appeals::appeal::{AppealStatus, ApprovalStatus};
use crate::domain::catalog::change::{CatalogChange, Subject};
use crate::domain::grants::grant::GrantStatus;
use crate::domain::grants::source::GrantSource;
use crate::domain::lists::details::DetailTest;
use crate::domain::lists::filter::{Filter, RecordTests, Times};
use crate::domain::lists::listing::{Counting, Paging};
use crate::domain::lists::row::{DELETED, Field, LIVE};
use crate::error::{Error, Result};
use crate::handlers::views::{Appeal, Approval, Grant, PageInfo, Resource, split};
use crate::service::{ListScope, Service};
use crate::text::{Name, Urn};
use crate::time::{Time, rfc3339};

/// Keeps a full page of grants with long instructions within Lambda's limit on a response.
const USAGE_BYTES_PER_PAGE: usize = 512 << 10;

/// The query of a list that has a fixed order and no filters.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PageQuery {
    pub size: Option<u32>,
    pub page_token: Option<String>,
}

/// Declares a list's query: each filter with the field it tests, then the parameters that all lists take.
macro_rules! list_query {
    ($name:ident { $($(#[$note:meta])* $filter:ident: $kind:ty => $field:ident),+ } $(and { $($(#[$more:meta])* $extra:ident: $extra_kind:ty),+ })?) => {
        #[derive(Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($(#[$note])* #[serde(default)] $filter: $kind,)+
            $($($(#[$more])* #[serde(default)] $extra: $extra_kind,)+)?
            /// An RFC 3339 time.
            #[serde(default, deserialize_with = "rfc3339")]
            created_after: Option<Time>,
            /// An RFC 3339 time.
            #[serde(default, deserialize_with = "rfc3339")]
            created_before: Option<Time>,
            /// Text in the account, the role, or the resource's name or urn, in any letter case.
            q: Option<Urn>,
            /// `created_at`, `updated_at` or `status`, with `:asc` or `:desc`. Newest first by default.
            #[serde(default)]
            order_by: Vec<String>,
            /// The page size: 100 by default, and at most 1000.
            size: Option<u32>,
            offset: Option<u32>,
            page_token: Option<String>,
        }

        impl $name {
            fn into_parts(self) -> (Filter, Paging) {
                let times = Times {
                    created_after: self.created_after,
                    created_before: self.created_before,
                    expires_before: None,
                };
                let filter = Filter::default()
                    .during(times)
                    .containing(self.q.as_deref())
                    $(.by(Field::$field, self.$filter))+;
                let paging = Paging {
                    order_by: self.order_by,
                    size: self.size,
                    offset: self.offset,
                    page_token: self.page_token,
                    counting: Counting::Whole,
                };
                (filter, paging)
            }
        }
    };
}

list_query!(AppealQuery {
    statuses: Vec<AppealStatus> => Status,
    account_id: Option<Name> => Account,
    account_types: Vec<Name> => AccountType,
    created_by: Option<Name> => Creator,
    role: Option<Name> => Role,
    provider_types: Vec<Name> => ProviderType,
    provider_urns: Vec<Name> => ProviderUrn,
    resource_types: Vec<Name> => ResourceType,
    resource_urns: Vec<Urn> => ResourceUrn
} and {
    resource_id: Option<Name>,
    /// No index holds this, so one request tests at most 5,000 appeals.
    policy_id: Option<Name>,
    /// List the appeals for the caller's own account instead, whoever created them.
    for_me: bool
});

list_query!(ApprovalQuery {
    statuses: Vec<ApprovalStatus> => Status,
    /// Every status except `canceled` by default.
    appeal_statuses: Vec<AppealStatus> => AppealStatus,
    account_id: Option<Name> => Account,
    account_types: Vec<Name> => AccountType,
    /// The approver.
    created_by: Option<Name> => Approver,
    resource_types: Vec<Name> => ResourceType
});

list_query!(GrantQuery {
    statuses: Vec<GrantStatus> => Status,
    account_ids: Vec<Name> => Account,
    account_types: Vec<Name> => AccountType,
    owner: Option<Name> => Owner,
    created_by: Option<Name> => Creator,
    roles: Vec<Name> => Role,
    resource_ids: Vec<Name> => ResourceId,
    source: Option<GrantSource> => Source,
    provider_types: Vec<Name> => ProviderType,
    provider_urns: Vec<Name> => ProviderUrn,
    resource_types: Vec<Name> => ResourceType,
    resource_urns: Vec<Urn> => ResourceUrn
} and {
    /// An RFC 3339 time. Permanent grants are excluded.
    #[serde(deserialize_with = "rfc3339")]
    expires_before: Option<Time>,
    is_permanent: Option<bool>,
    /// The policy of the grant's appeal. No index holds this, so one request tests at most 5,000 grants.
    policy_id: Option<Name>,
    /// An RFC 3339 time. Only grants whose access, up to its removal, lasted beyond it. No index holds this either.
    #[serde(deserialize_with = "rfc3339")]
    held_after: Option<Time>,
    /// List the grants for the caller's own account instead, whoever owns them.
    for_me: bool
});

list_query!(ResourceQuery {
    provider_type: Vec<Name> => ProviderType,
    provider_urn: Vec<Name> => ProviderUrn,
    r#type: Vec<Name> => ResourceType,
    urn: Vec<Urn> => ResourceUrn,
    name: Vec<Urn> => ResourceName,
    parent_id: Option<Name> => Parent
} and {
    /// List deleted resources instead.
    is_deleted: bool,
    /// `key.path:value`. A resource must match all of them.
    details: Vec<String>
});

list_query!(ChangeQuery {
    subject_type: Option<Subject> => SubjectType,
    subject_id: Option<Name> => SubjectId
});

impl AppealQuery {
    /// `scope` is that of the route.
    pub(super) async fn read<'a>(
        mut self,
        scope: ListScope<'a>,
        service: &Service,
    ) -> Result<(ListScope<'a>, Filter, Paging)> {
        let scope = scope.or_for_me(self.for_me);
        let (resource_id, policy_id) = (self.resource_id.take(), self.policy_id.take());
        let (mut filter, paging) = self.into_parts();
        filter.records.policy_id = policy_id;
        if let Some(id) = resource_id {
            let unknown = || {
                Error::not_found("resource", &id)
                    .in_reference()
                    .at("resource_id")
            };
            let resource = service.resource_with_id(&id).await?.ok_or_else(unknown)?;
            filter = filter.on_resource(&resource.identity);
        }
        Ok((scope, filter, paging))
    }
}

impl GrantQuery {
    /// `scope` is that of the route.
    pub(super) fn read(mut self, scope: ListScope<'_>) -> (ListScope<'_>, Filter, Paging) {
        let scope = scope.or_for_me(self.for_me);
        let (expires_before, is_permanent) = (self.expires_before, self.is_permanent);
        let records = RecordTests {
            policy_id: self.policy_id.take(),
            held_after: self.held_after,
        };
        let (mut filter, paging) = self.into_parts();
        filter.times.expires_before = expires_before;
        filter.records = records;
        let filter = filter.by(Field::IsPermanent, is_permanent.map(|is| is.to_string()));
        (scope, filter, paging)
    }
}

/// Declares a list's response: one page of items under `$key`, and the paging fields.
macro_rules! list_response {
    ($name:ident { $key:ident: $item:ty }) => {
        #[derive(Serialize, JsonSchema)]
        pub struct $name {
            $key: Vec<$item>,
            #[serde(flatten)]
            page_info: PageInfo,
        }

        impl From<(Vec<$item>, PageInfo)> for $name {
            fn from(($key, page_info): (Vec<$item>, PageInfo)) -> Self {
                Self { $key, page_info }
            }
        }
    };
}

list_response!(Appeals { appeals: Appeal });
list_response!(Approvals {
    approvals: ApprovalInList
});
list_response!(Grants { grants: Grant });
list_response!(Resources {
    resources: Resource
});
list_response!(Changes {
    history: CatalogChange
});

/// An approval step, with the appeal that it belongs to.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(!default)]
pub struct ApprovalInList {
    #[serde(flatten)]
    pub approval: Approval,
    pub appeal: Appeal,
}

pub async fn my_appeals(call: Call, query: AppealQuery, _: Nothing) -> Result<Appeals> {
    appeals(&call, ListScope::Mine(&call.caller), query).await
}

pub async fn all_appeals(call: Call, query: AppealQuery, _: Nothing) -> Result<Appeals> {
    appeals(&call, ListScope::Everyone(&call.caller), query).await
}

async fn appeals(call: &Call, scope: ListScope<'_>, query: AppealQuery) -> Result<Appeals> {
    let (scope, filter, paging) = query.read(scope, &call.service).await?;
    let page = call.service.list_appeals(scope, filter, paging).await?;
    Ok(split(page, |with_grant| {
        Appeal::new(with_grant, &call.caller, call.service.now())
    })
    .into())
}

pub async fn my_approvals(call: Call, query: ApprovalQuery, _: Nothing) -> Result<Approvals> {
    approvals(&call, ListScope::Mine(&call.caller), query).await
}

pub async fn all_approvals(call: Call, query: ApprovalQuery, _: Nothing) -> Result<Approvals> {
    approvals(&call, ListScope::Everyone(&call.caller), query).await
}

async fn approvals(
    call: &Call,
    scope: ListScope<'_>,
    mut query: ApprovalQuery,
) -> Result<Approvals> {
    if query.appeal_statuses.is_empty() {
        query.appeal_statuses = vec![
            AppealStatus::Pending,
            AppealStatus::Approved,
            AppealStatus::Rejected,
        ];
    }
    let (filter, paging) = query.into_parts();
    let page = call.service.list_approvals(scope, filter, paging).await?;
    let view = |(with_grant, step): (_, usize)| {
        let appeal = Appeal::new(with_grant, &call.caller, call.service.now());
        ApprovalInList {
            approval: appeal.approvals[step].clone(),
            appeal,
        }
    };
    Ok(split(page, view).into())
}

pub async fn my_grants(call: Call, query: GrantQuery, _: Nothing) -> Result<Grants> {
    grants(&call, ListScope::Mine(&call.caller), query).await
}

pub async fn all_grants(call: Call, query: GrantQuery, _: Nothing) -> Result<Grants> {
    grants(&call, ListScope::Everyone(&call.caller), query).await
}

async fn grants(call: &Call, scope: ListScope<'_>, query: GrantQuery) -> Result<Grants> {
    let (scope, filter, paging) = query.read(scope);
    let now = call.service.now();
    let page = call.service.list_grants(scope, filter, paging, now).await?;
    let usages = call
        .service
        .usage_of(&Vec::from_iter(&page.items), now)
        .await?;
    let (mut usages, mut bytes) = (usages.into_iter(), 0);
    let view = |grant| {
        let usage = usages.next().flatten().filter(|usage| {
            bytes += usage.instructions.len() + usage.url.len();
            bytes <= USAGE_BYTES_PER_PAGE
        });
        Grant::new(grant, now).with_usage(usage)
    };
    Ok(split(page, view).into())
}

pub async fn resources(call: Call, query: ResourceQuery, _: Nothing) -> Result<Resources> {
    let status = if query.is_deleted { DELETED } else { LIVE };
    let details = query.details.iter().map(|text| DetailTest::parse(text));
    let details: Vec<_> = details.collect::<Result<_>>()?;
    let (filter, paging) = query.into_parts();
    let filter = filter.by(Field::Status, [status]);
    let page = call
        .service
        .list_resources_with(&details, filter, paging)
        .await?;
    Ok(split(page, Resource::from).into())
}

pub async fn catalog_history(call: Call, query: ChangeQuery, _: Nothing) -> Result<Changes> {
    let (filter, paging) = query.into_parts();
    Ok(split(
        call.service
            .catalog_history(&call.caller, filter, paging)
            .await?,
        |change| change,
    )
    .into())
}
