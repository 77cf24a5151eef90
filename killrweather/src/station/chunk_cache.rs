//! Chunks that queries have decoded lately. It takes only memory that the stations leave unused.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::weather::{ChunkVersion, Point};

/// A chunk gets a new version whenever it changes, so nothing here is ever out of date: it only stops being asked for.
pub struct ChunkCache {
    limit: usize,
    chunks: Mutex<Chunks>,
}

#[derive(Default)]
struct Chunks {
    points: HashMap<ChunkVersion, Arc<Vec<Point>>>,
    oldest_first: VecDeque<ChunkVersion>,
    bytes: usize,
}

impl ChunkCache {
    pub fn new(limit: usize) -> Self {
        Self { limit, chunks: Mutex::default() }
    }

    pub fn bytes(&self) -> usize {
        self.chunks.lock().bytes
    }

    pub fn get(&self, version: ChunkVersion) -> Option<Arc<Vec<Point>>> {
        self.chunks.lock().points.get(&version).cloned()
    }

    /// Adds a chunk, and drops the oldest until it takes no more than `spare_bytes`.
    pub fn insert(&self, version: ChunkVersion, points: Arc<Vec<Point>>, spare_bytes: usize) {
        let (mut chunks, bytes) = (self.chunks.lock(), size_of_val(points.as_slice()));
        if chunks.points.insert(version, points).is_none() {
            chunks.oldest_first.push_back(version);
            chunks.bytes += bytes;
        }
        while chunks.bytes > self.limit.min(spare_bytes)
            && let Some(dropped) = chunks.oldest_first.pop_front().and_then(|oldest| chunks.points.remove(&oldest))
        {
            chunks.bytes -= size_of_val(dropped.as_slice());
        }
    }
}
