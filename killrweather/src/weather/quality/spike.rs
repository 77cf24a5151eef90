//! Finds readings that jump away from a series and jump back.
//!
//! A front or a storm jumps once and then recovers slowly, so one jump alone is not doubted unless
//! it is far beyond what weather does.

use std::ops::Range;

use super::Check;
use super::stuck::runs;
use super::track::{Track, above_or_below, hours_between, quantile};
use super::witnesses::Witnesses;
use crate::weather::{DataType, Point};

/// A spike is at least this many times the upper quartile of the series' roughness.
const TIMES_ROUGHNESS: f64 = 3.5;
/// With fewer readings than this, a series' own spread is not known.
const MIN_READINGS: usize = 24;
/// A sensor that drops out repeats one wrong value, for up to this long.
const MAX_DROPOUT_HOURS: f64 = 4.0;
/// A shift is at least this many times the upper quartile of the series' changes.
const TIMES_CHANGE: f64 = 6.0;
const MAX_SHIFT_HOURS: f64 = 24.0;
/// A jump this many times the least shift is doubted even if the series never jumps back.
const TIMES_SHIFT_ALONE: f64 = 4.0;
/// The most jumps that are looked into at once, which bounds the work that noise can cause.
const MAX_JUMPS: usize = 200;

pub fn check(tracks: &mut [Track<'_>]) {
    let others = Witnesses::among(tracks);
    for track in tracks {
        let Some(least) = track.limits.spike else { continue };
        let witnesses = if track.data_type == DataType::TEMPERATURE { others } else { Witnesses::default() };
        spikes(track, least, witnesses);
        if track.limits.is_smooth {
            shifts(track, least, witnesses);
        }
    }
}

/// Marks a reading, or a run of equal ones, that stands out from those on both sides.
fn spikes(track: &mut Track<'_>, least: f64, witnesses: Witnesses<'_>) {
    let points = track.points;
    let roughness = points.windows(3).map(|three| (three[1].value - (three[0].value + three[2].value) / 2.0).abs());
    let own = upper_quartile(roughness).map_or(1.5 * least, |roughness| TIMES_ROUGHNESS * roughness);
    // The last two readings that were not spikes.
    let (mut earlier, mut previous): (Option<Point>, Option<Point>) = (None, None);
    for run in runs(points) {
        let (first, last) = (points[run.start], points[run.end - 1]);
        if let (Some(before), Some(&after)) = (previous, points.get(run.end))
            && (first.value - before.value).abs() > least / 4.0
            && hours_between(first, last) <= MAX_DROPOUT_HOURS
        {
            let apart = hours_between(before, first).max(hours_between(last, after));
            let limit = own.max(least * (0.8 + 0.2 * apart).max(apart).min(8.0));
            let size = spike_size([earlier, points.get(run.end + 1).copied()], [before, first, last, after], limit);
            let stands_out = size.abs() >= limit && (track.limits.is_smooth || size > 0.0 || is_temperature(track));
            // A plateau before a front must not pass for a dropout, which is abrupt at both ends.
            let is_abrupt = || [before, after].iter().all(|side| (first.value - side.value).abs() >= 0.8 * limit);
            if stands_out && (run.len() == 1 || is_abrupt()) && !witnesses.confirm(before, first) {
                let size = first.value - (before.value + after.value) / 2.0;
                let why = format!("{} {} the readings on both sides", track.show(size.abs()), above_or_below(size));
                track.mark(run, Check::Spike, why);
                continue;
            }
        }
        earlier = if run.len() > 1 { Some(points[run.end - 2]) } else { previous };
        previous = Some(last);
    }
}

fn is_temperature(track: &Track<'_>) -> bool {
    track.data_type.unit() == DataType::TEMPERATURE.unit()
}

/// How far the run from `first` to `last` stands out from the series' course, or 0 if it does not
/// on both sides. `outer` are the readings beyond `before` and `after`.
fn spike_size(outer: [Option<Point>; 2], [before, first, last, after]: [Point; 4], limit: f64) -> f64 {
    // The change to expect from `a` to `b`, if the course from `from` to `to` went on.
    let carried = |from: Point, to: Point, a, b| {
        (to.value - from.value) * (hours_between(a, b) / hours_between(from, to)).min(1.0)
    };
    let lead_in = outer[0].map_or(0.0, |earlier| carried(earlier, before, before, first));
    let lead_out = outer[1].map_or(0.0, |later| carried(after, later, last, after));
    let trend = ((lead_in + lead_out) / 2.0).clamp(-limit, limit);
    let (rise, fall) = (first.value - before.value - trend, last.value - after.value + trend);
    let (smaller, larger) = (rise.abs().min(fall.abs()), rise.abs().max(fall.abs()));
    if (rise > 0.0) != (fall > 0.0) || smaller < 0.4 * larger {
        return 0.0;
    }
    // A peak that the readings on both sides lead up to, such as a storm's low pressure, is real.
    let sign = rise.signum();
    let approach = (sign * lead_in).min(-sign * lead_out).max(0.0);
    sign * ((smaller + larger) / 2.0 - 2.0 * approach).max(0.0)
}

/// Marks a stretch that begins with a jump away from the series' usual level, and ends with one back.
fn shifts(track: &mut Track<'_>, least: f64, witnesses: Witnesses<'_>) {
    let sound: Vec<_> = (0..track.points.len()).filter(|&at| track.check_at(at) != Some(Check::Spike)).collect();
    let points: Vec<_> = sound.iter().map(|&at| track.points[at]).collect();
    let changes = points.windows(2).map(|pair| (pair[1].value - pair[0].value).abs());
    let own = upper_quartile(changes).map_or(2.0 * least, |change| TIMES_CHANGE * change);
    // The jump to a reading, as a multiple of the least that counts.
    let jump = |at: usize| {
        let (before, after) = (points[at - 1], points[at]);
        (after.value - before.value) / own.max(least * (1.1 + 1.5 * hours_between(before, after)))
    };
    let change = |at: usize| points[at].value - points[at - 1].value;
    // One step of a steep slope is no jump, and a sensor that comes unstuck jumps to the truth.
    let is_slope = |at: usize| {
        [at - 1, at + 1].iter().any(|&next| (1..points.len()).contains(&next) && change(next) / change(at) > 0.5)
    };
    let is_jump =
        |&at: &usize| jump(at).abs() >= 1.0 && !is_slope(at) && track.check_at(sound[at - 1]) != Some(Check::Stuck);
    let jumps: Vec<_> = (1..points.len()).filter(is_jump).collect();
    if jumps.is_empty() {
        return;
    }
    let level = |range: Range<usize>| {
        quantile(&mut points[range].iter().map(|point| point.value).collect::<Vec<_>>(), 0.5).unwrap_or_default()
    };
    let usual = level(0..points.len());
    let mut judged = 0;
    for (nth, &start) in jumps.iter().enumerate().take(MAX_JUMPS) {
        let (before, first) = (points[start - 1], points[start]);
        if start <= judged || witnesses.confirm(before, first) {
            continue;
        }
        let reach = start + points[start..].partition_point(|&point| hours_between(first, point) <= MAX_SHIFT_HOURS);
        let mut later = jumps[nth + 1..].iter().copied().take_while(|&at| at <= reach);
        let back = later.find(|&at| (0.5..=2.0).contains(&(-change(at) / change(start))));
        let has_returned = |&at: &usize| (points[at].value - before.value) / change(start) < 0.5;
        let alone =
            || (jump(start).abs() >= TIMES_SHIFT_ALONE).then(|| (start..reach).find(has_returned).unwrap_or(reach));
        let Some(end) = back.or_else(alone) else { continue };
        // Otherwise this is the jump that ends a shift, and the next one starts another.
        let departure = (level(start..end) - usual) / change(start);
        if departure > if end - start > points.len() / 8 { 0.5 } else { 0.0 } {
            let direction = if change(start) > 0.0 { "up" } else { "down" };
            let why = format!("jumps {direction} by {} at once, faster than weather", track.show(change(start).abs()));
            track.mark(sound[start]..sound[end - 1] + 1, Check::Spike, why);
            judged = end;
        }
    }
}

fn upper_quartile(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    if values.len() < MIN_READINGS { None } else { quantile(&mut values, 0.75) }
}
