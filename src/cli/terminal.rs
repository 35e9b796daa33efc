//! Everything that the command line prints. Users' text is escaped here, and a closed pipe is not an error.

use std::fmt::Display;
use std::io::{IsTerminal, Write, stderr, stdin, stdout};

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use crate::error::{Error, Kind, Reason, Result};
use crate::log::printable;
use crate::time::Time;

/// Prints one line of the result to standard output.
pub fn print_line(line: impl Display) {
    drop(writeln!(stdout(), "{}", printable(&line.to_string())));
}

/// Prints bytes without escaping them, so it must never be given users' text.
pub fn print_unescaped(bytes: &[u8]) {
    drop(stdout().write_all(bytes));
}

/// Prints one line that is not part of the result to standard error.
pub fn note(line: impl Display) {
    drop(writeln!(stderr(), "{}", printable(&line.to_string())));
}

pub fn print_json(value: &Value) {
    format!("{value:#}").lines().for_each(print_line);
}

/// The flag of the commands that ask before they do something that may not be meant.
#[derive(clap::Args, Clone, Copy)]
pub struct Confirmation {
    /// Do not ask for confirmation. Only a terminal is ever asked
    #[arg(long, short)]
    yes: bool,
}

impl Confirmation {
    /// Whether a person is there to ask. A script that redirects a stream or reads `--json` is never asked.
    pub fn is_possible(self, as_json: bool) -> bool {
        let is_terminal = stdin().is_terminal() && stdout().is_terminal() && stderr().is_terminal();
        is_terminal && !self.yes && !as_json
    }

    /// Fails unless `--yes` was given or a person agrees. It is for what a script must not do by accident.
    pub fn require(self, question: &str, as_json: bool) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        if self.is_possible(as_json) {
            return self.ask(question);
        }
        let message =
            "there is no terminal to ask on, so nothing was changed; add --yes to go ahead";
        Err(Error::new(Kind::Invalid, Reason::WrongUsage, message))
    }

    /// Fails unless the answer is yes.
    pub fn ask(self, question: &str) -> Result<()> {
        drop(write!(stderr(), "{question} [y/N] "));
        let mut answer = String::new();
        drop(stdin().read_line(&mut answer));
        match &*answer.trim().to_lowercase() {
            "y" | "yes" => Ok(()),
            _ => Err(Error::invalid("not confirmed, so nothing was changed")),
        }
    }
}

/// A table's column: its heading, and the function that gives its text for a row.
pub type Column<Row> = (&'static str, fn(&Row) -> String);

/// Prints aligned columns. An empty cell is shown as `-`.
pub fn print_table<'a, Row: 'a>(columns: &[Column<Row>], rows: impl IntoIterator<Item = &'a Row>) {
    let headings = columns
        .iter()
        .map(|(heading, _)| (*heading).to_owned())
        .collect();
    let cells = |row: &Row| {
        let texts = columns.iter().map(|(_, cell)| printable(&cell(row)));
        texts
            .map(|text| if text.is_empty() { "-".into() } else { text })
            .collect()
    };
    let lines: Vec<Vec<String>> = [headings]
        .into_iter()
        .chain(rows.into_iter().map(cells))
        .collect();
    let widest = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].width())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<_> = (0..columns.len()).map(widest).collect();
    for line in &lines {
        let padded = line
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.width() + 2)));
        print_line(padded.collect::<String>().trim_end());
    }
}

/// A cell's text for a string, a name or an enum.
pub fn text(value: &impl AsRef<str>) -> String {
    value.as_ref().to_owned()
}

/// A cell's text for a field that may be absent.
pub fn optional(value: &Option<String>) -> String {
    value.clone().unwrap_or_default()
}

pub fn comma_separated(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| text(&item)).collect();
    items.join(", ")
}

/// A time to the minute. The default time stands for a field that the server did not send, and gives no text.
pub fn timestamp(time: Time) -> String {
    if time == Time::default() {
        return String::new();
    }
    time.format("%Y-%m-%d %H:%M UTC").to_string()
}
