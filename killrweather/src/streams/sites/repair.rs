//! Brings one copy up to date by comparing, where the log cannot: for a new link, after a long outage, or after a restore.
//!
//! The sender's version is read first and given to the copy last. Whatever changes in between comes as steps afterwards,
//! and those end in the same state whether or not the comparison has seen them.

use std::time::Instant;

use super::flow::{BatchSize, Pair};
use super::side::{Side, out_of_turn};
use super::status::Meters;
use crate::sharding::Failure;
use crate::station::copies::{Ask, Entry, Mend, Outline, Packed, Restore, State, Told};
use crate::weather::site::{Deletion, Home, Version};
use crate::weather::{DataType, StationId, Time, TimeRange};

pub struct Repair<'a> {
    pub from: &'a Side<'a>,
    pub to: &'a Side<'a>,
    pub pair: &'a Pair,
    pub batch: &'a BatchSize,
    pub meters: &'a Meters,
    /// Types that mean something else at the two sites.
    pub clashing: &'a [DataType],
}

/// One station at one site, as it was last seen.
struct Seen<'a> {
    side: &'a Side<'a>,
    id: &'a StationId,
    state: State,
}

/// How readings are stored at the site that they go to.
enum Delivery {
    Mend { home: Home, version: Version },
    Restore { copy_version: Version, is_newer: bool },
}

impl Repair<'_> {
    pub async fn run(&self) -> anyhow::Result<()> {
        // The copy first: then a home that has the lower version has really lost something.
        let mut copy = Seen::look(self.to, &self.pair.copy).await?;
        let mut source = Seen::look(self.from, &self.pair.source).await?;
        let Some(home) = source.state.heading.home.clone().map(|home| self.from.pass_on(home)) else { return Ok(()) };
        if self.to.site().as_ref() == Some(&home.site) {
            return Ok(());
        }
        let copy_version = match copy.state.heading.version_as_copy_of(&home) {
            // A station that was deleted leaves alone any other of its id.
            Ok(Version::NONE) | Err(_) if !source.state.heading.exists && !copy.is_copy_of(&home) => return Ok(()),
            version => version.map_err(Failure::Conflict)?,
        };
        if let (Some(own), Some(site)) = (&copy.state.heading.home, self.to.site())
            && own.former.contains(&site)
            && !home.former.contains(&site)
        {
            let cause = format!("its home was not moved to station {} at {}", home.id, home.site);
            return Err(
                Failure::Conflict(format!("{cause}: move it again at {site}, with its `id` at the new home")).into()
            );
        }
        let is_home = !source.state.heading.is_copy;
        let fork = source.state.history.forked_from(copy_version).filter(|_| is_home);
        let version = source.state.heading.version;
        if fork.is_none() && (version < copy_version || version == copy_version && copy.is_copy_of(&home)) {
            return Ok(());
        }
        if copy_version == Version::NONE && !copy.is_copy_of(&home) {
            copy.state.history.deletions.clear();
        }

        // However old: after a fork, a later version does not mean that the copy has had them.
        let deletions = copy.state.history.missed(&source.state.history, Version::NONE);
        if !deletions.is_empty() {
            copy.deliver(
                &Delivery::Mend { home: home.clone(), version: version.max(copy_version) },
                deletions,
                Vec::new(),
                None,
            )
            .await?;
        }
        if let Some(shared) = fork {
            let deletions = source.state.history.missed(&copy.state.history, shared);
            self.give_back(&copy, &mut source, Delivery::Restore { copy_version, is_newer: true }, deletions).await?;
        }
        let (mend, entry) =
            (Delivery::Mend { home, version: source.state.heading.version }, source.state.entry.clone());
        let (overlapped, mut rest) = self.transfer(&source, &mut copy, &mend).await?;
        let theirs = &copy.state.entry;
        let has_more = theirs.verdicts_unknown_to(&entry.verdicts).next().is_some()
            || (theirs.info.is_some() && entry.info.is_none());
        if is_home && fork.is_none() && (overlapped || has_more) {
            // The home may have lost readings without knowing it. No deletion accounts for any that only the copy has.
            copy.deliver(&mend, Vec::new(), std::mem::take(&mut rest), None).await?;
            let fill = Delivery::Restore { copy_version, is_newer: false };
            match self.give_back(&copy, &mut source, fill, Vec::new()).await {
                // Nearly always there is nothing to give, so a token that may only read must not stop the copying.
                Err(refusal) if matches!(refusal.downcast_ref(), Some(Failure::Conflict(_))) => {}
                outcome => outcome?,
            }
        }
        copy.deliver(&mend, Vec::new(), rest, Some(entry)).await
    }

    async fn give_back(
        &self,
        copy: &Seen<'_>,
        home: &mut Seen<'_>,
        restore: Delivery,
        deletions: Vec<Deletion>,
    ) -> anyhow::Result<()> {
        if copy.state.types.iter().any(|it| it.is_user_defined() && !home.state.types.contains(it)) {
            let mut lost = copy.side.types().await?;
            lost.retain(|it| it.data_type().is_ok_and(|own| copy.state.types.iter().any(|used| used.base() == own)));
            home.side.define(lost.into_iter().map(|definition| (definition, false)).collect()).await?;
        }
        if !deletions.is_empty() {
            home.deliver(&restore, deletions, Vec::new(), None).await?;
        }
        let (_, rest) = self.transfer(copy, home, &restore).await?;
        let mut entry = copy.state.entry.clone();
        entry.verdicts.retain(|verdict| !home.state.entry.verdicts.contains(verdict));
        home.deliver(&restore, Vec::new(), rest, Some(entry)).await
    }

    /// Sends the readings that differ. Returns whether the receiver had any among those, and the last batch, which is
    /// left for the caller to deliver with the entry.
    async fn transfer(
        &self,
        from: &Seen<'_>,
        to: &mut Seen<'_>,
        how: &Delivery,
    ) -> anyhow::Result<(bool, Vec<Packed>)> {
        let floor = to.state.floor.map_or(TimeRange::ALL.from, Time::millis);
        let mut types = [&from.state.types[..], &to.state.types].concat();
        types.sort_unstable();
        types.dedup();
        types.retain(|data_type| !self.clashing.contains(&data_type.base()));
        let (mut starts, mut overlapped): (Vec<_>, _) = (types.into_iter().map(|it| (it, floor)).collect(), false);
        // Series that the receiver has nothing more of need no outline.
        let mut outlined = to.state.types.clone();
        while !starts.is_empty() {
            let began = Instant::now();
            let (asked, empty): (Vec<_>, Vec<_>) = starts.into_iter().partition(|(it, _)| outlined.contains(it));
            let mut outlines: Vec<_> = empty.into_iter().map(|(it, from)| Outline::empty(it, from)).collect();
            if !asked.is_empty() {
                let Told::Outlines(theirs) = to.side.ask(to.id, Ask::Outline(asked)).await? else {
                    return Err(out_of_turn());
                };
                outlines.extend(theirs);
            }
            outlined.retain(|data_type| outlines.iter().any(|it| it.data_type == *data_type && !it.is_empty()));
            let ask = Ask::Differences(outlines, self.batch.get());
            let Told::Differences(found) = from.side.ask(from.id, ask).await? else { return Err(out_of_turn()) };
            starts = found
                .iter()
                .filter(|it| it.next < TimeRange::ALL.to)
                .map(|it| (it.readings.data_type, it.next))
                .collect();
            overlapped |= found.iter().any(|it| it.overlaps);
            let count = found.iter().map(|it| it.count).sum();
            self.meters.readings.inc_by(count as u64);
            let readings: Vec<_> = found.into_iter().filter(|it| it.count > 0).map(|it| it.readings).collect();
            if starts.is_empty() {
                return Ok((overlapped, readings));
            } else if count > 0 {
                to.deliver(how, Vec::new(), readings, None).await?;
                self.batch.went_through(count, began.elapsed());
            }
        }
        Ok((overlapped, Vec::new()))
    }
}

impl<'a> Seen<'a> {
    async fn look(side: &'a Side<'a>, id: &'a StationId) -> anyhow::Result<Self> {
        Ok(Self { side, id, state: side.state_after(id, Ask::State).await? })
    }

    fn is_copy_of(&self, home: &Home) -> bool {
        self.state.heading.is_copy && self.state.heading.home.as_ref().is_some_and(|own| own.is_same_as(home))
    }

    async fn deliver(
        &mut self,
        how: &Delivery,
        deletions: Vec<Deletion>,
        readings: Vec<Packed>,
        entry: Option<Entry>,
    ) -> anyhow::Result<()> {
        let history = &self.state.history;
        let ask = match *how {
            Delivery::Mend { ref home, version } => {
                Ask::Mend(Mend { home: home.clone(), version, edits: history.edits, deletions, readings, entry })
            }
            Delivery::Restore { copy_version, is_newer } => {
                let last_deletion = history.deletions.last().copied();
                Ask::Restore(Restore { copy_version, last_deletion, is_newer, deletions, readings, entry })
            }
        };
        self.state = self.side.state_after(self.id, ask).await?;
        Ok(())
    }
}
