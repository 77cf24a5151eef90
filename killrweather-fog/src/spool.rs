//! The unacknowledged readings, on disk.
//!
//! One file holds a tag and then records of one size, each with its own checksum, so damage costs
//! only the records it touches. Acknowledgements are not written down: sending a reading again is
//! harmless, so the file need only hold *at least* what waits, and is replaced now and then.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tracing::warn;

use crate::reading::{Reading, Sensor};

const TAG: &[u8] = b"KWFOGSP";
const VERSION: u8 = 1;
/// Station, time, value, sensor and whether it is history, little-endian.
const FIELD_BYTES: usize = 18;
/// The fields and their CRC-32.
const RECORD_BYTES: usize = FIELD_BYTES + 4;
const FILE_NAME: &str = "readings.spool";

pub struct Spool {
    folder: PathBuf,
    file: File,
    records: usize,
    /// The system releases it when the process ends, however it ends.
    _lock: File,
}

/// What an earlier run left.
#[derive(Debug, Default, PartialEq)]
pub struct Recovered {
    pub readings: Vec<Reading>,
    pub damaged: usize,
}

impl Spool {
    pub fn open(folder: &Path) -> Result<(Self, Recovered)> {
        let lock = fs::create_dir_all(folder).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.with_context(|| unusable(folder))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("another fog is using the spool {}: stop it, or give --spool another folder", folder.display())
            }
            Err(TryLockError::Error(error)) => return Err(error).context(unusable(folder)),
        }
        let path = folder.join(FILE_NAME);
        let recovered = match fs::read(&path) {
            Ok(bytes) => recover(&bytes).with_context(|| format!("cannot read {}", path.display()))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Recovered::default(),
            Err(error) => return Err(error).context(unusable(folder)),
        };
        if recovered.damaged > 0 {
            warn!("{} readings in {} are damaged and cannot be sent", recovered.damaged, path.display());
        }
        // Starting afresh sheds a torn tail, which would put later records out of step.
        let file = write_anew(folder, &recovered.readings).with_context(|| unusable(folder))?;
        Ok((Self { folder: folder.to_owned(), file, records: recovered.readings.len(), _lock: lock }, recovered))
    }

    pub fn records(&self) -> usize {
        self.records
    }

    /// Returns once the readings are synced. After an error, append no more.
    pub fn append(&mut self, readings: &[Reading]) -> Result<()> {
        self.records += readings.len();
        append_synced(&mut self.file, readings).with_context(|| unusable(&self.folder))
    }

    /// Replaces the contents in one step: a crash leaves either the old or the new.
    pub fn replace(&mut self, readings: &[Reading]) -> Result<()> {
        self.file = write_anew(&self.folder, readings).with_context(|| unusable(&self.folder))?;
        self.records = readings.len();
        Ok(())
    }
}

fn unusable(folder: &Path) -> String {
    format!("cannot use the spool {} (give --spool a writable folder with free space)", folder.display())
}

fn append_synced(file: &mut File, readings: &[Reading]) -> io::Result<()> {
    let mut bytes = Vec::with_capacity(readings.len() * RECORD_BYTES);
    for reading in readings {
        let start = bytes.len();
        bytes.extend_from_slice(&reading.station.to_le_bytes());
        bytes.extend_from_slice(&reading.time.to_le_bytes());
        bytes.extend_from_slice(&reading.tenths.to_le_bytes());
        bytes.extend_from_slice(&[reading.sensor as u8, u8::from(reading.is_history)]);
        bytes.extend_from_slice(&crc32fast::hash(&bytes[start..]).to_le_bytes());
    }
    file.write_all(&bytes)?;
    file.sync_data()
}

fn write_anew(folder: &Path, readings: &[Reading]) -> io::Result<File> {
    let draft = folder.join("readings.new");
    let mut file = File::create(&draft)?;
    file.write_all(&[TAG, &[VERSION]].concat())?;
    append_synced(&mut file, readings)?;
    fs::rename(draft, folder.join(FILE_NAME))?;
    #[cfg(unix)]
    File::open(folder)?.sync_all()?;
    Ok(file)
}

fn recover(bytes: &[u8]) -> Result<Recovered> {
    let records = match bytes.strip_prefix(TAG) {
        Some([VERSION, records @ ..]) => records,
        Some([version, ..]) => bail!("it has format {version}, and this fog reads {VERSION}: use a newer fog"),
        _ => bail!("it is not a fog's spool: move it away, or give --spool another folder"),
    };
    // A part of a record at the end is an append that never finished, so was never counted as taken.
    let records = records.chunks_exact(RECORD_BYTES);
    let count = records.len();
    let readings: Vec<Reading> = records.filter_map(decode).collect();
    Ok(Recovered { damaged: count - readings.len(), readings })
}

fn decode(record: &[u8]) -> Option<Reading> {
    let (fields, checksum) = record.split_at(FIELD_BYTES);
    if crc32fast::hash(fields).to_le_bytes() != checksum {
        return None;
    }
    Some(Reading {
        station: u32::from_le_bytes(fields[0..4].try_into().ok()?),
        time: i64::from_le_bytes(fields[4..12].try_into().ok()?),
        tenths: i32::from_le_bytes(fields[12..16].try_into().ok()?),
        sensor: Sensor::from_code(fields[16])?,
        is_history: fields[17] != 0,
    })
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    fn reading(station: u32) -> Reading {
        Reading { station, time: 1_579_106_781_000, sensor: Sensor::Dewpoint, tenths: -103, is_history: station == 1 }
    }

    /// A spool of stations 1 to 3, and its bytes.
    fn written() -> (TempDir, Vec<u8>) {
        let folder = TempDir::new().unwrap();
        Spool::open(folder.path()).unwrap().0.append(&[1, 2, 3].map(reading)).unwrap();
        let bytes = fs::read(folder.path().join(FILE_NAME)).unwrap();
        (folder, bytes)
    }

    #[test]
    fn the_format_is_fixed() {
        let hex: String = written().1[..30].iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, "4b57464f4753500101000000484719aa6f01000099ffffff01014bca2f71");
    }

    #[test]
    fn a_tail_torn_anywhere_spares_the_rest_and_later_appends() {
        let (folder, bytes) = written();
        for cut in 1..=RECORD_BYTES {
            fs::write(folder.path().join(FILE_NAME), &bytes[..bytes.len() - cut]).unwrap();
            Spool::open(folder.path()).unwrap().0.append(&[reading(4)]).unwrap();
            let expected = Recovered { readings: [1, 2, 4].map(reading).into(), damaged: 0 };
            assert_eq!(Spool::open(folder.path()).unwrap().1, expected);
        }
    }

    #[test]
    fn damage_to_any_byte_costs_one_record_and_is_counted() {
        let (_folder, bytes) = written();
        for offset in 0..RECORD_BYTES {
            let mut bytes = bytes.clone();
            bytes[TAG.len() + 1 + RECORD_BYTES + offset] ^= 0x04;
            assert_eq!(recover(&bytes).unwrap(), Recovered { readings: [1, 3].map(reading).into(), damaged: 1 });
        }
    }

    #[test]
    fn other_files_are_refused_and_left_alone() {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join(FILE_NAME);
        for (contents, cause) in [("KWFOGSP\x02", "format 2"), ("my notes", "not a fog's spool")] {
            fs::write(&path, contents).unwrap();
            let error = format!("{:#}", Spool::open(folder.path()).err().unwrap());
            assert!(error.contains(cause), "{error}");
            assert_eq!(fs::read_to_string(&path).unwrap(), contents);
        }
    }
}
