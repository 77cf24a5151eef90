//! Choosing stations by id, name and place.

use std::collections::BTreeSet;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Invalid, StationId, StationInfo};

/// The Earth's mean radius.
pub(super) const EARTH_KM: f64 = 6371.0088;

/// A point on the Earth, in degrees.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub latitude: f64,
    pub longitude: f64,
}

impl Place {
    /// None for a station with no position.
    pub fn of(info: &StationInfo) -> Option<Self> {
        Some(Self { latitude: info.latitude?, longitude: info.longitude? })
    }

    /// Along a great circle.
    pub fn km_to(self, other: Self) -> f64 {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let squeeze = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let sum = haversine(other.latitude - self.latitude) + squeeze * haversine(other.longitude - self.longitude);
        2.0 * EARTH_KM * sum.clamp(0.0, 1.0).sqrt().asin()
    }
}

/// The numbers between commas, if there is one for each limit and none lies beyond it.
fn degrees<const N: usize>(text: &str, limits: [f64; N]) -> Option<[f64; N]> {
    let numbers: Option<Vec<f64>> = text.split(',').map(|number| number.trim().parse().ok()).collect();
    let numbers: [f64; N] = numbers?.try_into().ok()?;
    numbers.iter().zip(limits).all(|(number, limit)| number.abs() <= limit).then_some(numbers)
}

impl FromStr for Place {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let remedy = "give a latitude (-90 to 90) and a longitude (-180 to 180), such as 51.05,3.72";
        let [latitude, longitude] =
            degrees(text, [90.0, 180.0]).ok_or_else(|| Invalid::text("bad near", text, remedy))?;
        Ok(Self { latitude, longitude })
    }
}

/// An area, edges included. If `west` is above `east`, it crosses 180°.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BoundingBox {
    west: f64,
    south: f64,
    east: f64,
    north: f64,
}

impl BoundingBox {
    fn contains(self, Place { latitude, longitude }: Place) -> bool {
        let Self { west, south, east, north } = self;
        let spans = |at: f64| if west <= east { west <= at && at <= east } else { west <= at || at <= east };
        // A pole has every longitude, and 180° has two names.
        let is_between = spans(longitude) || latitude.abs() == 90.0 || (longitude.abs() == 180.0 && spans(-longitude));
        (south..=north).contains(&latitude) && is_between
    }
}

impl FromStr for BoundingBox {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match degrees(text, [180.0, 90.0, 180.0, 90.0]) {
            Some([west, south, east, north]) if south <= north => Ok(Self { west, south, east, north }),
            _ => {
                let remedy = "give west,south,east,north in degrees, with south below north, such as 3.6,51,3.8,51.1";
                Err(Invalid::text("bad bbox", text, remedy))
            }
        }
    }
}

/// Which stations a question is about. A station must meet every part that is given.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Selection {
    /// Empty for any.
    pub stations: BTreeSet<StationId>,
    pub bbox: Option<BoundingBox>,
    pub near: Option<Place>,
    /// In km from `near`.
    pub radius: Option<f64>,
    /// A part of the id or name, in lower case.
    pub search: String,
}

impl Selection {
    /// A station with no position is in no box and near nothing.
    pub fn includes(&self, id: &StationId, info: Option<&StationInfo>) -> bool {
        let place = || info.and_then(Place::of);
        let mentions = |text: &str| text.to_lowercase().contains(&self.search);
        let is_near = |near: Place| place().is_some_and(|it| self.radius.is_none_or(|km| near.km_to(it) <= km));
        (self.stations.is_empty() || self.stations.contains(id))
            && self.bbox.is_none_or(|bbox| place().is_some_and(|it| bbox.contains(it)))
            && self.near.is_none_or(is_near)
            && (self.search.is_empty()
                || mentions(id.as_str())
                || info.and_then(|info| info.name.as_deref()).is_some_and(mentions))
    }

    /// In km from `near`.
    pub fn distance(&self, info: Option<&StationInfo>) -> Option<f64> {
        Some(self.near?.km_to(Place::of(info?)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(text: &str) -> Place {
        text.parse().unwrap()
    }

    #[test]
    fn boxes_are_right_across_180_degrees_and_at_the_poles() {
        for (bbox, point, inside) in [
            ("170,-20,-170,0", "-17,179", true),
            ("170,-20,-170,0", "-17,-179", true),
            ("170,-20,-170,0", "-17,0", false),
            ("170,-20,-170,0", "1,179", false),
            ("-180,0,-170,10", "5,180", true),
            ("10,-90,20,-80", "-90,139", true),
            ("10,-90,20,-80", "-89,139", false),
        ] {
            assert_eq!(bbox.parse::<BoundingBox>().unwrap().contains(place(point)), inside, "{point} in {bbox}");
        }
        for bad in ["1,2,3", "0,5,1,4", "0,0,181,1", "0,0,NaN,1", ""] {
            assert!(bad.parse::<BoundingBox>().is_err(), "{bad}");
        }
    }

    #[test]
    fn distances_take_the_short_way_round() {
        for (from, to, km) in
            [("0,179.5", "0,-179.5", 111.195), ("89.5,0", "89.5,180", 111.195), ("90,0", "-90,7", 20015.114)]
        {
            assert!((place(from).km_to(place(to)) - km).abs() < 1e-3, "{from} to {to}");
        }
    }
}
