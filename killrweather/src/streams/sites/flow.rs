//! One direction of a link. Each turn follows the sender's log, and repairs the copies that this leaves behind.
//!
//! The cursor only saves work. What has been copied is known from the stations' versions, and an audit compares all of
//! those whenever either site may have lost something.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::Settings;
use super::repair::Repair;
use super::side::{Side, out_of_turn};
use super::status::{Meters, Progress};
use super::wire::{Body, Call, Changes, Wanted};
use crate::sharding::Failure;
use crate::station::copies::{Ask, Edit, Heading, MAX_BATCH_READINGS, Told};
use crate::weather::site::Version;
use crate::weather::{DataType, Definition, StationId};

/// Lets changes gather into a batch.
const TURN_PAUSE: Duration = Duration::from_millis(100);
/// Other nodes of the cluster cannot ask a link for news, so where there are any it polls, and does not wait.
const POLL_PAUSE: Duration = Duration::from_millis(300);
/// The pause after a failure doubles from this...
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(250);
/// ...up to this.
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(10);
const PAGES_IN_A_TURN: usize = 16;
const REPAIRS_IN_A_TURN: usize = 256;
const REPAIRS_AT_ONCE: usize = 8;
/// With more waiting than this, an audit finds the rest again.
const MAX_WAITING_REPAIRS: usize = 50_000;
/// How often the stations that could not be copied are tried again.
const REFUSED_INTERVAL: Duration = Duration::from_secs(10);
const AUDIT_INTERVAL: Duration = Duration::from_secs(24 * 3600);
const SMALLEST_BATCH: usize = 256;
/// A batch that takes less than this may be doubled.
const QUICK_BATCH: Duration = Duration::from_secs(2);

/// A station's ids at the two ends.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pair {
    pub source: StationId,
    pub copy: StationId,
}

/// How many readings go in one call. It follows what the line can carry before a call times out.
pub struct BatchSize(AtomicUsize);

impl BatchSize {
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub fn went_through(&self, readings: usize, took: Duration) {
        if took < QUICK_BATCH {
            self.0.fetch_max((2 * readings).min(MAX_BATCH_READINGS), Ordering::Relaxed);
        }
    }

    fn failed(&self) {
        self.0.store((self.get() / 4).max(SMALLEST_BATCH), Ordering::Relaxed);
    }
}

/// What the next node to run the link starts from.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Place {
    pub cursor: Option<String>,
    /// The sender's types, as they were last passed on.
    pub types: Vec<Definition>,
}

/// How far the comparison of all versions has got.
enum Audit {
    /// The receiver's copies of the sender's stations, in case that has lost some.
    Copies(Option<StationId>),
    Offered(Option<StationId>),
}

pub struct Flow<'a> {
    from: Side<'a>,
    to: Side<'a>,
    settings: &'a Settings,
    progress: &'a Progress,
    meters: &'a Meters,
    place: Place,
    batch: BatchSize,
    audit: Option<Audit>,
    /// When the last audit began, and the latest starts of the two sites that it covers.
    audited: Option<(Instant, [i64; 2])>,
    /// The checksum of the sender's types when they were last passed on.
    types: Option<u32>,
    clashing: Vec<DataType>,
    waiting: BTreeSet<Pair>,
    refused: BTreeSet<Pair>,
    refused_at: Instant,
}

impl<'a> Flow<'a> {
    pub fn new([from, to]: [Side<'a>; 2], settings: &'a Settings, progress: &'a Progress, meters: &'a Meters) -> Self {
        let (batch, place) = (BatchSize((MAX_BATCH_READINGS / 4).into()), progress.place());
        let (audit, audited, types, clashing, waiting, refused) = Default::default();
        let refused_at = Instant::now();
        Self {
            from,
            to,
            settings,
            progress,
            meters,
            place,
            batch,
            audit,
            audited,
            types,
            clashing,
            waiting,
            refused,
            refused_at,
        }
    }

    /// Until it is dropped.
    pub async fn run(mut self) {
        let (mut pause, mut is_idle) = (FIRST_RETRY_PAUSE, false);
        loop {
            match self.turn(is_idle).await {
                Ok(is_done) => {
                    (pause, is_idle) = (FIRST_RETRY_PAUSE, is_done);
                    if is_done {
                        sleep(if self.progress.is_alone() { TURN_PAUSE } else { POLL_PAUSE }).await;
                    }
                }
                Err(error) => {
                    self.progress.failed(&error);
                    self.batch.failed();
                    // At random within its second half, so that many sites do not all come back at once.
                    sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
                    (pause, is_idle) = ((2 * pause).min(LONGEST_RETRY_PAUSE), false);
                }
            }
        }
    }

    /// True if nothing is left to do.
    async fn turn(&mut self, is_idle: bool) -> anyhow::Result<bool> {
        if !is_idle && self.audit.is_none() && self.waiting.is_empty() {
            self.greet().await?;
        }
        // Listed before the log is followed, so that a change on its way does not look like a missing one.
        let listed = self.list().await?;
        let (mut asked_at, mut more) = (self.progress.now(), true);
        for page in 0..PAGES_IN_A_TURN {
            if more {
                (asked_at, more) = self.follow(is_idle && page == 0 && self.progress.is_alone()).await?;
            }
        }
        if let Some((listed, next)) = listed.filter(|_| self.audit.is_some()) {
            self.audit_page(listed).await?;
            self.audit = next;
        }
        // Only when there is nothing else to do, so that many conflicts do not starve the other stations.
        if self.audit.is_none() && self.waiting.is_empty() && self.refused_at.elapsed() > REFUSED_INTERVAL {
            self.waiting.append(&mut self.refused);
        }
        self.repair_some().await?;
        self.audit_if_due();
        let is_done = !more && self.audit.is_none() && self.waiting.is_empty();
        self.progress.advanced(&self.place, is_done.then_some(asked_at));
        Ok(is_done)
    }

    async fn greet(&mut self) -> anyhow::Result<()> {
        tokio::try_join!(self.from.call(Call::Hello), self.to.call(Call::Hello))?;
        let from = self.from.site().context("the other site has no name, which pulling needs: start it with --site")?;
        ensure!(self.to.site().as_ref() != Some(&from), "both sites are named {from}: give each its own --site");
        Ok(())
    }

    fn wanted(&self) -> Wanted {
        Wanted { globs: self.settings.stations.clone(), receiver: self.to.site() }
    }

    /// None, and reported, if the prefix makes its id too long.
    fn pair(&self, source: StationId) -> Option<Pair> {
        let copy = format!("{}{source}", self.settings.prefix).parse();
        let too_long = "its id is too long with the prefix: give a shorter --sync-prefix";
        Some(Pair { copy: copy.inspect_err(|_| self.progress.refused(source.as_str(), Some(too_long))).ok()?, source })
    }

    /// Passes on one page of the log. Returns when that was asked for, and whether there is more.
    async fn follow(&mut self, may_wait: bool) -> anyhow::Result<(i64, bool)> {
        let (cursor, limit) = (&self.place.cursor, self.batch.get());
        let ask = async |wait| {
            let (asked_at, call) =
                (self.progress.now(), Call::Follow { cursor: cursor.clone(), wanted: self.wanted(), limit, wait });
            self.from.call(call).await.map(|body| (asked_at, body))
        };
        let waited = tokio::select! {
            answer = ask(may_wait) => Some(answer),
            () = self.progress.asked_for_news(), if may_wait => None,
        };
        let answer = if let Some(answer) = waited { answer } else { ask(false).await };
        let (asked_at, Body::Changes(Changes { steps, stale, has_gap, next, more })) = answer? else {
            return Err(out_of_turn());
        };
        let began = Instant::now();
        if has_gap || !steps.is_empty() || !stale.is_empty() {
            self.progress.fell_behind();
        }
        self.pass_types_on().await?;
        let (mut pairs, mut asks, mut size, mut readings) = (Vec::new(), Vec::new(), 0, 0);
        for (pair, home, mut steps) in
            steps.into_iter().filter_map(|(id, home, steps)| Some((self.pair(id)?, home, steps)))
        {
            for step in &mut steps {
                size += step.edit.size();
                if let Edit::Readings(_, sent) = &mut step.edit {
                    sent.retain(|reading| !self.clashing.contains(&reading.data_type.base()));
                    readings += sent.len();
                }
            }
            asks.push((pair.copy.clone(), Ask::Steps(self.from.pass_on(home), steps)));
            pairs.push(pair);
        }
        if asks.is_empty() {
            self.to.call(Call::Hello).await?;
        }
        for (pair, outcome) in pairs.into_iter().zip(self.to.ask_all(asks).await?) {
            // Whatever else happened, the repair will meet it again and report it.
            if !matches!(outcome, Ok(Told::Stepped { is_behind: false })) && !self.refused.contains(&pair) {
                self.waiting.insert(pair);
            }
        }
        self.meters.readings.inc_by(readings as u64);
        self.batch.went_through(size, began.elapsed());
        self.waiting.extend(stale.into_iter().filter_map(|id| self.pair(id)).collect::<Vec<_>>());
        if has_gap || self.waiting.len() > MAX_WAITING_REPAIRS {
            self.waiting.clear();
            (self.audit, self.audited) = (None, None);
        }
        self.place.cursor = Some(next);
        Ok((asked_at, more))
    }

    async fn pass_types_on(&mut self) -> anyhow::Result<()> {
        let checksum = Some(self.from.greeting().types);
        if self.types != checksum {
            let (types, known) = (self.from.types().await?, &self.place.types);
            // Limits travel only when they change, or two sites that differ would keep overwriting each other's.
            let has_changed = |new: &Definition| known.iter().any(|old| old.has_name_of(new) && old != new);
            let sent: Vec<_> = types.iter().map(|it| (it.clone(), has_changed(it))).collect();
            let refused = if sent.is_empty() { Vec::new() } else { self.to.define(sent).await? };
            self.clashing = refused.iter().filter_map(|(definition, _)| definition.data_type().ok()).collect();
            for (Definition { name, .. }, cause) in refused {
                self.progress.refused(&format!("type {name}"), Some(&format!("at the receiving site, {cause}")));
            }
            (self.place.types, self.types) = (types, checksum);
        }
        Ok(())
    }

    fn audit_if_due(&mut self) {
        let starts = [&self.from, &self.to].map(|side| side.greeting().started);
        if self.audited.is_none_or(|(began, covered)| covered != starts || began.elapsed() > AUDIT_INTERVAL) {
            (self.audit, self.audited) = (Some(Audit::Copies(None)), Some((Instant::now(), starts)));
            // The receiver may have lost its types too.
            self.types = None;
        }
    }

    /// The audit's next stations, each as one end has it, and where it goes on.
    async fn list(&self) -> anyhow::Result<Option<(Vec<(Pair, Option<Heading>)>, Option<Audit>)>> {
        Ok(match (&self.audit, self.from.site()) {
            (Some(Audit::Copies(after)), Some(from)) if self.waiting.is_empty() => {
                let page = self.to.page(Call::ListCopies { after: after.clone(), from }).await?;
                let copy = |(copy, heading): (_, Result<Heading, _>)| {
                    let heading = heading.ok()?;
                    Some((Pair { source: heading.home.as_ref()?.id.clone(), copy }, Some(heading)))
                };
                let next = page.next.map_or(Audit::Offered(None), |after| Audit::Copies(Some(after)));
                Some((page.stations.into_iter().filter_map(copy).collect(), Some(next)))
            }
            (Some(Audit::Offered(after)), _) if self.waiting.is_empty() => {
                let page = self.from.page(Call::List { after: after.clone(), wanted: self.wanted() }).await?;
                let listed = page.stations.into_iter().filter_map(|(id, heading)| Some((self.pair(id)?, heading.ok())));
                Some((listed.collect(), page.next.map(|after| Audit::Offered(Some(after)))))
            }
            _ => None,
        })
    }

    /// Asks the other end about the listed stations, and notes those that need a repair.
    async fn audit_page(&mut self, listed: Vec<(Pair, Option<Heading>)>) -> anyhow::Result<()> {
        let are_copies = matches!(self.audit, Some(Audit::Copies(_)));
        let ask = |(pair, _): &(Pair, _)| (if are_copies { &pair.source } else { &pair.copy }.clone(), Ask::Heading);
        let others = if are_copies { &self.from } else { &self.to }.ask_all(listed.iter().map(ask).collect()).await?;
        for ((pair, listed), other) in listed.into_iter().zip(others) {
            let is_level = match (listed, other) {
                (Some(copy), Ok(Told::Heading(home))) if are_copies => home.version >= copy.version,
                (Some(Heading { home: Some(home), version, is_copy, .. }), Ok(Told::Heading(copy))) => {
                    let is_enough = |reached| reached == version || (reached > version && is_copy);
                    copy.version_as_copy_of(&home).is_ok_and(|reached| reached != Version::NONE && is_enough(reached))
                }
                _ => false,
            };
            if !is_level {
                self.waiting.insert(pair);
            }
        }
        Ok(())
    }

    async fn repair_some(&mut self) -> anyhow::Result<()> {
        let pairs: Vec<_> = self.waiting.iter().take(REPAIRS_IN_A_TURN).cloned().collect();
        let (from, to, batch, meters, clashing) = (&self.from, &self.to, &self.batch, self.meters, &self.clashing);
        let repair =
            |pair: Pair| async move { (Repair { from, to, pair: &pair, batch, meters, clashing }.run().await, pair) };
        let mut repairs = stream::iter(pairs).map(repair).buffer_unordered(REPAIRS_AT_ONCE);
        while let Some((outcome, pair)) = repairs.next().await {
            let refusal = match outcome.map_err(anyhow::Error::downcast::<Failure>) {
                Ok(()) => None,
                // It stays on the list.
                Err(Ok(Failure::ConditionFailed(_))) => continue,
                Err(Ok(Failure::Conflict(cause) | Failure::Invalid(cause) | Failure::Damaged(cause))) => Some(cause),
                Err(Ok(passing)) => return Err(passing.into()),
                Err(Err(error)) => return Err(error),
            };
            self.progress.refused(pair.source.as_str(), refusal.as_deref());
            self.waiting.remove(&pair);
            if refusal.is_some() && self.refused.len() < MAX_WAITING_REPAIRS {
                self.refused.insert(pair);
                self.refused_at = Instant::now();
            }
        }
        Ok(())
    }
}
