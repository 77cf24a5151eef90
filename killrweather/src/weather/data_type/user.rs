//! Users' own types, and the catalog of those that this process knows.
//!
//! A type's code follows from its name and kind. So every node, client and store gives it the same code, with
//! nothing to allot, and the catalog only ever grows.

use std::sync::LazyLock;

use foldhash::HashMap;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{CHANNEL_MASK, DataType, Description, KIND_SHIFT, Key, Kind, MAX_NAME_CHARS, USER_BIT};
use crate::weather::Invalid;

/// The most types that users may add to a store.
pub const MAX_USER_TYPES: usize = 256;
const MAX_UNIT_CHARS: usize = 32;
/// These are columns or sort orders wherever types are too.
const RESERVED_NAMES: [&str; 11] =
    ["station", "time", "type", "value", "id", "name", "latitude", "longitude", "elevation", "timezone", "distance"];

#[derive(Default)]
struct Catalog {
    by_key: HashMap<Key, DataType>,
    by_code: HashMap<DataType, Description>,
}

static CATALOG: LazyLock<RwLock<Catalog>> = LazyLock::new(RwLock::default);

/// A type as users see it. Those that they add are stored in this form, so the fields are a format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Definition {
    pub name: String,
    pub unit: String,
    pub kind: Kind,
    /// The least that a sound sensor can report.
    pub min: Option<f64>,
    /// The most that a sound sensor can report.
    pub max: Option<f64>,
}

impl Definition {
    pub fn of(data_type: DataType) -> Self {
        let (min, max) = data_type.possible().into_inner();
        let [min, max] = [min, max].map(|bound| bound.is_finite().then_some(bound));
        Self { name: data_type.name().into(), unit: data_type.unit().into(), kind: data_type.kind(), min, max }
    }

    /// The user's type that this defines, if it is a valid definition.
    pub fn data_type(&self) -> Result<DataType, Invalid> {
        let key = self.key()?;
        if self.unit.chars().count() > MAX_UNIT_CHARS || self.unit.contains(char::is_control) {
            let remedy = format!("use at most {MAX_UNIT_CHARS} characters, and no control characters");
            return Err(Invalid::text("bad unit", &self.unit, &remedy));
        }
        if let (Some(min), Some(max)) = (self.min, self.max)
            && min > max
        {
            return Err(Invalid(format!("min ({min}) is above max ({max}): swap them")));
        }
        let hash = crc32fast::hash(key.bytes()) & ((1 << KIND_SHIFT) - 1) & !CHANNEL_MASK;
        Ok(DataType(USER_BIT | (self.kind as u32) << KIND_SHIFT | hash))
    }

    /// Whether the two names are spellings of one.
    pub fn has_name_of(&self, other: &Self) -> bool {
        Key::of(self.name.as_bytes()) == Key::of(other.name.as_bytes())
    }

    fn key(&self) -> Result<Key, Invalid> {
        let name = &self.name;
        let is_plain = name.len() <= MAX_NAME_CHARS
            && name.starts_with(|first: char| first.is_ascii_lowercase())
            && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'));
        let Some(key) = Key::of(name.as_bytes()).filter(|_| is_plain) else {
            let remedy = format!(
                "use up to {MAX_NAME_CHARS} of a-z 0-9 _, beginning with a letter; channels such as .2 need no definition"
            );
            return Err(Invalid::text("bad type name", name, &remedy));
        };
        if RESERVED_NAMES.iter().any(|reserved| reserved.as_bytes() == key.bytes()) {
            return Err(Invalid::text("bad type name", name, "rows have a field of that name, so choose another"));
        }
        Ok(key)
    }

    /// Makes the type known to this process, or gives it new limits.
    pub fn register(&self) -> Result<DataType, Invalid> {
        let (data_type, key) = (self.data_type()?, self.key()?);
        let (min, max) = (self.min.unwrap_or(f64::NEG_INFINITY), self.max.unwrap_or(f64::INFINITY));
        let mut catalog = CATALOG.write();
        // The texts are leaked once for each type, so that a type can be `Copy` and lend its name for ever.
        let texts = || Description { name: self.name.clone().leak(), unit: self.unit.clone().leak(), min, max };
        let description = catalog.by_code.entry(data_type).or_insert_with(texts);
        (description.min, description.max) = (min, max);
        catalog.by_key.insert(key, data_type);
        Ok(data_type)
    }
}

/// In order of name.
pub fn types() -> Vec<DataType> {
    let mut named: Vec<_> = CATALOG.read().by_code.iter().map(|(data_type, it)| (it.name, *data_type)).collect();
    named.sort_unstable();
    named.into_iter().map(|(_, data_type)| data_type).collect()
}

pub(super) fn describe(base: DataType) -> Option<Description> {
    CATALOG.read().by_code.get(&base).copied()
}

pub(super) fn find(key: &Key) -> Option<DataType> {
    CATALOG.read().by_key.get(key).copied()
}
