//! Answers a link's calls from this site's stations and log. The link may run here or at the other site.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::wire::{Answer, Body, Call, Changes, Greeting, MAX_STATIONS, Page, Wanted};
use crate::network;
use crate::sharding::Failure;
use crate::station::copies::{Ask, Edit, Heading, MAX_BATCH_READINGS, SiteChange, Step, Told};
use crate::station::{Answer as _, Change, Command, Region, Request, Row, Sought, mismatch};
use crate::streams::feed::{Cursor, Feed, FeedError};
use crate::type_catalog::{Refusal, TypeCatalog};
use crate::weather::site::SiteName;
use crate::weather::{DataType, Definition, StationId, Time};

/// How long a call waits for a change. An idle link then makes a call, and so notices trouble.
pub const LONGEST_WAIT: Duration = Duration::from_secs(10);
const LOG_INTERVAL: Duration = Duration::from_millis(100);
/// A page ends when it has looked at this many entries of the log, however few of them were wanted.
const MAX_SCANNED_ENTRIES: usize = 200_000;
/// How far the last row of a page may take it past a small limit.
const MIN_OVERSHOOT: usize = 8192;
/// A page names at most this many stations. Beyond that it reports a gap.
const MAX_CHANGED_STATIONS: usize = 20 * MAX_STATIONS;

pub struct Exchange {
    region: Arc<Region>,
    feed: Arc<Feed>,
    types: Arc<TypeCatalog>,
    site: Option<SiteName>,
    started: i64,
}

impl Exchange {
    pub fn new(region: Arc<Region>, feed: Arc<Feed>, types: Arc<TypeCatalog>, site: Option<SiteName>) -> Self {
        Self { region, feed, types, site, started: Time::now().millis() }
    }

    pub async fn answer(&self, call: Call) -> Result<Answer, Failure> {
        let body = match call {
            Call::Hello => Body::Hello,
            Call::Follow { cursor, wanted, limit, wait } => {
                Body::Changes(self.follow(cursor.as_deref(), &wanted, limit.min(MAX_BATCH_READINGS), wait).await?)
            }
            Call::List { after, wanted } => {
                let mut page =
                    self.page(self.region.list(after.as_ref(), "", MAX_STATIONS).await?, Some(&wanted)).await;
                page.stations.retain(|(_, heading)| {
                    heading.as_ref().map_or(true, |it| it.home.as_ref().is_some_and(|home| wanted.has_home(home)))
                });
                Body::Page(page)
            }
            Call::ListCopies { after, from } => {
                let (shards, sought) = (self.region.shards(), Sought::CopiesFrom(from));
                Body::Page(
                    self.page(network::find(&self.region, &shards, sought, after, MAX_STATIONS).await?, None).await,
                )
            }
            Call::Types => Body::Types(self.own_types().await),
            Call::Define(types) => Body::Defined(self.define(types).await?),
            Call::Stations(asks) => Body::Stations(self.ask(asks).await),
        };
        // After the body, so that it covers the type of every reading in that.
        let types = crc32fast::hash(&postcard::to_stdvec(&self.own_types().await).unwrap_or_default());
        Ok(Answer { greeting: Greeting { site: self.site.clone(), started: self.started, types }, body })
    }

    async fn ask(&self, asks: Vec<(StationId, Ask)>) -> Vec<Result<Told, Failure>> {
        let request = |(entity, ask)| Request { entity, command: Command::Link(Box::new(ask)) };
        let outcomes = self.region.ask_all(&asks.into_iter().map(request).collect::<Vec<_>>()).await;
        outcomes.into_iter().map(Told::from_outcome).collect()
    }

    async fn headings(&self, ids: impl Iterator<Item = &StationId>) -> Vec<Result<Heading, Failure>> {
        let heading = |told| if let Told::Heading(heading) = told? { Ok(heading) } else { Err(mismatch()) };
        self.ask(ids.map(|id| (id.clone(), Ask::Heading)).collect()).await.into_iter().map(heading).collect()
    }

    async fn page(&self, mut ids: Vec<StationId>, wanted: Option<&Wanted>) -> Page {
        let next = ids.get(MAX_STATIONS - 1).cloned();
        ids.retain(|id| wanted.is_none_or(|wanted| wanted.has_id(id)));
        let headings = self.headings(ids.iter()).await;
        Page { stations: ids.into_iter().zip(headings).collect(), next }
    }

    async fn own_types(&self) -> Vec<Definition> {
        self.types.catch_up().await;
        DataType::all().filter(|it| it.is_user_defined()).map(Definition::of).collect()
    }

    async fn define(&self, types: Vec<(Definition, bool)>) -> Result<Vec<(Definition, String)>, Failure> {
        let own = &self.own_types().await;
        let define = async |(mut definition, sets_limits): (Definition, bool)| {
            if let Some(old) = own.iter().find(|old| old.has_name_of(&definition) && !sets_limits) {
                (definition.min, definition.max) = (old.min, old.max);
            }
            match self.types.define(&definition).await {
                Ok(()) => Ok(None),
                Err(Refusal::Store(error)) => Err(error.into()),
                Err(refusal) => Ok(Some((definition, refusal.to_string()))),
            }
        };
        join_all(types.into_iter().map(define)).await.into_iter().filter_map(Result::transpose).collect()
    }

    async fn follow(
        &self,
        cursor: Option<&str>,
        wanted: &Wanted,
        limit: usize,
        wait: bool,
    ) -> Result<Changes, Failure> {
        let deadline = Instant::now() + if wait { LONGEST_WAIT } else { Duration::ZERO };
        // A cursor that cannot be read is another store's: this site has lost its disk.
        let mut cursor = cursor.and_then(|text| self.feed.parse_cursor(text).ok());
        while let Some(from) = &cursor {
            let Some((mut changes, next)) = self.changes_after(from, wanted, limit).await? else { break };
            if changes.more || !changes.steps.is_empty() || !changes.stale.is_empty() || Instant::now() >= deadline {
                changes.next = self.feed.cursor_text(&next);
                return Ok(changes);
            }
            cursor = Some(next);
            sleep(LOG_INTERVAL).await;
        }
        Ok(Changes { has_gap: true, next: self.feed.cursor_text(&self.feed.end().await?), ..Changes::default() })
    }

    /// None if the log cannot tell.
    async fn changes_after(
        &self,
        from: &Cursor,
        wanted: &Wanted,
        limit: usize,
    ) -> Result<Option<(Changes, Cursor)>, Failure> {
        let mut found = Found { wanted, limit, size: 0, scanned: 0, stations: BTreeMap::new() };
        let progress = match self.feed.read_rows(from, |row| found.take(row)).await {
            Ok(progress) if found.stations.len() <= MAX_CHANGED_STATIONS => progress,
            Ok(_) | Err(FeedError::Expired | FeedError::Ahead) => return Ok(None),
            Err(FeedError::Store(error)) => return Err(error.into()),
        };
        let mut changes = Changes { more: progress.more, ..Changes::default() };
        let headings = self.headings(found.stations.keys()).await;
        for ((id, steps), heading) in found.stations.into_iter().zip(headings) {
            match (heading.map(|heading| heading.home.filter(|home| wanted.has_home(home))), steps) {
                (Ok(None), _) => {}
                (Ok(Some(home)), Some(steps)) => changes.steps.push((id, home, steps)),
                // The comparison will meet the failure again, and report it.
                _ => changes.stale.push(id),
            }
        }
        Ok(Some((changes, progress.next)))
    }
}

/// One page of changes in the making.
struct Found<'a> {
    wanted: &'a Wanted,
    limit: usize,
    size: usize,
    scanned: usize,
    /// None for a station that must be compared.
    stations: BTreeMap<StationId, Option<Vec<Step>>>,
}

impl Found<'_> {
    /// False when the page is full.
    fn take(&mut self, row: Row) -> bool {
        self.scanned += row.entries.len();
        let mut entries = row.entries.into_iter().peekable();
        while let Some(entry) = entries.next() {
            let Change::Site(change) = entry.event else { continue };
            let step = match *change {
                SiteChange::Numbered { from, to, has_change, .. } => {
                    let numbered = entries.next_if(|_| has_change);
                    numbered.and_then(|next| Some(Step { from, to, edit: Edit::of(next.event)? }))
                }
                SiteChange::Copied(step) => Some(step),
                SiteChange::Repaired(_) | SiteChange::Follows { is_new: false, .. } => None,
                _ => continue,
            };
            if self.wanted.has_id(&entry.entity) {
                self.size += step.as_ref().map_or(1, |step| step.edit.size());
                // A row is read whole. What does not fit goes by a comparison, which suits a bulk load better anyway.
                match (self.stations.entry(entry.entity).or_insert(Some(Vec::new())), step) {
                    (Some(steps), Some(step)) if self.size <= self.limit + self.limit.max(MIN_OVERSHOOT) => {
                        steps.push(step)
                    }
                    (steps, _) => *steps = None,
                }
            }
        }
        self.size < self.limit && self.scanned < MAX_SCANNED_ENTRIES
    }
}
