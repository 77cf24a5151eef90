//! A derived series over a range, made by merging its inputs in time order.

use std::collections::VecDeque;

use super::{PAIRING_MILLIS, compute, inputs_of};
use crate::weather::{DataType, Point, TimeRange};

/// Holds one run of points of each input at a time, and says when it needs the next.
pub struct Deriver {
    target: DataType,
    elevation: Option<f64>,
    range: TimeRange,
    /// The leading one first. A target that can be measured too is the last.
    inputs: Vec<Input>,
}

struct Input {
    data_type: DataType,
    /// The last point that the merge has passed.
    passed: Option<Point>,
    ahead: VecDeque<Point>,
    has_ended: bool,
}

impl Input {
    /// Moves past every point up to `time`. False if it cannot tell yet which point follows.
    fn pass(&mut self, time: i64, mut each: impl FnMut(Point)) -> bool {
        while let Some(&point) = self.ahead.front().filter(|point| point.millis() <= time) {
            each(point);
            self.passed = self.ahead.pop_front();
        }
        self.has_ended || !self.ahead.is_empty()
    }

    fn neighbours(&self) -> impl Iterator<Item = Point> {
        self.passed.into_iter().chain(self.ahead.front().copied())
    }

    /// Of two that are equally near, the earlier.
    fn nearest(&self, time: i64) -> Option<Point> {
        self.neighbours().min_by_key(|point| (point.millis() - time).abs())
    }
}

impl Deriver {
    /// A target that can be measured gets its measured readings, and computed ones where there are none.
    pub fn new(target: DataType, elevation: Option<f64>, range: TimeRange) -> Self {
        let types = inputs_of(target).chain(Some(target).filter(|target| !target.is_derived()));
        let input = |data_type| Input { data_type, passed: None, ahead: VecDeque::new(), has_ended: false };
        Self { target, elevation, range, inputs: types.map(input).collect() }
    }

    /// The types to read. [`Self::advance`] and [`Self::supply`] know them by their places here.
    pub fn inputs(&self) -> impl Iterator<Item = DataType> {
        self.inputs.iter().map(|input| input.data_type)
    }

    /// The range to read them in. With these margins, a value is the same whatever range it is seen through.
    pub fn reach(&self) -> TimeRange {
        TimeRange {
            from: (self.range.from - 2 * PAIRING_MILLIS).max(TimeRange::ALL.from),
            to: (self.range.to + 2 * PAIRING_MILLIS).min(TimeRange::ALL.to),
        }
    }

    /// Gives an input its next points. None means that it has no more.
    pub fn supply(&mut self, input: usize, points: Option<&[Point]>) {
        self.inputs[input].ahead.extend(points.unwrap_or_default());
        self.inputs[input].has_ended = points.is_none();
    }

    /// Adds points to `out`, in time order, until an input runs dry. Returns that input, or none at the end.
    pub fn advance(&mut self, out: &mut Vec<Point>) -> Option<usize> {
        let (target, range) = (self.target, self.range);
        let mut emit = |point: Point| out.extend((range.from..range.to).contains(&point.millis()).then_some(point));
        let (leader, others) = self.inputs.split_first_mut()?;
        loop {
            if leader.ahead.len() < 2 && !leader.has_ended {
                return Some(0);
            }
            let lead = leader.ahead.front().copied();
            let time = lead.map_or(i64::MAX, |lead| lead.millis());
            for (place, input) in others.iter_mut().enumerate() {
                let is_ready = match input.data_type == target {
                    true => input.pass(time, &mut emit),
                    false => lead.is_none() || input.pass(time, drop),
                };
                if !is_ready {
                    return Some(place + 1);
                }
            }
            let lead = leader.ahead.pop_front()?;
            let next = leader.ahead.front().map(Point::millis);
            // Of several values for one instant, the last counts.
            if next == Some(time) {
                continue;
            }
            let previous = leader.passed.replace(lead).map(|point| point.millis());
            // A measured reading stands in for the one leading reading that is nearest to it.
            let stands_in = |measured: Point| {
                (measured.millis() - time).abs() <= PAIRING_MILLIS
                    && previous.is_none_or(|previous| 2 * measured.millis() > previous + time)
                    && next.is_none_or(|next| 2 * measured.millis() <= time + next)
            };
            if !others.iter().any(|input| input.data_type == target && input.neighbours().any(stands_in)) {
                let nearest = |base| match leader.data_type.base() == base {
                    true => Some(lead),
                    false => others.iter().find(|input| input.data_type.base() == base)?.nearest(time),
                };
                compute(target, lead, self.elevation, nearest).into_iter().for_each(&mut emit);
            }
        }
    }
}
