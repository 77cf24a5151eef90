//! What a column is taken for, which values are no readings, and whose they are.

use super::*;
use crate::weather::{Definition, Kind};

#[test]
fn further_sensors_get_their_own_types() {
    for (header, value, wanted) in [
        ("Indoor Temperature", "20", "indoortemperature 20"),
        ("Temp In (°F)", "68", "indoortemperature 20"),
        ("Temperature (indoor)", "20", "indoortemperature 20"),
        ("Luftfeuchtigkeit Innen(%)", "40", "indoorhumidity 40"),
        ("Soil Temperature (°C)", "9", "soiltemperature 9"),
        ("CH2 Temperature(℉)", "68", "temperature.2 20"),
        ("Soil Moisture CH3(%)", "31", "soilmoisture.3 31"),
        ("pm25.1", "7", "pm25.1 7"),
        ("PM2.5(µg/m³)", "7", "pm25 7"),
        ("PM1.0(ug/m3)", "7", "pm1 7"),
        ("Rain Rate (in/hr)", "0.1", "rainrate 2.54"),
        ("Snow depth (cm)", "3", "snowdepth 30"),
        ("illuminance", "9999", "illuminance 9999"),
        ("windlull", "2", "windlull 2"),
    ] {
        assert_eq!(read(&hourly(header, &[value]), &[S]).values(), wanted, "{header}");
    }
    assert_eq!(read(&hourly("Temp (F),Indoor Temp", &["32,41"]), &[S]).values(), "temperature 0, indoortemperature 5");
}

#[test]
fn a_doubt_about_a_further_sensor_costs_only_its_column() {
    for header in ["Snow depth,x", "Soil moisture (m³/m³),x", "Indoor Temp,Inside Temp"] {
        let outcome = read(&hourly(&format!("{header},rh"), &["3,4,50"]), &[S]);
        assert_eq!(outcome.values(), "humidity 50", "{header}");
        assert!(outcome.report.contains("--column"), "{}", outcome.report);
    }
}

#[test]
fn a_users_type_is_read_by_its_name_in_its_unit() {
    let definition =
        Definition { name: "table_tide".into(), unit: "m".into(), kind: Kind::Gauge, min: None, max: None };
    definition.register().unwrap();
    assert_eq!(
        read(&hourly("Table Tide (m),table_tide.2", &["-999,1.5"]), &[S]).values(),
        "table_tide -999, table_tide.2 1.5"
    );
    assert_refused(&hourly("Level (ft)", &["1"]), &[S, "Level=table_tide"], &["unknown unit"]);
}

#[test]
fn a_calm_has_no_direction_wherever_its_speed_stands() {
    assert_eq!(
        read(&hourly("wind dir,wind (m/s)", &["45,0", "90,1"]), &[S]).values(),
        "windspeed 0, winddirection 90, windspeed 1"
    );
    let long = hourly("type,value", &["winddirection,45", "winddirection,90"]) + "2020-03-14 0:00,windspeed,0\n";
    assert_eq!(read(&long, &[S]).values(), "winddirection 90, windspeed 0");
}

#[test]
fn a_long_running_total_is_taken_only_where_there_is_no_other_rain() {
    let totals = "Monthly Rain (mm),Yearly Rain (mm)";
    assert_eq!(read(&hourly(totals, &["20,300"]), &[S]).values(), "raincounter 300");
    assert_eq!(read(&hourly(&format!("{totals},Rain (mm)"), &["20,300,1"]), &[S]).values(), "precipitation 1");
    assert_eq!(read("date,Total Rain (mm)\n2020-03-14,4\n", &[S]).values(), "precipitation 4");
}

#[test]
fn a_flagged_value_is_no_reading() {
    assert_eq!(read(&hourly("Rain (mm),Rain flag", &["0,Not reported", "1,"]), &[S]).values(), "precipitation 1");
    let ghcn = "STATION,DATE,PRCP,PRCP_ATTRIBUTES\nUS1XX000001,2020-03-04,0.0,\"P,,N\"\nUS1XX000001,2020-03-05,90.0,\",X,N\"\n\
                US1XX000001,2020-03-06,1.5,\",,X\"\n";
    assert_eq!(read(ghcn, &[]).values(), "precipitation 1.5");
    let no_sensors = "14/03/24,10:00,8.5,84,6.0,0,0,0,0,0,1009.4,412.5,0,0,0,7.1,8.5,0,0,0\n";
    let values = read(no_sensors, &[S, "units=km/h"]).values();
    assert!(values.ends_with("pressure 1009.4, raincounter 412.5"), "{values}");
}

#[test]
fn values_that_do_not_fit_their_name_are_refused() {
    assert_refused(&hourly("UV", &["0", "120", "340", "510"]), &[S], &["do not fit uvindex", "'UV=ignore'"]);
    assert_refused(&hourly("Wind", &["200", "250", "10", "310"]), &[S], &["do not fit windspeed"]);
    assert_eq!(read(&hourly("RH (%)", &["0.85", "0.9"]), &[S]).values(), "humidity 85, humidity 90");
}

#[test]
fn stations_are_judged_one_by_one() {
    let interleaved = |header: &str, value: fn(usize, usize) -> usize| {
        let row = |row: usize| format!("s{},2020-03-14 {}:00,{}\n", row % 30, row / 30, value(row % 30, row / 30));
        format!("station,time,{header}\n{}", (0..600).map(row).collect::<String>())
    };
    let one_counter = interleaved("rain (mm)", |station, hour| if station == 7 { hour / 4 } else { 0 });
    assert_refused(&one_counter, &[], &["running total"]);
    assert_refused(&interleaved("temp", |station, _| if station == 7 { 68 } else { 20 }), &[], &["split the file"]);
    let one_mountain = read(&interleaved("pressure", |station, _| if station == 7 { 790 } else { 1010 }), &[]);
    let counts: Vec<u64> = one_mountain.tally.types.values().map(|totals| totals.count).collect();
    assert_eq!(
        (counts, one_mountain.readings[7].as_str()),
        (vec![580, 20], "s7 2020-03-14T00:00:00Z stationpressure 790")
    );
    assert_eq!(read(&hourly("Barometer", &["851", "852"]), &[S]).values(), "stationpressure 851, stationpressure 852");
}

#[test]
fn home_assistants_sensors_count_as_outdoors_only_if_they_say_so() {
    let entities = [
        "gw_outdoor_temperature",
        "kitchen_temperature",
        "outdoor_feels_like_temperature",
        "gw_indoor_humidity",
        "gw_wind_speed",
        "gw_daily_rain",
        "gw_hourly_rain",
        "garden_rain",
    ];
    let rows = entities.map(|entity| format!("sensor.{entity},18,2024-05-06T08:00:00.000Z\n")).concat();
    let text = format!("entity_id,state,last_changed\n{rows}");
    assert_refused(&text, &[S], &["'sensor.gw_wind_speed=windspeed:UNIT'"]);
    assert_eq!(
        read(&text, &[S, "units=km/h"]).values(),
        "temperature 18, indoorhumidity 18, windspeed 5, raincounter 18"
    );
}

#[test]
fn names_in_any_script_get_ids_of_their_own() {
    let names = ["Bern", "Москва", "Αθήνα", "東京", "Håby", "Häby", "HÄBY", "bern", "Bérn", &"ж".repeat(70), "n/a"];
    let outcome =
        read(&hourly("station,temp", &names.map(|name| format!("{name},1")).each_ref().map(String::as_str)), &[]);
    let ids: Vec<&str> = outcome.readings.iter().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(ids[..5], ["Bern", "moskva", "athena", "dong-jing", "haby"]);
    assert!(
        ids[5].starts_with("haby-") && ids[6] == ids[5] && ids[7] == "bern" && ids[8].starts_with("bern-"),
        "{ids:?}"
    );
    assert_eq!((ids.len(), outcome.tally.bad_rows.count), (10, 1));
    assert_eq!(outcome.stations[0].1.name.as_deref(), Some("Москва"));
    let spellings = read(&hourly("station,temp", &["Bern,1", "Ｂern,1", "Zürich,1", "Zu\u{308}rich,1"]), &[]);
    assert_eq!(spellings.tally.stations.len(), 2);
    assert_refused(&hourly("station,temp", &["Ìîñêâà,1"]), &[], &["--encoding"]);
    let list = read("station,lat,lon\nSão Paulo,(23.5),46.6-\n", &[]).stations.remove(0);
    assert_eq!(
        (list.0.as_str(), list.1.name.as_deref(), list.1.longitude),
        ("sao-paulo", Some("São Paulo"), Some(-46.6))
    );
}
