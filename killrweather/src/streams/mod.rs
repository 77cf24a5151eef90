//! How other systems follow the readings.
//!
//! It guarantees that:
//! - nothing here runs inside a write, so no reader, however slow, holds one up;
//! - whoever follows the readings gets each once, in order within its shard, or is told that some are missing.
//!
//! It leaves out any order between shards.

pub mod feed;
pub mod live;

use std::sync::Arc;
use std::time::Duration;

use self::feed::Feed;
use self::live::Live;
use crate::sharding::Region;

/// One node's streams.
pub struct Streams {
    pub feed: Arc<Feed>,
    pub live: Live,
}

impl Streams {
    pub fn new(region: &Arc<Region>, feed_retention: Duration) -> Arc<Self> {
        let feed = Arc::new(Feed::new(region.cluster().store().clone(), feed_retention));
        Arc::new(Self { live: Live::new(feed.clone()), feed })
    }

    /// It may be dropped at any point.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.feed.run(), self.live.run());
    }
}
