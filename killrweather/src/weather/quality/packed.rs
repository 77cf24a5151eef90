//! How a station's flags are stored. Use as `#[serde(with = "packed")]` on a `Vec<Flag>`.
//!
//! A sensor with a habit earns thousands of flags, which as they stand would outweigh its readings. They repeat a few
//! reasons at regular times, so each reason is stored once, times as differences, and the whole is deflated.

use std::borrow::Cow;
use std::io::Read;

use flate2::Compression;
use flate2::bufread::{DeflateDecoder, DeflateEncoder};
use foldhash::HashMap;
use serde::de::Error as _;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::record::MAX_FLAGS;
use super::{Check, Flag};
use crate::weather::{DataType, Time};

/// For fewer, setting up the compressor costs more than it saves.
const MIN_DEFLATED_FLAGS: usize = 32;
/// Far above what flags take. It bounds what damage can allocate.
const MAX_INFLATED_BYTES: u64 = MAX_FLAGS as u64 * 1024;

#[derive(Serialize, Deserialize)]
enum Stored<'a> {
    Plain(Cow<'a, [Flag]>),
    /// Of a [`Table`].
    Deflated(Vec<u8>),
}

#[derive(Default, Serialize, Deserialize)]
struct Table<'a> {
    #[serde(borrow)]
    reasons: Vec<(DataType, Check, &'a str)>,
    rows: Vec<Row>,
}

#[derive(Serialize, Deserialize)]
struct Row {
    /// Its place in [`Table::reasons`].
    reason: usize,
    /// From the first reading of the flag before.
    millis_later: i64,
    millis_long: i64,
    count: u64,
    continued: bool,
}

pub fn serialize<S: Serializer>(flags: &[Flag], serializer: S) -> Result<S::Ok, S::Error> {
    if flags.len() < MIN_DEFLATED_FLAGS {
        return Stored::Plain(flags.into()).serialize(serializer);
    }
    let (table, mut deflated) = (postcard::to_stdvec(&Table::of(flags)).map_err(S::Error::custom)?, Vec::new());
    DeflateEncoder::new(&table[..], Compression::new(4)).read_to_end(&mut deflated).map_err(S::Error::custom)?;
    Stored::Deflated(deflated).serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Flag>, D::Error> {
    match Stored::deserialize(deserializer)? {
        Stored::Plain(flags) => Ok(flags.into_owned()),
        Stored::Deflated(deflated) => inflate(&deflated).ok_or_else(|| D::Error::custom("unreadable flags")),
    }
}

fn inflate(deflated: &[u8]) -> Option<Vec<Flag>> {
    let mut table = Vec::new();
    DeflateDecoder::new(deflated).take(MAX_INFLATED_BYTES).read_to_end(&mut table).ok()?;
    postcard::from_bytes::<Table<'_>>(&table).ok()?.flags()
}

impl<'a> Table<'a> {
    fn of(flags: &'a [Flag]) -> Self {
        let (mut table, mut places, mut previous) = (Self::default(), HashMap::default(), 0);
        for &Flag { data_type, first, last, count, check, ref why, continued } in flags {
            let reason = *places.entry((data_type, check, why.as_str())).or_insert_with_key(|reason| {
                table.reasons.push(*reason);
                table.reasons.len() - 1
            });
            let millis_later = first.millis() - std::mem::replace(&mut previous, first.millis());
            let millis_long = last.millis() - first.millis();
            table.rows.push(Row { reason, millis_later, millis_long, count, continued });
        }
        table
    }

    fn flags(&self) -> Option<Vec<Flag>> {
        let (mut flags, mut millis) = (Vec::with_capacity(self.rows.len()), 0i64);
        for &Row { reason, millis_later, millis_long, count, continued } in &self.rows {
            let &(data_type, check, why) = self.reasons.get(reason)?;
            millis = millis.checked_add(millis_later)?;
            let first = Time::from_millis(millis).ok()?;
            let last = Time::from_millis(millis.checked_add(millis_long)?).ok()?;
            flags.push(Flag { data_type, first, last, count, check, why: why.into(), continued });
        }
        Some(flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weather::HOUR_MILLIS;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Flags(#[serde(with = "super")] Vec<Flag>);

    /// A barometer that reads 0 each morning, and a thermometer that sticks now and then.
    fn habits(count: i64) -> Flags {
        let flag = |day: i64| {
            let (data_type, check, why, hours) = match day % 7 {
                0 => (DataType::TEMPERATURE, Check::Stuck, format!("stays at {} °C", day % 30), 5),
                _ => (DataType::PRESSURE, Check::Range, "0 hPa is below the limit of 860 hPa".into(), 0),
            };
            let [first, last] = [0, hours].map(|hour| Time::clamped(((day - 20) * 24 + hour) * HOUR_MILLIS));
            Flag { data_type, first, last, count: hours as u64 + 1, check, why, continued: day % 14 == 0 }
        };
        Flags((0..count).map(flag).collect())
    }

    #[test]
    fn any_number_of_flags_comes_back() {
        for count in [0, 1, MIN_DEFLATED_FLAGS - 1, MIN_DEFLATED_FLAGS, MAX_FLAGS] {
            let flags = habits(count as i64);
            assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&flags).unwrap()), Ok(flags));
        }
    }

    #[test]
    fn a_habit_takes_under_a_byte_a_flag() {
        assert!(postcard::to_stdvec(&habits(5000)).unwrap().len() < 5000);
    }

    #[test]
    fn flags_that_are_cut_short_or_impossible_are_refused() {
        let stored = postcard::to_stdvec(&habits(100)).unwrap();
        let Ok(Stored::Deflated(deflated)) = postcard::from_bytes(&stored) else { panic!("they are many") };
        assert_eq!(inflate(&deflated[..deflated.len() / 2]), None);
        let flags = habits(2);
        for spoil in [|row: &mut Row| row.reason = 2, |row: &mut Row| row.millis_later = i64::MAX] {
            let mut table = Table::of(&flags.0);
            spoil(&mut table.rows[1]);
            assert_eq!(table.flags(), None);
        }
    }
}
