//! What the page reads beyond the API's lists: what is on offer, and what concerns one account.

use crate::domain::appeals::appeal::Appeal;
use crate::domain::catalog::policy_spec::Question;
use crate::domain::catalog::resource::Resource;
use crate::domain::grants::grant::Grant;
use crate::domain::grants::slot::Slot;
use crate::domain::lists::filter::Filter;
use crate::domain::lists::listing::{Counting, Paging};
use crate::domain::lists::row::{Field, LIVE};
use crate::domain::people::People;
use crate::domain::permissions::Caller;
use crate::domain::requests::admission::CatalogEntry;
use crate::domain::requests::extension::Extension;
use crate::domain::requests::offer::Offer;
use crate::domain::requests::request::NewAppeal;
use crate::error::{Kind, Result};
use crate::identity::Account;
use crate::json::Object;
use crate::service::Service;
use crate::service::appeals::decision::{Decision, DirectoryAnswers};
use crate::store::SlotState;
pub use crate::store::catalog::search::Matches;
use crate::text::{Labels, Name};
use crate::time::{Options, Time};

/// One account's role on one resource, borrowed from an appeal or a grant.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    pub account: &'a Account,
    pub resource: &'a Resource,
    pub role: &'a Name,
}

impl<'a> From<&'a Appeal> for Access<'a> {
    fn from(appeal: &'a Appeal) -> Self {
        Self {
            account: &appeal.account,
            resource: &appeal.resource,
            role: &appeal.role,
        }
    }
}

impl<'a> From<&'a Grant> for Access<'a> {
    fn from(grant: &'a Grant) -> Self {
        Self {
            account: &grant.account,
            resource: &grant.resource,
            role: &grant.role,
        }
    }
}

impl Access<'_> {
    fn asked_by(self, caller: &Caller) -> NewAppeal {
        NewAppeal {
            account: self.account.clone(),
            created_by: caller.email.clone(),
            resource_id: self.resource.id.clone(),
            role: self.role.clone(),
            options: Options::default(),
            details: Object::default(),
            labels: Labels::new(),
            description: String::new(),
            required_by: None,
        }
    }
}

/// What would happen if the caller requested the same access again.
#[derive(Clone, PartialEq)]
pub enum Repeat {
    /// The request would extend the active grant.
    Extension,
    /// No grant is active, so the request would be a new appeal.
    Anew,
    /// The appeal with this id already asks for the access.
    Waiting(String),
    Refused,
}

/// Paging for one page, newest first. It skips counting, so its cost does not grow with the list.
pub fn page_of(size: u32, token: Option<&str>) -> Paging {
    Paging {
        size: Some(size),
        page_token: token.map(Into::into),
        counting: Counting::OnlyThePage,
        ..Paging::default()
    }
}

impl Service {
    /// Searches resources by text. With no text it lists the newest, so that a first visit does not wait for the
    /// search cache to load.
    pub async fn search_resources(&self, text: &str, most: u32) -> Result<Matches> {
        if !text.trim().is_empty() {
            let search = self.store.search_resources(text, most as usize, self.now());
            return search.await;
        }
        let live = Filter::default().by(Field::Status, [LIVE]);
        let mut page = self.list_resources(live, page_of(most, None)).await?;
        page.items.sort_by_key(|found| found.name.to_lowercase());
        Ok(Matches {
            resources: page.items,
            has_more: page.next_token.is_some(),
            searched_all: true,
        })
    }

    /// For each resource, what may be asked for on it, or why nothing may. Without an `account_id`, no role is left out.
    pub async fn offers(
        &self,
        ids: &[String],
        account_id: Option<&str>,
    ) -> Result<Vec<Result<Offer>>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let (state, resources) = tokio::try_join!(
            self.store
                .request_state_of(&[], account_id.as_slice(), None),
            self.store.resources(&[], ids.to_vec())
        )?;
        let answers = DirectoryAnswers::default();
        let mut decision = Decision::new(self, &answers, state.catalog, self.now());
        decision.people = state.people;
        let mut offers = Vec::new();
        for id in ids {
            let resource = resources.iter().find(|resource| resource.id == *id);
            offers.push(unless_failed(
                decision.offer(id, resource.cloned(), account_id).await,
            )?);
        }
        Ok(offers)
    }

    /// What requesting each access again would do, so that the page can offer the right button. No steps are
    /// run, so the request may still be refused.
    pub async fn repeats(&self, caller: &Caller, all: &[Access<'_>]) -> Result<Vec<Repeat>> {
        if all.is_empty() {
            return Ok(Vec::new());
        }
        let asks: Vec<_> = all.iter().map(|access| access.asked_by(caller)).collect();
        let slots: Vec<_> = asks.iter().map(NewAppeal::slot_id).collect();
        let accounts: Vec<_> = asks.iter().map(|new| &*new.account.id).collect();
        let state = self.store.request_state_of(&slots, &accounts, None).await?;
        let answers = DirectoryAnswers::default();
        let mut decision = Decision::new(self, &answers, state.catalog, self.now());
        decision.people = state.people;
        let mut repeats = Vec::new();
        for (new, SlotState { slot, resource }) in asks.iter().zip(state.slots) {
            let entry = decision.catalog_entry(&new.resource_id, resource, &new.role, None);
            repeats.push(match unless_failed(entry.await)? {
                Ok(entry) => {
                    let now = decision.now;
                    let rule =
                        |people: &People| Ok(repeat(&entry, new, &slot, caller, people, now));
                    decision.with_groups(rule).await?
                }
                Err(_) => Repeat::Refused,
            });
        }
        Ok(repeats)
    }

    /// The questions of the policy version that the appeal was made under. Any caller may read a policy's
    /// questions.
    pub async fn questions_of(&self, appeal: &Appeal) -> Result<Vec<Question>> {
        let policy = self.store.cached_policy(&appeal.policy, None).await?;
        let rules = policy.rules.as_ref();
        Ok(rules.map_or_else(Vec::new, |rules| rules.questions.clone()))
    }

    /// Whether there is time to read another page of a list before the response is due.
    pub fn has_time(&self) -> bool {
        !self.store.deadline.for_new_work().has_passed()
    }
}

fn repeat(
    entry: &CatalogEntry,
    new: &NewAppeal,
    slot: &Slot,
    by: &Caller,
    people: &People,
    now: Time,
) -> Repeat {
    let kind = &entry.resource.identity.kind;
    let config = &entry.provider.config;
    let offered = config.check_still_offered(kind, &new.role, &new.account.kind);
    let has_lapsed = slot.pending_lapses_at.is_some_and(|at| at <= now);
    if let Some(id) = slot.pending.clone().filter(|_| !has_lapsed) {
        return Repeat::Waiting(id);
    }
    let allowed = offered
        .and_then(|()| entry.check_account(new))
        .and_then(|()| people.check_not_blocked(&new.account.id))
        .and_then(|()| entry.check_eligible(new, people));
    if allowed.is_err() {
        return Repeat::Refused;
    }
    let Some(grant) = slot.active_grant(now) else {
        return Repeat::Anew;
    };
    let extension = Extension { grant, creator: by };
    match extension.check_window(entry.lengths().extension_window, now) {
        Ok(()) => Repeat::Extension,
        Err(_) => Repeat::Refused,
    }
}

/// Separates a failure to read the catalog (the outer error) from a refusal by it (the inner one).
fn unless_failed<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if matches!(error.kind, Kind::Unavailable | Kind::Internal) => Err(error),
        answer => Ok(answer),
    }
}
