//! How long access may be asked for.

use chrono::TimeDelta;

use crate::domain::catalog::policy_spec::{AppealRules, DurationOption};
use crate::domain::catalog::provider::ProviderConfig;
use crate::error::{At, Error, Reason, Result, choices, quote};
use crate::time::{AccessLength, Options, Time, WrittenDuration};

/// How far ahead a start may be.
pub const FURTHEST_START: TimeDelta = TimeDelta::days(90);

/// The durations that a policy and a provider together allow.
pub struct AllowedLengths<'a> {
    /// The policy's `duration_options`.
    listed: &'a [DurationOption],
    /// The policy's `max_duration`.
    pub longest: Option<&'a WrittenDuration>,
    may_be_permanent: bool,
    /// How long before its end a grant may be extended.
    pub extension_window: Option<&'a WrittenDuration>,
}

impl<'a> AllowedLengths<'a> {
    pub fn new(policy: Option<&'a AppealRules>, provider: &'a ProviderConfig) -> Self {
        let provider = provider.appeal.as_ref();
        let longest = policy.and_then(|rules| rules.max_duration.as_ref());
        let allows_permanent = match policy {
            Some(rules) => rules.allow_permanent_access,
            None => provider.is_some_and(|rules| rules.allow_permanent_access),
        };
        Self {
            listed: policy.map_or(&[], |rules| &rules.duration_options),
            longest,
            may_be_permanent: allows_permanent && longest.is_none(),
            extension_window: policy
                .and_then(|rules| rules.allow_active_access_extension_in.as_ref())
                .or_else(|| provider?.allow_active_access_extension_in.as_ref()),
        }
    }

    /// Whether the policy lists its durations. If it does not, any duration up to the longest is allowed.
    pub fn has_list(&self) -> bool {
        !self.listed.is_empty()
    }

    /// The listed durations, without those that `max_duration` or the rule on permanent access excludes.
    pub fn options(&self) -> impl Iterator<Item = &'a DurationOption> {
        self.listed
            .iter()
            .filter(|option| match option.value.length {
                length if length.is_zero() => self.may_be_permanent,
                length => self.is_within_longest(length),
            })
    }

    pub fn allows_permanent(&self) -> bool {
        self.may_be_permanent && self.is_listed(TimeDelta::zero())
    }

    fn is_listed(&self, length: TimeDelta) -> bool {
        !self.has_list() || self.options().any(|option| option.value.length == length)
    }

    fn is_within_longest(&self, length: TimeDelta) -> bool {
        self.longest.is_none_or(|longest| length <= longest.length)
    }

    /// Whether `length` is no longer than some listed option. This is the test for an expiration date.
    fn is_covered(&self, length: TimeDelta) -> bool {
        !self.has_list()
            || self
                .options()
                .any(|option| length <= effective_length(&option.value))
    }

    pub fn check(&self, options: &Options, now: Time) -> Result<()> {
        if let Some(start) = options.start_date {
            check_start(start, now).at("options.start_date")?;
        }
        let start = options.start_if_approved_at(now);
        match options.length() {
            AccessLength::Until(date) if date <= now => {
                Err(Error::invalid(format!("{date:?} is not in the future"))
                    .at("options.expiration_date"))
            }
            AccessLength::Until(date) if date <= start => Err(Error::invalid(format!(
                "{date:?} is not after the start, {start:?}"
            ))
            .at("options.expiration_date")),
            AccessLength::Until(date)
                if !self.is_covered(date - start) || !self.is_within_longest(date - start) =>
            {
                let problem = format!("{date:?} is beyond the longest duration");
                Err(self
                    .refusal(Reason::DurationNotAllowed, &problem)
                    .at("options.expiration_date"))
            }
            AccessLength::For(length)
                if !self.is_listed(length) || !self.is_within_longest(length) =>
            {
                let text = options
                    .duration
                    .as_ref()
                    .map_or("", |duration| &duration.text);
                let problem = format!("{} is not allowed", quote(text));
                Err(self
                    .refusal(Reason::DurationNotAllowed, &problem)
                    .at("options.duration"))
            }
            AccessLength::Permanent if !self.allows_permanent() => {
                let problem =
                    "permanent access is not allowed, so a duration above zero is required";
                Err(self
                    .refusal(Reason::PermanentAccessNotAllowed, problem)
                    .at("options.duration"))
            }
            _ => Ok(()),
        }
    }

    fn refusal(&self, reason: Reason, problem: &str) -> Error {
        let mut message = problem.to_owned();
        if self.has_list() {
            message += &format!(
                "; the choices are {}",
                choices(self.options().map(|option| &option.value.text))
            );
        }
        if let Some(longest) = self.longest {
            message += &format!("; the longest is {}", longest.text);
        }
        Error::refused(reason, message)
    }

    /// The value of `$appeal.options.duration` in expressions: the shortest listed option that covers the
    /// request, spelled as in the policy. Otherwise a requester could evade a step for `duration == "72h"` by
    /// writing `3d` or a date.
    pub fn for_expressions(&self, options: &Options, now: Time) -> String {
        let length = options.length_if_approved_at(now).unwrap_or(TimeDelta::MAX);
        let listed = self.listed.iter().map(|option| &option.value);
        let covering = listed
            .filter(|listed| effective_length(listed) >= length)
            .min_by_key(|listed| effective_length(listed));
        match (covering, options.length(), &options.duration) {
            (Some(duration), ..) | (None, AccessLength::For(_), Some(duration)) => {
                duration.text.clone()
            }
            (None, AccessLength::Until(_), _) => {
                format!("{}h", (length.as_seconds_f64() / 3600.0).ceil())
            }
            (None, _, Some(_)) => "0h".into(),
            (None, _, None) => String::new(),
        }
    }
}

fn check_start(start: Time, now: Time) -> Result<()> {
    if start <= now {
        return Err(Error::invalid(format!(
            "{start:?} is not in the future; leave it out to start on approval"
        )));
    }
    if start - now > FURTHEST_START {
        let days = FURTHEST_START.num_days();
        return Err(Error::over_limit(format!(
            "{start:?} is more than {days} days ahead"
        )));
    }
    Ok(())
}

/// A duration's length for comparisons. Zero means permanent, so it counts as the longest.
fn effective_length(duration: &WrittenDuration) -> TimeDelta {
    if duration.length.is_zero() {
        TimeDelta::MAX
    } else {
        duration.length
    }
}

#[cfg(test)]
#[cfg(feature = "cli")]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::tests::fixtures::{hour, parse, refusal};

    /// A provider that allows permanent access, which counts only under a policy with no rules.
    fn provider() -> ProviderConfig {
        parse(
            json!({"type": "db", "urn": "main", "resources": [], "appeal": {"allow_permanent_access": true}}),
        )
    }

    fn listing(durations: &[&str]) -> Value {
        let options: Vec<_> = durations
            .iter()
            .map(|value| json!({"value": value}))
            .collect();
        json!({"duration_options": options, "allow_permanent_access": true})
    }

    fn lasting(duration: &str) -> Options {
        parse(json!({"duration": duration}))
    }

    fn until(hours: i64) -> Options {
        parse(json!({"expiration_date": hour(hours)}))
    }

    #[test]
    fn a_request_must_fit_the_list_the_maximum_and_the_rule_on_permanent_access() {
        use Reason::{DurationNotAllowed, InvalidArgument, PermanentAccessNotAllowed};

        let listed = listing(&["24h", "72h"]);
        let capped = json!({"max_duration": "48h", "allow_permanent_access": true});
        let cases = [
            (&Value::Null, lasting("0h"), None),
            (&json!({}), lasting("0h"), Some(PermanentAccessNotAllowed)),
            (
                &json!({}),
                Options::default(),
                Some(PermanentAccessNotAllowed),
            ),
            (&json!({}), lasting("9000h"), None),
            (&json!({}), until(0), Some(InvalidArgument)),
            (&listed, lasting("3d"), None),
            (&listed, lasting("48h"), Some(DurationNotAllowed)),
            (&listed, until(48), None),
            (&listed, until(73), Some(DurationNotAllowed)),
            (&listed, lasting("0h"), Some(PermanentAccessNotAllowed)),
            (&listing(&["24h", "0h"]), lasting("0h"), None),
            (&capped, lasting("48h"), None),
            (&capped, lasting("49h"), Some(DurationNotAllowed)),
            (&capped, until(49), Some(DurationNotAllowed)),
            (&capped, lasting("0h"), Some(PermanentAccessNotAllowed)),
        ];
        for (policy, options, expected) in cases {
            let rules: Option<AppealRules> = parse(policy.clone());
            let checked = AllowedLengths::new(rules.as_ref(), &provider()).check(&options, hour(0));
            assert_eq!(refusal(checked), expected, "{options:?} under {policy}");
        }
    }

    #[test]
    fn expressions_see_the_shortest_listed_duration_that_covers_the_request() {
        let listed = ["0h", "72h", "24h"];
        let cases = [
            (&listed[..], lasting("3d"), "72h"),
            (&listed, until(24), "24h"),
            (&listed, until(25), "72h"),
            (&listed, until(73), "0h"),
            (&listed, Options::default(), "0h"),
            (&[], lasting("3d"), "3d"),
            (&[], until(25), "25h"),
            (&[], Options::default(), ""),
        ];
        for (durations, options, expected) in cases {
            let rules: AppealRules = parse(listing(durations));
            let seen =
                AllowedLengths::new(Some(&rules), &provider()).for_expressions(&options, hour(0));
            assert_eq!(seen, expected, "{options:?} under {durations:?}");
        }
    }
}
