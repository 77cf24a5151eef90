//! Opening what the user names: a file or standard input, plain, in gzip or in zip.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressBarIter};
use zip::ZipArchive;

use crate::formats::table::Input;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
const UNREAD_FORMATS: [(&[u8], &str); 5] = [
    (b"BZh91AY", "is in bzip2: unpack it first"),
    (b"\xfd7zXZ", "is in xz: unpack it first"),
    (b"\x28\xb5\x2f\xfd", "is in zstd: unpack it first"),
    (b"7z\xbc\xaf", "is in 7z: unpack it first"),
    (b"\xd0\xcf\x11\xe0", WORKBOOK),
];
const WORKBOOK: &str = "is a workbook: save its sheet as CSV";

/// One argument of the command. It holds no handle to a file on disk, so there may be thousands.
pub struct Named {
    pub name: String,
    path: PathBuf,
    /// A copy of what can be read only once.
    spool: Option<File>,
}

impl Named {
    pub fn new(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".to_owned() } else { printable(&path.to_string_lossy()) };
        let cannot_read = || format!("cannot read {name}");
        let spool = if is_stdin {
            ensure!(!io::stdin().is_terminal(), "standard input is a terminal: pipe a file in, or name it");
            Some(spool(io::stdin().lock()))
        } else {
            let kind = path.metadata().with_context(cannot_read)?;
            ensure!(!kind.is_dir(), "{name} is a folder: name the files in it, as in {}/*", name.trim_end_matches('/'));
            (!kind.is_file()).then(|| spool(File::open(path)?))
        };
        let spool =
            spool.transpose().with_context(|| format!("cannot copy {name} to a temporary file; TMPDIR sets where"))?;
        Ok(Self { name, path: path.to_owned(), spool })
    }

    /// `bar` follows the position in the file.
    pub fn open(&self, bar: &ProgressBar) -> Result<Opened> {
        let mut file = self.spool.as_ref().map_or_else(|| File::open(&self.path), File::try_clone)?;
        bar.set_length(file.metadata()?.len());
        let mut start = Vec::new();
        file.rewind()?;
        Read::by_ref(&mut file).take(8).read_to_end(&mut start)?;
        if let Some((_, remedy)) = UNREAD_FORMATS.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("it {remedy}");
        }
        let file = bar.wrap_read(file);
        if !start.starts_with(ZIP_MAGIC) {
            return Ok(Opened::Single(file));
        }
        let archive = ZipArchive::new(file).context("cannot read the zip archive")?;
        let is_workbook =
            archive.file_names().flatten().any(|name| name == "[Content_Types].xml" || name == "content.xml");
        ensure!(!is_workbook, "it {WORKBOOK}");
        Ok(Opened::Zip(archive))
    }
}

fn spool(mut input: impl Read) -> io::Result<File> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut input, &mut copy)?;
    Ok(copy)
}

/// Names come from other people's archives, and go to a terminal.
fn printable(name: &str) -> String {
    name.replace(char::is_control, "?")
}

pub enum Opened {
    Single(ProgressBarIter<File>),
    Zip(ZipArchive<ProgressBarIter<File>>),
}

impl Opened {
    /// The places that may hold a table, with their names if this is an archive.
    pub fn members(&self) -> Vec<(usize, Option<String>)> {
        let Self::Zip(archive) = self else { return vec![(0, None)] };
        let names = archive.file_names().map(|name| printable(&name.unwrap_or_default())).enumerate();
        let files = names.filter(|(_, name)| !name.ends_with('/') && !name.starts_with("__MACOSX/"));
        files.map(|(index, name)| (index, Some(name))).collect()
    }

    pub fn member(&mut self, index: usize) -> impl Input {
        Member(self, index)
    }
}

struct Member<'a>(&'a mut Opened, usize);

impl Input for Member<'_> {
    fn open(&mut self) -> io::Result<Box<dyn Read + '_>> {
        let bytes: Box<dyn Read> = match self.0 {
            Opened::Single(file) => {
                file.rewind()?;
                Box::new(file)
            }
            Opened::Zip(archive) => Box::new(archive.by_index(self.1)?),
        };
        let mut bytes = BufReader::new(bytes);
        Ok(if bytes.fill_buf()?.starts_with(GZIP_MAGIC) {
            Box::new(MultiGzDecoder::new(bytes))
        } else {
            Box::new(bytes)
        })
    }
}
