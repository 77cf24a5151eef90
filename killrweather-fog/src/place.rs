//! Where the stations stand: the first in towns of central Europe, and the rest in the country between them.
//!
//! A place follows from the station's number alone, so an entry that one run registered is right for every other.

use std::f64::consts::TAU;

use serde_json::json;

/// The region is an ellipse that keeps clear of the sea. Its centre and half axes are in degrees, latitude first.
const CENTRE: (f64, f64) = (50.15, 10.7);
const HALF_AXES: (f64, f64) = (2.3, 6.8);
/// The length of a degree at the centre.
const KM_PER_DEGREE: (f64, f64) = (111.2, 71.3);
/// How far a station in the country may be above the nearest town, in metres.
const HILLS: f64 = 150.0;

#[derive(Clone, Copy)]
pub struct Place {
    /// The nearest one.
    town: &'static str,
    /// Tells apart the stations in the country around a town.
    number: Option<u32>,
    pub latitude: f64,
    pub longitude: f64,
    pub elevation: f64,
    timezone: &'static str,
}

const fn town(town: &'static str, latitude: f64, longitude: f64, elevation: f64, timezone: &'static str) -> Place {
    Place { town, number: None, latitude, longitude, elevation, timezone }
}

/// In an order that spreads any number of them over the region. The first have neighbours on all sides, for `--faults`.
const TOWNS: [Place; 50] = [
    town("Frankfurt", 50.11, 8.68, 110.0, "Europe/Berlin"),
    town("Leipzig", 51.34, 12.37, 115.0, "Europe/Berlin"),
    town("Plzeň", 49.75, 13.38, 310.0, "Europe/Prague"),
    town("Luxembourg", 49.61, 6.13, 300.0, "Europe/Luxembourg"),
    town("Nuremberg", 49.45, 11.08, 310.0, "Europe/Berlin"),
    town("Brussels", 50.85, 4.35, 30.0, "Europe/Brussels"),
    town("Vienna", 48.21, 16.37, 170.0, "Europe/Vienna"),
    town("Hanover", 52.37, 9.73, 55.0, "Europe/Berlin"),
    town("Wrocław", 51.11, 17.03, 120.0, "Europe/Warsaw"),
    town("Strasbourg", 48.58, 7.75, 140.0, "Europe/Paris"),
    town("Munich", 48.14, 11.58, 520.0, "Europe/Berlin"),
    town("Dortmund", 51.51, 7.47, 90.0, "Europe/Berlin"),
    town("Prague", 50.08, 14.44, 235.0, "Europe/Prague"),
    town("Reims", 49.26, 4.03, 85.0, "Europe/Paris"),
    town("Erfurt", 50.98, 11.03, 195.0, "Europe/Berlin"),
    town("Stuttgart", 48.78, 9.18, 250.0, "Europe/Berlin"),
    town("Eindhoven", 51.44, 5.48, 20.0, "Europe/Amsterdam"),
    town("Linz", 48.31, 14.29, 265.0, "Europe/Vienna"),
    town("Cottbus", 51.76, 14.33, 75.0, "Europe/Berlin"),
    town("Kassel", 51.31, 9.49, 170.0, "Europe/Berlin"),
    town("Brno", 49.20, 16.61, 235.0, "Europe/Prague"),
    town("Nancy", 48.69, 6.18, 210.0, "Europe/Paris"),
    town("Cologne", 50.94, 6.96, 50.0, "Europe/Berlin"),
    town("Regensburg", 49.02, 12.10, 340.0, "Europe/Berlin"),
    town("Magdeburg", 52.13, 11.63, 55.0, "Europe/Berlin"),
    town("Dresden", 51.05, 13.74, 115.0, "Europe/Berlin"),
    town("Würzburg", 49.79, 9.95, 180.0, "Europe/Berlin"),
    town("Liège", 50.63, 5.57, 70.0, "Europe/Brussels"),
    town("Ulm", 48.40, 9.99, 480.0, "Europe/Berlin"),
    town("Hradec Králové", 50.21, 15.83, 235.0, "Europe/Prague"),
    town("Hof", 50.31, 11.92, 500.0, "Europe/Berlin"),
    town("Saarbrücken", 49.23, 7.00, 200.0, "Europe/Berlin"),
    town("Bielefeld", 52.02, 8.53, 120.0, "Europe/Berlin"),
    town("České Budějovice", 48.97, 14.47, 380.0, "Europe/Prague"),
    town("Koblenz", 50.36, 7.59, 70.0, "Europe/Berlin"),
    town("Potsdam", 52.40, 13.06, 35.0, "Europe/Berlin"),
    town("Fulda", 50.55, 9.68, 260.0, "Europe/Berlin"),
    town("Zielona Góra", 51.94, 15.51, 150.0, "Europe/Warsaw"),
    town("Charleville-Mézières", 49.77, 4.72, 150.0, "Europe/Paris"),
    town("Passau", 48.57, 13.43, 310.0, "Europe/Berlin"),
    town("Mannheim", 49.49, 8.47, 100.0, "Europe/Berlin"),
    town("Liberec", 50.77, 15.06, 375.0, "Europe/Prague"),
    town("Arnhem", 51.98, 5.91, 20.0, "Europe/Amsterdam"),
    town("Jihlava", 49.40, 15.59, 525.0, "Europe/Prague"),
    town("Siegen", 50.87, 8.02, 270.0, "Europe/Berlin"),
    town("Coburg", 50.26, 10.96, 295.0, "Europe/Berlin"),
    town("Karlovy Vary", 50.23, 12.87, 450.0, "Europe/Prague"),
    town("Freiburg", 47.99, 7.85, 280.0, "Europe/Berlin"),
    town("Nordhausen", 51.50, 10.79, 200.0, "Europe/Berlin"),
    town("Ingolstadt", 48.77, 11.43, 375.0, "Europe/Berlin"),
];

impl Place {
    /// Stations count from 1.
    pub fn of(station: u32) -> Self {
        if let Some(town) = TOWNS.get(station as usize - 1) {
            return *town;
        }
        let (radius, angle) = (halton(station, 2).sqrt(), TAU * halton(station, 3));
        let to_ten_metres = |degrees: f64| (degrees * 1e4).round() / 1e4;
        let latitude = to_ten_metres(CENTRE.0 + HALF_AXES.0 * radius * angle.sin());
        let longitude = to_ten_metres(CENTRE.1 + HALF_AXES.1 * radius * angle.cos());
        let squared_distance = |town: &Place| {
            let north = (town.latitude - latitude) * KM_PER_DEGREE.0;
            let east = (town.longitude - longitude) * KM_PER_DEGREE.1;
            north * north + east * east
        };
        let nearest = TOWNS.into_iter().min_by_key(|town| squared_distance(town) as u32).unwrap_or(TOWNS[0]);
        let elevation = nearest.elevation + (HILLS * halton(station, 5).powi(2)).round();
        Self { number: Some(station), latitude, longitude, elevation, ..nearest }
    }

    pub fn name(&self) -> String {
        self.number.map_or_else(|| self.town.to_owned(), |number| format!("{} {number}", self.town))
    }

    /// Kilometres north and east of the region's centre.
    pub fn offset(&self) -> (f64, f64) {
        ((self.latitude - CENTRE.0) * KM_PER_DEGREE.0, (self.longitude - CENTRE.1) * KM_PER_DEGREE.1)
    }

    /// The body of `PUT /v1/stations/{id}`.
    pub fn entry(&self) -> String {
        let Self { latitude, longitude, elevation, timezone, .. } = self;
        let name = self.name();
        json!({"name": name, "latitude": latitude, "longitude": longitude, "elevation": elevation, "timezone": timezone})
            .to_string()
    }
}

/// The Halton sequence, from 0 up to 1. Unlike random numbers, it leaves no clumps and no holes.
fn halton(mut index: u32, base: u32) -> f64 {
    let (mut value, mut weight) = (0.0, 1.0);
    while index > 0 {
        weight /= f64::from(base);
        value += weight * f64::from(index % base);
        index /= base;
    }
    value
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_station_has_its_own_name_and_position_and_a_real_zone() {
        let (mut names, mut positions) = (HashSet::new(), HashSet::new());
        for place in (1..=5000).chain([10_000_000]).map(Place::of) {
            assert!(names.insert(place.name()), "{}", place.entry());
            assert!(positions.insert((place.latitude.to_bits(), place.longitude.to_bits())), "{}", place.entry());
            assert!(jiff::tz::TimeZone::get(place.timezone).is_ok(), "{}", place.entry());
            // The North Sea's inlets end at 4.8° east, and lie north of 51° north.
            assert!((47.8..52.5).contains(&place.latitude) && (place.longitude > 4.8 || place.latitude < 51.3));
        }
    }
}
