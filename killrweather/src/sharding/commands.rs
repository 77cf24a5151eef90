//! The commands that change a station.
//!
//! A request can be dropped at any `await`. So between changing memory and logging that change there is none.

use std::borrow::Cow;

use tracing::debug;

use super::host::Ledger;
use super::station::Station;
use super::{Command, Condition, Failure, Outcome, Reply, ShardHost, Span};
use crate::store::Op;
use crate::store::format::{Change, Entry};
use crate::weather::{
    Conflict, DataType, Invalid, MAX_VALUES_PER_INSTANT, Need, Protocol, Reading, Remarks, Upload, Written,
};

/// Anyone can cause a refusal, and each that is noted grows the log. A station notes one in this time.
const REFUSAL_PAUSE_MILLIS: i64 = 10_000;
/// A longer upload is logged in parts, and lets go of the thread between them.
pub const MAX_RUN_READINGS: usize = if cfg!(test) { 16 } else { 1 << 16 };
/// A longer upload is put in time order: newest first, each reading would move a whole chunk along.
const MAX_UNSORTED_READINGS: usize = if cfg!(test) { 8 } else { 256 };

/// One request's turn with a station.
pub struct Visit<'a> {
    pub host: &'a ShardHost,
    pub ledger: &'a mut Ledger,
    pub station: &'a mut Station,
    /// Whether the request has put anything into the journal.
    pub logged: bool,
}

/// Why a run of readings ended early.
enum Halt {
    Need(DataType, Need),
    InstantFull(Reading),
    LongRun,
}

impl Visit<'_> {
    pub async fn carry_out(&mut self, command: &Command) -> Outcome {
        if let Some(damage) = self.station.damage.as_deref().filter(|_| !matches!(command, Command::DeleteStation(_))) {
            return Err(damage.clone());
        }
        match command {
            Command::Record { protocol, readings, remarks } => {
                self.record(*protocol, readings, remarks.as_deref()).await
            }
            Command::NoteRefusal { .. } if !self.station.exists || self.was_just_refused() => Ok(Reply::Done),
            Command::NoteRefusal { protocol, remarks } => self.record(*protocol, &[], Some(remarks)).await,
            Command::DeleteReadings { data_type, span } => Box::pin(self.delete_readings(*data_type, span)).await,
            Command::PutInfo { info, condition, request } => {
                if self.station.profile.revised_by != *request {
                    self.require(condition)?;
                    // Saying the same again is no new revision, so that an import can be run twice.
                    if self.station.profile.info.as_ref() != Some(info) {
                        self.change(Change::PutInfo { info: info.clone(), request: *request })?;
                    }
                }
                Ok(self.describe())
            }
            // Whatever the condition: this may be the repeat of a deletion that went through.
            Command::DeleteStation(_) if !self.station.exists => Ok(Reply::Done),
            Command::DeleteStation(condition) => {
                self.require(condition).and_then(|()| self.change(Change::DeleteStation))
            }
            Command::SetKey(None) if self.station.profile.key.is_none() => Ok(Reply::Done),
            Command::SetKey(key) => self.change(Change::SetKey(*key)),
            Command::Describe => Ok(self.describe()),
            Command::Current => Box::pin(self.current()).await,
            Command::Overall { data_type, with_current } => Box::pin(self.overall(*data_type, *with_current)).await,
            Command::Summarize(query) => Box::pin(self.summarize(query)).await,
            Command::Readings(query) => Box::pin(self.readings(query)).await,
            Command::RainReach(range) => Box::pin(self.rain_reach(*range)).await,
            Command::Position => Ok(Reply::Position(self.ledger.position)),
        }
    }

    fn was_just_refused(&self) -> bool {
        let refusal = self.station.profile.last_upload.as_ref().filter(|upload| upload.stored == 0);
        refusal
            .is_some_and(|upload| (self.host.seat.now().millis() - upload.time.millis()).abs() < REFUSAL_PAUSE_MILLIS)
    }

    fn require(&self, condition: &Condition) -> Result<(), Failure> {
        let holds = match condition {
            Condition::Anything => true,
            Condition::Exists => self.station.exists,
            Condition::Absent => !self.station.exists,
            Condition::RevisionIn(revisions) => {
                self.station.exists && revisions.contains(&self.station.profile.revision)
            }
        };
        holds.then_some(()).ok_or(Failure::ConditionFailed)
    }

    async fn record(&mut self, protocol: Protocol, readings: &[Reading], remarks: Option<&Remarks>) -> Outcome {
        let (mut readings, time) = (Cow::Borrowed(readings), |reading: &Reading| reading.stamp.time());
        if readings.len() > MAX_UNSORTED_READINGS && !readings.is_sorted_by_key(time) {
            // Stable, so that the last value for an instant is still the last.
            readings.to_mut().sort_by_key(time);
        }
        let (mut readings, mut stored, mut entries) = (&*readings, 0, 0);
        loop {
            self.host.admit_write()?;
            let (mut fresh, before) = (Vec::with_capacity(readings.len().min(MAX_RUN_READINGS)), readings.len());
            let halt = self.write_run(protocol.conflict(), &mut readings, &mut fresh);
            self.host.metrics.readings_repeated.inc_by((before - readings.len() - fresh.len()) as u64);
            if !fresh.is_empty() {
                (stored, entries) = (stored + fresh.len() as u32, entries + 1);
                self.log(Change::Readings { protocol, readings: fresh })?;
            }
            match halt {
                None if remarks.is_none() && entries <= 1 => return Ok(Reply::Done),
                None => {
                    let upload = Upload {
                        time: self.host.seat.now(),
                        protocol,
                        stored,
                        remarks: remarks.cloned().map(Box::new),
                    };
                    return self.log(Change::Uploaded(upload)).map(|()| Reply::Done);
                }
                Some(Halt::LongRun) => tokio::task::yield_now().await,
                Some(Halt::Need(data_type, need)) => self.station.fetch(self.host, data_type, need).await?,
                Some(Halt::InstantFull(Reading { data_type, stamp, .. })) => {
                    let cause =
                        format!("{MAX_VALUES_PER_INSTANT} values of {data_type} at {} are the most", stamp.time());
                    return Err(Invalid(format!("{cause}: give each reading its own time")).into());
                }
            }
        }
    }

    /// Writes readings off the front of `readings` for as long as memory suffices.
    fn write_run(&mut self, conflict: Conflict, readings: &mut &[Reading], fresh: &mut Vec<Reading>) -> Option<Halt> {
        for _ in 0..MAX_RUN_READINGS {
            let (&reading, rest) = readings.split_first()?;
            match self.station.series_mut(reading.data_type).write(reading.point(), conflict) {
                Ok(Written::Stored) => fresh.push(reading),
                Ok(Written::Repeat) => {}
                Ok(Written::InstantFull) => return Some(Halt::InstantFull(reading)),
                Err(need) => return Some(Halt::Need(reading.data_type, need)),
            }
            *readings = rest;
        }
        (!readings.is_empty()).then_some(Halt::LongRun)
    }

    async fn delete_readings(&mut self, data_type: Option<DataType>, span: &Span) -> Outcome {
        let (range, _) = span.resolve(&self.station.profile)?;
        let types = self.station.types(data_type);
        for &data_type in &types {
            self.station.with_series(self.host, data_type, |series| series.prepare_delete(range)).await?;
        }
        self.host.admit_write()?;
        let delete = |data_type| self.station.series_mut(data_type).delete(range).expect("it was prepared");
        let deleted = types.into_iter().map(delete).sum();
        if deleted > 0 {
            self.log(Change::DeleteReadings { data_type, range })?;
        }
        Ok(Reply::Deleted(deleted))
    }

    fn change(&mut self, change: Change) -> Outcome {
        self.host.admit_write()?;
        self.log(change).map(|()| Reply::Done)
    }

    /// Gives a change its positions and journals it. Readings are already written or deleted in memory.
    fn log(&mut self, change: Change) -> Result<(), Failure> {
        let (station, received) = (self.station.id.clone(), self.host.seat.now());
        // The list of stations changes in the same commit, so that it is never behind an answer.
        let list = |name: &str| vec![Op::ListStation { station: station.clone(), search_name: name.to_lowercase() }];
        let ops = match &change {
            Change::DeleteStation => vec![Op::DropStation(station.clone())],
            Change::PutInfo { info, .. } => list(info.name.as_deref().unwrap_or_default()),
            _ if !self.station.exists => list(""),
            _ => Vec::new(),
        };
        let entry = Entry { shard: self.ledger.shard, after: self.ledger.position, station, received, change };
        self.station.ticket = Some(self.host.journal.append(self.ledger.generation, Some(&entry), ops)?);
        self.logged = true;
        self.ledger.advance(self.station, &entry);
        self.host.checkpoints.consider(self.host);
        if let Change::Readings { readings, .. } = &entry.change
            && tracing::enabled!(tracing::Level::DEBUG)
        {
            for Reading { data_type, stamp, value } in readings {
                debug!(
                    "Station {} (shard {}) took {data_type} {value} at {}",
                    entry.station,
                    entry.shard,
                    stamp.time()
                );
            }
        }
        Ok(())
    }
}

impl Ledger {
    /// Takes account of an entry, new or recovered.
    pub fn advance(&mut self, station: &mut Station, entry: &Entry) {
        self.position = entry.end();
        station.note(&entry.change, entry.received, entry.end());
        if !std::mem::replace(&mut station.dirty, true) {
            self.dirty.push_back(station.id.clone());
        }
    }
}
