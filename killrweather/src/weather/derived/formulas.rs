//! The formulas. Temperatures are in °C, humidity in %, wind in m/s, pressure in hPa and elevation in metres.

use crate::weather::unit::{CELSIUS_PER_FAHRENHEIT, FREEZING_FAHRENHEIT};

/// The Magnus formula's constants over water, as the WMO gives them for -45 to 60 °C.
const MAGNUS_HPA: f64 = 6.112;
const MAGNUS_SLOPE: f64 = 17.62;
const MAGNUS_CELSIUS: f64 = 243.12;

const FREEZING_KELVIN: f64 = 273.15;
/// The gas constant of dry air over gravity, in metres for each kelvin.
const SCALE_HEIGHT_PER_KELVIN: f64 = 29.263;
pub const STANDARD_PRESSURE: f64 = 1013.25;
/// Newton's method has converged well before this.
const MAX_WET_BULB_STEPS: usize = 30;

fn saturation_pressure(temperature: f64) -> f64 {
    MAGNUS_HPA * (MAGNUS_SLOPE * temperature / (MAGNUS_CELSIUS + temperature)).exp()
}

/// None for air with no water in it.
pub fn dew_point(temperature: f64, humidity: f64) -> Option<f64> {
    let exponent = (saturation_pressure(temperature) * humidity / 100.0 / MAGNUS_HPA).ln();
    (humidity > 0.0).then(|| MAGNUS_CELSIUS * exponent / (MAGNUS_SLOPE - exponent))
}

pub fn humidity(temperature: f64, dew_point: f64) -> f64 {
    100.0 * saturation_pressure(dew_point.min(temperature)) / saturation_pressure(temperature)
}

/// Takes the air between the station and the sea to be at the station's temperature, as WeeWX does.
pub fn sea_level_pressure(station_pressure: f64, elevation: f64, temperature: f64) -> f64 {
    station_pressure * (elevation / (SCALE_HEIGHT_PER_KELVIN * (temperature + FREEZING_KELVIN))).exp()
}

/// By the standard atmosphere.
pub fn pressure_at(elevation: f64, sea_level_pressure: f64) -> f64 {
    sea_level_pressure * (1.0 - 2.255_77e-5 * elevation).powf(5.255_88)
}

/// The US National Weather Service's, which is in °F. None below 80 °F.
pub fn heat_index(temperature: f64, humidity: f64) -> Option<f64> {
    // Rounded, so that a console's 80.0 °F is still 80 after its way through Celsius.
    let t = ((temperature / CELSIUS_PER_FAHRENHEIT + FREEZING_FAHRENHEIT) * 100.0).round() / 100.0;
    let r = humidity;
    if t < 80.0 {
        return None;
    }
    let mut index = 1.1 * t - 10.3 + 0.047 * r;
    if (index + t) / 2.0 >= 80.0 {
        index = (-42.379 + 2.049_015_23 * t - 0.006_837_83 * t * t)
            + (10.143_331_27 - 0.224_755_41 * t + 0.001_228_74 * t * t) * r
            + (-0.054_817_17 + 0.000_852_82 * t - 0.000_001_99 * t * t) * r * r;
        if r < 13.0 && t <= 112.0 {
            index -= (13.0 - r) / 4.0 * (1.0 - (t - 95.0).abs() / 17.0).sqrt();
        } else if r > 85.0 && t <= 87.0 {
            index += (r - 85.0) * (87.0 - t) / 50.0;
        }
    }
    Some((index - FREEZING_FAHRENHEIT) * CELSIUS_PER_FAHRENHEIT)
}

/// The North American index of 2001. None above 10 °C, and in a wind of 4.8 km/h or less.
pub fn wind_chill(temperature: f64, wind: f64) -> Option<f64> {
    let km_an_hour = 3.6 * wind;
    (temperature <= 10.0 && km_an_hour > 4.8)
        .then(|| 13.12 + 0.6215 * temperature + (0.3965 * temperature - 11.37) * km_an_hour.powf(0.16))
}

/// Steadman's, in the shade. It was fitted with a vapour pressure formula of its own.
pub fn apparent_temperature(temperature: f64, humidity: f64, wind: f64) -> f64 {
    let vapour_pressure = 0.061_05 * humidity * (17.27 * temperature / (237.7 + temperature)).exp();
    temperature + 0.33 * vapour_pressure - 0.7 * wind - 4.0
}

/// Solves the equation of a ventilated psychrometer, whose bulb is wet and not iced.
pub fn wet_bulb(temperature: f64, humidity: f64, pressure: f64) -> f64 {
    let (vapour_pressure, mut bulb) = (saturation_pressure(temperature) * humidity / 100.0, temperature);
    for _ in 0..MAX_WET_BULB_STEPS {
        let (saturated, per_degree) = (saturation_pressure(bulb), 0.000_653 * (1.0 + 0.000_944 * bulb) * pressure);
        let excess = saturated - per_degree * (temperature - bulb) - vapour_pressure;
        let step = excess / (saturated * MAGNUS_SLOPE * MAGNUS_CELSIUS / (MAGNUS_CELSIUS + bulb).powi(2) + per_degree);
        bulb -= step;
        if step.abs() < 1e-4 {
            break;
        }
    }
    bulb
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_near<const N: usize>(found: [f64; N], expected: [f64; N], tolerance: f64) {
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= tolerance), "{found:?}, not {expected:?}");
    }

    #[test]
    fn they_agree_with_metpy() {
        let dew_points = [(20.0, 50.0), (30.0, 80.0), (-10.0, 70.0)].map(|(t, r)| dew_point(t, r).unwrap());
        assert_near(dew_points, [9.26, 26.13, -14.45], 0.05);
        let humidities = [(20.0, 10.0), (30.0, 25.0), (-5.0, -10.0)].map(|(t, d)| humidity(t, d));
        assert_near(humidities, [52.54, 74.68, 67.93], 0.1);
        let heat = [(32.0, 70.0), (40.0, 10.0), (28.0, 90.0)].map(|(t, r)| heat_index(t, r).unwrap());
        assert_near(heat, [40.41, 36.71, 34.00], 0.005);
        let chill = [(-10.0, 5.0), (0.0, 10.0), (-30.0, 15.0)].map(|(t, v)| wind_chill(t, v).unwrap());
        assert_near(chill, [-17.45, -7.05, -49.57], 0.005);
    }

    #[test]
    fn they_agree_with_weewx() {
        let stations = [(1000.0, 100.0, 15.0), (950.0, 540.0, 0.0), (840.0, 1600.0, 25.0)];
        assert_near(stations.map(|(p, h, t)| sea_level_pressure(p, h, t)), [1011.93, 1016.40, 1009.07], 0.005);
        let airs = [(30.0, 60.0, 2.0), (20.0, 50.0, 5.0), (0.0, 80.0, 10.0)];
        assert_near(airs.map(|(t, r, v)| apparent_temperature(t, r, v)), [32.97, 16.35, -9.39], 0.005);
    }

    #[test]
    fn the_wet_bulb_agrees_with_psychrolib() {
        let airs = [(20.0, 50.0, 1013.25), (35.0, 75.0, 1013.25), (30.0, 20.0, 850.0)];
        assert_near(airs.map(|(t, r, p)| wet_bulb(t, r, p)), [13.78, 30.95, 14.78], 0.2);
    }

    #[test]
    fn each_stops_where_it_has_no_meaning() {
        assert_eq!([dew_point(20.0, 0.0), heat_index(26.6, 90.0)], [None; 2]);
        assert_eq!([wind_chill(10.1, 9.0), wind_chill(-5.0, 1.3)], [None; 2]);
        assert!(heat_index(26.6666, 50.0).is_some());
        assert_eq!((humidity(5.0, 5.3), wet_bulb(5.0, 100.0, 900.0)), (100.0, 5.0));
    }
}
