//! What an approver must know to decide an appeal.
//!
//! The page, messages and the command line all render these values, so that they cannot disagree.
//! [`Summary::of`] takes a stored appeal. A client that has only the API's response builds the same
//! parts with [`requester_inputs`] and [`Replacement::new`].

use super::appeal::{Appeal, ReplacedGrant};
use crate::domain::catalog::policy_spec::Question;
use crate::identity::Account;
use crate::json::{Json, Object};
use crate::text::Labels;
use crate::time::{AccessLength, Options, Time, ends_before};

/// The key in an appeal's `details` for the answers to its policy's questions.
pub const ANSWERS: &str = "__policy_questions";
/// The key in an appeal's `details` for its provider's parameters.
pub const PARAMETERS: &str = "__provider_parameters";

/// One appeal, as one viewer may see it.
pub struct Summary<'a> {
    pub requester: &'a str,
    pub account: &'a Account,
    /// The requested start, unless it has passed while the appeal waited for a decision.
    pub start: Option<Time>,
    pub length: AccessLength,
    /// What was requested, if `length` is less than that.
    pub shortened_from: Option<AccessLength>,
    pub inputs: Vec<RequesterInput<'a>>,
    /// None if the appeal replaces no grant, or if the viewer may not know about that grant.
    pub replaces: Option<Replacement>,
}

impl<'a> Summary<'a> {
    /// `questions` are those of the appeal's policy. `may_see_replaced` is the viewer's permission to
    /// know about the grant that the appeal replaces, from `Caller`.
    pub fn of(
        appeal: &'a Appeal,
        questions: &'a [Question],
        may_see_replaced: bool,
        now: Time,
    ) -> Self {
        Self {
            requester: &appeal.created_by,
            account: &appeal.account,
            start: appeal
                .options
                .start_date
                .filter(|start| *start > now || !appeal.is_pending()),
            length: appeal.length(),
            shortened_from: appeal.shortened_from(),
            inputs: requester_inputs(
                &appeal.description,
                &appeal.details,
                &appeal.labels,
                questions,
            ),
            replaces: Replacement::of(appeal, may_see_replaced, now),
        }
    }
}

/// One value that the requester typed. Nothing has verified it.
#[derive(Debug, PartialEq)]
pub struct RequesterInput<'a> {
    pub field: InputField<'a>,
    pub value: String,
    /// The value is `null` or empty.
    pub is_absent: bool,
}

/// Where in the request an input was given.
///
/// The requester chooses the keys, so a renderer must prefix each key with its kind. Otherwise a
/// detail called `Length` could be mistaken for the length of the access.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum InputField<'a> {
    /// The reason for the request.
    Description,
    /// A question of the policy, by its text, or by its key if it has no text.
    Question(&'a str),
    /// An answer whose key matches none of the given questions.
    Answer(&'a str),
    Parameter(&'a str),
    Detail(&'a str),
    Label(&'a str),
}

/// Lists the description, then the answers in the policy's order, then other details, then labels.
///
/// `questions` may be empty if the policy is not available. Every answer is then listed by its key.
pub fn requester_inputs<'a>(
    description: &str,
    details: &'a Object,
    labels: &'a Labels,
    questions: &'a [Question],
) -> Vec<RequesterInput<'a>> {
    let from_text = |field, value: &str| RequesterInput {
        field,
        value: value.into(),
        is_absent: value.is_empty(),
    };
    let from_json = |field, value: &Json| RequesterInput {
        field,
        value: value.to_text(),
        is_absent: value.is_absent(),
    };

    let mut inputs = Vec::new();
    if !description.is_empty() {
        inputs.push(from_text(InputField::Description, description));
    }
    let answers = details.get(ANSWERS);
    for Question { key, question, .. } in questions {
        if let Some(answer) = answers.and_then(|answers| answers.get(key)) {
            let text: &str = if question.is_empty() { key } else { question };
            inputs.push(from_json(InputField::Question(text), answer));
        }
    }
    let is_asked = |key: &str| questions.iter().any(|question| &*question.key == key);
    for (key, value) in details.iter() {
        match (key, value) {
            (ANSWERS, Json::Object(answers)) => {
                for (key, answer) in answers.iter().filter(|(key, _)| !is_asked(key)) {
                    inputs.push(from_json(InputField::Answer(key), answer));
                }
            }
            (PARAMETERS, Json::Object(parameters)) => {
                for (key, value) in parameters.iter() {
                    inputs.push(from_json(InputField::Parameter(key), value));
                }
            }
            _ => inputs.push(from_json(InputField::Detail(key), value)),
        }
    }
    for (key, value) in labels {
        inputs.push(from_text(InputField::Label(key), value));
    }
    inputs
}

/// The existing grant that approving an appeal would replace.
#[derive(Debug, PartialEq)]
pub enum Replacement {
    /// The grant was revoked after the appeal was made, so the appeal cannot be approved.
    Revoked,
    Grant {
        owner: String,
        /// None for a permanent grant.
        expiration_date: Option<Time>,
        /// Approving the appeal now would give access that ends before this grant does.
        would_end_sooner: bool,
    },
}

impl Replacement {
    /// None if the appeal replaces no grant, or if the viewer may not know about that grant.
    pub fn of(appeal: &Appeal, may_see_replaced: bool, now: Time) -> Option<Self> {
        let grant = appeal.replaces.as_ref()?;
        let new_end = appeal.end_if_approved_at(appeal.approved_at.unwrap_or(now));
        may_see_replaced.then(|| Self::ending_at(grant, new_end, appeal.is_open()))
    }

    /// `requested` and `is_pending` describe the appeal that would replace `grant`.
    pub fn new(grant: &ReplacedGrant, requested: &Options, is_pending: bool, now: Time) -> Self {
        Self::ending_at(grant, requested.end_if_approved_at(now), is_pending)
    }

    fn ending_at(grant: &ReplacedGrant, new_end: Option<Time>, is_open: bool) -> Self {
        if grant.was_revoked {
            return Self::Revoked;
        }
        Self::Grant {
            owner: grant.owner.clone(),
            expiration_date: grant.expiration_date,
            would_end_sooner: is_open && ends_before(new_end, grant.expiration_date),
        }
    }
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn answers_follow_the_policys_order_and_other_keys_keep_their_kind() {
        let details: Object = from_value(json!({
            ANSWERS: {"a": "first", "b": 2, "extra": null},
            PARAMETERS: {"region": "eu"},
            "Length": "1 hour",
        }))
        .unwrap();
        let labels = Labels::from([("team".into(), "data".into())]);
        let questions: Vec<Question> =
            from_value(json!([{"key": "b", "question": "How many?"}, {"key": "a"}, {"key": "c"}]))
                .unwrap();

        let inputs = requester_inputs("audit", &details, &labels, &questions);
        let listed: Vec<_> = inputs
            .iter()
            .map(|input| (input.field, input.value.as_str(), input.is_absent))
            .collect();
        assert_eq!(
            listed,
            [
                (InputField::Description, "audit", false),
                (InputField::Question("How many?"), "2", false),
                (InputField::Question("a"), "first", false),
                (InputField::Detail("Length"), "1 hour", false),
                (InputField::Answer("extra"), "null", true),
                (InputField::Parameter("region"), "eu", false),
                (InputField::Label("team"), "data", false),
            ]
        );

        let without_policy = requester_inputs("", &details, &labels, &[]);
        assert_eq!(without_policy[1].field, InputField::Answer("a"));
    }

    #[test]
    fn only_a_pending_appeal_with_an_earlier_end_would_end_sooner() {
        let now = Time::UNIX_EPOCH;
        let in_days = |days: Option<i64>| days.map(|days| now + TimeDelta::days(days));
        // The grant's end, the requested end, whether the appeal is pending, and the expected flag.
        for (old, new, is_pending, would_end_sooner) in [
            (Some(5), Some(4), true, true),
            (None, Some(4), true, true),
            (Some(5), Some(5), true, false),
            (Some(5), None, true, false),
            (None, None, true, false),
            (Some(5), Some(4), false, false),
        ] {
            let mut grant = ReplacedGrant {
                owner: "ana@example.com".into(),
                expiration_date: in_days(old),
                was_revoked: false,
            };
            let requested = Options {
                expiration_date: in_days(new),
                ..Options::default()
            };
            assert_eq!(
                Replacement::new(&grant, &requested, is_pending, now),
                Replacement::Grant {
                    owner: grant.owner.clone(),
                    expiration_date: in_days(old),
                    would_end_sooner,
                },
                "{old:?} replaced by {new:?}"
            );
            grant.was_revoked = true;
            assert_eq!(
                Replacement::new(&grant, &requested, is_pending, now),
                Replacement::Revoked
            );
        }
    }
}
