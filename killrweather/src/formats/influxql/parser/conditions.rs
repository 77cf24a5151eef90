//! `WHERE`: which stations, and which times.

use super::super::lexer::Token;
use super::super::statement::{NANOS_PER_MILLI, StationFilter};
use super::super::{Error, TAG};
use super::{Parser, Result, unsupported};
use crate::weather::{Time, quoted};

impl Parser<'_> {
    /// Conditions on the time go to `self.bounds`.
    pub(super) fn where_clause(&mut self) -> Result<StationFilter> {
        let filter = if self.eat("where") { self.alternatives()? } else { None };
        Ok(filter.unwrap_or(StationFilter::All(Vec::new())))
    }

    /// Here and below, None is a condition on the time alone.
    fn alternatives(&mut self) -> Result<Option<StationFilter>> {
        let alternatives = self.list("or", |parser| {
            let filters: Vec<_> = parser.list("and", Self::comparison)?.into_iter().flatten().collect();
            Ok((!filters.is_empty()).then_some(StationFilter::All(filters)))
        })?;
        let count = alternatives.len();
        match alternatives.into_iter().collect() {
            None if count > 1 => Err(unsupported("OR with a condition on the time", "send a statement for each range")),
            filters => Ok(filters.map(StationFilter::Any)),
        }
    }

    fn comparison(&mut self) -> Result<Option<StationFilter>> {
        if self.eat("(") {
            return self.bracketed(Self::alternatives);
        }
        match self.key()? {
            TAG => self.station_comparison().map(Some),
            time if time.eq_ignore_ascii_case("time") => self.time_comparison().map(|()| None),
            other => Err(unsupported(&format!("a condition on {}", quoted(other)), "choose by station and time")),
        }
    }

    fn station_comparison(&mut self) -> Result<StationFilter> {
        let operator = ["=", "!=", "<>", "=~", "!~"].into_iter().find(|operator| self.eat(operator));
        let operator = operator.ok_or_else(|| unsupported("that comparison of station", "use =, !=, =~ or !~"))?;
        let filter = if operator.ends_with('~') {
            StationFilter::Matches(self.pattern()?)
        } else {
            let id =
                self.take("an id in 'single quotes'", |it| if let Token::Text(id) = it { Some(id) } else { None })?;
            StationFilter::Is(id.clone())
        };
        Ok(if operator.starts_with('=') { filter } else { StationFilter::Not(Box::new(filter)) })
    }

    fn time_comparison(&mut self) -> Result<()> {
        let operator = [">", ">=", "<", "<=", "="].into_iter().find(|operator| self.eat(operator));
        let operator = operator.ok_or_else(|| unsupported("that comparison of time", "use <, <=, =, >= or >"))?;
        let time = self.time()?;
        if !operator.starts_with('<') {
            self.bounds.from = self.bounds.from.max(Some(time + i128::from(operator == ">")));
        }
        if !operator.starts_with('>') {
            let to = time + i128::from(operator != "<");
            self.bounds.to = Some(self.bounds.to.map_or(to, |earlier| earlier.min(to)));
        }
        Ok(())
    }

    /// In nanoseconds.
    fn time(&mut self) -> Result<i128> {
        let mut time = match self.rest {
            [Token::Text(text), rest @ ..] => {
                self.rest = rest;
                self.date(text)?
            }
            [now, Token::Symbol("("), Token::Symbol(")"), rest @ ..] if now.is("now") => {
                self.rest = rest;
                self.now
            }
            _ => self.nanoseconds()?,
        };
        while self.is_next("-") || self.eat("+") {
            time += self.nanoseconds()?;
        }
        Ok(time)
    }

    fn nanoseconds(&mut self) -> Result<i128> {
        let sign = i128::from(self.sign());
        self.take("a time, such as now() - 1h or '2024-06-01T00:00:00Z'", |token| match token {
            Token::Duration(nanos) => Some(sign * nanos),
            Token::Number(text) => text.parse::<i64>().ok().map(|nanos| sign * i128::from(nanos)),
            _ => None,
        })
    }

    fn date(&self, text: &str) -> Result<i128> {
        if let Ok(instant) = text.parse::<jiff::Timestamp>() {
            return Ok(instant.as_nanosecond());
        }
        let local = Time::parse_bound(text, None, &self.zone).map_err(|error| Error::Syntax(error.0))?;
        Ok(i128::from(local.millis()) * NANOS_PER_MILLI)
    }
}
