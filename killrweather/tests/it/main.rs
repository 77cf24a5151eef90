//! Tests that run the real program. They are one binary, since each would take seconds to link.

mod classic;
mod import;
mod queries;
mod registry;
mod support;
