//! A chunk: its stats, and its points as two columns compressed with pco. Values come back bit for bit.

use pco::data_types::Number;
use pco::{ChunkConfig, DeltaSpec, ModeSpec};
use serde::{Deserialize, Serialize};

use super::{CHUNK_POINTS, CHUNK_STATS};
use crate::store::blob::FormatError;
use crate::weather::{Point, Stamp, Stats, scaled};

/// Far above any chunk that a series makes. It bounds what a damaged count can allocate.
const MAX_POINTS: usize = 1 << 20;
/// Letting pco choose how to take differences costs as much as compressing about this many values.
const MIN_POINTS_FOR_A_CHOICE: usize = 2048;
/// Sensors give decimals, which compress best as whole numbers.
const SCALES: [u32; 5] = [1, 10, 100, 1000, 10_000];

#[derive(Serialize, Deserialize)]
struct Columns<'a> {
    count: usize,
    /// A stamp is `origin` plus `stride` times its entry in `stamps`.
    origin: i64,
    stride: i64,
    stamps: &'a [u8],
    /// With a scale, `values` holds each value times the scale as an i32; without, as an f64.
    scale: Option<u32>,
    values: &'a [u8],
}

/// A counter's digest follows the rest, where a release that does not know of it never looks.
pub fn encode_stats(stats: &Stats) -> Vec<u8> {
    if stats.digest == 0 { CHUNK_STATS.encode(stats) } else { CHUNK_STATS.encode(&(stats, stats.digest)) }
}

pub fn decode_stats(blob: &[u8]) -> Result<Stats, FormatError> {
    let (mut stats, rest): (Stats, _) = postcard::take_from_bytes(CHUNK_STATS.open(blob)?.1)?;
    stats.digest = postcard::from_bytes(rest).unwrap_or_default();
    Ok(stats)
}

pub fn encode_points(points: &[Point]) -> Vec<u8> {
    let origin = points.first().map_or(0, |point| point.stamp.to_bits());
    let offsets = points.iter().map(|point| point.stamp.to_bits() - origin);
    let stride = offsets.clone().fold(0, greatest_common_divisor).max(1);
    let stamps = compress(&offsets.map(|offset| offset / stride).collect::<Vec<_>>(), DeltaSpec::TryConsecutive(1));
    let as_wholes =
        |scale: u32| points.iter().map(|point| scaled(point.value, scale.into())).collect::<Option<Vec<_>>>();
    let delta = if points.len() < MIN_POINTS_FOR_A_CHOICE { DeltaSpec::TryConsecutive(1) } else { DeltaSpec::Auto };
    let (scale, values) = match SCALES.into_iter().find_map(|scale| Some((scale, as_wholes(scale)?))) {
        Some((scale, wholes)) => (Some(scale), compress(&wholes, delta)),
        None => (None, compress(&points.iter().map(|point| point.value).collect::<Vec<_>>(), delta)),
    };
    CHUNK_POINTS.encode(&Columns { count: points.len(), origin, stride, stamps: &stamps, scale, values: &values })
}

pub fn decode_points(blob: &[u8]) -> Result<Vec<Point>, FormatError> {
    let Columns { count, origin, stride, stamps, scale, values } = postcard::from_bytes(CHUNK_POINTS.open(blob)?.1)?;
    let values: Vec<f64> = match scale {
        Some(scale) => decompress::<i32>(values, count)?.into_iter().map(|n| f64::from(n) / f64::from(scale)).collect(),
        None => decompress(values, count)?,
    };
    let mut points = Vec::with_capacity(count);
    for (strides, value) in decompress::<i64>(stamps, count)?.into_iter().zip(values) {
        let stamp = Stamp::from_bits(origin.wrapping_add(strides.wrapping_mul(stride))).filter(|_| value.is_finite());
        points.push(Point { stamp: stamp.ok_or(FormatError::Damaged("impossible reading"))?, value });
    }
    points.is_sorted_by_key(Point::millis).then_some(points).ok_or(FormatError::Damaged("times out of order"))
}

fn greatest_common_divisor(mut a: i64, mut b: i64) -> i64 {
    while a != 0 {
        (a, b) = (b % a, a);
    }
    b.abs()
}

fn compress<T: Number>(numbers: &[T], delta: DeltaSpec) -> Vec<u8> {
    let config = ChunkConfig::default().with_mode_spec(ModeSpec::Auto).with_delta_spec(delta);
    pco::standalone::simple_compress(numbers, &config).expect("pco fails only on a bad configuration")
}

fn decompress<T: Number + Default>(bytes: &[u8], count: usize) -> Result<Vec<T>, FormatError> {
    let mut numbers = vec![T::default(); count.min(MAX_POINTS)];
    match pco::standalone::simple_decompress_into(bytes, &mut numbers) {
        Ok(progress) if progress.n_processed == count => Ok(numbers),
        _ => Err(FormatError::Damaged("unreadable column")),
    }
}
