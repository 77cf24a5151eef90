//! Partitions and packet loss. Three hosts, each a network namespace, hang on a bridge in the test's sandbox, where
//! PostgreSQL and the load are. The load always reaches every host, so a node that is cut off is still
//! asked, and must not answer from what it remembers.

use tokio::time::sleep;

use super::{Trial, WATCH, clients, shards_moved, site_on};
use crate::support::sandbox::{run, sandboxed};
use crate::support::{Node, PROGRAM, Postgres, Roster, eventually};

const HUB: &str = "10.77.0.254";
const HOSTS: [&str; 3] = ["10.77.0.1", "10.77.0.2", "10.77.0.3"];

struct Network {
    trial: Trial,
    before: Roster,
    server: Postgres,
}

impl Network {
    async fn start() -> Self {
        // Without a fixed MAC address, a bridge may change it when a host is added, and cut the earlier hosts off.
        run("ip link add hub address 02:00:00:00:00:01 type bridge");
        run(&format!("ip address add {HUB}/24 dev hub"));
        run("ip link set hub up");
        let server = Postgres::start_with(&["--listen", HUB]);
        let (site, mut nodes) = (site_on(server.url().replace("127.0.0.1", HUB)), Vec::new());
        for (host, address) in HOSTS.iter().enumerate() {
            run(&format!("ip netns add host{host}"));
            run(&format!("ip link add wire{host} up master hub type veth peer name eth0 netns host{host}"));
            on(host, &format!("ip address add {address}/24 dev eth0"));
            on(host, "ip link set eth0 up");
            on(host, "ip link set lo up");
            on(host, "nft add table ip faults");
            on(host, "nft add chain ip faults input { type filter hook input priority 0 ; }");
            let mut command = site.command("ip");
            command.args(["netns", "exec", &format!("host{host}"), PROGRAM]);
            command.args(site.arguments(&["0", "--bind", address, "--insecure"]));
            nodes.push(Node::spawn(&mut command).online().await);
        }
        run("nft add table ip faults");
        run("nft add chain ip faults input { type filter hook input priority 0 ; }");
        let trial = Trial::of(site, nodes).await;
        Self { before: trial.settle().await, trial, server }
    }

    fn cut_from_store(&self, host: usize) {
        let port = port_of(self.server.address());
        run(&format!("nft add rule ip faults input ip saddr {} tcp dport {port} drop", HOSTS[host]));
        block(host, HUB, &format!("tcp sport {port}"));
    }

    /// Makes the cut and waits for the other two to share all the shards. Gives the node that is cut off.
    async fn isolate(&mut self, host: usize, cut: impl FnOnce(&Self)) -> Node {
        let loser = self.trial.doom(host);
        cut(self);
        let others = clients(&self.trial.nodes);
        let taken_over = async || Roster::of(others[0]).await.filter(|roster| roster.is_shared_by(&others));
        eventually("the others to take over", taken_over).await;
        self.trial.load.progress().await;
        loser
    }

    /// A cut that lasts, then heals. The loser's shards must move away once, and back once.
    async fn lose(mut self, host: usize, fault: &str, cut: impl FnOnce(&Self)) {
        let witness = usize::from(host == 0);
        let moved = shards_moved(&self.trial.nodes[witness]);
        let loser = self.isolate(host, cut).await;
        sleep(WATCH).await;
        self.heal(host, loser, moved, fault).await;
    }

    async fn heal(mut self, host: usize, loser: Node, moved_before: usize, fault: &str) {
        mend();
        self.trial.readmit(loser).await;
        self.trial.settle().await;
        let share = self.before.members[host].shards.len();
        assert_eq!(shards_moved(&self.trial.nodes[0]) - moved_before, share + 33, "ownership bounced");
        self.trial.conclude(fault).await;
    }

    /// Waits until the first of the trial's nodes sees the host so.
    async fn see(&self, host: &Node, status: &str) {
        eventually(&format!("the host to be {status}"), async || {
            (Roster::of(&self.trial.nodes[0]).await?.member(host)?.status == status).then_some(())
        })
        .await;
    }
}

fn on(host: usize, command: &str) -> String {
    run(&format!("ip netns exec host{host} {command}"))
}

fn port_of(address: &str) -> &str {
    address.rsplit_once(':').unwrap().1
}

/// Packets are dropped where they arrive, so that the sender learns nothing.
fn block(host: usize, source: &str, packets: &str) {
    on(host, &format!("nft add rule ip faults input ip saddr {source} {packets} counter drop"));
}

fn cut_from_peers(host: usize, protocols: &str) {
    for peer in (0..HOSTS.len()).filter(|peer| *peer != host) {
        block(host, HOSTS[peer], &format!("ip protocol {{ {protocols} }}"));
        block(peer, HOSTS[host], &format!("ip protocol {{ {protocols} }}"));
    }
}

fn mend() {
    run("nft flush chain ip faults input");
    (0..HOSTS.len()).for_each(|host| drop(on(host, "nft flush chain ip faults input")));
}

#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn the_coordinator_is_cut_from_its_peers() {
    let fault = "the coordinator is cut from its peers, but not the store";
    sandboxed(async || Network::start().await.lose(0, fault, |_| cut_from_peers(0, "tcp, udp")).await).await;
}

#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn a_node_is_cut_from_the_store() {
    let fault = "a node is cut from the store, but not its peers";
    sandboxed(async || Network::start().await.lose(1, fault, |network| network.cut_from_store(1)).await).await;
}

#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn the_coordinator_is_cut_from_both() {
    let cut = |network: &Network| {
        cut_from_peers(0, "tcp, udp");
        network.cut_from_store(0);
    };
    let fault = "the coordinator is cut from its peers and the store";
    sandboxed(async || Network::start().await.lose(0, fault, cut).await).await;
}

#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn the_peer_link_alone_is_blocked() {
    let fault = "a node's peer links (TCP) alone are blocked";
    sandboxed(async || Network::start().await.lose(2, fault, |_| cut_from_peers(2, "tcp")).await).await;
}

/// Host 1 cannot call host 2, which can still call it. Of two equal sides, the younger member's loses.
#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn a_cut_is_one_way() {
    let cut =
        |network: &Network| block(2, HOSTS[1], &format!("th dport {}", port_of(&network.before.members[2].address)));
    sandboxed(async || Network::start().await.lose(2, "a one-way cut between two nodes", cut).await).await;
}

#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn gossip_alone_is_blocked() {
    sandboxed(async || {
        let Network { trial, before, server: _server } = Network::start().await;
        let moved = shards_moved(&trial.nodes[0]);
        cut_from_peers(1, "udp");
        sleep(WATCH).await;
        let rules = on(1, "nft list chain ip faults input");
        assert!(rules.contains("packets") && !rules.contains("packets 0 "), "no gossip was dropped: {rules}");
        assert_eq!((trial.settle().await, shards_moved(&trial.nodes[0])), (before, moved));
        trial.conclude("a node's gossip (UDP) alone is blocked").await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn a_link_flaps() {
    sandboxed(async || {
        let mut network = Network::start().await;
        let moved = shards_moved(&network.trial.nodes[0]);
        let loser = network.isolate(2, |_| cut_from_peers(2, "tcp, udp")).await;
        for _ in 0..2 {
            mend();
            network.see(&loser, "aside").await;
            cut_from_peers(2, "tcp, udp");
            network.see(&loser, "unreachable").await;
        }
        network.heal(2, loser, moved, "a node's links flap").await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs root, nftables and PostgreSQL"]
async fn packets_are_lost() {
    sandboxed(async || {
        let Network { trial, server, .. } = Network::start().await;
        let (port, every_twentieth) = (port_of(server.address()), "numgen inc mod 20 0");
        run(&format!("nft add rule ip faults input tcp dport {port} {every_twentieth} drop"));
        for host in 0..HOSTS.len() {
            block(host, HUB, &format!("tcp sport {port} {every_twentieth}"));
            block(host, &format!("{}-{}", HOSTS[0], HOSTS[2]), every_twentieth);
        }
        trial.endure("5% of packets are lost, between the nodes and to and from the store").await;
        let rules = on(1, "nft list chain ip faults input");
        assert!(rules.contains("packets") && !rules.contains("packets 0 "), "nothing was dropped: {rules}");
    })
    .await;
}
