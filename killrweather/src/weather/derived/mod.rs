//! Values that are computed from other readings when asked for: feels-like, dew point and the like.
//!
//! Each is computed at the time of one *leading* reading, which is a temperature, or for sea-level pressure a
//! station pressure. Every other input is the reading nearest to it in time, on the same channel and no further
//! away than [`PAIRING_MILLIS`]. A mean of derived values is not the value derived from means, so summaries
//! never take that short cut.

mod formulas;
mod series;
#[cfg(test)]
mod tests;

pub use series::Deriver;

use super::{DataType, Point, Reading};

/// Sensors that report separately do so well within this, and the weather seldom changes much in it.
pub const PAIRING_MILLIS: i64 = 5 * 60_000;

/// What `target` is computed from, without channels. The first leads. Empty if it cannot be computed.
fn inputs(target: DataType) -> &'static [DataType] {
    use DataType as T;
    match target.base() {
        T::DEWPOINT => &[T::TEMPERATURE, T::HUMIDITY],
        T::HUMIDITY => &[T::TEMPERATURE, T::DEWPOINT],
        T::PRESSURE => &[T::STATION_PRESSURE, T::TEMPERATURE],
        T::HEAT_INDEX => &[T::TEMPERATURE, T::HUMIDITY, T::DEWPOINT],
        T::WIND_CHILL => &[T::TEMPERATURE, T::WIND_SPEED],
        T::FEELS_LIKE | T::APPARENT_TEMPERATURE => &[T::TEMPERATURE, T::HUMIDITY, T::DEWPOINT, T::WIND_SPEED],
        T::WET_BULB => &[T::TEMPERATURE, T::HUMIDITY, T::DEWPOINT, T::STATION_PRESSURE, T::PRESSURE],
        _ => &[],
    }
}

/// What `target` is computed from, on its own channel. None unless it is derived, or can be filled in.
pub fn inputs_of(target: DataType) -> impl Iterator<Item = DataType> {
    inputs(target).iter().map(move |base| base.on_channel_of(target))
}

/// The types that readings of `leader` give times to.
pub fn led_by(leader: DataType) -> impl Iterator<Item = DataType> {
    use DataType as T;
    [
        T::DEWPOINT,
        T::HUMIDITY,
        T::PRESSURE,
        T::FEELS_LIKE,
        T::HEAT_INDEX,
        T::WIND_CHILL,
        T::APPARENT_TEMPERATURE,
        T::WET_BULB,
    ]
    .into_iter()
    .filter(move |target| inputs(*target)[0] == leader.base())
    .map(move |target| target.on_channel_of(leader))
}

/// What follows from a station's current readings. A type that was measured along with them is left out.
pub fn current(readings: &[Reading], elevation: Option<f64>) -> Vec<Reading> {
    let mut derived = Vec::new();
    for lead in readings {
        let latest = |base: DataType| {
            let wanted = base.on_channel_of(lead.data_type);
            readings.iter().find(|reading| reading.data_type == wanted).map(|reading| reading.point())
        };
        let is_measured =
            |target| latest(target).is_some_and(|it| it.millis() >= lead.point().millis() - PAIRING_MILLIS);
        // A further sensor with nothing else on its channel is a probe in water, say, and has no feels-like.
        let is_probe = lead.data_type.channel().is_some()
            && inputs(DataType::FEELS_LIKE).iter().filter_map(|input| latest(*input)).count() == 1
            && lead.data_type.base() == DataType::TEMPERATURE;
        for target in led_by(lead.data_type).filter(|target| !is_probe && !is_measured(*target)) {
            derived.extend(compute(target, lead.point(), elevation, latest).map(|point| point.reading(target)));
        }
    }
    derived
}

/// `nearest` gives an input's reading that is nearest to `lead`, however far away that is.
fn compute(
    target: DataType,
    lead: Point,
    elevation: Option<f64>,
    nearest: impl Fn(DataType) -> Option<Point>,
) -> Option<Point> {
    let distance = |point: Point| (point.millis() - lead.millis()).abs();
    // The formulas make nonsense of an impossible value, or infinity.
    let paired = |input: DataType| {
        nearest(input).filter(|point| distance(*point) <= PAIRING_MILLIS && input.possible().contains(&point.value))
    };
    let value = |input| paired(input).map(|point| point.value);
    let temperature = value(DataType::TEMPERATURE)?;
    // Hygrometers read a little over 100% in fog.
    let measured_humidity = || value(DataType::HUMIDITY).map(|humidity| humidity.min(100.0));
    let humidity = || match (paired(DataType::HUMIDITY), paired(DataType::DEWPOINT)) {
        (humidity, Some(dew_point)) if humidity.is_none_or(|it| distance(dew_point) < distance(it)) => {
            Some(formulas::humidity(temperature, dew_point.value))
        }
        _ => measured_humidity(),
    };
    let heat_index = || formulas::heat_index(temperature, humidity()?);
    let wind_chill = || formulas::wind_chill(temperature, value(DataType::WIND_SPEED)?);
    let result = match target.base() {
        DataType::DEWPOINT => formulas::dew_point(temperature, measured_humidity()?)?,
        DataType::HUMIDITY => formulas::humidity(temperature, value(DataType::DEWPOINT)?),
        DataType::PRESSURE => formulas::sea_level_pressure(value(DataType::STATION_PRESSURE)?, elevation?, temperature),
        DataType::HEAT_INDEX => heat_index()?,
        DataType::WIND_CHILL => wind_chill()?,
        DataType::FEELS_LIKE => wind_chill().or_else(heat_index).unwrap_or(temperature),
        DataType::APPARENT_TEMPERATURE => {
            formulas::apparent_temperature(temperature, humidity()?, value(DataType::WIND_SPEED)?)
        }
        DataType::WET_BULB => {
            let pressure = value(DataType::STATION_PRESSURE).unwrap_or_else(|| {
                let at_sea_level = value(DataType::PRESSURE).unwrap_or(formulas::STANDARD_PRESSURE);
                formulas::pressure_at(elevation.unwrap_or(0.0), at_sea_level)
            });
            formulas::wet_bulb(temperature, humidity()?, pressure)
        }
        _ => return None,
    };
    // No formula is good to more than hundredths. The temperature itself passes unchanged, to convert back exactly.
    let value = if result == temperature { result } else { (result * 100.0).round() / 100.0 + 0.0 };
    Some(Point { value, ..lead })
}
