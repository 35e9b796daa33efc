//! Lists the organization's accounts for discovery, each with its tags and its organizational unit.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::{Value, json};

use super::client::{CenterClient, CenterFailure, ORGANIZATIONS, list, next_token, text};
use crate::deadline::Deadline;
use crate::domain::catalog::metadata::AccountMetadata;
use crate::domain::provisioning::discovery::{DiscoveredResource, ResourcePage};
use crate::domain::provisioning::progress::{Cause, TargetError};

/// The most that `ListAccounts` allows.
const ACCOUNTS_PER_PAGE: usize = 20;
/// How long the metadata of one page may take, so that slow calls cannot stop discovery.
const METADATA_TIME: Duration = Duration::from_secs(15);
/// After this many accounts in a row have failed, the rest of the page is not tried.
const MOST_FAILURES_IN_A_ROW: usize = 3;
/// Organizations allows fewer calls a second than Identity Center does, so throttling is expected.
const MOST_ATTEMPTS: u32 = 5;
/// The root, and five levels of units below it.
const LONGEST_PATH: usize = 6;

/// One page of the active accounts. An account whose metadata cannot be read is listed without it.
pub async fn list_page(
    client: &CenterClient<'_>,
    page_token: Option<&str>,
) -> Result<ResourcePage, TargetError> {
    let page = list_accounts(client, page_token).await?;
    let mut reader = MetadataReader::new(client);
    let mut resources = Vec::new();
    let mut failures_in_a_row = 0;
    for account in active_accounts(&page)? {
        let mut resource =
            DiscoveredResource::new(text(account, "Id")?, text(account, "Name").ok());
        if failures_in_a_row < MOST_FAILURES_IN_A_ROW && !reader.deadline.has_passed() {
            match reader.read(account).await {
                Ok(metadata) => {
                    resource.metadata = serde_json::from_value(json!(metadata)).ok();
                    failures_in_a_row = 0;
                }
                // The invocation's own time is up, so the next one lists this page again.
                Err(failure)
                    if failure.error.cause == Cause::OutOfTime || client.deadline.has_passed() =>
                {
                    return Err(TargetError::out_of_time("reading the accounts' tags"));
                }
                Err(_) => failures_in_a_row += 1,
            }
        }
        resource.is_metadata_unread = resource.metadata.is_none();
        resources.push(resource);
    }
    Ok(ResourcePage {
        resources,
        next_page_token: next_token(&page),
    })
}

/// Reads the metadata of the first active account, to see whether the role may.
pub async fn try_one_account(client: &CenterClient<'_>) -> Result<(), CenterFailure> {
    let mut page = list_accounts(client, None).await?;
    loop {
        if let Some(account) = active_accounts(&page)?.first() {
            return MetadataReader::new(client).read(account).await.map(drop);
        }
        let Some(token) = next_token(&page) else {
            return Ok(());
        };
        page = list_accounts(client, Some(&token)).await?;
    }
}

async fn list_accounts(
    client: &CenterClient<'_>,
    page_token: Option<&str>,
) -> Result<Value, CenterFailure> {
    let mut input = json!({"MaxResults": ACCOUNTS_PER_PAGE});
    if let Some(token) = page_token {
        input["NextToken"] = token.into();
    }
    client.call(&ORGANIZATIONS, "ListAccounts", &input).await
}

fn active_accounts(page: &Value) -> Result<Vec<&Value>, TargetError> {
    // `Status` is the older name, and is being retired.
    let is_active =
        |account: &&Value| account.get("State").unwrap_or(&account["Status"]) == "ACTIVE";
    Ok(list(page, "Accounts")?.iter().filter(is_active).collect())
}

/// Makes one call at a time, which leaves most of the rate limit to provisioning.
struct MetadataReader<'a> {
    client: &'a CenterClient<'a>,
    deadline: Deadline,
    /// The parent of each account or unit that was looked up.
    parents: HashMap<String, String>,
}

impl<'a> MetadataReader<'a> {
    fn new(client: &'a CenterClient<'a>) -> Self {
        Self {
            client,
            deadline: Deadline::after(METADATA_TIME),
            parents: HashMap::new(),
        }
    }

    async fn read(&mut self, account: &Value) -> Result<AccountMetadata, CenterFailure> {
        let id = text(account, "Id")?;
        let input = json!({"ResourceId": id});
        let tags = self.all("ListTagsForResource", &input, "Tags").await?;
        let tags = tags
            .iter()
            .map(|tag| Ok((text(tag, "Key")?, text(tag, "Value")?)))
            .collect::<Result<_, TargetError>>()?;
        let path = match listed_path(account) {
            Some(path) => path,
            None => self.look_up_path(id).await?,
        };
        Ok(AccountMetadata {
            tags,
            organizational_unit: path.last().cloned().unwrap_or_default(),
            organization_path: path,
        })
    }

    /// Follows `ListParents` up to the root, for an endpoint whose `ListAccounts` has no `Paths`.
    async fn look_up_path(&mut self, mut child: String) -> Result<Vec<String>, CenterFailure> {
        let mut path = Vec::new();
        while path.len() < LONGEST_PATH {
            if !self.parents.contains_key(&child) {
                let input = json!({"ChildId": child});
                let parents = self.all("ListParents", &input, "Parents").await?;
                let parent = text(parents.first().unwrap_or(&Value::Null), "Id")?;
                self.parents.insert(child.clone(), parent);
            }
            child = self.parents[&child].clone();
            path.insert(0, child.clone());
            if is_root(&child) {
                return Ok(path);
            }
        }
        Err(TargetError::transient("ListParents did not lead to a root").into())
    }

    async fn all(
        &self,
        operation: &str,
        input: &Value,
        key: &str,
    ) -> Result<Vec<Value>, CenterFailure> {
        let mut attempts = 0;
        loop {
            attempts += 1;
            let call = self
                .client
                .all(&ORGANIZATIONS, operation, input.clone(), key);
            let answer = self.deadline.limit(call).await.map_err(|_| {
                TargetError::new(Cause::Timeout, format!("{operation} got no answer in time"))
            })?;
            let is_transient = answer
                .as_ref()
                .is_err_and(|failure| failure.error.cause == Cause::Transient);
            if !(is_transient
                && attempts < MOST_ATTEMPTS
                && self.deadline.pause(attempts + 4).await)
            {
                return answer;
            }
        }
    }
}

/// The root and the units in a path such as `o-a1b2c3d4e5/r-ab12/ou-ab12-11111111/111122223333/`.
fn listed_path(account: &Value) -> Option<Vec<String>> {
    let ids = account["Paths"][0].as_str()?.split('/');
    let path: Vec<_> = ids
        .filter(|id| is_root(id) || id.starts_with("ou-"))
        .map(String::from)
        .collect();
    is_root(path.first()?).then_some(path)
}

fn is_root(id: &str) -> bool {
    id.starts_with("r-")
}
