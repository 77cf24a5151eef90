//! Statements, as parsed.

use jiff::tz::TimeZone;
use regex_lite::Regex;

use super::TAG;
use crate::weather::{DataType, Time, TimeRange};

pub(super) const NANOS_PER_MILLI: i128 = 1_000_000;

#[derive(Debug)]
pub enum Statement {
    /// Clients send it before they write. Nothing is created.
    CreateDatabase,
    Show(Show),
    Select(Box<Select>),
}

#[derive(Debug)]
pub struct Show {
    pub topic: Topic,
    /// False if it asks about a measurement or a tag that we do not have.
    pub can_match: bool,
    pub stations: StationFilter,
    pub page: Page,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Databases,
    RetentionPolicies,
    Measurements,
    FieldKeys,
    TagKeys,
    TagValues,
    Series,
}

#[derive(Debug)]
pub struct Select {
    pub(super) columns: Vec<Column>,
    /// False if it reads from another measurement than ours.
    pub can_match: bool,
    pub stations: StationFilter,
    pub(super) bounds: Bounds,
    pub(super) interval: Option<Interval>,
    /// Whether each station is a series of its own. Otherwise they are pooled.
    pub by_station: bool,
    pub(super) fill: Fill,
    pub descending: bool,
    pub rows: Page,
    pub series: Page,
    pub zone: TimeZone,
}

#[derive(Clone, Debug)]
pub(super) struct Column {
    pub alias: Option<String>,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub(super) enum Content {
    Value(Expression),
    Station,
    /// `*`, or a function of it, until [`Select::expand_wildcards`].
    Wildcard(Option<Function>),
}

#[derive(Clone, Debug)]
pub(super) enum Expression {
    Number(f64),
    Operand(Operand),
    Arithmetic(Box<Expression>, char, Box<Expression>),
}

/// A field, or a function of one.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Operand {
    pub function: Option<Function>,
    pub field: String,
    /// None for a field that is not a type. As in InfluxDB, it has no data.
    pub data_type: Option<DataType>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    Mean,
    Min,
    Max,
    Sum,
    Count,
    First,
    Last,
    Stddev,
    Spread,
}

/// `from` is inclusive and `to` exclusive, both in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bounds {
    pub from: Option<i128>,
    pub to: Option<i128>,
}

/// `GROUP BY time(step, offset)`, in milliseconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Interval {
    pub step: i64,
    pub offset: i64,
}

/// What a window with no readings shows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fill {
    Null,
    /// The row is left out.
    None,
    Previous,
    Linear,
    Number(f64),
}

/// `LIMIT` and `OFFSET`, or their twins for series.
#[derive(Clone, Copy, Debug)]
pub struct Page {
    pub offset: usize,
    pub limit: usize,
}

/// The part of `WHERE` that is about the station.
#[derive(Debug)]
pub enum StationFilter {
    Is(String),
    Matches(Regex),
    Not(Box<StationFilter>),
    All(Vec<StationFilter>),
    Any(Vec<StationFilter>),
}

impl StationFilter {
    pub fn admits(&self, station: &str) -> bool {
        match self {
            Self::Is(id) => id == station,
            Self::Matches(pattern) => pattern.is_match(station),
            Self::Not(filter) => !filter.admits(station),
            Self::All(filters) => filters.iter().all(|filter| filter.admits(station)),
            Self::Any(filters) => filters.iter().any(|filter| filter.admits(station)),
        }
    }
}

impl Page {
    /// How many items must be known to fill the page.
    pub fn end(self) -> usize {
        self.offset.saturating_add(self.limit)
    }

    pub fn of<T>(self, items: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
        items.into_iter().skip(self.offset).take(self.limit)
    }
}

impl Function {
    pub(super) const ALL: [Self; 9] =
        [Self::Mean, Self::Min, Self::Max, Self::Sum, Self::Count, Self::First, Self::Last, Self::Stddev, Self::Spread];

    pub(super) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl Operand {
    pub fn new(function: Option<Function>, field: String) -> Self {
        Self { function, data_type: DataType::parse_any(&field).ok(), field }
    }
}

impl Expression {
    fn operands(&self) -> Vec<&Operand> {
        match self {
            Self::Number(_) => Vec::new(),
            Self::Operand(operand) => vec![operand],
            Self::Arithmetic(left, _, right) => {
                let mut operands = left.operands();
                operands.extend(right.operands());
                operands
            }
        }
    }

    /// NaN stands for null, and so passes through arithmetic. As in InfluxDB, dividing by zero gives zero.
    pub fn evaluate(&self, value_of: &impl Fn(&Operand) -> f64) -> f64 {
        match self {
            Self::Number(number) => *number,
            Self::Operand(operand) => value_of(operand),
            Self::Arithmetic(left, operator, right) => match (left.evaluate(value_of), right.evaluate(value_of)) {
                (left, right) if *operator == '+' => left + right,
                (left, right) if *operator == '-' => left - right,
                (left, right) if *operator == '*' => left * right,
                (left, right) if *operator == '%' => left % right,
                (left, 0.0) => left * 0.0,
                (left, right) => left / right,
            },
        }
    }
}

impl Content {
    pub fn operands(&self) -> Vec<&Operand> {
        if let Self::Value(expression) = self { expression.operands() } else { Vec::new() }
    }
}

impl Select {
    /// Each different one once.
    pub(super) fn operands(&self) -> Vec<&Operand> {
        let mut operands = Vec::new();
        for operand in self.columns.iter().flat_map(|column| column.content.operands()) {
            if !operands.contains(&operand) {
                operands.push(operand);
            }
        }
        operands
    }

    /// Whether its rows are functions of readings, and not the readings themselves.
    pub fn is_aggregate(&self) -> bool {
        self.columns.iter().any(|column| match &column.content {
            Content::Wildcard(function) => function.is_some(),
            content => content.operands().iter().any(|operand| operand.function.is_some()),
        })
    }

    /// The types that it reads, each with the functions asked of it.
    pub fn types(&self) -> Vec<(DataType, Vec<Function>)> {
        let mut types = std::collections::BTreeMap::<_, Vec<_>>::new();
        for operand in self.operands() {
            operand.data_type.inspect(|data_type| types.entry(*data_type).or_default().extend(operand.function));
        }
        types.into_iter().collect()
    }

    /// The times that it reads, in whole milliseconds.
    pub fn range(&self) -> TimeRange {
        let round_up = |nanos: i128| {
            let millis = (nanos + NANOS_PER_MILLI - 1).div_euclid(NANOS_PER_MILLI);
            millis.clamp(Time::MIN.millis().into(), Time::MAX.millis().into()) as i64
        };
        TimeRange {
            from: self.bounds.from.map_or(Time::MIN.millis(), round_up),
            to: self.bounds.to.map_or(Time::MAX.millis(), round_up),
        }
    }

    /// Whether its windows begin at the first reading, for want of a lower bound on the time.
    pub fn begins_with_the_readings(&self) -> bool {
        self.interval.is_some() && self.bounds.from.is_none()
    }

    pub fn has_wildcard(&self) -> bool {
        self.columns.iter().any(|column| matches!(column.content, Content::Wildcard(_)))
    }

    /// Puts a column for each of `types` in the place of each `*`, in order of name.
    pub fn expand_wildcards(&mut self, types: &[DataType]) {
        for column in std::mem::take(&mut self.columns) {
            let Content::Wildcard(function) = column.content else {
                self.columns.push(column);
                continue;
            };
            let mut fields: Vec<_> = types.iter().map(DataType::to_string).collect();
            fields.extend((function.is_none() && !self.by_station).then(|| TAG.to_owned()));
            fields.sort();
            let prefix = function.map(|function| column.alias.unwrap_or_else(|| function.name()));
            self.columns.extend(fields.into_iter().map(|field| Column {
                alias: prefix.as_ref().map(|prefix| format!("{prefix}_{field}")),
                content: match field.as_str() {
                    TAG => Content::Station,
                    _ => Content::Value(Expression::Operand(Operand::new(function, field))),
                },
            }));
        }
    }

    /// A column with no alias is named after its operands, and numbered if that name is taken.
    pub(super) fn column_names(&self) -> Vec<String> {
        let mut names = vec!["time".to_owned()];
        for column in &self.columns {
            let name_of = |operand: &Operand| operand.function.map_or_else(|| operand.field.clone(), Function::name);
            let stem = match &column.content {
                Content::Station => TAG.to_owned(),
                content => content.operands().into_iter().map(name_of).collect::<Vec<_>>().join("_"),
            };
            let is_free = |name: &String| {
                !names.contains(name) && self.columns.iter().all(|other| other.alias.as_ref() != Some(name))
            };
            let mut candidates = std::iter::once(stem.clone()).chain((1..).map(|number| format!("{stem}_{number}")));
            names.extend(column.alias.clone().or_else(|| candidates.find(is_free)));
        }
        names
    }
}
