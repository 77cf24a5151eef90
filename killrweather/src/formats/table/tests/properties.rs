use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::weather::Time;

/// Pieces that reach further into the reader than random bytes do.
const PIECES: &[&str] = &[
    ",",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\n",
    "\r",
    "\"",
    "#",
    "(",
    ")",
    "-",
    ".",
    ":",
    "/",
    "°",
    "é",
    "℃",
    "\0",
    "T",
    "Z",
    "pm",
    "0",
    "1",
    "24",
    "9999",
    "1e308",
    "-9e18",
    "2020",
    "20200314",
    "2020-03-14",
    "9999-12-31 24:00",
    "0000-01-01",
    "1/2/3",
    "13:05",
    "+14:00",
    "time",
    "temp",
    "rain",
    "type",
    "value",
    "unit",
    "station",
    "year",
    "month",
    "day",
    "hour",
    "utc",
    "sep=",
];
const HEADERS: &[&str] = &[
    "",
    "time,temp (F),rain\n2020-03-14 13:05,1,1\n",
    "station,time,type,value\na,2020-03-14T13:05:00Z,temperature,1\n",
    "year,month,day,hour,temp\n2020,3,14,13,1\n",
    "station,valid,p01i\na,1584191100,1\n",
];
const TIME_FORMATS: &[&str] =
    &["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M:%S", "%b %d %Y %I:%M:%S %p", "%Y%m%d%H%M%S", "%Y/%m/%d %H:%M:%S"];

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_bytes_give_possible_readings_or_an_error(
        header in select(HEADERS),
        pieces in prop::collection::vec(select(PIECES), 0..60),
        noise in prop::collection::vec(any::<u8>(), 0..20),
        zone in select(&["tz=UTC", "tz=Pacific/Apia"][..]),
    ) {
        let bytes = [header.as_bytes(), pieces.concat().as_bytes(), &noise].concat();
        match try_read(&bytes, &[S, zone]) {
            Ok(Outcome { tally, .. }) if tally.kept_impossible.count == 0 => {
                for (data_type, totals) in tally.types {
                    prop_assert!(data_type.possible().contains(&totals.low) && data_type.possible().contains(&totals.high));
                }
            }
            Ok(_) => {}
            Err(error) => prop_assert!(!error.to_string().is_empty()),
        }
    }

    #[test]
    fn a_written_table_reads_back(
        rows in prop::collection::vec((-2_000_000_000..4_000_000_000_i64, prop::option::of(-500..500), 0..=100_u8), 1..20),
        separator in select(&[",", ";", "\t", "|"][..]),
        format in select(TIME_FORMATS),
        line_end in select(&["\n", "\r\n", "\r", "\n\n"][..]),
        title in select(&["", "Roof station", "\u{feff}# Exported 2020-01-01"][..]),
        (in_kelvin, decimal_comma, quoted, reversed) in any::<(bool, bool, bool, bool)>(),
    ) {
        let line = |mut cells: [String; 3]| {
            if reversed {
                cells.reverse();
            }
            cells.map(|cell| if quoted || cell.contains(separator) { format!("\"{cell}\"") } else { cell }).join(separator) + line_end
        };
        let temperature = if in_kelvin { "Temperature [K]" } else { "temp_c" };
        let mut text = format!("{title}{line_end}") + &line(["Date/Time", temperature, "RH (%)"].map(str::to_owned));
        let mut wanted = Vec::new();
        for (seconds, tenths, humidity) in rows {
            let time = Time::from_millis(seconds * 1000).unwrap();
            let celsius = tenths.map(|tenths| f64::from(tenths) / 10.0);
            let written = celsius.map_or("NA".to_owned(), |value| format!("{:.2}", value + if in_kelvin { 273.15 } else { 0.0 }));
            let written = written.replace('.', if decimal_comma { "," } else { "." });
            text += &line([time.timestamp().strftime(format).to_string(), written, humidity.to_string()]);
            wanted.extend(celsius.map(|value| format!("s {time} temperature {value}")));
            wanted.push(format!("s {time} humidity {humidity}"));
        }
        let mut found = read(&text, &[S]).readings;
        found.sort();
        wanted.sort();
        prop_assert_eq!(found, wanted, "{}", text);
    }
}
