//! A stretch of one series while it is being checked, and the marks that the checks leave on it.

use std::ops::Range;

use super::limits::Limits;
use super::{Check, Flag};
use crate::weather::{DataType, HOUR_MILLIS, Point, TimeRange};

pub struct Track<'a> {
    pub data_type: DataType,
    pub limits: Limits,
    pub points: &'a [Point],
    /// For each reading, its place in `reasons`.
    marks: Vec<Option<u32>>,
    reasons: Vec<(Check, String)>,
}

impl<'a> Track<'a> {
    pub fn new(data_type: DataType, points: &'a [Point]) -> Self {
        Self { data_type, limits: Limits::of(data_type), points, marks: vec![None; points.len()], reasons: Vec::new() }
    }

    /// Marks those of `readings` that no check has marked yet.
    pub fn mark(&mut self, readings: Range<usize>, check: Check, why: String) {
        for mark in &mut self.marks[readings] {
            mark.get_or_insert(self.reasons.len() as u32);
        }
        self.reasons.push((check, why));
    }

    pub fn check_at(&self, at: usize) -> Option<Check> {
        self.marks[at].map(|reason| self.reasons[reason as usize].0)
    }

    /// The value at exactly this time, if it is not marked.
    pub fn sound_value(&self, millis: i64) -> Option<f64> {
        let at = self.points.binary_search_by_key(&millis, Point::millis).ok()?;
        self.marks[at].is_none().then(|| self.points[at].value)
    }

    /// A value or a difference with its unit, for a reason.
    pub fn show(&self, value: f64) -> String {
        show(value, self.data_type)
    }

    /// The marks within `day` as flags. Consecutive readings that failed the same check make one.
    pub fn flags(&self, day: TimeRange) -> Vec<Flag> {
        let mut flags: Vec<Flag> = Vec::new();
        let within = indexes(self.points, day);
        for at in within.clone() {
            let Some((check, why)) = self.marks[at].map(|reason| &self.reasons[reason as usize]) else { continue };
            let continued = at > 0 && self.check_at(at - 1) == Some(*check);
            let time = self.points[at].stamp.time();
            match flags.last_mut() {
                Some(flag) if continued => (flag.last, flag.count) = (time, flag.count + 1),
                _ => flags.push(Flag {
                    data_type: self.data_type,
                    first: time,
                    last: time,
                    count: 1,
                    check: *check,
                    why: why.clone(),
                    continued,
                }),
            }
        }
        flags
    }
}

pub fn show(value: f64, data_type: DataType) -> String {
    let number = if value.abs() < 1e9 { ((value * 10.0).round() / 10.0).to_string() } else { format!("{value:.1e}") };
    format!("{number} {}", data_type.unit())
}

/// Where the readings within `range` are.
pub fn indexes(points: &[Point], range: TimeRange) -> Range<usize> {
    let before = |time| points.partition_point(|point| point.millis() < time);
    before(range.from)..before(range.to)
}

pub fn hours_between(earlier: Point, later: Point) -> f64 {
    (later.millis() - earlier.millis()) as f64 / HOUR_MILLIS as f64
}

/// The value that a `share` of `values` lie below. Reorders them.
pub fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    let rank = (values.len().checked_sub(1)? as f64 * share).round() as usize;
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}

pub fn above_or_below(difference: f64) -> &'static str {
    if difference > 0.0 { "above" } else { "below" }
}
