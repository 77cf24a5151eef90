//! Finding the table in a file: its separator, its header, its columns and its first row.

mod headerless;

use super::catalog::{Entry, Marker, Role, Source};
use super::cell::number;
use super::dates::parse_date;
use super::fixed::Cuts;
use super::heading::{Column, Stated, find};
use super::lines::{Cells, Line, MAX_LINE_BYTES, Quotes, Separator};
use super::timing::Timing;
use super::units::Unit;
use super::words::{key, qualifier, without_brackets};
use super::{Error, Override, listed};
use crate::weather::{DAY_MILLIS, quoted};

/// How many rows under a header are read to tell what its time columns hold.
const SAMPLE_ROWS: usize = 60;
/// Rows of units and the like, between the header and the data.
const MAX_SUBHEADINGS: usize = 3;
pub const MAX_COLUMNS: usize = 2000;
/// How many of a file's first lines may tell its source.
const MAX_TITLE_LINES: usize = 12;

#[derive(Debug)]
pub struct Layout {
    pub source: &'static Source,
    pub separator: Separator,
    /// With its line number.
    pub header: Option<(u64, Cells)>,
    pub first_line: u64,
    pub width: usize,
    pub columns: Vec<Column>,
    pub timing: Timing,
    /// Whether most of the first rows are as wide as the header.
    fits: bool,
    /// The rows above the header.
    pub title: Vec<Cells>,
}

/// Why a line is not the header, and how near it came.
struct Miss {
    known_columns: usize,
    reason: String,
}

/// The separators to try: the one that Excel's `sep=` line names, or all.
pub fn separators(head: &[Line]) -> Vec<Separator> {
    let named = head.first().and_then(|line| line.text.trim_start_matches('"').strip_prefix("sep=")?.chars().next());
    named.map(Separator::Char).into_iter().chain(Separator::ALL).collect()
}

impl Layout {
    /// The error is empty if no line looks at all like a header.
    pub fn find(head: &[Line], overrides: &[Override]) -> Result<Self, Option<String>> {
        let separators = separators(head);
        let keys = |line: &Line| {
            let cells = separators.iter().filter(|each| each.is_char()).map(|each| Cells::of(&line.text, *each));
            cells.flat_map(|cells| cells.iter().map(key).collect::<Vec<_>>()).collect()
        };
        let search = Search { head, overrides, opening: head.iter().take(MAX_TITLE_LINES).map(keys).collect() };
        let mut known = Source::without_header().flat_map(|source| separators.iter().map(move |each| (source, *each)));
        if let Some(layout) = known.find_map(|(source, separator)| search.known_layout(source, separator)) {
            return Ok(layout);
        }
        let (mut best, mut nearest, mut last): (Option<Self>, Option<Miss>, _) = (None, None, head.len());
        for (at, line) in head.iter().enumerate() {
            // A row of units under a known source's header is not a second header.
            let is_known = |best: &Self| best.timing.named && best.fits && !std::ptr::eq(best.source, Source::common());
            if at > last || best.as_ref().is_some_and(|best| is_known(best) && best.first_line > line.number) {
                break;
            }
            for separator in separators.iter().copied().chain(search.fixed_widths(at)) {
                match search.header_at(at, separator) {
                    Ok(layout) if best.as_ref().is_none_or(|best| layout.merit() > best.merit()) => {
                        // One line more, as this may be a row of groups above the real header.
                        last = last.min(if layout.timing.named { at + 1 } else { at + SAMPLE_ROWS });
                        best = Some(layout);
                    }
                    Err(Some(miss)) if nearest.as_ref().is_none_or(|near| miss.known_columns > near.known_columns) => {
                        nearest = Some(miss);
                    }
                    _ => {}
                }
            }
        }
        best.or_else(|| separators.iter().find_map(|separator| search.numbered(*separator)))
            .ok_or(nearest.map(|miss| miss.reason))
    }

    fn merit(&self) -> (bool, bool, bool, bool, usize) {
        let known = self.columns.iter().filter(|column| column.is_known()).count();
        // Split at blanks, `Indoor Temperature` would seem to hold a known name.
        (self.timing.named, self.fits, self.separator.is_char(), self.separator != Separator::Blanks, known)
    }

    pub fn index_of(&self, role: Role) -> Option<usize> {
        find(&self.columns, role).map(|column| column.index)
    }

    pub fn name_of(&self, index: usize) -> &str {
        self.columns.iter().find(|column| column.index == index).map_or("", |column| &column.name)
    }

    /// The marks that this table has columns for. `subject` is the name that a `*` in a mark stands for.
    pub fn marks(&self, markers: impl IntoIterator<Item = &'static Marker>, subject: &str) -> Marks {
        let find = |marker: &'static Marker| {
            let name = key(&marker.column.replace('*', &without_brackets(subject)));
            Some((self.columns.iter().find(|column| key(&column.name) == name)?.index, marker))
        };
        Marks(markers.into_iter().filter_map(find).collect())
    }

    /// Whether a row's time is the end of the period that it sums up.
    pub fn stamps_ends(&self) -> bool {
        let index = self.timing.columns()[0];
        self.columns.iter().any(|column| column.index == index && column.entry.end)
    }

    /// Whether the table has one row a reading.
    pub fn is_long(&self) -> bool {
        is_long(&self.columns)
    }

    /// What the title gives for one of these keys: after a colon, in the next cell, or in the cells below.
    pub fn title_values(&self, keys: &[&str]) -> Vec<String> {
        let is_key = |text: &str| keys.contains(&key(text).as_str());
        for (at, row) in self.title.iter().enumerate() {
            if let Some((_, value)) =
                row.get(0).split_once([':', '=']).filter(|(name, value)| is_key(name) && !value.is_empty())
            {
                return vec![value.trim().to_owned()];
            }
            match row.iter().position(is_key) {
                Some(0) if row.filled_len() == 2 => return vec![row.get(1).to_owned()],
                Some(index) => {
                    let below = self.title[at + 1..].iter().take_while(|below| below.filled_len() == row.filled_len());
                    return below.map(|below| below.get(index).to_owned()).collect();
                }
                None => {}
            }
        }
        Vec::new()
    }

    /// Fails for a row whose cells may have slipped out of their columns. `needed` is how many we read.
    pub fn check_shape(&self, line: &Line, cells: &Cells, needed: usize) -> Result<(), String> {
        let needed = if self.separator == Separator::Blanks { self.width } else { needed };
        if line.too_long {
            Err(format!("longer than {MAX_LINE_BYTES} bytes"))
        } else if cells.quotes == Quotes::Open {
            Err("a quote is not closed".to_owned())
        } else if cells.len() < needed || cells.filled_len() > self.width {
            Err(format!("{} cells where the table has {}: {}", cells.len(), self.width, quoted(&line.text)))
        } else {
            Ok(())
        }
    }

    /// For a row with no time that is a header: whether it is the same as the first, as in joined files.
    pub fn as_header(&self, cells: &Cells) -> Option<bool> {
        let (_, header) = self.header.as_ref()?;
        let same_at = |index| key(cells.get(index)) == key(header.get(index));
        if (0..cells.len().max(header.len())).all(same_at) {
            return Some(true);
        }
        let names = cells.iter().filter(|cell| Column::read(0, cell, self.source)[0].is_known());
        let time = key(header.get(self.timing.columns()[0]));
        (cells.iter().any(|cell| !time.is_empty() && key(cell) == time) && names.count() > 1).then_some(false)
    }
}

/// Markers, with the columns that hold them.
#[derive(Debug)]
pub struct Marks(Vec<(usize, &'static Marker)>);

impl Marks {
    pub fn any_in(&self, cells: &Cells) -> bool {
        self.0.iter().any(|(index, marker)| marker.is_set(cells.get(*index)))
    }
}

fn is_long(columns: &[Column]) -> bool {
    find(columns, Role::Type).is_some() && find(columns, Role::Value).is_some()
}

fn has_readings(columns: &[Column]) -> bool {
    is_long(columns) || columns.iter().any(|column| column.role().data_type().is_some())
}

fn is_datum(cell: &str) -> bool {
    number(cell).is_some() || parse_date(cell).is_some()
}

/// A header may be written as a comment. Its names stay where they are.
fn uncommented(line: &Line) -> String {
    let rest = line.text.trim_start_matches('#');
    " ".repeat(line.text.len() - rest.len()) + rest
}

struct Search<'a> {
    head: &'a [Line],
    overrides: &'a [Override],
    /// The keys of the cells of the first lines, by any separator.
    opening: Vec<Vec<String>>,
}

impl Search<'_> {
    fn cells(&self, at: usize, separator: Separator) -> Cells {
        Cells::of(&uncommented(&self.head[at]), separator)
    }

    /// The columns of the rows under this line, if they are aligned by blanks.
    fn fixed_widths(&self, at: usize) -> Option<Separator> {
        let below = self.head[at + 1..].iter().filter(|line| !line.is_comment()).take(SAMPLE_ROWS);
        let rows =
            below.map(|line| line.text.as_str()).filter(|row| row.contains(|letter: char| letter.is_ascii_digit()));
        Cuts::find(&uncommented(&self.head[at]), rows).map(Separator::Fixed)
    }

    fn rows_from(&self, at: usize, separator: Separator) -> Vec<Cells> {
        let lines = self.head[at..].iter().filter(|line| !line.is_comment());
        lines.take(SAMPLE_ROWS).map(|line| Cells::of(&line.text, separator)).collect()
    }

    fn obey(&self, columns: &mut [Column]) {
        for order in self.overrides {
            // An exact name leaves alone the columns that differ from it only in their units.
            let exact = columns.iter().any(|column| column.name == order.header);
            let meant = |column: &&mut Column| if exact { column.name == order.header } else { order.names(column) };
            columns.iter_mut().filter(meant).for_each(|column| column.obey(order));
        }
    }

    fn header_at(&self, at: usize, separator: Separator) -> Result<Layout, Option<Miss>> {
        let header = self.cells(at, separator);
        if !(2..=MAX_COLUMNS).contains(&header.len())
            || header.iter().filter(|cell| is_datum(cell)).count() * 2 >= header.len()
        {
            return Err(None);
        }
        let groups = self.groups_above(at, &header, separator);
        let joined = header.iter().zip(&groups).map(|(name, group)| format!("{group} {name}"));
        let keys: Vec<String> = header
            .iter()
            .flat_map(|name| [key(name), key(&without_brackets(name))])
            .chain(joined.map(|name| key(&name)))
            .collect();
        let source = Source::of(&keys, &self.opening[..at.min(self.opening.len())].concat());
        let mut columns = name_columns(&header, &groups, source);

        let is_subheading =
            |below: &usize| *below < self.head.len() && is_subheading(&self.head[*below], separator, &columns);
        let first = at + 1 + (at + 1..).take(MAX_SUBHEADINGS).take_while(is_subheading).count();
        let subheadings: Vec<Cells> = (at + 1..first).map(|below| self.cells(below, separator)).collect();
        let units = subheadings.iter().find(|row| has_unit(row, &columns)).or(subheadings.first());
        if let Some(units) = units {
            columns.iter_mut().for_each(|column| column.state_unit(units.get(column.index)));
        }
        // A logger marks the values that are samples, which it takes as the row's period ends.
        for column in &mut columns {
            if subheadings.iter().any(|row| row.get(column.index) == "Smp") {
                column.at = Some(DAY_MILLIS);
            }
        }
        self.obey(&mut columns);
        for column in columns.iter_mut().filter(|column| column.told && column.unit == Stated::Nothing) {
            let unit = units
                .zip(column.role().data_type())
                .and_then(|(row, data_type)| Unit::parse(row.get(column.index), data_type));
            column.unit = unit.map_or(Stated::Nothing, Stated::Unit);
        }

        let known_columns = columns.iter().filter(|column| column.is_known()).count();
        let line = self.head[at].number;
        let heads_data = |row: &Cells| row.len() == header.len() && row.iter().any(is_datum);
        let is_table = first < self.head.len() && heads_data(&self.cells(first, separator));
        let is_prose = !separator.is_char() && !is_table;
        let miss =
            |reason: String| (is_table || (known_columns > 0 && !is_prose)).then_some(Miss { known_columns, reason });
        let names = || listed(header.iter().map(quoted));
        if !has_readings(&columns) {
            let remedy = "name one with --column 'HEADER=type:unit', such as --column 'T1=temperature:°C'";
            return Err(miss(format!(
                "none of the columns on line {line} is a type that we know ({}): {remedy}",
                names()
            )));
        }
        let rows = self.rows_from(first, separator);
        let Some(timing) = Timing::choose(&columns, &rows).filter(|timing| timing.read(&header).is_none()) else {
            return Err(miss(match (rows.first(), find(&columns, Role::Time)) {
                (None, _) => format!("the header on line {line} has no rows under it"),
                (Some(row), Some(time)) => format!(
                    "cannot read a date in {} of the column {}: write times as 2024-01-31 13:45, or name the date's \
                     column with --column 'HEADER=time'",
                    quoted(row.get(time.index)),
                    quoted(&time.name)
                ),
                (Some(_), None) => format!(
                    "none of the columns on line {line} gives the day ({}): name it with --column 'HEADER=time', or \
                     its parts with year, month, day and hour",
                    names()
                ),
            }));
        };
        let fitting = rows.iter().filter(|row| (row.filled_len()..=row.len()).contains(&header.len())).count();
        Ok(Layout {
            source,
            separator,
            fits: fitting * 2 >= rows.len(),
            first_line: self.head[first - 1].number + 1,
            width: header.len(),
            header: Some((line, header)),
            columns,
            timing,
            title: (0..at).map(|above| self.cells(above, separator)).collect(),
        })
    }

    /// The upper halves of a header that has two rows, or nothing.
    fn groups_above(&self, at: usize, header: &Cells, separator: Separator) -> Vec<String> {
        let adjoins = at > 0 && self.head[at - 1].number + 1 == self.head[at].number;
        let adjoins = adjoins
            && match separator {
                Separator::Char(_) => true,
                Separator::Blanks => false,
                // Prose has single blanks.
                Separator::Fixed(_) => self.head[at - 1].text.contains("   "),
            };
        let above = if adjoins { self.cells(at - 1, separator) } else { Cells::default() };
        let filled = above.iter().filter(|cell| !cell.is_empty()).count();
        let is_title = filled == 1 && !above.get(0).is_empty();
        if above.len() + 1 < header.len() || is_title || above.iter().any(is_datum) {
            return Vec::new();
        }
        // In a sparse row, each name spans the empty cells after it.
        let spans = separator.is_char() && filled * 2 <= header.len();
        let mut group = "";
        let groups = (0..header.len()).map(|index| {
            group = if spans && above.get(index).is_empty() { group } else { above.get(index) };
            group.to_owned()
        });
        groups.collect()
    }
}

fn name_columns(header: &Cells, groups: &[String], source: &'static Source) -> Vec<Column> {
    let read = |(index, name): (usize, &str)| {
        let Some(group) = groups.get(index).filter(|group| !group.is_empty()) else {
            return Column::read(index, name, source);
        };
        let mut joined = Column::read(index, format!("{group} {name}").trim(), source);
        let is_alone = header.iter().filter(|other| *other == name).count() == 1;
        match qualifier(group) {
            _ if joined[0].is_known() => joined,
            None if is_alone => Column::read(index, name, source),
            meaning => {
                joined[0].entry = Entry::plain(Role::Ignored(meaning.unwrap_or("")));
                joined
            }
        }
    };
    header.iter().enumerate().flat_map(read).collect()
}

fn has_unit(row: &Cells, columns: &[Column]) -> bool {
    columns.iter().any(|column| {
        column.role().data_type().is_some_and(|data_type| Unit::parse(row.get(column.index), data_type).is_some())
    })
}

fn is_subheading(line: &Line, separator: Separator, columns: &[Column]) -> bool {
    let row = Cells::of(&uncommented(line), separator);
    let no_time = find(columns, Role::Time).is_some_and(|time| key(row.get(time.index)).is_empty());
    !line.too_long && !row.iter().any(is_datum) && (no_time || has_unit(&row, columns))
}

impl From<Option<String>> for Error {
    fn from(reason: Option<String>) -> Self {
        Self::NoTable(reason.unwrap_or_else(|| {
            "found no header and no format that we know: name the columns, by header or by number, as in \
             --column '#1=time' --column '#2=temperature:°C'"
                .to_owned()
        }))
    }
}
