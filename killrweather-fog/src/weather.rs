//! Simulated weather, as a pure function of seed, station and time.
//!
//! Nothing is carried from one reading to the next, so history, live readings and a restarted fog
//! all agree. Each station has a climate of its own; neighbours share no weather, and all
//! precipitation is rain.

use std::f64::consts::{PI, TAU};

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

/// Independent streams of chance. Reordering them changes every seed's weather.
#[derive(Clone, Copy)]
enum Chance {
    Site,
    Systems,
    Fronts,
    Cloud,
    AirMass,
    Moisture,
    Flicker,
    Breeze,
    Eddies,
    Veering,
    Meander,
    Shower,
    ShowerStart,
    ShowerLength,
    ShowerDepth,
}

/// Where a station stands.
pub struct Site {
    key: u64,
    latitude: f64,
    longitude: f64,
    elevation: f64,
}

struct Shower {
    start: i64,
    end: i64,
    millimetres: f64,
}

impl Site {
    pub fn new(seed: u64, station: u32) -> Self {
        let key = mix(mix(seed) ^ u64::from(station));
        let draw = |index| uniform(key, Chance::Site, index);
        let hemisphere = if draw(0) < 0.75 { 1.0 } else { -1.0 };
        Self {
            key,
            latitude: hemisphere * (22.0 + 30.0 * draw(1)),
            longitude: 360.0 * draw(2) - 180.0,
            elevation: 1200.0 * draw(3).powi(3),
        }
    }

    /// What each sensor shows at `time`, in tenths. Precipitation is what fell after `previous`.
    pub fn observe(&self, previous: i64, time: i64) -> [(Sensor, i32); Sensor::ALL.len()] {
        let wetness = self.shower(time.div_euclid(SHOWER_SLOT)).map_or(0.0, |shower| shower.wetness(time));
        let fair_cloud = self.cloud(time);
        let cloud = fair_cloud.max(wetness);
        let (temperature, dewpoint) = self.air(time, fair_cloud, wetness);
        let pressure = self.pressure(time);
        let (speed, gust, direction) = self.wind(time, wetness);
        let sun = self.sun_height(time).max(0.0);
        // Kasten and Czeplak's law for the light that cloud lets through.
        let clearness = 1.0 - 0.75 * cloud.powf(3.4);

        let fine = |value: f64| (value * 10.0).round() as i32;
        let whole = |value: f64| value.round() as i32 * 10;
        let (shown_temperature, shown_dewpoint) = (fine(temperature), fine(dewpoint));
        // From the rounded values, so that a reader who checks gets the same answer.
        let humidity = 100.0 * vapour(f64::from(shown_dewpoint) / 10.0) / vapour(f64::from(shown_temperature) / 10.0);
        let lapse = LAPSE_RATE * self.elevation;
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

    /// A smooth curve within ±1 that takes a new random value every `period`.
    fn drift(&self, chance: Chance, time: i64, period: i64) -> f64 {
        let step = time.div_euclid(period);
        let (from, to) = (uniform(self.key, chance, step), uniform(self.key, chance, step + 1));
        2.0 * (from + (to - from) * ease(time.rem_euclid(period), period)) - 1.0
    }

    /// From -1 in a deep low to 1 under a strong high.
    fn settledness(&self, time: i64) -> f64 {
        0.75 * self.drift(Chance::Systems, time, 61 * HOUR) + 0.25 * self.drift(Chance::Fronts, time, 17 * HOUR)
    }

    fn pressure(&self, time: i64) -> f64 {
        let tide = 0.6 * (2.0 * self.day_angle(time, 10.0)).cos();
        1014.0 + 20.0 * self.settledness(time) + tide
    }

    /// The part of the sky that is covered, showers aside.
    fn cloud(&self, time: i64) -> f64 {
        (0.5 - 0.65 * self.settledness(time) + 0.4 * self.drift(Chance::Cloud, time, 140 * MINUTE)).clamp(0.0, 1.0)
    }

    /// Temperature and dew point.
    fn air(&self, time: i64, cloud: f64, wetness: f64) -> (f64, f64) {
        let climate = 35.0 - 0.48 * self.latitude.abs() - LAPSE_RATE * self.elevation;
        // The warmest weeks come a month after the solstice.
        let season = 0.21 * self.latitude * year_angle(time, 202.0).cos();
        let mean = climate + season + 4.5 * self.drift(Chance::AirMass, time, 53 * HOUR);
        let daily = (6.0 - 3.0 * cloud) * self.day_angle(time, 15.0).cos();
        let temperature = mean + daily - 2.0 * wetness + 0.2 * self.drift(Chance::Flicker, time, MINUTE);
        let moisture = mean - 7.0 + 3.0 * cloud + 2.5 * self.drift(Chance::Moisture, time, 19 * HOUR);
        let spread = (temperature - moisture).max(0.0) * (1.0 - 0.85 * wetness);
        (temperature, temperature - spread)
    }

    /// Speed, gust and direction. Wind rises in lows, in the afternoon and in showers.
    fn wind(&self, time: i64, wetness: f64) -> (f64, f64, f64) {
        let steady = 3.4 - 3.0 * self.settledness(time)
            + 1.8 * self.drift(Chance::Breeze, time, 5 * HOUR)
            + 0.9 * self.day_angle(time, 14.0).cos();
        let steady = steady.max(0.0) + 2.0 * wetness;
        let eddy = self.drift(Chance::Eddies, time, 11_000);
        let speed = steady * (1.0 + 0.25 * eddy);
        let gust = speed * (1.4 + 0.2 * eddy + 0.3 * wetness);
        let direction = 260.0
            + 170.0 * self.drift(Chance::Veering, time, 29 * HOUR)
            + 18.0 * self.drift(Chance::Meander, time, 23_000);
        (speed, gust, direction)
    }

    /// How far the Earth has turned since the given hour of local solar time.
    fn day_angle(&self, time: i64, hour: f64) -> f64 {
        TAU * (time.rem_euclid(DAY) as f64 / DAY as f64 + self.longitude / 360.0) - hour * PI / 12.0
    }

    /// The sine of the sun's height above the horizon.
    fn sun_height(&self, time: i64) -> f64 {
        let declination = 23.44_f64.to_radians() * year_angle(time, 171.0).cos();
        let latitude = self.latitude.to_radians();
        latitude.sin() * declination.sin() + latitude.cos() * declination.cos() * self.day_angle(time, 12.0).cos()
    }

    fn shower(&self, slot: i64) -> Option<Shower> {
        let draw = |chance| uniform(self.key, chance, slot);
        let opens = slot * SHOWER_SLOT;
        if draw(Chance::Shower) >= self.cloud(opens + SHOWER_SLOT / 2) - 0.55 {
            return None;
        }
        let room = (SHOWER_SLOT - 2 * GATHERING) as f64;
        let length = room * (0.15 + 0.85 * draw(Chance::ShowerLength));
        let start = opens + GATHERING + ((room - length) * draw(Chance::ShowerStart)) as i64;
        Some(Shower { start, end: start + length as i64, millimetres: 0.3 + 11.0 * draw(Chance::ShowerDepth).powi(3) })
    }

    /// Tips of a 0.1 mm bucket since midnight UTC. Counting tips, not rounding each interval's
    /// rain, makes the total the same however often the station reports.
    fn rain_today(&self, time: i64) -> i32 {
        let slots = (time - time.rem_euclid(DAY)) / SHOWER_SLOT..=time.div_euclid(SHOWER_SLOT);
        let fallen: f64 = slots.filter_map(|slot| self.shower(slot)).map(|shower| shower.fallen_by(time)).sum();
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

/// Rises smoothly from 0 to 1 as `part` goes from 0 to `whole`.
fn ease(part: i64, whole: i64) -> f64 {
    let x = (part as f64 / whole as f64).clamp(0.0, 1.0);
    x * x * (3.0 - 2.0 * x)
}

/// How far the Earth has gone round the sun since the given day of the year.
fn year_angle(time: i64, day: f64) -> f64 {
    TAU * (time as f64 / DAY as f64 - day) / 365.2425
}

/// Saturation vapour pressure in hPa, by the Magnus formula.
fn vapour(celsius: f64) -> f64 {
    6.112 * (17.62 * celsius / (243.12 + celsius)).exp()
}

/// The `index`th number of a stream, from 0 up to 1. A hash, because a generator cannot seek.
fn uniform(key: u64, chance: Chance, index: i64) -> f64 {
    (mix(mix(key ^ chance as u64) ^ index as u64) >> 11) as f64 / (1_u64 << 53) as f64
}

/// One step of SplitMix64.
fn mix(state: u64) -> u64 {
    let x = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

#[cfg(test)]
mod tests {
    use super::Sensor::*;
    use super::*;

    /// 1 January 2024.
    const NEW_YEAR: i64 = 1_704_067_200_000;

    struct Sample {
        time: i64,
        shown: [(Sensor, i32); Sensor::ALL.len()],
    }

    impl Sample {
        fn get(&self, sensor: Sensor) -> f64 {
            let (found, tenths) = self.shown[sensor as usize];
            assert_eq!(found, sensor);
            f64::from(tenths) / 10.0
        }
    }

    fn samples(site: &Site, step: i64, span: i64) -> Vec<Sample> {
        let times = (1..=span / step).map(|n| NEW_YEAR + n * step);
        times.map(|time| Sample { time, shown: site.observe(time - step, time) }).collect()
    }

    fn mean<'a>(samples: impl Iterator<Item = &'a Sample>, sensor: Sensor) -> f64 {
        let values: Vec<f64> = samples.map(|sample| sample.get(sensor)).collect();
        values.iter().sum::<f64>() / values.len() as f64
    }

    #[test]
    fn seed_station_and_time_decide_the_weather() {
        let observe = |seed, station| Site::new(seed, station).observe(NEW_YEAR - HOUR, NEW_YEAR);
        assert_eq!(observe(1, 7), observe(1, 7));
        assert_ne!(observe(1, 7), observe(2, 7));
        assert_ne!(observe(1, 7), observe(1, 8));
    }

    #[test]
    fn every_observation_is_physically_consistent() {
        for station in 1..=30 {
            let site = Site::new(1, station);
            for sample in samples(&site, 7 * HOUR + MINUTE, 366 * DAY) {
                let get = |sensor| sample.get(sensor);
                let within = |sensor, low, high| assert!((low..=high).contains(&get(sensor)), "{:?}", sample.shown);
                within(Temperature, -30.0, 45.0);
                within(Dewpoint, -45.0, get(Temperature));
                within(Pressure, 985.0, 1040.0);
                within(StationPressure, 840.0, get(Pressure));
                within(WindSpeed, 0.0, get(WindGust));
                within(WindGust, 0.0, 30.0);
                within(WindDirection, 0.0, 359.0);
                within(Precipitation, 0.0, 50.0);
                within(SkyCondition, 0.0, 8.0);
                let daylight = if site.sun_height(sample.time) > 0.0 { 1.0 } else { 0.0 };
                within(SolarRadiation, 0.0, 1100.0 * daylight);
                within(UvIndex, 0.0, 13.0 * daylight);
                // Another formula than the model's: Clausius-Clapeyron with a constant latent heat.
                let inverse = |sensor| 1.0 / (get(sensor) + KELVIN);
                let humidity = 100.0 * (5400.0 * (inverse(Temperature) - inverse(Dewpoint))).exp();
                within(Humidity, humidity - 2.5, (humidity + 2.5).min(100.0));
                assert!([Humidity, WindDirection, SkyCondition].iter().all(|&sensor| get(sensor).fract() == 0.0));
            }
        }
    }

    #[test]
    fn weather_changes_gradually() {
        for pair in samples(&Site::new(1, 3), MINUTE, 10 * DAY).windows(2) {
            for (sensor, most) in [(Temperature, 0.75), (Dewpoint, 1.5), (Pressure, 0.15), (SkyCondition, 1.0)] {
                assert!((pair[1].get(sensor) - pair[0].get(sensor)).abs() <= most, "{sensor:?} at {}", pair[1].time);
            }
        }
    }

    #[test]
    fn a_year_has_days_seasons_and_showers() {
        for station in 1..=6 {
            let site = Site::new(1, station);
            let year = samples(&site, HOUR, 365 * DAY);
            let around = |hour| {
                let site = &site;
                year.iter().filter(move |sample| site.day_angle(sample.time, hour).cos() > 0.9)
            };
            assert!(mean(around(15.0), Temperature) > mean(around(4.0), Temperature) + 5.0);
            assert!(mean(around(15.0), Humidity) < mean(around(4.0), Humidity) - 15.0);

            let sunshine = |oktas| mean(around(12.0).filter(|s| s.get(SkyCondition) == oktas), SolarRadiation);
            assert!(sunshine(1.0) > 2.0 * sunshine(8.0));

            let month = |first_day: usize| mean(year[first_day * 24..][..30 * 24].iter(), Temperature);
            assert!((month(185) - month(5)) * site.latitude.signum() > 4.0);

            let rain: f64 = year.iter().map(|sample| sample.get(Precipitation)).sum();
            let wet_hours = || year.iter().filter(|sample| sample.get(Precipitation) > 0.0);
            assert!((400.0..1500.0).contains(&rain), "{rain} mm");
            assert!((200..1300).contains(&wet_hours().count()));
            assert!(mean(wet_hours(), Pressure) < mean(year.iter(), Pressure) - 3.0);
        }
    }

    #[test]
    fn rain_falls_from_a_covered_sky_and_adds_up_at_any_interval() {
        let site = Site::new(1, 4);
        let tips = |samples: &[Sample]| samples.iter().map(|s| s.shown[Precipitation as usize].1).sum::<i32>();
        let fine = samples(&site, 2 * MINUTE, 30 * DAY);
        assert!(tips(&fine) > 0);
        assert_eq!(tips(&fine), tips(&samples(&site, 5 * HOUR, 30 * DAY)));
        assert_eq!(tips(&fine), tips(&samples(&site, 3 * DAY, 30 * DAY)));
        for pair in fine.windows(2).filter(|pair| pair[1].get(Precipitation) > 0.0) {
            assert_eq!(pair[1].get(SkyCondition), 8.0);
            let rise = pair[1].get(RainCounter) - pair[0].get(RainCounter);
            assert!((rise - pair[1].get(Precipitation)).abs() < 1e-9);
        }
    }
}
