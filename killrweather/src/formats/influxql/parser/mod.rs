//! From the tokens of one statement to a [`Statement`], by recursive descent.

mod columns;
mod conditions;

use jiff::tz::TimeZone;
use regex_lite::{Regex, RegexBuilder};

use super::lexer::Token;
use super::statement::{Bounds, Fill, Interval, NANOS_PER_MILLI, Page, Select, Show, Statement, Topic};
use super::{Error, MEASUREMENT, TAG};
use crate::weather::{Invalid, Time, quoted, time_zone};

const MAX_NESTING: usize = 16;
/// These two bound the work of matching one station's id.
const MAX_PATTERNS: usize = 8;
const MAX_COMPILED_PATTERN_BYTES: usize = 512 << 10;

const TOPICS: [(&[&str], Topic); 7] = [
    (&["databases"], Topic::Databases),
    (&["retention", "policies"], Topic::RetentionPolicies),
    (&["measurements"], Topic::Measurements),
    (&["field", "keys"], Topic::FieldKeys),
    (&["tag", "keys"], Topic::TagKeys),
    (&["tag", "values"], Topic::TagValues),
    (&["series"], Topic::Series),
];
/// How InfluxQL's other statements begin.
const OTHER_STATEMENTS: [&str; 10] =
    ["show", "create", "drop", "delete", "alter", "grant", "revoke", "explain", "kill", "set"];
/// Keywords that would otherwise be read as a name, when the name before them is missing.
const RESERVED: [&str; 9] = ["select", "from", "where", "group", "order", "limit", "and", "or", "as"];

type Result<T> = std::result::Result<T, Error>;

pub(super) fn statement(tokens: &[Token<'_>], now: Time) -> Result<Statement> {
    if tokens.contains(&Token::Symbol("$")) {
        return Err(unsupported("a $parameter", "write its value in the statement"));
    }
    // The zone comes last, but the dates before it are read in it.
    let (rest, zone) = match tokens {
        [rest @ .., tz, Token::Symbol("("), Token::Text(name), Token::Symbol(")")] if tz.is("tz") => {
            (rest, time_zone(name).map_err(|Invalid(cause)| Error::Syntax(cause))?)
        }
        _ => (tokens, TimeZone::UTC),
    };
    let now = i128::from(now.millis()) * NANOS_PER_MILLI;
    let mut parser = Parser { rest, now, zone, bounds: Bounds::default(), nesting: 0, operators: 0, patterns: 0 };
    let statement = if parser.eat("select") {
        Statement::Select(Box::new(parser.select()?))
    } else if parser.eat_all(&["create", "database"]) {
        return Ok(Statement::CreateDatabase);
    } else if let Some(topic) = parser.topic() {
        Statement::Show(parser.show(topic)?)
    } else if OTHER_STATEMENTS.iter().any(|keyword| parser.is_next(keyword)) {
        let words = tokens.iter().take(3).map_while(|it| if let Token::Word(word) = it { Some(*word) } else { None });
        let remedy = "use SELECT, or SHOW DATABASES, MEASUREMENTS, SERIES, FIELD KEYS, TAG KEYS or TAG VALUES";
        return Err(unsupported(&quoted(&words.collect::<Vec<_>>().join(" ")), remedy));
    } else {
        return Err(parser.expected("SELECT or SHOW"));
    };
    if parser.rest.is_empty() { Ok(statement) } else { Err(parser.expected("the end of the statement")) }
}

fn unsupported(what: &str, remedy: &str) -> Error {
    Error::Unsupported(format!("{what} is not supported: {remedy}"))
}

struct Parser<'a> {
    rest: &'a [Token<'a>],
    /// In nanoseconds.
    now: i128,
    zone: TimeZone,
    /// As in InfluxDB, a condition on the time holds for the whole statement, wherever it stands.
    bounds: Bounds,
    /// These three are counted against their limits.
    nesting: usize,
    operators: usize,
    patterns: usize,
}

/// Tokens.
impl<'a> Parser<'a> {
    fn is_next(&self, expected: &str) -> bool {
        self.rest.first().is_some_and(|token| token.is(expected))
    }

    fn eat(&mut self, expected: &str) -> bool {
        self.eat_all(&[expected])
    }

    /// Takes all of them, or none.
    fn eat_all(&mut self, expected: &[&str]) -> bool {
        let found = self.rest.len() >= expected.len() && self.rest.iter().zip(expected).all(|(it, text)| it.is(text));
        self.rest = &self.rest[if found { expected.len() } else { 0 }..];
        found
    }

    fn expect(&mut self, expected: &str) -> Result<()> {
        if self.eat(expected) { Ok(()) } else { Err(self.expected(&expected.to_uppercase())) }
    }

    fn expected(&self, what: &str) -> Error {
        let found = self.rest.first().map_or("the end".into(), Token::to_string);
        Error::Syntax(format!("found {found}, expected {what}"))
    }

    /// Takes the next token, if `read` makes something of it.
    fn take<T>(&mut self, what: &str, read: impl FnOnce(&'a Token<'a>) -> Option<T>) -> Result<T> {
        let taken = self.rest.first().and_then(read).ok_or_else(|| self.expected(what))?;
        self.rest = &self.rest[1..];
        Ok(taken)
    }

    fn name(&mut self) -> Result<&'a str> {
        self.take("a name", |token| match token {
            Token::Word(word) if !RESERVED.iter().any(|keyword| token.is(keyword)) => Some(*word),
            Token::Name(name) => Some(name),
            _ => None,
        })
    }

    /// A field or a tag, perhaps with a type such as `::tag`, which makes no difference here.
    fn key(&mut self) -> Result<&'a str> {
        let name = self.name()?;
        if self.eat("::") && !["tag", "field", "float"].iter().any(|kind| self.eat(kind)) {
            return Err(unsupported("a cast", "every field is a float"));
        }
        Ok(name)
    }

    fn sign(&mut self) -> i8 {
        if self.eat("-") { -1 } else { 1 }
    }

    fn number(&mut self) -> Result<f64> {
        let sign = f64::from(self.sign());
        self.take("a number", |it| if let Token::Number(text) = it { text.parse::<f64>().ok() } else { None })
            .map(|number| sign * number)
    }

    fn duration(&mut self) -> Result<i128> {
        let sign = i128::from(self.sign());
        self.take("a duration such as 1h", |it| if let Token::Duration(nanos) = it { Some(sign * nanos) } else { None })
    }

    fn is_pattern_next(&self) -> bool {
        matches!(self.rest.first(), Some(Token::Pattern(_)))
    }

    fn pattern(&mut self) -> Result<Regex> {
        let text = self.take("a /pattern/", |it| if let Token::Pattern(text) = it { Some(text) } else { None })?;
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            return Err(unsupported(&format!("a statement with over {MAX_PATTERNS} patterns"), "join them with |"));
        }
        let compiled = RegexBuilder::new(text).size_limit(MAX_COMPILED_PATTERN_BYTES).build();
        compiled.map_err(|error| Error::Syntax(format!("bad pattern {}: {error}", quoted(text))))
    }

    /// Reads up to the closing bracket, after the opening one.
    fn bracketed<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err(unsupported(&format!("nesting over {MAX_NESTING} deep"), "use fewer brackets"));
        }
        let inside = read(self)?;
        self.nesting -= 1;
        self.expect(")").map(|()| inside)
    }

    fn list<T>(&mut self, separator: &str, mut read: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![read(self)?];
        while self.eat(separator) {
            items.push(read(self)?);
        }
        Ok(items)
    }
}

/// Statements and their clauses.
impl Parser<'_> {
    fn topic(&mut self) -> Option<Topic> {
        TOPICS.into_iter().find(|(words, _)| self.eat_all(&[&["show"], *words].concat())).map(|(_, topic)| topic)
    }

    fn show(&mut self, topic: Topic) -> Result<Show> {
        if self.eat("on") {
            self.name()?;
        }
        let mut can_match = !self.eat("from") || self.sources()?;
        if self.eat_all(&["with", "measurement"]) {
            can_match &= self.matches_name(MEASUREMENT)?;
        } else if topic == Topic::TagValues {
            self.expect("with")?;
            self.expect("key")?;
            can_match &= self.matches_name(TAG)?;
        }
        Ok(Show { topic, can_match, stations: self.where_clause()?, page: self.page("limit", "offset")? })
    }

    /// Reads `= name`, `IN (names)` or the like, and says whether it holds for `ours`.
    fn matches_name(&mut self, ours: &str) -> Result<bool> {
        if self.eat_all(&["in", "("]) {
            return Ok(self.bracketed(|parser| parser.list(",", Self::name))?.contains(&ours));
        }
        let is_negated = ["!=", "<>", "!~"].iter().any(|operator| self.eat(operator));
        if !is_negated && !self.eat("=~") {
            self.expect("=")?;
        }
        Ok(is_negated != if self.is_pattern_next() { self.pattern()?.is_match(ours) } else { self.name()? == ours })
    }

    fn select(&mut self) -> Result<Select> {
        let columns: Vec<_> = self.list(",", Self::column)?.into_iter().flatten().collect();
        if self.is_next("into") {
            return Err(unsupported("SELECT INTO", "write with /write"));
        }
        self.expect("from")?;
        let (can_match, stations) = (self.sources()?, self.where_clause()?);
        let (mut interval, mut by_station) = (None, false);
        if self.eat_all(&["group", "by"]) {
            for dimension in self.list(",", Self::dimension)? {
                (interval, by_station) = (dimension.or(interval), by_station || dimension.is_none());
            }
        }
        if interval.is_some() {
            self.bounds.to.get_or_insert(self.now + 1);
        }
        let select = Select {
            columns,
            can_match,
            stations,
            bounds: self.bounds,
            interval,
            by_station,
            fill: if self.eat_all(&["fill", "("]) { self.bracketed(Self::fill)? } else { Fill::Null },
            descending: self.is_descending()?,
            rows: self.page("limit", "offset")?,
            series: self.page("slimit", "soffset")?,
            zone: self.zone.clone(),
        };
        columns::check(&select).map(|()| select)
    }

    /// Whether ours is among them. The database and the retention policy before a name make no difference.
    fn sources(&mut self) -> Result<bool> {
        let source = |parser: &mut Self| loop {
            if parser.is_next("(") {
                return Err(unsupported("a subquery", "select from weather"));
            } else if parser.is_pattern_next() {
                return Ok(parser.pattern()?.is_match(MEASUREMENT));
            }
            let name = parser.name()?;
            if !parser.eat_all(&[".", "."]) && !parser.eat(".") {
                return Ok(name == MEASUREMENT);
            }
        };
        Ok(self.list(",", source)?.contains(&true))
    }

    /// None stands for the station.
    fn dimension(&mut self) -> Result<Option<Interval>> {
        if self.eat_all(&["time", "("]) {
            return self.bracketed(Self::interval).map(Some);
        }
        match if self.eat("*") { TAG } else { self.key()? } {
            TAG => Ok(None),
            other => Err(unsupported(&format!("GROUP BY {}", quoted(other)), "group by time(…) and station")),
        }
    }

    fn interval(&mut self) -> Result<Interval> {
        let (step, offset) = (self.duration()?, if self.eat(",") { self.duration()? } else { 0 });
        if step <= 0 || step % NANOS_PER_MILLI != 0 || offset % NANOS_PER_MILLI != 0 {
            return Err(unsupported("that GROUP BY time(…)", "use whole milliseconds, and a length above zero"));
        }
        Ok(Interval {
            step: (step / NANOS_PER_MILLI) as i64,
            offset: (offset.rem_euclid(step) / NANOS_PER_MILLI) as i64,
        })
    }

    fn fill(&mut self) -> Result<Fill> {
        let named =
            [("null", Fill::Null), ("none", Fill::None), ("previous", Fill::Previous), ("linear", Fill::Linear)];
        match named.into_iter().find(|(name, _)| self.eat(name)) {
            Some((_, fill)) => Ok(fill),
            None => self.number().map(Fill::Number),
        }
    }

    fn is_descending(&mut self) -> Result<bool> {
        if !self.eat_all(&["order", "by"]) {
            return Ok(false);
        }
        if !self.is_next("asc") && !self.is_next("desc") && !self.name()?.eq_ignore_ascii_case("time") {
            return Err(unsupported("ORDER BY anything but time", "sort in the client"));
        }
        Ok(!self.eat("asc") && self.eat("desc"))
    }

    fn page(&mut self, limit: &str, offset: &str) -> Result<Page> {
        let mut count = |keyword| match self.eat(keyword) {
            true => {
                self.take("a whole number", |it| if let Token::Number(text) = it { text.parse().ok() } else { None })
            }
            false => Ok(0),
        };
        let (limit, offset) = (count(limit)?, count(offset)?);
        Ok(Page { offset, limit: if limit == 0 { usize::MAX } else { limit } })
    }
}
