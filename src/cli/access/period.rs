//! An appeal's start and length, as they are typed and as they are printed.

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime, civil};

use crate::cli::terminal::timestamp;
use crate::handlers::views::Appeal;

/// Reads `--from` as an RFC 3339 time.
pub fn start_time(text: &str) -> Result<String, &'static str> {
    let start = instant(text.trim(), TimeZone::system());
    start
        .map(|start| start.to_string())
        .ok_or("write a day, a day and a time such as '2040-01-31 22:00', or an RFC 3339 time")
}

/// `zone` applies to a text that has no offset or zone of its own.
fn instant(text: &str, zone: TimeZone) -> Option<Timestamp> {
    if text.contains('[') {
        return Some(text.parse::<ZonedDateTime>().ok()?.timestamp());
    }
    let local = || {
        text.parse::<civil::DateTime>()
            .ok()?
            .to_zoned_datetime(zone)
            .ok()
    };
    text.parse().ok().or_else(|| Some(local()?.timestamp()))
}

/// Such as `4 hours, from 2040-01-31 22:00 UTC`.
pub fn describe(appeal: &Appeal) -> String {
    let mut text = appeal.access_length.clone();
    if appeal.approved_duration.is_some() {
        text += " (shortened)";
    }
    if let Some(start) = appeal.options.start_date {
        text += &format!(", from {}", timestamp(start));
    }
    text
}

/// The status, with an appeal that waits for its start told apart from one that has its grant.
pub fn status(appeal: &Appeal) -> &str {
    if appeal.is_scheduled {
        "scheduled"
    } else {
        appeal.status.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_is_local_unless_it_has_its_own_offset_or_zone() {
        for (text, expected) in [
            ("2040-01-31", Some("2040-01-30T23:00:00Z")),
            ("2040-01-31 22:00", Some("2040-01-31T21:00:00Z")),
            ("2040-07-31T22:00", Some("2040-07-31T20:00:00Z")),
            ("2040-01-31T22:00:00Z", Some("2040-01-31T22:00:00Z")),
            ("2040-01-31T22:00-05:00", Some("2040-02-01T03:00:00Z")),
            ("2040-01-31T22:00[Asia/Tokyo]", Some("2040-01-31T13:00:00Z")),
            ("Saturday", None),
            ("", None),
        ] {
            let found = instant(text, TimeZone::get("Europe/Berlin").unwrap());
            assert_eq!(
                found.map(|it| it.to_string()).as_deref(),
                expected,
                "{text}"
            );
        }
    }
}
