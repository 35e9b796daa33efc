//! The address of the screen that a form was posted from. The person returns there after signing in again, or after
//! an error.

use super::fields::Fields;
use super::{links, request};

pub fn of(path: &str, fields: &Fields) -> String {
    let keeping = |names: &[&'static str]| {
        links::with_query(path, names.iter().map(|name| (*name, fields.text(name))))
    };
    let address = match path {
        _ if path.starts_with(links::REQUEST) => request::link_to(fields),
        links::INBOX => keeping(&["q", "page"]),
        links::OFFBOARD => keeping(&["email", "reason", "opened"]),
        "/ui/command-line" => keeping(&["port", "state", "challenge"]),
        "/ui/sign-out" => links::HOME.into(),
        _ => fields.text("back").into(),
    };
    let local = links::local(&address).or(links::local(path));
    local.unwrap_or(links::HOME).into()
}
