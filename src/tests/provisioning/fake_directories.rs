//! The users and groups of the stand-ins for Identity Center and Google. Their listings have the vendors' page sizes,
//! tokens that hold only for one listing, and an empty page in the middle.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use super::server::{Answer, Request};
use crate::tests::support::{address, text};

const GROUP_ID_PREFIX: &str = "id-of-";

#[derive(Default)]
pub struct IdentityStore {
    /// A user's id is their name.
    pub users: Vec<Value>,
    /// The ids of each group's members, by its display name.
    pub groups: BTreeMap<String, Vec<String>>,
    /// An operation whose last page gets this answer.
    pub last_page: Option<(&'static str, u16, Value)>,
}

#[derive(Default)]
pub struct CloudIdentity {
    /// The type and the address of each group's members, by its address.
    pub groups: BTreeMap<String, Vec<(&'static str, String)>>,
    /// A group whose last page fails.
    pub failing_group: Option<String>,
}

/// The page that `token` asks for, and the next one's token.
fn page<'a, T>(
    items: &'a [T],
    size: usize,
    listing: &str,
    token: Option<&str>,
) -> (&'a [T], Option<String>) {
    let prefix = format!("{listing}+/=");
    let number = token.map_or(0, |it| it.strip_prefix(&prefix).unwrap().parse().unwrap());
    let (start, end) = match number {
        0 => (0, size),
        1 => (size, size),
        _ => ((number - 1) * size, number * size),
    };
    let next = (end < items.len()).then(|| format!("{prefix}{}", number + 1));
    (&items[start..end.min(items.len())], next)
}

impl IdentityStore {
    pub fn add_users(&mut self, names: &[impl AsRef<str>]) {
        self.users.extend(names.iter().map(AsRef::as_ref).map(|name| {
            json!({"UserId": name, "UserName": name, "Emails": [{"Value": address(name), "Primary": true}], "UserStatus": "ENABLED"})
        }));
    }

    pub fn user(&mut self, id: &str) -> &mut Value {
        let mut users = self.users.iter_mut();
        users.find(|user| user["UserId"] == id).unwrap()
    }

    pub fn set_status(&mut self, ids: &[impl AsRef<str>], status: &str) {
        for id in ids {
            self.user(id.as_ref())["UserStatus"] = status.into();
        }
    }

    pub fn set_group(&mut self, name: &str, ids: &[impl AsRef<str>]) {
        let ids = ids.iter().map(|id| id.as_ref().to_owned());
        self.groups.insert(name.into(), ids.collect());
    }

    /// `None` for a call that is about neither these users nor these groups.
    pub(super) fn answer(&self, operation: &str, input: &Value) -> Option<Answer> {
        let not_found = || Answer::Json(400, json!({"__type": "ResourceNotFoundException"}));
        let found = |body| Answer::Json(200, body);
        Some(match operation {
            "GetGroupId" => {
                let attribute = &input["AlternateIdentifier"]["UniqueAttribute"];
                assert_eq!(attribute["AttributePath"], "displayName");
                let name = text(&attribute["AttributeValue"]);
                match self.groups.contains_key(&name) {
                    true => found(json!({"GroupId": format!("{GROUP_ID_PREFIX}{name}")})),
                    false => not_found(),
                }
            }
            "ListGroupMemberships" => {
                let name = input["GroupId"].as_str()?.strip_prefix(GROUP_ID_PREFIX)?;
                let ids = self.groups[name].iter();
                let members: Vec<_> = ids.map(|id| json!({"MemberId": {"UserId": id}})).collect();
                self.listing(operation, input, "GroupMemberships", &members)
            }
            _ if self.users.is_empty() => return None,
            "ListUsers" => self.listing(operation, input, "Users", &self.users),
            "DescribeUser" => {
                let user = self.users.iter().find(|it| it["UserId"] == input["UserId"]);
                user.cloned().map_or_else(not_found, found)
            }
            _ => return None,
        })
    }

    fn listing(&self, operation: &str, input: &Value, key: &str, items: &[Value]) -> Answer {
        let size = input["MaxResults"].as_u64().unwrap() as usize;
        assert!((1..=100).contains(&size) && input["IdentityStoreId"].is_string());
        let listing = format!("{operation}{}", input["GroupId"]);
        let (items, next) = page(items, size, &listing, input["NextToken"].as_str());
        match &self.last_page {
            Some((failing, status, body)) if *failing == operation && next.is_none() => {
                Answer::Json(*status, body.clone())
            }
            _ => Answer::Json(200, json!({key: items, "NextToken": next})),
        }
    }
}

impl CloudIdentity {
    pub fn set_group(&mut self, name: &str, users: &[impl AsRef<str>], groups: &[&str]) {
        let users = users.iter().map(|name| ("USER", address(name.as_ref())));
        let groups = groups.iter().map(|name| ("GROUP", address(name)));
        let members = users.chain(groups).collect();
        self.groups.insert(address(name), members);
    }

    /// `None` for a request to another of Google's APIs.
    pub(super) fn answer(&self, request: &Request) -> Option<Answer> {
        let path = request.uri.path().strip_prefix("/v1/groups")?;
        assert_eq!(request.method, "GET");
        let query = request.uri.query().unwrap().as_bytes();
        let query: HashMap<_, _> = form_urlencoded::parse(query).into_owned().collect();
        let error = |status, message| Answer::Json(status, json!({"error": {"message": message}}));
        if path == ":lookup" {
            let position = self
                .groups
                .keys()
                .position(|it| *it == query["groupKey.id"]);
            return Some(match position {
                Some(id) => Answer::Json(200, json!({"name": format!("groups/{id}")})),
                None => error(403, "Permission denied (or it may not exist)"),
            });
        }
        let id = path[1..].strip_suffix("/memberships").unwrap();
        let (group, members) = self.groups.iter().nth(id.parse().unwrap()).unwrap();
        let is_full = query.get("view").is_some_and(|view| view == "FULL");
        let size = query["pageSize"].parse().unwrap();
        assert!(size <= if is_full { 500 } else { 1000 });
        let (members, next) = page(members, size, id, query.get("pageToken").map(|it| &**it));
        if next.is_none() && self.failing_group.as_ref() == Some(group) {
            return Some(error(503, "Try again"));
        }
        let membership = |(kind, key): &(&str, String)| json!({"preferredMemberKey": {"id": key}, "type": is_full.then_some(kind)});
        let mut body = json!({"nextPageToken": next.unwrap_or_default()});
        if !members.is_empty() {
            body["memberships"] = members.iter().map(membership).collect();
        }
        Some(Answer::Json(200, body))
    }
}
