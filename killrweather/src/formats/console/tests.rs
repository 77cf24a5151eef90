use proptest::prelude::*;

use super::fields::FIELDS;
use super::*;
use crate::testing::seeded;

fn read(form: &str) -> ReadingBatch {
    Form::parse(&[form.as_bytes()]).readings(&"a".parse().unwrap(), Time::clamped(0)).unwrap()
}

/// As `type value`, with the time only if it is not that of the upload.
fn values(form: &str) -> String {
    read(form).lines().iter().map(|line| line[2..].replace(" 1970-01-01T00:00:00Z", "")).collect::<Vec<_>>().join(", ")
}

#[test]
fn missing_and_impossible_values_cost_only_themselves() {
    let batch = read("tempf=-9999&dewptf=-3277&baromin=30.00&dateutc=2024-6-1%209:5:3&PASSWORD=secret");
    assert_eq!(batch.totals.refused.examples, ["tempf is marked missing (-9999)", "dewptf is impossible: -3277.0 °F"]);
    assert_eq!(batch.lines(), ["a pressure 2024-06-01T09:05:03Z 1015.9166"]);
    assert_eq!(values("tempf=-99.9&humidity=0&windspeedmph=255&dailyrainin=9999&temp2f=--&uv=0"), "uvindex 0");
}

#[test]
fn a_calm_has_no_direction() {
    assert_eq!(values("winddir=0&windspeedmph=0.0&windgustmph=0&windgustdir=9"), "windspeed 0, windgust 0");
    assert_eq!(values("t1ws=0&t1wdir=200"), "windspeed 0");
    assert_eq!(values("winddir=0&windspeedmph=1"), "winddirection 0, windspeed 0.447");
}

#[test]
fn only_one_daily_counter_is_rain() {
    let form = "rainin=1&hourlyrainin=1&yearlyrainin=9&dailyrainin=0.000&drain_piezo=0.1&dateutc=now";
    assert_eq!(read(form).totals.ignored.examples, ["rainin", "hourlyrainin", "yearlyrainin"]);
    assert_eq!(values(form), "raincounter 2.54");
}

#[test]
fn further_sensors_keep_apart() {
    assert_eq!(
        values("tempf=50&tempinf=68&temp2f=32&humidity2=40&soilmoisture16=31&tf_ch1=41&pm25_ch3=7&rrain_piezo=0.1"),
        "temperature 10, indoortemperature 20, temperature.2 0, humidity.2 40, soilmoisture.16 31, \
         soiltemperature.1 5, pm25.3 7, rainrate 2.54"
    );
    assert_eq!(
        values("pm25=1&pm25_in=2&soiltempf=41&soiltemp2f=50"),
        "pm25 1, pm25.2 2, soiltemperature.1 5, soiltemperature.2 10"
    );
    assert_eq!(values("temp0f=1&temp100f=1&temperature=1&dewpoint=1&windspeed=1&batt1=0"), "");
}

#[test]
fn a_strikes_distance_has_the_strikes_time() {
    let expected = "lightningcounter 3, lightningdistance 2024-06-01T12:00:00Z 14";
    assert_eq!(values("lightning_num=3&lightning=14&lightning_time=1717243200"), expected);
    assert_eq!(values("lightning_day=3&lightning_distance=14&lightning_time=1717243200000"), expected);
    assert_eq!(values("lightning=0&lightning_time=0"), "");
    assert_eq!(read("lightning=&lightning_time=").totals, Default::default());
}

#[test]
fn wslink_says_which_sensors_are_connected_and_what_they_are() {
    let form = "t1tem=9&t1cn=0&t10co2=400&t10cn=1&t234c1tem=5&t234c1tp=2&t234c2tem=6&t234c2hum=0&t234c2tp=4";
    assert_eq!(values(form), "co2 400, temperature.1 5, soiltemperature.2 6, soilmoisture.2 0");
}

#[test]
fn wslinks_clock_is_local() {
    let berlin = TimeZone::get("Europe/Berlin").unwrap();
    for (clock, zone, now, expected) in [
        ("2024-06-01 14:00:00", Some(&berlin), "2024-06-01T12:20:00Z", "2024-06-01T12:00:00Z"),
        ("2024-10-27 02:30:00", Some(&berlin), "2024-10-27T00:30:02Z", "2024-10-27T00:30:00Z"),
        ("2024-10-27 02:30:00", Some(&berlin), "2024-10-27T01:30:02Z", "2024-10-27T01:30:02Z"),
        ("2024-06-01 14:00:00", None, "2024-06-01T12:00:02Z", "2024-06-01T12:00:02Z"),
        ("2024-05-01 14:00:00", None, "2024-06-01T12:00:02Z", "2024-05-01T14:00:00Z"),
    ] {
        let (form, now) = (format!("datetime={clock}"), Stamp::parse(now, None).unwrap().time());
        assert_eq!(Form::parse(&[form.as_bytes()]).wslink_time(zone, now).unwrap().to_string(), expected);
    }
}

#[test]
fn dates_are_read_however_they_are_escaped() {
    for date in ["2024-06-01+12%3A05%3A09", "2024-6-1%2012:5:9", "2024-06-01%2B12:05:09", "2024-06-01T12:05:09.000Z"] {
        assert_eq!(values(&format!("?UV=1&dateutc={date}")), "uvindex 2024-06-01T12:05:09Z 1", "{date}");
    }
    assert!(["2024-13-01 0:0:0", "24-6-1 0:0:0", "yesterday"].iter().all(|text| clock_time(text).is_none()));
}

#[test]
fn every_name_in_the_table_is_read_as_its_own_type() {
    for (data_type, _, patterns) in FIELDS {
        for pattern in *patterns {
            let expected = if pattern.contains('#') { data_type.with_channel(3) } else { Some(*data_type) };
            assert_eq!(fields::field(&pattern.replace('#', "3")).map(|field| field.data_type), expected, "{pattern}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn whatever_comes_only_possible_values_are_taken(
        fields in prop::collection::vec((0..FIELDS.len(), r"-?[0-9]{0,5}(\.[0-9]{1,3})?|[a-z%+=]{0,4}|1e308|inf"), 0..20),
    ) {
        let form: String = fields.iter().map(|(field, value)| format!("{}={value}&", FIELDS[*field].2[0])).collect();
        for (_, readings, _) in read(&form.replace('#', "1")).into_stations() {
            for (place, reading) in readings.iter().enumerate() {
                prop_assert!(reading.data_type.possible().contains(&reading.value));
                prop_assert!(readings[..place].iter().all(|earlier| earlier.data_type != reading.data_type));
            }
        }
    }
}
