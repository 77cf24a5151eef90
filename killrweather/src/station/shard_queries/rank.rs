//! The order of stations in an answer, and keeping the first few of many.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::weather::{Invalid, StationId};

/// A station's place in an answer: by a figure, lowest first, and then by id. As text, it is a page's `next`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rank {
    figure: f64,
    pub station: StationId,
}

impl Rank {
    /// A station that lacks the figure comes last, whichever way the rest go.
    pub fn new(figure: Option<f64>, highest_first: bool, station: &StationId) -> Self {
        // Adding zero makes -0 and 0 one figure.
        let figure = figure.map_or(f64::INFINITY, |figure| if highest_first { -figure } else { figure } + 0.0);
        Self { figure, station: station.clone() }
    }

    pub fn by_id(station: &StationId) -> Self {
        Self::new(Some(0.0), false, station)
    }
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        self.figure.total_cmp(&other.figure).then_with(|| self.station.cmp(&other.station))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Rank {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Rank {}

impl fmt::Display for Rank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.figure.to_bits() {
            0 => self.station.fmt(f),
            bits => write!(f, "{bits:x}~{}", self.station),
        }
    }
}

impl FromStr for Rank {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (bits, station) = text.split_once('~').unwrap_or(("0", text));
        let read = u64::from_str_radix(bits, 16).ok().zip(station.parse().ok());
        let bad = || Invalid::text("bad after", text, "pass the next of the page before");
        read.map(|(bits, station)| Self { figure: f64::from_bits(bits), station }).ok_or_else(bad)
    }
}

/// Which rows of an ordered answer are wanted: the first `count` after `after`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Window {
    pub after: Option<Rank>,
    pub count: usize,
}

/// Rows in the order of their ranks.
pub type Ranked<T> = Vec<(Rank, T)>;

/// Collects the rows of a [`Window`] from any number that come in any order, holding at most twice as many.
pub(super) struct Best<'a, T> {
    window: &'a Window,
    rows: Ranked<T>,
    /// A row from here on cannot be among the first.
    cutoff: Option<Rank>,
}

impl<'a, T> Best<'a, T> {
    pub fn new(window: &'a Window) -> Self {
        Self { window, rows: Vec::new(), cutoff: None }
    }

    pub fn wants(&self, rank: &Rank) -> bool {
        self.cutoff.as_ref().is_none_or(|cutoff| rank < cutoff) && self.window.after.as_ref().is_none_or(|it| it < rank)
    }

    pub fn offer(&mut self, rank: Rank, row: T) {
        if self.wants(&rank) {
            self.rows.push((rank, row));
            if self.rows.len() > 2 * self.window.count {
                self.trim();
            }
        }
    }

    /// Drops the rows beyond the window, so that [`Self::wants`] turns more away.
    pub fn trim(&mut self) {
        if self.rows.len() >= self.window.count {
            let (_, (last, _), _) = self.rows.select_nth_unstable_by(self.window.count - 1, |a, b| a.0.cmp(&b.0));
            self.cutoff = Some(last.clone());
            self.rows.truncate(self.window.count);
        }
    }

    pub fn finish(mut self) -> Ranked<T> {
        self.rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        self.rows.truncate(self.window.count);
        self.rows
    }
}
