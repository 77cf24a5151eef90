//! Starting, refusing to start, being watched, and stopping.

use std::net::TcpListener;

use reqwest::Method;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{Node, PROGRAM, Site, connect, eventually, settled};

const READING: &str = r#"{"eventTime":1579106781,"dataType":"temperature","value":10.3}"#;

/// A write whose body the node is waiting for.
async fn open_request(node: &Node) -> TcpStream {
    const GO_ON: &[u8; 25] = b"HTTP/1.1 100 Continue\r\n\r\n";
    let mut connection = connect(node).await;
    let length = READING.len();
    let head = format!(
        "POST /weather/62 HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: {length}\r\n\r\n"
    );
    connection.write_all(head.as_bytes()).await.unwrap();
    let mut reply = [0; GO_ON.len()];
    connection.read_exact(&mut reply).await.unwrap();
    assert_eq!(&reply, GO_ON);
    connection
}

#[tokio::test]
async fn a_signal_lets_an_open_request_finish() {
    for signal in ["INT", "TERM"] {
        let site = Site::new();
        let mut node = site.start().await;
        let mut request = open_request(&node).await;
        node.signal(signal);
        node.wait_for_log("Press Ctrl-C again to exit at once").await;
        request.write_all(READING.as_bytes()).await.unwrap();
        let mut reply = String::new();
        request.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with("HTTP/1.1 202"), "{reply}");
        assert_eq!(node.exited().await.code(), Some(0));
        assert_eq!(site.start().await.classic("62", "temperature", "current").await["readings"], 1);
    }
}

#[tokio::test]
async fn a_second_ctrl_c_exits_at_once() {
    let site = Site::new();
    let mut node = site.start().await;
    let _request = open_request(&node).await;
    node.signal("INT");
    node.wait_for_log("Press Ctrl-C again").await;
    node.signal("INT");
    assert_eq!(node.exited().await.code(), Some(130));
}

async fn assert_refused(site: &Site, first: &[&str], cause: &str, remedy: &str) {
    let mut process = Node::spawn(site.command(PROGRAM).args(site.arguments(first)));
    assert_eq!(process.exited().await.code(), Some(1));
    let log = process.log();
    assert!(log.contains(cause) && log.contains(remedy) && !log.contains("online"), "{log}");
}

#[tokio::test]
async fn a_port_in_use_is_refused() {
    let (site, taken) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port().to_string();
    for arguments in [[&port, "--http-port", "0"], ["0", "--http-port", &port]] {
        assert_refused(&site, &arguments, &format!("port {port} is in use"), "name another port").await;
    }
    assert!(!std::fs::exists(&site.store).unwrap());
}

#[tokio::test]
async fn an_unwritable_store_is_refused() {
    // Permissions would not stop root, but a file in the folder's place stops everyone.
    let site = Site::new();
    std::fs::write(&site.store, "").unwrap();
    assert_refused(&site, &["0"], &site.store, "name another with --store").await;
}

#[tokio::test]
async fn another_shard_count_is_refused() {
    let site = Site::new();
    site.start_with(&["0", "--shards", "8"]).await.stop().await;
    assert_refused(&site, &["0", "--shards", "9"], "has 8 shards, not 9", "leave --shards out").await;
    assert_eq!(settled(&[&site.start().await.http]).await.shard_count, 8);
}

#[tokio::test]
async fn a_seed_of_another_store_is_refused() {
    let (here, elsewhere) = (Site::new(), Site::new());
    let first = here.start().await;
    let seed = settled(&[&first]).await.members.remove(0).address;
    let (arguments, cause) = (["0", "--seed", &seed], format!("the seed {seed} belongs to another store"));
    assert_refused(&elsewhere, &arguments, &cause, "in the same folder").await;
    assert!(!std::fs::exists(&elsewhere.store).unwrap(), "a refused start leaves no stray store");
    elsewhere.start().await.stop().await;
    assert_refused(&elsewhere, &arguments, &cause, "the same --store").await;
    settled(&[&first, &here.start_with(&arguments).await.http]).await;
}

#[tokio::test]
async fn the_log_and_the_event_stream_tell_of_sharding() {
    let site = Site::new();
    let watcher = site.start().await;
    let me = settled(&[&watcher]).await.members.remove(0).address;
    watcher.record("62", "temperature", 1, 10.3).await;
    let (mut stream, mut unread) =
        (watcher.request(Method::GET, "/v1/cluster/events").send().await.unwrap(), String::new());
    assert_eq!(stream.headers()["content-type"], "text/event-stream");
    let mut next = async |name: &str| loop {
        let event = unread.split_once(&format!("event: {name}\ndata: ")).and_then(|(_, rest)| rest.split_once('\n'));
        if let Some((data, rest)) = event.map(|(data, rest)| (serde_json::from_str::<Value>(data), rest.to_owned())) {
            unread = rest;
            return data.unwrap();
        }
        unread += str::from_utf8(&stream.chunk().await.unwrap().expect("more events")).unwrap();
    };
    assert_eq!(next("state").await["coordinator"], me);

    for (signal, events, lines) in [
        ("TERM", &["left"][..], &["is Removed: it left"][..]),
        ("KILL", &["unreachable", "down"], &["is unreachable", "is Down"]),
    ] {
        let other = site.start().await;
        let address = settled(&[&watcher, &other]).await.members.remove(1).address;
        assert_eq!(next("joined").await["address"], address);
        let moved = next("moved").await;
        assert_eq!([&moved["from"], &moved["to"]], [&me, &address]);
        other.signal(signal);
        for event in events {
            assert_eq!(next(event).await["address"], address);
        }
        settled(&[&watcher]).await;
        for line in lines.iter().chain(&["is Up"]) {
            watcher.wait_for_log(&format!("Member {address} {line}")).await;
        }
        watcher.wait_for_log(&format!("moved from {me} to {address}")).await;
        watcher.wait_for_log(&format!("moved from {address} to {me}")).await;
    }
    watcher.wait_for_log(&format!("The coordinator is {me}")).await;
    watcher.wait_for_log("Took 1 reading").await;
    assert!(!watcher.log().contains("temperature"), "single readings are for the debug level");
}

#[tokio::test]
async fn single_readings_are_logged_at_debug_level() {
    let site = Site::new();
    let node = Node::spawn(site.command(PROGRAM).args(site.arguments(&["0"])).env("RUST_LOG", "killrweather=debug"));
    let node = node.online().await;
    node.record("station-62", "temperature", 1, 10.3).await;
    let is_logged = |line: &str| line.contains("DEBUG") && line.contains("station-62");
    eventually("the reading in the log", async || node.log().lines().any(is_logged).then_some(())).await;
}

#[tokio::test]
async fn status_lists_members_and_shards() {
    let site = Site::new();
    let nodes = site.start_several(2).await;
    let members = settled(&[&nodes[0], &nodes[1]]).await.members;
    let mut status = Node::spawn(site.command(PROGRAM).args(["status", "--url", &nodes[1].url]));
    assert!(status.exited().await.success());
    let table = status.log();
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().take(5).collect()).collect();
    assert_eq!(rows[0], ["MEMBER", "HTTP", "STATUS", "ROLE", "SHARDS"]);
    assert_eq!(rows[1], [&members[0].address, &nodes[0].url, "up", "coordinator", "50"]);
    assert_eq!(rows[2], [&members[1].address, &nodes[1].url, "up", "member", "50"]);
    assert!(table.ends_with("100 of 100 shards have an owner.\n"), "{table}");
}
