//! Users' JSON: a compact tree, the decoder for bodies and files, and the reader that turns a tree into a struct.

mod decode;
mod reader;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Error, Result, quote};
pub use decode::{MAX_DEPTH, decode, parse};
pub use reader::{fields, read, same_name};

/// A JSON tree. It replaces `serde_json::Value`, which takes about 90 MB for 1 MiB of tiny objects and lets a
/// repeated key win silently. Clones share their contents.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Json {
    #[default]
    Null,
    Bool(bool),
    Number(serde_json::Number),
    Text(Arc<str>),
    /// An unquoted YAML scalar. The field it is read into decides its type, so `1.10` stays an id.
    #[cfg(feature = "cli")]
    Bare(Arc<str>),
    List(Arc<[Json]>),
    Object(Object),
}

/// A JSON object. Its entries are sorted by key, and no key is repeated.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object(Arc<[(Arc<str>, Json)]>);

impl Json {
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            #[cfg(feature = "cli")]
            Self::Bare(text) => Some(text),
            _ => None,
        }
    }

    /// A string's own text, or any other value as compact JSON.
    pub fn to_text(&self) -> String {
        self.as_str()
            .map_or_else(|| self.to_string(), str::to_owned)
    }

    /// Whether the value is `null` or `""`, which both mean that nothing was given.
    pub fn is_absent(&self) -> bool {
        *self == Self::Null || self.as_str() == Some("")
    }

    pub fn get(&self, key: &str) -> Option<&Json> {
        match self {
            Self::Object(object) => object.get(key),
            _ => None,
        }
    }

    /// A list's items. Any other value has none.
    pub fn items(&self) -> &[Json] {
        match self {
            Self::List(items) => items,
            _ => &[],
        }
    }

    /// The value of a field under any spelling of its name.
    pub fn field(&self, name: &str) -> Option<&Json> {
        let Self::Object(object) = self else {
            return None;
        };
        object
            .iter()
            .find(|(key, value)| same_name(key, name) && !value.is_absent())
            .map(|(_, value)| value)
    }

    /// The same object without these fields, under any spelling.
    pub fn without(&self, names: &[&str]) -> Self {
        let Self::Object(object) = self else {
            return self.clone();
        };
        let kept = object
            .0
            .iter()
            .filter(|(key, _)| !names.iter().any(|name| same_name(key, name)));
        Self::Object(Object(kept.cloned().collect()))
    }
}

impl From<&str> for Json {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

impl Object {
    pub fn new(mut entries: Vec<(Arc<str>, Json)>) -> Result<Self> {
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        match entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(Error::invalid(format!(
                "the key {} is given twice",
                quote(&pair[0].0)
            ))),
            None => Ok(Self(entries.into())),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Json> {
        self.0
            .binary_search_by(|(name, _)| (**name).cmp(key))
            .ok()
            .map(|found| &self.0[found].1)
    }

    pub fn with(&self, key: &str, value: Json) -> Self {
        let mut entries = self.0.to_vec();
        match entries.binary_search_by(|(name, _)| (**name).cmp(key)) {
            Ok(at) => entries[at].1 = value,
            Err(at) => entries.insert(at, (key.into(), value)),
        }
        Self(entries.into())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Json)> {
        self.0.iter().map(|(key, value)| (&**key, value))
    }
}

/// The length of a value as compact JSON, which is what the limits measure.
pub fn size_of(value: &impl Serialize) -> usize {
    serde_json::to_vec(value).map_or(usize::MAX, |bytes| bytes.len())
}

/// The length of JSON text once it is put inside a JSON string, where quotes and backslashes count twice.
pub fn escaped_size(json: &str) -> usize {
    json.len()
        + json
            .bytes()
            .filter(|byte| matches!(byte, b'"' | b'\\'))
            .count()
}

pub fn to_string(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Error::internal)
}

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_any(Builder)
    }
}

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        match deserializer.deserialize_map(Builder)? {
            Json::Object(object) => Ok(object),
            _ => Err(de::Error::custom("expected an object")),
        }
    }
}

struct Builder;

impl<'de> Visitor<'de> for Builder {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> std::result::Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> std::result::Result<Json, E> {
        Ok(Json::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> std::result::Result<Json, E> {
        Ok(Json::Number(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> std::result::Result<Json, E> {
        Ok(Json::Number(value.into()))
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> std::result::Result<Json, E> {
        serde_json::Number::from_f64(value)
            .map(Json::Number)
            .ok_or_else(|| E::custom("not a finite number"))
    }

    fn visit_str<E>(self, value: &str) -> std::result::Result<Json, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> std::result::Result<Json, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element()? {
            items.push(item);
        }
        Ok(Json::List(items.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> std::result::Result<Json, A::Error> {
        let mut entries = Vec::new();
        while let Some(entry) = map.next_entry()? {
            entries.push(entry);
        }
        Object::new(entries)
            .map(Json::Object)
            .map_err(de::Error::custom)
    }
}

impl JsonSchema for Json {
    fn schema_name() -> Cow<'static, str> {
        "AnyValue".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({})
    }
}

impl JsonSchema for Object {
    fn schema_name() -> Cow<'static, str> {
        "AnyObject".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "object" })
    }
}
