//! Short runs of readings in about five bytes each, for the log and the peer link.
//! Use as `#[serde(with = "packed")]` on a `Vec<Reading>`.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::weather::{DataType, Reading, Stamp, scaled};

#[derive(Serialize, Deserialize)]
enum Value {
    Tenths(i32),
    TenThousandths(i32),
    Exact(f64),
}

/// The type, the stamp less the one before, and the value.
type Packed = (DataType, i64, Value);

pub fn serialize<S: Serializer>(readings: &[Reading], serializer: S) -> Result<S::Ok, S::Error> {
    let mut previous = 0;
    serializer.collect_seq(readings.iter().map(|reading| -> Packed {
        let value = scaled(reading.value, 10.0).map(Value::Tenths);
        let value = value.or_else(|| scaled(reading.value, 1e4).map(Value::TenThousandths));
        let step = reading.stamp.to_bits() - std::mem::replace(&mut previous, reading.stamp.to_bits());
        (reading.data_type, step, value.unwrap_or(Value::Exact(reading.value)))
    }))
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Reading>, D::Error> {
    let mut bits = 0i64;
    let unpack = |(data_type, step, value): Packed| {
        bits = bits.wrapping_add(step);
        let value = match value {
            Value::Tenths(tenths) => f64::from(tenths) / 10.0,
            Value::TenThousandths(parts) => f64::from(parts) / 1e4,
            Value::Exact(value) => value,
        };
        let stamp = Stamp::from_bits(bits).filter(|_| value.is_finite());
        Ok(Reading { data_type, stamp: stamp.ok_or_else(|| D::Error::custom("not a reading"))?, value })
    };
    Vec::deserialize(deserializer)?.into_iter().map(unpack).collect()
}
