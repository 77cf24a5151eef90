//! The checks that need only the station's own readings.

use super::limits::ORDERS;
use super::track::{Track, indexes};
use super::{Check, Flag, Stage, spike, stuck};
use crate::weather::{DataType, Point, TimeRange};

/// The flags of one UTC day. `series` must hold the readings within [`Stage::margin`] of it; any
/// beyond are ignored, so the flags do not depend on how much was read.
pub fn check_own(series: &[(DataType, Vec<Point>)], day: TimeRange) -> Vec<Flag> {
    let window = Stage::Own.around(day);
    let mut tracks: Vec<_> =
        series.iter().map(|(data_type, points)| Track::new(*data_type, &points[indexes(points, window)])).collect();
    tracks.retain(|track| !track.points.is_empty());
    tracks.iter_mut().for_each(range);
    stuck::check(&mut tracks);
    spike::check(&mut tracks);
    inconsistent(&mut tracks, day);
    tracks.iter().flat_map(|track| track.flags(day)).collect()
}

fn range(track: &mut Track<'_>) {
    let (range, mut start) = (track.limits.range.clone(), 0);
    for run in track.points.chunk_by(|a, b| range.contains(&a.value) == range.contains(&b.value)) {
        let value = run[0].value;
        if !range.contains(&value) {
            let (side, bound) = if value > *range.end() { ("above", range.end()) } else { ("below", range.start()) };
            let why = format!("{} is {side} the limit of {}", track.show(value), track.show(*bound));
            track.mark(start..start + run.len(), Check::Range, why);
        }
        start += run.len();
    }
}

/// Compares readings of the same instant. One that another check has marked proves nothing.
fn inconsistent(tracks: &mut [Track<'_>], day: TimeRange) {
    for order in ORDERS {
        let find = |data_type| tracks.iter().position(|track| track.data_type == data_type);
        let (Some(lower), Some(upper)) = (find(order.lower), find(order.upper)) else { continue };
        let (blamed, other, sign, side) =
            if order.blames_upper { (upper, lower, -1.0, "below") } else { (lower, upper, 1.0, "above") };
        let points = tracks[blamed].points;
        let within = indexes(points, day);
        // The reading before the day tells whether a flag goes on from there.
        for (at, point) in points.iter().enumerate().take(within.end).skip(within.start.saturating_sub(1)) {
            let excess = tracks[other].sound_value(point.millis()).map(|other| sign * (point.value - other));
            if let Some(excess) = excess.filter(|&excess| excess > order.tolerance) {
                let why =
                    format!("{} {side} the {} at that time", tracks[blamed].show(excess), tracks[other].data_type);
                tracks[blamed].mark(at..at + 1, Check::Inconsistent, why);
            }
        }
    }
}
