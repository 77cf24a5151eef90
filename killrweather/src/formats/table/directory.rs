//! What is known of stations beyond the file being read, and the ids that their names get.

use std::{fmt, io};

use deunicode::deunicode;
use foldhash::HashMap;
use parking_lot::Mutex;
use unicode_normalization::UnicodeNormalization;

use super::cell::is_missing;
use super::words::fold;
use crate::weather::{StationId, StationInfo};

/// How many stations of one command we keep facts about.
pub const MAX_STATIONS: usize = 200_000;
/// Leaves room in an id for a hyphen and a checksum.
const MAX_SLUG_CHARS: usize = 55;

type Ask = dyn Fn(&StationId) -> io::Result<Option<StationInfo>> + Send + Sync;

/// The cluster's entries, and what earlier files of the same command add to them.
#[derive(Default)]
pub struct Directory {
    ask: Option<Box<Ask>>,
    entries: Mutex<HashMap<StationId, Option<StationInfo>>>,
    /// The name that each id was given to.
    claims: Mutex<HashMap<StationId, String>>,
}

impl Directory {
    /// `ask` fetches a station's entry. It is called only for files that need one.
    pub fn new(ask: impl Fn(&StationId) -> io::Result<Option<StationInfo>> + Send + Sync + 'static) -> Self {
        Self { ask: Some(Box::new(ask)), ..Self::default() }
    }

    pub(super) fn entry(&self, id: &StationId) -> io::Result<Option<StationInfo>> {
        if let Some(entry) = self.entries.lock().get(id) {
            return Ok(entry.clone());
        }
        let entry = self.ask.as_ref().map_or(Ok(None), |ask| ask(id))?;
        self.note(id, entry.clone());
        Ok(entry)
    }

    pub(super) fn note(&self, id: &StationId, entry: Option<StationInfo>) {
        let mut entries = self.entries.lock();
        if entries.len() < MAX_STATIONS || entries.contains_key(id) {
            entries.insert(id.clone(), entry);
        }
    }

    /// Keeps an id that a file has as it stands from being given to a name.
    pub(super) fn reserve(&self, id: &StationId) {
        self.claims.lock().entry(id.clone()).or_insert_with(|| id.to_string());
    }

    /// `Zürich` is `zurich`, and `Москва` is `moskva`. Where another name has that id already, in this command or in
    /// the cluster, a checksum of the name is added. None for text that is no name.
    pub(super) fn id_of(&self, name: &str) -> io::Result<Option<StationId>> {
        let (slug, spelling) = (slug(name), plain(name));
        let short = slug[..slug.len().min(MAX_SLUG_CHARS)].trim_end_matches('-');
        let checked = format!("{short}-{:08x}", crc32fast::hash(spelling.as_bytes())).parse().ok();
        let Some(checked) = checked.filter(|_| !slug.is_empty() && !is_missing(name)) else { return Ok(None) };
        let Ok(id) = slug.parse::<StationId>() else { return Ok(Some(checked)) };
        // An owner's own spelling in ASCII, such as `Zurich`, is the same station.
        let is_rival = |other: &str| !other.is_ascii() && plain(other) != spelling && self::slug(other) == slug;
        let is_taken = self.entry(&checked)?.is_some()
            || self.entry(&id)?.and_then(|entry| entry.name).is_some_and(|other| is_rival(&other))
            || *self.claims.lock().entry(id.clone()).or_insert_with(|| spelling.clone()) != spelling;
        Ok(Some(if is_taken { checked } else { id }))
    }
}

impl fmt::Debug for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Directory").finish_non_exhaustive()
    }
}

fn slug(name: &str) -> String {
    let ascii = deunicode(&fold(&plain(name))).to_ascii_lowercase();
    ascii
        .split(|letter: char| !letter.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-")
}

/// Names that differ only in letter case, in blanks or in how their letters are encoded are one.
fn plain(name: &str) -> String {
    name.nfkc().collect::<String>().to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
}
