//! Gossip over UDP, on the cluster port, by the `chitchat` crate.
//!
//! Membership comes from the store, not from here. Gossip is not authenticated, so it is trusted with one thing
//! only: a second opinion on whether a member can be reached.

use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use chitchat::transport::UdpTransport;
use chitchat::{ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig, ProtocolVersion};

use crate::store::Incarnation;

/// The time between two rounds of gossip.
pub const INTERVAL: Duration = Duration::from_millis(200);
/// How long gossip remembers a dead node.
const FORGET_AFTER: Duration = Duration::from_secs(600);
/// The limit for resolving a host name.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// This node's gossip task. It stops when this is dropped.
pub struct Gossip(ChitchatHandle);

impl Gossip {
    /// Starts to gossip on the port of `reserved`, a socket that was bound only to keep the port until now.
    /// `generation` tells this start of the node from earlier ones at the same address.
    pub async fn start(
        reserved: UdpSocket,
        address: &str,
        cluster_id: &str,
        generation: Incarnation,
    ) -> anyhow::Result<Self> {
        let listen_addr = reserved.local_addr()?;
        let advertised = resolve(address).await.unwrap_or(listen_addr);
        let config = ChitchatConfig {
            chitchat_id: ChitchatId::new(address.to_owned(), generation.0 as u64, advertised),
            cluster_id: cluster_id.to_owned(),
            gossip_interval: INTERVAL,
            listen_addr,
            seed_nodes: Vec::new(),
            failure_detector_config: FailureDetectorConfig {
                // Left at its default of 5 s, this makes the detection of a young member's death take 14 s.
                initial_interval: INTERVAL,
                dead_node_grace_period: FORGET_AFTER,
                ..FailureDetectorConfig::default()
            },
            marked_for_deletion_grace_period: FORGET_AFTER,
            catchup_callback: None,
            extra_liveness_predicate: None,
            protocol_version: ProtocolVersion::V0,
        };
        drop(reserved);
        Ok(Self(chitchat::spawn_chitchat(config, Vec::new(), &UdpTransport).await?))
    }

    /// The addresses of the nodes that gossip counts as alive.
    pub async fn heard(&self) -> HashSet<String> {
        self.0.with_chitchat(|gossip| gossip.live_nodes().map(|node| node.node_id.to_string()).collect()).await
    }

    /// Starts a round of gossip with the node at `address`.
    pub async fn contact(&self, address: &str) {
        if let Some(address) = resolve(address).await {
            let _ = self.0.gossip(address);
        }
    }
}

impl Drop for Gossip {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn resolve(address: &str) -> Option<SocketAddr> {
    let found = tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(address)).await.ok()?.ok()?;
    found.min_by_key(SocketAddr::is_ipv6)
}
