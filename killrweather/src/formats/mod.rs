//! Other people's formats: bytes in, readings out. Pure: nothing here opens a file or knows of the cluster.
//!
//! Values come out in their type's own unit. Whatever is not taken is counted, with the reason.

pub mod console;
mod harvest;
pub mod json;
pub mod line_protocol;
pub mod table;

pub use harvest::Harvest;
