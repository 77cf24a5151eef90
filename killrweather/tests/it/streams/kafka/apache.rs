//! Apache's own batches, and logins. `Fixtures.java` says what each offset holds.

use std::sync::atomic::Ordering;

use super::mock::{END, Mock, PASSWORD, Serving, USER};
use super::*;

/// The committed messages that have a key and a value. Each one's time is its offset.
const STORED: [i64; 17] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 14, 17, 20, 27, 28];

async fn wait_for_the_end(broker: &Mock) {
    eventually("the last batch", async || (broker.fetched.swap(0, Ordering::Relaxed) == END).then_some(())).await;
}

async fn stored_times(node: &Http) -> Vec<i64> {
    let time = |reading: &Value| reading["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
    node.readings("a", "type=humidity").await.iter().map(time).collect()
}

#[tokio::test]
async fn transactions_compaction_and_odd_messages_do_not_stall_a_partition() {
    let broker = Mock::start(None, None);
    let site = site_for(&broker.address);
    let node = site.start().await;
    wait_for_the_end(&broker).await;
    assert_eq!(stored_times(&node).await, STORED);
    node.wait_for_log("offset 30: the message has no key").await;
    for (metric, expected) in [("bad_messages_total", 1.0), ("lag_messages", 0.0), ("failures_total", 0.0)] {
        assert_eq!(node.metric(&format!("kafka_{metric}")).await, expected, "{metric}");
    }
}

#[tokio::test]
async fn a_replay_after_a_crash_does_not_bring_deleted_readings_back() {
    for deleted in ["/v1/stations/a", "/v1/stations/a/readings?from=0&to=100"] {
        let broker = Mock::start(None, None);
        *broker.serving.lock() = Serving::OnlyTheFirstBatch;
        let site = site_for(&broker.address);
        let node = site.start().await;
        wait_for_total(&[&node], "kafka_messages_total", 2).await;
        assert!(node.delete(deleted).await.status < 300);
        node.kill().await;

        // As if it had died before it saved the offset. The second fetch brings more than the first did.
        let store = rusqlite::Connection::open(format!("{}/weather.db", site.store)).unwrap();
        assert_eq!(store.execute("DELETE FROM settings WHERE name = 'kafka/readings/0'", []).unwrap(), 1);
        *broker.serving.lock() = Serving::AllBatches;
        let node = site.start().await;
        wait_for_the_end(&broker).await;
        assert_eq!(stored_times(&node).await, STORED[2..]);
    }
}

#[tokio::test]
async fn each_sasl_mechanism_works_over_tls() {
    for mechanism in ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] {
        let site =
            Site::with_flags(&["--kafka-ca", "ca.pem", "--kafka-cert", "client.pem", "--kafka-key", "client.key"]);
        site.issue_certificates();
        std::fs::write(site.path().join("password"), format!("{PASSWORD}\r\n")).unwrap();
        let broker = Mock::start(Some(mechanism), Some(site.path()));
        let login = ["--kafka-sasl", mechanism, "--kafka-user", USER, "--kafka-password-file", "password"];
        let node =
            start_with(&site, &[&["--kafka", &broker.address, "--kafka-topic", TOPIC][..], &login].concat()).await;
        wait_for_the_end(&broker).await;
        assert_eq!(stored_times(&node).await, STORED);
    }
}

#[tokio::test]
async fn a_failed_connection_names_the_flag_to_mend() {
    let site = Site::new();
    site.issue_certificates();
    let secure = Mock::start(Some("SCRAM-SHA-512"), Some(site.path()));
    let plain = Mock::start(Some("SCRAM-SHA-512"), None);
    for (broker, flags, remedy) in [
        (&secure, "", "--kafka-tls"),
        (&secure, "--kafka-tls", "--kafka-ca"),
        (&secure, "--kafka-ca ca.pem", "--kafka-cert"),
        (&plain, "--kafka-ca ca.pem", "that this port speaks TLS"),
        (&plain, "", "give --kafka-sasl"),
        (&plain, "--kafka-sasl plain --kafka-user reader --kafka-password hunter2", "offers \"SCRAM-SHA-512\""),
        (&plain, "--kafka-sasl scram-sha-512 --kafka-user reader --kafka-password hunter2", "refused the login"),
    ] {
        let flags = format!("--kafka {} --kafka-topic {TOPIC} {flags}", broker.address);
        let node = start_with(&site, &flags.split_whitespace().collect::<Vec<_>>()).await;
        node.wait_for_log(remedy).await;
        assert!(!node.log().contains("hunter2"));
        node.stop().await;
    }
}
