//! What one station measured at one time, in another program's names and units. The rules here hold for all
//! such sources: an impossible value costs only itself, and a calm has no direction.

use super::ReadingBatch;
use crate::weather::{DataType, Reading, Stamp, StationId, Unit, UnitSystem};

/// Each direction, and the speed that it goes with.
const DIRECTIONS: [(DataType, DataType); 2] =
    [(DataType::WIND_DIRECTION, DataType::WIND_SPEED), (DataType::GUST_DIRECTION, DataType::WIND_GUST)];

/// Another program's field: our type for it, and the unit that it comes in.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub data_type: DataType,
    unit: Unit,
}

impl Field {
    /// None if `symbol`, such as `°F` or `km/h`, is not a unit of that type.
    pub fn new(data_type: DataType, symbol: &str) -> Option<Self> {
        let unit = Unit::of(data_type, symbol.parse::<UnitSystem>().unwrap_or_default());
        (unit.symbol == symbol).then_some(Self { data_type, unit })
    }

    /// The unit that it comes in.
    pub fn symbol(self) -> &'static str {
        self.unit.symbol
    }

    /// The value in our unit. The error reads on from the field's name.
    pub fn value(self, given: f64) -> Result<f64, String> {
        let value = self.unit.stored(given);
        let is_possible = value.is_finite() && self.data_type.possible().contains(&value);
        if is_possible { Ok(value) } else { Err(format!("is impossible: {given:?} {}", self.unit.symbol)) }
    }
}

/// The type that `name` has by `pattern`, in any letter case. A `#` in the pattern is the channel.
pub fn match_name(pattern: &str, data_type: DataType, name: &str) -> Option<DataType> {
    let Some((before, after)) = pattern.split_once('#') else {
        return name.eq_ignore_ascii_case(pattern).then_some(data_type);
    };
    let (start, rest) = name.split_at_checked(before.len())?;
    let (channel, end) = rest.split_at_checked(rest.len().checked_sub(after.len())?)?;
    let fits = start.eq_ignore_ascii_case(before) && end.eq_ignore_ascii_case(after);
    data_type.with_channel(channel.parse().ok().filter(|_| fits)?)
}

/// Collects readings for a batch. They reach it with [`Self::finish`].
pub struct Observation<'a> {
    station: &'a StationId,
    stamp: Stamp,
    readings: Vec<Reading>,
    batch: &'a mut ReadingBatch,
}

impl<'a> Observation<'a> {
    pub fn new(station: &'a StationId, stamp: Stamp, batch: &'a mut ReadingBatch) -> Self {
        Self { station, stamp, readings: Vec::new(), batch }
    }

    pub fn add(&mut self, name: &str, field: Field, given: f64) {
        self.add_at(self.stamp, name, field, given);
    }

    /// For a value that has a time of its own. Of two fields for one type, the first counts.
    pub fn add_at(&mut self, stamp: Stamp, name: &str, field: Field, given: f64) {
        let data_type = field.data_type;
        let earlier = self.readings.iter_mut().find(|earlier| earlier.data_type == data_type);
        match (field.value(given), earlier) {
            (Err(cause), _) => self.refuse(name, &cause),
            // Of two rain gauges, one may be absent and report 0. Taking the higher is steady from one upload
            // to the next, where changing between them would look like a reset.
            (Ok(value), Some(earlier)) if matches!(data_type, DataType::RAIN_COUNTER | DataType::RAIN_RATE) => {
                earlier.value = earlier.value.max(value);
            }
            (Ok(_), Some(_)) => {}
            (Ok(value), None) => self.readings.push(Reading { data_type, stamp, value }),
        }
    }

    pub fn ignore(&mut self, name: &str) {
        self.batch.ignore(Some(self.station), name);
    }

    pub fn refuse(&mut self, name: &str, cause: &str) {
        self.batch.refuse(Some(self.station), &format!("{name} {cause}"));
    }

    pub fn finish(mut self) {
        // A vane at rest shows where the wind last came from, or north.
        for (direction, speed) in DIRECTIONS {
            if self.readings.iter().any(|reading| reading.data_type == speed && reading.value == 0.0) {
                self.readings.retain(|reading| reading.data_type != direction);
            }
        }
        if !self.readings.is_empty() {
            self.batch.readings_of(self.station).append(&mut self.readings);
        }
    }
}
