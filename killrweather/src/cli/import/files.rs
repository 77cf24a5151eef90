//! Opening what the user names: a file or standard input, plain, in gzip or in zip.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressBarIter};
use zip::ZipArchive;

use crate::formats::table::Input;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
pub const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
const UNREAD_FORMATS: [(&[u8], &str); 4] = [
    (b"BZh91AY", "is in bzip2: unpack it first"),
    (b"\xfd7zXZ", "is in xz: unpack it first"),
    (b"\x28\xb5\x2f\xfd", "is in zstd: unpack it first"),
    (b"7z\xbc\xaf", "is in 7z: unpack it first"),
];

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

    /// Its path, unless it can be read only once.
    pub fn on_disk(&self) -> Option<&Path> {
        self.spool.is_none().then_some(&self.path)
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
            return Ok(Opened::Single { file, is_gzip: start.starts_with(GZIP_MAGIC) });
        }
        let archive = ZipArchive::new(file).context("cannot read the zip archive")?;
        let is_workbook =
            archive.file_names().flatten().any(|name| name == "[Content_Types].xml" || name == "content.xml");
        Ok(if is_workbook {
            Opened::Single { file: archive.into_inner(), is_gzip: false }
        } else {
            Opened::Zip(archive)
        })
    }
}

fn spool(mut input: impl Read) -> io::Result<File> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut input, &mut copy)?;
    Ok(copy)
}

/// Names come from other people's archives, and go to a terminal.
pub fn printable(name: &str) -> String {
    name.replace(char::is_control, "?")
}

pub enum Opened {
    Single { file: ProgressBarIter<File>, is_gzip: bool },
    Zip(ZipArchive<ProgressBarIter<File>>),
}

impl Opened {
    /// Whether its one member is the file as it stands.
    pub fn is_plain(&self) -> bool {
        matches!(self, Self::Single { is_gzip: false, .. })
    }

    /// The places that may hold a table, with their names if this is an archive.
    pub fn members(&self) -> Vec<(usize, Option<String>)> {
        let Self::Zip(archive) = self else { return vec![(0, None)] };
        let names = archive.file_names().map(|name| printable(&name.unwrap_or_default())).enumerate();
        let files = names.filter(|(_, name)| !name.ends_with('/') && !name.starts_with("__MACOSX/"));
        files.map(|(index, name)| (index, Some(name))).collect()
    }

    /// Its bytes are decoded into UTF-8 if they have an encoding.
    pub fn member(&mut self, index: usize, encoding: Option<&'static Encoding>) -> impl Input {
        Member { opened: self, index, encoding }
    }
}

struct Member<'a> {
    opened: &'a mut Opened,
    index: usize,
    encoding: Option<&'static Encoding>,
}

impl Input for Member<'_> {
    fn open(&mut self) -> io::Result<Box<dyn Read + '_>> {
        let bytes: Box<dyn Read> = match self.opened {
            Opened::Single { file, .. } => {
                file.rewind()?;
                Box::new(file)
            }
            Opened::Zip(archive) => Box::new(archive.by_index(self.index)?),
        };
        let mut bytes = BufReader::new(bytes);
        let bytes: Box<dyn Read> = if bytes.fill_buf()?.starts_with(GZIP_MAGIC) {
            Box::new(MultiGzDecoder::new(bytes))
        } else {
            Box::new(bytes)
        };
        Ok(match self.encoding {
            Some(encoding) => Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(bytes)),
            None => bytes,
        })
    }
}
