//! Converts the dates and times that a person picks to instants, in that person's time zone.

use chrono::{DateTime, TimeDelta};
use jiff::civil::Date;
use jiff::tz::TimeZone;

use crate::error::{Error, Result, quote};
use crate::time::Time;

/// `zone` is the browser's IANA time zone. A missing or unknown zone means UTC.
pub fn start_of(day: &str, zone: &str) -> Result<Time> {
    midnight(day.parse().ok(), zone).ok_or_else(|| not_a_day(day))
}

pub fn end_of(day: &str, zone: &str) -> Result<Time> {
    let next = day.parse().and_then(Date::tomorrow).ok();
    midnight(next, zone).ok_or_else(|| not_a_day(day))
}

/// When access that is requested until this day ends. The midnight after it would be shown as the next day.
pub fn last_second_of(day: &str, zone: &str) -> Result<Time> {
    Ok(end_of(day, zone)? - TimeDelta::seconds(1))
}

/// The instant of a day and time, such as `2040-01-31T22:00`. An unknown zone is refused, as the access would start
/// at the wrong hour. A missing zone means UTC, which the form then says.
pub fn local_time(text: &str, zone: &str) -> Result<Time> {
    let zone = match zone {
        "" => TimeZone::UTC,
        name => TimeZone::get(name)
            .map_err(|_| Error::invalid(format!("the time zone {} is not known", quote(name))))?,
    };
    let instant = || {
        let local: jiff::civil::DateTime = text.parse().ok()?;
        DateTime::from_timestamp(
            local.to_zoned_datetime(zone).ok()?.timestamp().as_second(),
            0,
        )
    };
    // The parser would drop an offset or a zone in the text.
    let is_plain = text.len() <= "2040-01-31T22:00:00".len()
        && text.matches('-').count() == 2
        && !text.contains('+');
    instant().filter(|_| is_plain).ok_or_else(|| {
        Error::invalid(match text {
            "" => "choose a day and a time".into(),
            text => format!(
                "{} is not a day and a time, such as 2040-01-31T22:00",
                quote(text)
            ),
        })
    })
}

fn midnight(day: Option<Date>, zone: &str) -> Option<Time> {
    let zone = TimeZone::get(zone).unwrap_or(TimeZone::UTC);
    DateTime::from_timestamp(
        day?.to_zoned_datetime(zone).ok()?.timestamp().as_second(),
        0,
    )
}

fn not_a_day(text: &str) -> Error {
    Error::invalid(match text {
        "" => "choose a day".into(),
        text => format!("{} is not a day, such as 2040-01-31", quote(text)),
    })
}
