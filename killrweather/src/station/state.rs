//! A station in memory: how events change it, how it fetches the parts of its history that it needs, and how it is saved.

use tracing::warn;

use super::format::{self, Profile, StationRecord};
use super::{Change, Entry, SourceOffset};
use crate::sharding::{Failure, Preparation};
use crate::store::blob::FormatError;
use crate::store::{ChunkKey, ChunkSpan, Op, Position, Store};
use crate::weather::quality::Record;
use crate::weather::site::{History, Home};
use crate::weather::{DataType, Need, Point, Series, StationId, Stats, Time, TimeRange, Upload};

/// Roughly what a registry entry takes in memory.
const INFO_BYTES: usize = 256;
/// How many sources' offsets a station remembers. The one that was heard from longest ago goes first.
const MAX_SOURCES: usize = 64;

/// One station. Of its history, only the parts in use are in memory.
pub struct Station {
    pub(super) id: StationId,
    /// False for an id that has been asked about but has nothing stored.
    pub(super) exists: bool,
    pub(super) profile: Profile,
    /// In the order of their types.
    pub(super) series: Vec<Series>,
    /// They outlive the station, so that a replay of a source does not bring it back.
    pub(super) offsets: Vec<SourceOffset>,
    /// Its flags, and what is still to check.
    pub(super) quality: Record,
    /// Only if it may have copies, or is one. It outlives the station, so that they learn of its deletion.
    pub(super) history: Option<Box<History>>,
    /// It has no reading before this time.
    pub(super) oldest: i64,
    /// Why it cannot be served: its stored data is damaged, or in a newer format.
    pub(super) unreadable: Option<Box<Failure>>,
}

impl Station {
    pub(super) fn absent(id: StationId) -> Self {
        let (profile, series, offsets, quality) = Default::default();
        Self {
            id,
            exists: false,
            profile,
            series,
            offsets,
            quality,
            history: None,
            oldest: TimeRange::ALL.to,
            unreadable: None,
        }
    }

    /// With the position that it was saved at.
    pub(super) fn from_record(id: StationId, record: &[u8]) -> (Self, Position) {
        match StationRecord::decode(record) {
            Ok(StationRecord { position, exists, profile, heads, offsets, quality, history, oldest }) => {
                let mut series: Vec<_> = heads.into_iter().map(Series::from).collect();
                series.shrink_to_fit();
                (Self { id, exists, profile, series, offsets, quality, history, oldest, unreadable: None }, position)
            }
            Err(error) => {
                let failure =
                    error.about(format_args!("the record of station {id}"), "restore a backup, or delete the station");
                (Self { exists: true, unreadable: Some(Box::new(failure.into())), ..Self::absent(id) }, Position(0))
            }
        }
    }

    /// The memory that it holds besides its own struct.
    pub(super) fn bytes(&self) -> usize {
        let remarks = self.profile.last_upload.iter().flat_map(|upload| &upload.remarks);
        let notes = remarks.flat_map(|remarks| [&remarks.ignored, &remarks.refused]);
        usize::from(self.profile.info.is_some()) * INFO_BYTES
            + notes.flat_map(|notes| &notes.examples).map(|note| note.len() + size_of::<String>()).sum::<usize>()
            + self.offsets.capacity() * size_of::<SourceOffset>()
            + self.quality.heap_bytes()
            + usize::from(self.profile.home.is_some()) * size_of::<Home>()
            + self.history.as_ref().map_or(0, |history| size_of::<History>() + size_of_val(&history.deletions[..]))
            + self.series.capacity() * size_of::<Series>()
            + self.series.iter().map(Series::heap_bytes).sum::<usize>()
    }

    /// The types that it has readings of, in their order; or just `only`.
    pub(super) fn types(&self, only: Option<DataType>) -> Vec<DataType> {
        self.series.iter().map(Series::data_type).filter(|found| only.is_none_or(|only| only == *found)).collect()
    }

    pub(super) fn series(&self, data_type: DataType) -> Option<&Series> {
        self.series.iter().find(|series| series.data_type() == data_type)
    }

    /// It adds the series if there is none.
    pub(super) fn series_mut(&mut self, data_type: DataType) -> &mut Series {
        let place = self.series.iter().position(|series| series.data_type() >= data_type).unwrap_or(self.series.len());
        if self.series.get(place).is_none_or(|series| series.data_type() != data_type) {
            self.series.reserve_exact(1);
            self.series.insert(place, Series::new(data_type));
        }
        &mut self.series[place]
    }

    /// The stretches of a series that `quality=checked` leaves out, in order and disjoint.
    pub(super) fn left_out(&self, data_type: DataType) -> Vec<TimeRange> {
        self.quality.left_out(data_type)
    }

    /// Applies what a change does besides writing or deleting readings.
    pub(super) fn apply(&mut self, entry: &Entry) {
        self.apply_to_history(&entry.event);
        self.exists |= entry.event.creates_station();
        match &entry.event {
            Change::Readings { protocol, readings } => {
                let time = Time::clamped(entry.received);
                let upload = Upload { time, protocol: *protocol, stored: readings.len() as u32, remarks: None };
                (self.profile.last_seen, self.profile.last_upload) = (Some(time), Some(upload));
                for from in readings.iter().map(|reading| reading.stamp.time().millis()) {
                    self.quality.readings_changed(TimeRange { from, to: from + 1 });
                    self.oldest = self.oldest.min(from);
                }
            }
            Change::DeleteReadings { range, .. } => self.quality.readings_changed(*range),
            Change::PutInfo { info, request } => {
                (self.profile.info, self.profile.revision, self.profile.revised_by) =
                    (Some(info.clone()), entry.end(), *request);
            }
            Change::SetKey(key) => self.profile.key = key.map(Box::new),
            Change::Uploaded(upload) => self.profile.last_upload = Some(upload.clone()),
            Change::Consumed(offset) => {
                self.offsets.retain(|known| known.source != offset.source);
                self.offsets.truncate(MAX_SOURCES - 1);
                self.offsets.reserve_exact(1);
                self.offsets.insert(0, *offset);
            }
            // The command has refused any change that fails, and one that is replayed onto a deleted station is void.
            Change::Quality(change) if self.exists => drop(self.quality.apply(change)),
            Change::Quality(_) | Change::Site(_) => {}
            &Change::Expired { before, oldest } => {
                before.into_iter().for_each(|before| self.quality.expire(before));
                (self.profile.expired_before, self.oldest) = (self.profile.expired_before.max(before), oldest);
            }
            Change::DeleteStation => *self = self.deleted(),
        }
    }

    /// What is left of it after its deletion.
    pub(super) fn deleted(&self) -> Self {
        let profile = Profile { home: self.profile.home.clone(), ..Profile::default() };
        Self { profile, offsets: self.offsets.clone(), history: self.history.clone(), ..Self::absent(self.id.clone()) }
    }

    /// Runs `operation` on a series, fetching what it needs. An absent series is seen as empty.
    /// The store must have all that the station has saved.
    pub(super) async fn with_series<T>(
        &mut self,
        store: &dyn Store,
        data_type: DataType,
        mut operation: impl FnMut(&mut Series) -> Result<T, Need>,
    ) -> Result<T, Failure> {
        loop {
            let mut empty = Series::new(data_type);
            let series = self.series.iter_mut().find(|series| series.data_type() == data_type);
            match operation(series.unwrap_or(&mut empty)) {
                Ok(result) => return Ok(result),
                Err(need) => self.fetch(store, data_type, need).await?,
            }
        }
    }

    /// Reads a part of a series into memory. The store must have all that the station has saved.
    pub(super) async fn fetch(&mut self, store: &dyn Store, data_type: DataType, need: Need) -> Result<(), Failure> {
        let id = self.id.clone();
        match need {
            Need::Index => {
                let index = read_index(store, &id, data_type).await?;
                self.series_mut(data_type).supply_index(index);
            }
            Need::Chunk(first) => {
                let points = read_chunk(store, &id, data_type, first).await?;
                let series = self.series_mut(data_type);
                let supplied = points.and_then(|points| {
                    series
                        .supply_chunk(first, points.into())
                        .then_some(())
                        .ok_or(FormatError::Damaged("not as indexed"))
                });
                supplied.map_err(|error| {
                    let last = series.piece_from(first).ok().flatten().map_or(first, |piece| piece.last);
                    let (from, to) = (Time::clamped(first), Time::clamped(last + 1));
                    let what = format_args!("the chunk of station {id}'s {data_type} from {from} to {to}");
                    error.about(what, "restore a backup, or delete that range")
                })?;
            }
        }
        Ok(())
    }

    /// Asks for the stored short chunks that its new readings should be merged with.
    pub(super) fn plan_merges(&mut self, preparation: &mut Preparation) {
        for series in self.series.iter_mut().filter(|_| self.unreadable.is_none()) {
            if let Some(merge) = series.spill(preparation.early_merges > 0) {
                preparation.early_merges = preparation.early_merges.saturating_sub(1);
                preparation.work += merge.count;
                let (entity, series) = (self.id.as_str().into(), series.data_type().code());
                preparation.chunks.push(ChunkSpan { entity, series, starts: merge.starts });
            }
            preparation.work += series.unsaved_points();
            preparation.rework += series.scattered_points();
        }
    }

    /// Takes in chunks that [`Self::plan_merges`] asked for. One that cannot be read stays as it is.
    pub(super) fn merge(&mut self, span: &ChunkSpan, bodies: &[Vec<u8>]) {
        let Some(series) = self.series.iter_mut().find(|series| series.data_type().code() == span.series) else {
            return;
        };
        let (id, data_type, from) = (&self.id, series.data_type(), *span.starts.start());
        let warn = |error: &FormatError| {
            let what = format_args!("a chunk of station {id}'s {data_type} since {}", Time::clamped(from));
            warn!("{}", error.about(what, "ask for those readings to learn its range and the remedy"));
        };
        series.reopen(
            from,
            bodies.iter().filter_map(|body| format::decode_points(body).inspect_err(warn).ok()).collect(),
        );
    }

    /// The operations that bring the store up to `position`. From here on the station takes them as done.
    pub(super) fn save(&mut self, position: Position) -> Vec<Op> {
        let (mut ops, mut heads) = (Vec::new(), Vec::new());
        for series in &mut self.series {
            let (head, changes) = series.save(format::encode_points);
            let key = |first| ChunkKey { entity: self.id.as_str().into(), series: head.data_type.code(), first };
            ops.extend(changes.remove.into_iter().map(|first| Op::DropChunk(key(first))));
            ops.extend(changes.put.into_iter().map(|(stats, body)| Op::PutChunk {
                key: key(stats.first),
                summary: format::encode_stats(&stats),
                body,
            }));
            heads.extend((!series.is_empty()).then_some(head));
        }
        self.series.retain(|series| !series.is_empty());
        if self.exists || !self.offsets.is_empty() || self.history.is_some() {
            let (exists, profile, offsets) = (self.exists, self.profile.clone(), self.offsets.clone());
            let (quality, history, oldest) = (self.quality.clone(), self.history.clone(), self.oldest);
            let snapshot =
                StationRecord { position, exists, profile, heads, offsets, quality, history, oldest }.encode();
            ops.push(Op::PutSnapshot { entity: self.id.as_str().into(), snapshot });
        }
        ops
    }
}

/// The stats of all of a series' stored chunks.
pub(super) async fn read_index(store: &dyn Store, id: &StationId, data_type: DataType) -> Result<Vec<Stats>, Failure> {
    let stored = store.chunk_index(id.as_str(), data_type.code()).await?;
    let index: Result<_, _> = stored.iter().map(|blob| format::decode_stats(blob)).collect();
    let what = format_args!("the {data_type} index of station {id}");
    Ok(index.map_err(|error| error.about(what, "restore a backup, or delete the station"))?)
}

/// The outer error is the store's, and the inner one the chunk's.
pub(super) async fn read_chunk(
    store: &dyn Store,
    id: &StationId,
    data_type: DataType,
    first: i64,
) -> Result<Result<Vec<Point>, FormatError>, Failure> {
    let span = ChunkSpan { entity: id.as_str().into(), series: data_type.code(), starts: first..=first };
    let stored = store.chunk_bodies(vec![span]).await?.into_iter().flatten().next();
    Ok(stored.ok_or(FormatError::Damaged("missing")).and_then(|body| format::decode_points(&body)))
}
