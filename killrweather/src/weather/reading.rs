//! Readings.

use super::{DataType, Stamp};

/// One finite value, in its type's unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub data_type: DataType,
    pub stamp: Stamp,
    pub value: f64,
}

/// A reading within a series, which knows the type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub stamp: Stamp,
    pub value: f64,
}

impl Reading {
    pub fn point(self) -> Point {
        Point { stamp: self.stamp, value: self.value }
    }
}

impl Point {
    pub fn millis(&self) -> i64 {
        self.stamp.time().millis()
    }

    pub fn reading(self, data_type: DataType) -> Reading {
        Reading { data_type, stamp: self.stamp, value: self.value }
    }
}
