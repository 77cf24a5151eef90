//! Other people's formats: bytes in, readings out. Pure: nothing here opens a file or knows of the cluster.
//!
//! Values come out in their type's own unit. Whatever is not taken is counted, with the reason.

mod batch;
pub mod console;
pub mod influxql;
pub mod json;
pub mod line_protocol;
pub mod mqtt;
mod observation;
pub mod table;
pub mod weewx;

pub use batch::ReadingBatch;
