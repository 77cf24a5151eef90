//! The windows of `GROUP BY time(…)`, and the summaries that cover them.

use jiff::tz::{Offset, TimeZone};

use super::Select;
use super::statement::Interval;
use crate::weather::{Calendar, DAY_MILLIS, Every, HOUR_MILLIS, Invalid, MAX_BUCKETS, Time, TimeRange, offset_at};

const MAX_WINDOWS: usize = 100_000;
/// InfluxDB counts windows from 1 January 1970, a Thursday, and our calendar from the Monday after.
const THURSDAY_TO_MONDAY: i64 = 4 * DAY_MILLIS;

/// A statement with no `GROUP BY time(…)` has one window, its whole range.
pub struct Windows {
    range: TimeRange,
    /// In order. The first may lie before the range.
    pub(super) starts: Vec<i64>,
    /// Set if the windows are buckets of our own calendar, so that one summary can cover many.
    every: Option<Every>,
}

impl Windows {
    pub fn new(select: &Select, range: TimeRange) -> Result<Self, Invalid> {
        let Some(interval) = select.interval else { return Ok(Self { range, starts: vec![range.from], every: None }) };
        let is_ours = interval.offset == 0 && (interval.step <= HOUR_MILLIS || THURSDAY_TO_MONDAY % interval.step == 0);
        let every = is_ours.then_some(Every::step(interval.step));
        let mut calendar = every.map(|every| Calendar::new(every, select.zone.clone()));
        let (mut starts, mut time) = (Vec::new(), range.from);
        while time < range.to {
            if starts.len() == MAX_WINDOWS {
                let remedy = "use a longer GROUP BY time(…), or a shorter range";
                return Err(Invalid(format!("too many windows (over {MAX_WINDOWS}): {remedy}")));
            }
            let (start, end) =
                calendar.as_mut().map_or_else(|| window(interval, &select.zone, time), |it| it.bucket(time));
            starts.push(start);
            time = end;
        }
        Ok(Self { range, starts, every })
    }

    pub fn are_several(&self) -> bool {
        self.starts.len() > 1
    }

    /// The summaries to ask for. Each of their buckets is one window.
    pub fn summaries(&self) -> impl Iterator<Item = (TimeRange, Option<Every>)> {
        let each = if self.every.is_some() { MAX_BUCKETS } else { 1 };
        (0..self.starts.len()).step_by(each).map(move |first| {
            let to = self.starts.get(first + each).copied().unwrap_or(self.range.to);
            (TimeRange { from: self.starts[first].max(self.range.from), to }, self.every)
        })
    }

    /// The place of the window that holds `time`.
    pub(super) fn place_of(&self, time: i64) -> usize {
        self.starts.partition_point(|start| *start <= time).saturating_sub(1)
    }
}

/// The start and the end of the window that holds `time`. Windows follow the zone's clock.
fn window(Interval { step, offset }: Interval, zone: &TimeZone, time: i64) -> (i64, i64) {
    let start_of = |number: i64| {
        let local = number * step + offset;
        let clock = Offset::UTC.to_datetime(Time::clamped(local).timestamp());
        let instant = zone.to_timestamp(clock).ok().filter(|_| Time::from_millis(local).is_ok());
        instant.map_or(local, |instant| instant.as_millisecond())
    };
    let local = time + i64::from(offset_at(zone, time).seconds()) * 1000;
    let mut number = (local - offset).div_euclid(step);
    // Where the clocks go back, they show a time in a window that has already ended.
    while start_of(number + 1) <= time {
        number += 1;
    }
    (start_of(number).min(time), start_of(number + 1))
}
