//! The text of an export's file, a part at a time, so that a file need not fit in memory.

use crate::error::{Error, Result};
use crate::json::{self, Json};
use crate::text::is_invisible;

/// Without it, Excel reads the file in the machine's legacy encoding.
const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Csv,
    /// An object that holds a list of records, one on each line.
    Json,
}

/// Turns an export's rows into text. Call [`Self::start`] first and [`Self::end`] last.
pub struct ExportFile {
    pub format: Format,
    pub columns: Vec<String>,
    /// How many rows it has been given.
    pub row_count: usize,
}

impl ExportFile {
    pub fn new(format: Format, columns: Vec<String>) -> Self {
        Self {
            format,
            columns,
            row_count: 0,
        }
    }

    /// `records` is `grants` or `appeals`.
    pub fn start(&self, records: &str) -> Result<String> {
        Ok(match self.format {
            Format::Csv => format!("{BYTE_ORDER_MARK}{}", to_csv(vec![self.columns.clone()])?),
            Format::Json => format!("{{\"{records}\":["),
        })
    }

    pub fn rows(&mut self, rows: &[Vec<Json>]) -> Result<String> {
        let before = self.row_count;
        self.row_count += rows.len();
        if self.format == Format::Csv {
            let cells = |row: &Vec<Json>| row.iter().map(csv_cell).collect();
            return to_csv(rows.iter().map(cells).collect());
        }
        let mut text = String::new();
        for (number, row) in (before..).zip(rows) {
            let mut fields = Vec::new();
            for (name, cell) in self.columns.iter().zip(row) {
                fields.push(format!("{}:{cell}", json::to_string(name)?));
            }
            let separator = if number == 0 { "" } else { "," };
            text += &format!("{separator}\n{{{}}}", fields.join(","));
        }
        Ok(text)
    }

    /// `rest` is the address of the records that did not fit, if some did not.
    pub fn end(&self, rest: Option<&str>) -> Result<String> {
        Ok(match (self.format, rest) {
            (Format::Csv, None) => String::new(),
            (Format::Csv, Some(rest)) => {
                let mut last = vec![format!("INCOMPLETE: the rest is at {rest}")];
                last.resize(self.columns.len(), String::new());
                to_csv(vec![last])?
            }
            (Format::Json, None) => "\n]}\n".into(),
            (Format::Json, Some(rest)) => {
                format!("\n],\"incomplete\":true,\"rest\":{}}}\n", Json::from(rest))
            }
        })
    }
}

fn csv_cell(value: &Json) -> String {
    match value {
        Json::Null => String::new(),
        value => escape_formulas(&value.to_text()),
    }
}

/// Prevents formula injection. Puts `'` before a formula character at the start of the cell, and wherever a
/// spreadsheet with another separator would start a cell.
fn escape_formulas(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    let mut may_start_cell = true;
    for c in text.chars() {
        if may_start_cell && "=+-@＝＋－＠".contains(c) {
            safe.push('\'');
        }
        let is_ignored = c == ' ' || c == '"' || is_invisible(c);
        may_start_cell = ";\t\r\n".contains(c) || may_start_cell && is_ignored;
        safe.push(c);
    }
    safe
}

fn to_csv(rows: Vec<Vec<String>>) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        writer.write_record(row).map_err(Error::internal)?;
    }
    let bytes = writer.into_inner().map_err(Error::internal)?;
    String::from_utf8(bytes).map_err(Error::internal)
}
