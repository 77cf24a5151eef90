//! Tables of readings or of stations, as agencies, consoles and spreadsheets write them.
//!
//! Guarantees:
//! - [`Table::understand`] reads the whole input, and settles every column, unit, zone and date order before any
//!   reading is given out. What it assumed is in the table's `Display`; what it cannot settle is an error that names
//!   the flag to add.
//! - No row or value is dropped without being counted in the [`Tally`].
//! - Memory grows with the number of stations, not of rows, apart from what `context` keeps. No input causes a panic.
//!
//! Left out: files, compression, workbooks, databases and the network, which are the caller's; tables with a column for each station or
//! each hour; and monthly tables.

mod catalog;
mod cell;
mod context;
mod dates;
mod directory;
mod explain;
pub mod export;
mod fixed;
mod heading;
mod identity;
pub mod json;
mod layout;
mod lines;
mod measures;
mod metar;
mod order;
mod plan;
mod rows;
mod stations;
mod survey;
mod tally;
#[cfg(test)]
mod tests;
mod timing;
mod unit_choice;
mod units;
mod words;
mod writer;
mod zone;

use std::fmt;
use std::io::{self, Read};
use std::str::FromStr;
use std::sync::Arc;

use jiff::tz::TimeZone;

use self::catalog::Role;
pub use self::directory::Directory;
use self::export::Export;
use self::heading::Column;
use self::layout::Layout;
pub use self::layout::MAX_COLUMNS;
use self::lines::Lines;
pub use self::order::DateOrder;
use self::plan::Plan;
use self::stations::StationList;
pub use self::tally::Tally;
use self::units::Unit;
pub use self::writer::RowWriter;
use crate::weather::{DataType, Definition, Invalid, Reading, StationId, StationInfo, UnitSystem, excerpt};

/// How many names a message lists.
const MAX_LISTED: usize = 12;
const MAX_FLAG_CHARS: usize = 200;

/// Bytes that can be read more than once.
pub trait Input {
    fn open(&mut self) -> io::Result<Box<dyn Read + '_>>;

    /// What the text was made from, such as `JSON`, if the user's file is not the text itself.
    fn made_from(&self) -> Option<&'static str> {
        None
    }
}

impl Input for &[u8] {
    fn open(&mut self) -> io::Result<Box<dyn Read + '_>> {
        Ok(Box::new(*self))
    }
}

/// What is known of a file from outside it.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub station: Option<StationId>,
    pub zone: Option<TimeZone>,
    pub columns: Vec<Override>,
    pub date_order: Option<DateOrder>,
    /// For the columns whose unit neither the file nor its source states.
    pub units: Option<UnitSystem>,
    pub directory: Arc<Directory>,
}

/// `HEADER=type:unit`, `HEADER=type`, `HEADER=role` or `HEADER=ignore`. The header may be a number, as `#3`.
#[derive(Clone, Debug)]
pub struct Override {
    header: String,
    role: Role,
    unit: Option<Unit>,
}

impl Override {
    fn names(&self, column: &Column) -> bool {
        match self.header.strip_prefix('#').and_then(|number| number.parse::<usize>().ok()) {
            Some(number) => number == column.index + 1,
            None => column.answers_to(&self.header),
        }
    }
}

impl FromStr for Override {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let form = "write HEADER=type:unit, such as 'Temp=temperature:°F'";
        let (header, meaning) = text.rsplit_once('=').ok_or_else(|| Invalid::text("no = in", text, form))?;
        let (role, unit) = meaning.split_once(':').map_or((meaning, None), |(role, unit)| (role, Some(unit)));
        let name = role.trim().to_ascii_lowercase();
        let role = if name == "ignore" { Some(Role::Ignored("by --column")) } else { Role::from_name(&name) };
        let role = role.ok_or_else(|| {
            let roles = "station, time, year, month, day, hour, minute, second, timezone, type, value, unit or ignore";
            Invalid::text("unknown type", &name, &format!("use one of {}; or {roles}", DataType::names()))
        })?;
        let parse = |unit| match role.data_type() {
            Some(data_type) => Unit::parse(unit, data_type).ok_or_else(|| {
                Invalid::text("unknown unit", unit, &format!("for {data_type}, use one of {}", Unit::names(data_type)))
            }),
            None => Err(Invalid::text("needless unit", unit, &format!("{name} takes none"))),
        };
        Ok(Self { header: header.trim().to_owned(), role, unit: unit.map(parse).transpose()? })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),
    /// It holds nothing that we recognise.
    #[error("{0}")]
    NoTable(String),
    /// It holds readings, and these points are for the user to settle.
    #[error("{}", .0.join("\n"))]
    Unclear(Vec<String>),
}

/// What a row holds.
#[derive(Debug)]
pub enum Item<'a> {
    Readings {
        station: &'a StationId,
        readings: &'a [Reading],
        /// These are to be kept beside earlier values for the same instant, not to replace them.
        beside: bool,
    },
    Station(StationId, StationInfo),
    /// A user's type, which readings further on may have.
    Type(Definition),
}

/// An understood table. Its `Display` says what was understood.
#[derive(Debug)]
pub struct Table(Kind);

#[derive(Debug)]
enum Kind {
    Readings(Box<Plan>),
    Stations(Box<StationList>),
    Export(Export),
}

impl Table {
    /// The file's name matters only where a format keeps the station there.
    pub fn understand(input: &mut impl Input, file_name: &str, options: &Options) -> Result<Self, Error> {
        let head = Lines::new(input.open()?)?.head()?;
        if head.is_empty() {
            return Err(Error::NoTable("it is empty".to_owned()));
        }
        if let Some(export) = Export::find(&head[0], input, options)? {
            return Ok(Self(Kind::Export(export)));
        }
        match Layout::find(&head, &options.columns) {
            Ok(layout) => Ok(Self(Kind::Readings(Box::new(Plan::make(input, file_name, layout, options)?)))),
            Err(reason) => {
                let list = StationList::find(&head).ok_or(reason)?.survey(input, &options.directory)?;
                Ok(Self(Kind::Stations(Box::new(list))))
            }
        }
    }

    /// Gives each row to `sink`, in the file's order, and stops at its first error.
    pub fn read<E: From<Error>>(
        &self,
        input: &mut impl Input,
        sink: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<Tally, E> {
        let input = input.open().map_err(Error::from)?;
        match &self.0 {
            Kind::Readings(plan) => plan.read(input, sink),
            Kind::Stations(list) => list.read(input, sink),
            Kind::Export(export) => export.read(input, sink),
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Readings(plan) => plan.fmt(f),
            Kind::Stations(_) => writeln!(f, "  {:<17} a list of stations", "format"),
            Kind::Export(_) => writeln!(f, "  {:<17} a KillrWeather export", "format"),
        }
    }
}

/// A `--column` flag that is safe to print, and to paste into a shell.
fn flag(header: &str, meaning: &str) -> String {
    let header = excerpt(header, MAX_FLAG_CHARS).replace(char::is_control, " ").replace('\'', r"'\''");
    format!("--column '{header}={meaning}'")
}

fn listed(mut names: impl Iterator<Item = String>) -> String {
    let shown = names.by_ref().take(MAX_LISTED).collect::<Vec<_>>().join(", ");
    if names.next().is_some() { shown + ", …" } else { shown }
}

/// `1 row`, `2 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
