//! Which station a row is of.

use encoding_rs::WINDOWS_1252;
use foldhash::HashMap;
use unicode_normalization::UnicodeNormalization;

use super::catalog::{Quirk, Role};
use super::directory::{Directory, MAX_STATIONS};
use super::layout::Layout;
use super::words::fold;
use super::{Error, Options, flag};
use crate::weather::{Invalid, StationId, StationInfo, quoted};

/// The different cells of a station column, in the order in which they come.
#[derive(Debug, Default)]
pub struct Seen {
    pub cells: Vec<String>,
    places: HashMap<String, usize>,
    /// Whether a cell that is no id came after the limit.
    lacks_names: bool,
}

impl Seen {
    /// The cell's place in `cells`. Stations beyond the limit share the place after the last.
    pub fn see(&mut self, cell: &str) -> usize {
        if let Some(place) = self.places.get(cell) {
            return *place;
        }
        let place = self.cells.len();
        if place < MAX_STATIONS {
            self.places.insert(cell.to_owned(), place);
            self.cells.push(cell.to_owned());
        } else {
            self.lacks_names |= id_in_cell(cell).is_err();
        }
        place
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }
}

/// The ids of the cells that are names.
#[derive(Debug, Default)]
pub struct Names(HashMap<String, StationId>);

impl Names {
    /// A cell that is an id stays one, unless `all` are names.
    pub fn of(seen: &Seen, all: bool, directory: &Directory) -> Result<Self, Error> {
        if seen.lacks_names {
            return Err(Error::Unclear(vec![format!("it names over {MAX_STATIONS} stations: split the file")]));
        }
        let (names, ids): (Vec<&str>, Vec<&str>) = seen.filled().partition(|cell| all || id_in_cell(cell).is_err());
        if !names.is_empty() {
            ids.into_iter().filter_map(|cell| id_in_cell(cell).ok()).for_each(|id| directory.reserve(&id));
        }
        if let Some(name) = names.iter().find(|name| is_garbled(name)) {
            let remedy = "name the file's with --encoding, such as windows-1251, shift_jis or gbk";
            return Err(Error::Unclear(vec![format!(
                "the station {} seems to be in another encoding: {remedy}",
                quoted(name)
            )]));
        }
        let mut found = HashMap::default();
        for name in names {
            found.extend(directory.id_of(name)?.map(|id| (name.to_owned(), id)));
        }
        Ok(Self(found))
    }

    pub fn id(&self, cell: &str) -> Result<StationId, Invalid> {
        self.0.get(cell).cloned().map_or_else(|| id_in_cell(cell), Ok)
    }

    /// The cell as a station's name, if it is one.
    pub fn name(&self, cell: &str) -> Option<String> {
        let name = self.0.contains_key(cell).then(|| cell.replace(char::is_control, " "));
        name.filter(|name| StationInfo { name: Some(name.clone()), ..StationInfo::default() }.validate().is_ok())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Another script, read as Windows-1252, comes out as mostly accented letters and signs.
fn is_garbled(name: &str) -> bool {
    let (bytes, _, has_other_letters) = WINDOWS_1252.encode(name);
    let high = bytes.iter().filter(|byte| !byte.is_ascii()).count();
    !has_other_letters && high > 2 && high * 2 > bytes.len()
}

/// An apostrophe keeps a spreadsheet from taking an id for a formula or a number.
pub fn id_in_cell(cell: &str) -> Result<StationId, Invalid> {
    let cell = cell.strip_prefix('\'').unwrap_or(cell);
    // Full-width letters and digits are the usual ones.
    if cell.is_ascii() { cell.parse() } else { cell.nfkc().collect::<String>().parse() }
}

#[derive(Debug)]
pub enum StationFrom {
    /// With where it came from.
    Fixed(StationId, &'static str),
    Column(usize, Names),
}

impl StationFrom {
    /// The inner error is for the user to settle.
    pub fn choose(
        layout: &Layout,
        seen: &Seen,
        file_name: &str,
        options: &Options,
    ) -> Result<Result<Self, String>, Error> {
        let first: Vec<&str> = seen.filled().take(2).collect();
        Ok(match (&options.station, layout.index_of(Role::Station), &first[..]) {
            (Some(_), Some(index), [first, second]) => Err(format!(
                "--station would merge the stations of the column {} ({}, {}): leave it out; only if they are all one \
                 station, add {}",
                quoted(layout.name_of(index)),
                quoted(first),
                quoted(second),
                flag(layout.name_of(index), "ignore"),
            )),
            (Some(id), ..) => Ok(Self::Fixed(id.clone(), "--station")),
            (None, Some(index), [_, ..]) => {
                let header = fold(layout.name_of(index));
                let says_names = ["name", "city", "location", "site"].iter().any(|word| header.ends_with(word));
                let no_ids = first.iter().filter(|cell| id_in_cell(cell).is_err()).count();
                let all = no_ids == first.len() || (says_names && no_ids > 0);
                Ok(Self::Column(index, Names::of(seen, all, &options.directory)?))
            }
            _ => {
                let keys = ["stationid", "stationsnummer", "klimatnummer", "climateidentifier"];
                let in_title = layout.title_values(&keys).first().and_then(|id| id.parse().ok());
                let in_name = isd_station(file_name).filter(|_| layout.source.quirk == Some(Quirk::IsdLite));
                let found = in_title.map(|id| Self::Fixed(id, "the title"));
                let found = found.or(in_name.map(|id| Self::Fixed(id, "the file's name")));
                found.ok_or_else(|| "the file names no station: add --station ID".to_owned())
            }
        })
    }

    pub fn id(&self, cell: &str) -> Result<StationId, Invalid> {
        match self {
            Self::Fixed(id, _) => Ok(id.clone()),
            Self::Column(_, names) => names.id(cell),
        }
    }

    pub fn name(&self, cell: &str) -> Option<String> {
        if let Self::Column(_, names) = self { names.name(cell) } else { None }
    }

    pub fn column(&self) -> Option<usize> {
        if let Self::Column(index, _) = self { Some(*index) } else { None }
    }
}

/// `725755-24101-2014.gz` is station `725755:24101`.
fn isd_station(file_name: &str) -> Option<StationId> {
    let mut parts = file_name.rsplit(['/', '\\']).next()?.split(['-', '.']);
    let (usaf, wban) = (parts.next()?, parts.next()?);
    let fits = usaf.len() == 6
        && wban.len() == 5
        && usaf.bytes().skip(1).chain(wban.bytes()).all(|byte| byte.is_ascii_digit());
    format!("{usaf}:{wban}").parse().ok().filter(|_| fits)
}
