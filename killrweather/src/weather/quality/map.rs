//! Which stations are each station's neighbours: the nearest few, however far apart the network's stations are.

use std::hash::BuildHasher;
use std::iter::Sum;
use std::ops::Add;

use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};

use super::neighbours::MIN_NEIGHBOURS;
use crate::weather::selection::EARTH_KM;
use crate::weather::{Place, StationId};

const MAX_NEIGHBOURS: usize = 8;
/// Beyond this, stations are in different weather.
const MAX_KM: f64 = 300.0;
/// Fills up a list of fewer than [`MAX_NEIGHBOURS`].
const NOBODY: u32 = u32::MAX;

/// Where a station is, with its elevation in metres.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Location {
    pub place: Place,
    pub elevation: Option<f64>,
}

/// Km from the Earth's centre, along three axes. Distances then need no care at 180° or the poles.
type Position = [f64; 3];

impl Location {
    fn position(&self) -> Position {
        let (north, east) = (self.place.latitude.to_radians(), self.place.longitude.to_radians());
        [north.cos() * east.cos(), north.cos() * east.sin(), north.sin()].map(|share| share * EARTH_KM)
    }

    fn bits(&self) -> [Option<u64>; 3] {
        [Some(self.place.latitude), Some(self.place.longitude), self.elevation].map(|it| it.map(f64::to_bits))
    }

    pub fn km_below(&self, other: &Self) -> Option<f64> {
        Some((other.elevation? - self.elevation?) / 1000.0)
    }
}

fn squared_distance(a: Position, b: Position) -> f64 {
    (0..3).map(|axis| (a[axis] - b[axis]).powi(2)).sum()
}

/// A hash of where some stations are, in any order, so that a change shows without a list of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout(u64);

impl Layout {
    pub const EMPTY: Self = Self(0);

    pub fn of(id: &StationId, location: &Location) -> Self {
        Self(FixedState::default().hash_one((id.as_str(), location.bits())))
    }
}

impl Add for Layout {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.wrapping_add(other.0))
    }
}

impl Sum for Layout {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::EMPTY, Self::add)
    }
}

/// The neighbours of every station that can be compared.
#[derive(Default)]
pub struct Map {
    /// In order of id. The lists below hold indexes into this one.
    stations: Vec<(StationId, Location)>,
    layout: Layout,
    neighbours: Vec<[u32; MAX_NEIGHBOURS]>,
    /// Pairs of a station and one that has it as a neighbour, in order.
    dependants: Vec<(u32, u32)>,
}

impl Map {
    pub fn new(mut stations: Vec<(StationId, Location)>) -> Self {
        stations.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let mut tree: Vec<_> = stations.iter().map(|(_, location)| location.position()).zip(0..).collect();
        arrange(&mut tree, 0);
        let (mut neighbours, mut nearest) = (vec![[NOBODY; MAX_NEIGHBOURS]; stations.len()], Vec::new());
        // In the tree's order, so that each search finds most of its way in the processor's cache.
        for &own in &tree {
            nearest.clear();
            search(&tree, 0, own, &mut nearest);
            if nearest.len() >= MIN_NEIGHBOURS {
                neighbours[own.1 as usize].iter_mut().zip(&nearest).for_each(|(place, found)| *place = found.1);
            }
        }
        drop(tree);
        let mut dependants = Vec::with_capacity(neighbours.len() * MAX_NEIGHBOURS);
        for (own, others) in (0..).zip(&neighbours) {
            dependants.extend(present(others).map(|other| (other, own)));
        }
        dependants.sort_unstable();
        let layout = stations.iter().map(|(id, location)| Layout::of(id, location)).sum();
        Self { stations, layout, neighbours, dependants }
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    fn has_neighbours(&self, own: usize) -> bool {
        self.neighbours[own][0] != NOBODY
    }

    fn find(&self, id: &StationId) -> Option<usize> {
        self.stations.binary_search_by(|(known, _)| known.cmp(id)).ok()
    }

    /// The station's own location and its neighbours, nearest first. None if it has too few.
    pub fn around(&self, id: &StationId) -> Option<(Location, Vec<&(StationId, Location)>)> {
        let own = self.find(id).filter(|&own| self.has_neighbours(own))?;
        let others = present(&self.neighbours[own]).map(|other| &self.stations[other as usize]);
        Some((self.stations[own].1, others.collect()))
    }

    /// The stations whose comparison uses this one's readings: itself, and those that have it as a neighbour.
    pub fn users_of(&self, id: &StationId) -> Vec<&StationId> {
        let Some(own) = self.find(id) else { return Vec::new() };
        let pairs = &self.dependants[self.dependants.partition_point(|pair| (pair.0 as usize) < own)..];
        let others = pairs.iter().take_while(|pair| pair.0 as usize == own).map(|pair| pair.1 as usize);
        others.chain(self.has_neighbours(own).then_some(own)).map(|user| &self.stations[user].0).collect()
    }

    /// A hash of what [`Self::around`] gives, or 0 for None. When it changes, the station must be compared again.
    pub fn neighbourhood(&self, id: &StationId) -> u64 {
        self.around(id).map_or(0, |(own, others)| {
            let others: Vec<_> = others.into_iter().map(|(id, location)| (id.as_str(), location.bits())).collect();
            FixedState::default().hash_one((own.bits(), others)) | 1
        })
    }
}

fn present(neighbours: &[u32]) -> impl Iterator<Item = u32> {
    neighbours.iter().copied().take_while(|&other| other != NOBODY)
}

/// Makes a k-d tree in place: the middle item splits the rest along `axis`, and each half is a tree.
fn arrange(tree: &mut [(Position, u32)], axis: usize) {
    if tree.len() > 1 {
        let (below, _, above) = tree.select_nth_unstable_by(tree.len() / 2, |a, b| a.0[axis].total_cmp(&b.0[axis]));
        arrange(below, (axis + 1) % 3);
        arrange(above, (axis + 1) % 3);
    }
}

/// Adds to `nearest`, which is in order of squared distance, the items that are nearer to `own`.
fn search(tree: &[(Position, u32)], axis: usize, own: (Position, u32), nearest: &mut Vec<(f64, u32)>) {
    let reach = |nearest: &[(f64, u32)]| nearest.get(MAX_NEIGHBOURS - 1).map_or(MAX_KM * MAX_KM, |last| last.0);
    let (below, rest) = tree.split_at(tree.len() / 2);
    let Some((&(position, index), above)) = rest.split_first() else { return };
    let found = (squared_distance(position, own.0), index);
    if index != own.1 && found.0 < reach(nearest) {
        nearest.insert(nearest.partition_point(|known| *known < found), found);
        nearest.truncate(MAX_NEIGHBOURS);
    }
    let across = own.0[axis] - position[axis];
    let (near_side, far_side) = if across < 0.0 { (below, above) } else { (above, below) };
    search(near_side, (axis + 1) % 3, own, nearest);
    if across * across < reach(nearest) {
        search(far_side, (axis + 1) % 3, own, nearest);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn neighbours_are_the_nearest_across_the_pole_and_the_date_line() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut station = |number: u32| {
            let (latitude, longitude) = (random.random_range(70.0..90.0), random.random_range(-180.0..180.0));
            (
                format!("{number:03}").parse().unwrap(),
                Location { place: Place { latitude, longitude }, elevation: None },
            )
        };
        let map = Map::new((0..300).map(&mut station).collect());
        for (id, location) in &map.stations {
            let km_to = |other: &Location| location.place.km_to(other.place);
            let is_near = |other: &&(StationId, Location)| other.0 != *id && km_to(&other.1) < MAX_KM;
            let mut near: Vec<_> = map.stations.iter().filter(is_near).collect();
            near.sort_by(|a, b| km_to(&a.1).total_cmp(&km_to(&b.1)));
            near.truncate(if near.len() < MIN_NEIGHBOURS { 0 } else { MAX_NEIGHBOURS });
            assert!(near.iter().all(|(other, _)| map.users_of(other).contains(&id)));
            assert_eq!(map.around(id).map(|around| around.1).unwrap_or_default(), near);
        }
    }

    #[test]
    fn a_layout_shows_every_change_but_that_of_order() {
        let station = |id: &str, latitude, elevation| {
            (id.parse().unwrap(), Location { place: Place { latitude, longitude: 4.0 }, elevation })
        };
        let layout = |stations: &[_]| Map::new(stations.to_vec()).layout();
        let (a, b) = (station("a", 50.0, None), station("b", 51.0, None));
        let both = layout(&[a.clone(), b.clone()]);
        assert_eq!(layout(&[]), Layout::EMPTY);
        assert_eq!(both, [Layout::of(&b.0, &b.1), Layout::of(&a.0, &a.1)].into_iter().sum());
        assert_ne!(both, layout(&[station("a", 51.0, None), station("b", 50.0, None)]), "they swapped places");
        assert_ne!(both, layout(&[a.clone(), station("b", 51.0, Some(0.0))]));
        assert_ne!(both, layout(&[a]));
    }
}
