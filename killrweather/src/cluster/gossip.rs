//! Gossip over UDP, on the cluster port. It is not authenticated, so all that we take from it is
//! whether a member that the store names can be heard.

use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use chitchat::transport::UdpTransport;
use chitchat::{ChitchatConfig, ChitchatHandle, ChitchatId, FailureDetectorConfig, ProtocolVersion};

use crate::store::Incarnation;

pub const INTERVAL: Duration = Duration::from_millis(200);
const FORGET_AFTER: Duration = Duration::from_secs(600);
const LOOKUP_PATIENCE: Duration = Duration::from_secs(1);

pub struct Gossip(ChitchatHandle);

impl Gossip {
    /// `reserved` has kept the port ours until the store could give the generation.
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

    /// The addresses of the nodes that are heard.
    pub async fn heard(&self) -> HashSet<String> {
        self.0.with_chitchat(|gossip| gossip.live_nodes().map(|node| node.node_id.to_string()).collect()).await
    }

    pub async fn greet(&self, address: &str) {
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
    let found = tokio::time::timeout(LOOKUP_PATIENCE, tokio::net::lookup_host(address)).await.ok()?.ok()?;
    found.min_by_key(SocketAddr::is_ipv6)
}
