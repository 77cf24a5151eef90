//! Stores what a comparison has found. Readings are only ever added or corrected here: it takes a [`Deletion`] to
//! remove one, so a site that has lost readings cannot erase them at another.

use super::{Entry, Mend, Packed, Restore, SiteChange};
use crate::sharding::{Entity, Failure};
use crate::station::{Change, Condition, Context, Station, format};
use crate::weather::quality::{self, MAX_VERDICTS};
use crate::weather::site::{Deletion, Extent, Run};
use crate::weather::{Invalid, MAX_VALUES_PER_INSTANT, Point, Protocol, Reading, Series, StationInfo, TimeRange};

const OVERTAKEN: Failure = Failure::ConditionFailed(std::borrow::Cow::Borrowed("it changed during the comparison"));

impl Station {
    pub(super) async fn mend(&mut self, context: &mut Context<'_>, mend: &Mend) -> Result<(), Failure> {
        if self.edits() != mend.edits {
            return Err(OVERTAKEN);
        }
        self.follow(context, &mend.home, mend.version)?;
        for &deletion in &mend.deletions {
            self.erase(context, deletion.extent).await?;
            self.change_site(context, SiteChange::Deleted(deletion))?;
        }
        self.store_packed(context, &mend.readings, None).await?;
        if let Some(Entry { info, verdicts }) = &mend.entry {
            info.iter().try_for_each(|info| self.put_copied_info(context, info))?;
            self.change_quality(context, &quality::Change::Verdicts(verdicts.clone()))?;
            self.change_site(context, SiteChange::Repaired(mend.version))?;
        }
        Ok(())
    }

    pub(super) async fn restore(&mut self, context: &mut Context<'_>, restore: &Restore) -> Result<(), Failure> {
        self.require_home()?;
        let history = self.history.as_deref().cloned().unwrap_or_default();
        if history.deletions.last() != restore.last_deletion.as_ref() || (self.exists && self.history.is_none()) {
            return Err(OVERTAKEN);
        }
        // What it has written since it lost its history is newer than anything that the copy has.
        let is_run_newer = history.run.first > restore.copy_version || !self.is_from_earlier_run(context);
        let own = match (restore.is_newer, is_run_newer) {
            (false, _) => Run { written: Some(TimeRange::ALL), has_changed_entry: true, ..history.run },
            (true, true) => history.run,
            (true, false) => Run::default(),
        };
        if restore.is_newer && history.version < restore.copy_version {
            self.next_version(context, restore.copy_version)?;
        }
        let edits = self.edits();
        for &deletion in &restore.deletions {
            self.erase_outside(context, deletion, own).await?;
        }
        self.store_packed(context, &restore.readings, own.written).await?;
        if let Some(entry) = &restore.entry {
            let info = entry.info.as_ref().filter(|_| !own.has_changed_entry || self.profile.info.is_none());
            info.iter().try_for_each(|info| self.put_copied_info(context, info))?;
            self.restore_verdicts(context, entry, !own.has_changed_entry)?;
        }
        if restore.is_newer && restore.entry.is_some() {
            self.change_site(context, SiteChange::Repaired(restore.copy_version))?;
        }
        if self.edits() == edits { Ok(()) } else { self.next_version(context, restore.copy_version) }
    }

    /// Of two verdicts on the same readings the later in the list counts, so the newer side's go last.
    fn restore_verdicts(&mut self, context: &mut Context<'_>, copy: &Entry, is_newer: bool) -> Result<(), Failure> {
        let own = Entry { info: None, verdicts: self.quality.verdicts().to_vec() };
        let (older, newer) = if is_newer { (&own, copy) } else { (copy, &own) };
        let mut verdicts: Vec<_> = older.verdicts_unknown_to(&newer.verdicts).chain(&newer.verdicts).cloned().collect();
        verdicts.drain(..verdicts.len().saturating_sub(MAX_VERDICTS));
        self.change_quality(context, &quality::Change::Verdicts(verdicts))
    }

    fn edits(&self) -> u64 {
        self.history.as_ref().map_or(0, |history| history.edits)
    }

    /// Makes a deletion that was first made elsewhere, or before a restore. It gets no version of its own.
    pub(super) async fn erase(&mut self, context: &mut Context<'_>, extent: Extent) -> Result<(), Failure> {
        let change = match extent {
            Extent::Station => {
                context.admit_write()?;
                self.exists.then_some(Change::DeleteStation)
            }
            Extent::Readings(data_type, range) => {
                let deleted = self.remove_readings(context, data_type, range).await?;
                (deleted > 0).then_some(Change::DeleteReadings { data_type, range })
            }
        };
        self.persist_unnumbered(context, change)
    }

    /// Makes a deletion that it has lost, sparing what it has written since.
    async fn erase_outside(&mut self, context: &mut Context<'_>, deletion: Deletion, own: Run) -> Result<(), Failure> {
        let (data_type, range) = match deletion.extent {
            Extent::Station => (None, TimeRange::ALL),
            Extent::Readings(data_type, range) => (data_type, range),
        };
        if own.written.is_none() && !own.has_changed_entry {
            self.erase(context, deletion.extent).await?;
        } else {
            for side in own.written.map_or_else(|| vec![range], |written| quality::without(&[range], written)) {
                self.erase(context, Extent::Readings(data_type, side)).await?;
            }
        }
        self.change_site(context, SiteChange::Deleted(deletion))
    }

    /// Gives each instant the values that were sent for it. Within `spared`, an instant that has any keeps them.
    async fn store_packed(
        &mut self,
        context: &mut Context<'_>,
        packed: &[Packed],
        spared: Option<TimeRange>,
    ) -> Result<(), Failure> {
        for Packed { data_type, chunk } in packed {
            let data_type = *data_type;
            let unreadable = |error| Invalid(format!("a chunk from the other site {error}: run one release at both"));
            let points = format::decode_points(chunk).map_err(unreadable)?;
            let (end, mut firsts, mut others) = (self.series(data_type).and_then(Series::end), Vec::new(), Vec::new());
            for instant in points.chunk_by(|a, b| a.millis() == b.millis()) {
                let range = TimeRange { from: instant[0].millis(), to: instant[0].millis() + 1 };
                let is_spared = spared.is_some_and(|spared| (spared.from..spared.to).contains(&range.from));
                if (is_spared || instant.len() > 1) && Some(range.from) <= end {
                    context.wait_until_stored().await?;
                    let read = |series: &mut Series| series.points_in(range, MAX_VALUES_PER_INSTANT);
                    let own = self.with_series(context.shards().store(), data_type, read).await?;
                    if self.bytes() > context.shards().shared.max_station_bytes {
                        self.shed();
                    }
                    let bits = |point: &Point| point.value.to_bits();
                    if (is_spared && !own.is_empty()) || own.iter().map(bits).eq(instant.iter().map(bits)) {
                        continue;
                    }
                }
                firsts.push(instant[0].reading(data_type));
                others.extend(instant[1..].iter().map(|point| point.reading(data_type)));
            }
            // The first value replaces all at its instant. Only the classic route adds further ones.
            self.record_copied(context, Protocol::Sync, &firsts).await?;
            self.record_copied(context, Protocol::Classic, &others).await?;
        }
        Ok(())
    }

    pub(super) async fn record_copied(
        &mut self,
        context: &mut Context<'_>,
        protocol: Protocol,
        readings: &[Reading],
    ) -> Result<(), Failure> {
        match self.record(context, protocol, readings, None, None).await {
            // Readings that are too old for this site are left out. The others are stored.
            Err(Failure::Invalid(_)) => Ok(()),
            outcome => outcome,
        }
    }

    pub(super) fn put_copied_info(&mut self, context: &mut Context<'_>, info: &StationInfo) -> Result<(), Failure> {
        self.put_info(context, info, &Condition::Anything, rand::random_range(1..=u64::MAX))
    }
}
