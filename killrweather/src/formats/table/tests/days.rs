//! Which day or hour a row counts for, and a day's highs and lows.

use super::*;

const DAYS: &str = "date,temp (C),rain (mm)\n2024-03-30,1,1\n2024-03-31,2,2\n";

#[test]
fn a_day_is_the_stations_own_unless_the_user_names_a_zone() {
    for (flags, times) in [
        (&["own=Asia/Tokyo"][..], ["2024-03-29T15:00:00Z", "2024-03-30T15:00:00Z", "2024-03-31T15:00:00Z"]),
        (&["own=America/Denver"], ["2024-03-30T06:00:00Z", "2024-03-31T06:00:00Z", "2024-04-01T06:00:00Z"]),
        (&["own=Europe/Berlin"], ["2024-03-29T23:00:00Z", "2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z"]),
        (&["own=Asia/Tokyo", "tz=UTC"], ["2024-03-30T00:00:00Z", "2024-03-31T00:00:00Z", "2024-04-01T00:00:00Z"]),
    ] {
        assert_eq!(read(DAYS, &[&[S], flags].concat()).times(), times, "{flags:?}");
    }
    let in_utc_days = read("STATION,DATE,TEMP,FRSHTT\n7,2020-03-04,50.0,0\n", &["own=America/Denver"]);
    assert_eq!(in_utc_days.times(), ["2020-03-04T07:00:00Z"]);
    assert!(read(DAYS, &[S, "own=Asia/Tokyo"]).report.contains("Asia/Tokyo (the station's own)"));
}

#[test]
fn a_data_frames_dates_are_days_even_with_an_offset() {
    let rows = ["01", "02", "03"].map(|day| format!("2024-06-{day} 00:00:00+02:00,1\n")).concat();
    assert_eq!(read(&format!("date,rain (mm)\n{rows}"), &[S]).times()[0], "2024-06-01T22:00:00Z");
    assert_eq!(read(&format!("time,rain (mm)\n{rows}"), &[S]).times()[0], "2024-05-31T22:00:00Z");
}

#[test]
fn a_row_stamped_at_the_end_of_its_day_counts_for_that_day() {
    let rows = ["02", "03", "04"].map(|day| format!("2024-06-{day} 00:00:00,1,5,7\n")).concat();
    let text = format!("TOA5,a\nTIMESTAMP,Rain_mm_Tot,AirTC_Avg,RH\nTS,mm,Deg C,%\n,Tot,Avg,Smp\n{rows}");
    let wanted = [
        "s 2024-06-02T00:00:00Z precipitation 1",
        "s 2024-06-01T00:00:00Z temperature 5",
        "s 2024-06-02T00:00:00Z humidity 7",
    ];
    assert_eq!(read(&text, &[S]).readings[..3], wanted);
}

#[test]
fn a_zone_that_the_file_or_its_source_states_is_not_overridden() {
    for text in [
        "Time (UTC),temp\n2024-07-01 12:00,1\n",
        "dateutc,tempf\n2024-07-01 12:00,1\n",
        "Timezone: UTC\ntime,temp\n2024-07-01 12:00,1\n",
        "time,timezone,temp\n2024-07-01 21:00,Asia/Tokyo,1\n",
        "MESS_DATUM;TT_TU\n2024070112;1\n",
    ] {
        let outcome = read(text, &[S, "tz=America/Denver", "own=Europe/Oslo"]);
        assert_eq!(outcome.times(), ["2024-07-01T12:00:00Z"], "{}", outcome.report);
    }
}

#[test]
fn only_times_known_to_be_local_take_the_stations_zone() {
    let time =
        |header: &str| read(&format!("{header},temp\n2024-07-01 12:00,1\n"), &[S, "own=Europe/Oslo"]).times().concat();
    assert_eq!(time("Local time"), "2024-07-01T10:00:00Z");
    assert_eq!(time("Time (LST)"), "2024-07-01T11:00:00Z");
    assert_eq!(time("Time"), "2024-07-01T12:00:00Z");
}

#[test]
fn highs_and_lows_are_the_temperatures_of_a_day_with_no_mean() {
    for header in [
        "tmax,tmin,tavg",
        "Max (°C),Min (°C),Mean (°C)",
        "Max Temp (°C),Min Temp (°C),Mean Temp (°C)",
        "temperature_2m_max,temperature_2m_min,temp",
    ] {
        let outcome = read(&format!("date,{header}\n2024-06-01,20,10,14\n2024-06-02,21,11,\n"), &[S]);
        let wanted = "temperaturemax 20, temperaturemin 10, temperature 14, temperaturemax 21, temperaturemin 11, \
                      temperature 21, temperature 11";
        assert_eq!(outcome.values(), wanted, "{header}");
        assert_eq!(outcome.times()[2..], ["2024-06-02T14:00:30Z", "2024-06-02T06:00:30Z"]);
    }
    let long = "date,type,value\n2024-06-01,tmax,20\n2024-06-02,tmax,21\n2024-06-01,tavg,14\n";
    assert_eq!(read(long, &[S]).values(), "temperaturemax 20, temperaturemax 21, temperature 21, temperature 14");
    assert_refused("date,High,Low\n2024-06-01,86,68\n", &[S], &["--units us"]);
    assert!(
        read("date,High,Low\n2024-06-01,86,68\n", &[S, "units=us"])
            .values()
            .starts_with("temperaturemax 30, temperaturemin 20")
    );
}

#[test]
fn agencies_daily_files_give_their_highs_and_lows() {
    for text in [
        "# STN,YYYYMMDD,DDVEC,TN,TNH,TX,TXH\n260,20200304,,15,6,95,14\n",
        "NUM_POSTE;AAAAMMJJ;TN;QTN;HTN;TX;QTX\n01001001;20200304;1.5;1;600;9.5;1\n",
        "station_abbr;reference_timestamp;tre200dn;tre200dx\nABC;04.03.2020 00:00;1.5;9.5\n",
        "date,ind,mintp,ind,maxtp,igmin,gmin\n04-mar-2020,0,1.5,0,9.5,0,-3.0\n",
        "Climate ID,Date/Time,Min Temp (°C),Min Temp Flag,Max Temp (°C),Max Temp Flag\n61X,2020-03-04,1.5,,9.5,E\n",
        "station,day,min_temp_f,max_temp_f,climo_high_f\nXYZ,2020-03-04,34.7,49.1,50\n",
        "Navn;Stasjon;Tid(norsk normaltid);Minimumstemperatur (døgn);Maksimumstemperatur (døgn)\nA;SN1;04.03.2020;1,5;9,5\n\
         Data er gyldig per 05.03.2020;;;;\n",
        "04/03/20,0,0,13:10,1.5,06:20,9.5,14:40,1001.2,04:00,1009.9,22:00,0,00:00,,\n",
    ] {
        let outcome = read(text, &[S, "units=km/h"]);
        assert!(outcome.values().contains("temperaturemin 1.5, temperaturemax 9.5"), "{}", outcome.report);
        assert_eq!(outcome.tally.first_fault(), None);
    }
}

#[test]
fn a_daily_counter_in_a_table_of_days_is_the_days_total() {
    let rows = ["01", "02", "03"].map(|day| format!("2024-06-{day}T21:59:50Z,4\n")).concat();
    let values = read(&format!("obsTimeUtc,precipTotal\n{rows}"), &[S]).values();
    assert_eq!(values, "precipitation 4, precipitation 4, precipitation 4");
    assert_eq!(read("date,Daily Rain (mm)\n2024-06-01,4\n", &[S]).readings, ["s 2024-06-02T00:00:00Z precipitation 4"]);
}

#[test]
fn a_column_may_name_its_hour() {
    let outcome = read("Date,Humidity9am,Humidity3pm,WindGustSpeed\n2024-06-01,80,50,36\n", &[S, "tz=+10:00"]);
    assert_eq!(outcome.values(), "humidity 80, humidity 50, windgust 10");
    assert_eq!(outcome.times()[..2], ["2024-05-31T23:00:00Z", "2024-06-01T05:00:00Z"]);
}
