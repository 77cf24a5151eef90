//! Agencies' and consoles' own layouts.

use super::*;

/// Checks all the values, and the station and time of the first.
#[track_caller]
fn check(text: &str, flags: &[&str], first: &str, values: &str) {
    let outcome = read(text, flags);
    assert_eq!(outcome.values(), values, "{}", outcome.report);
    assert!(outcome.readings[0].starts_with(first), "{}\n{}", outcome.readings[0], outcome.report);
    assert_eq!(outcome.tally.bad_rows.count + outcome.tally.bad_values.count, 0, "{}", outcome.report);
}

#[test]
fn killrweather_csv() {
    check(
        "1:2,2020,03,04,05,1.5,-0.5,1001.5,50,3.1,9,-0.1,4.0\n1:2,2020,03,04,06,0.0,999.9,0.0,0,0.0,2,0.3,0.0\n\
         1:2,2020,03,04,07,0.0,-1.0,0.0,0,0.0,8,0.0,0.0\n",
        &[],
        "1:2 2020-03-04T05:00:00Z",
        "temperature 1.5, dewpoint -0.5, pressure 1001.5, winddirection 50, windspeed 3.1, precipitation 0, \
         skycondition 2, precipitation 3, temperature 0, dewpoint -1, windspeed 0, skycondition 8, precipitation 0",
    );
}

#[test]
fn isd_lite() {
    check(
        "2020 03 04 05    -1   -42  9999   360    26    12    -1    70\n\
         2020 03 04 06 -9999 -9999 -9999     0     0     8    13 -9999\n",
        &[],
        "123456:54321 2020-03-04T05:00:00Z",
        "temperature -0.1, dewpoint -4.2, pressure 999.9, winddirection 360, windspeed 2.6, precipitation 0, \
         windspeed 0, skycondition 8, precipitation 1.3",
    );
}

#[test]
fn station_lists() {
    let list =
        read("1:99999,\"HILL, TOP\",NO,,ABCD,60.5,-8.25,9\n2:99999,NOWHERE,NO,,,0,0,0\n3:99999,OFF,,,,95,0,0\n", &[]);
    let hill = StationInfo {
        name: Some("HILL, TOP".into()),
        latitude: Some(60.5),
        longitude: Some(-8.25),
        elevation: Some(9.0),
        timezone: None,
    };
    assert_eq!(list.stations[0], ("1:99999".parse().unwrap(), hill));
    assert_eq!(list.stations[1].1, StationInfo { name: Some("NOWHERE".into()), ..StationInfo::default() });
    assert_eq!(list.tally.bad_rows.examples[0].0, 3);
    assert_eq!(read("1:99999,BAD,,,,x,0,0\n2:99999,GOOD,,,,1,1,0\n", &[]).tally.bad_rows.count, 1);
    let own = read("id;lat;lon;timezone\nroof;52,5;13,4;Europe/Berlin\n", &[]);
    assert_eq!(
        (own.stations[0].1.latitude, own.stations[0].1.timezone.as_deref()),
        (Some(52.5), Some("Europe/Berlin"))
    );
}

#[test]
fn deutscher_wetterdienst() {
    for (columns, row, time, values) in [
        ("QN_8;   P;  P0", "2020030405;3; 1010.5; 990.1", "2020-03-04T05:00", "pressure 1010.5, stationpressure 990.1"),
        ("QN_3;   F;   D", "2020030405;3; 4.5; 990", "2020-03-04T05:00", "windspeed 4.5"),
        ("QN_8;  TT;  TD", "2020030405;3;-999; 1.5", "2020-03-04T05:00", "dewpoint 1.5"),
        ("QN_8;  R1;RS_IND;WRTR", "2020030405;3;0.7;1;6", "2020-03-04T05:00", "precipitation 0.7"),
        ("QN_8;V_N_I; V_N", "2020030405;3;I;7", "2020-03-04T05:00", "skycondition 7"),
        ("QN_592;FD_LBERG;FG_LBERG", "2020030405:18;1;9;36", "2020-03-04T05:18", "solarradiation 100"),
        ("QN;TT_10;TM5_10;RF_10", "202003040510;3;4.5;1.5;66", "2020-03-04T05:10", "temperature 4.5, humidity 66"),
        ("QN;FX_10;FNX_10;DX_10", "199903040510;3;9.5;1.5;60", "1999-03-04T04:10", "windgust 9.5"),
        ("QN_4; RSK;RSKF", "20200304;3;2.5;6", "2020-03-05T00:00", "precipitation 2.5"),
        ("QN_9;TT_TU", "2020030405.0;3;1.5", "2020-03-04T05:00", "temperature 1.5"),
        (
            "QN_4; TMK; TXK; TNK",
            "20200304;3;5.0;9.0;1.0",
            "2020-03-04T00:00",
            "temperature 5, temperaturemax 9, temperaturemin 1",
        ),
    ] {
        check(
            &format!("STATIONS_ID;MESS_DATUM;{columns};eor\n     44;{row};eor\n"),
            &[],
            &format!("44 {time}"),
            values,
        );
    }
}

#[test]
fn airport_rain_is_summed_over_routine_reports_only() {
    let rows = [("04:53", "T"), ("05:20", "0.02"), ("05:53", "0.05"), ("05:58", "0.01"), ("06:53", "0.10")];
    let rows = rows.map(|(time, rain)| format!("XYZ,2020-03-04 {time},{rain}\n")).concat();
    let outcome = read(&format!("#DEBUG: Format Typ -> comma\nstation,valid,p01i\n{rows}"), &[]);
    assert_eq!(outcome.values(), "precipitation 0, precipitation 1.27, precipitation 2.54");
    assert_eq!(outcome.tally.partial_amounts, 2);

    let thirds = ["05:15,0.01", "05:35,0.02", "05:55,0.03"].map(|row| format!("XYZ,2020-03-04 {row}\n")).concat();
    assert_eq!(read(&format!("station,valid,p01i\n{thirds}"), &[]).values(), "precipitation 0.762");
}

#[test]
fn local_climatological_data() {
    let header = "STATION,DATE,REPORT_TYPE,HourlyDryBulbTemperature,HourlyWetBulbTemperature,HourlyPrecipitation,\
                  HourlyStationPressure,HourlyWindDirection,HourlyWindSpeed,DailyPrecipitation";
    check(
        &format!(
            "{header}\n7,2020-07-04T05:51:00,FM-15,68s,60,0.02s,30.00,VRB,10,\n7,2020-07-04T06:51:00,FM-15,*,,T,,000,0,\n\
                  7,2020-07-04T23:59:00,SOD  ,,,0.02,,,,0.02\n"
        ),
        &["tz=America/New_York"],
        "7 2020-07-04T10:51:00Z",
        "temperature 20, precipitation 0.508, stationpressure 1015.9166, windspeed 4.4704, precipitation 0, windspeed 0",
    );
    check(
        &format!("{header}\n7,2020-07-04T05:51:00,FM-15,20.6,18,0.5,1001.5,90,4.1,\n"),
        &[],
        "7 2020-07-04T05:51:00Z",
        "temperature 20.6, precipitation 0.5, stationpressure 1001.5, winddirection 90, windspeed 4.1",
    );
}

#[test]
fn noaa_daily_and_global_files() {
    for (rain, mean) in [("0.10", "68"), ("2.5", "20.0"), ("   25", "  200")] {
        let outcome =
            read(&format!("STATION,NAME,DATE,PRCP,TAVG,TMAX\nUS1XX000001,\"A, B\",2020-03-04,{rain},{mean},99\n"), &[]);
        assert!(
            outcome.readings[0].starts_with("US1XX000001 2020-03-05T00:00:00Z precipitation 2.5"),
            "{}",
            outcome.report
        );
        assert_eq!(outcome.readings[1], "US1XX000001 2020-03-04T00:00:00Z temperature 20");
    }
    check(
        "US1XX000001,20200304,TAVG,55,,,W,\nUS1XX000001,20200304,TMAX,99,,,W,\nUS1XX000001,20200305,TAVG,555,,X,W,\n",
        &[],
        "US1XX000001 2020-03-04",
        "temperature 5.5, temperaturemax 9.9",
    );
    check(
        "STATION,DATE,WND,TMP,DEW,SLP,AA1\n7,2020-03-04T05:00:00,\"050,1,N,0072,1\",\"+0117,1\",\"+9999,9\",\"10238,7\",\"06,0010,9,1\"\n",
        &[],
        "7 2020-03-04T05:00:00Z",
        "winddirection 50, windspeed 7.2, temperature 11.7",
    );
    check(
        "STATION,DATE,TEMP,GUST,PRCP,FRSHTT\n7,2020-03-04,50.0,999.9,99.99,0\n",
        &[],
        "7 2020-03-04",
        "temperature 10",
    );
}

#[test]
fn ghcn_hourly_leaves_out_what_failed_its_checks() {
    let header = "STATION|DATE|temperature|temperature_Quality_Code|wind_speed|wind_speed_Quality_Code";
    check(&format!("{header}\n7|2020-03-04T05:00:00|5.5|1|40.0|7\n"), &[S], "s 2020-03-04T05", "temperature 5.5");
}

#[test]
fn openweathers_spread_is_no_high_or_low() {
    let header = "dt,timezone,city_name,temp,feels_like,temp_min,temp_max,rain_1h";
    let text = format!("{header}\n1583298000,3600,Ort,278.65,275.1,277.1,280.2,0.2\n");
    check(&text, &[S], "s 2020-03-04T05", "temperature 5.5");
}

#[test]
fn a_name_alone_does_not_make_a_file_noaas() {
    assert_refused("station,date,prcp\nroof,2020-03-04,0.25\n", &[], &["'prcp=precipitation:UNIT'"]);
}

#[test]
fn buoys() {
    check(
        "#YY  MM DD hh mm WDIR WSPD GST  WVHT   PRES  ATMP  WTMP  DEWP\n#yr  mo dy hr mn degT m/s  m/s     m    hPa  degC  degC  degC\n\
         2020 03 04 05 40 999  3.0 99.0    MM 1015.5  12.5   9.0 999.0\n",
        &[S],
        "s 2020-03-04T05:40:00Z",
        "windspeed 3, pressure 1015.5, temperature 12.5",
    );
}

#[test]
fn european_agencies() {
    check(
        "# T = Temperatuur (in 0.1 graden Celsius)\n# STN,YYYYMMDD,   HH,   DD,   FH,   FF,    T,   RH,    P,    N,    U\n#\n  \
         260,20200304,   24,  990,   30,   40,  142,   -1,10104,    9,   74\n",
        &[],
        "260 2020-03-05T00:00:00Z",
        "windspeed 4, temperature 14.2, precipitation 0, pressure 1010.4, humidity 74",
    );
    check(
        "station_abbr;reference_timestamp;tre200s0;tre005s0;fkl010z0;fu3010z0\nABC;04.03.2020 05:10;5.5;1.0;2.0;7.2\n",
        &[],
        "ABC 2020-03-04T05:10:00Z",
        "temperature 5.5, windspeed 2",
    );
    check(
        "NUM_POSTE;NOM_USUEL;LAT;LON;ALTI;AAAAMMJJHH;RR1;QRR1;DD;T;TN;U\n01001001;ICI;46.2;5.6;534;2020030405;0.2;1;290;8.5;7.0;80\n",
        &[],
        "01001001 2020-03-04T05:00:00Z",
        "precipitation 0.2, winddirection 290, temperature 8.5, humidity 80",
    );
    check(
        "Navn;Stasjon;Tid(norsk normaltid);Lufttemperatur;Nedbør (1 t)\nSted;SN1;04.03.2020 06:00;1,5;0,2\n",
        &[],
        "SN1 2020-03-04T05:00:00Z",
        "temperature 1.5, precipitation 0.2",
    );
    check(
        "date:  -  Date and Time (utc)\n\ndate,ind,rain,ind,temp,wetb,ind,wdsp,wddir\n04-mar-2020 05:00,0,0.3,0,9.1,9.0,2,18,190\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        "precipitation 0.3, temperature 9.1, windspeed 9.26, winddirection 190",
    );
    let swedish = |kind: &str| {
        format!(
            "Stationsnamn;Stationsnummer;Stationsnät\nOrt;12345;SMHI\n\nParameternamn;Beskrivning;Enhet\nLufttemperatur;{kind};celsius\n\n\
             Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd\n1990-01-01 00:00:00;2020-12-31 23:59:59;5.0\n\n\
             Datum;Tid (UTC);Lufttemperatur;Kvalitet;;Tidsutsnitt:\n2020-03-04;05:00:00;0.5;G;;Text\n2020-03-04;06:00:00;1.5;G\n"
        )
    };
    check(&swedish("momentanvärde, 1 gång/tim"), &[], "12345 2020-03-04T05:00:00Z", "temperature 0.5, temperature 1.5");
    assert_eq!(read(&swedish("min, 1 gång per dygn"), &[]).values(), "temperaturemin 0.5, temperaturemin 1.5");
    check(
        "long_name,air_temperature,Air temperature,degC\ndate_valid,G,2020-01-01 00:00:00,2020-12-31 23:59:59\ndata\n\
         ob_time,id,src_id,wind_speed,air_temperature,wetb_temp\n2020-03-04 05:00:00,3,708,18,6.5,5.0\n",
        &[],
        "708 2020-03-04T05:00:00Z",
        "windspeed 9.26, temperature 6.5",
    );
}

#[test]
fn canada_and_australia() {
    check(
        "Station Name,Climate ID,Date/Time (LST),Year,Month,Day,Time (LST),Temp (°C),Temp Flag,Wind Dir (10s deg),\
         Wind Spd (km/h),Stn Press (kPa),Wind Chill\nA B,61X,2020-07-04 05:00,2020,07,04,05:00,15.5,,27,18,99.5,\n",
        &["tz=America/Toronto"],
        "61X 2020-07-04T10:00:00Z",
        "temperature 15.5, winddirection 270, windspeed 5, stationpressure 995",
    );
    check(
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount (millimetres),\
         Period over which rainfall was measured (days),Quality\nX,012345,2020,07,04,7.5,1,Y\n",
        &["tz=Australia/Sydney"],
        "012345 2020-07-04T14:00:00Z",
        "precipitation 7.5",
    );
}

#[test]
fn online_archives() {
    let values = "temperature 5.5, humidity 80, windspeed 5, pressure 1010";
    check("time,temp,rhum,wspd,wpgt,pres\n2020-03-04 05:00:00,5.5,80,18,,1010\n", &[S], "s 2020-03-04T05", values);
    check("2020-03-04,05,5.5,,80,,,,18,,1010,,3\n", &[S], "s 2020-03-04T05", values);
    let outcome = read(
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n1.5,2.5,3.0,7200,Europe/Berlin,GMT+2\n\n\
         time,temperature_2m (°F),apparent_temperature (°F),rain (mm),precipitation (mm),wind_speed_10m (mp/h),wind_speed_100m (mp/h)\n\
         2020-01-04T05:00,50,40,0.5,1.5,10,30\n\ntime,temperature_2m_max (°F),a,b,c,d,rain_sum (mm)\n2020-01-04,60,1,1,1,1,1\n",
        &[S],
    );
    assert_eq!(outcome.values(), "temperature 10, precipitation 1.5, windspeed 4.4704");
    assert_eq!((outcome.times(), outcome.tally.unread_from), (vec!["2020-01-04T03:00:00Z"], Some(7)));
}

#[test]
fn loggers() {
    check(
        "\"TOA5\",\"Mast\",\"CR1000\",\"1\",\"Std\",\"CPU:a\",\"2\",\"Hourly\"\n\
         \"TIMESTAMP\",\"RECORD\",\"PTemp_C\",\"AirTC_Avg\",\"AirTC_Max\",\"RH\",\"WS_ms_Avg\",\"Rain_mm_Tot\"\n\
         \"TS\",\"RN\",\"Deg C\",\"Deg C\",\"Deg C\",\"%\",\"meters/second\",\"mm\"\n\"\",\"\",\"Smp\",\"Avg\",\"Max\",\"Smp\",\"Avg\",\"Tot\"\n\
         \"2020-03-04 05:00:00\",0,20,5.5,7,\"NAN\",2.125,0.254\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        "temperature 5.5, windspeed 2.125, precipitation 0.254",
    );
    let davis = |pressure: &str| {
        format!(
            "\t\tTemp\tHi\tOut\tWind\tWind\tHi\tHi\t\t\tRain\tIn \tIn\nDate\tTime\tOut\tTemp\tHum\tSpeed\tDir\tSpeed\tDir\tBar  \tRain\tRate\tTemp\tDew\n\
             3/14/20\t1:30p\t50.0\t51.0\t34\t10.0\tSW\t20.0\tW\t{pressure}\t0.01\t0.5\t70.0\t40.0\n"
        )
    };
    check(
        &davis("30.000"),
        &[S],
        "s 2020-03-14T13:30:00Z",
        "temperature 10, humidity 34, windspeed 4.4704, winddirection 225, windgust 8.9408, gustdirection 270, \
         pressure 1015.9166, precipitation 0.254, rainrate 12.7, indoortemperature 21.1111",
    );
    assert_refused(&davis("1015.9"), &[S], &["--column 'Wind Speed=windspeed:UNIT'"]);
    check(
        "dateTime,usUnits,interval,barometer,pressure,inTemp,outTemp,windSpeed,rain,rainRate\n1583298000,16,5,1010,990,21,5.5,18,0.02,1\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        "pressure 1010, stationpressure 990, indoortemperature 21, temperature 5.5, windspeed 5, precipitation 0.2, rainrate 10",
    );
}

#[test]
fn consoles() {
    let values = "temperature 20, windspeed 4.4704, raincounter 2.54";
    check(
        "Time,Indoor Temperature(℉),Outdoor Temperature(℉),Feels Like(℉),Wind(mph),Solar Rad(lux),Hourly Rain(in),Daily Rain(in),\
         Yearly Rain(in)\n2020/3/4 5:00,75,68,66,10,900,0.3,0.1,9\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        &format!("indoortemperature 23.8889, {values}"),
    );
    check(
        ",Outdoor,,Indoor,,Wind,Rainfall,,,\nTime,Temperature(℉),Feels Like(℉),Temperature(℉),Humidity(%),Wind Speed(mph),\
         Rain Rate(in/hr),Daily(in),Event(in),Hourly(in)\n2020-03-04 05:00,68,66,75,40,10,1,0.1,2,3\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        "temperature 20, indoortemperature 23.8889, indoorhumidity 40, windspeed 4.4704, rainrate 25.4, raincounter 2.54",
    );
    check(
        "Date,Simple Date,Outdoor Temperature (°F),Wind Speed (mph),Avg Wind Speed (10 mins) (mph),Max Daily Gust (mph),\
         Daily Rain (in),Total Rain (in)\n2020-03-04T00:00:00-05:00,2020-03-04 00:00:00,68,10,8,30,0.1,50\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        values,
    );
    check(
        "Time,TemperatureF,WindDirection,WindDirectionDegrees,WindSpeedMPH,HourlyPrecipIn,dailyrainin,DateUTC<br>\n\
         2020-03-04 00:00:00,68,Calm,-9999,10,0.3,0.1,2020-03-04 05:00:00,\n<br>\n<!-- 0.1:0 -->\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        values,
    );
    check(
        "Date,Time,Temperature,Speed,Precip. Rate.,Precip. Accum.\n2020-03-04,5:00 AM,68.0 °F,10.0 mph,0.3 in,0.10 in\n",
        &[S],
        "s 2020-03-04T05:00:00Z",
        "temperature 20, windspeed 4.4704, rainrate 7.62, raincounter 2.54",
    );
}

#[test]
fn an_export_comes_back_as_it_was() {
    let rows = "'-a,1969-12-31T23:59:59.999Z,temperature,-999\n'-a,1969-12-31T23:59:59.999Z,windspeed,0.30000000000000004\n\
                '-a,1969-12-31T23:59:59.999Z,temperature,1.013\n007,0001-01-01T00:00:00Z,pressure,30\n";
    let outcome = read(&format!("station,time,type,value\n{rows}"), &[]);
    assert_eq!(outcome.values(), "temperature -999, windspeed 0.30000000000000004, temperature 1.013+, pressure 30");
    assert!(outcome.readings[0].starts_with("-a 1969-12-31T23:59:59.999Z"));
    assert!(outcome.readings[3].starts_with("007 0001-01-01T00:00:00Z"));
    assert_eq!(outcome.tally.kept_impossible.count, 2);
}
