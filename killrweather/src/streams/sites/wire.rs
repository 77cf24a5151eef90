//! What one site asks of another, and how that crosses HTTP: postcard in a versioned envelope, gzipped.

use std::io::{Read, Write};
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::sharding::Failure;
use crate::station::copies::{Ask, Heading, Step, Told};
use crate::store::blob::{Format, FormatError};
use crate::weather::site::{Home, SiteName};
use crate::weather::{Definition, Invalid, MAX_USER_TYPES, StationId};

pub const PATH: [&str; 3] = ["v1", "sites", "exchange"];
/// Of a call or an answer, both as it is sent and decompressed.
pub const MAX_BYTES: usize = 16 << 20;
/// The most stations in one call or one page.
pub const MAX_STATIONS: usize = if cfg!(test) { 3 } else { 1000 };
const MAX_GLOBS: usize = 100;
const MAX_GLOB_BYTES: usize = 128;
/// Raise the version when any message changes. Sites are upgraded one by one, so keep reading the old.
const MESSAGE: Format = Format { tag: b'X', version: 1 };
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Hello,
    /// The changes after a cursor. With none, it gives the cursor of now.
    Follow {
        cursor: Option<String>,
        wanted: Wanted,
        limit: usize,
        wait: bool,
    },
    /// A page of the stations that it offers, deleted ones included.
    List {
        after: Option<StationId>,
        wanted: Wanted,
    },
    /// A page of its copies of that site's stations.
    ListCopies {
        after: Option<StationId>,
        from: SiteName,
    },
    Types,
    /// Each with whether to change the limits of a type that is there already.
    Define(Vec<(Definition, bool)>),
    Stations(Vec<(StationId, Ask)>),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub greeting: Greeting,
    pub body: Body,
}

/// Comes with every answer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Greeting {
    pub site: Option<SiteName>,
    /// When the node started, in epoch milliseconds. After a start, its store may be an older one.
    pub started: i64,
    /// A checksum of its users' types.
    pub types: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Body {
    Hello,
    Changes(Changes),
    Page(Page),
    Types(Vec<Definition>),
    /// The types that were refused, and why.
    Defined(Vec<(Definition, String)>),
    Stations(Vec<Result<Told, Failure>>),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Changes {
    pub steps: Vec<(StationId, Home, Vec<Step>)>,
    /// Stations with changes that are not among the steps, and must be compared.
    pub stale: Vec<StationId>,
    /// Whether the log no longer reaches back to the cursor, so that any station may be stale.
    pub has_gap: bool,
    pub next: String,
    pub more: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Page {
    pub stations: Vec<(StationId, Result<Heading, Failure>)>,
    pub next: Option<StationId>,
}

/// Which stations a link copies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Wanted {
    /// None is all.
    pub globs: Vec<Glob>,
    /// The site that they go to.
    pub receiver: Option<SiteName>,
}

impl Wanted {
    pub fn has_id(&self, id: &StationId) -> bool {
        self.globs.is_empty() || self.globs.iter().any(|glob| glob.matches(id.as_str()))
    }

    /// A station never goes back to a site that it came from.
    pub fn has_home(&self, home: &Home) -> bool {
        self.receiver.as_ref().is_none_or(|receiver| home.site != *receiver && !home.via.contains(receiver))
    }
}

/// An id with `*` for any text and `?` for any one character.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Glob(String);

impl FromStr for Glob {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let fits = text.replace(['*', '?'], "x").parse::<StationId>().is_ok();
        fits.then(|| Self(text.into())).ok_or_else(|| Invalid::text("bad pattern", text, "write an id with * or ?"))
    }
}

impl Glob {
    fn matches(&self, id: &str) -> bool {
        wildmatch::WildMatch::new(&self.0).matches(id)
    }
}

/// What a call can do to the site that answers it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Power {
    Read,
    Write,
    /// It can delete readings, or overrule flags, of stations that record there.
    Delete,
}

impl Call {
    pub fn power(&self) -> Power {
        let of = |ask: &Ask| match ask {
            Ask::Restore(it) if !it.deletions.is_empty() || it.entry.iter().any(|it| !it.verdicts.is_empty()) => {
                Power::Delete
            }
            Ask::Restore(_) | Ask::Mend(_) | Ask::Steps(..) => Power::Write,
            Ask::Heading | Ask::State | Ask::Outline(_) | Ask::Differences(..) => Power::Read,
        };
        match self {
            Self::Stations(asks) => asks.iter().map(|(_, ask)| of(ask)).max().unwrap_or(Power::Read),
            Self::Define(_) => Power::Write,
            Self::Hello | Self::Follow { .. } | Self::List { .. } | Self::ListCopies { .. } | Self::Types => {
                Power::Read
            }
        }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        let is_small = match self {
            Self::Follow { wanted: Wanted { globs, .. }, .. } | Self::List { wanted: Wanted { globs, .. }, .. } => {
                globs.len() <= MAX_GLOBS && globs.iter().all(|glob| glob.0.len() <= MAX_GLOB_BYTES)
            }
            Self::Define(types) => types.len() <= MAX_USER_TYPES,
            Self::Stations(asks) => {
                asks.iter().try_for_each(|(_, ask)| ask.validate())?;
                // The answers to the other questions are large, so those come one at a time.
                let is_light = |(_, ask): &(_, Ask)| matches!(ask, Ask::Heading | Ask::Steps(..));
                asks.len() <= if asks.iter().all(is_light) { MAX_STATIONS } else { 1 }
            }
            Self::Hello | Self::ListCopies { .. } | Self::Types => true,
        };
        let remedy = format!("give --sync-stations at most {MAX_GLOBS} times, and run one release at both sites");
        is_small.then_some(()).ok_or(Invalid(format!("the call asks for too much: {remedy}")))
    }
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let plain = MESSAGE.encode(message);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(4));
    let packed = gzip.write_all(&plain).and_then(|()| gzip.finish());
    packed.ok().filter(|packed| packed.len() < plain.len()).unwrap_or(plain)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Invalid> {
    let mut plain = Vec::new();
    if bytes.starts_with(&GZIP_MAGIC) {
        // What is cut short or too long fails its checksum.
        let _ = flate2::bufread::GzDecoder::new(bytes).take(MAX_BYTES as u64).read_to_end(&mut plain);
    }
    MESSAGE.decode(if plain.is_empty() { bytes } else { &plain }).map_err(|error| match error {
        FormatError::Newer { .. } => Invalid(format!("the other site's message {error}: upgrade the older site")),
        FormatError::Damaged(_) => Invalid("that is no message of a KillrWeather site: check --sync-with".into()),
    })
}
