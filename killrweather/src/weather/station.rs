//! A station's identity, and what its owner says about it.

use std::fmt;
use std::str::FromStr;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::Invalid;

const MAX_ID_CHARS: usize = 64;
const MAX_NAME_CHARS: usize = 200;

/// 1 to 64 of `A-Z a-z 0-9 . _ : -`, compared as text. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "SmolStr")]
pub struct StationId(SmolStr);

impl StationId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// As a part of a URL's path, which `.` and `..` cannot be.
    pub fn path_segment(&self) -> Result<&str, Invalid> {
        match self.as_str() {
            id @ ("." | "..") => Err(Invalid::text("no URL can name the station", id, "give it another id")),
            id => Ok(id),
        }
    }
}

impl TryFrom<SmolStr> for StationId {
    type Error = Invalid;

    fn try_from(id: SmolStr) -> Result<Self, Invalid> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b':' | b'-');
        if (1..=MAX_ID_CHARS).contains(&id.len()) && id.bytes().all(allowed) {
            Ok(Self(id))
        } else {
            Err(Invalid::text("bad station id", &id, "use 1 to 64 of A-Z a-z 0-9 . _ : -"))
        }
    }
}

impl AsRef<str> for StationId {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl FromStr for StationId {
    type Err = Invalid;

    fn from_str(id: &str) -> Result<Self, Invalid> {
        SmolStr::new(id).try_into()
    }
}

impl fmt::Display for StationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The registry entry. Every part is optional: a station needs none of it to record.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct StationInfo {
    #[schema(max_length = 200)]
    pub name: Option<String>,
    #[schema(minimum = -90, maximum = 90)]
    pub latitude: Option<f64>,
    #[schema(minimum = -180, maximum = 180)]
    pub longitude: Option<f64>,
    /// Metres above sea level.
    #[schema(minimum = -1000, maximum = 10000)]
    pub elevation: Option<f64>,
    /// An IANA zone name. It decides where the station's days begin.
    #[schema(example = "America/Denver")]
    pub timezone: Option<String>,
}

impl StationInfo {
    pub fn validate(&self) -> Result<(), Invalid> {
        if let Some(name) = &self.name
            && (name.chars().count() > MAX_NAME_CHARS || name.contains(char::is_control))
        {
            let remedy = format!("use at most {MAX_NAME_CHARS} characters, and no control characters");
            return Err(Invalid::text("bad name", name, &remedy));
        }
        for (field, value, low, high) in [
            ("latitude", self.latitude, -90.0, 90.0),
            ("longitude", self.longitude, -180.0, 180.0),
            ("elevation", self.elevation, -1000.0, 10_000.0),
        ] {
            if let Some(value) = value.filter(|value| !(low..=high).contains(value)) {
                return Err(Invalid(format!("{field} {value:?} is out of range: use {low} to {high}")));
            }
        }
        self.timezone.as_deref().map(time_zone).transpose().map(drop)
    }
}

/// Looks up an IANA zone name, or a fixed offset such as `+05:30`.
pub fn time_zone(name: &str) -> Result<TimeZone, Invalid> {
    let zone = if name.starts_with(['+', '-']) {
        jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name)
    } else {
        TimeZone::get(name)
    };
    zone.ok()
        .filter(|zone| !zone.is_unknown())
        .ok_or_else(|| Invalid::text("unknown time zone", name, "use an IANA name such as Europe/Berlin or UTC"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_checked() {
        assert!("725030:14732".parse::<StationId>().is_ok());
        assert!("x".repeat(64).parse::<StationId>().is_ok());
        for bad in ["", "a b", "é", "a/b", &"x".repeat(65)] {
            assert!(bad.parse::<StationId>().is_err(), "{bad}");
        }
    }

    #[test]
    fn zones_are_names_or_offsets() {
        assert!(time_zone("europe/berlin").is_ok());
        assert!(time_zone("+05:30").is_ok());
        for bad in ["Mars/Olympus", "", "Etc/Unknown", "../etc/passwd"] {
            assert!(time_zone(bad).is_err(), "{bad}");
        }
    }
}
