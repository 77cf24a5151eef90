//! Quality control: checks that find a broken sensor's readings, and never change them.
//!
//! [`check_own`] looks at one station: range, stuck, spike and inconsistent. [`episodes`] compares
//! what passes with the stations nearby. [`Stage`] says which readings each of them needs.

mod flag;
mod limits;
mod map;
mod neighbours;
mod own;
mod packed;
mod record;
mod spike;
mod stage;
mod stuck;
#[cfg(test)]
mod tests;
mod track;
mod witnesses;

pub use flag::{Check, Flag, FlagKey, Verdict, left_out, listed, without};
pub use map::{Layout, Location, Map};
pub use neighbours::{Neighbour, episodes, hourly, is_compared};
pub use own::check_own;
pub use record::{Change, MAX_VERDICTS, Record, Round, widen};
pub use stage::Stage;
