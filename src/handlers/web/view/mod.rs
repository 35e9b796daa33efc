//! Markup that several screens share. Every value that goes into `html!` is escaped.

pub mod facts;
pub mod forms;
pub mod frame;
pub mod outcome;
pub mod parts;
pub mod status;
pub mod steps;

use maud::html;

use super::links;
use super::reply::Screen;
use crate::error::{Error, Kind};
use crate::handlers::api::failure::status_and_code;
use crate::handlers::log_line::LogLine;

/// The link that the screen for an error offers.
#[derive(Clone, Copy)]
pub enum Recovery<'a> {
    Home,
    /// The same address again, if the error may pass.
    Reload(&'a str),
    /// The address of the form that was posted.
    Form(&'a str),
    /// Another sign-in, which leads to this link.
    SignIn(&'a str),
}

/// The screen for an error that belongs to no field. The underlying cause goes only to the log.
pub fn failure(error: &Error, recovery: Recovery<'_>, line: &mut LogLine) -> Screen {
    line.note_failure(error);
    let is_server_error = status_and_code(error.kind).0 >= 500;
    let title = match error.kind {
        _ if matches!(recovery, Recovery::SignIn(_)) => "You could not be signed in",
        Kind::NotFound | Kind::WrongMethod => "Not found",
        Kind::Forbidden | Kind::Unauthenticated => "Not allowed",
        Kind::Unavailable | Kind::Internal | Kind::Aborted => "Something went wrong",
        Kind::Invalid | Kind::Refused | Kind::Exists => "That did not work",
    };
    let (label, link) = match recovery {
        Recovery::SignIn(to) => {
            let query = [("anew", "yes"), ("to", to)];
            ("Try again", links::with_query(links::SIGN_IN, query))
        }
        Recovery::Form(address) => ("Back to the form", address.into()),
        Recovery::Reload(address) if is_server_error => ("Try again", address.into()),
        Recovery::Reload(_) | Recovery::Home => ("Start again", links::HOME.into()),
    };
    let body = html! {
        div.failure {
            h1 { (title) }
            p { (parts::sentence(error)) }
            @if is_server_error {
                p { "If this keeps happening, give an admin this id: " code { (line.request_id) } }
            }
            a.button href=(link) { (label) }
        }
    };
    Screen {
        address: matches!(recovery, Recovery::Form(_)).then_some(link),
        ..Screen::new(title, body).reporting(Some(error.clone()))
    }
}
