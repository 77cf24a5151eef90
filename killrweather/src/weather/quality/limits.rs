//! What each type can do: the only part of the checks that knows one type from another.
//!
//! These are floors, set by physics. Where a series varies more than they allow for, the checks
//! widen them by its own spread.

use std::ops::RangeInclusive;

use crate::weather::DataType;

pub struct Limits {
    /// Just beyond the world records.
    pub range: RangeInclusive<f64>,
    /// The smallest spike that is flagged, for readings up to an hour apart.
    pub spike: Option<f64>,
    /// Whether the value moves steadily. If not, as with wind, only lone upward spikes are doubted.
    pub is_smooth: bool,
    /// The fewest hours without a change that are flagged.
    pub stuck_hours: Option<f64>,
    /// Whether real weather can hold this value for days: a calm, fog, the night.
    pub rests_at: fn(f64) -> bool,
    /// For types that are alike at stations near each other.
    pub neighbours: Option<Likeness>,
}

/// How alike a type is at two stations.
#[derive(Clone, Copy)]
pub struct Likeness {
    /// The smallest departure from the neighbours that counts against a sensor.
    pub departure: f64,
    /// The usual change for each km of height.
    pub per_km_up: f64,
}

/// One type cannot exceed another by more than rounding.
pub struct Order {
    pub lower: DataType,
    pub upper: DataType,
    pub tolerance: f64,
    /// Whether it is the upper one that is doubted.
    pub blames_upper: bool,
}

pub const ORDERS: [Order; 5] = [
    Order { lower: DataType::DEWPOINT, upper: DataType::TEMPERATURE, tolerance: 0.6, blames_upper: false },
    Order { lower: DataType::WIND_SPEED, upper: DataType::WIND_GUST, tolerance: 0.6, blames_upper: true },
    Order { lower: DataType::WIND_LULL, upper: DataType::WIND_SPEED, tolerance: 0.6, blames_upper: false },
    Order { lower: DataType::PM25, upper: DataType::PM10, tolerance: 5.0, blames_upper: true },
    Order { lower: DataType::TEMPERATURE_MIN, upper: DataType::TEMPERATURE_MAX, tolerance: 0.6, blames_upper: false },
];

impl Limits {
    pub fn of(data_type: DataType) -> Self {
        use DataType as T;
        let any = Self::within(data_type.possible());
        let is_zero = |value| value == 0.0;
        // A further channel may be in a freezer, a sauna or a cellar, so it is not held to the weather.
        match data_type {
            T::TEMPERATURE => Self::within(-90.0..=60.0).smooth(3.0).stuck(4.0, |_| false).alike(2.5, -6.5),
            T::DEWPOINT => Self::within(-100.0..=38.0).smooth(6.0).stuck(10.0, |_| false).alike(4.0, -2.0),
            T::HUMIDITY => Self::within(0.5..=103.0).smooth(30.0).stuck(12.0, is_humidity_limit).alike(20.0, 0.0),
            T::PRESSURE => Self::within(860.0..=1090.0).smooth(3.0).stuck(6.0, |_| false).alike(2.5, 0.0),
            T::STATION_PRESSURE => Self::within(300.0..=1100.0).smooth(3.0).stuck(6.0, |_| false).alike(2.5, -110.0),
            T::WIND_SPEED | T::WIND_LULL => Self::within(0.0..=90.0).gusty(20.0).stuck(6.0, is_calm),
            T::WIND_GUST => Self::within(0.0..=115.0).gusty(35.0).stuck(6.0, is_calm),
            T::WIND_DIRECTION | T::GUST_DIRECTION => any.stuck(12.0, is_zero),
            T::SOLAR_RADIATION => Self::within(0.0..=2000.0).stuck(4.0, |value| value < 20.0),
            T::UV_INDEX => Self::within(0.0..=25.0).stuck(18.0, |value| value <= 1.0),
            T::ILLUMINANCE => any.stuck(6.0, |value| value < 2000.0),
            T::PRECIPITATION => Self::within(0.0..=2000.0).stuck(12.0, |value| value < 1.0),
            T::RAIN_RATE => any.stuck(12.0, |value| value < 1.0),
            T::TEMPERATURE_MAX | T::TEMPERATURE_MIN => Self::within(-90.0..=60.0),
            _ => match data_type.base() {
                T::TEMPERATURE | T::INDOOR_TEMPERATURE | T::SOIL_TEMPERATURE => any.gusty(15.0),
                T::PM1 | T::PM25 | T::PM10 => any.stuck(12.0, |value| value <= 5.0),
                T::CO2 => any.stuck(12.0, |value| value <= 450.0),
                T::SNOW_DEPTH => any.gusty(500.0),
                _ => any,
            },
        }
    }

    fn within(range: RangeInclusive<f64>) -> Self {
        Self { range, spike: None, is_smooth: false, stuck_hours: None, rests_at: |_| false, neighbours: None }
    }

    fn smooth(self, spike: f64) -> Self {
        Self { spike: Some(spike), is_smooth: true, ..self }
    }

    fn gusty(self, spike: f64) -> Self {
        Self { spike: Some(spike), ..self }
    }

    fn stuck(self, hours: f64, rests_at: fn(f64) -> bool) -> Self {
        Self { stuck_hours: Some(hours), rests_at, ..self }
    }

    fn alike(self, departure: f64, per_km_up: f64) -> Self {
        Self { neighbours: Some(Likeness { departure, per_km_up }), ..self }
    }
}

/// Below the speed at which cups and vanes start to move.
pub fn is_calm(speed: f64) -> bool {
    speed < 1.0
}

/// Fog, or air drier than common sensors can measure.
fn is_humidity_limit(humidity: f64) -> bool {
    !(10.5..94.5).contains(&humidity)
}
