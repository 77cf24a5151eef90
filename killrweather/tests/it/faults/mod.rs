//! Faults, on real processes and under load. Each must end with nothing lost or doubled, no stale
//! answer and balanced shards, and with no operator. `scripts/recovery.sh` makes a table of what they print.

mod membership;

use crate::support::{Http, Load, Node, Roster, Site, settled};

/// Nodes in processes of their own, oldest first, under load.
struct Trial {
    nodes: Vec<Node>,
    load: Load,
    site: Site,
}

fn clients(nodes: &[Node]) -> Vec<&Http> {
    nodes.iter().map(|node| &node.http).collect()
}

impl Trial {
    async fn start(site: Site, count: usize) -> Self {
        let mut nodes = Vec::new();
        for _ in 0..count {
            nodes.push(site.start().await);
        }
        Self::of(site, nodes).await
    }

    async fn of(site: Site, nodes: Vec<Node>) -> Self {
        settled(&clients(&nodes)).await;
        Self { load: Load::start(1, &clients(&nodes)).await, nodes, site }
    }

    fn add(&mut self, node: Node) {
        self.load.add(&node);
        self.nodes.push(node);
    }

    /// Takes out a node that is about to stop. The load goes on sending to it until it does.
    fn doom(&mut self, place: usize) -> Node {
        self.load.excuse(&self.nodes[place]);
        self.nodes.remove(place)
    }

    async fn settle(&self) -> Roster {
        let roster = settled(&clients(&self.nodes)).await;
        self.load.progress().await;
        roster
    }

    async fn conclude(self, fault: &str) {
        self.settle().await;
        let outcome = self.load.finish().await;
        outcome.ledger.verify(self.nodes.last().unwrap()).await;
        println!("fault: {fault}: longest wait {:.2} s", outcome.longest_wait.as_secs_f64());
    }
}
