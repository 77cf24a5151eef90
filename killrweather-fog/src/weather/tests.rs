use super::Sensor::*;
use super::*;

/// 1 January 2024.
const NEW_YEAR: i64 = 1_704_067_200_000;

struct Sample {
    time: i64,
    shown: Observation,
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
    let observe = |seed, station| Site::new(seed, station, None).observe(NEW_YEAR - HOUR, NEW_YEAR);
    assert_eq!(observe(1, 7), observe(1, 7));
    assert_ne!(observe(1, 7), observe(2, 7));
    assert_ne!(observe(1, 7), observe(1, 8));
}

#[test]
fn every_observation_is_physically_consistent() {
    for station in 1..=30 {
        let site = Site::new(station.into(), station, Some(0));
        for sample in samples(&site, 7 * HOUR + 61_000, 366 * DAY) {
            let get = |sensor| sample.get(sensor);
            let within = |sensor, low, high| assert!((low..=high).contains(&get(sensor)), "{:?}", sample.shown);
            within(Temperature, -30.0, 45.0);
            within(Dewpoint, -45.0, get(Temperature));
            within(Pressure, 985.0, 1040.0);
            within(StationPressure, 840.0, get(Pressure));
            within(WindSpeed, 0.0, get(WindGust));
            within(WindGust, 0.0, 35.0);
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
    for pair in samples(&Site::new(1, 3, None), MINUTE, 10 * DAY).windows(2) {
        for (sensor, most) in [(Temperature, 0.75), (Dewpoint, 1.5), (Pressure, 0.15), (SkyCondition, 1.0)] {
            assert!((pair[1].get(sensor) - pair[0].get(sensor)).abs() <= most, "{sensor:?} at {}", pair[1].time);
        }
    }
}

#[test]
fn a_year_has_days_seasons_and_showers() {
    for station in 1..=6 {
        let site = Site::new(1, station, None);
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
        assert!(month(185) - month(5) > 10.0);

        let rain: f64 = year.iter().map(|sample| sample.get(Precipitation)).sum();
        let wet_hours = || year.iter().filter(|sample| sample.get(Precipitation) > 0.0);
        assert!((400.0..1500.0).contains(&rain), "{rain} mm");
        assert!((200..1300).contains(&wet_hours().count()));
        assert!(mean(wet_hours(), Pressure) < mean(year.iter(), Pressure) - 3.0);
    }
}

#[test]
fn rain_falls_from_a_covered_sky_and_adds_up_at_any_interval() {
    let site = Site::new(1, 4, None);
    let tips = |samples: &[Sample]| samples.iter().map(|s| s.shown[Precipitation as usize].1).sum::<i32>();
    let fine = samples(&site, 2 * MINUTE, 30 * DAY);
    assert!(tips(&fine) > 0);
    assert_eq!(tips(&fine), tips(&samples(&site, 5 * HOUR, 30 * DAY)));
    assert_eq!(tips(&fine), tips(&samples(&site, 3 * DAY, 30 * DAY)));
    for pair in fine.windows(2).filter(|pair| pair[1].get(Precipitation) > 0.0) {
        assert_eq!(pair[1].get(SkyCondition), 8.0);
        let rise = pair[1].get(RainCounter) - pair[0].get(RainCounter);
        assert!((rise - pair[1].get(Precipitation)).abs() < 1e-9 || pair[1].time % DAY == 0);
    }
}

const BRUSSELS: u32 = 6;
const VIENNA: u32 = 7;
const FRANKFURT: u32 = 1;
const MANNHEIM: u32 = 41;

#[test]
fn neighbours_share_their_weather_and_the_east_gets_it_later() {
    let season = |station| samples(&Site::new(1, station, None), HOUR, 90 * DAY);
    let difference = |a: &[Sample], b: &[Sample], sensor| {
        a.iter().zip(b).map(|(a, b)| (a.get(sensor) - b.get(sensor)).abs()).sum::<f64>() / b.len() as f64
    };
    let (frankfurt, mannheim, prague) = (season(FRANKFURT), season(MANNHEIM), season(13));
    for sensor in [Temperature, Pressure] {
        assert!(difference(&frankfurt, &mannheim, sensor) < 1.5, "{sensor:?}");
    }
    // Prague is 410 km due east: ten hours' drift.
    assert!(3.0 * difference(&frankfurt, &prague[10..], Pressure) < difference(&frankfurt, &prague, Pressure));
}

#[test]
fn a_front_crosses_the_region_in_about_a_minute_and_spares_the_history() {
    let watch = |station| samples(&Site::new(1, station, Some(0)), 3000, 2 * MINUTE);
    let coldest = |station| {
        let watched = watch(station);
        let coldest = watched.iter().min_by_key(|sample| sample.shown[Temperature as usize].1).unwrap();
        assert!(watched[0].get(Temperature) - coldest.get(Temperature) > 4.5);
        assert!(watched.windows(2).all(|pair| (pair[1].get(Temperature) - pair[0].get(Temperature)).abs() < 1.5));
        coldest.time
    };
    assert!(coldest(BRUSSELS) < coldest(FRANKFURT));
    assert!((45_000..=70_000).contains(&(coldest(VIENNA) - coldest(BRUSSELS))));

    for station in 1..=2000 {
        let at_an_even_minute = |fronts_from| Site::new(1, station, fronts_from).observe(NEW_YEAR - 1, NEW_YEAR);
        assert_eq!(at_an_even_minute(Some(0)), at_an_even_minute(None));
    }
}

#[test]
fn a_fog_that_starts_during_a_front_begins_without_a_jump() {
    let during = NEW_YEAR + 45_000;
    let observe = |fronts_from| Site::new(1, FRANKFURT, fronts_from).observe(during - 3000, during);
    assert_ne!(observe(Some(NEW_YEAR)), observe(None));
    assert_eq!(observe(Some(during)), observe(None));
}
