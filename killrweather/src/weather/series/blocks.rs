//! A chunk that takes late readings in no order.
//!
//! Such readings touch every chunk of a series again and again, so all must stay in memory, and a write must not cost
//! more in a full chunk than in an empty one. So the chunk is cut into short blocks, each packed like a tail, and a write
//! unpacks only one of them.

use std::sync::OnceLock;

use super::{CHUNK_POINTS, Conflict, Written, places_at, places_to_replace};
use crate::weather::{Point, Stats, tail};

/// A block starts at this size, and is split at twice this size. Longer ones take less memory, and more time to write to.
const BLOCK_POINTS: usize = if cfg!(test) { 3 } else { 12 };
/// About what the allocator adds to each block.
const ALLOCATION_BYTES: usize = 8;

/// Points in time order. An instant lies in one block.
#[derive(Clone, Debug)]
pub struct Blocks {
    blocks: Vec<Block>,
    first: i64,
    last: i64,
    count: usize,
    packed_bytes: usize,
    /// Kept here, they are shared with snapshots: a reader computes them, and not the holder of the shard's lock.
    pub stats: OnceLock<Stats>,
}

#[derive(Clone, Debug)]
struct Block {
    first: i64,
    packed: Box<[u8]>,
}

impl Block {
    fn of(points: &[Point]) -> Self {
        Self { first: points[0].millis(), packed: tail::pack_all(points) }
    }
}

impl Blocks {
    /// None if an instant has too many values for a block.
    pub fn of(mut points: &[Point]) -> Option<Self> {
        if has_crowded_instant(points) {
            return None;
        }
        let (first, last, count) = (points.first()?.millis(), points.last()?.millis(), points.len());
        let mut blocks = Vec::new();
        while !points.is_empty() {
            let front;
            (front, points) = split_off_block(points);
            blocks.push(Block::of(front));
        }
        blocks.shrink_to_fit();
        let packed_bytes = blocks.iter().map(|block| block.packed.len()).sum();
        Some(Self { blocks, first, last, count, packed_bytes, stats: OnceLock::new() })
    }

    /// None, with nothing changed, if the chunk must be split or the instant outgrows a block.
    pub fn write(&mut self, point: Point, conflict: Conflict) -> Option<Written> {
        let time = point.millis();
        let place = self.block_for(time);
        let mut points = Vec::with_capacity(2 * BLOCK_POINTS);
        tail::unpack_all(&self.blocks[place].packed, &mut points);
        let replaced = match places_to_replace(&points, places_at(&points, time, 0), point, conflict) {
            Ok(replaced) => replaced,
            Err(outcome) => return Some(outcome),
        };
        let count = self.count + 1 - replaced.len();
        points.splice(replaced, [point]);
        if count >= 2 * CHUNK_POINTS || has_crowded_instant(&points) {
            return None;
        }
        let (front, rest) =
            if points.len() < 2 * BLOCK_POINTS { (&*points, &[][..]) } else { split_off_block(&points) };
        self.packed_bytes -= self.blocks[place].packed.len();
        let new = [front, rest].into_iter().filter(|points| !points.is_empty()).map(Block::of);
        self.blocks.splice(place..=place, new.inspect(|block| self.packed_bytes += block.packed.len()));
        (self.first, self.last, self.count) = (self.first.min(time), self.last.max(time), count);
        self.stats.take();
        Some(Written::Stored)
    }

    /// Walks from where even spacing would put it. In a long series, each step of a binary search would miss the
    /// processor's cache.
    fn block_for(&self, time: i64) -> usize {
        let share = (time - self.first) as f64 / (self.last + 1 - self.first) as f64;
        let guess = ((share * self.blocks.len() as f64) as usize).min(self.blocks.len() - 1);
        let earlier = self.blocks[..=guess].iter().rposition(|block| block.first <= time).unwrap_or(0);
        earlier + self.blocks[earlier + 1..].iter().take_while(|block| block.first <= time).count()
    }

    /// The first time, the last time and the count.
    pub fn extent(&self) -> (i64, i64, usize) {
        (self.first, self.last, self.count)
    }

    pub fn points(&self) -> Vec<Point> {
        let mut points = Vec::with_capacity(self.count);
        self.blocks.iter().for_each(|block| tail::unpack_all(&block.packed, &mut points));
        points
    }

    pub fn heap_bytes(&self) -> usize {
        let table = self.blocks.capacity() * size_of::<Block>() + self.blocks.len() * ALLOCATION_BYTES;
        size_of::<Self>() + table + self.packed_bytes
    }
}

fn has_crowded_instant(points: &[Point]) -> bool {
    points.windows(BLOCK_POINTS + 1).any(|run| run[0].millis() == run[BLOCK_POINTS].millis())
}

/// Cuts between two instants, after the first block's worth.
fn split_off_block(points: &[Point]) -> (&[Point], &[Point]) {
    let Some(last) = points.get(BLOCK_POINTS - 1) else { return (points, &[]) };
    let same_instant = points[BLOCK_POINTS..].iter().take_while(|point| point.millis() == last.millis());
    points.split_at(BLOCK_POINTS + same_instant.count())
}
