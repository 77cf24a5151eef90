//! The envelope of every stored blob: a kind byte, a version byte, a body, and a CRC-32 of all that.
//!
//! Bodies are postcard, which has no field names. To change one, raise its version and keep reading the old: a node
//! that meets a higher version than it knows then asks to be upgraded, and does not report damage.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::StoreError;
pub use super::appender::append;

/// Spares a typical blob its first several reallocations.
const FIRST_CAPACITY: usize = 256;

/// One kind of blob.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// Keeps one kind from being read as another.
    pub tag: u8,
    /// The version that is written. All from 1 up to it are read.
    pub version: u8,
}

/// A value in the table `settings`.
pub const SETTING: Format = Format { tag: b'V', version: 1 };

/// Why a blob cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("is damaged ({0})")]
    Damaged(&'static str),
    #[error("is in format version {found}, and this killrweather reads up to {known}")]
    Newer { found: u8, known: u8 },
}

impl FormatError {
    /// Says what is wrong with `what`, and what to do: `remedy` if it is damaged.
    pub fn about(&self, what: impl std::fmt::Display, remedy: &str) -> StoreError {
        match self {
            Self::Damaged(_) => StoreError::Corrupt(format!("{what} {self}: {remedy}")),
            Self::Newer { .. } => StoreError::Newer(format!("{what} {self}: upgrade killrweather")),
        }
    }
}

impl From<postcard::Error> for FormatError {
    fn from(_: postcard::Error) -> Self {
        Self::Damaged("unreadable contents")
    }
}

impl Format {
    /// The start of a blob, to [`append`] its body to and then [`seal`].
    pub fn begin(self) -> Vec<u8> {
        let mut blob = Vec::with_capacity(FIRST_CAPACITY);
        blob.extend([self.tag, self.version]);
        blob
    }

    /// Checks a blob, and returns its version and its body.
    pub fn open(self, blob: &[u8]) -> Result<(u8, &[u8]), FormatError> {
        let (sealed, checksum) = blob.split_last_chunk().ok_or(FormatError::Damaged("cut short"))?;
        match sealed {
            _ if crc32fast::hash(sealed).to_le_bytes() != *checksum => Err(FormatError::Damaged("wrong checksum")),
            [tag, found, ..] if *tag == self.tag && *found > self.version => {
                Err(FormatError::Newer { found: *found, known: self.version })
            }
            [tag, version @ (1..), body @ ..] if *tag == self.tag => Ok((*version, body)),
            _ => Err(FormatError::Damaged("wrong format tag")),
        }
    }

    pub fn encode(self, value: &impl Serialize) -> Vec<u8> {
        let mut blob = self.begin();
        append(&mut blob, value);
        seal(blob)
    }

    /// For a kind whose versions all decode as `T`.
    pub fn decode<T: DeserializeOwned>(self, blob: &[u8]) -> Result<T, FormatError> {
        Ok(postcard::from_bytes(self.open(blob)?.1)?)
    }
}

/// Ends a blob with its checksum.
pub fn seal(mut blob: Vec<u8>) -> Vec<u8> {
    blob.extend(crc32fast::hash(&blob).to_le_bytes());
    blob
}
