//! Metrics, the API description and the log, each held to another party's checker.

use std::process::Command;

use serde_json::Value;

use crate::support::{PROGRAM, Site, python};

#[tokio::test]
async fn the_log_can_be_json() {
    let site = Site::with_flags(&["--log-format", "json"]);
    let node = site.start().await;
    node.wait_for_log("is Up").await;
    let lines: Vec<Value> = node.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let up = lines.iter().find(|line| line["message"].as_str().unwrap().ends_with("is Up")).unwrap();
    assert!(up["level"] == "INFO" && up["span"]["port"].is_u64() && up["timestamp"].is_string(), "{up}");
}

#[test]
fn every_server_flag_has_a_variable() {
    let output = Site::new().command(PROGRAM).arg("--help").env("KILLRWEATHER_TOKEN", "hush").output().unwrap();
    let help = String::from_utf8(output.stdout).unwrap();
    let flags =
        help.lines().filter(|line| line.starts_with("      --")).filter_map(|line| line.split_whitespace().next());
    let flags: Vec<_> = flags.collect();
    assert!(flags.contains(&"--feed-retention") && help.contains("Examples:") && !help.contains("hush"), "{help}");
    for flag in flags {
        assert!(help.contains(&format!("KILLRWEATHER_{}", flag[2..].to_uppercase().replace('-', "_"))), "{flag}");
    }
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics() {
    let site = Site::new();
    let (_process, [node, ..]) = site.start_three().await;
    node.record("a-station", "temperature", 1, 1.0).await;
    let metrics = node.get("/metrics").await.text;
    assert!(metrics.contains("killrweather_members{status=\"up\"} 3") && !metrics.contains("a-station"), "{metrics}");
    std::fs::write(site.path().join("metrics"), metrics).unwrap();
    let input = std::fs::File::open(site.path().join("metrics")).unwrap();
    let checked = Command::new("promtool").args(["check", "metrics"]).stdin(input).output().unwrap();
    assert!(checked.status.success(), "{checked:?}");
}

#[tokio::test]
#[ignore = "needs Python with schemathesis"]
async fn schemathesis_finds_nothing() {
    let site = Site::new();
    let node = site.start().await;
    node.record("62", "temperature", 1_579_106_781, 10.3).await;
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/schemathesis.toml");
    let mut schemathesis = site.command(python().with_file_name("schemathesis").to_str().unwrap());
    let checked =
        schemathesis.args(["--config-file", config, "run", &format!("{}/openapi.json", node.url)]).output().unwrap();
    assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stdout));
    assert!(!node.log().contains("panicked") && !node.log().contains("ERROR"));
}

#[tokio::test]
async fn latency_is_measured_by_kind_of_route() {
    let site = Site::new();
    let node = site.start().await;
    node.record("summary", "temperature", 1, 1.0).await;
    node.buckets("a", "type=temperature").await;
    node.get("/v1/stations/summary").await;
    node.get("/v1/stations/a/readings").await;
    for (route, requests) in [("classic", 1.0), ("summary", 1.0), ("stations", 2.0), ("influx", 0.0)] {
        let count = format!("request_duration_seconds_count{{route=\"{route}\"}}");
        assert_eq!(node.metric(&count).await, requests, "{route}");
    }
}
