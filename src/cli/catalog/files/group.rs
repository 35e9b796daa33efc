//! The file format of a group: `group: ID`, with `members`, a `source` or `external: true`.

use serde::Deserialize;

use crate::domain::Input;
use crate::domain::catalog::group::{GroupSource, GroupSpec, check_group_id};
use crate::error::{At, Error, Result};
use crate::json::{self, Json};
use crate::text::{Name, unchanged};

/// A group as a file gives it.
pub struct GroupDocument {
    pub id: Name,
    /// `None` for an external group, whose members something else sends to the API. The file only says that it exists.
    pub spec: Option<GroupSpec>,
}

/// The keys that a file has and the API's body does not.
#[derive(Deserialize)]
struct FileKeys {
    group: Name,
    #[serde(default)]
    external: bool,
}

impl GroupDocument {
    pub fn read(json: &Json) -> Result<Self> {
        let FileKeys {
            group: id,
            external,
        } = json::read(json)?;
        check_group_id(&id).at("group")?;
        let rest = json.without(&["group", "external"]);
        if external {
            if json::read::<GroupSpec>(&rest)? != GroupSpec::default() {
                let message = "an external group has neither members nor a source in its file";
                return Err(Error::invalid(message).at("external"));
            }
            return Ok(Self { id, spec: None });
        }
        let spec = GroupSpec::read(&rest)?;
        unchanged(spec.id.as_deref(), &id).at("id")?;
        let spec = Some(GroupSpec { id: None, ..spec });
        Ok(Self { id, spec })
    }

    /// The members, if the file lists them.
    pub fn members(&self) -> Option<&[String]> {
        self.spec.as_ref()?.members.as_deref()
    }

    pub fn source(&self) -> Option<&GroupSource> {
        self.spec.as_ref()?.source.as_ref()
    }
}
