//! The newest readings of a series. While they are only appended to they stay packed, in as little as a byte
//! each and in the form that they are saved in, which is what lets a node keep many stations in memory.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::{Point, Stamp};

/// `value` as a whole number of `1 / scale`, if dividing that by `scale` gives back the very same bits.
pub fn scaled(value: f64, scale: f64) -> Option<i32> {
    let whole = (value * scale + 0.5f64.copysign(value)) as i32;
    ((f64::from(whole) / scale).to_bits() == value.to_bits()).then_some(whole)
}

const SCALE: f64 = 1e4;
const TENTH: i64 = 1000;
const MAX_PACKED_BYTES: usize = 21;
/// Enough that an outage or a burst does not change their median.
const RECENT_GAPS: usize = 15;

/// A value, mostly as its difference from the last decimal one.
#[derive(Serialize, Deserialize)]
enum Value {
    Tenths(i64),
    TenThousandths(i64),
    Exact(f64),
}

/// A stored format: the value, and by how much the step from the last stamp differs from the step before.
type Packed = (Value, i64);

/// A first byte below this is the tag of a [`Value`]. Any other is a whole point: the same step as before, and a rise of
/// as many tenths as the byte lies above [`NO_RISE`].
const VALUE_TAGS: u8 = 3;
const NO_RISE: u8 = 128;

fn as_one_byte(packed: &Packed) -> Option<u8> {
    let (Value::Tenths(tenths), 0) = packed else { return None };
    u8::try_from(tenths + i64::from(NO_RISE)).ok().filter(|byte| *byte >= VALUE_TAGS)
}

fn take_packed(bytes: &[u8]) -> Option<(Packed, &[u8])> {
    match bytes {
        [byte @ (VALUE_TAGS..), rest @ ..] => Some(((Value::Tenths(i64::from(*byte) - i64::from(NO_RISE)), 0), rest)),
        _ => postcard::take_from_bytes(bytes).ok(),
    }
}

fn take_packed_v1(bytes: &[u8]) -> Option<(Packed, &[u8])> {
    let ((change, value), rest) = postcard::take_from_bytes(bytes).ok()?;
    Some(((value, change), rest))
}

/// What the next point is packed against.
#[derive(Clone, Copy, Debug, Default)]
struct Last {
    stamp: i64,
    step: i64,
    decimal: i32,
    count: u32,
    value: f64,
    low: f64,
    high: f64,
}

impl Last {
    fn append(&mut self, point: Point, bytes: &mut Vec<u8>) {
        let packed = self.pack(point);
        match as_one_byte(&packed) {
            Some(byte) => bytes.push(byte),
            None => {
                let mut room = [0; MAX_PACKED_BYTES];
                bytes.extend_from_slice(postcard::to_slice(&packed, &mut room).expect("two numbers and a tag fit"));
            }
        }
    }

    fn pack(&mut self, point: Point) -> Packed {
        let step = point.stamp.to_bits() - self.stamp;
        let change = step - self.step;
        let value = scaled(point.value, SCALE).map_or(Value::Exact(point.value), |decimal| {
            let rise = i64::from(decimal) - i64::from(std::mem::replace(&mut self.decimal, decimal));
            if rise % TENTH == 0 { Value::Tenths(rise / TENTH) } else { Value::TenThousandths(rise) }
        });
        self.advance(step);
        self.note(point.value);
        (value, change)
    }

    fn unpack(&mut self, (value, change): Packed) -> Option<Point> {
        self.advance(self.step.wrapping_add(change));
        let mut risen = |rise: i64| {
            self.decimal = i64::from(self.decimal).checked_add(rise)?.try_into().ok()?;
            Some(f64::from(self.decimal) / SCALE)
        };
        let value = match value {
            Value::Tenths(tenths) => risen(tenths.checked_mul(TENTH)?)?,
            Value::TenThousandths(rise) => risen(rise)?,
            Value::Exact(value) => value.is_finite().then_some(value)?,
        };
        self.note(value);
        Some(Point { stamp: Stamp::from_bits(self.stamp)?, value })
    }

    /// Call after [`Self::advance`].
    fn note(&mut self, value: f64) {
        let (low, high) = if self.count == 1 { (value, value) } else { (self.low, self.high) };
        (self.value, self.low, self.high) = (value, low.min(value), high.max(value));
    }

    fn advance(&mut self, step: i64) {
        self.stamp = self.stamp.wrapping_add(step);
        // The first step is the whole stamp, and says nothing of the next.
        self.step = if self.count == 0 { 0 } else { step };
        self.count += 1;
    }
}

/// Points in time order.
#[derive(Clone, Debug, Default)]
pub struct Tail {
    bytes: Vec<u8>,
    last: Last,
    /// Once this is set, it is the tail, and `bytes` are out of date.
    unpacked: OnceLock<Vec<Point>>,
}

impl From<Vec<Point>> for Tail {
    fn from(points: Vec<Point>) -> Self {
        Self { unpacked: points.into(), ..Self::default() }
    }
}

impl PartialEq for Tail {
    fn eq(&self, other: &Self) -> bool {
        self.points() == other.points()
    }
}

impl Tail {
    /// None unless `bytes` are what [`Self::pack`] could have given.
    pub fn from_packed(bytes: &[u8]) -> Option<Self> {
        let last = read(bytes, take_packed, |_| ())?;
        Some(Self { bytes: bytes.to_vec(), last, unpacked: OnceLock::new() })
    }

    /// Reads a tail of a station record of version 1.
    pub fn from_packed_v1(bytes: &[u8]) -> Option<Self> {
        let mut tail = Self::default();
        read(bytes, take_packed_v1, |point| tail.push(point)).map(|_| tail)
    }

    /// Packs it again if it was unpacked.
    pub fn pack(&mut self) -> &[u8] {
        if let Some(points) = self.unpacked.take() {
            *self = Self::default();
            points.into_iter().for_each(|point| self.push(point));
        }
        &self.bytes
    }

    pub fn count(&self) -> usize {
        self.unpacked.get().map_or(self.last.count as usize, Vec::len)
    }

    /// Without unpacking.
    pub fn last_point(&self) -> Option<Point> {
        match self.unpacked.get() {
            Some(points) => points.last().copied(),
            None if self.last.count == 0 => None,
            None => Some(Point { stamp: Stamp::from_bits(self.last.stamp)?, value: self.last.value }),
        }
    }

    /// The time of the last point.
    pub fn end(&self) -> Option<i64> {
        self.last_point().as_ref().map(Point::millis)
    }

    /// Its lowest and highest value, without unpacking.
    pub fn extremes(&self) -> Option<(f64, f64)> {
        match self.unpacked.get() {
            Some(points) => points.iter().map(|it| (it.value, it.value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))),
            None => (self.last.count > 0).then_some((self.last.low, self.last.high)),
        }
    }

    /// The median of the last few gaps between its points, in milliseconds, and how many gaps that is of.
    pub fn usual_gap(&self) -> Option<(i64, usize)> {
        let (mut gaps, mut count, mut previous) = ([0; RECENT_GAPS], 0, None);
        let mut note = |point: Point| {
            if let Some(gap) = previous.replace(point.millis()).map(|it| point.millis() - it).filter(|gap| *gap > 0) {
                (gaps[count % RECENT_GAPS], count) = (gap, count + 1);
            }
        };
        match self.unpacked.get() {
            Some(points) => points.iter().copied().for_each(note),
            None => drop(read(&self.bytes, take_packed, &mut note)),
        }
        let gaps = &mut gaps[..count.min(RECENT_GAPS)];
        gaps.sort_unstable();
        Some((*gaps.get(gaps.len() / 2)?, gaps.len()))
    }

    pub fn push(&mut self, point: Point) {
        if let Some(points) = self.unpacked.get_mut() {
            return points.push(point);
        }
        if self.bytes.capacity() - self.bytes.len() < MAX_PACKED_BYTES {
            // Less than the usual doubling, since there may be a million of these.
            self.bytes.reserve_exact(MAX_PACKED_BYTES + 32.max(self.bytes.len() / 4));
        }
        self.last.append(point, &mut self.bytes);
    }

    pub fn points(&self) -> &[Point] {
        self.unpacked.get_or_init(|| {
            let mut points = Vec::with_capacity(self.last.count as usize);
            unpack_all(&self.bytes, &mut points);
            points
        })
    }

    pub fn points_mut(&mut self) -> &mut Vec<Point> {
        self.points();
        self.bytes = Vec::new();
        self.unpacked.get_mut().expect("it was just unpacked")
    }

    pub fn take(&mut self) -> Vec<Point> {
        std::mem::take(std::mem::take(self).points_mut())
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.unpacked.get().map_or(0, Vec::capacity) * size_of::<Point>()
    }
}

/// Packs points that are in time order, as a tail would.
pub(super) fn pack_all(points: &[Point]) -> Box<[u8]> {
    let (mut last, mut bytes) = (Last::default(), Vec::with_capacity(points.len() * MAX_PACKED_BYTES));
    points.iter().for_each(|&point| last.append(point, &mut bytes));
    bytes.as_slice().into()
}

/// Adds what [`pack_all`] packed to `points`.
pub(super) fn unpack_all(bytes: &[u8], points: &mut Vec<Point>) {
    read(bytes, take_packed, |point| points.push(point));
}

fn read(
    mut bytes: &[u8],
    next: impl Fn(&[u8]) -> Option<(Packed, &[u8])>,
    mut take: impl FnMut(Point),
) -> Option<Last> {
    let (mut last, mut time) = (Last::default(), i64::MIN);
    while !bytes.is_empty() {
        let packed;
        (packed, bytes) = next(bytes)?;
        let point = last.unpack(packed).filter(|point| point.millis() >= time)?;
        time = point.millis();
        take(point);
    }
    Some(last)
}
