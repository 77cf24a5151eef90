//! What one column's name says: its role and its unit.

use std::ops::Range;

use super::Override;
use super::catalog::{Entry, Quirk, Role, Source};
use super::units::Unit;
use super::words::{bare_key, brackets, key, qualifier, says_outdoors, spans, without_brackets};
use crate::formats::weewx::{self, System};
use crate::weather::{DataType, HOUR_MILLIS};

/// Longer text is prose, not a name.
const MAX_NAME_BYTES: usize = 120;
const MAX_UNIT_CHARS: usize = 20;
/// In the order of their discriminants, by which a row's unit is chosen.
const WEEWX_SYSTEMS: [System; 3] = [System::Us, System::Metric, System::MetricWx];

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
    /// In a table of days, how long after the day's start its values were read, as for `9am Temperature`.
    pub at: Option<i64>,
}

impl Column {
    /// One column, or one for each part of a packed cell.
    pub fn read(index: usize, name: &str, source: &'static Source) -> Vec<Self> {
        let weewx = (source.quirk == Some(Quirk::WeeWx)).then(|| Self::of_weewx(name)).flatten();
        let mut columns = weewx.map_or_else(|| Self::read_whole(name, source), |column| vec![column]);
        if name.len() <= MAX_NAME_BYTES && columns[0].entry.common {
            // Anyone may have defined a type called `radiation`, and `pm25.1` is not a name with a number in it.
            let exact = Self::by_type_name(name);
            let is_first = |data_type: DataType| data_type.is_user_defined() || data_type.channel().is_some();
            let is_unknown = !columns[0].is_known() && columns[0].entry.rank.is_none();
            if exact.as_ref().and_then(|column| column.role().data_type()).is_some_and(is_first) {
                columns = Vec::from_iter(exact);
            } else if is_unknown && let Some(column) = Self::read_in_parts(name, source).or(exact) {
                columns = vec![column];
            } else if columns[0].role().data_type().is_none()
                && let Some(column) = Self::by_scale(name, source)
            {
                columns = vec![column];
            }
        }
        columns.into_iter().map(|column| Self { index, name: name.to_owned(), ..column }).collect()
    }

    /// The type that a cell names, in a table with one row a reading. `index` is the column of the values.
    pub fn read_label(index: usize, label: &str, source: &'static Source) -> Self {
        let mut column = Self::read(index, label, source).swap_remove(0);
        if source.quirk == Some(Quirk::Entities) && label.len() <= MAX_NAME_BYTES {
            column = Self { index, name: label.to_owned(), ..Self::read_entity(label, source) };
        }
        if column.role().data_type().is_none() && column.is_known() {
            column.entry = Entry::plain(Role::Ignored(""));
        }
        column
    }

    fn unnamed(entry: Entry, unit: Stated) -> Self {
        Self { index: 0, name: String::new(), entry, unit, told: false, at: None }
    }

    /// By a name in the catalogue.
    fn read_whole(name: &str, source: &'static Source) -> Vec<Self> {
        let found = if name.len() > MAX_NAME_BYTES { None } else { look_up(name, source) };
        if let Some((entries, unit)) = found {
            return entries.iter().map(|entry| Self::unnamed(entry.clone(), unit.clone())).collect();
        }
        let (outside, unit) = split_unit(&without_brackets(name));
        let entry = entries(&outside, source).map(|entries| entries[0].clone()).filter(|entry| !entry.short);
        let unknown = || Entry::plain(Role::Ignored(qualifier(&outside).unwrap_or("")));
        let mut column = Self::unnamed(entry.unwrap_or_else(unknown), Stated::Nothing);
        brackets(name).into_iter().chain(unit.as_deref()).for_each(|part| column.state_unit(part));
        vec![column]
    }

    /// Its units are those of the three systems, unless they are all one.
    fn of_weewx(name: &str) -> Option<Self> {
        let fields = WEEWX_SYSTEMS.map(|system| weewx::Field::named(name, Some(system))?.ok());
        let mut units = fields.iter().map(|field| Some(field.as_ref()?.symbol())).collect::<Option<Vec<_>>>()?;
        if units.iter().all(|unit| *unit == units[0]) {
            units.truncate(1);
        }
        let entry = Entry { units, common: false, ..Entry::plain(Role::Measure(fields[0]?.data_type)) };
        Some(Self::unnamed(entry, Stated::Nothing))
    }

    fn by_type_name(name: &str) -> Option<Self> {
        let data_type = DataType::from_name(without_brackets(name).replace(' ', "").as_bytes())?;
        let mut column = Self::unnamed(Entry::plain(Role::Measure(data_type)), Stated::Nothing);
        brackets(name).into_iter().for_each(|part| column.state_unit(part));
        Some(column)
    }

    /// A temperature that only its unit shows, as in `Max (°C)` or `Outside °F`.
    fn by_scale(name: &str, source: &'static Source) -> Option<Self> {
        let (before, _) = name.split_once(['°', '℃', '℉'])?;
        let full = before.contains(char::is_alphabetic).then(|| format!("temperature {name}"))?;
        let whole = Some(Self::read_whole(&full, source).swap_remove(0)).filter(Self::is_known);
        whole.or_else(|| Self::read_in_parts(&full, source)).filter(|column| matches!(column.unit, Stated::Unit(_)))
    }

    /// A known name with one thing added: a channel, an hour, or a word such as `indoor` or `max`.
    fn read_in_parts(name: &str, source: &'static Source) -> Option<Self> {
        let words = spans(name);
        let pairs = words.windows(2).map(|pair| pair[0].start..pair[1].end);
        pairs.chain(words.iter().cloned()).find_map(|Range { start, end }| {
            let part = key(&name[start..end]);
            let rest = || {
                let rest = [&name[..start], &name[end..]].join(" ");
                let column = Self::read_whole(rest.trim_matches([' ', '_']), source).swap_remove(0);
                Some((column.role().data_type()?, column))
            };
            let as_type = |column: Self, data_type| Self {
                entry: Entry { role: Role::Measure(data_type), ..column.entry },
                ..column
            };
            if let Some(at) = hour_of_day(&part) {
                return Some(Self { at: Some(at), ..rest()?.1 });
            }
            if let Some(channel) = part.strip_prefix("ch").and_then(|number| number.parse().ok()) {
                let (data_type, column) = rest().or_else(|| {
                    let column = Self::by_type_name(&[&name[..start], &name[end..]].concat())?;
                    Some((column.role().data_type()?, column))
                })?;
                return Some(as_type(column, data_type.with_channel(channel)?));
            }
            let mut modifiers = Source::common().modifiers.iter().filter(|each| each.words.contains(&part.as_str()));
            modifiers.find_map(|modifier| {
                rest()
                    .filter(|(data_type, _)| *data_type == modifier.from)
                    .map(|(_, column)| as_type(column, modifier.to))
            })
        })
    }

    /// The longest known end of a name such as `sensor.garden_wind_speed`.
    fn read_entity(label: &str, source: &'static Source) -> Self {
        let ignored = |reason| Self::unnamed(Entry::plain(Role::Ignored(reason)), Stated::Nothing);
        let Some(name) = label.strip_prefix("sensor.") else { return ignored("") };
        let found = spans(name).into_iter().find_map(|word| {
            let column = Self::read(0, &name[word.start..], source).swap_remove(0);
            (column.is_known() || column.entry.rank.is_some()).then_some((&name[..word.start], column))
        });
        let Some((device, column)) = found else { return ignored("") };
        let is_of_any_room =
            matches!(column.role(), Role::Measure(DataType::TEMPERATURE | DataType::HUMIDITY | DataType::DEWPOINT));
        match qualifier(device) {
            Some(meaning) => ignored(meaning),
            None if is_of_any_room && !says_outdoors(name) => {
                ignored("may be indoors; if it is not, name it with --column")
            }
            None => column,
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
        // A further sensor, or an indoor one, has the unit that we know for the name.
        let unit_of = |role: Role| role.data_type().map(DataType::unit);
        if unit_of(self.role()).is_some() && unit_of(self.role()) == unit_of(order.role) && self.role() != order.role {
            self.entry = Entry { role: order.role, metar: false, daily: false, ..self.entry.clone() };
        } else if self.role() != order.role {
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
        (!self.told, self.entry.common, self.entry.rank.unwrap_or(usize::MAX))
    }
}

/// The preferred column for a role.
pub fn find(columns: &[Column], role: Role) -> Option<&Column> {
    columns.iter().filter(|column| column.role() == role).min_by_key(|column| column.preference())
}

/// `9am` or `3pm`, in milliseconds since midnight.
fn hour_of_day(word: &str) -> Option<i64> {
    let (hour, half) =
        word.strip_suffix("am").map(|hour| (hour, 0)).or(word.strip_suffix("pm").map(|hour| (hour, 12)))?;
    hour.parse::<i64>().ok().filter(|hour| (1..=12).contains(hour)).map(|hour| (hour % 12 + half) * HOUR_MILLIS)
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
