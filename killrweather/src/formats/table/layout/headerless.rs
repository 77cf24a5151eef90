//! Tables with no header: those whose layout the catalogue has, and those whose columns the user numbers.

use super::super::catalog::{Expected, Quirk, Role, Source};
use super::super::cell::{Cell, number, whole};
use super::super::dates::parse_clock;
use super::super::heading::{Column, find};
use super::super::lines::{Cells, Separator};
use super::super::timing::Timing;
use super::{Layout, MAX_COLUMNS, SAMPLE_ROWS, Search, has_readings, is_datum};

impl Search<'_> {
    fn headerless(
        &self,
        source: &'static Source,
        separator: Separator,
        at: usize,
        mut columns: Vec<Column>,
    ) -> Option<Layout> {
        self.obey(&mut columns);
        let timing = Timing::choose(&columns, &self.rows_from(at, separator))?;
        let (first_line, width) = (self.head[at].number, columns.len());
        Some(Layout {
            source,
            separator,
            header: None,
            first_line,
            width,
            columns,
            timing,
            fits: true,
            title: Vec::new(),
        })
    }

    /// A format that has no header, known by the shape of its rows.
    pub(super) fn known_layout(&self, source: &'static Source, separator: Separator) -> Option<Layout> {
        let (least, most) =
            source.widths.clone().map_or((source.layout.len(), source.layout.len()), |widths| widths.into_inner());
        let is_wide = |at: &usize| {
            let cells = self.cells(*at, separator);
            // A spreadsheet pads a title with separators.
            cells.len() >= least && cells.filled_len() * 2 > least
        };
        let first = (0..self.head.len().min(SAMPLE_ROWS)).find(is_wide)?;
        let rows = self.rows_from(first, separator);
        // A damaged first row is reported later; a header rules the format out.
        if !rows.first()?.iter().any(is_datum) {
            return None;
        }
        // Later releases of a program add columns at the end.
        let width = rows.iter().map(Cells::len).filter(|width| *width >= least).min()?;
        let names = source.layout.iter().take(width).enumerate();
        let columns: Vec<Column> = names.flat_map(|(index, name)| Column::read(index, name, source)).collect();
        let timing = Timing::choose(&columns, &rows).filter(|timing| timing.named)?;
        if find(&columns, Role::Hour).is_some() && timing.clock.is_empty() {
            return None;
        }
        let suits = |column: &Column, cell: &str| match column.role() {
            _ if source.quirk == Some(Quirk::IsdLite) => cell.parse::<i32>().is_ok(),
            Role::Measure(data_type) => Cell::parse(cell, data_type, &column.entry) != Cell::Unreadable,
            Role::Type => cell.len() == 4 && cell.starts_with(|letter: char| letter.is_ascii_uppercase()),
            Role::Year => whole(cell).is_some_and(|year| year > 999),
            Role::Hour => whole(cell).is_some_and(|hour| hour <= 24),
            _ => true,
        };
        let fits = |row: &&Cells| {
            row.len() >= least
                && row.filled_len() <= most
                && is_expected(source, row)
                && timing.read(row).is_some()
                && columns.iter().all(|column| suits(column, row.get(column.index)))
        };
        let has_header = (0..first).any(|at| self.header_at(at, separator).is_ok_and(|layout| layout.timing.named));
        if rows.iter().filter(fits).count() * 2 < rows.len() || has_header {
            return None;
        }
        // Short rows of numbers above the first whole one are bad rows, not a title.
        let is_row = |at: &usize| self.cells(*at, separator).iter().filter(|cell| is_datum(cell)).count() > 1;
        let layout = self.headerless(source, separator, first, columns)?;
        let first_line = self.head[(0..first).find(is_row).unwrap_or(first)].number;
        Some(Layout { first_line, width: if separator.is_char() { most } else { width.min(most) }, ..layout })
    }

    /// A table with no header, whose columns the user has given by number.
    pub(super) fn numbered(&self, separator: Separator) -> Option<Layout> {
        let width =
            Some(self.rows_from(0, separator).first()?.len()).filter(|width| (2..=MAX_COLUMNS).contains(width))?;
        let columns = (0..width).flat_map(|index| Column::read(index, &format!("#{}", index + 1), Source::common()));
        self.headerless(Source::common(), separator, 0, columns.collect())
            .filter(|layout| has_readings(&layout.columns))
    }
}

/// Whether a row holds what the source expects of its columns.
fn is_expected(source: &Source, row: &Cells) -> bool {
    source.expected.iter().all(|(name, choices)| {
        let cell = source.layout.iter().position(|column| column == name).map_or("", |index| row.get(index));
        choices.iter().any(|choice| match choice {
            Expected::Clock => cell.contains([':', '.']) && parse_clock(cell).is_some(),
            Expected::Within(range) => number(cell).is_some_and(|number| range.contains(&number.value(None))),
        })
    })
}
