//! Tests that run the real program. They are one binary, since each would take seconds to link.

mod access;
mod backup;
mod classic;
mod faults;
mod fog;
mod golden;
mod health;
mod import;
mod influxql;
mod layers;
mod lifecycle;
mod limits;
mod model;
mod network;
mod operations;
mod packing;
#[cfg(unix)]
mod postgres;
mod quality;
mod queries;
mod readme;
mod registry;
mod retention;
mod streams;
mod support;
mod types;
mod uploads;
