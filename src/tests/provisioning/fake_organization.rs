//! The part of the Identity Center stand-in that knows accounts' tags and organizational units.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::fake_center::PROD;

pub const ROOT: &str = "r-ab12";
pub const WORKLOADS: &str = "ou-ab12-workload";
pub const PRODUCTION: &str = "ou-ab12-producti";

pub struct Organization {
    /// Each account's tags, as keys and values.
    pub tags: BTreeMap<String, Vec<[&'static str; 2]>>,
    /// The parent of each account and unit that is not directly under the root.
    pub parents: BTreeMap<String, &'static str>,
    /// `ListAccounts` gives each account's `Paths`.
    pub lists_paths: bool,
}

impl Default for Organization {
    fn default() -> Self {
        Self {
            tags: [(
                PROD.into(),
                vec![["env", "production"], ["cost-center", ""]],
            )]
            .into(),
            parents: [(PROD.into(), PRODUCTION), (PRODUCTION.into(), WORKLOADS)].into(),
            lists_paths: true,
        }
    }
}

impl Organization {
    fn parent(&self, child: &str) -> &'static str {
        assert_ne!(child, ROOT, "a root has no parent to ask for");
        self.parents.get(child).copied().unwrap_or(ROOT)
    }

    /// One item of `ListAccounts`.
    pub fn account(&self, [id, name, state]: &[String; 3]) -> Value {
        let mut account = json!({"Id": id, "Name": name, "State": state});
        if self.lists_paths {
            let mut path = vec![id.as_str()];
            while path[0] != ROOT {
                path.insert(0, self.parent(path[0]));
            }
            account["Paths"] = json!([format!("o-a1b2c3d4e5/{}/", path.join("/"))]);
        }
        account
    }

    pub fn list_tags(&self, input: &Value) -> Vec<Value> {
        let tags = self.tags.get(input["ResourceId"].as_str().unwrap());
        let tags = tags.into_iter().flatten();
        tags.map(|[key, value]| json!({"Key": key, "Value": value}))
            .collect()
    }

    pub fn list_parents(&self, input: &Value) -> Vec<Value> {
        let id = self.parent(input["ChildId"].as_str().unwrap());
        let kind = if id == ROOT {
            "ROOT"
        } else {
            "ORGANIZATIONAL_UNIT"
        };
        vec![json!({"Id": id, "Type": kind})]
    }
}
