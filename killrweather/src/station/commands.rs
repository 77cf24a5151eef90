//! The commands that change a station.
//!
//! A request can be dropped at any `await`. So there is none between changing memory and persisting that change.

use std::borrow::Cow;

use tracing::debug;

use super::{Change, Condition, Context, Entry, KeyHash, SourceOffset, Span, Station};
use crate::sharding::{Entity, Failure};
use crate::store::Op;
use crate::weather::{
    Conflict, DataType, Invalid, MAX_SERIES_PER_STATION, MAX_VALUES_PER_INSTANT, Need, Protocol, Reading, Remarks,
    Series, StationInfo, Time, TimeRange, Upload, Written, too_many_series,
};

/// Anyone can cause a refusal, and each that is noted grows the log. A station notes one in this time.
const REFUSAL_PAUSE_MILLIS: i64 = 10_000;
/// A longer upload is persisted in parts, and lets other tasks have the thread between them.
pub const MAX_RUN_READINGS: usize = if cfg!(test) { 16 } else { 1 << 16 };
/// A longer upload is put in time order: newest first, each reading would move a whole chunk along.
const MAX_UNSORTED_READINGS: usize = if cfg!(test) { 8 } else { 256 };

/// Why a run of readings ended before the upload did.
enum Pause {
    /// The next reading belongs in a part of its series that is not in memory.
    Fetch(DataType, Need),
    /// The next reading cannot be stored.
    Refused(Invalid),
    LongRun,
}

impl Station {
    /// Stores readings. With `offset`, that is remembered in the same commit as the last of them.
    pub(super) async fn record(
        &mut self,
        context: &mut Context<'_>,
        protocol: Protocol,
        readings: &[Reading],
        remarks: Option<&Remarks>,
        offset: Option<SourceOffset>,
    ) -> Result<(), Failure> {
        let (mut readings, time) = (Cow::Borrowed(readings), |reading: &Reading| reading.stamp.time());
        if readings.len() > MAX_UNSORTED_READINGS && !readings.is_sorted_by_key(time) {
            // Stable, so that the last value for an instant is still the last.
            readings.to_mut().sort_by_key(time);
        }
        let mut refusal = None;
        if let Some(limit) = context.shards().shared.keep_for.limit(|| context.shards().now())
            && let Some(old) = readings.iter().map(time).find(|time| *time < limit)
        {
            readings.to_mut().retain(|reading| time(reading) >= limit);
            refusal = Some(old.too_old(limit));
        }
        context.admit_write()?;
        let (mut readings, mut stored, mut runs) = (&*readings, 0, 0);
        loop {
            let (mut fresh, before) = (Vec::with_capacity(readings.len().min(MAX_RUN_READINGS)), readings.len());
            let pause = self.write_run(protocol.conflict(), &mut readings, &mut fresh);
            context.shards().metrics.readings_repeated.inc_by((before - readings.len() - fresh.len()) as u64);
            (stored, runs) = (stored + fresh.len() as u32, runs + usize::from(!fresh.is_empty()));
            let written = (!fresh.is_empty()).then_some(Change::Readings { protocol, readings: fresh });
            let consumed = offset.filter(|_| pause.is_none() && refusal.is_none()).map(Change::Consumed);
            self.persist(context, written.into_iter().chain(consumed))?;
            match pause {
                None => break,
                Some(Pause::LongRun) => tokio::task::yield_now().await,
                Some(Pause::Fetch(data_type, need)) => Box::pin(self.fetch_to_write(context, data_type, need)).await?,
                Some(Pause::Refused(cause)) => (readings, refusal) = (&readings[1..], refusal.or(Some(cause))),
            }
        }
        if remarks.is_some() || runs > 1 {
            let (time, remarks) = (Time::clamped(context.shards().now()), remarks.cloned().map(Box::new));
            self.persist(context, [Change::Uploaded(Upload { time, protocol, stored, remarks })])?;
        }
        refusal.map_or(Ok(()), |cause| Err(cause.into()))
    }

    /// Writes readings off the front of `readings` for as long as that needs nothing from the store.
    fn write_run(&mut self, conflict: Conflict, readings: &mut &[Reading], fresh: &mut Vec<Reading>) -> Option<Pause> {
        for _ in 0..MAX_RUN_READINGS {
            let (&reading, rest) = readings.split_first()?;
            let Reading { data_type, stamp, .. } = reading;
            // A series whose readings were all deleted stays in the list until the next checkpoint.
            if self.series.len() >= MAX_SERIES_PER_STATION
                && self.series(data_type).is_none_or(Series::is_empty)
                && self.series.iter().filter(|series| !series.is_empty()).count() >= MAX_SERIES_PER_STATION
            {
                return Some(Pause::Refused(too_many_series(data_type)));
            }
            match self.series_mut(data_type).write(reading.point(), conflict) {
                Ok(Written::Stored) => fresh.push(reading),
                Ok(Written::Repeat) => {}
                Ok(Written::InstantFull) => {
                    let cause =
                        format!("{MAX_VALUES_PER_INSTANT} values of {data_type} at {} are the most", stamp.time());
                    return Some(Pause::Refused(Invalid(format!("{cause}: give each reading its own time"))));
                }
                Err(need) => return Some(Pause::Fetch(data_type, need)),
            }
            *readings = rest;
        }
        (!readings.is_empty()).then_some(Pause::LongRun)
    }

    /// Fetches what a late reading needs. An upload may touch more chunks than the cache holds, so the station first
    /// frees those that it has finished with.
    async fn fetch_to_write(
        &mut self,
        context: &mut Context<'_>,
        data_type: DataType,
        need: Need,
    ) -> Result<(), Failure> {
        let limit = context.shards().shared.max_station_bytes;
        if self.bytes() > limit {
            self.shed();
            if self.series.iter().map(Series::unsaved_bytes).sum::<usize>() > limit / 2 {
                // Saving rearranges the series, so the caller must find out again what it needs.
                return context.save(|position| self.snapshot(position, Vec::new()));
            }
        }
        context.wait_until_stored().await?;
        self.fetch(context.shards().store(), data_type, need).await
    }

    /// Stores readings from a source that can be replayed, unless they have been stored before.
    pub(super) async fn consume(
        &mut self,
        context: &mut Context<'_>,
        source: SourceOffset,
        protocol: Protocol,
        readings: &[Reading],
    ) -> Result<(), Failure> {
        if self.offsets.iter().any(|known| known.source == source.source && known.offset >= source.offset) {
            return Ok(());
        }
        self.record(context, protocol, readings, None, Some(source)).await
    }

    pub(super) fn note_refusal(
        &mut self,
        context: &mut Context<'_>,
        protocol: Protocol,
        remarks: &Remarks,
    ) -> Result<(), Failure> {
        let time = Time::clamped(context.shards().now());
        let last_refusal = self.profile.last_upload.as_ref().filter(|upload| upload.stored == 0);
        if !self.exists
            || last_refusal.is_some_and(|it| (time.millis() - it.time.millis()).abs() < REFUSAL_PAUSE_MILLIS)
        {
            return Ok(());
        }
        let remarks = Some(Box::new(remarks.clone()));
        context.admit_write()?;
        self.apply(&context.persist(Change::Uploaded(Upload { time, protocol, stored: 0, remarks }))?);
        Ok(())
    }

    /// Returns how many there were.
    pub(super) async fn delete_readings(
        &mut self,
        context: &mut Context<'_>,
        data_type: Option<DataType>,
        span: &Span,
    ) -> Result<u64, Failure> {
        let (range, _) = span.resolve(&self.profile)?;
        let deleted = self.remove_readings(context, data_type, range).await?;
        // Readings that have expired here may still be at another site.
        let may_be_copied =
            self.history.is_some() && self.profile.expired_before.is_some_and(|it| range.from < it.millis());
        if deleted > 0 || may_be_copied {
            self.persist(context, [Change::DeleteReadings { data_type, range }])?;
        }
        Ok(deleted)
    }

    /// Removes readings from memory, and returns how many. The caller must persist that before it awaits anything.
    pub(super) async fn remove_readings(
        &mut self,
        context: &mut Context<'_>,
        data_type: Option<DataType>,
        range: TimeRange,
    ) -> Result<u64, Failure> {
        let types = self.types(data_type);
        context.wait_until_stored().await?;
        for &data_type in &types {
            self.with_series(context.shards().store(), data_type, |series| series.prepare_delete(range)).await?;
        }
        context.admit_write()?;
        let delete = |data_type| self.series_mut(data_type).delete(range).expect("it was prepared");
        Ok(types.into_iter().map(delete).sum())
    }

    pub(super) fn put_info(
        &mut self,
        context: &mut Context<'_>,
        info: &StationInfo,
        condition: &Condition,
        request: u64,
    ) -> Result<(), Failure> {
        if self.profile.revised_by == request {
            return Ok(());
        }
        self.require(condition)?;
        // Saying the same again is no new revision, so that an import can be run twice.
        if self.profile.info.as_deref() == Some(info) {
            return Ok(());
        }
        self.change(context, Change::PutInfo { info: Box::new(info.clone()), request })
    }

    pub(super) fn delete(&mut self, context: &mut Context<'_>, condition: &Condition) -> Result<(), Failure> {
        // Whatever the condition: this may be the repeat of a deletion that went through.
        if !self.exists {
            return Ok(());
        }
        self.require(condition)?;
        self.change(context, Change::DeleteStation)
    }

    pub(super) fn set_key(&mut self, context: &mut Context<'_>, key: Option<KeyHash>) -> Result<(), Failure> {
        if key.is_none() && self.profile.key.is_none() { Ok(()) } else { self.change(context, Change::SetKey(key)) }
    }

    fn require(&self, condition: &Condition) -> Result<(), Failure> {
        let holds = match condition {
            Condition::Anything => true,
            Condition::Exists => self.exists,
            Condition::Absent => !self.exists,
            Condition::RevisionIn(revisions) => self.exists && revisions.contains(&self.profile.revision),
        };
        let cause = "the station is not as If-Match or If-None-Match expects: GET it again for its present ETag";
        holds.then_some(()).ok_or(Failure::ConditionFailed(cause.into()))
    }

    /// Makes a change that touches no readings.
    pub(super) fn change(&mut self, context: &mut Context<'_>, change: Change) -> Result<(), Failure> {
        context.admit_write()?;
        self.persist(context, [change])
    }

    /// Persists changes in one commit, and applies them. Their readings are already written or deleted in memory.
    /// Only the first may be one that other sites must learn of.
    pub(super) fn persist(
        &mut self,
        context: &mut Context<'_>,
        changes: impl IntoIterator<Item = Change>,
    ) -> Result<(), Failure> {
        let mut changes = changes.into_iter().peekable();
        let number = changes.peek().and_then(|first| self.number(context, first));
        self.persist_unnumbered(context, number.into_iter().chain(changes))
    }

    pub(super) fn persist_unnumbered(
        &mut self,
        context: &mut Context<'_>,
        changes: impl IntoIterator<Item = Change>,
    ) -> Result<(), Failure> {
        let mut entries = Vec::new();
        for change in changes {
            entries.push(context.entry(change, entries.last()));
        }
        let mut ops = Vec::new();
        for entry in &entries {
            ops.extend(self.list_changes(entry));
            self.apply(entry);
            trace_readings(entry);
        }
        if entries.is_empty() { Ok(()) } else { context.persist_all(&entries, ops) }
    }

    /// The store's list of stations changes in the same commit as the station, so that it is never behind an answer.
    fn list_changes(&self, entry: &Entry) -> Vec<Op> {
        let key = || self.id.as_str().into();
        let list = |name: &str| vec![Op::ListEntity { entity: key(), search_name: name.to_lowercase() }];
        match &entry.event {
            Change::DeleteStation => [vec![Op::DropEntity(key())], self.deleted().save(entry.end())].concat(),
            Change::PutInfo { info, .. } => list(info.name.as_deref().unwrap_or_default()),
            change if !self.exists && change.creates_station() => list(""),
            _ => Vec::new(),
        }
    }
}

fn trace_readings(Entry { shard, entity, event, .. }: &Entry) {
    if let Change::Readings { readings, .. } = event
        && tracing::enabled!(tracing::Level::DEBUG)
    {
        for Reading { data_type, stamp, value } in readings {
            debug!("Station {entity} (shard {shard}) took {data_type} {value} at {}", stamp.time());
        }
    }
}
