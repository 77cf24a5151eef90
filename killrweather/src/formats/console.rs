//! Uploads from weather consoles: Weather Underground's protocol, and Ecowitt's and Ambient Weather's
//! variants of it. All are a form of fields in US units.

use std::borrow::Cow;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::Harvest;
use crate::weather::{DataType, Invalid, Reading, StationId, Time, Unit, UnitSystem, quoted};

pub const REPORT_PATH: &str = "/data/report";

/// `rainin` and `hourlyrainin` are left out on purpose: they are windows or rates, and cannot be summed.
/// So is the yearly counter, which can stick at its ceiling.
const FIELDS: [(&str, DataType); 14] = [
    ("tempf", DataType::Temperature),
    ("dewptf", DataType::Dewpoint),
    ("humidity", DataType::Humidity),
    ("winddir", DataType::WindDirection),
    ("windspeedmph", DataType::WindSpeed),
    ("windgustmph", DataType::WindGust),
    ("baromin", DataType::Pressure),
    ("baromrelin", DataType::Pressure),
    ("absbaromin", DataType::StationPressure),
    ("baromabsin", DataType::StationPressure),
    ("solarradiation", DataType::SolarRadiation),
    ("uv", DataType::UvIndex),
    ("dailyrainin", DataType::RainCounter),
    ("drain_piezo", DataType::RainCounter),
];

/// Fields that are about the upload, and so are not counted as ignored.
const ENVELOPE: [&str; 15] = [
    "id",
    "password",
    "passkey",
    "mac",
    "dateutc",
    "action",
    "softwaretype",
    "stationtype",
    "model",
    "freq",
    "realtime",
    "rtfreq",
    "runtime",
    "interval",
    "heap",
];

const MISSING: f64 = -9999.0;

pub struct Form<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Form<'a> {
    /// The parts may be a query, a body, or parameters glued to a path.
    pub fn parse(parts: &[&'a [u8]]) -> Self {
        Self(parts.iter().flat_map(|part| form_urlencoded::parse(part.trim_ascii())).collect())
    }

    /// The first value that is not empty. Names are read in any letter case.
    pub fn get(&self, name: &str) -> Option<&str> {
        let values = self.0.iter().filter(|(given, _)| given.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim());
        values.into_iter().find(|value| !value.is_empty())
    }

    /// Fails only for a time that cannot be read. A bad value costs only itself.
    pub fn harvest(&self, station: &StationId, now: Time) -> Result<Harvest, Invalid> {
        let stamp = match self.get("dateutc") {
            Some(text) if !text.eq_ignore_ascii_case("now") => date(text)?.into(),
            _ => now.into(),
        };
        let mut harvest = Harvest::default();
        for (name, text) in &self.0 {
            let Some(&(name, data_type)) = FIELDS.iter().find(|(known, _)| name.eq_ignore_ascii_case(known)) else {
                if !ENVELOPE.iter().any(|known| name.eq_ignore_ascii_case(known)) && !text.is_empty() {
                    harvest.ignore(Some(station), plain_name(name));
                }
                continue;
            };
            let value = match value(data_type, text.trim()) {
                Ok(value) => value,
                Err(cause) => {
                    harvest.refuse(Some(station), &format!("{name} {cause}"));
                    continue;
                }
            };
            let readings = harvest.readings_of(station);
            match readings.iter_mut().find(|earlier| earlier.data_type == data_type) {
                // Of two gauges, one may be absent and report 0. Taking the higher is steady from post to post,
                // where changing between them would look like a reset.
                Some(earlier) if data_type == DataType::RainCounter => earlier.value = earlier.value.max(value),
                Some(_) => {}
                None => readings.push(Reading { data_type, stamp, value }),
            }
        }
        Ok(harvest)
    }
}

/// A mangled upload can leave a key in a name, and names are shown on the station's page.
fn plain_name(name: &str) -> &str {
    let plain = name.len() < 24 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
    if plain { name } else { "(an unreadable name)" }
}

fn value(data_type: DataType, text: &str) -> Result<f64, String> {
    let number = match text.parse::<f64>() {
        Ok(number) if number.is_finite() && number != MISSING => number,
        Ok(MISSING) => return Err("is marked missing (-9999)".into()),
        _ if text.is_empty() => return Err("is empty".into()),
        _ => return Err("is not a number".into()),
    };
    let unit = Unit::of(data_type, UnitSystem::Us);
    let value = unit.stored(number);
    if data_type.possible().contains(&value) {
        Ok(value)
    } else {
        Err(format!("is impossible: {number:?} {}", unit.symbol))
    }
}

/// Six numbers, padded or not, with anything between them.
fn date(text: &str) -> Result<Time, Invalid> {
    let numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|part| !part.is_empty());
    let read = || {
        let [year, month, day, hour, minute, second] =
            numbers.map(|part| part.parse::<i16>().ok()).collect::<Option<Vec<_>>>()?[..]
        else {
            return None;
        };
        let small = |number: i16| i8::try_from(number).ok();
        let clock =
            DateTime::new(year, small(month)?, small(day)?, small(hour)?, small(minute)?, small(second)?, 0).ok()?;
        Time::try_from(Offset::UTC.to_timestamp(clock).ok()?).ok().filter(|_| year >= 1000)
    };
    let time = text.parse::<jiff::Timestamp>().ok().and_then(|instant| instant.try_into().ok()).or_else(read);
    // Only the part that looks like a date is repeated, in case a key has run into it.
    let shown = || quoted(text.split(['=', '&']).next().unwrap_or_default());
    time.ok_or_else(|| Invalid(format!("bad dateutc {}: send now, or YYYY-MM-DD hh:mm:ss in UTC", shown())))
}

/// A path under [`REPORT_PATH`]: `[/station[/key]]`, and then perhaps parameters with no `?` before them.
#[derive(Debug, PartialEq, Eq)]
pub struct ReportPath<'a> {
    pub station: Option<Cow<'a, str>>,
    pub key: Option<Cow<'a, str>>,
    pub glued: &'a str,
}

impl<'a> ReportPath<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let rest = path.strip_prefix(REPORT_PATH)?;
        let glued_at = match rest.find(['&', '=']) {
            Some(at) if rest[at..].starts_with('=') => rest[..at].rfind('/').map_or(0, |slash| slash + 1),
            found => found.unwrap_or(rest.len()),
        };
        let (own, glued) = rest.split_at(glued_at);
        let decode = |segment| percent_encoding::percent_decode_str(segment).decode_utf8_lossy();
        let mut segments = own.split('/').filter(|segment| !segment.is_empty()).map(decode);
        let parsed = Self { station: segments.next(), key: segments.next(), glued };
        (segments.next().is_none() && (own.is_empty() || own.starts_with('/'))).then_some(parsed)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn read(form: &str) -> Harvest {
        Form::parse(&[form.as_bytes()]).harvest(&"a".parse().unwrap(), Time::clamped(0)).unwrap()
    }

    #[test]
    fn missing_and_impossible_values_cost_only_themselves() {
        let harvest = read("tempf=-9999&dewptf=-3277&baromin=30.00&dateutc=2024-6-1%209:5:3&PASSWORD=secret");
        assert_eq!(
            harvest.totals.refused.examples,
            ["tempf is marked missing (-9999)", "dewptf is impossible: -3277.0 °F"]
        );
        assert_eq!(harvest.lines(), ["a pressure 2024-06-01T09:05:03Z 1015.9166"]);
        assert_eq!(read("tempf=68.0&lightning=&lightning_time=").lines(), ["a temperature 1970-01-01T00:00:00Z 20"]);
    }

    #[test]
    fn only_one_daily_counter_is_rain() {
        let harvest = read("rainin=1&hourlyrainin=1&yearlyrainin=9&dailyrainin=0.000&drain_piezo=0.1&dateutc=now");
        assert_eq!(harvest.totals.ignored.examples, ["rainin", "hourlyrainin", "yearlyrainin"]);
        assert_eq!(harvest.lines(), ["a raincounter 1970-01-01T00:00:00Z 2.54"]);
    }

    #[test]
    fn dates_are_read_however_they_are_escaped() {
        for date in
            ["2024-06-01+12%3A05%3A09", "2024-6-1%2012:5:9", "2024-06-01%2B12:05:09", "2024-06-01T12:05:09.000Z"]
        {
            assert_eq!(read(&format!("UV=1&dateutc={date}")).lines(), ["a uvindex 2024-06-01T12:05:09Z 1"], "{date}");
        }
        assert!(["2024-13-01 0:0:0", "24-6-1 0:0:0", "yesterday"].iter().all(|text| date(text).is_err()));
    }

    #[test]
    fn parameters_may_be_glued_to_the_path() {
        for (path, station, key, glued) in [
            ("/data/report", None, None, ""),
            ("/data/report/stationtype=X&PASSKEY=a/b", None, None, "stationtype=X&PASSKEY=a/b"),
            ("/data/report&PASSKEY=a", None, None, "&PASSKEY=a"),
            ("/data/reportPASSKEY=a", None, None, "PASSKEY=a"),
            ("/data/report/a%3A1/k/", Some("a:1"), Some("k"), ""),
            ("/data/report/a/k&PASSKEY=a", Some("a"), Some("k"), "&PASSKEY=a"),
            ("/data/report/a/k/PASSKEY=a", Some("a"), Some("k"), "PASSKEY=a"),
        ] {
            let expected = ReportPath { station: station.map(Cow::from), key: key.map(Cow::from), glued };
            assert_eq!(ReportPath::parse(path), Some(expected), "{path}");
        }
        assert_eq!(ReportPath::parse("/data/reports"), None);
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn whatever_comes_only_possible_values_are_taken(
            fields in prop::collection::vec((0..FIELDS.len(), r"-?[0-9]{0,5}(\.[0-9]{1,3})?|[a-z%+=]{0,4}|1e308|inf"), 0..20),
        ) {
            let form: String = fields.iter().map(|(field, value)| format!("{}={value}&", FIELDS[*field].0)).collect();
            for (_, readings, _) in read(&form).into_stations() {
                for (place, reading) in readings.iter().enumerate() {
                    prop_assert!(reading.data_type.possible().contains(&reading.value));
                    prop_assert!(readings[..place].iter().all(|earlier| earlier.data_type != reading.data_type));
                }
            }
        }
    }
}
