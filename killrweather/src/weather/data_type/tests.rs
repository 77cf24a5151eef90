use super::*;

fn definition(name: &str, kind: Kind) -> Definition {
    Definition { name: name.into(), unit: "cm".into(), kind, min: Some(0.0), max: None }
}

#[test]
fn names_are_read_loosely() {
    assert_eq!("Wind_Speed".parse(), Ok(DataType::WIND_SPEED));
    assert_eq!("DEW-POINT".parse(), Ok(DataType::DEWPOINT));
    assert_eq!("pm2_5".parse(), Ok(DataType::PM25));
    let error = "snow".parse::<DataType>().unwrap_err().to_string();
    assert!(error.contains("\"snow\"") && error.contains("uvindex") && error.contains("PUT /v1/types"), "{error}");
    assert_eq!(DataType::from_name(&[b'a'; 100]), None);
}

#[test]
fn every_type_and_channel_is_found_by_name_and_by_code() {
    for base in DataType::all() {
        for data_type in (0..=u8::MAX).filter_map(|channel| base.with_channel(channel)).chain([base]) {
            assert_eq!(DataType::parse_any(&data_type.to_string()), Ok(data_type));
            assert_eq!(DataType::from_code(data_type.code()), Some(data_type));
            assert_eq!((data_type.base(), data_type.kind(), data_type.unit()), (base, base.kind(), base.unit()));
            assert!(i32::try_from(data_type.code()).is_ok());
        }
    }
    for bad in ["temperature.0", "temperature.100", "temperature.", "temperature.x", "temperature.-1"] {
        assert!(bad.parse::<DataType>().unwrap_err().0.contains("use 1 to 99"), "{bad}");
    }
    assert!("temperature.2.3".parse::<DataType>().is_err());
    assert_eq!([1 << 14, 100 << 7, u32::MAX].map(DataType::from_code), [None; 3]);
}

#[test]
fn the_released_types_keep_their_byte() {
    let names = "temperature, dewpoint, pressure, stationpressure, humidity, windspeed, windgust, winddirection, \
                 precipitation, raincounter, skycondition, solarradiation, uvindex";
    assert_eq!(DataType::names(), names);
    for (byte, data_type) in (0u8..).zip(DataType::RELEASED) {
        assert_eq!(postcard::to_stdvec(&data_type).unwrap(), [byte]);
        assert!(data_type.is_released() && !data_type.with_channel(1).unwrap().is_released());
    }
    assert_eq!(DataType::all().filter(|data_type| data_type.is_released()).count(), 13);
}

#[test]
fn the_number_gives_the_kind() {
    let of_kind = |kind| DataType::built_in().filter(|it| it.kind() == kind).map(DataType::name).collect::<Vec<_>>();
    assert_eq!(of_kind(Kind::Amount), ["precipitation", "lightning", "evapotranspiration"]);
    assert_eq!(of_kind(Kind::Counter), ["raincounter", "lightningcounter"]);
    assert_eq!(of_kind(Kind::Direction), ["winddirection", "gustdirection"]);
    let from_a_later_release = DataType::from_code(103).unwrap();
    assert_eq!((from_a_later_release.kind(), &*from_a_later_release.name()), (Kind::Amount, "unknown103"));
}

#[test]
fn derived_types_can_be_asked_for_but_not_stored() {
    assert_eq!(DataType::parse_any("feels_like"), Ok(DataType::FEELS_LIKE));
    assert_eq!(DataType::from_name(b"feelslike.2"), None);
    assert!("windchill".parse::<DataType>().unwrap_err().0.contains("never stored"));
}

#[test]
fn a_users_type_has_a_fixed_code_that_tells_its_kind() {
    let river = definition("river_level", Kind::Counter);
    let unloaded = river.data_type().unwrap();
    assert_eq!((unloaded.code(), unloaded.kind()), (0x6865403d, Kind::Counter));
    assert!(!unloaded.is_known() && DataType::from_name(b"river_level").is_none());

    assert_eq!(river.register(), Ok(unloaded));
    assert_eq!("RiverLevel.2".parse::<DataType>().unwrap().name(), "river_level.2");
    assert_eq!(Definition::of(unloaded), river);
    Definition { max: Some(9.0), ..river }.register().unwrap();
    assert_eq!(unloaded.possible(), 0.0..=9.0);
}

#[test]
fn bad_definitions_are_refused() {
    for name in ["", "2m", "a b", "tide.2", "é", "Tide", "time", "sta_tion", &"x".repeat(33)] {
        assert!(definition(name, Kind::Gauge).data_type().unwrap_err().0.contains("bad type name"), "{name}");
    }
    let tide = definition("tide", Kind::Gauge);
    assert!(Definition { unit: "a\nb".into(), ..tide.clone() }.data_type().is_err());
    assert!(Definition { max: Some(-1.0), ..tide }.data_type().is_err());
}

#[test]
fn a_list_in_the_place_of_one_type_is_explained() {
    assert!(DataType::parse_any("temperature.2,humidity").unwrap_err().0.contains("one type at a time"));
}
