//! Names as people spell them, reduced to a form that can be compared.

use std::ops::Range;

/// Words that do not change what a column holds.
const NEUTRAL: &[&str] = &[
    "air",
    "ambient",
    "at",
    "aussen",
    "average",
    "avg",
    "buiten",
    "current",
    "ext",
    "exterieur",
    "exterieure",
    "exterior",
    "gmt",
    "local",
    "lst",
    "mean",
    "media",
    "mittel",
    "moyenne",
    "observed",
    "out",
    "outdoor",
    "outside",
    "smp",
    "tot",
    "true",
    "utc",
    "2m",
    "10m",
];

const OUTDOORS: &[&str] =
    &["outdoor", "outdoors", "outside", "out", "aussen", "buiten", "exterior", "exterieur", "exterieure"];

/// Words that make a column something other than the type it mentions, and what it is then.
const QUALIFIERS: &[(&str, &[&str])] = &[
    ("indoors", &["in", "indoor", "inside", "innen", "interior", "interieur", "interieure", "binnen", "room"]),
    ("a felt temperature", &["feel", "feels", "apparent", "chill", "windchill", "heat", "gefuhlte", "ressentie"]),
    ("not of the air", &["soil", "water", "ground", "grass", "boden", "wet", "wetbulb"]),
    ("an extreme", &["min", "max", "minimum", "maximum", "hi", "high", "low", "lo", "peak"]),
    ("a rate or a trailing window", &["rate", "mins", "minutes", "last", "mmh", "mmhr", "inh", "inhr"]),
    ("illuminance", &["lux", "klux", "fc", "kfc"]),
];

/// Lower case, without accents, and with full-width forms and symbols spelled in ASCII.
pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    // UTF-8 that was once read as Windows-1252 has an `Â` before `°` and `²`.
    for letter in text.replace("Â°", "°").replace("Â²", "²").chars().flat_map(char::to_lowercase) {
        match letter {
            'à'..='å' => folded.push('a'),
            'ç' => folded.push('c'),
            'è'..='ë' => folded.push('e'),
            'ì'..='ï' => folded.push('i'),
            'ñ' => folded.push('n'),
            'ò'..='ö' | 'ø' => folded.push('o'),
            'ù'..='ü' => folded.push('u'),
            'ß' => folded.push_str("ss"),
            '°' | 'º' | '˚' => folded.push_str("deg"),
            '℃' => folded.push_str("degc"),
            '℉' => folded.push_str("degf"),
            '¹' => folded.push('1'),
            '²' | '₂' => folded.push('2'),
            '³' => folded.push('3'),
            'µ' | 'μ' => folded.push('u'),
            '−' | '–' | '—' => folded.push('-'),
            '\u{a0}' | '\u{2009}' | '\u{202f}' => folded.push(' '),
            '\u{300}'..='\u{36f}' => {}
            '！'..='～' => folded.extend(char::from_u32(u32::from(letter) - 0xfee0)),
            _ => folded.push(letter),
        }
    }
    folded
}

/// The letters and digits of a name. `%` counts, since `Rain %` is not rain.
pub fn key(text: &str) -> String {
    // Without its point, PM1.0 would be PM10.
    let mut key = fold(text).replace("pm1.0", "pm1");
    key.retain(|letter| letter.is_alphanumeric() || letter == '%');
    key
}

/// Where a name's words are. Punctuation, a capital or a number begins one.
pub fn spans(text: &str) -> Vec<Range<usize>> {
    let mut spans: Vec<Range<usize>> = Vec::new();
    let mut previous = ' ';
    let is_gap = |letter: char| letter.is_whitespace() || (letter.is_ascii_punctuation() && letter != '%');
    for (at, letter) in text.char_indices() {
        let begins =
            is_gap(previous) || (previous.is_lowercase() && (letter.is_uppercase() || letter.is_ascii_digit()));
        match spans.last_mut() {
            _ if is_gap(letter) => {}
            Some(word) if !begins => word.end = at + letter.len_utf8(),
            _ => spans.push(at..at + letter.len_utf8()),
        }
        previous = letter;
    }
    spans
}

/// The keys of a name's words.
pub fn words(text: &str) -> Vec<String> {
    let spaced: String = spans(text).into_iter().flat_map(|span| [&text[span], " "]).collect();
    // A height is one word, and so is a size of particles.
    let spaced = spaced.replace("2 m ", "2m ").replace("10 m ", "10m ").replace("1 0 ", "1.0 ");
    spaced.split_whitespace().map(key).filter(|word| !word.is_empty()).collect()
}

pub fn says_outdoors(text: &str) -> bool {
    words(text).iter().any(|word| OUTDOORS.contains(&word.as_str()))
}

/// The key without words such as `outdoor` and `mean`.
pub fn bare_key(text: &str) -> String {
    words(text).into_iter().filter(|word| !NEUTRAL.contains(&word.as_str())).collect()
}

/// What a word such as `indoor` or `max` in this text makes of a column.
pub fn qualifier(text: &str) -> Option<&'static str> {
    // The whole comes first, so that `in/hr` is a rate and not indoors.
    std::iter::once(key(text)).chain(words(text)).find_map(|word| {
        QUALIFIERS.iter().find(|(_, known)| known.contains(&word.as_str())).map(|(meaning, _)| *meaning)
    })
}

/// Each bracketed part of a name, brackets included.
pub fn brackets(text: &str) -> Vec<&str> {
    let mut found = Vec::new();
    let mut rest = text;
    while let Some(open) = rest.find(['(', '[', '{'])
        && let Some(length) = rest[open..].find([')', ']', '}'])
    {
        found.push(&rest[open..=open + length]);
        rest = &rest[open + length + 1..];
    }
    found
}

pub fn without_brackets(text: &str) -> String {
    brackets(text).into_iter().fold(text.to_owned(), |text, part| text.replacen(part, " ", 1))
}
