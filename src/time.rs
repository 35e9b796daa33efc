//! Durations, dates and how long access is asked for.

use chrono::{DateTime, Datelike, TimeDelta, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::error::{Error, Result, quote};

pub type Time = DateTime<Utc>;

const SECOND: u128 = 1_000_000_000;
const HOUR: u128 = 3600 * SECOND;

/// Parses a duration in Go's syntax (`1h30m`, `1.5h`, `-2s`), with `d` and `w` as extra units.
pub fn parse_duration(text: &str) -> Result<TimeDelta> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let nanoseconds = nanoseconds_in(unsigned).ok_or_else(|| {
        let form =
            "write numbers with the units ns, us, ms, s, m, h, d or w, such as 24h, 7d or 1h30m";
        Error::invalid(format!("{} is not a duration; {form}", quote(text)))
    })?;
    let length = i64::try_from(nanoseconds).map_err(|_| {
        Error::over_limit(format!(
            "{} is past the longest duration, 292 years",
            quote(text)
        ))
    })?;
    Ok(TimeDelta::nanoseconds(if text.starts_with('-') {
        -length
    } else {
        length
    }))
}

fn nanoseconds_in(text: &str) -> Option<u128> {
    let in_number = |c: char| c.is_ascii_digit() || c == '.';
    let mut total = 0_u128;
    let mut rest = if text == "0" { "0s" } else { text };
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !in_number(c))?);
        let (unit, tail) = tail.split_at(tail.find(in_number).unwrap_or(tail.len()));
        let unit = match unit.trim() {
            "ns" => 1,
            "us" | "µs" | "μs" => 1_000,
            "ms" => 1_000_000,
            "s" | "S" => SECOND,
            // `M` is refused, because it may mean months.
            "m" => 60 * SECOND,
            "h" | "H" => HOUR,
            "d" | "D" => 24 * HOUR,
            "w" | "W" => 7 * 24 * HOUR,
            _ => return None,
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = [whole, fraction].concat().parse().ok()?;
        let scale = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
        // Fractions of a nanosecond are rounded up, because zero means permanent.
        total = total.saturating_add(digits.checked_mul(unit)?.div_ceil(scale));
        if tail.is_empty() {
            return Some(total);
        }
        rest = tail;
    }
}

/// A length in words, such as `3 days 4 hours`. Approvers are shown this and not the text that was sent, which
/// can mislead.
pub fn describe_length(length: TimeDelta) -> String {
    let mut seconds = length.num_seconds();
    let mut parts = Vec::new();
    for (unit, size) in [
        ("day", 86_400),
        ("hour", 3600),
        ("minute", 60),
        ("second", 1),
    ] {
        match seconds / size {
            ..=0 => {}
            1 => parts.push(format!("1 {unit}")),
            count => parts.push(format!("{count} {unit}s")),
        }
        seconds %= size;
    }
    if parts.is_empty() {
        "under a second".into()
    } else {
        parts.join(" ")
    }
}

/// A time for text that has no way to know its reader's time zone.
pub fn describe_time(time: Time) -> String {
    time.format("%Y-%m-%d %H:%M UTC").to_string()
}

/// A duration that is not negative, with the text it was given as.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(
    inline,
    description = "Go's units plus `d` and `w`, such as `24h` or `7d`. Zero means permanent."
)]
pub struct WrittenDuration {
    pub text: String,
    pub length: TimeDelta,
}

impl TryFrom<String> for WrittenDuration {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let text = crate::text::Line::<64>::new(&text)?.to_string();
        let length = parse_duration(&text)?;
        if text.starts_with('-') {
            return Err(Error::invalid(format!("{} is negative", quote(&text))));
        }
        Ok(Self { text, length })
    }
}

impl From<WrittenDuration> for String {
    fn from(duration: WrittenDuration) -> Self {
        duration.text
    }
}

/// When access starts, and how long it lasts. With no duration and no expiration date, it is permanent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Options {
    /// How long the access lasts, counted from the later of the approval and `start_date`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub duration: Option<WrittenDuration>,
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "rfc3339"
    )]
    pub expiration_date: Option<Time>,
    /// When the access starts, at most 90 days ahead. Without it, the access starts on approval.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "rfc3339"
    )]
    pub start_date: Option<Time>,
}

/// How long access is asked for.
#[derive(Clone, Copy, PartialEq)]
pub enum AccessLength {
    Permanent,
    For(TimeDelta),
    Until(Time),
}

impl std::fmt::Display for AccessLength {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Permanent => f.write_str("permanent"),
            Self::For(length) => f.write_str(&describe_length(*length)),
            Self::Until(date) => write!(f, "until {}", describe_time(*date)),
        }
    }
}

/// Whether `end` is before `other`, where `None` means never.
pub fn ends_before(end: Option<Time>, other: Option<Time>) -> bool {
    end.is_some_and(|end| other.is_none_or(|other| end < other))
}

impl Options {
    pub fn check(&self) -> Result<()> {
        if self.duration.is_some() && self.expiration_date.is_some() {
            return Err(
                Error::invalid("give a duration or an expiration date, not both").at("options"),
            );
        }
        Ok(())
    }

    pub fn length(&self) -> AccessLength {
        match (&self.duration, self.expiration_date) {
            (_, Some(date)) => AccessLength::Until(date),
            (Some(duration), _) if !duration.length.is_zero() => AccessLength::For(duration.length),
            _ => AccessLength::Permanent,
        }
    }

    pub fn is_permanent(&self) -> bool {
        matches!(self.length(), AccessLength::Permanent)
    }

    pub fn start_if_approved_at(&self, approved_at: Time) -> Time {
        self.start_date.unwrap_or(approved_at).max(approved_at)
    }

    /// The time from start to end. `None` means permanent.
    pub fn length_if_approved_at(&self, approved_at: Time) -> Option<TimeDelta> {
        Some(self.end_if_approved_at(approved_at)? - self.start_if_approved_at(approved_at))
    }

    pub fn end_if_approved_at(&self, approved_at: Time) -> Option<Time> {
        match self.length() {
            AccessLength::Permanent => None,
            AccessLength::For(length) => Some(self.start_if_approved_at(approved_at) + length),
            AccessLength::Until(date) => Some(date),
        }
    }
}

/// Deserializes an optional RFC 3339 time, with an error message that shows the format.
pub fn rfc3339<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Option<Time>, D::Error> {
    let Some(text) = Option::<String>::deserialize(deserializer)? else {
        return Ok(None);
    };
    let time = DateTime::parse_from_rfc3339(text.trim())
        .ok()
        .map(|time| time.to_utc());
    time.filter(|time| (0..=9999).contains(&time.year()))
        .map(Some)
        .ok_or_else(|| {
            de::Error::custom(format!(
                "{} is not an RFC 3339 time, such as 2040-01-31T09:00:00Z",
                quote(&text)
            ))
        })
}
