//! Whole runs, as a user would make them.

use std::io::Read;
use std::path::Path;

use futures_util::{StreamExt, stream};

use super::clients;
use crate::support::{Http, Node, PROGRAM, Site, eventually, real_data, settled};

#[tokio::test]
async fn the_fog_delivers_everything_though_a_node_is_killed() {
    const STATIONS: usize = 6;
    const ROUNDS: usize = 20;
    const TYPES: usize = 13;
    let program = Path::new(PROGRAM).with_file_name(format!("killrweather-fog{}", std::env::consts::EXE_SUFFIX));
    assert!(program.exists(), "the fog is not built: run `cargo test --workspace`");
    let site = Site::new();
    let mut nodes = site.start_several(3).await;
    settled(&clients(&nodes)).await;
    let mut command = site.command(program.to_str().unwrap());
    command.args(nodes.iter().map(|node| &node.url));
    command.args(["--stations", &STATIONS.to_string(), "--count", &ROUNDS.to_string(), "--interval", "100ms"]);
    let mut fog = Node::spawn(&mut command);

    let has_begun = async || (nodes[0].classic("1", "temperature", "current").await["readings"] != 0).then_some(());
    eventually("the first readings", has_begun).await;
    nodes.remove(0).kill().await;

    assert!(fog.exited().await.success());
    assert!(fog.log().contains(&format!("sent {}, ", STATIONS * ROUNDS * TYPES)));
    for station in 1..=STATIONS {
        assert_eq!(nodes[station % 2].readings(&station.to_string(), "").await.len(), ROUNDS * TYPES);
    }
}

#[tokio::test]
#[ignore = "needs the real data"]
async fn a_year_at_san_francisco_is_posted_across_three_nodes() {
    const STATION: &str = "724940:23234";
    let mut table = String::new();
    let file = std::fs::File::open(real_data("isd-sfo-2008.csv.gz")).unwrap();
    flate2::read::GzDecoder::new(file).read_to_string(&mut table).unwrap();
    let site = Site::new();
    let nodes = site.start_several(3).await;
    let post = async |(row, node): (&str, &Node)| {
        let [station, year, month, day, hour, value, ..] = row.split(',').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let time: jiff::Timestamp = format!("{year}-{month}-{day}T{hour}:00:00Z").parse().unwrap();
        node.record(station, "temperature", time.as_second(), value.parse().unwrap()).await;
    };
    stream::iter(table.lines().zip(nodes.iter().cycle())).for_each_concurrent(32, post).await;

    let check = async |node: &Http| {
        let ask = async |function| node.classic(STATION, "temperature", function).await;
        let (average, highlow, current) = (ask("average").await, ask("highlow").await, ask("current").await);
        assert_eq!(average["readings"], 8784);
        assert_eq!(format!("{:.6}", average["value"][0]["value"].as_f64().unwrap()), "12.995594");
        let windows = [&highlow["value"][0], &highlow["value"][1], &current["value"][0]];
        assert_eq!(windows.map(|window| window["value"].as_f64().unwrap()), [0.0, 34.4, 7.2]);
    };
    for node in &nodes {
        check(node).await;
    }
    // First from the log, after kill -9; then from chunks, after a graceful stop.
    drop(nodes);
    for _ in 0..2 {
        let node = site.start().await;
        check(&node).await;
        node.stop().await;
    }
}
