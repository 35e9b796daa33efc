//! The kinds of record that the catalog's history is about.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::domain::named_enum;

named_enum!(Subject { Policy = "policy", Provider = "provider", Resource = "resource", Group = "group", Person = "person" });
