//! A station's climate, from its summaries: the table of days and months, and the records.

mod day;
mod records;
mod table;

pub use day::{Day, Peak, Source, Summaries, days};
pub use records::{Record, Records, Spell};
pub use table::{Cell, Period, Quantity, Row};
