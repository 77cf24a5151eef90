//! The built-in types. To add one, add a line to the table, with a free number from its kind's range.

use std::ops::RangeInclusive;

use super::{DataType, Description, Kind, NUMBER_MASK};

/// The numbers of the types that are never stored.
pub const DERIVED: RangeInclusive<u32> = 120..=127;

/// The number decides the kind, so that a node can keep the readings of a type that a later release added.
pub fn kind(number: u32) -> Kind {
    match number {
        8 | 88..=103 => Kind::Amount,
        9 | 104..=111 => Kind::Counter,
        7 | 112..=119 => Kind::Direction,
        _ => Kind::Gauge,
    }
}

/// Makes a constant of [`DataType`] and a row of `TABLE` from each line.
macro_rules! table {
    ($($number:literal $constant:ident $name:literal $unit:literal $min:literal..=$max:literal;)*) => {
        impl DataType {
            $(pub const $constant: Self = Self($number);)*
        }

        const TABLE: &[(DataType, Description)] =
            &[$((DataType::$constant, Description { name: $name, unit: $unit, min: $min, max: $max })),*];
    };
}

// The numbers are stored: never change or reuse one.
table! {
    0 TEMPERATURE "temperature" "°C" -100.0..=70.0;
    1 DEWPOINT "dewpoint" "°C" -110.0..=50.0;
    2 PRESSURE "pressure" "hPa" 800.0..=1150.0;
    3 STATION_PRESSURE "stationpressure" "hPa" 250.0..=1150.0;
    4 HUMIDITY "humidity" "%" 0.0..=105.0;
    5 WIND_SPEED "windspeed" "m/s" 0.0..=120.0;
    6 WIND_GUST "windgust" "m/s" 0.0..=150.0;
    7 WIND_DIRECTION "winddirection" "°" 0.0..=360.0;
    8 PRECIPITATION "precipitation" "mm" 0.0..=10_000.0;
    9 RAIN_COUNTER "raincounter" "mm" 0.0..=1_000_000.0;
    10 SKY_CONDITION "skycondition" "oktas" 0.0..=8.0;
    11 SOLAR_RADIATION "solarradiation" "W/m²" 0.0..=2500.0;
    12 UV_INDEX "uvindex" "index" 0.0..=50.0;

    // Gauges, up to 87.
    13 INDOOR_TEMPERATURE "indoortemperature" "°C" -60.0..=80.0;
    14 INDOOR_HUMIDITY "indoorhumidity" "%" 0.0..=105.0;
    15 SOIL_TEMPERATURE "soiltemperature" "°C" -70.0..=100.0;
    16 SOIL_MOISTURE "soilmoisture" "%" 0.0..=100.0;
    17 SOIL_TENSION "soiltension" "kPa" 0.0..=1500.0;
    18 LEAF_WETNESS "leafwetness" "%" 0.0..=100.0;
    19 RAIN_RATE "rainrate" "mm/h" 0.0..=3000.0;
    20 PM25 "pm25" "µg/m³" 0.0..=5000.0;
    21 PM10 "pm10" "µg/m³" 0.0..=20_000.0;
    22 PM1 "pm1" "µg/m³" 0.0..=5000.0;
    23 CO2 "co2" "ppm" 0.0..=40_000.0;
    24 LIGHTNING_DISTANCE "lightningdistance" "km" 0.0..=500.0;
    25 ILLUMINANCE "illuminance" "lux" 0.0..=300_000.0;
    26 WIND_LULL "windlull" "m/s" 0.0..=120.0;
    27 SNOW_DEPTH "snowdepth" "mm" 0.0..=15_000.0;
    28 BATTERY_VOLTAGE "batteryvoltage" "V" 0.0..=60.0;
    29 TEMPERATURE_MAX "temperaturemax" "°C" -100.0..=70.0;
    30 TEMPERATURE_MIN "temperaturemin" "°C" -100.0..=70.0;

    // Amounts, from 88. Dew makes evapotranspiration slightly negative.
    88 LIGHTNING "lightning" "strikes" 0.0..=1_000_000.0;
    89 EVAPOTRANSPIRATION "evapotranspiration" "mm" -10.0..=1000.0;

    // Counters, from 104.
    104 LIGHTNING_COUNTER "lightningcounter" "strikes" 0.0..=1e9;

    // Directions, from 112.
    112 GUST_DIRECTION "gustdirection" "°" 0.0..=360.0;

    // Derived, from 120.
    120 FEELS_LIKE "feelslike" "°C" -150.0..=150.0;
    121 HEAT_INDEX "heatindex" "°C" -150.0..=150.0;
    122 WIND_CHILL "windchill" "°C" -150.0..=150.0;
    123 APPARENT_TEMPERATURE "apparenttemperature" "°C" -150.0..=150.0;
    124 WET_BULB "wetbulb" "°C" -150.0..=150.0;
}

static BY_NUMBER: [Option<Description>; NUMBER_MASK as usize + 1] = {
    let (mut by_number, mut row) = ([None; NUMBER_MASK as usize + 1], 0);
    while row < TABLE.len() {
        let (DataType(number), description) = TABLE[row];
        assert!(by_number[number as usize].is_none(), "two types have the same number");
        by_number[number as usize] = Some(description);
        row += 1;
    }
    by_number
};

pub fn types() -> impl Iterator<Item = DataType> {
    TABLE.iter().map(|(data_type, _)| *data_type)
}

pub(super) fn describe(base: DataType) -> Option<Description> {
    *BY_NUMBER.get(base.0 as usize)?
}

/// By its exact name.
pub fn find(name: &[u8]) -> Option<DataType> {
    TABLE.iter().find(|(_, description)| description.name.as_bytes() == name).map(|(data_type, _)| *data_type)
}
