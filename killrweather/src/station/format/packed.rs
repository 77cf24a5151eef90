//! Short runs of readings in about five bytes each, for the log and the peer link.
//! Use as `#[serde(with = "packed")]` on a `Vec<Reading>`.

use serde::de::{Error, SeqAccess, Visitor};
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::weather::{DataType, Reading, Stamp, scaled};

/// Room for more than this is not made on a count's word alone.
const MAX_RESERVED_READINGS: usize = 1 << 16;

#[derive(Serialize, Deserialize)]
enum Value {
    Tenths(i32),
    TenThousandths(i32),
    Exact(f64),
}

/// The type, the stamp less the one before, and the value.
type Packed = (DataType, i64, Value);

pub fn serialize<S: Serializer>(readings: &[Reading], serializer: S) -> Result<S::Ok, S::Error> {
    let (mut sequence, mut previous) = (serializer.serialize_seq(Some(readings.len()))?, 0);
    for &Reading { data_type, stamp, value } in readings {
        let step = stamp.to_bits() - std::mem::replace(&mut previous, stamp.to_bits());
        // A call in each branch, since choosing the `Value` first and copying it took twice as long.
        if let Some(tenths) = scaled(value, 10.0) {
            sequence.serialize_element(&(data_type, step, Value::Tenths(tenths)))?;
        } else if let Some(parts) = scaled(value, 1e4) {
            sequence.serialize_element(&(data_type, step, Value::TenThousandths(parts)))?;
        } else {
            sequence.serialize_element(&(data_type, step, Value::Exact(value)))?;
        }
    }
    sequence.end()
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Reading>, D::Error> {
    deserializer.deserialize_seq(Unpacker)
}

struct Unpacker;

impl<'de> Visitor<'de> for Unpacker {
    type Value = Vec<Reading>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("packed readings")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Vec<Reading>, A::Error> {
        let mut readings = Vec::with_capacity(sequence.size_hint().unwrap_or(0).min(MAX_RESERVED_READINGS));
        let mut bits = 0i64;
        while let Some((data_type, step, value)) = sequence.next_element::<Packed>()? {
            bits = bits.wrapping_add(step);
            let value = match value {
                Value::Tenths(tenths) => f64::from(tenths) / 10.0,
                Value::TenThousandths(parts) => f64::from(parts) / 1e4,
                Value::Exact(value) => value,
            };
            let stamp = Stamp::from_bits(bits).filter(|_| value.is_finite());
            readings.push(Reading { data_type, stamp: stamp.ok_or_else(|| A::Error::custom("not a reading"))?, value });
        }
        Ok(readings)
    }
}
