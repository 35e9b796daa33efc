//! What offboarding does not change: the settings, policies, roles, groups and resources that name a person.

use std::collections::BTreeSet;

use crate::domain::catalog::policy_spec::PolicySpec;
use crate::domain::catalog::resource::Resource;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Counting, MAX_SIZE, Paging};
use crate::domain::lists::row::{Field, LIVE};
use crate::domain::people::{Mention, References};
use crate::error::Result;
use crate::identity::{canonical_account, is_among, is_email};
use crate::json::Json;
use crate::service::Service;
use crate::store::{APPEALS, GRANTS, INBOXES};

/// Limits on the search of the catalog, which has no index by person.
const MAX_PAGES: usize = 10;
const MAX_MENTIONS: usize = 200;

/// A place in the catalog, and all the approvers or values that it has.
struct CatalogField {
    description: String,
    values: Vec<String>,
}

impl Service {
    pub(super) async fn references_to(&self, addresses: &[String]) -> Result<References> {
        let staff = &self.app.staff;
        let settings = [
            ("Admins", &staff.admins),
            ("Readers", &staff.readers),
            ("Provisioners", &staff.provisioners),
        ];
        let settings: Vec<_> = settings
            .into_iter()
            .filter(|(_, people)| people.iter().any(|it| is_among(it, addresses)))
            .map(|(name, _)| name)
            .collect();
        let (places, searched_all) = self.places_naming(addresses).await?;
        let everyone = places.iter().flat_map(|place| &place.values).collect();
        let leavers = self.leavers_among(everyone).await?;
        let mention = |place: CatalogField| Mention {
            has_no_one_else: place.values.iter().all(|it| is_among(it, &leavers)),
            place: place.description,
        };
        Ok(References {
            is_known: !settings.is_empty()
                || !places.is_empty()
                || self.has_records(addresses).await?,
            settings,
            mentions: places.into_iter().map(mention).collect(),
            searched_all,
        })
    }

    /// Those of `people` who have been offboarded, and not reinstated.
    pub(super) async fn leavers_among(&self, mut people: Vec<&String>) -> Result<Vec<String>> {
        people.retain(|person| is_email(person));
        let people: BTreeSet<_> = people.iter().map(|it| canonical_account(it)).collect();
        let people: Vec<_> = people.iter().map(String::as_str).collect();
        let mut records = self.store.offboardings(&people).await?;
        records.retain(|record| record.reinstated_at.is_none());
        Ok(records.into_iter().map(|record| record.person).collect())
    }

    /// The places that name one of the addresses, and whether that is all of them.
    async fn places_naming(&self, addresses: &[String]) -> Result<(Vec<CatalogField>, bool)> {
        let mut places = self.groups_naming(addresses).await?;
        places.extend(self.roles_naming(addresses).await?);
        let mut token: Option<String> = None;
        loop {
            let page = self
                .store
                .latest_policies(MAX_SIZE as usize, token.as_deref());
            let (policies, next) = page.await?;
            for policy in &policies {
                places.extend(steps_naming(&policy.spec, addresses));
            }
            token = next;
            if token.is_none() {
                break;
            }
        }
        let live = Filter::default().by(Field::Status, [LIVE]);
        for _ in 0..MAX_PAGES {
            if !self.has_time() || places.len() > MAX_MENTIONS {
                break;
            }
            let paging = Paging {
                size: Some(MAX_SIZE),
                page_token: token,
                counting: Counting::OnlyThePage,
                ..Paging::default()
            };
            let page = self.list_resources(live.clone(), paging).await?;
            for resource in &page.items {
                let details = Json::Object(resource.details.clone());
                find_in_details(resource, "details", &details, addresses, &mut places);
            }
            token = page.next_token;
            if token.is_none() && places.len() <= MAX_MENTIONS {
                return Ok((places, true));
            }
        }
        places.truncate(MAX_MENTIONS);
        Ok((places, false))
    }

    async fn groups_naming(&self, addresses: &[String]) -> Result<Vec<CatalogField>> {
        let addresses: Vec<_> = addresses.iter().map(String::as_str).collect();
        let state = self.store.request_state_of(&[], &addresses, None).await?;
        let persons = addresses.iter().filter_map(|it| state.people.person(it));
        let ids: BTreeSet<_> = persons.flat_map(|person| &person.groups).collect();
        let mut places = Vec::new();
        for id in ids.into_iter().take(MAX_MENTIONS) {
            let members = self.store.cached_group_members(id, &state.catalog).await?;
            places.push(CatalogField {
                description: format!("the group {id}"),
                values: members.to_vec(),
            });
        }
        Ok(places)
    }

    async fn roles_naming(&self, addresses: &[String]) -> Result<Vec<CatalogField>> {
        let (mut places, mut token) = (Vec::new(), None);
        loop {
            let page = self.store.providers(100, token.as_deref(), |_| true);
            let (providers, next) = page.await?;
            for config in providers.iter().map(|provider| &provider.config) {
                for role in config.resources.iter().flat_map(|kind| &kind.roles) {
                    let eligible = role.eligible.clone().unwrap_or_default();
                    if eligible.iter().any(|it| is_among(it.trim(), addresses)) {
                        places.push(CatalogField {
                            description: format!(
                                "eligible of the role {} in the provider {}",
                                role.id, config.urn
                            ),
                            values: eligible,
                        });
                    }
                }
            }
            token = next;
            if token.is_none() {
                return Ok(places);
            }
        }
    }

    /// Whether one of the addresses has ever had, owned, requested or been asked to approve anything.
    async fn has_records(&self, addresses: &[String]) -> Result<bool> {
        for (layout, field) in [
            (&APPEALS, Field::Account),
            (&APPEALS, Field::Creator),
            (&GRANTS, Field::Owner),
            (&INBOXES, Field::Approver),
        ] {
            let theirs = Filter::default().by(field, addresses);
            let mut rows = self.store.rows(layout, &theirs);
            if self.store.more_rows(&mut rows).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn steps_naming(policy: &PolicySpec, addresses: &[String]) -> Vec<CatalogField> {
    // An expression has an address between quotes.
    let names_them = |approver: &String| {
        is_among(approver, addresses)
            || approver
                .split(['"', '\''])
                .any(|part| is_among(part, addresses))
    };
    let steps = policy.steps.iter();
    steps
        .filter(|step| step.approvers.iter().any(names_them))
        .map(|step| CatalogField {
            description: format!("step {} of the policy {}", step.name, policy.id),
            values: step.approvers.clone(),
        })
        .collect()
}

/// Adds each text or list of texts under `value` that has one of the addresses.
fn find_in_details(
    resource: &Resource,
    path: &str,
    value: &Json,
    addresses: &[String],
    places: &mut Vec<CatalogField>,
) {
    let items = match value {
        Json::List(items) => &items[..],
        single => std::slice::from_ref(single),
    };
    let texts = items.iter().filter_map(Json::as_str);
    if texts.clone().any(|text| is_among(text, addresses)) {
        let (name, urn) = (&resource.name, &resource.identity.urn);
        places.push(CatalogField {
            description: format!("{path} of the resource {name} ({urn})"),
            values: texts.map(Into::into).collect(),
        });
    }
    for item in items {
        if let Json::Object(object) = item {
            for (key, value) in object.iter() {
                find_in_details(resource, &format!("{path}.{key}"), value, addresses, places);
            }
        }
    }
}
