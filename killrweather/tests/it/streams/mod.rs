//! Live readings, the feed, the projection, Kafka, MQTT and other sites.

mod feed;
#[cfg(feature = "kafka")]
mod kafka;
mod live;
mod mqtt;
mod projection;
mod sites;

use std::collections::BTreeMap;

use reqwest::Method;
use serde_json::Value;

use crate::support::{Http, Node, Site, TIMEOUT, settled};

/// Three processes that have shared the shards.
async fn three(site: &Site) -> [Node; 3] {
    let nodes = [site.start().await, site.start().await, site.start().await];
    settled(&[&nodes[0], &nodes[1], &nodes[2]]).await;
    nodes
}

/// A node with the site's store, and these flags too.
async fn start_with(site: &Site, flags: &[&str]) -> Node {
    site.start_with(&[&["0"], flags].concat()).await
}

/// `count` temperatures, a second apart, in one request.
async fn record_many(node: &Http, station: &str, first: usize, count: usize) {
    let lines: String =
        (first..first + count).map(|n| format!("w,station={station} temperature={} {n}\n", n % 40)).collect();
    let reply = node.post("/write?precision=s", lines).await;
    assert_eq!(reply.status, 204, "{}", reply.text);
}

/// The feed from `after` to its end, and the cursor there.
async fn read_feed(node: &Http, query: &str, after: &str) -> (Vec<Value>, String) {
    let (mut events, mut after) = (Vec::new(), after.to_owned());
    loop {
        let mut page = node.get(&format!("/v1/events?{query}&after={after}")).await.ok();
        events.append(page["events"].as_array_mut().unwrap());
        after = page["next"].as_str().unwrap().to_owned();
        if page["more"] == false {
            return (events, after);
        }
    }
}

#[track_caller]
fn assert_no_gaps_or_repeats(events: &[Value]) {
    let mut positions = BTreeMap::new();
    for event in events {
        let position = positions.entry(event["shard"].as_u64().unwrap()).or_insert(0);
        *position += 1;
        assert_eq!(event["position"], *position, "{event}");
    }
}

/// A client of server-sent events.
struct Listener {
    response: reqwest::Response,
    unread: Vec<u8>,
    last_id: String,
}

impl Listener {
    async fn open(node: &Http, path: &str) -> Self {
        Self::resume(node, path, "").await
    }

    async fn resume(node: &Http, path: &str, last_id: &str) -> Self {
        // A stream lasts as long as its test, so the usual timeout applies to each wait instead.
        let request = node.request(Method::GET, path).header("last-event-id", last_id).timeout(10 * TIMEOUT);
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), 200);
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self { response, unread: Vec::new(), last_id: last_id.into() }
    }

    /// The next event's name and data. None once the stream has ended or broken.
    async fn next(&mut self) -> Option<(String, Value)> {
        let deadline = tokio::time::Instant::now() + TIMEOUT;
        loop {
            let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") else {
                let chunk =
                    tokio::time::timeout_at(deadline, self.response.chunk()).await.expect("an event").ok()??;
                self.unread.extend_from_slice(&chunk);
                continue;
            };
            let block = String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap();
            let field = |name: &str| block.lines().find_map(|line| line.strip_prefix(name));
            if let Some(id) = field("id: ") {
                self.last_id = id.into();
            }
            if let Some(data) = field("data: ") {
                return Some((field("event: ").unwrap_or("message").into(), serde_json::from_str(data).unwrap()));
            }
        }
    }

    /// The data of the next events, which must be unnamed.
    async fn take(&mut self, count: usize) -> Vec<Value> {
        let mut events = Vec::new();
        while events.len() < count {
            let (name, data) = self.next().await.expect("another event");
            assert_eq!(name, "message", "{data}");
            events.push(data);
        }
        events
    }
}
