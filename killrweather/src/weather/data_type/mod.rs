//! What a station can measure: the built-in types, users' own, and further sensors of either.
//!
//! A type is a 31-bit code, and the code is what is stored:
//!
//! | bits | a built-in type | a user's type |
//! |---|---|---|
//! | 0-6 | its number in [`built_in`] | part of a hash of its name |
//! | 7-13 | the channel, or 0 | the channel, or 0 |
//! | 14-27 | 0 | the rest of the hash |
//! | 28-29 | 0 | its kind |
//! | 30 | 0 | 1 |
//!
//! So a built-in type takes one byte in the log, and a series can be stored and summarised from its code alone.
//! Only names and units need [`user`]'s catalog.

mod built_in;
#[cfg(test)]
mod tests;
mod user;

use std::borrow::Cow;
use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub use user::{Definition, MAX_USER_TYPES};

use super::Invalid;

const NUMBER_MASK: u32 = 0x7f;
const CHANNEL_SHIFT: u32 = 7;
const CHANNEL_MASK: u32 = 0x7f << CHANNEL_SHIFT;
const KIND_SHIFT: u32 = 28;
const USER_BIT: u32 = 1 << 30;
const MAX_NAME_CHARS: usize = 32;

/// The most types, counting each channel, that one station may have. Every checkpoint writes a head for each.
pub const MAX_SERIES_PER_STATION: usize = 256;

pub fn too_many_series(surplus: DataType) -> Invalid {
    Invalid(format!(
        "{surplus} was not stored, since a station has at most {MAX_SERIES_PER_STATION} types and channels: \
         delete the readings of some, or send it as another station"
    ))
}

/// A type of reading, from one sensor. The built-in ones are constants, such as [`Self::TEMPERATURE`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DataType(u32);

/// How a type's readings add up. The order is part of users' types' codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = TypeKind)]
pub enum Kind {
    /// A level at an instant, such as a temperature.
    Gauge,
    /// What came since the reading before, such as precipitation.
    Amount,
    /// A running total that may be reset. Its sum is its rise.
    Counter,
    /// Degrees, averaged around the circle.
    Direction,
}

/// What a code does not say about its type.
#[derive(Clone, Copy)]
struct Description {
    name: &'static str,
    unit: &'static str,
    min: f64,
    max: f64,
}

impl DataType {
    pub const MAX_CHANNEL: u8 = 99;

    /// The types of the first release, which are also the commonest.
    pub const RELEASED: [DataType; 13] = {
        let (mut types, mut code) = ([Self(0); 13], 0);
        while code < types.len() {
            types[code] = Self(code as u32);
            code += 1;
        }
        types
    };

    /// The built-in types that can be stored.
    pub fn built_in() -> impl Iterator<Item = Self> {
        built_in::types().filter(|data_type| !data_type.is_derived())
    }

    /// Every type without its channels: built-in, derived, and then users' in order of name.
    pub fn all() -> impl Iterator<Item = Self> {
        built_in::types().chain(user::types())
    }

    /// A further sensor of this type. None unless `channel` is from 1 to [`Self::MAX_CHANNEL`].
    pub const fn with_channel(self, channel: u8) -> Option<Self> {
        match channel {
            1..=Self::MAX_CHANNEL => Some(Self(self.base().0 | (channel as u32) << CHANNEL_SHIFT)),
            _ => None,
        }
    }

    /// This type on the channel that `other` is on.
    pub const fn on_channel_of(self, other: Self) -> Self {
        Self(self.base().0 | other.0 & CHANNEL_MASK)
    }

    /// The type without its channel.
    pub const fn base(self) -> Self {
        Self(self.0 & !CHANNEL_MASK)
    }

    pub fn channel(self) -> Option<u8> {
        Some(((self.0 & CHANNEL_MASK) >> CHANNEL_SHIFT) as u8).filter(|channel| *channel > 0)
    }

    pub fn kind(self) -> Kind {
        if self.is_user_defined() {
            [Kind::Gauge, Kind::Amount, Kind::Counter, Kind::Direction][(self.0 >> KIND_SHIFT & 3) as usize]
        } else {
            built_in::kind(self.0 & NUMBER_MASK)
        }
    }

    /// How much earlier than its stamp a reading counts, in milliseconds. An amount, or a counter's rise,
    /// belongs to the interval that it ends, so rain stamped at midnight is the day before's.
    pub fn lag(self) -> i64 {
        i64::from(matches!(self.kind(), Kind::Amount | Kind::Counter))
    }

    pub fn is_rain(self) -> bool {
        matches!(self.base(), Self::PRECIPITATION | Self::RAIN_COUNTER)
    }

    /// Whether it is computed from other types when asked for, and never stored.
    pub fn is_derived(self) -> bool {
        built_in::DERIVED.contains(&self.base().0)
    }

    pub fn is_user_defined(self) -> bool {
        self.0 & USER_BIT != 0
    }

    /// Whether it is one of [`Self::RELEASED`].
    pub fn is_released(self) -> bool {
        (self.0 as usize) < Self::RELEASED.len()
    }

    /// False for a user's type that this process has not loaded yet, and for a later release's built-in one.
    pub fn is_known(self) -> bool {
        self.description().is_some()
    }

    fn description(self) -> Option<Description> {
        if self.is_user_defined() { user::describe(self.base()) } else { built_in::describe(self.base()) }
    }

    /// With its channel, as in `temperature.2`. Allocates only if it has one.
    pub fn name(self) -> Cow<'static, str> {
        let name = self.description().map_or_else(|| format!("unknown{}", self.base().0).into(), |it| it.name.into());
        match self.channel() {
            Some(channel) => format!("{name}.{channel}").into(),
            None => name,
        }
    }

    /// The unit that it is stored in.
    pub fn unit(self) -> &'static str {
        self.description().map_or("", |it| it.unit)
    }

    /// What a sound sensor can report, with room beyond the world records. Files and consoles are
    /// held to this; the JSON routes take any finite value.
    pub fn possible(self) -> RangeInclusive<f64> {
        self.description().map_or(f64::NEG_INFINITY..=f64::INFINITY, |it| it.min..=it.max)
    }

    pub fn code(self) -> u32 {
        self.0
    }

    /// Takes any well-formed code, known or not, so that data is never called damaged for want of a name.
    pub fn from_code(code: u32) -> Option<Self> {
        let data_type = Self(code);
        let is_well_formed =
            if data_type.is_user_defined() { code < 2 * USER_BIT } else { data_type.base().0 <= NUMBER_MASK };
        (is_well_formed && data_type.channel().unwrap_or(0) <= Self::MAX_CHANNEL).then_some(data_type)
    }

    /// Finds a type that can be stored, by its name in any letter case and ignoring `_` and `-`. Does not allocate.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        Self::find(name).filter(|data_type| !data_type.is_derived())
    }

    /// Reads the type of a query, which may be a derived one.
    pub fn parse_any(name: &str) -> Result<Self, Invalid> {
        Self::find(name.as_bytes()).ok_or_else(|| match name.rsplit_once('.') {
            _ if name.contains(',') => Invalid::text("unknown type", name, "name one type at a time"),
            Some((base, _)) if Self::find_base(base.as_bytes()).is_some() => {
                Invalid::text("bad channel in", name, &format!("after the dot, use 1 to {}", Self::MAX_CHANNEL))
            }
            _ => {
                let more = "GET /v1/types lists more, and PUT /v1/types/{name} adds your own";
                Invalid::text("unknown type", name, &format!("use one of {}; {more}", Self::names()))
            }
        })
    }

    fn find(name: &[u8]) -> Option<Self> {
        let digit = |byte: &u8| byte - b'0';
        match name {
            [base @ .., b'.', ones @ b'0'..=b'9'] => Self::find_base(base)?.with_channel(digit(ones)),
            [base @ .., b'.', tens @ b'0'..=b'9', ones @ b'0'..=b'9'] => {
                Self::find_base(base)?.with_channel(10 * digit(tens) + digit(ones))
            }
            base => Self::find_base(base),
        }
    }

    fn find_base(name: &[u8]) -> Option<Self> {
        built_in::find(name).or_else(|| {
            let key = Key::of(name)?;
            built_in::find(key.bytes()).or_else(|| user::find(&key))
        })
    }

    /// The commonest names, for messages.
    pub fn names() -> String {
        Self::RELEASED.map(Self::name).join(", ")
    }
}

/// A name as it is compared: in lower case, without `_` and `-`.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    bytes: [u8; MAX_NAME_CHARS],
    length: usize,
}

impl Key {
    /// None if it is too long to be a name.
    fn of(name: &[u8]) -> Option<Self> {
        let mut key = Self { bytes: [0; MAX_NAME_CHARS], length: 0 };
        for byte in name.iter().filter(|byte| !matches!(byte, b'_' | b'-')) {
            *key.bytes.get_mut(key.length)? = byte.to_ascii_lowercase();
            key.length += 1;
        }
        Some(key)
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// Reads a type that can be stored.
impl FromStr for DataType {
    type Err = Invalid;

    fn from_str(name: &str) -> Result<Self, Invalid> {
        match Self::parse_any(name)? {
            derived if derived.is_derived() => Err(Invalid(format!(
                "{derived} is computed from other readings and never stored: leave it out, and ask /summary, \
                 /readings or /current for it"
            ))),
            stored => Ok(stored),
        }
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.description(), self.channel(), f.width()) {
            (Some(description), Some(channel), None) => write!(f, "{}.{channel}", description.name),
            _ => f.pad(&self.name()),
        }
    }
}

impl fmt::Debug for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for DataType {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_str(&self.name())
        } else {
            serializer.serialize_u32(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for DataType {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
        } else {
            Self::from_code(u32::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("not a type's code"))
        }
    }
}
