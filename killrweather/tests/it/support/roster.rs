//! The cluster as `/v1/cluster` shows it.

use serde::Deserialize;

use super::{Http, eventually};

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Roster {
    pub shard_count: usize,
    /// Oldest first, so the first is the coordinator.
    pub members: Vec<Member>,
}

#[derive(Debug, PartialEq, Deserialize)]
pub struct Member {
    pub incarnation: i64,
    pub address: String,
    pub http: String,
    pub status: String,
    pub shards: Vec<u16>,
}

impl Roster {
    /// None while the node is joining.
    pub async fn of(node: &Http) -> Option<Self> {
        let reply = node.get("/v1/cluster").await;
        (reply.status != 503).then(|| serde_json::from_value(reply.ok()).unwrap())
    }

    pub fn member(&self, node: &Http) -> Option<&Member> {
        self.members.iter().rfind(|member| member.http == node.url)
    }

    /// Whether `nodes` are up and have all the shards between them, with counts within one of each other.
    pub fn is_shared_by(&self, nodes: &[&Http]) -> bool {
        let count = |node: &&Http| self.member(node).filter(|it| it.status == "up").map(|it| it.shards.len());
        let Some(counts) = nodes.iter().map(count).collect::<Option<Vec<_>>>() else { return false };
        let fewest = self.shard_count / nodes.len();
        counts.iter().sum::<usize>() == self.shard_count
            && counts.iter().all(|count| (fewest..=fewest + 1).contains(count))
    }
}

/// Waits until `nodes` are all the members, agree that they share the shards evenly, and are ready.
pub async fn settled(nodes: &[&Http]) -> Roster {
    eventually("the cluster to settle", async || {
        let roster =
            Roster::of(nodes[0]).await.filter(|it| it.members.len() == nodes.len() && it.is_shared_by(nodes))?;
        for node in nodes {
            if Roster::of(node).await? != roster || node.get("/readyz").await.status != 200 {
                return None;
            }
        }
        Some(roster)
    })
    .await
}
