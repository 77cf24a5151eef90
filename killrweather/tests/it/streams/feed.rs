use serde_json::json;

use super::*;
use crate::support::{Load, PROGRAM, Postgres, eventually};

#[tokio::test]
async fn every_kind_of_change_is_one_event() {
    let site = Site::new();
    let node = site.start().await;
    node.record("21", "temperature", 60, 10.5).await;
    node.record("21", "temperature", 60, 10.5).await;
    node.record_all("abc", "humidity", &[(1, 80.0)]).await;
    node.put("/v1/stations/21", json!({"name": "Roof"})).await;
    assert!(node.post("/v1/stations/21/key", "").await.status < 300);
    node.delete("/v1/stations/21/readings?type=temperature&from=0&to=120").await.ok();
    node.delete("/v1/stations/21").await;

    let (mut events, end) = read_feed(&node, "station=21&limit=1", "").await;
    for event in events.iter_mut().map(|event| event.as_object_mut().unwrap()) {
        let received = event.remove("received").unwrap();
        assert!(event["kind"] == "reading" || event.remove("time") == Some(received));
        assert_eq!((event.remove("shard"), event.remove("station")), (Some(json!(40)), Some(json!("21"))));
    }
    let info = json!({"name": "Roof", "latitude": null, "longitude": null, "elevation": null, "timezone": null});
    let expected = json!([
        {"position": 1, "kind": "reading", "time": "1970-01-01T00:01:00Z", "type": "temperature", "value": 10.5, "protocol": "classic"},
        {"position": 2, "kind": "stationChanged", "info": info},
        {"position": 3, "kind": "readingsDeleted", "type": "temperature", "from": "1970-01-01T00:00:00Z", "to": "1970-01-01T00:02:00Z"},
        {"position": 4, "kind": "stationDeleted"},
    ]);
    assert_eq!(Value::from(events), expected);
    assert!(end.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)));
    for (query, count) in [("", 5), ("shards=0-39", 1), ("shards=7,40-99", 5), ("shards=7&station=21", 0)] {
        assert_eq!(read_feed(&node, query, "").await.0.len(), count, "{query}");
    }

    let (none, now) = read_feed(&node, "", "now").await;
    assert!(none.is_empty());
    node.record("abc", "humidity", 2, 81.0).await;
    for cursor in [&end, &now] {
        assert_eq!(
            read_feed(&node, "", cursor).await.0.iter().map(|event| &event["value"]).collect::<Vec<_>>(),
            [81.0]
        );
    }
    for (query, cause) in [("after=xyz", "bad cursor"), ("shards=9-100", "within 0-99"), ("limit=0", "bad limit")] {
        node.get(&format!("/v1/events?{query}")).await.assert_error(400, cause);
    }
    let other = Site::new();
    other.start().await.get(&format!("/v1/events?after={end}")).await.assert_error(400, "from this store");
}

#[tokio::test]
async fn a_bulk_write_is_paged_through_any_node() {
    let site = Site::new();
    let (_process, nodes) = site.start_three().await;
    for station in ["a", "b", "c"] {
        record_many(&nodes[0], station, 0, 6000).await;
    }
    let (mut events, mut after) = (Vec::new(), String::new());
    for node in nodes.iter().cycle().take(18_000 / 750) {
        let mut page = node.get(&format!("/v1/events?limit=750&after={after}")).await.ok();
        events.append(page["events"].as_array_mut().unwrap());
        assert_eq!(page["more"], events.len() < 18_000);
        after = page["next"].as_str().unwrap().into();
    }
    assert_eq!(events.len(), 18_000);
    assert_no_gaps_or_repeats(&events);
}

async fn the_feed_equals_the_ledger(site: Site) {
    const FOLLOW: &str = "/v1/events?follow=true";
    let [doomed, second, third] = three(&site).await;
    let mut follower = Listener::open(&doomed, FOLLOW).await;
    let mut load = Load::start(6, &[&doomed, &second, &third]).await;
    // While the load runs, smaller pages might never catch up with it.
    let (mut paged, cursor) = read_feed(&doomed, "limit=70", "").await;
    let mut followed = follower.take(10).await;
    load.excuse(&doomed);
    doomed.kill().await;
    while let Some((_, event)) = follower.next().await {
        followed.push(event);
    }
    let mut follower = Listener::resume(&second, FOLLOW, &follower.last_id).await;
    let (during, cursor) = read_feed(&third, "limit=70", &cursor).await;
    let fourth = site.start().await;
    settled(&[&second, &third, &fourth]).await;
    load.add(&fourth);
    load.progress().await;
    let ledger = load.finish().await.ledger;

    paged.extend(during);
    paged.extend(read_feed(&fourth, "limit=7", &cursor).await.0);
    followed.extend(follower.take(paged.len() - followed.len()).await);
    for events in [paged, followed] {
        assert_no_gaps_or_repeats(&events);
        for station in 0..40 {
            let id = format!("load-{station}");
            let readings: Vec<_> = events.iter().filter(|event| event["station"] == id).cloned().collect();
            assert_eq!(ledger.check(station, ledger.now(), &readings), Ok(()));
            assert_eq!(third.classic(&id, "temperature", "average").await["readings"], readings.len());
        }
    }
}

#[tokio::test]
async fn the_feed_equals_the_ledger_though_a_node_is_killed() {
    the_feed_equals_the_ledger(Site::new()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_feed_equals_the_ledger_on_postgres() {
    let (server, mut site) = (Postgres::start(), Site::new());
    site.store = server.url();
    the_feed_equals_the_ledger(site).await;
}

#[tokio::test]
async fn falling_behind_the_retention_is_never_silent() {
    let site = Site::with_flags(&["--feed-retention", "0s", "--checkpoint-interval", "100ms"]);
    let node = site.start().await;
    let (_, old) = read_feed(&node, "", "now").await;
    let mut stalled = Listener::open(&node, "/v1/events?follow=true").await;
    // More than the sockets between the node and the follower can hold.
    record_many(&node, &"s".repeat(64), 0, 150_000).await;
    let path = format!("/v1/events?limit=1&after={old}");
    eventually("the log to be trimmed", async || (node.get(&path).await.status == 410).then_some(())).await;
    node.get(&format!("{path}&follow=true")).await.assert_error(410, "--feed-retention");

    let mut position = 0;
    let told = loop {
        let (name, data) = stalled.next().await.unwrap();
        if name == "error" {
            break data;
        }
        position += 1;
        assert_eq!(data["position"], position);
    };
    assert!(told["error"].as_str().unwrap().contains("--feed-retention"));
    assert!(stalled.next().await.is_none());
    // The upload is several rows of the log, which need not go at once.
    let is_empty = async || (node.get("/v1/events").await.json()["events"] == json!([])).then_some(());
    eventually("the rest of the log to be trimmed", is_empty).await;
}

#[tokio::test]
async fn a_cursor_that_is_ahead_of_a_restored_store_is_refused() {
    let mut site = Site::new();
    let node = site.start().await;
    node.record("a", "humidity", 1, 1.0).await;
    let (_, before) = read_feed(&node, "", "").await;
    node.stop().await;
    let run = |site: &Site, verb| {
        let output = site.command(PROGRAM).args(site.arguments(&[verb, "weather.backup"])).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    run(&site, "backup");

    let node = site.start().await;
    node.record("a", "humidity", 2, 2.0).await;
    let (_, after) = read_feed(&node, "", &before).await;
    node.stop().await;

    site.store += "-restored";
    run(&site, "restore");
    let node = site.start().await;
    node.record("a", "humidity", 3, 3.0).await;
    assert_eq!(read_feed(&node, "", &before).await.0[0]["value"], 3.0);
    node.get(&format!("/v1/events?after={after}")).await.assert_error(410, "restored");
}

#[tokio::test]
async fn streams_need_tokens_and_followers_are_limited() {
    let site = Site::with_flags(&["--token", "admin-secret-0123", "--read-token", "read-secret-01234"]);
    let node = site.start().await;
    let reader = node.with_token("read-secret-01234");
    for path in ["/v1/live", "/v1/events", "/v1/projection"] {
        node.get(path).await.assert_error(401, "token");
    }
    for order in ["pause", "resume", "rebuild"] {
        reader.post(&format!("/v1/projection/{order}"), "").await.assert_error(403, "admin");
    }
    reader.get("/v1/projection").await.assert_error(404, "--project-to");

    let mut followers = Vec::new();
    for _ in 0..64 {
        followers.push(Listener::open(&reader, "/v1/events?follow=true").await);
    }
    reader.get("/v1/events?follow=true").await.assert_error(503, "64 such streams");
    reader.get("/v1/events").await.ok();
    node.stop().await;
    assert!(followers[0].next().await.is_none());
    assert!(!followers[0].last_id.is_empty(), "a follower that saw no event can resume too");
}
