//! Unknown keys in an appeal request are ignored, unless ignoring one would give more access than was meant, as
//! with a misspelled `duration`.

use crate::error::{At, Error, Result, quote};
use crate::json::{self, Json, same_name};
use crate::time::{Options, parse_duration};

const OPTION_KEYS: [&str; 3] = ["duration", "expiration_date", "start_date"];
const REQUEST_KEYS: [&str; 5] = [
    "account_id",
    "account_type",
    "description",
    "dry_run",
    "resources",
];
const ENTRY_KEYS: [&str; 5] = ["id", "role", "options", "details", "labels"];
const SPELLINGS: [&str; 4] = ["options", "duration", "expiration", "expirationdate"];
/// Words that suggest a duration or an end date, wherever they are in a key.
const END_WORDS: [&str; 21] = [
    "opts", "end", "ends", "ending", "until", "till", "ttl", "exp", "lifetime", "length", "period",
    "deadline", "timeout", "validity", "valid", "lease", "seconds", "minutes", "hours", "days",
    "weeks",
];
const END_STEMS: [&str; 6] = ["option", "durat", "expir", "notafter", "enddate", "endtime"];
const START_WORDS: [&str; 6] = ["start", "starts", "starting", "begin", "begins", "nbf"];
const START_STEMS: [&str; 8] = [
    "startdate",
    "starttime",
    "startat",
    "notbefore",
    "validfrom",
    "effective",
    "activateat",
    "activationdate",
];

/// Words that suggest a start only in `options`, where every key is about time.
const OPTION_START_WORDS: [&str; 5] = ["from", "since", "schedule", "scheduled", "activation"];

/// Refuses the unknown keys that are unsafe to ignore. `options` holds the parsed options of each entry.
pub fn check<'a>(request: &Json, options: impl Iterator<Item = &'a Options>) -> Result<()> {
    let permanent: Vec<_> = options.map(Options::is_permanent).collect();
    check_no_start(request, looks_like_a_start)?;
    check_ends(request, permanent.contains(&true), |key, value| {
        may_be_an_end(key, value, &REQUEST_KEYS)
    })?;
    check_near_misses(request, &REQUEST_KEYS)?;
    for (index, (entry, is_permanent)) in entries(request).iter().zip(permanent).enumerate() {
        check_entry(entry, is_permanent).at_item("resources", index)?;
    }
    Ok(())
}

fn check_entry(entry: &Json, is_permanent: bool) -> Result<()> {
    check_no_start(entry, looks_like_a_start)?;
    check_ends(entry, is_permanent, |key, value| {
        may_be_an_end(key, value, &ENTRY_KEYS)
    })?;
    check_near_misses(entry, &ENTRY_KEYS)?;
    let Some(options) = field(entry, "options") else {
        return Ok(());
    };
    let is_unknown = |key: &str| !is_among(key, &OPTION_KEYS);
    check_no_start(options, |key| {
        is_unknown(key) && (looks_like_a_start(key) || has_any(key, &OPTION_START_WORDS, &[]))
    })
    .and_then(|()| check_ends(options, is_permanent, |key, _| is_unknown(key)))
    .at("options")
}

/// Refuses a start under a key that is not read, as the access would then start on approval.
fn check_no_start(object: &Json, is_suspect: impl Fn(&str) -> bool) -> Result<()> {
    let fields = json::fields(object);
    match fields.into_iter().find(|(key, _)| is_suspect(key)) {
        Some((key, _)) => Err(Error::invalid(format!(
            "the key {} is not known here; give a start as each entry's options.start_date",
            quote(key)
        ))),
        None => Ok(()),
    }
}

fn check_ends(
    object: &Json,
    is_permanent: bool,
    is_suspect: impl Fn(&str, &Json) -> bool,
) -> Result<()> {
    for (key, value) in json::fields(object) {
        if is_permanent && is_suspect(key, value) {
            return Err(Error::invalid(format!(
                "the key {} is not known here, and without it the access would be permanent; give each entry options.duration or options.expiration_date",
                quote(key)
            )));
        }
    }
    Ok(())
}

/// Refuses misspellings of `dry_run` and `account_id`. Ignoring the first would store what was meant as a trial,
/// and ignoring the second would give the caller access that was meant for another account.
fn check_near_misses(object: &Json, known: &[&str]) -> Result<()> {
    for (key, _) in json::fields(object)
        .into_iter()
        .filter(|(key, _)| !is_among(key, known))
    {
        let letters = words(key).concat();
        let is_near = |meant: &&str| {
            letters.len() < 20 && strsim::osa_distance(&letters, &meant.replace('_', "")) <= 1
        };
        // In an entry, `account_id` may be a field of a resource that was copied whole.
        let guarded: &[&str] = if known.contains(&"account_id") {
            &["dry_run", "account_id"]
        } else {
            &["dry_run"]
        };
        if let Some(meant) = guarded.iter().copied().find(is_near) {
            return Err(Error::invalid(format!(
                "the key {} is not known here; write {meant}, beside resources",
                quote(key)
            )));
        }
    }
    Ok(())
}

fn is_among(key: &str, known: &[&str]) -> bool {
    known.iter().any(|known| same_name(key, known))
}

/// Whether an unknown key may be meant to limit the access, judging by its name or by its value being a
/// duration.
fn may_be_an_end(key: &str, value: &Json, known: &[&str]) -> bool {
    let length = value
        .as_str()
        .and_then(|text| parse_duration(text.trim()).ok());
    !is_among(key, known)
        && (looks_like_an_end(key) || length.is_some_and(|length| !length.is_zero()))
}

fn entries(request: &Json) -> &[Json] {
    match field(request, "resources") {
        Some(Json::List(entries)) => entries,
        Some(one) => std::slice::from_ref(one),
        None => &[],
    }
}

fn field<'a>(object: &'a Json, name: &str) -> Option<&'a Json> {
    json::fields(object)
        .into_iter()
        .find(|(key, _)| same_name(key, name))
        .map(|(_, value)| value)
}

fn looks_like_a_start(key: &str) -> bool {
    let letters = words(key).concat();
    has_any(key, &START_WORDS, &START_STEMS)
        || letters.len() < 20 && strsim::osa_distance(&letters, "startdate") <= 2
}

fn looks_like_an_end(key: &str) -> bool {
    let letters = words(key).concat();
    let is_near = |known: &&str| letters.len() < 20 && strsim::osa_distance(&letters, known) <= 2;
    has_any(key, &END_WORDS, &END_STEMS) || SPELLINGS.iter().any(is_near)
}

fn has_any(key: &str, whole_words: &[&str], stems: &[&str]) -> bool {
    let words = words(key);
    let letters = words.concat();
    words
        .iter()
        .any(|word| whole_words.contains(&word.as_str()))
        || stems.iter().any(|stem| letters.contains(stem))
}

/// Splits a key into lower-case words: `endDate`, `end_date` and `END-DATE` all give `end` and `date`.
fn words(key: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for letter in key.chars() {
        if after_lower && letter.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = letter.is_lowercase();
        spaced.push(letter.to_ascii_lowercase());
    }
    spaced
        .split(|letter: char| !letter.is_alphabetic())
        .map(String::from)
        .collect()
}
