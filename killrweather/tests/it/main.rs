//! Tests that run the real program. They are one binary, since each would take seconds to link.

mod access;
mod backup;
mod classic;
mod faults;
mod golden;
mod import;
mod lifecycle;
mod limits;
mod operations;
mod packing;
mod postgres;
mod queries;
mod readme;
mod registry;
mod streams;
mod support;
mod uploads;
