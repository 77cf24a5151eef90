//! The InfluxQL that Grafana sends.
//!
//! All readings appear as one measurement, `weather`, whose one tag is `station` and whose fields are the types.
//! [`parse`] turns text into [`Statement`]s. The caller fetches summaries and readings for a [`Select`], and
//! [`Aggregates`] or [`RawRows`] shape them as InfluxDB 1.x would.

mod aggregates;
mod lexer;
mod parser;
mod series;
mod statement;
#[cfg(test)]
mod tests;
mod windows;

pub use aggregates::Aggregates;
pub use series::{Epoch, RawRows, Series};
pub use statement::{Function, Select, Show, Statement, StationFilter, Topic};
pub use windows::Windows;

use crate::weather::{Invalid, Time};
use lexer::Token;

const MEASUREMENT: &str = "weather";
const TAG: &str = "station";
const MAX_STATEMENTS: usize = 32;

/// Why a statement was not understood.
#[derive(Debug, PartialEq)]
enum Error {
    /// It is not InfluxQL. InfluxDB then refuses the whole request.
    Syntax(String),
    /// It may be InfluxQL, but is outside our subset. Only this statement fails.
    Unsupported(String),
}

/// Fails as a whole for bad syntax. A statement outside the subset is an error in its own place.
pub fn parse(text: &str, now: Time) -> Result<Vec<Result<Statement, Invalid>>, Invalid> {
    let bad_syntax = |cause| Invalid(format!("error parsing query: {cause}"));
    let tokens = lexer::tokens(text).map_err(bad_syntax)?;
    let statements: Vec<_> = tokens.split(|token| *token == Token::Symbol(";")).filter(|it| !it.is_empty()).collect();
    if statements.is_empty() {
        return Err(Invalid("missing parameter q: send a statement, such as SHOW MEASUREMENTS".into()));
    }
    if statements.len() > MAX_STATEMENTS {
        return Err(Invalid(format!("too many statements: send at most {MAX_STATEMENTS} at a time")));
    }
    let parse_one = |tokens| match parser::statement(tokens, now) {
        Ok(statement) => Ok(Ok(statement)),
        Err(Error::Unsupported(cause)) => Ok(Err(Invalid(cause))),
        Err(Error::Syntax(cause)) => Err(bad_syntax(cause)),
    };
    statements.into_iter().map(parse_one).collect()
}
