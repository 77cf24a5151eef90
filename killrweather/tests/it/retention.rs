//! Readings that expire.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::support::{Http, Site, eventually};

const DAY: i64 = 86_400;

async fn count(node: &Http, station: &str) -> usize {
    node.readings(station, "limit=10000").await.len()
}

#[tokio::test]
async fn a_dry_run_counts_and_the_policy_then_reaches_idle_stations_on_every_node() {
    let site = Site::with_flags(&["--passivate-after", "100ms", "--checkpoint-interval", "100ms"]);
    let ((process, [a, b, c]), now) = (site.start_three().await, jiff::Timestamp::now().as_second());
    // Half a day off the limit, so that the count does not depend on when it is taken.
    let days: Vec<_> = (0..1000).map(|day| (now - DAY / 2 - day * DAY, 1.0)).collect();
    for station in 0..12 {
        a.record_all(&station.to_string(), "humidity", &days).await;
    }
    a.record("young", "humidity", now, 1.0).await;
    a.record("old", "humidity", 1, 1.0).await;
    assert_eq!(a.get("/v1/retention").await.ok(), json!({"keep": null}));
    let counted = b.put("/v1/retention?dryRun=true", json!({"keep": "400d"})).await.ok();
    assert_eq!((&counted["readings"], &counted["stations"]), (&json!(12 * 600 + 1), &json!(13)));
    assert_eq!((&a.get("/v1/retention").await.ok()["keep"], count(&a, "0").await), (&json!(null), 1000));
    for bad in [json!({}), json!({"keep": 400}), json!(["1d"])] {
        a.put("/v1/retention", bad).await.assert_error(400, "400d");
    }
    for bad in ["0d", "a year", "2y", "6M", "6m"] {
        a.put("/v1/retention", json!({"keep": bad})).await.assert_error(400, "months and years as days");
    }

    let cursor = a.get("/v1/events?after=now").await.ok()["next"].as_str().unwrap().to_owned();
    assert_eq!(b.put("/v1/retention", json!({"keep": "400d"})).await.ok()["keep"], "400d");
    let is_done = async || (c.get("/v1/retention?dryRun=true").await.ok()["readings"] == 0).then_some(());
    eventually("expiry", is_done).await;
    assert_eq!(a.get(&format!("/v1/events?after={cursor}")).await.ok()["events"], json!([]), "expiry is no deletion");

    let node = site.restart(process, true).await;
    assert_eq!(node.get("/v1/retention").await.ok()["keep"], "400d");
    assert_eq!([count(&node, "11").await, count(&node, "young").await, count(&node, "old").await], [400, 1, 0]);
    let reason = "older than the retention limit";
    let rows = json!([{"station": "new", "time": now, "humidity": 5}, {"station": "new", "time": 5, "humidity": 5}]);
    let reply = node.post("/v1/readings", rows).await;
    assert_eq!(
        (reply.status, &reply.json()["stored"], &reply.json()["rejected"][0]["index"]),
        (422, &json!(1), &json!(1))
    );
    assert!(reply.text.contains(reason), "{}", reply.text);
    node.post("/weather/new", json!({"eventTime": 5, "dataType": "humidity", "value": 5}))
        .await
        .assert_error(400, reason);
    let lines = format!("w,station=new humidity=5 5\nw,station=new humidity=6 {}", now + 1);
    node.post("/write?precision=s", lines).await.assert_error(400, reason);
    assert_eq!(count(&node, "new").await, 2);

    node.put("/v1/retention", json!({"keep": null})).await.ok();
    node.record("new", "humidity", 5, 5.0).await;
}

#[tokio::test]
async fn readings_go_on_expiring_beside_writes_and_give_their_disk_back() {
    let site = Site::with_flags(&["--feed-retention", "0s", "--checkpoint-interval", "200ms", "--quality", "off"]);
    let (node, mut chance) = (site.start().await, StdRng::seed_from_u64(3));
    // Random values, so that they do not compress.
    let lines =
        (0..60_000).map(|second| format!("w,station=a humidity={} {second}\n", chance.random_range(0.0..100.0)));
    assert_eq!(node.post("/write?precision=s", lines.collect::<String>()).await.status, 204);
    assert!(site.stored_bytes() > 450_000, "{}", site.stored_bytes());
    node.put("/v1/retention", json!({"keep": "2s"})).await.ok();
    eventually("the files to shrink", async || (site.stored_bytes() < 300_000).then_some(())).await;

    let write = async || node.post("/v1/readings", json!({"station": "a", "humidity": 1})).await.ok();
    write().await;
    eventually("a later sweep", async || {
        write().await;
        (node.metric("readings_expired_total").await > 60_000.0).then_some(())
    })
    .await;
}
