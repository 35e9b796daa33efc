//! A partly completed access request, read from a link or from the form.
//!
//! A field of one resource is named `FIELD:ID`. A link may give a plain `FIELD`, which applies to every
//! resource.

use std::sync::Arc;

use chrono::TimeDelta;

use crate::domain::appeals::summary::{ANSWERS, PARAMETERS};
use crate::domain::requests::admission::CatalogEntry;
use crate::domain::requests::offer::Offer;
use crate::domain::requests::request::{AppealRequest, RequestEntry};
use crate::error::{At, Error, Result};
use crate::handlers::web::context::PageRequest;
use crate::handlers::web::dates;
use crate::handlers::web::fields::Fields;
use crate::identity::{USER, canonical_account_type};
use crate::json::{Json, Object};
use crate::text::{Labels, Name, canonical_id};
use crate::time::{Options, Time, WrittenDuration, describe_length, parse_duration};

pub const MAX_PICKS: usize = 20;
/// The value of the duration field that means "until a date".
pub const UNTIL: &str = "until";
/// The field for the day and time of a later start, which applies to every resource.
pub const START: &str = "start";
pub const PERMANENT: &str = "0h";
/// The durations to offer when a policy lists none.
const DEFAULT_DURATIONS: [&str; 5] = ["1h", "1d", "7d", "30d", "90d"];

/// The form's fields, with what the catalog says about each resource in them.
pub struct RequestDraft {
    pub fields: Fields,
    pub picks: Vec<PickedResource>,
    /// One error for each resource in the link that cannot be requested.
    pub unavailable: Vec<Error>,
}

/// One resource in the form.
pub struct PickedResource {
    pub offer: Offer,
    /// The resource with the policy of the chosen role.
    pub entry: CatalogEntry,
}

/// One radio button under "How long".
pub struct DurationChoice {
    pub value: String,
    pub label: String,
}

/// A policy's question or a provider's parameter.
pub struct Prompt<'a> {
    /// The key under `details` that holds the answer.
    pub block: &'static str,
    pub key: &'a str,
    pub label: &'a str,
    pub hint: &'a str,
    pub is_required: bool,
}

impl Prompt<'_> {
    pub fn field(&self) -> String {
        let kind = if self.block == ANSWERS {
            "answer"
        } else {
            "parameter"
        };
        format!("{kind}.{}", self.key)
    }
}

pub fn picked_ids(fields: &Fields) -> Result<Vec<String>> {
    let mut ids = Vec::new();
    for id in fields.all("resource") {
        let id = canonical_id(&Name::new(id).map_err(|error| error.about("a resource's id"))?);
        if !ids.contains(&id) {
            ids.push(id);
        }
    }
    if ids.len() > MAX_PICKS {
        let message = format!("you can request at most {MAX_PICKS} resources at once");
        return Err(Error::over_limit(message));
    }
    Ok(ids)
}

impl RequestDraft {
    pub async fn read(request: &PageRequest<'_>, fields: Fields) -> Result<Self> {
        // Another account is offered every role, because a form must not reveal which groups someone else is in.
        let is_own = fields.get("account_id").is_none_or(|id| request.is(id));
        let account_id = is_own.then_some(&*request.caller.email);
        let offers = request
            .service
            .offers(&picked_ids(&fields)?, account_id)
            .await?;
        let mut draft = Self {
            fields,
            picks: Vec::new(),
            unavailable: Vec::new(),
        };
        for offer in offers {
            match offer {
                Ok(offer) => {
                    let own = draft
                        .fields
                        .get(&format!("role:{}", offer.entry.resource.id));
                    let first = offer.roles().next().map(|role| &*role.id);
                    let role = own.or(draft.fields.get("role")).or(first);
                    let entry = offer.entry_for(role.unwrap_or_default());
                    draft.picks.push(PickedResource { offer, entry });
                }
                Err(error) => draft.unavailable.push(error),
            }
        }
        Ok(draft)
    }

    /// Preselects a role, a duration and an account type. Use this only for a form that is about to be shown, so
    /// that nothing is sent that the person has not seen.
    pub fn with_defaults(mut self) -> Self {
        for pick in &self.picks {
            let role = pick.offer.roles().next().map(|role| role.id.to_string());
            let durations = pick.durations("").into_iter().map(|choice| choice.value);
            // Default to the shortest duration, so that asking for longer is a deliberate choice.
            let duration = durations.min_by_key(|value| sort_length(value));
            for (field, first) in [("role", role), ("duration", duration)] {
                if let Some(first) = first.filter(|_| self.value(pick, field).is_empty()) {
                    self.fields.add(&pick.name_of(field), &first);
                }
            }
        }
        let types = self.account_types();
        if self.fields.get("account_type").is_none()
            && let Some(first) = types.first().filter(|first| *first != USER)
        {
            self.fields.add("account_type", first);
        }
        self
    }

    pub fn value(&self, pick: &PickedResource, field: &str) -> &str {
        let own = self.fields.get(&pick.name_of(field));
        own.unwrap_or(self.fields.text(field))
    }

    /// The account types that every picked resource accepts, with `user` first.
    pub fn account_types(&self) -> Vec<String> {
        let of = |pick: &PickedResource| -> Vec<String> {
            let allowed = pick.entry.provider.config.allowed_account_types.iter();
            allowed.map(|kind| canonical_account_type(kind)).collect()
        };
        let mut types = self.picks.first().map(of).unwrap_or_default();
        types.retain(|kind| self.picks.iter().all(|pick| of(pick).contains(kind)));
        types.sort_by_key(|kind| kind != USER);
        types
    }

    pub fn allows_on_behalf(&self) -> bool {
        let allows = |pick: &PickedResource| {
            pick.entry
                .rules()
                .is_some_and(|rules| rules.allow_on_behalf)
        };
        self.picks.iter().all(allows)
    }

    /// Whether the access is to start at a set time. A link may give the time alone.
    pub fn starts_later(&self) -> bool {
        match self.fields.get("when") {
            Some(when) => when != "approved",
            None => self.fields.get(START).is_some(),
        }
    }

    /// A browser sends a half-typed time as a blank, so a blank is an error here and does not mean "at once".
    fn start(&self) -> Result<Option<Time>> {
        let read = || dates::local_time(self.fields.text(START), self.fields.text("zone"));
        self.starts_later().then(read).transpose().at(START)
    }

    /// Builds the API's request. Errors name the same fields as those of Create Appeal.
    pub fn request(&self) -> Result<AppealRequest> {
        let name = |field| self.fields.get(field).map(Name::new).transpose().at(field);
        let start = self.start()?;
        let entries = self.picks.iter().enumerate();
        let entries =
            entries.map(|(index, pick)| self.entry(pick, start).at_item("resources", index));
        Ok(AppealRequest {
            account_id: name("account_id")?,
            account_type: name("account_type")?,
            description: self.fields.text("description").replace("\r\n", "\n"),
            resources: entries.collect::<Result<_>>()?,
            dry_run: false,
        })
    }

    fn entry(&self, pick: &PickedResource, start: Option<Time>) -> Result<RequestEntry> {
        let role = Name::new(self.value(pick, "role"));
        Ok(RequestEntry {
            id: Name::new(&pick.entry.resource.id)?,
            role: role.map_err(|_| Error::invalid("choose a role").at("role"))?,
            options: self.options(pick, start).at("options")?,
            details: self.details(pick)?,
            labels: Labels::new(),
        })
    }

    /// A missing duration is an error here, although to the API it means permanent access.
    fn options(&self, pick: &PickedResource, start_date: Option<Time>) -> Result<Options> {
        let mut options = Options {
            start_date,
            ..Options::default()
        };
        match self.value(pick, "duration") {
            "" => return Err(Error::invalid("choose how long")),
            UNTIL => {
                let end = dates::last_second_of(self.value(pick, UNTIL), self.fields.text("zone"));
                options.expiration_date = Some(end?);
            }
            text => options.duration = Some(WrittenDuration::try_from(text.to_owned())?),
        }
        Ok(options)
    }

    fn details(&self, pick: &PickedResource) -> Result<Object> {
        let mut blocks = Vec::new();
        for block in [ANSWERS, PARAMETERS] {
            let mut answers: Vec<(Arc<str>, Json)> = Vec::new();
            for prompt in pick.prompts().iter().filter(|prompt| prompt.block == block) {
                let answer = self.value(pick, &prompt.field());
                if !answer.is_empty() && !answers.iter().any(|(key, _)| **key == *prompt.key) {
                    answers.push((prompt.key.into(), answer.into()));
                }
            }
            if !answers.is_empty() {
                blocks.push((block.into(), Json::Object(Object::new(answers)?)));
            }
        }
        Object::new(blocks)
    }
}

impl PickedResource {
    pub fn name_of(&self, field: &str) -> String {
        format!("{field}:{}", self.entry.resource.id)
    }

    /// The durations to offer. If the policy lists none, `wanted` is added, so that a link can ask for any
    /// length.
    pub fn durations(&self, wanted: &str) -> Vec<DurationChoice> {
        let lengths = self.entry.lengths();
        let mut values: Vec<&str> = lengths.options().map(|it| &*it.value.text).collect();
        if !lengths.has_list() {
            let longest = lengths.longest.map(|longest| &*longest.text);
            values.extend(DEFAULT_DURATIONS.into_iter().chain(longest).chain([wanted]));
            values.retain(|value| sort_length(value) < TimeDelta::MAX);
            values.retain(|value| {
                longest.is_none_or(|longest| sort_length(value) <= sort_length(longest))
            });
            values.extend(lengths.allows_permanent().then_some(PERMANENT));
        }
        values.sort_by_key(|value| sort_length(value));
        values.dedup_by_key(|value| sort_length(value));
        let choice = |value: &str| DurationChoice {
            value: value.into(),
            label: match sort_length(value) {
                TimeDelta::MAX => "Permanent".into(),
                length => describe_length(length),
            },
        };
        values.into_iter().map(choice).collect()
    }

    pub fn prompts(&self) -> Vec<Prompt<'_>> {
        let questions = self.entry.rules().into_iter().flat_map(|it| &it.questions);
        let questions = questions.map(|question| Prompt {
            block: ANSWERS,
            key: &question.key,
            label: or_key(&question.question, &question.key),
            hint: &question.description,
            is_required: question.required,
        });
        let parameters = self.entry.provider.config.parameters.iter();
        let parameters = parameters.map(|parameter| Prompt {
            block: PARAMETERS,
            key: &parameter.key,
            label: or_key(&parameter.label, &parameter.key),
            hint: &parameter.description,
            is_required: parameter.required,
        });
        questions.chain(parameters).collect()
    }
}

pub fn or_key<'a>(label: &'a str, key: &'a str) -> &'a str {
    if label.is_empty() { key } else { label }
}

/// A duration's length for sorting. Permanent and invalid durations sort last.
pub fn sort_length(duration: &str) -> TimeDelta {
    let length = parse_duration(duration).ok();
    length
        .filter(|length| *length > TimeDelta::zero())
        .unwrap_or(TimeDelta::MAX)
}

pub fn same_length(a: &str, b: &str) -> bool {
    parse_duration(a).is_ok_and(|a| parse_duration(b).is_ok_and(|b| a == b))
}
