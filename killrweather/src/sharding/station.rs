//! A station in memory, and how it fetches the parts of its history that it needs.

use std::time::Instant;

use super::journal::Ticket;
use super::{Failure, ShardHost};
use crate::store::format::{self, Change, FormatError, Profile, StationRecord};
use crate::store::{ChunkKey, ChunkSpan, Op, Position};
use crate::weather::{DataType, Need, Series, StationId, Time, Upload};

/// A long scan lets go of the chunks behind it this often, if the cache is full.
const FETCHES_BETWEEN_SHEDS: usize = 64;
/// The station's place in its shard's table, which grows by doubling, and its allocations' headers.
const OVERHEAD_BYTES: usize = 160;
const INFO_BYTES: usize = 256;

pub struct Station {
    pub id: StationId,
    /// False for an id that has been asked about but has nothing stored.
    pub exists: bool,
    pub profile: Profile,
    pub series: Vec<Series>,
    /// The position that its record was saved at. Recovery passes over earlier entries.
    pub saved_at: Position,
    /// It has changes that only the log holds.
    pub dirty: bool,
    /// Its last commit. Until that is durable, the store is behind the station, and answers must wait.
    pub ticket: Option<Ticket>,
    /// Why it cannot be served.
    pub damage: Option<Box<Failure>>,
    pub last_used: Instant,
    /// What the cache has on its books for it.
    pub counted_bytes: usize,
}

impl Station {
    pub fn absent(id: StationId) -> Self {
        Self {
            id,
            exists: false,
            profile: Profile::default(),
            series: Vec::new(),
            saved_at: Position(0),
            dirty: false,
            ticket: None,
            damage: None,
            last_used: Instant::now(),
            counted_bytes: 0,
        }
    }

    pub fn from_record(id: StationId, record: &[u8]) -> Self {
        let mut station = Self { exists: true, ..Self::absent(id) };
        match StationRecord::decode(record) {
            Ok(StationRecord { position, profile, heads }) => {
                (station.saved_at, station.profile) = (position, profile);
                station.series = heads.into_iter().map(Series::from).collect();
                station.series.shrink_to_fit();
            }
            Err(error) => {
                let what = format!("the record of station {}", station.id);
                station.damage = Some(Box::new(error.about(what, "restore a backup, or delete the station").into()));
            }
        }
        station
    }

    pub fn bytes(&self) -> usize {
        let remarks = self.profile.last_upload.iter().flat_map(|upload| &upload.remarks);
        let notes = remarks.flat_map(|remarks| [&remarks.ignored, &remarks.refused]);
        OVERHEAD_BYTES
            + size_of::<Self>()
            + if self.profile.info.is_some() { INFO_BYTES } else { 0 }
            + notes.flat_map(|notes| &notes.examples).map(|note| note.len() + size_of::<String>()).sum::<usize>()
            + self.series.capacity() * size_of::<Series>()
            + self.series.iter().map(Series::heap_bytes).sum::<usize>()
    }

    /// Whether dropping it from memory would lose nothing.
    pub fn is_saved(&self) -> bool {
        !self.dirty && self.ticket.as_ref().is_none_or(Ticket::is_durable)
    }

    /// The types that it has readings of, in their order; or just `only`.
    pub fn types(&self, only: Option<DataType>) -> Vec<DataType> {
        self.series.iter().map(Series::data_type).filter(|found| only.is_none_or(|only| only == *found)).collect()
    }

    pub fn series_mut(&mut self, data_type: DataType) -> &mut Series {
        let place = self.series.iter().position(|series| series.data_type() >= data_type).unwrap_or(self.series.len());
        if self.series.get(place).is_none_or(|series| series.data_type() != data_type) {
            self.series.reserve_exact(1);
            self.series.insert(place, Series::new(data_type));
        }
        &mut self.series[place]
    }

    /// Applies what a change does besides writing or deleting readings. `end` is the position after it.
    pub fn note(&mut self, change: &Change, received: Time, end: Position) {
        self.exists = true;
        match change {
            Change::Readings { protocol, readings } => {
                let upload =
                    Upload { time: received, protocol: *protocol, stored: readings.len() as u32, remarks: None };
                (self.profile.last_seen, self.profile.last_upload) = (Some(received), Some(upload));
            }
            Change::DeleteReadings { .. } => {}
            Change::PutInfo { info, request } => {
                (self.profile.info, self.profile.revision, self.profile.revised_by) =
                    (Some(info.clone()), end, *request);
            }
            Change::SetKey(key) => self.profile.key = key.map(Box::new),
            Change::Uploaded(upload) => self.profile.last_upload = Some(upload.clone()),
            Change::DeleteStation => {
                (self.exists, self.profile, self.series, self.damage) = (false, Profile::default(), Vec::new(), None);
            }
        }
    }

    /// Runs `operation` on a series, fetching what it needs. An absent series is seen as empty.
    pub async fn with_series<T>(
        &mut self,
        host: &ShardHost,
        data_type: DataType,
        mut operation: impl FnMut(&mut Series) -> Result<T, Need>,
    ) -> Result<T, Failure> {
        let mut empty = Series::new(data_type);
        let mut fetches = 0;
        loop {
            let series = self.series.iter_mut().find(|series| series.data_type() == data_type);
            match operation(series.unwrap_or(&mut empty)) {
                Ok(result) => return Ok(result),
                Err(need) => {
                    fetches += 1;
                    if fetches % FETCHES_BETWEEN_SHEDS == 0 && host.cache.is_full() {
                        self.series.iter_mut().for_each(Series::shed);
                    }
                    self.fetch(host, data_type, need).await?;
                }
            }
        }
    }

    /// Boxed, so that the many requests that fetch nothing do not carry its state.
    pub fn fetch<'a>(
        &'a mut self,
        host: &'a ShardHost,
        data_type: DataType,
        need: Need,
    ) -> impl Future<Output = Result<(), Failure>> + 'a {
        Box::pin(async move {
            if let Some(ticket) = &self.ticket {
                ticket.durable().await?;
            }
            let (store, id) = (host.seat.store(), self.id.clone());
            match need {
                Need::Index => {
                    let stored = store.chunk_index(&id, data_type).await?;
                    let index: Result<_, _> = stored.iter().map(|blob| format::decode_stats(blob)).collect();
                    let what = format_args!("the {data_type} index of station {id}");
                    let index = index.map_err(|error| error.about(what, "restore a backup, or delete the station"))?;
                    self.series_mut(data_type).supply_index(index);
                }
                Need::Chunk(first) => {
                    let span = ChunkSpan { station: id.clone(), data_type, starts: first..=first };
                    let stored = store.chunk_points(vec![span]).await?.into_iter().flatten().next();
                    let points =
                        stored.ok_or(FormatError::Damaged("missing")).and_then(|blob| format::decode_points(&blob));
                    let series = self.series_mut(data_type);
                    let supplied = points.and_then(|points| {
                        series.supply_chunk(first, points).then_some(()).ok_or(FormatError::Damaged("not as indexed"))
                    });
                    supplied.map_err(|error| {
                        let last = series.piece_from(first).ok().flatten().map_or(first, |piece| piece.last);
                        let (from, to) = (Time::clamped(first), Time::clamped(last + 1));
                        let what = format_args!("the chunk of station {id}'s {data_type} from {from} to {to}");
                        error.about(what, "restore a backup, or delete that range")
                    })?;
                }
            }
            host.cache.recount(self);
            Ok(())
        })
    }

    /// The operations that bring the store up to `position`. From here on the station takes them as done.
    pub fn save(&mut self, position: Position) -> Vec<Op> {
        let (mut ops, mut heads) = (Vec::new(), Vec::new());
        for series in &mut self.series {
            let (head, changes) = series.save();
            let key = |first| ChunkKey { station: self.id.clone(), data_type: head.data_type, first };
            ops.extend(changes.remove.into_iter().map(|first| Op::DropChunk(key(first))));
            ops.extend(changes.put.into_iter().map(|(stats, points)| Op::PutChunk {
                key: key(stats.first),
                stats: format::encode_stats(&stats),
                points: format::encode_points(&points),
            }));
            heads.extend((!series.is_empty()).then_some(head));
        }
        self.series.retain(|series| !series.is_empty());
        if self.exists {
            let record = StationRecord { position, profile: self.profile.clone(), heads }.encode();
            ops.push(Op::PutStation { station: self.id.clone(), record });
        }
        self.dirty = false;
        ops
    }
}
