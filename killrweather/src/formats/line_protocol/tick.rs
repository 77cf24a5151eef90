//! The unit of a line's timestamp.

use std::str::FromStr;

use crate::weather::{Invalid, Stamp, Time};

/// A present-day timestamp that is read in too fine a unit lands within this many milliseconds (58 days) of 1970.
const NEAR_1970_MILLIS: u64 = 5_000_000_000;
/// As seconds this is 1973, so a smaller timestamp is not a date in a coarser unit.
const SMALLEST_DATE_TICKS: u64 = 100_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tick {
    #[default]
    Nanosecond,
    Microsecond,
    Millisecond,
    Seconds(i64),
    /// InfluxDB 3's default: the size of the timestamp tells its unit.
    Auto,
}

impl FromStr for Tick {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(match text {
            "" | "n" | "ns" | "nanosecond" => Self::Nanosecond,
            "u" | "us" | "µ" | "µs" | "microsecond" => Self::Microsecond,
            "ms" | "millisecond" => Self::Millisecond,
            "s" | "second" => Self::Seconds(1),
            "m" => Self::Seconds(60),
            "h" => Self::Seconds(3600),
            "auto" => Self::Auto,
            _ => return Err(Invalid::text("unknown precision", text, "use ns, us, ms, s, m, h or auto")),
        })
    }
}

impl Tick {
    /// The error is a remedy.
    pub(super) fn stamp(self, ticks: i64) -> Result<Stamp, &'static str> {
        const OUT_OF_RANGE: &str = "check ?precision=, which is ns unless given";
        let (millis, rest) = match self {
            Self::Nanosecond => (ticks.div_euclid(1_000_000), ticks % 1_000_000),
            Self::Microsecond => (ticks.div_euclid(1000), ticks % 1000),
            Self::Millisecond => (ticks, 0),
            Self::Seconds(each) => return Stamp::from_seconds(ticks.saturating_mul(each)).map_err(|_| OUT_OF_RANGE),
            Self::Auto => return Self::by_size(ticks).stamp(ticks),
        };
        if millis.unsigned_abs() < NEAR_1970_MILLIS && (ticks.unsigned_abs() >= SMALLEST_DATE_TICKS || rest != 0) {
            return Err(match Self::by_size(ticks) {
                Self::Microsecond => {
                    "it would be stored near 1 January 1970: if it is microseconds, add precision=us to the URL"
                }
                Self::Millisecond => {
                    "it would be stored near 1 January 1970: if it is milliseconds, add precision=ms to the URL"
                }
                _ => "it would be stored near 1 January 1970: if it is seconds, add precision=s to the URL",
            });
        }
        Time::from_millis(millis).map(Stamp::from).map_err(|_| OUT_OF_RANGE)
    }

    fn by_size(ticks: i64) -> Self {
        match ticks.unsigned_abs() / NEAR_1970_MILLIS {
            0 => Self::Seconds(1),
            1..1000 => Self::Millisecond,
            1000..1_000_000 => Self::Microsecond,
            _ => Self::Nanosecond,
        }
    }
}
