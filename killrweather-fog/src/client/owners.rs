//! Which node owns a station, for `--direct`.
//!
//! The answer may be a second old. That is harmless, because a node forwards what is not its own.

use std::sync::Arc;

use super::nodes::Node;

/// The default knows no owner.
#[derive(Default)]
pub struct Owners {
    nodes: Vec<Arc<Node>>,
    /// For each shard, an index into `nodes`.
    by_shard: Vec<Option<usize>>,
}

impl Owners {
    /// `shards` has a list for each of `nodes`.
    pub fn new(shard_count: u16, nodes: Vec<Arc<Node>>, shards: &[Vec<u16>]) -> Self {
        let mut by_shard = vec![None; shard_count.into()];
        for (index, shards) in shards.iter().enumerate() {
            shards
                .iter()
                .filter(|&&shard| shard < shard_count)
                .for_each(|&shard| by_shard[usize::from(shard)] = Some(index));
        }
        Self { nodes, by_shard }
    }

    /// The station's owner, unless that is unknown, down or busy.
    pub fn usable(&self, station: u32) -> Option<Arc<Node>> {
        Some(&self.nodes[self.index(station)?]).filter(|node| node.is_usable()).cloned()
    }

    /// Whether two stations have the same owner, or both have none.
    pub fn is_same(&self, a: u32, b: u32) -> bool {
        a == b || self.index(a) == self.index(b)
    }

    fn index(&self, station: u32) -> Option<usize> {
        if self.by_shard.is_empty() {
            return None;
        }
        // The cluster finds a station's shard as Kafka finds a key's partition.
        let hash = murmur2::murmur2(station.to_string().as_bytes(), murmur2::KAFKA_SEED) & 0x7fff_ffff;
        self.by_shard[hash as usize % self.by_shard.len()]
    }
}
