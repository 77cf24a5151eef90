//! What one column's name says: its role and its unit.

use super::Override;
use super::catalog::{Entry, Role, Source};
use super::units::Unit;
use super::words::{bare_key, brackets, key, qualifier, without_brackets};

/// Longer text is prose, not a name.
const MAX_NAME_BYTES: usize = 120;
const MAX_UNIT_CHARS: usize = 20;

#[derive(Clone, Debug, PartialEq)]
pub enum Stated {
    Nothing,
    Unit(Unit),
    Unknown(String),
}

#[derive(Clone, Debug)]
pub struct Column {
    pub index: usize,
    pub name: String,
    pub entry: Entry,
    pub unit: Stated,
    /// Whether `--column` gave the role.
    pub told: bool,
}

impl Column {
    /// One column, or one for each part of a packed cell.
    pub fn read(index: usize, name: &str, source: &'static Source) -> Vec<Self> {
        let column =
            |entry: &Entry, unit| Self { index, name: name.to_owned(), entry: entry.clone(), unit, told: false };
        let found = if name.len() > MAX_NAME_BYTES { None } else { look_up(name, source) };
        match found {
            Some((entries, unit)) => entries.iter().map(|entry| column(entry, unit.clone())).collect(),
            None => {
                let (outside, unit) = split_unit(&without_brackets(name));
                let entry = entries(&outside, source).map(|entries| &entries[0]).filter(|entry| !entry.short);
                let unknown = Entry::plain(Role::Ignored(qualifier(&outside).unwrap_or("")));
                let mut column = column(entry.unwrap_or(&unknown), Stated::Nothing);
                brackets(name).into_iter().chain(unit.as_deref()).for_each(|part| column.state_unit(part));
                vec![column]
            }
        }
    }

    pub fn role(&self) -> Role {
        self.entry.role
    }

    pub fn is_known(&self) -> bool {
        !matches!(self.role(), Role::Ignored(_))
    }

    /// Takes in what stands in brackets, in a row of units or in a unit column.
    pub fn state_unit(&mut self, text: &str) {
        let Role::Measure(data_type) = self.role() else { return };
        if let Some(unit) = Unit::parse(text, data_type) {
            if self.unit == Stated::Nothing {
                self.unit = Stated::Unit(unit);
            }
        } else if let Some(meaning) = qualifier(text) {
            self.entry = Entry::plain(Role::Ignored(meaning));
        } else if !bare_key(text).is_empty() {
            self.unit = Stated::Unknown(text.to_owned());
        }
    }

    pub fn answers_to(&self, header: &str) -> bool {
        let same = |name: &str| !key(header).is_empty() && key(name) == key(header);
        self.name == header || same(&self.name) || same(&without_brackets(&self.name))
    }

    /// Keeps what we know of the name, such as its markers and its unit, if the type stays the same.
    pub fn obey(&mut self, order: &Override) {
        if self.role() != order.role {
            self.entry = Entry::plain(order.role);
            self.unit = Stated::Nothing;
            if let Role::Measure(data_type) = order.role {
                let parts = brackets(&self.name);
                let unit = parts.iter().find_map(|part| Unit::parse(part, data_type)).map(Stated::Unit);
                let last_word = self.name.rsplit([' ', '_']).next().filter(|word| word.len() < self.name.len());
                let unit = unit.or_else(|| Unit::parse(last_word?, data_type).map(Stated::Unit));
                self.unit =
                    unit.or_else(|| Some(Stated::Unknown((*parts.last()?).to_owned()))).unwrap_or(Stated::Nothing);
            }
        }
        if let Some(unit) = order.unit {
            self.unit = Stated::Unit(unit);
        }
        self.entry.vague = false;
        self.told = true;
    }

    /// Lower is preferred: the user's word, then the source's names, then the common ones.
    pub fn preference(&self) -> (bool, bool, usize) {
        (!self.told, self.entry.common, self.entry.rank)
    }
}

/// The preferred column for a role.
pub fn find(columns: &[Column], role: Role) -> Option<&Column> {
    columns.iter().filter(|column| column.role() == role).min_by_key(|column| column.preference())
}

/// Whole names only: `Indoor Temperature` and `Temperature Max` match nothing.
fn entries(name: &str, source: &'static Source) -> Option<&'static [Entry]> {
    source.entries(&key(name)).or_else(|| source.entries(&bare_key(name)))
}

/// Parts a name from what can only be meant as its unit, though we may not know it.
fn split_unit(name: &str) -> (String, Option<String>) {
    let name = name.trim();
    let last_word = name.rfind([' ', '_']).map(|at| at + 1).filter(|at| {
        let word = name[*at..].to_ascii_lowercase();
        word.contains('/') || ["bft", "beaufort"].contains(&word.as_str())
    });
    let after_in = name.rfind(" in ").map(|at| (at, at + " in ".len()));
    match after_in.or(name.find('°').or(last_word).map(|at| (at, at))) {
        Some((end, start)) => (name[..end].to_owned(), Some(name[start..].to_owned())),
        None => (name.to_owned(), None),
    }
}

fn look_up(name: &str, source: &'static Source) -> Option<(&'static [Entry], Stated)> {
    let with_unit = |name: &str, unit: &str| {
        let entries = entries(name, source)?;
        Some((entries, Stated::Unit(Unit::parse(unit, entries[0].role.data_type()?)?)))
    };
    let in_brackets = || brackets(name).into_iter().find_map(|part| with_unit(&name.replacen(part, " ", 1), part));
    let whole = || entries(name, source).filter(|entries| !entries[0].short).map(|entries| (entries, Stated::Nothing));
    // `Temp in °C` has a unit, whereas `Temp In (°C)` is indoors.
    let after_in = || {
        let (name, unit) = name.rsplit_once(" in ").filter(|(_, unit)| brackets(unit).is_empty())?;
        with_unit(name, unit)
    };
    let at_the_end = || {
        let name = ["_Avg", "_Tot", "_avg", "_mean"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
        let mut splits = name.char_indices().rev().take(MAX_UNIT_CHARS).map(|(at, _)| name.split_at(at));
        splits.find_map(|(name, unit)| {
            let apart = !name.ends_with(char::is_alphanumeric);
            with_unit(name, unit).filter(|(entries, _)| apart || !entries[0].short)
        })
    };
    in_brackets().or_else(whole).or_else(after_in).or_else(at_the_end)
}
