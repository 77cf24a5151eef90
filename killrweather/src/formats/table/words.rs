//! Names as people spell them, reduced to a form that can be compared.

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
            '²' => folded.push('2'),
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
    let mut key = fold(text);
    key.retain(|letter| letter.is_alphanumeric() || letter == '%');
    key
}

/// The keys of a name's words, which punctuation, a capital or a number begins.
pub fn words(text: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for letter in text.chars() {
        if previous.is_lowercase() && (letter.is_uppercase() || letter.is_ascii_digit()) {
            spaced.push(' ');
        }
        spaced.push(if letter.is_ascii_punctuation() && letter != '%' { ' ' } else { letter });
        previous = letter;
    }
    // A height is one word: `2 m`.
    let spaced = format!("{spaced} ").replace("2 m ", "2m ").replace("10 m ", "10m ");
    spaced.split_whitespace().map(key).filter(|word| !word.is_empty()).collect()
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
