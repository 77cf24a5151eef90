//! Bytes into lines, and lines into cells.
//!
//! The `csv` crate does not serve here: it has no limit on a record, so one stray quote swallows the rest of a file,
//! and it cannot split on runs of blanks.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::ops::Range;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Error;
use super::fixed::Cuts;

pub const MAX_LINE_BYTES: usize = 64 * 1024;
/// How many lines a quoted cell may go on for.
const MAX_CONTINUED_LINES: usize = 16;
/// How far into a file the header may lie. The Met Office puts some 300 lines above it.
const MAX_HEAD_LINES: usize = 1000;
const MAX_HEAD_BYTES: usize = 256 * 1024;
const SNIFFED_BYTES: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Separator {
    Char(char),
    Blanks,
    Fixed(Cuts),
}

impl Separator {
    pub const ALL: [Self; 5] = [Self::Char('\t'), Self::Char(';'), Self::Char(','), Self::Char('|'), Self::Blanks];

    pub fn name(self) -> String {
        match self {
            Self::Char('\t') => "tabs".to_owned(),
            Self::Char(letter) => format!("{letter:?}"),
            Self::Blanks => "blanks".to_owned(),
            Self::Fixed(_) => "fixed widths".to_owned(),
        }
    }

    pub fn is_char(self) -> bool {
        matches!(self, Self::Char(_))
    }
}

#[derive(Debug)]
pub struct Line {
    /// From 1.
    pub number: u64,
    /// Empty if the line is too long.
    pub text: String,
    pub too_long: bool,
}

impl Line {
    /// Empty, bare separators, or a rule.
    pub fn is_blank(&self) -> bool {
        !self.too_long && !self.text.contains(char::is_alphanumeric)
    }

    /// A spreadsheet's `#N/A` is not a comment.
    pub fn is_comment(&self) -> bool {
        let text = self.text.as_str();
        text.strip_prefix('#').is_some_and(|rest| !rest.starts_with(|letter: char| letter.is_ascii_uppercase()))
            || ["<!--", "```"].iter().any(|mark| text.starts_with(mark))
    }
}

/// The lines of a text in UTF-8, UTF-16 or Windows-1252, with any line ends. Blank lines are left out.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    bytes: Vec<u8>,
    count: u64,
    after_return: bool,
    ahead: VecDeque<Line>,
}

/// UTF-16 as UTF-8, and any other text as it is, without a byte-order mark.
pub fn decoded<'a>(mut input: impl Read + 'a) -> Result<Box<dyn Read + 'a>, Error> {
    let mut start = Vec::new();
    input.by_ref().take(SNIFFED_BYTES).read_to_end(&mut start)?;
    let zeros = |first| start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    let (even, odd) = (zeros(0), zeros(1));
    let encoding = match encoding_rs::Encoding::for_bom(&start) {
        Some(_) => None,
        None if odd > start.len() / 4 && even < odd / 8 => Some(UTF_16LE),
        None if even > start.len() / 4 && odd < even / 8 => Some(UTF_16BE),
        None if start.iter().filter(|byte| **byte < b'\t').count() > start.len() / 8 => {
            return Err(Error::NoTable("this is not text: save it as CSV".to_owned()));
        }
        None => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(Cursor::new(start).chain(input))))
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self, Error> {
        let input = BufReader::new(decoded(input)?);
        Ok(Self { input, bytes: Vec::new(), count: 0, after_return: false, ahead: VecDeque::new() })
    }

    /// The first lines, in which to look for a header.
    pub fn head(mut self) -> io::Result<Vec<Line>> {
        let (mut head, mut bytes) = (Vec::new(), 0);
        while head.len() < MAX_HEAD_LINES
            && bytes < MAX_HEAD_BYTES
            && let Some(line) = self.read_line()?
        {
            bytes += line.text.len();
            head.push(line);
        }
        Ok(head)
    }

    /// Splits the next row that begins at line `from` or later into `cells`, and gives its first line.
    pub fn next_row(&mut self, from: u64, separator: Separator, cells: &mut Cells) -> io::Result<Option<Line>> {
        let line = loop {
            let next = if let Some(line) = self.ahead.pop_front() { Some(line) } else { self.read_line()? };
            match next {
                None => return Ok(None),
                Some(line) if line.number >= from && !line.is_comment() => break line,
                Some(_) => {}
            }
        };
        cells.split(&line.text, separator);
        if cells.quotes == Quotes::Open {
            self.continue_row(&line, separator, cells)?;
        }
        Ok(Some(line))
    }

    /// Takes in the lines that a quoted cell runs over. If it never closes, they stay rows of their own.
    fn continue_row(&mut self, line: &Line, separator: Separator, cells: &mut Cells) -> io::Result<()> {
        let mut joined = line.text.clone();
        for taken in 0..MAX_CONTINUED_LINES {
            if self.ahead.len() == taken {
                let Some(next) = self.read_line()? else { break };
                self.ahead.push_back(next);
            }
            joined = joined + " " + &self.ahead[taken].text;
            cells.split(&joined, separator);
            match cells.quotes {
                Quotes::Open => {}
                Quotes::Stray => break,
                Quotes::Closed => {
                    self.ahead.drain(..=taken);
                    return Ok(());
                }
            }
        }
        cells.split(&line.text, separator);
        Ok(())
    }

    pub fn read_line(&mut self) -> io::Result<Option<Line>> {
        while self.read_bytes()? {
            self.count += 1;
            let too_long = self.bytes.len() > MAX_LINE_BYTES;
            // Decided line by line, since files get appended to by different programs.
            let mut text = match std::str::from_utf8(&self.bytes) {
                _ if too_long => String::new(),
                Ok(text) => text.to_owned(),
                Err(_) => WINDOWS_1252.decode_without_bom_handling(&self.bytes).0.into_owned(),
            };
            // Weather Underground ends its lines as HTML.
            text.truncate(text.strip_suffix("<br>").unwrap_or(&text).len());
            let line = Line { number: self.count, text, too_long };
            if !line.is_blank() {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    /// Reads one line, keeping a byte more than the limit at most. False at the end of the input.
    fn read_bytes(&mut self) -> io::Result<bool> {
        self.bytes.clear();
        loop {
            let buffer = self.input.fill_buf()?;
            let Some(&first) = buffer.first() else { return Ok(!self.bytes.is_empty()) };
            if std::mem::take(&mut self.after_return) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            self.bytes.extend_from_slice(&buffer[..length.min(MAX_LINE_BYTES + 1 - self.bytes.len())]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Quotes {
    #[default]
    Closed,
    /// The line ends within a quoted cell.
    Open,
    /// Text follows a closing quote.
    Stray,
}

/// One row's cells, unquoted and trimmed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cells {
    text: String,
    ranges: Vec<Range<usize>>,
    pub quotes: Quotes,
}

impl Cells {
    pub fn of(line: &str, separator: Separator) -> Self {
        let mut cells = Self::default();
        cells.split(line, separator);
        cells
    }

    pub fn len(&self) -> usize {
        self.ranges.len()
    }

    /// Not counting empty cells at the end.
    pub fn filled_len(&self) -> usize {
        self.ranges.iter().rposition(|range| !range.is_empty()).map_or(0, |last| last + 1)
    }

    /// Empty beyond the last.
    pub fn get(&self, index: usize) -> &str {
        self.ranges.get(index).map_or("", |range| &self.text[range.clone()])
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|index| self.get(index))
    }

    fn split(&mut self, line: &str, separator: Separator) {
        self.text.clear();
        self.ranges.clear();
        self.quotes = Quotes::Closed;
        let separator = match separator {
            Separator::Char(letter) => letter,
            Separator::Blanks => return line.split_whitespace().for_each(|cell| self.push(cell.trim_matches('"'))),
            Separator::Fixed(cuts) => return cuts.split(line).iter().for_each(|cell| self.push(cell)),
        };
        let mut rest = Some(line);
        while let Some(mut text) = rest {
            let quoted = text.trim_start_matches(' ').strip_prefix('"').map(|inner| self.unquote(inner));
            text = quoted.as_ref().map_or(text, |(_, after)| after);
            let (cell, after) = text.split_once(separator).map_or((text, None), |(cell, after)| (cell, Some(after)));
            match quoted {
                None => self.push(cell),
                Some((inner, _)) if cell.trim().is_empty() => self.push(&inner),
                Some((inner, _)) => {
                    self.quotes = Quotes::Stray;
                    self.push(&(inner + cell));
                }
            }
            rest = after;
        }
    }

    /// The text up to the closing quote, and what follows it.
    fn unquote<'a>(&mut self, mut rest: &'a str) -> (String, &'a str) {
        let mut inner = String::new();
        while let Some((part, after)) = rest.split_once('"') {
            inner.push_str(part);
            let Some(after) = after.strip_prefix('"') else { return (inner, after) };
            inner.push('"');
            rest = after;
        }
        if self.quotes == Quotes::Closed {
            self.quotes = Quotes::Open;
        }
        (inner + rest, "")
    }

    fn push(&mut self, cell: &str) {
        let start = self.text.len();
        self.text
            .push_str(cell.trim_matches(|letter: char| letter.is_whitespace() || matches!(letter, '\0' | '\u{feff}')));
        self.ranges.push(start..self.text.len());
    }
}
