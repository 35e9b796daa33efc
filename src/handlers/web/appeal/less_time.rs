//! The field with which an approver approves for less time than was requested.

use chrono::TimeDelta;
use maud::{Markup, html};

use super::conflicts;
use crate::domain::appeals::appeal::{Appeal, Verdict};
use crate::error::{At, Error, Reason, Result};
use crate::handlers::web::context::PageRequest;
use crate::time::{AccessLength, WrittenDuration, describe_length, parse_duration};

/// The field's name on an appeal's screen, and the field of every error about it.
pub const FIELD: &str = "duration";
const CHOICES: [&str; 11] = [
    "90d", "30d", "14d", "7d", "3d", "1d", "8h", "4h", "2h", "1h", "30m",
];

/// The durations that would end the access sooner than it now would. It is empty if there are none.
pub fn select(request: &PageRequest<'_>, appeal: &Appeal, name: &str) -> Markup {
    let now = request.service.now();
    let start = appeal.options.start_if_approved_at(now);
    let current = appeal
        .end_if_approved_at(now)
        .map_or(TimeDelta::MAX, |end| end - start);
    let choices = CHOICES
        .into_iter()
        .filter_map(|value| Some((value, parse_duration(value).ok()?)));
    let choices: Vec<_> = choices.filter(|(_, length)| *length < current).collect();
    let chosen = request.typed().get(name);
    html! {
        @if !choices.is_empty() {
            select name=(name) aria-label="Approve for" autocomplete="off" {
                option value="" {
                    @match appeal.length() {
                        AccessLength::Permanent => { "Permanently" }
                        AccessLength::For(length) => { "For " (describe_length(length)) }
                        AccessLength::Until(_) => { "Until the end shown" }
                    }
                }
                @for (value, length) in choices {
                    option value=(value) selected[chosen == Some(value)] { "For only " (describe_length(length)) }
                }
            }
        }
    }
}

/// The duration that was posted under `name`. A rejection has none, whatever the field was left at.
pub fn posted(
    request: &PageRequest<'_>,
    name: &str,
    verdict: Verdict,
) -> Result<Option<WrittenDuration>> {
    let text = request
        .fields
        .get(name)
        .filter(|_| verdict == Verdict::Approve);
    text.map(|text| WrittenDuration::try_from(text.to_owned()))
        .transpose()
        .at(FIELD)
}

/// Refuses to treat a second approval as a repeat of the first if it is for another length, because the approver
/// would think that it had taken effect.
pub fn check_same_as_before(
    request: &PageRequest<'_>,
    appeal: &Appeal,
    step: &str,
    duration: Option<&WrittenDuration>,
) -> Result<()> {
    let before = conflicts::own_vote(request, appeal, step).and_then(|vote| vote.duration.as_ref());
    let [before, now] = [before, duration].map(|given| given.map(|it| it.length));
    if before == now {
        return Ok(());
    }
    let how = before.map_or("without shortening it".into(), |length| {
        format!("for {}", describe_length(length))
    });
    let message = format!("you had already approved this {how}, and that cannot be changed");
    Err(Error::refused(Reason::AlreadyVoted, message).at(FIELD))
}
