//! Simulated weather, as a pure function of seed, station and time.
//!
//! Nothing is carried from one reading to the next, so history, live readings and a restarted fog all agree. The
//! stations share one weather: a pattern of highs, lows and showers that drifts eastwards over them. Each adds its own
//! sun, height and turbulence. All precipitation is rain.

mod front;

use std::f64::consts::{PI, TAU};

use self::front::Front;
pub use self::front::MAX_INTERVAL as MAX_INTERVAL_FOR_FRONTS;
use crate::chance::{Chance, blend, ease};
use crate::place::Place;
use crate::reading::Sensor;

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// Time is cut into slots, and each holds one shower at most.
const SHOWER_SLOT: i64 = 3 * HOUR;
/// How long cloud takes to gather before a shower, and to clear after it.
const GATHERING: i64 = 20 * MINUTE;
const KELVIN: f64 = 273.15;
/// Degrees lost with each metre of height.
const LAPSE_RATE: f64 = 0.0065;
/// The weather drifts at 40 km/h.
const DRIFT_MS_PER_KM: f64 = 90_000.0;

/// What each sensor shows, in tenths, in the order of `Sensor::ALL`.
pub type Observation = [(Sensor, i32); Sensor::ALL.len()];

/// What varies at random, each independently. Reordering them changes every seed's weather.
#[derive(Clone, Copy)]
enum Cause {
    Surroundings,
    Systems,
    Troughs,
    Cloud,
    AirMass,
    Moisture,
    Flicker,
    Ripples,
    Mixing,
    Breeze,
    Eddies,
    Veering,
    Meander,
    Shower,
    ShowerStart,
    ShowerLength,
    ShowerDepth,
}

/// The weather at one station.
pub struct Site {
    place: Place,
    /// The same for all stations.
    shared: Chance,
    own: Chance,
    /// How far north of the region's centre, as the time that the weather takes to drift as far.
    north: i64,
    /// How much later the drifting weather is here than at the centre.
    delay: i64,
    front: Option<Front>,
}

struct Shower {
    start: i64,
    end: i64,
    millimetres: f64,
}

impl Site {
    /// The time-lapse fronts begin at `fronts_from`, if ever.
    pub fn new(seed: u64, station: u32, fronts_from: Option<i64>) -> Self {
        let (place, chance) = (Place::of(station), Chance::new(seed));
        let (north, east) = place.offset();
        Self {
            place,
            shared: chance.fork(0),
            own: chance.fork(station.into()),
            north: (north * DRIFT_MS_PER_KM) as i64,
            delay: (east * DRIFT_MS_PER_KM) as i64,
            front: fronts_from.map(|start| Front::at(north, east, start)),
        }
    }

    /// The readings at `time`. Precipitation is what fell after `previous`.
    pub fn observe(&self, previous: i64, time: i64) -> Observation {
        let wetness = self.shower(self.shower_slot(time)).map_or(0.0, |shower| shower.wetness(time));
        let cold_air = self.front.map_or(0.0, |front| front.cold_air(time));
        let fair_cloud = self.cloud(time);
        let cloud = fair_cloud.max(wetness);
        let (temperature, dewpoint) = self.air(time, fair_cloud, wetness, cold_air);
        let pressure = self.pressure(time);
        let (speed, gust, direction) = self.wind(time, wetness, cold_air);
        let sun = self.sun_height(time).max(0.0);
        // Kasten and Czeplak's law for the light that cloud lets through.
        let clearness = 1.0 - 0.75 * cloud.powf(3.4);

        let fine = |value: f64| (value * 10.0).round() as i32;
        let whole = |value: f64| value.round() as i32 * 10;
        let (shown_temperature, shown_dewpoint) = (fine(temperature), fine(dewpoint));
        // From the rounded values, so that a reader who checks gets the same answer.
        let humidity = 100.0 * vapour(f64::from(shown_dewpoint) / 10.0) / vapour(f64::from(shown_temperature) / 10.0);
        let lapse = LAPSE_RATE * self.place.elevation;
        let station_pressure = pressure * (1.0 - lapse / (temperature + KELVIN + lapse)).powf(5.257);
        [
            (Sensor::Temperature, shown_temperature),
            (Sensor::Dewpoint, shown_dewpoint),
            (Sensor::Pressure, fine(pressure)),
            (Sensor::StationPressure, fine(station_pressure)),
            (Sensor::Humidity, whole(humidity)),
            (Sensor::WindSpeed, fine(speed)),
            (Sensor::WindGust, fine(gust)),
            (Sensor::WindDirection, whole(direction).rem_euclid(3600)),
            (Sensor::Precipitation, self.rain_between(previous, time)),
            (Sensor::RainCounter, self.rain_today(time)),
            (Sensor::SkyCondition, whole(8.0 * cloud)),
            (Sensor::SolarRadiation, whole(1050.0 * sun.powf(1.15) * clearness)),
            (Sensor::UvIndex, fine(12.0 * sun.powf(2.4) * clearness)),
        ]
    }

    /// A smooth pattern within ±1 that drifts over the region, and passes through a new random value every `period`.
    /// Its features are as wide as they are long.
    fn drift(&self, cause: Cause, time: i64, period: i64) -> f64 {
        let chance = self.shared.fork(cause as i64);
        blend(self.north, period, |row| chance.fork(row).curve(time - self.delay, period))
    }

    /// Like `drift`, but for this station alone.
    fn turbulence(&self, cause: Cause, time: i64, period: i64) -> f64 {
        self.own.fork(cause as i64).curve(time, period)
    }

    /// A lasting trait of this station, within ±1.
    fn surroundings(&self, index: i64) -> f64 {
        2.0 * self.own.fork(Cause::Surroundings as i64).uniform(index) - 1.0
    }

    /// From -1 in a deep low to 1 under a strong high.
    fn settledness(&self, time: i64) -> f64 {
        0.8 * self.drift(Cause::Systems, time, 61 * HOUR) + 0.2 * self.drift(Cause::Troughs, time, 23 * HOUR)
    }

    fn pressure(&self, time: i64) -> f64 {
        let tide = 0.6 * (2.0 * self.day_angle(time, 10.0)).cos();
        1014.0 + 20.0 * self.settledness(time) + tide + 0.15 * self.turbulence(Cause::Ripples, time, 25 * MINUTE)
    }

    /// The part of the sky that is covered, showers aside.
    fn cloud(&self, time: i64) -> f64 {
        (0.5 - 0.65 * self.settledness(time) + 0.4 * self.drift(Cause::Cloud, time, 140 * MINUTE)).clamp(0.0, 1.0)
    }

    /// Temperature and dew point.
    fn air(&self, time: i64, cloud: f64, wetness: f64, cold_air: f64) -> (f64, f64) {
        let climate =
            35.0 - 0.48 * self.place.latitude.abs() - LAPSE_RATE * self.place.elevation + 0.5 * self.surroundings(0);
        // The warmest weeks come a month after the solstice.
        let summer = year_angle(time, 202.0).cos();
        let season = 0.18 * self.place.latitude * summer;
        let mean = climate + season + 4.5 * self.drift(Cause::AirMass, time, 53 * HOUR) - front::COOLING * cold_air;
        let daily = (5.0 - 3.0 * cloud) * (1.0 + 0.4 * summer) * self.day_angle(time, 15.0).cos();
        let temperature = mean + daily - 2.0 * wetness + 0.2 * self.turbulence(Cause::Flicker, time, MINUTE);
        let moisture = mean - 6.0 - summer + 3.0 * cloud + 2.5 * self.drift(Cause::Moisture, time, 19 * HOUR);
        let moisture = moisture + 0.3 * self.turbulence(Cause::Mixing, time, 4 * MINUTE);
        let spread = (temperature - moisture).max(0.0) * (1.0 - 0.85 * wetness);
        (temperature, temperature - spread)
    }

    /// Speed, gust and direction. Wind rises in lows, in the afternoon, in showers and behind a front.
    fn wind(&self, time: i64, wetness: f64, cold_air: f64) -> (f64, f64, f64) {
        let steady = 3.4 - 3.0 * self.settledness(time)
            + 1.8 * self.drift(Cause::Breeze, time, 5 * HOUR)
            + 0.9 * self.day_angle(time, 14.0).cos();
        let steady = (steady.max(0.0) + 2.0 * wetness + front::WIND * cold_air) * (1.0 + 0.15 * self.surroundings(1));
        let eddy = self.turbulence(Cause::Eddies, time, 11_000);
        let speed = steady * (1.0 + 0.25 * eddy);
        let gust = speed * (1.4 + 0.2 * eddy + 0.3 * wetness);
        let direction = 260.0
            + front::VEER * cold_air
            + 120.0 * self.drift(Cause::Veering, time, 29 * HOUR)
            + 18.0 * self.turbulence(Cause::Meander, time, 23_000);
        (speed, gust, direction)
    }

    /// How far the Earth has turned since the given hour of local solar time.
    fn day_angle(&self, time: i64, hour: f64) -> f64 {
        TAU * (time.rem_euclid(DAY) as f64 / DAY as f64 + self.place.longitude / 360.0) - hour * PI / 12.0
    }

    /// The sine of the sun's height above the horizon.
    fn sun_height(&self, time: i64) -> f64 {
        let declination = 23.44_f64.to_radians() * year_angle(time, 171.0).cos();
        let latitude = self.place.latitude.to_radians();
        latitude.sin() * declination.sin() + latitude.cos() * declination.cos() * self.day_angle(time, 12.0).cos()
    }

    fn shower_slot(&self, time: i64) -> i64 {
        (time - self.delay).div_euclid(SHOWER_SLOT)
    }

    /// A shower is a band that drifts over the region, and rains where there is cloud enough.
    fn shower(&self, slot: i64) -> Option<Shower> {
        let draw = |cause: Cause| self.shared.fork(cause as i64).uniform(slot);
        let opens = slot * SHOWER_SLOT + self.delay;
        if draw(Cause::Shower) >= self.cloud(opens + SHOWER_SLOT / 2) - 0.55 {
            return None;
        }
        let room = (SHOWER_SLOT - 2 * GATHERING) as f64;
        let length = room * (0.15 + 0.85 * draw(Cause::ShowerLength));
        let start = opens + GATHERING + ((room - length) * draw(Cause::ShowerStart)) as i64;
        let local_share = 0.6 + 0.8 * self.own.fork(Cause::ShowerDepth as i64).uniform(slot);
        let millimetres = (0.3 + 11.0 * draw(Cause::ShowerDepth).powi(3)) * local_share;
        Some(Shower { start, end: start + length as i64, millimetres })
    }

    /// Tips of a 0.1 mm bucket since midnight UTC. Counting tips, not rounding each interval's
    /// rain, makes the total the same however often the station reports.
    fn rain_today(&self, time: i64) -> i32 {
        // From the day's last instant, which is where `rain_between` ends the day before.
        let eve = time - time.rem_euclid(DAY) - 1;
        let showers = (self.shower_slot(eve)..=self.shower_slot(time)).filter_map(|slot| self.shower(slot));
        let fallen: f64 = showers.map(|shower| shower.fallen_by(time) - shower.fallen_by(eve)).sum();
        (fallen * 10.0) as i32
    }

    fn rain_between(&self, from: i64, to: i64) -> i32 {
        let ended_days = from.div_euclid(DAY)..to.div_euclid(DAY);
        let before_resets: i32 = ended_days.map(|day| self.rain_today((day + 1) * DAY - 1)).sum();
        before_resets + self.rain_today(to) - self.rain_today(from)
    }
}

impl Shower {
    fn fallen_by(&self, time: i64) -> f64 {
        self.millimetres * ease(time - self.start, self.end - self.start)
    }

    /// 1 while it rains, fading to 0 on either side.
    fn wetness(&self, time: i64) -> f64 {
        1.0 - ease((self.start - time).max(time - self.end), GATHERING)
    }
}

/// How far the Earth has gone round the sun since the given day of the year.
fn year_angle(time: i64, day: f64) -> f64 {
    TAU * (time as f64 / DAY as f64 - day) / 365.2425
}

/// Saturation vapour pressure in hPa, by the Magnus formula.
fn vapour(celsius: f64) -> f64 {
    6.112 * (17.62 * celsius / (243.12 + celsius)).exp()
}

#[cfg(test)]
mod tests;
