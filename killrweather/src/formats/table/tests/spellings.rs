//! Ordinary tables, however they are written, and those that must be refused.

use super::*;

fn time_of(header: &str, cells: &str, flags: &[&str]) -> String {
    read(&format!("{header};Temp (°C)\n{cells};1\n"), &[&[S], flags].concat()).times().concat()
}

#[test]
fn times_in_one_column_or_several() {
    for (header, cells) in [
        ("time", "2020-03-14T13:05:00Z"),
        ("time", "2020-03-14 15:05+02:00"),
        ("time", "2020-03-14 13:05:00 +0000 UTC"),
        ("time", "2020-03-14 14:05 CET"),
        ("time", "20200314T1305Z"),
        ("time", "202003141305"),
        ("time", "14.03.2020 13.05"),
        ("time", "3/14/2020 1:05 PM"),
        ("time", "14-Mar-20 13:05"),
        ("time", "Sat, 14 Mar 2020 13:05:00 GMT"),
        ("time", "March 14th, 2020 at 1:05 p.m."),
        ("Zeit", "14. März 2020 13:05 Uhr"),
        ("time", "1584191100"),
        ("time", "1584191100000"),
        ("time", "1584191100000000000"),
        ("time", "43904,545139"),
        ("", "2020-03-14 13:05"),
        ("Time (UTC+1)", "2020-03-14 14:05"),
        ("Date Time, GMT-05:00", "2020-03-14 08:05"),
        ("Time (Asia/Kolkata)", "2020-03-14 18:35"),
        ("Time;Date", "13:05;14/03/2020"),
        ("Date;Time", "2020-03-14 00:00:00;1305"),
        ("Date;Hour;Min", "2020-03-14;13;5"),
        ("Year;Month;Day;Time", "2020;Mar;14;13:05"),
        ("Vuosi;Kuukausi;Päivä;Aika [UTC]", "2020;3;14;13:05"),
        ("Jahr;Monat;Tag;Stunde;Minute", "2020;3;14;13;5"),
    ] {
        assert_eq!(time_of(header, cells, &[]), "2020-03-14T13:05:00Z", "{header}: {cells}");
    }
    assert_eq!(time_of("time", "2020-12-31 24:00", &[]), "2021-01-01T00:00:00Z");
    assert_eq!(time_of("time", "2020-03-14 12:05 am", &[]), "2020-03-14T00:05:00Z");
    let packed = read("date,time,temp\n2020-03-14,0,1\n2020-03-14,10,1\n2020-03-14,100,1\n", &[S]);
    assert_eq!(packed.times(), ["2020-03-14T00:00:00Z", "2020-03-14T00:10:00Z", "2020-03-14T01:00:00Z"]);
}

#[test]
fn the_order_of_a_date_is_settled_by_later_rows_or_by_the_user() {
    let early = format!("date,temp\n{}", "03/04/2020 10:00,1\n".repeat(2000));
    assert_refused(&early, &[S], &["\"03/04/2020 10:00\" on line 2", "--date-order dmy", "--date-order mdy"]);
    assert_eq!(read(&early, &[S, "order=mdy"]).times(), ["2020-03-04T10:00:00Z"]);
    assert_eq!(read(&format!("{early}13/04/2020 10:00,1\n"), &[S]).times()[0], "2020-04-03T10:00:00Z");
    assert_eq!(read(&format!("{early}03/14/2020 10:00,1\n"), &[S]).times()[0], "2020-03-04T10:00:00Z");
    assert_refused(&format!("{early}03/14/2020 10:00,1\n14/03/2020 10:00,1\n"), &[S], &["line 2002", "line 2003"]);
    assert_eq!(time_of("Date (dd/mm/yyyy)", "03/04/2020", &[]), "2020-04-03T00:00:00Z");
    assert_refused("date,temp\n24-06-01,1\n24-06-02,1\n", &[S], &["--date-order ymd"]);
}

#[test]
fn the_repeated_hour_is_placed_by_row_order() {
    let berlin = |clocks: &[&str]| {
        let rows: String = clocks.iter().map(|clock| format!("2024-10-27 {clock},5\n")).collect();
        read(&format!("time,temp\n{rows}"), &[S, "tz=Europe/Berlin"])
            .times()
            .iter()
            .map(|time| &time[11..16])
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(berlin(&["01:30", "02:30", "02:30", "03:30"]), "23:30 00:30 01:30 02:30");
    assert_eq!(berlin(&["03:30", "02:30", "02:30", "01:30"]), "02:30 01:30 00:30 23:30");
    assert_eq!(berlin(&["02:00", "02:30", "02:00", "02:30", "03:00"]), "00:00 00:30 01:00 01:30 02:00");

    let two =
        "station,time,temp\na,2024-10-27 02:30,1\nb,2024-10-27 02:30,1\na,2024-10-27 02:30,1\nb,2024-10-27 02:30,1\n";
    assert_eq!(read(two, &["tz=Europe/Berlin"]).times(), ["2024-10-27T00:30:00Z", "2024-10-27T01:30:00Z"]);
    assert_eq!(read("time,temp\n2024-03-31 02:30,1\n", &[S, "tz=Europe/Berlin"]).tally.bad_rows.count, 1);
}

#[test]
fn encodings_and_line_ends() {
    let text = "Messung\r\n\r\nZeit;Böe (km/h);Temperatur (°F)\r\n2020-03-14 13:05;36,0;68\r\n";
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    for bytes in [
        format!("\u{feff}{text}").into_bytes(),
        format!("sep=;\n{text}").replace("\r\n", "\r").into_bytes(),
        text.replace('ö', "o\u{308}").into_bytes(),
        encoding_rs::WINDOWS_1252.encode(text).0.into_owned(),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ] {
        assert_eq!(try_read(&bytes, &[S]).unwrap().values(), "windgust 10, temperature 20");
    }
}

#[test]
fn units_in_headers() {
    for (header, value, wanted) in [
        ("Temperature [K]", "293.15", "temperature 20"),
        ("temp_f", "68", "temperature 20"),
        ("Air Temperature in degrees F", "68", "temperature 20"),
        ("Temp - °F", "68", "temperature 20"),
        ("T (degC)", "−5", "temperature -5"),
        ("Temperature (2 m) (°F)", "68", "temperature 20"),
        ("Pressure (sea level) (kPa)", "101.3", "pressure 1013"),
        ("pressure", "101300", "pressure 1013"),
        ("Luftdruck", "1.013,5", "pressure 1013.5"),
        ("Pressure (hPa)", "850", "stationpressure 850"),
        ("wind_kph", "36", "windspeed 10"),
        ("Wind (°)", "NNW", "winddirection 337.5"),
        ("Rain (in)", "0.1", "precipitation 2.54"),
        ("Rain_Counter", "12", "raincounter 12"),
        ("Cloud cover (%)", "50", "skycondition 4"),
        ("humidity", "0.5", "humidity 50"),
    ] {
        assert_eq!(read(&format!("time;{header}\n2020-03-14 13:05;{value}\n"), &[S]).values(), wanted, "{header}");
    }
    assert_eq!(
        read("time,temp,wind\n,°F,knots\n2020-03-14 13:05,68,18\n", &[S]).values(),
        "temperature 20, windspeed 9.26"
    );
    let grouped = "time,solar,temp\n2020-03-14 13:05,\"1,013\",1.5\n";
    assert_eq!(read(grouped, &[S]).values(), "solarradiation 1013, temperature 1.5");
}

#[test]
fn lookalike_columns_are_left_alone() {
    for header in [
        "Max Indoor Temperature",
        "Indoor Dew Point",
        "Feels Like",
        "Wet Bulb Temp",
        "Water Temperature (°C)",
        "temp_max",
        "Min Temp",
        "Temperature (max) (°C)",
        "Rain (mm/h)",
        "Rain (in/hr)",
        "Hourly Rain",
        "Precip %",
        "rain_24h",
        "Rain mm/h",
        "Wind Chill",
        "t (s)",
    ] {
        let outcome = read(&format!("time,{header},temp\n2020-03-14 13:05,5,9\n"), &[S]);
        assert_eq!(outcome.values(), "temperature 9", "{header}");
        assert!(outcome.report.contains(&format!("ignored           {header:?}")), "{}", outcome.report);
    }
}

#[test]
fn what_cannot_be_known_names_the_flag_that_settles_it() {
    let counter = ["0", "1", "1", "1", "1", "2", "2", "2", "2", "3", "3", "3", "3"];
    for (text, message, flag, first) in [
        (hourly("Wind (Bft)", &["4"]), "unknown unit \"(Bft)\"", "Wind (Bft)=windspeed:m/s", "windspeed 4"),
        (hourly("Temp °Ré", &["4"]), "unknown unit \"°Ré\"", "Temp °Ré=temperature:C", "temperature 4"),
        (hourly("wind_bft", &["4"]), "unknown unit \"bft\"", "wind_bft=windspeed:m/s", "windspeed 4"),
        (hourly("Temp,Temperature", &["1,2"]), "more than one column", "Temperature=temperature", "temperature 2"),
        (hourly("Temp,Temp", &["1,2"]), "'#2=temperature'", "#3=temperature", "temperature 2"),
        (hourly("Temp", &["59", "68"]), "'Temp=temperature:°F'", "temp=temperature:F", "temperature 15"),
        (hourly("Temp,Wind (mph)", &["41,0"]), "US units", "Temp=temperature:F", "temperature 5"),
        (hourly("Pressure", &["760"]), "does not tell the unit", "Pressure=pressure:mmHg", "pressure 1013.2501"),
        (hourly("Rain (mm)", &counter), "running total", "Rain=raincounter", "raincounter 0"),
        (hourly("X1 (°F)", &["68"]), "none of the columns", "X1=temperature", "temperature 20"),
        (
            "date,uhr,temp\n2020-03-14,1,5\n2020-03-14,2,5\n2020-03-14,3,5\n".into(),
            "same date",
            "uhr=time",
            "temperature 5",
        ),
    ] {
        assert_refused(&text, &[S], &[message, "--column"]);
        assert!(read(&text, &[S, flag]).values().starts_with(first), "{flag}");
    }
    assert_refused(&hourly("temp", &["1"]), &[], &["--station"]);
    assert_refused(&hourly("temp", &["1"]), &[S, "Tmep=temperature"], &["\"Tmep\"", "\"temp\""]);
    assert_refused(&hourly("station,temp", &["a,1", "b,1"]), &[S], &["would merge"]);
    assert_refused("time,temp\n", &[S], &["no rows"]);
    assert_refused("year,month,rain\n2020,1,5\n", &[S], &["gives the day"]);
    assert_refused("2020-03-14 13:05,68\n", &[S], &["'#1=time'"]);
    assert_eq!(read("2020-03-14 13:05,68\n", &[S, "#1=time", "#2=temperature:F"]).values(), "temperature 20");
}

#[test]
fn assumptions_are_stated() {
    let report = read("time,temp\n2020-03-14 13:05,5\n", &[S]).report;
    assert!(report.contains("UTC (assumed") && report.contains("\"temp\" in °C (unit assumed"), "{report}");
}

#[test]
fn one_row_a_reading() {
    let text = "city,time,parameter,value,unit\nNew York,2020-03-14 13:05,Temperature,68,°F\n\
                New York,2020-03-14 13:05,ozone,9,ug/m3\nKöln,2020-03-14 13:05,Temperature,5,°C\nKöln,2020-03-14 13:05,FF,18,km/h\n";
    let outcome = read(text, &["FF=windspeed"]);
    let wanted = [
        "new-york 2020-03-14T13:05:00Z temperature 20",
        "koln 2020-03-14T13:05:00Z temperature 5",
        "koln 2020-03-14T13:05:00Z windspeed 5",
    ];
    assert_eq!(outcome.readings, wanted);
    assert!(outcome.report.contains("\"ozone\""));
    assert_refused(&text.replace("°F", "°Ré"), &[], &["unknown unit"]);
}

#[test]
fn bad_rows_are_counted_with_their_lines_and_the_rest_is_kept() {
    let long = "9".repeat(100_000);
    let text = format!(
        "time,temp,rh,note\nsoon,1,50,\n2020-03-14 01:00,2,50,\"two\nlines\"\n\n2020-03-14 02:00,999,warm,\n2020-03-14 03:00,3,5,50,x\n\
         2020-03-14 04:00,4,50,\"open\n2020-03-14 05:00,5,n/a,\n{long}\ntime,temp,rh,note\n2020-03-14 06:00,6\n2020-03-14 07:00,7,-9999\n"
    );
    let outcome = read(&text, &[S]);
    assert_eq!(outcome.values(), "temperature 2, humidity 50, temperature 5, temperature 7");
    let lines = |faults: &tally::Faults| faults.examples.iter().map(|(line, _)| *line).collect::<Vec<_>>();
    assert_eq!((lines(&outcome.tally.bad_rows), lines(&outcome.tally.bad_values)), (vec![2, 7, 8, 10, 12], vec![6, 6]));

    let many = read(&format!("time,temp (C)\n{}", "2020-03-14 01:00,99\n".repeat(500)), &[S]).tally.bad_values;
    assert_eq!((many.count, many.examples.len()), (500, 10));
}

#[test]
fn a_days_rain_is_stamped_at_the_days_end() {
    let first = |clock: &str, days: usize| {
        let rows: String = (1..=days).map(|day| format!("2020-06-0{day}{clock},{day}\n")).collect();
        read(&format!("date,rain (mm)\n{rows}"), &[S, "tz=Europe/Berlin"]).times()[0].to_owned()
    };
    assert_eq!(first("", 1), "2020-06-01T22:00:00Z");
    assert_eq!(first(" 00:00:00", 3), "2020-06-01T22:00:00Z");
    assert_eq!(first(" 00:00:00", 1), "2020-05-31T22:00:00Z");
}

#[test]
fn names_with_blanks_are_not_split() {
    for separator in ["\t", ", "] {
        let text = "Time|Water Temp|Feels Temp|Hourly Rain|Wind\n2020-03-14T13:05|20|9|1|3\n".replace('|', separator);
        assert_eq!(read(&text, &[S]).values(), "windspeed 3");
    }
}
