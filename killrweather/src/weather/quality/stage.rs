//! The two stages of checking, and how far in time each one looks.
//!
//! Time is cut into fixed blocks. A block's flags are a function of the readings in it and within a
//! margin of it. So the order in which readings came cannot matter, and a change means checking
//! only the blocks near it again.

use serde::{Deserialize, Serialize};

use crate::weather::{DAY_MILLIS, TimeRange};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// The checks on a station's own readings.
    Own,
    /// The comparison with its neighbours, of the readings that passed the first stage.
    Neighbours,
}

impl Stage {
    /// The length of a block, and of the margin on each side.
    pub const fn margin(self) -> i64 {
        match self {
            Self::Own => DAY_MILLIS,
            Self::Neighbours => 4 * DAY_MILLIS,
        }
    }

    /// `range` and the margins.
    pub fn around(self, range: TimeRange) -> TimeRange {
        TimeRange { from: range.from - self.margin(), to: range.to + self.margin() }
    }

    /// The start of the block that holds `time`.
    pub fn block_start(self, time: i64) -> i64 {
        time - time.rem_euclid(self.margin())
    }

    /// The whole blocks whose flags can depend on the readings within `range`.
    pub fn affected_by(self, range: TimeRange) -> TimeRange {
        let TimeRange { from, to } = self.around(range);
        TimeRange { from: self.block_start(from), to: self.block_start(to - 1) + self.margin() }
    }

    /// The whole blocks that `range` touches.
    pub fn blocks(self, range: TimeRange) -> impl Iterator<Item = TimeRange> {
        let length = self.margin();
        let numbers = range.from.div_euclid(length)..=(range.to - 1).div_euclid(length);
        numbers.map(move |number| TimeRange { from: number * length, to: (number + 1) * length })
    }
}
