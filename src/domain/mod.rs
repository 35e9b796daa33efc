//! The rules, as plain functions: no I/O, no clock, no AWS or HTTP types.
//!
//! The serde form of the records here is also their stored form. See `docs/reference/table.md` before changing one.

pub mod appeals;
pub mod catalog;
pub mod check;
pub mod event;
pub mod follow_up;
pub mod grants;
pub mod journal;
pub mod lists;
pub mod notifications;
pub mod people;
pub mod permissions;
pub mod probe;
pub mod provisioning;
pub mod requests;
pub mod sign_in;

use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::json::{self, Json};

/// A type that is read from users' input: a request body or a catalog file.
pub trait Input: DeserializeOwned {
    /// Keys to drop before parsing: those that the server sets, and those that Guardian's clients repeat from
    /// the path.
    const IGNORED: &[&str] = &[];

    fn read(json: &Json) -> Result<Self> {
        json::read(&json.without(Self::IGNORED))
    }
}

/// An enum that can list the external names of its variants, in declaration order.
pub trait Named {
    const NAMES: &[&str];
}

/// Declares an enum whose variants have the same names in responses, filters, index keys and expressions.
macro_rules! named_enum {
    ($name:ident { $($variant:ident = $text:literal),+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
        pub enum $name {
            $(#[serde(rename = $text)] $variant),+
        }

        impl $crate::domain::Named for $name {
            const NAMES: &[&str] = &[$($text),+];
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &'static str {
                <Self as $crate::domain::Named>::NAMES[*self as usize]
            }
        }
    };
}
use named_enum;

pub fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

/// The first 128 bits of the SHA-256 hash of `bytes`.
pub fn digest(bytes: &[u8]) -> [u8; 16] {
    let mut half = [0; 16];
    half.copy_from_slice(&ring::digest::digest(&ring::digest::SHA256, bytes).as_ref()[..16]);
    half
}

pub fn hex_digest(text: &str) -> String {
    format!("{:032x}", u128::from_be_bytes(digest(text.as_bytes())))
}

/// Keeps defaults out of stored items, which are billed by size.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
