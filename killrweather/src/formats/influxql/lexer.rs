//! InfluxQL's tokens.

use std::fmt;

use crate::weather::quoted;

/// For a whole request.
const MAX_TOKENS: usize = 4000;

/// Longer ones come first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 21] =
    ["::", "=~", "!~", "!=", "<>", "<=", ">=", "=", "<", ">", "(", ")", ",", ";", ".", "*", "/", "+", "-", "%", "$"];

const SECOND: i128 = 1_000_000_000;
const DURATION_UNITS: [(&str, i128); 9] = [
    ("ns", 1),
    ("u", 1000),
    ("µ", 1000),
    ("ms", 1_000_000),
    ("s", SECOND),
    ("m", 60 * SECOND),
    ("h", 3600 * SECOND),
    ("d", 86_400 * SECOND),
    ("w", 7 * 86_400 * SECOND),
];

#[derive(Clone, Debug, PartialEq)]
pub enum Token<'a> {
    /// A keyword, or a name without quotes.
    Word(&'a str),
    /// A name in double quotes.
    Name(String),
    /// A string in single quotes.
    Text(String),
    /// A regular expression, without its slashes.
    Pattern(String),
    Number(&'a str),
    /// In nanoseconds.
    Duration(i128),
    Symbol(&'static str),
}

impl Token<'_> {
    /// Whether it is that keyword, in any letter case, or that symbol.
    pub fn is(&self, expected: &str) -> bool {
        match self {
            Self::Word(word) => word.eq_ignore_ascii_case(expected),
            Self::Symbol(symbol) => *symbol == expected,
            _ => false,
        }
    }

    /// A `/` after an operand divides. Anywhere else it begins a pattern.
    fn ends_operand(&self) -> bool {
        match self {
            Self::Symbol(symbol) => *symbol == ")",
            _ => !["select", "from", "by"].iter().any(|keyword| self.is(keyword)),
        }
    }
}

impl fmt::Display for Token<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Word(text) | Self::Number(text) | Self::Symbol(text) => f.write_str(&quoted(text)),
            Self::Name(text) | Self::Text(text) | Self::Pattern(text) => f.write_str(&quoted(text)),
            Self::Duration(_) => f.write_str("a duration"),
        }
    }
}

pub fn tokens(text: &str) -> Result<Vec<Token<'_>>, String> {
    let (mut tokens, mut rest) = (Vec::new(), text);
    loop {
        rest = skip_blanks_and_comments(rest);
        let Some(first) = rest.chars().next() else { return Ok(tokens) };
        if tokens.len() == MAX_TOKENS {
            return Err(format!("it has over {MAX_TOKENS} words and symbols: send less at a time"));
        }
        let token = match first {
            '"' => Token::Name(delimited(&mut rest, first)?),
            '\'' => Token::Text(delimited(&mut rest, first)?),
            '/' if !tokens.last().is_some_and(Token::ends_operand) => Token::Pattern(delimited(&mut rest, first)?),
            _ if rest.strip_prefix('.').unwrap_or(rest).starts_with(|c: char| c.is_ascii_digit()) => {
                number_or_duration(take_while(&mut rest, |c| c.is_alphanumeric() || c == '.'))?
            }
            _ if first.is_alphabetic() || first == '_' => {
                Token::Word(take_while(&mut rest, |c| c.is_alphanumeric() || c == '_'))
            }
            _ => {
                let symbol = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol));
                let symbol = symbol.ok_or_else(|| format!("cannot read {}", quoted(rest)))?;
                rest = &rest[symbol.len()..];
                Token::Symbol(symbol)
            }
        };
        tokens.push(token);
    }
}

fn skip_blanks_and_comments(mut text: &str) -> &str {
    loop {
        text = text.trim_start();
        let comment = [("--", "\n"), ("/*", "*/")].into_iter().find(|(start, _)| text.starts_with(start));
        let Some((start, end)) = comment else { return text };
        text = text[start.len()..].split_once(end).map_or("", |(_, after)| after);
    }
}

fn take_while<'a>(rest: &mut &'a str, belongs: impl Fn(char) -> bool) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(rest.find(|c| !belongs(c)).unwrap_or(rest.len()));
    taken
}

/// Reads from one `delimiter` to the next. A pattern keeps its backslashes, except before a slash.
fn delimited(rest: &mut &str, delimiter: char) -> Result<String, String> {
    let (mut text, mut chars) = (String::new(), rest[1..].chars());
    while let Some(next) = chars.next() {
        match next {
            '\\' => {
                let escaped = chars.next();
                text.extend((delimiter == '/' && escaped != Some('/')).then_some('\\'));
                text.extend(escaped);
            }
            _ if next == delimiter => {
                *rest = chars.as_str();
                return Ok(text);
            }
            _ => text.push(next),
        }
    }
    Err(format!("{} has no closing {delimiter}", quoted(rest)))
}

/// A duration may have several parts, as in `1h30m`.
fn number_or_duration(word: &str) -> Result<Token<'_>, String> {
    if word.parse::<f64>().is_ok_and(f64::is_finite) {
        return Ok(Token::Number(word));
    }
    let (mut nanos, mut rest) = (0, word);
    while !rest.is_empty() {
        let count = take_while(&mut rest, |c| c.is_ascii_digit()).parse::<i64>().ok();
        let unit = take_while(&mut rest, |c| !c.is_ascii_digit());
        let unit = DURATION_UNITS.into_iter().find(|(name, _)| *name == unit);
        let total = count.zip(unit).map(|(count, (_, unit))| nanos + i128::from(count) * unit);
        nanos = total.filter(|total| i64::try_from(*total).is_ok()).ok_or_else(|| {
            format!(
                "bad duration {}: write a whole number and ns, u, ms, s, m, h, d or w, up to 292 years",
                quoted(word)
            )
        })?;
    }
    Ok(Token::Duration(nanos))
}
