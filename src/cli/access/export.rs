//! `appeals export`: writes grants or appeals to one file, a page at a time.

use std::path::{Path, PathBuf};

use chrono::{NaiveDate, NaiveTime, SecondsFormat, TimeDelta};
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser};
use indicatif::{ProgressBar, ProgressFinish};
use serde_json::json;

use super::resources::{Scope, resource_id};
use crate::cli::client::Client;
use crate::cli::staged_file::StagedFile;
use crate::cli::terminal::{note, print_json, print_line};
use crate::domain::Named;
use crate::domain::appeals::appeal::AppealStatus;
use crate::domain::grants::grant::GrantStatus;
use crate::domain::grants::source::GrantSource;
use crate::error::{Error, Kind, Reason, Result};
use crate::handlers::api::export::ExportPage;
use crate::handlers::export::file::{ExportFile, Format};

/// Outside a terminal, a line of progress is printed for about this many rows.
const PROGRESS_EVERY: usize = 10_000;

// The subcommands of `appeals export`. Clap would show a doc comment here as that command's description.
#[derive(clap::Subcommand)]
pub enum Export {
    /// Export grants, each with the appeal that it came from
    Grants {
        #[command(flatten)]
        common: ExportArgs,
        #[arg(long, value_parser = PossibleValuesParser::new(GrantStatus::NAMES))]
        status: Option<String>,
        /// Only permanent grants, or with =false only those that have an end
        #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        permanent: Option<bool>,
        #[arg(long, value_parser = PossibleValuesParser::new(GrantSource::NAMES))]
        source: Option<String>,
    },
    /// Export appeals, each with its grant if it has one
    Appeals {
        #[command(flatten)]
        common: ExportArgs,
        #[arg(long, value_parser = PossibleValuesParser::new(AppealStatus::NAMES))]
        status: Option<String>,
    },
}

/// The arguments that both kinds of export take.
#[derive(clap::Args)]
pub struct ExportArgs {
    /// The file to write: NAME.csv or NAME.json. It is replaced only once the export is complete
    file: PathBuf,
    #[arg(long, allow_hyphen_values = true, value_parser = NonEmptyStringValueParser::new())]
    account: Option<String>,
    /// A resource's name, urn or id
    #[arg(long)]
    resource: Option<String>,
    /// A role's id
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    role: Option<String>,
    /// A policy's id
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    policy: Option<String>,
    /// The first day, in UTC, on which a grant's access existed or an appeal was made
    #[arg(long, value_name = "YYYY-MM-DD")]
    from: Option<NaiveDate>,
    /// The last such day
    #[arg(long, value_name = "YYYY-MM-DD")]
    to: Option<NaiveDate>,
}

impl Export {
    pub async fn run(self, client: &Client, as_json: bool) -> Result<()> {
        let count = self.write(client).await?;
        let (records, args) = self.parts();
        let file = args.file.display().to_string();
        if as_json {
            print_json(&json!({"file": file, "rows": count}));
        } else {
            let plural = if count == 1 { "" } else { "s" };
            let noun = records.trim_end_matches('s');
            print_line(format_args!("Wrote {count} {noun}{plural} to {file}."));
        }
        Ok(())
    }

    /// What is exported, and the arguments that both kinds take.
    fn parts(&self) -> (&'static str, &ExportArgs) {
        match self {
            Self::Grants { common, .. } => ("grants", common),
            Self::Appeals { common, .. } => ("appeals", common),
        }
    }

    /// Writes the file, and returns its number of rows.
    pub async fn write(&self, client: &Client) -> Result<usize> {
        let (records, args) = self.parts();
        let format = format_of(&args.file)?;
        // The finished file would take the place of a link or a device, and not be written to it.
        if args
            .file
            .symlink_metadata()
            .is_ok_and(|found| !found.is_file())
        {
            let file = args.file.display();
            return Err(Error::invalid(format!(
                "cannot write {file}: it is not a plain file"
            )));
        }
        let query = self.query(client).await?;
        let mut output = StagedFile::create(&args.file)?;
        let count = download(client, records, &query, format, &mut output).await?;
        output.finish()?;
        Ok(count)
    }

    /// The filters, under the names that the API's lists give them.
    async fn query(&self, client: &Client) -> Result<Vec<(&'static str, String)>> {
        let (Self::Grants { common, status, .. } | Self::Appeals { common, status }) = self;
        if common
            .from
            .zip(common.to)
            .is_some_and(|(from, to)| to < from)
        {
            return Err(wrong_usage("--to is before --from"));
        }
        let resource = match &common.resource {
            Some(name) => Some(resource_id(client, name, Scope::LiveOrDeleted).await?),
            None => None,
        };
        // The API's bounds are exclusive.
        let from = common
            .from
            .map(|day| instant(day, -TimeDelta::microseconds(1)));
        let to = common.to.map(|day| instant(day, TimeDelta::days(1)));
        let (account, role) = (common.account.clone(), common.role.clone());
        let mut query = vec![
            ("statuses", status.clone()),
            ("policy_id", common.policy.clone()),
            ("created_before", to),
        ];
        match self {
            Self::Grants {
                permanent, source, ..
            } => query.extend([
                ("account_ids", account),
                ("resource_ids", resource),
                ("roles", role),
                ("held_after", from),
                ("is_permanent", permanent.map(|is| is.to_string())),
                ("source", source.clone()),
            ]),
            Self::Appeals { .. } => query.extend([
                ("account_id", account),
                ("resource_id", resource),
                ("role", role),
                ("created_after", from),
            ]),
        }
        let given = query
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)));
        Ok(given.collect())
    }
}

/// Writes every page, and returns the number of rows.
async fn download(
    client: &Client,
    records: &str,
    filters: &[(&'static str, String)],
    format: Format,
    output: &mut StagedFile,
) -> Result<usize> {
    let path = format!("/{records}/export");
    let read_page = async |token: &str| {
        let filters = filters.iter().map(|(name, value)| (*name, &**value));
        let query: Vec<_> = filters
            .chain([("size", "1000"), ("page_token", token)])
            .collect();
        Ok::<ExportPage, Error>(client.get(&path, &query).await?.body)
    };
    // The spinner is drawn only on a terminal. No request can count a long list, so there is no total to show.
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let mut page = read_page("").await?;
    let mut file = ExportFile::new(format, page.columns.clone());
    output.write(&file.start(records)?)?;
    loop {
        let before = file.row_count;
        output.write(&file.rows(&std::mem::take(&mut page.rows))?)?;
        if page.next_page_token.is_empty() {
            output.write(&file.end(None)?)?;
            return Ok(file.row_count);
        }
        let progress = format!("{} {records} so far", file.row_count);
        if spinner.is_hidden() && before / PROGRESS_EVERY < file.row_count / PROGRESS_EVERY {
            note(&progress);
        }
        spinner.set_message(progress);
        spinner.tick();
        page = read_page(&page.next_page_token).await?;
        if page.columns != file.columns {
            let message = "the server was upgraded during the export; run it again";
            return Err(Error::new(Kind::Unavailable, Reason::ApiError, message));
        }
    }
}

fn format_of(file: &Path) -> Result<Format> {
    let extension = file.extension().unwrap_or_default().to_ascii_lowercase();
    match extension.to_str() {
        Some("csv") => Ok(Format::Csv),
        Some("json") => Ok(Format::Json),
        _ => Err(wrong_usage("the file's name must end in .csv or .json")),
    }
}

/// The time that is `offset` from the start of the day in UTC.
fn instant(day: NaiveDate, offset: TimeDelta) -> String {
    let start = day.and_time(NaiveTime::MIN).and_utc();
    let time = start.checked_add_signed(offset).unwrap_or(start);
    time.to_rfc3339_opts(SecondsFormat::Micros, true)
}

fn wrong_usage(message: &str) -> Error {
    Error::new(Kind::Invalid, Reason::WrongUsage, message)
}
