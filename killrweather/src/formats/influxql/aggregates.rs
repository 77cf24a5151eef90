//! InfluxQL's functions, from the summaries and readings of one station or of several pooled.

use std::collections::BTreeMap;

use super::series::{Epoch, Series};
use super::statement::{Fill, NANOS_PER_MILLI, Operand};
use super::{Function, Select, Windows};
use crate::weather::{Bucket, DataType, Invalid, Kind, Point};

/// A mean of directions shorter than this is rounding error: they cancel.
const SHORTEST_RESULTANT: f64 = 1e-6;

/// A time in milliseconds, and the value then.
type Sample = (i64, f64);

/// The figures of one series.
pub struct Aggregates<'a> {
    select: &'a Select,
    windows: &'a Windows,
    /// By type, and place of the window.
    figures: BTreeMap<(DataType, usize), Figures>,
}

/// What is known of one type in one window. NaN stands for null.
#[derive(Default)]
struct Figures {
    count: f64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
    /// For directions: the sum of their unit vectors, east and north.
    resultant: (f64, f64),
    sum: f64,
    min: Option<Sample>,
    max: Option<Sample>,
    first: Option<Sample>,
    last: Option<Sample>,
}

impl Function {
    /// Whether it needs more of a summary than the count, the mean and the sum.
    pub fn needs_spread(self, data_type: DataType) -> bool {
        // Directions are pooled by the length of their mean, which their deviation gives.
        matches!(
            (self, data_type.kind()),
            (Self::Min | Self::Max | Self::Stddev | Self::Spread, _) | (Self::Mean, Kind::Direction)
        )
    }
}

/// Of equals, the new one is not taken.
fn keep_best<K: PartialOrd>(best: &mut Option<Sample>, new: Sample, rank: impl Fn(Sample) -> K) {
    *best = best.filter(|best| rank(*best) >= rank(new)).or(Some(new));
}

impl Figures {
    fn add_bucket(&mut self, bucket: &Bucket, kind: Kind) {
        let (count, mean) = (bucket.count as f64, bucket.mean.unwrap_or(f64::NAN));
        let stddev = bucket.spread.and_then(|spread| spread.stddev).unwrap_or(0.0);
        if kind == Kind::Direction && bucket.mean.is_some() {
            let length = count * (-stddev.to_radians().powi(2) / 2.0).exp();
            let (east, north) = mean.to_radians().sin_cos();
            self.resultant = (self.resultant.0 + length * east, self.resultant.1 + length * north);
        }
        let (share, step) = (count / (self.count + count), mean - self.mean);
        self.squares += stddev * stddev * count + step * step * self.count * share;
        self.mean += step * share;
        self.count += count;
        self.sum += bucket.sum.unwrap_or(f64::NAN);
        if let Some(spread) = bucket.spread {
            keep_best(&mut self.min, (spread.low.at, spread.low.value), |(time, value)| (-value, -time));
            keep_best(&mut self.max, (spread.high.at, spread.high.value), |(time, value)| (value, -time));
        }
    }

    /// The reading that a function picks, if it is one that picks.
    fn selected(&self, function: Function) -> Option<Sample> {
        match function {
            Function::Min => self.min,
            Function::Max => self.max,
            Function::First => self.first,
            Function::Last => self.last,
            _ => None,
        }
    }

    /// None if there are no readings for it.
    fn value(&self, function: Function, kind: Kind) -> Option<f64> {
        let (east, north) = self.resultant;
        let length = Some(east.hypot(north) / self.count).filter(|length| *length >= SHORTEST_RESULTANT);
        let value = match (function, kind) {
            (Function::Min | Function::Max | Function::First | Function::Last, _) => {
                return self.selected(function).map(|(_, value)| value);
            }
            (Function::Count, _) => self.count,
            (Function::Sum, _) => self.sum,
            (Function::Spread, _) => self.max?.1 - self.min?.1,
            (Function::Mean, Kind::Direction) => {
                length.map_or(f64::NAN, |_| ((east.atan2(north).to_degrees() * 1e9).round() / 1e9).rem_euclid(360.0))
            }
            (Function::Stddev, Kind::Direction) => {
                length.map_or(f64::NAN, |it| (-2.0 * it.ln()).abs().sqrt().to_degrees())
            }
            (Function::Mean, _) => self.mean,
            // InfluxDB's is that of a sample, and our summaries' that of the population.
            (Function::Stddev, _) => (self.squares / (self.count - 1.0)).sqrt(),
        };
        (self.count > 0.0).then_some(value)
    }
}

impl<'a> Aggregates<'a> {
    pub fn new(select: &'a Select, windows: &'a Windows) -> Self {
        Self { select, windows, figures: BTreeMap::new() }
    }

    /// Takes in one of [`Windows::summaries`].
    pub fn add_summary(&mut self, data_type: DataType, buckets: &[Bucket]) {
        for bucket in buckets {
            let place = self.windows.place_of(bucket.start);
            self.figures.entry((data_type, place)).or_default().add_bucket(bucket, data_type.kind());
        }
    }

    /// Takes in readings that may be the first or the last of their window. Of two at one time, the larger counts.
    pub fn add_readings(&mut self, data_type: DataType, points: &[Point]) {
        for point in points {
            let figures = self.figures.entry((data_type, self.windows.place_of(point.millis()))).or_default();
            keep_best(&mut figures.first, (point.millis(), point.value), |(time, value)| (-time, value));
            keep_best(&mut figures.last, (point.millis(), point.value), |sample| sample);
        }
    }

    /// How many values it holds.
    pub fn size(&self) -> usize {
        self.figures.len()
    }

    /// None if it has no rows. `room` is the most values that it may have.
    pub fn finish(self, epoch: Epoch, room: usize) -> Result<Option<Series>, Invalid> {
        if self.figures.is_empty() {
            return Ok(None);
        }
        let (select, operands) = (self.select, self.select.operands());
        Series::check_size(self.windows.starts.len() * operands.len(), room)?;
        let columns: Vec<_> = operands.iter().map(|operand| self.column(operand)).collect();
        let mut places: Vec<_> =
            (0..self.windows.starts.len()).filter(|place| columns.iter().any(|it| it[*place].is_some())).collect();
        if select.descending {
            places.reverse();
        }
        let absent = if let Fill::Number(number) = select.fill { number } else { f64::NAN };
        let row = |place: usize| {
            let value_of = |operand: &Operand| {
                let column = operands.iter().position(|known| *known == operand);
                column.and_then(|column| columns[column][place]).unwrap_or(absent)
            };
            select.row(epoch, self.row_time(&operands, place), "", &value_of)
        };
        select.series_of(select.rows.of(places).map(row), room)
    }

    /// In nanoseconds. With no windows, a lone `min`, `max`, `first` or `last` has the time of its reading.
    fn row_time(&self, operands: &[&Operand], place: usize) -> i128 {
        let selected = || {
            let [Operand { function: Some(function), data_type: Some(data_type), .. }] = operands else { return None };
            self.figures.get(&(*data_type, place))?.selected(*function)
        };
        let millis =
            if self.select.interval.is_some() { Some(self.windows.starts[place]) } else { selected().map(|it| it.0) };
        millis.map(|millis| i128::from(millis) * NANOS_PER_MILLI).or(self.select.bounds.from).unwrap_or(0)
    }

    /// One operand's value in each window, with the gaps filled. None is no row, and NaN a row with null.
    fn column(&self, operand: &Operand) -> Vec<Option<f64>> {
        let value = |place| {
            let data_type = operand.data_type?;
            self.figures.get(&(data_type, place))?.value(operand.function?, data_type.kind())
        };
        let mut values: Vec<_> = (0..self.windows.starts.len()).map(value).collect();
        let Some(first) = values.iter().position(Option::is_some) else { return values };
        let from = if self.select.begins_with_the_readings() { first } else { 0 };
        let is_count = operand.function == Some(Function::Count);
        let fill = if is_count && self.select.fill == Fill::Null { Fill::Number(0.0) } else { self.select.fill };
        fill_gaps(&mut values[from..], fill, self.select.descending, is_count);
        values
    }
}

/// As in InfluxDB, "previous" means the row above, which is the later one when rows are in descending order.
fn fill_gaps(values: &mut [Option<f64>], fill: Fill, descending: bool, is_whole: bool) {
    let mut start = 0;
    while start < values.len() {
        let end = start + values[start..].iter().take_while(|value| value.is_none()).count();
        let known = |place: Option<usize>| place.and_then(|place| *values.get(place)?).unwrap_or(f64::NAN);
        let (before, after) = (known(start.checked_sub(1)), known(Some(end)));
        for (steps, value) in (1..).zip(&mut values[start..end]) {
            let between = before + (after - before) * f64::from(steps) / (end - start + 1) as f64;
            *value = match fill {
                Fill::None => None,
                Fill::Null => Some(f64::NAN),
                Fill::Previous => Some(if descending { after } else { before }),
                Fill::Linear => Some(between),
                Fill::Number(number) => Some(number),
            }
            .map(|value| if is_whole { value.trunc() } else { value });
        }
        start = end + 1;
    }
}
