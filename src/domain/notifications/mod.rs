//! Who is notified of what, in how many messages, and with which text.
//!
//! 1. A new entry in an appeal's or grant's history gives one `Notification` per recipient.
//! 2. `rate_limit` places each notification in a new or existing `Message`, which stores only record ids.
//! 3. At send time, `wording` turns the current state of those records into a `RenderedMessage`.
//! 4. The channel's response becomes a `SendOutcome`, which completes or reschedules the `Message`.

pub mod drift;
pub mod links;
pub mod message;
pub mod notification;
pub mod rate_limit;
pub mod rendered;
pub mod wording;
