//! `appeals request`.

use chrono::Utc;
use serde_json::{Map, Value, json};

use super::display::print_appeal;
use super::names::resource_label;
use super::period::start_time;
use super::resources::{Scope, ineligible_roles, resource_id, role_ids};
use crate::cli::client::Client;
use crate::cli::response::Response;
use crate::cli::terminal::{Confirmation, note, timestamp};
use crate::domain::appeals::appeal::AppealStatus;
use crate::domain::appeals::summary::{ANSWERS, PARAMETERS};
use crate::error::{Error, Kind, Reason, Result, choices};
use crate::handlers::api::appeals::Created;
use crate::handlers::api::offers::Offers;
use crate::handlers::views::Appeal;
use crate::time::ends_before;

/// The arguments of `appeals request`.
#[derive(clap::Args)]
pub struct RequestArgs {
    /// The resources, each by name, urn or id
    #[arg(required = true)]
    resources: Vec<String>,
    /// The role to request. If omitted, the available roles are listed
    #[arg(long)]
    role: Option<String>,
    /// How long, such as 8h or 7d. Without this or --until, access is permanent
    #[arg(long, conflicts_with = "until", value_parser = not_blank)]
    duration: Option<String>,
    /// A date, such as 2040-01-31, for the end of that day in your time zone; or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = end_time)]
    until: Option<String>,
    /// Start later: a day or a day and time, such as '2040-01-31 22:00', in your time zone; or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = start_time)]
    from: Option<String>,
    /// Why you need the access
    #[arg(long, visible_alias = "reason")]
    description: Option<String>,
    /// The account that gets the access, if not your own
    #[arg(long, allow_hyphen_values = true, value_parser = not_blank)]
    account: Option<String>,
    /// The account's type, such as service_account
    #[arg(long, value_name = "TYPE")]
    account_type: Option<String>,
    /// Answers one of the policy's questions; repeatable
    #[arg(long, value_name = "KEY=TEXT", value_parser = pair)]
    answer: Vec<(String, Value)>,
    /// Gives one of the provider's parameters; repeatable
    #[arg(long, value_name = "KEY=TEXT", value_parser = pair)]
    parameter: Vec<(String, Value)>,
    /// More details, as a JSON object
    #[arg(
        long,
        value_name = "JSON",
        default_value = "{}",
        hide_default_value = true
    )]
    details: Map<String, Value>,
    /// Show what would happen and why, and store nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
}

fn pair(text: &str) -> std::result::Result<(String, Value), &'static str> {
    text.split_once('=')
        .map(|(key, value)| (key.into(), value.into()))
        .ok_or("write it as KEY=TEXT")
}

/// The API reads "" as absent, so a shell variable that is not set would give more access than was meant.
pub fn not_blank(text: &str) -> std::result::Result<String, &'static str> {
    if text.trim().is_empty() {
        Err("must not be empty")
    } else {
        Ok(text.into())
    }
}

/// Converts a plain date to the end of that local day. A full time is passed on for the API to validate.
pub fn end_time(text: &str) -> std::result::Result<String, jiff::Error> {
    if text.contains(':') {
        return Ok(text.into());
    }
    let next_day = text.parse::<jiff::civil::Date>()?.tomorrow()?;
    Ok(next_day
        .to_zoned_datetime(jiff::tz::TimeZone::system())?
        .timestamp()
        .to_string())
}

async fn missing_role_error(client: &Client, resource_id: &str) -> Result<Error> {
    let query = [("resource_ids", resource_id)];
    let found = client.get::<Offers>("/offers", &query).await?.body;
    let offer = found.offers.into_iter().next().unwrap_or_default();
    ineligible_roles(&offer).for_each(note);
    let message = format!(
        "give --role; the roles of {} are {}",
        offer.resource.urn,
        choices(role_ids(&offer))
    );
    Ok(Error::new(Kind::Invalid, Reason::WrongUsage, message))
}

/// The API's error names a field of the request body, so this adds the flag that sets that field.
fn suggest_flag(mut error: Error) -> Error {
    if error.reason == Reason::AnswerRequired {
        let is_parameter = error
            .field
            .as_ref()
            .is_some_and(|field| field.contains(PARAMETERS));
        let flag = if is_parameter { "parameter" } else { "answer" };
        error.message += &format!("; give --{flag} KEY=TEXT");
    }
    error
}

async fn create(client: &Client, body: &Value) -> Result<Response<Created>> {
    let created = client.call("POST", "/appeals", &[], body).await;
    created.map_err(suggest_flag)
}

/// Warns of each appeal that ends sooner than the grant that it replaces. Returns whether there was one.
fn warn_of_sooner_ends(created: &Created) -> bool {
    let warnings: Vec<_> = created.appeals.iter().filter_map(sooner_end).collect();
    warnings.iter().for_each(note);
    !warnings.is_empty()
}

fn sooner_end(appeal: &Appeal) -> Option<String> {
    let old_end = appeal.replaces_grant.as_ref()?.expiration_date;
    let new_end = match &appeal.grant {
        Some(grant) => grant.expiration_date?,
        None if appeal.status == AppealStatus::Pending || appeal.is_scheduled => {
            appeal.options.end_if_approved_at(Utc::now())?
        }
        None => return None,
    };
    ends_before(Some(new_end), old_end).then(|| {
        let old = old_end.map_or("lasts permanently".into(), |end| {
            format!("lasts until {}", timestamp(end))
        });
        format!(
            "warning: this ends the access to {} sooner. The grant that it replaces {old}, and the new one, if approved now, until {}.",
            resource_label(&appeal.resource),
            timestamp(new_end)
        )
    })
}

impl RequestArgs {
    pub async fn run(mut self, client: &Client, as_json: bool) -> Result<()> {
        for (block, pairs) in [(ANSWERS, self.answer), (PARAMETERS, self.parameter)] {
            if !pairs.is_empty() {
                self.details
                    .insert(block.into(), Value::Object(pairs.into_iter().collect()));
            }
        }
        let mut entries = Vec::new();
        let options = json!({"duration": self.duration, "expiration_date": self.until, "start_date": self.from});
        for name in &self.resources {
            let id = resource_id(client, name, Scope::Live).await?;
            if self.role.is_none() {
                return Err(missing_role_error(client, &id).await?);
            }
            entries.push(
                json!({"id": id, "role": self.role, "options": options, "details": self.details}),
            );
        }
        let body = json!({
            "account_id": self.account,
            "account_type": self.account_type,
            "description": self.description,
            "resources": entries,
            "dry_run": self.dry_run,
        });
        // An automatic policy replaces the grant at once, so only a dry run can warn in time.
        let asks_first = !self.dry_run && self.confirmation.is_possible(as_json);
        if asks_first {
            let mut trial = body.clone();
            trial["dry_run"] = true.into();
            if warn_of_sooner_ends(&create(client, &trial).await?.body) {
                self.confirmation.ask("Send the request?")?;
            }
        }
        let mut created = create(client, &body).await?;
        let print = |created: &Created| {
            let appeals = created.appeals.iter().chain(&created.required_appeals);
            appeals.for_each(print_appeal);
        };
        created.print_named(client, as_json, print).await;
        if !asks_first {
            warn_of_sooner_ends(&created);
        }
        let mut appeals = created.appeals.iter().chain(&created.required_appeals);
        if self.dry_run {
            note("This was a dry run: nothing was stored.");
        }
        match appeals.find(|appeal| appeal.status == AppealStatus::Rejected) {
            Some(appeal) => Err(Error::refused(
                Reason::Rejected,
                format!("the policy rejects {}", appeal.resource.urn),
            )),
            None => Ok(()),
        }
    }
}
