//! The backup file, which is the same for every kind of store.
//!
//! It is [`MAGIC`], a version byte, and rows, table by table. A row is its table's tag, its fields, and a CRC-32
//! of the file so far (less the earlier checksums). An empty row tagged [`END`] closes it. A field is eight bytes
//! of integer, or four of length and then that many; all numbers are little-endian.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};

use super::{Identity, MAX_SHARDS};

const MAGIC: &[u8] = b"killrweather backup\n";
const VERSION: u8 = 1;
const CLUSTER: u8 = b'K';
const END: u8 = b'.';
/// The length of a blob that is absent.
const NULL: u32 = u32::MAX;
/// Far above any blob that a node writes. It bounds what a damaged length can make us hold.
const MAX_FIELD_BYTES: u32 = 256 << 20;
const BUFFER_BYTES: usize = 256 << 10;

/// The tables that a backup holds, by their tags in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    Members = b'M',
    Trims = b'R',
    Folds = b'F',
    Tails = b'T',
    Log = b'L',
    Stations = b'S',
    Chunks = b'C',
    Settings = b'V',
}

/// The type of a column.
#[derive(Clone, Copy)]
pub enum Kind {
    Integer,
    Text,
    Blob,
}

/// One value of a row.
#[derive(Debug, PartialEq)]
pub enum Field {
    Integer(i64),
    Text(String),
    Blob(Option<Vec<u8>>),
}

impl Table {
    pub const ALL: [Self; 8] =
        [Self::Members, Self::Trims, Self::Folds, Self::Tails, Self::Log, Self::Stations, Self::Chunks, Self::Settings];

    pub fn kinds(self) -> &'static [Kind] {
        use Kind::{Blob, Integer, Text};
        match self {
            Self::Members => &[Integer, Text, Text, Integer],
            Self::Trims | Self::Folds => &[Integer, Integer],
            Self::Tails => &[Integer, Integer, Integer],
            Self::Log => &[Integer, Integer, Integer, Blob],
            Self::Stations => &[Text, Blob, Blob],
            Self::Chunks => &[Text, Integer, Integer, Blob, Blob],
            Self::Settings => &[Text, Blob],
        }
    }
}

/// How much a backup holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    pub stations: u64,
    pub bytes: u64,
}

/// Writes a backup file, row by row.
pub struct BackupWriter {
    file: BufWriter<File>,
    checksum: crc32fast::Hasher,
    contents: Contents,
}

impl BackupWriter {
    pub fn new(file: File) -> Self {
        let file = BufWriter::with_capacity(BUFFER_BYTES, file);
        Self { file, checksum: crc32fast::Hasher::new(), contents: Contents::default() }
    }

    pub(super) fn begin(&mut self, identity: &Identity) -> anyhow::Result<()> {
        self.put(&[MAGIC, &[VERSION]].concat())?;
        self.tagged(CLUSTER, &[Field::Integer(identity.shards.into()), Field::Blob(Some(identity.secret.clone()))])
    }

    pub(super) fn row(&mut self, table: Table, fields: &[Field]) -> anyhow::Result<()> {
        self.contents.stations += u64::from(table == Table::Stations);
        self.tagged(table as u8, fields)
    }

    /// Returns once the file is on disk.
    pub(super) fn finish(mut self) -> anyhow::Result<Contents> {
        self.tagged(END, &[])?;
        self.file.flush().and_then(|()| self.file.get_ref().sync_all()).map_err(unwritable)?;
        Ok(Contents { bytes: self.file.get_ref().metadata()?.len(), ..self.contents })
    }

    fn tagged(&mut self, tag: u8, fields: &[Field]) -> anyhow::Result<()> {
        self.put(&[tag])?;
        for field in fields {
            match field {
                Field::Integer(number) => self.put(&number.to_le_bytes())?,
                Field::Text(text) => self.put_blob(text.as_bytes())?,
                Field::Blob(Some(blob)) => self.put_blob(blob)?,
                Field::Blob(None) => self.put(&NULL.to_le_bytes())?,
            }
        }
        self.file.write_all(&self.checksum.clone().finalize().to_le_bytes()).map_err(unwritable)
    }

    fn put_blob(&mut self, blob: &[u8]) -> anyhow::Result<()> {
        ensure!(
            blob.len() <= MAX_FIELD_BYTES as usize,
            "the store has a blob of {} bytes, so it is damaged",
            blob.len()
        );
        self.put(&(blob.len() as u32).to_le_bytes())?;
        self.put(blob)
    }

    fn put(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        self.checksum.update(bytes);
        self.file.write_all(bytes).map_err(unwritable)
    }
}

fn unwritable(error: io::Error) -> anyhow::Error {
    anyhow!("cannot write the file ({error}): free some disk space, or name a file elsewhere")
}

/// Reads a backup file. It gives out only rows whose checksum is right.
pub struct BackupReader<R = BufReader<File>> {
    file: R,
    checksum: crc32fast::Hasher,
    contents: Contents,
}

impl BackupReader {
    /// The identity has a new cluster id, so that the copy's nodes never take the original's for peers.
    pub(super) fn open(path: &Path) -> anyhow::Result<(Self, Identity)> {
        let file = File::open(path).map_err(unreadable)?;
        ensure!(file.metadata()?.is_file(), "it is not a plain file: name one that `killrweather backup` wrote");
        Self::new(BufReader::with_capacity(BUFFER_BYTES, file))
    }
}

impl<R: Read> BackupReader<R> {
    fn new(file: R) -> anyhow::Result<(Self, Identity)> {
        let mut reader = Self { file, checksum: crc32fast::Hasher::new(), contents: Contents::default() };
        for byte in MAGIC {
            ensure!(reader.take()? == [*byte], "it is not a backup: name a file that `killrweather backup` wrote");
        }
        let [version, _tag] = reader.take()?;
        ensure!(
            version <= VERSION,
            "it is in format version {version}, and this killrweather reads up to {VERSION}: upgrade killrweather"
        );
        let Ok([Field::Integer(shards), Field::Blob(Some(secret))]) =
            <[Field; 2]>::try_from(reader.fields(&[Kind::Integer, Kind::Blob])?)
        else {
            bail!(reader.damaged())
        };
        let shards = u16::try_from(shards).ok().filter(|shards| (1..=MAX_SHARDS).contains(shards));
        let identity = Identity { secret, ..Identity::generate(Some(shards.with_context(|| reader.damaged())?)) };
        Ok((reader, identity))
    }

    /// None at the proper end of the file.
    pub(super) fn row(&mut self) -> anyhow::Result<Option<(Table, Vec<Field>)>> {
        let [tag] = self.take()?;
        if tag == END {
            self.fields(&[])?;
            ensure!(self.file.read(&mut [0]).map_err(unreadable)? == 0, self.damaged());
            return Ok(None);
        }
        let table = Table::ALL.into_iter().find(|table| *table as u8 == tag).with_context(|| self.damaged())?;
        self.contents.stations += u64::from(table == Table::Stations);
        Ok(Some((table, self.fields(table.kinds())?)))
    }

    /// Reads to the end.
    pub(super) fn check(mut self) -> anyhow::Result<Contents> {
        while self.row()?.is_some() {}
        Ok(self.contents)
    }

    fn fields(&mut self, kinds: &[Kind]) -> anyhow::Result<Vec<Field>> {
        let fields = kinds.iter().map(|kind| self.field(*kind)).collect::<anyhow::Result<_>>()?;
        let so_far = self.checksum.clone();
        ensure!(self.take()? == so_far.clone().finalize().to_le_bytes(), self.damaged());
        self.checksum = so_far;
        Ok(fields)
    }

    fn field(&mut self, kind: Kind) -> anyhow::Result<Field> {
        Ok(match kind {
            Kind::Integer => Field::Integer(i64::from_le_bytes(self.take()?)),
            Kind::Blob => Field::Blob(self.blob()?),
            Kind::Text => {
                let text = self.blob()?.and_then(|blob| String::from_utf8(blob).ok());
                Field::Text(text.with_context(|| self.damaged())?)
            }
        })
    }

    fn blob(&mut self) -> anyhow::Result<Option<Vec<u8>>> {
        let length = u32::from_le_bytes(self.take()?);
        if length == NULL {
            return Ok(None);
        }
        ensure!(length <= MAX_FIELD_BYTES, self.damaged());
        let mut blob = vec![0; length as usize];
        self.fill(&mut blob).map(|()| Some(blob))
    }

    fn take<const N: usize>(&mut self) -> anyhow::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> anyhow::Result<()> {
        self.file.read_exact(bytes).map_err(unreadable)?;
        self.checksum.update(bytes);
        self.contents.bytes += bytes.len() as u64;
        Ok(())
    }

    fn damaged(&self) -> String {
        format!("it is damaged before byte {}: copy it again, or use another backup", self.contents.bytes)
    }
}

fn unreadable(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => anyhow!("it is truncated: copy it again, or use another backup"),
        _ => anyhow!("cannot read it ({error}): check its name and permissions"),
    }
}

/// A store is empty if this selects false. Members that have come and gone without a trace do not count.
pub(super) const IS_IN_USE: &str = "
    SELECT EXISTS (SELECT 1 FROM stations) OR EXISTS (SELECT 1 FROM chunks) OR EXISTS (SELECT 1 FROM log)
        OR EXISTS (SELECT 1 FROM members WHERE NOT removed)";

pub(super) fn check_empty(is_in_use: bool) -> anyhow::Result<()> {
    ensure!(!is_in_use, "the store is not empty (it has data, or nodes): name a new folder or database with --store");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complaint(file: &[u8]) -> Option<String> {
        BackupReader::new(file).and_then(|(reader, _)| reader.check()).err().map(|error| error.to_string())
    }

    #[test]
    fn every_cut_and_every_changed_byte_is_refused() {
        let golden = &std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/v1.backup")).unwrap()[..];
        assert_eq!(complaint(golden), None);
        for at in 0..golden.len() {
            assert!(complaint(&golden[..at]).unwrap().contains("truncated"), "cut at {at}");
            let mut changed = golden.to_vec();
            changed[at] ^= 1 << (at % 8);
            assert!(complaint(&changed).is_some(), "changed at {at}");
        }
        assert!(complaint(&[golden, b"x"].concat()).unwrap().contains("damaged"));
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        assert!(complaint(&[MAGIC, &[2, 0]].concat()).unwrap().contains("format version 2"));
    }
}
