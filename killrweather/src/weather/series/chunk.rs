//! One chunk of a series, in the forms that it takes in memory.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::Need;
use super::blocks::Blocks;
use crate::weather::{DataType, Point, Stats};

/// Stands for the contents of one stored chunk. No two are the same within a process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ChunkVersion(u64);

/// Never empty.
#[derive(Clone, Debug)]
pub struct Chunk {
    pub content: Content,
    /// Always known of a saved chunk.
    stats: OnceLock<Stats>,
}

/// Points are shared with the series' snapshots, and copied only if they are changed while one of those is being read.
#[derive(Clone, Debug)]
pub enum Content {
    /// As the store has it.
    Saved { version: ChunkVersion, points: Option<Arc<Vec<Point>>> },
    /// New, or changed since it was saved.
    Changed(Arc<Vec<Point>>),
    /// Changed by late readings that come in no order.
    Scattered(Arc<Blocks>),
}

impl Chunk {
    pub fn unsaved(points: Vec<Point>) -> Self {
        Self { content: Content::Changed(points.into()), stats: OnceLock::new() }
    }

    pub fn scattered(blocks: Blocks) -> Self {
        Self { content: Content::Scattered(blocks.into()), stats: OnceLock::new() }
    }

    pub fn in_store(stats: Stats) -> Self {
        static NEXT_VERSION: AtomicU64 = AtomicU64::new(1);
        let version = ChunkVersion(NEXT_VERSION.fetch_add(1, Ordering::Relaxed));
        Self { content: Content::Saved { version, points: None }, stats: stats.into() }
    }

    pub fn is_saved(&self) -> bool {
        matches!(self.content, Content::Saved { .. })
    }

    pub fn is_in_memory(&self) -> bool {
        !matches!(self.content, Content::Saved { points: None, .. })
    }

    /// The first time, the last time and the count.
    pub fn extent(&self) -> (i64, i64, usize) {
        match (self.stats.get(), &self.content) {
            (Some(stats), _) => (stats.first, stats.last, stats.count as usize),
            (None, Content::Changed(points)) => (points[0].millis(), points[points.len() - 1].millis(), points.len()),
            (None, Content::Scattered(blocks)) => blocks.extent(),
            (None, Content::Saved { .. }) => unreachable!("a saved chunk has stats"),
        }
    }

    pub fn first(&self) -> i64 {
        self.extent().0
    }

    pub fn last(&self) -> i64 {
        self.extent().1
    }

    pub fn len(&self) -> usize {
        self.extent().2
    }

    pub fn points(&self) -> Result<Cow<'_, [Point]>, Need> {
        match &self.content {
            Content::Saved { points: None, .. } => Err(Need::Chunk(self.first())),
            Content::Saved { points: Some(points), .. } | Content::Changed(points) => Ok(Cow::Borrowed(points)),
            Content::Scattered(blocks) => Ok(Cow::Owned(blocks.points())),
        }
    }

    pub fn stats(&self, data_type: DataType) -> &Stats {
        let stats = if let Content::Scattered(blocks) = &self.content { &blocks.stats } else { &self.stats };
        stats.get_or_init(|| self.points().ok().and_then(|it| Stats::of_chunk(data_type, &it)).expect("never empty"))
    }

    /// Forgets its points, if the store has them.
    pub fn forget(&mut self) {
        if let Content::Saved { points, .. } = &mut self.content {
            *points = None;
        }
    }

    /// Notes that the saved chunk, if there is one, is out of date.
    pub fn outdate(&mut self, outdated: &mut Vec<i64>) {
        if let Content::Saved { points, .. } = &mut self.content {
            self.content = Content::Changed(points.take().unwrap_or_default());
            outdated.push(self.first());
        }
    }

    /// Opens the points, which must be in memory, for change.
    pub fn edit(&mut self, outdated: &mut Vec<i64>) -> &mut Vec<Point> {
        self.outdate(outdated);
        self.unpack();
        self.stats.take();
        let Content::Changed(points) = &mut self.content else { unreachable!("it is neither saved nor scattered") };
        Arc::make_mut(points)
    }

    pub fn unpack(&mut self) {
        if let Content::Scattered(blocks) = &self.content {
            *self = Self::unsaved(blocks.points());
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match &self.content {
            Content::Saved { points: None, .. } => 0,
            Content::Saved { points: Some(points), .. } | Content::Changed(points) => {
                points.capacity() * size_of::<Point>()
            }
            Content::Scattered(blocks) => blocks.heap_bytes(),
        }
    }
}
