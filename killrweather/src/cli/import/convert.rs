//! Workbooks, WeeWX databases and JSON, rewritten as CSV in temporary files.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use calamine::{Data, ExcelDateTime, Ods, Reader, Sheets, Xls, Xlsb, Xlsx, open_workbook};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};
use tempfile::{NamedTempFile, TempPath};

use super::files::{ZIP_MAGIC, printable};
use crate::formats::table::{Input, MAX_COLUMNS, RowWriter, json};

const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";
const XLS_MAGIC: &[u8] = b"\xd0\xcf\x11\xe0";
const SNIFFED_BYTES: u64 = 512;
/// For how long to wait while WeeWX writes a record.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
/// As many as Excel has.
const MAX_SHEET_ROWS: u32 = 1 << 20;
const DAY_SECONDS: f64 = 86_400.0;
const NO_TEMPORARY_FILE: &str = "cannot make a temporary file; TMPDIR sets where";

type Rows = RowWriter<BufWriter<File>>;

/// A table that was not text. It holds no handle to its file, so there may be thousands.
pub struct Converted {
    path: TempPath,
    made_from: &'static str,
    pub sheet: Option<String>,
    /// If its rows are records, which the report numbers, and not a sheet's.
    pub lines_before_records: Option<u64>,
    /// The other tables of a JSON document.
    pub passed_over: Vec<String>,
}

impl Converted {
    fn new(made_from: &'static str) -> Result<(Self, BufWriter<File>)> {
        let (file, path) = NamedTempFile::new().context(NO_TEMPORARY_FILE)?.into_parts();
        Ok((
            Self { path, made_from, sheet: None, lines_before_records: None, passed_over: Vec::new() },
            BufWriter::new(file),
        ))
    }
}

impl Input for Converted {
    fn open(&mut self) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(File::open(&self.path)?))
    }

    fn made_from(&self) -> Option<&'static str> {
        Some(self.made_from)
    }
}

/// None for text that the reader takes as it is. `on_disk` is a file with just these bytes, if there is one.
pub fn convert(input: &mut impl Input, on_disk: Option<&Path>, sheet: Option<&str>) -> Result<Option<Vec<Converted>>> {
    let mut start = Vec::new();
    input.open().and_then(|bytes| bytes.take(SNIFFED_BYTES).read_to_end(&mut start)).context("cannot read it")?;
    if json::is_json(&start) {
        let (table, output) = Converted::new("JSON")?;
        let json::Rewritten { lines_before_records, passed_over } = json::rewrite(input, output)?;
        return Ok(Some(vec![Converted { lines_before_records: Some(lines_before_records), passed_over, ..table }]));
    }
    if ![SQLITE_MAGIC, XLS_MAGIC, ZIP_MAGIC].iter().any(|magic| start.starts_with(magic)) {
        return Ok(None);
    }
    let mut copy;
    let path = match on_disk {
        Some(path) => path,
        None => {
            copy = NamedTempFile::new().context(NO_TEMPORARY_FILE)?;
            io::copy(&mut input.open()?, &mut copy).context("cannot unpack it to a temporary file")?;
            copy.path()
        }
    };
    Ok(Some(if start.starts_with(SQLITE_MAGIC) {
        vec![database(path).context("cannot read the database")?]
    } else {
        workbook(path, start.starts_with(XLS_MAGIC), sheet)?
    }))
}

/// WeeWX's `archive` table, without the many columns that a station never filled.
fn database(path: &Path) -> Result<Converted> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    let mut statement = connection.prepare("SELECT name FROM pragma_table_info('archive')")?;
    let names: Vec<String> = statement.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    ensure!(
        names.iter().any(|name| name == "dateTime"),
        "it has no table `archive` with a column `dateTime`, as WeeWX's have: save its table of readings as CSV"
    );
    let list = |names: &[&String], function: &str| {
        names.iter().map(|name| format!("{function}(\"{}\")", name.replace('"', "\"\""))).collect::<Vec<_>>().join(", ")
    };
    let counts = format!("SELECT {} FROM archive", list(&Vec::from_iter(&names), "count"));
    let counts: Vec<i64> = connection.query_row(&counts, [], |row| (0..names.len()).map(|at| row.get(at)).collect())?;
    let filled: Vec<&String> = names.iter().zip(counts).filter(|(_, count)| *count > 0).map(|(name, _)| name).collect();
    ensure!(!filled.is_empty(), "its table `archive` is empty");

    let (table, output) = Converted::new("SQLite")?;
    let mut rows = RowWriter::new(output);
    rows.row(&filled)?;
    let mut statement = connection.prepare(&format!("SELECT {} FROM archive ORDER BY dateTime", list(&filled, "")))?;
    let mut records = statement.query([])?;
    while let Some(record) = records.next()? {
        rows.row((0..filled.len()).map(|at| match record.get_ref(at) {
            Ok(ValueRef::Integer(number)) => number.to_string(),
            Ok(ValueRef::Real(number)) => number.to_string(),
            Ok(ValueRef::Text(bytes) | ValueRef::Blob(bytes)) => String::from_utf8_lossy(bytes).into_owned(),
            _ => String::new(),
        }))?;
    }
    rows.finish()?;
    Ok(Converted { lines_before_records: Some(1), ..table })
}

/// A table for each sheet, or for the one that is wanted.
fn workbook(path: &Path, is_xls: bool, wanted: Option<&str>) -> Result<Vec<Converted>> {
    let cannot_read = |error: calamine::Error| anyhow!("cannot read the workbook ({error}): save its sheet as CSV");
    let mut book = if is_xls {
        Sheets::Xls(open_workbook::<Xls<_>, _>(path).map_err(|error| cannot_read(error.into()))?)
    } else {
        let other = |error| {
            let xlsb = open_workbook::<Xlsb<_>, _>(path).ok().map(Sheets::Xlsb);
            xlsb.or_else(|| open_workbook::<Ods<_>, _>(path).ok().map(Sheets::Ods)).ok_or(error)
        };
        open_workbook::<Xlsx<_>, _>(path).map(Sheets::Xlsx).or_else(other).map_err(|error| cannot_read(error.into()))?
    };
    let names = book.sheets_metadata().iter().filter(|sheet| sheet.typ == calamine::SheetType::WorkSheet);
    let mut names: Vec<String> = names.map(|sheet| sheet.name.clone()).collect();
    if let Some(wanted) = wanted {
        if !names.iter().any(|name| name == wanted) {
            bail!("it has no sheet {}: --sheet may be {}", printable(wanted), printable(&names.join(", ")));
        }
        names = vec![wanted.to_owned()];
    }
    let convert = |name: String| {
        let (table, output) = Converted::new("a workbook")?;
        let mut sheet = Sheet { rows: RowWriter::new(output), row: Vec::new() };
        sheet.copy(&mut book, &name).with_context(|| format!("cannot read the sheet {}", printable(&name)))?;
        sheet.rows.row(&sheet.row)?;
        sheet.rows.finish()?;
        Ok(Converted { sheet: Some(printable(&name)), ..table })
    };
    names.into_iter().map(convert).collect()
}

/// Gathers cells into rows, so that a line has the number of its row.
struct Sheet {
    rows: Rows,
    row: Vec<String>,
}

impl Sheet {
    fn copy(&mut self, book: &mut Sheets<BufReader<File>>, name: &str) -> Result<()> {
        if let Sheets::Xlsx(book) = book {
            // Cell by cell, since one stray cell far from the rest would make a range enormous.
            let mut cells = book.worksheet_cells_reader(name)?;
            while let Some(cell) = cells.next_cell()? {
                self.put(cell.get_position(), &cell.get_value().clone().into())?;
            }
            return Ok(());
        }
        let range = book.worksheet_range(name)?;
        let (top, left) = range.start().unwrap_or_default();
        range.used_cells().try_for_each(|(row, column, cell)| self.put((top + row as u32, left + column as u32), cell))
    }

    fn put(&mut self, (row, column): (u32, u32), cell: &Data) -> Result<()> {
        if *cell == Data::Empty {
            return Ok(());
        }
        let column = column as usize;
        ensure!(
            row < MAX_SHEET_ROWS && column < MAX_COLUMNS,
            "it has a cell beyond row {MAX_SHEET_ROWS} or column {MAX_COLUMNS}: delete that"
        );
        while self.rows.lines < u64::from(row) {
            self.rows.row(self.row.drain(..))?;
        }
        self.row.resize(self.row.len().max(column + 1), String::new());
        self.row[column] = match cell {
            Data::DateTime(time) => time_text(time),
            // OpenDocument writes a time of day as `PT13H05M00S`.
            Data::DurationIso(text) => {
                text.parse::<jiff::SignedDuration>().map_or(text.clone(), |time| clock(time.as_secs()))
            }
            // The reader takes `#N/A` for missing, and reports the other errors as bad values.
            other => other.to_string(),
        };
        Ok(())
    }
}

/// To the second, since a day's fraction is not exact.
fn time_text(time: &ExcelDateTime) -> String {
    let seconds = (time.as_f64() * DAY_SECONDS).round() as i64;
    if time.is_duration() || time.as_f64() <= 1.0 {
        return clock(seconds);
    }
    let (year, month, day, hour, minute, second, millis) = time.to_ymd_hms_milli();
    let since_midnight = (i64::from(hour) * 60 + i64::from(minute)) * 60 + i64::from(second) + i64::from(millis >= 500);
    let date = format!("{year:04}-{month:02}-{day:02}");
    if since_midnight == 0 { date } else { format!("{date} {}", clock(since_midnight)) }
}

fn clock(seconds: i64) -> String {
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}
