//! What a link does when the log cannot tell it what has changed.

use super::*;

const NO_FEED: [&str; 4] = ["--feed-retention", "0s", "--checkpoint-interval", "100ms"];

/// A harbour that pushes over a line.
async fn linked(flags: &[&str]) -> ([Site; 2], Node, Node, Line) {
    let centre_site = named("centre", &[]);
    let centre = centre_site.start().await;
    let line = Line::to(&centre).await;
    let site = named("harbour", &[&["--sync-with", &line.address], flags].concat());
    let harbour = site.start().await;
    ([site, centre_site], harbour, centre, line)
}

/// As someone who copies the files would, which leaves the store its id.
fn copy_store(from: impl AsRef<std::path::Path>, to: impl AsRef<std::path::Path>) {
    let _ = std::fs::remove_dir_all(&to);
    std::fs::create_dir(&to).unwrap();
    for file in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), to.as_ref().join(file.file_name())).unwrap();
    }
}

#[tokio::test]
async fn after_an_outage_longer_than_the_feed_only_what_differs_is_sent() {
    let (_sites, harbour, centre, line) = linked(&NO_FEED).await;
    record_many(&harbour, "roof", 0, 30_000).await;
    record_many(&harbour, "mast", 0, 5000).await;
    harbour.record("gone", "humidity", 1, 50.0).await;
    caught_up(&harbour).await;
    line.cut();
    let status = link_in_state(&harbour, "failing").await;
    assert!(status["lastError"].as_str().unwrap().contains("cannot reach") && status["caughtUp"] == false, "{status}");
    let (carried, cursor) = (link_metric(&harbour, "readings_total").await, read_feed(&harbour, "", "now").await.1);

    record_many(&harbour, "roof", 30_000, 100).await;
    harbour.record_all("roof", "temperature", &[(15_000, 99.5)]).await;
    harbour.delete("/v1/stations/roof/readings?from=100&to=200").await.ok();
    condemn(&harbour, "roof", 5).await.ok();
    assert_eq!(harbour.delete("/v1/stations/gone").await.status, 204);
    let is_trimmed = async || (harbour.get(&format!("/v1/events?after={cursor}")).await.status == 410).then_some(());
    eventually("the log to be trimmed", is_trimmed).await;
    assert!(link(&harbour).await["lagSeconds"].as_f64().unwrap() > 0.0);
    line.lead_to(&centre);
    caught_up(&harbour).await;
    for id in ["roof", "mast", "gone"] {
        assert_eq!(contents(&centre, id).await, contents(&harbour, id).await, "{id}");
    }
    assert_eq!(values(&centre, "roof").await.len(), 30_000);
    let carried = link_metric(&harbour, "readings_total").await - carried;
    assert!((101.0..2500.0).contains(&carried), "{carried}");
}

#[tokio::test]
async fn a_home_that_has_lost_its_disk_gets_everything_back() {
    let ([site, _centre_site], harbour, centre, line) = linked(&["--sync-prefix", "h-"]).await;
    harbour.record("roof", "temperature", 1, 1.0).await;
    assert_eq!(harbour.delete("/v1/stations/roof").await.status, 204);
    change_everything(&harbour, 1000).await;
    harbour.record("idle", "humidity", 1, 50.0).await;
    caught_up(&harbour).await;
    let before = contents(&harbour, "roof").await;
    harbour.kill().await;
    std::fs::remove_dir_all(&site.store).unwrap();

    line.cut();
    let harbour = site.start().await;
    harbour.record("roof", "humidity", 90_000, 77.0).await;
    line.lead_to(&centre);
    caught_up(&harbour).await;
    let mut expected = before.clone();
    expected["readings"] =
        format!("{}1970-01-02T01:00:00Z,humidity,77.0\n", before["readings"].as_str().unwrap()).into();
    assert_eq!(contents(&harbour, "roof").await, expected);
    assert_eq!(contents(&centre, "h-roof").await, expected);
    assert_eq!(values(&harbour, "idle").await, [50.0]);
    harbour.record("idle", "humidity", 2, 51.0).await;
    caught_up(&harbour).await;
    assert_eq!(values(&centre, "h-idle").await, [50.0, 51.0]);
}

#[tokio::test]
async fn a_home_restored_from_an_old_backup_catches_up_and_erases_nothing() {
    let ([site, _centre_site], harbour, centre, line) = linked(&[]).await;
    let (backup, stations) = (site.path().join("backup"), ["busy", "idle", "restarted"]);
    for id in stations {
        harbour.record_all(id, "temperature", &[(1, 1.0), (2, 2.0), (3, 3.0)]).await;
    }
    harbour.stop().await;
    copy_store(&site.store, &backup);
    let harbour = site.start().await;
    for id in stations {
        harbour.record_all(id, "temperature", &[(2, 2.5), (4, 4.0)]).await;
        harbour.delete(&format!("/v1/stations/{id}/readings?from=3&to=4")).await.ok();
        harbour.put(&format!("/v1/stations/{id}"), json!({"name": "Later"})).await.ok();
    }
    caught_up(&harbour).await;
    harbour.stop().await;
    copy_store(&backup, &site.store);

    line.cut();
    let harbour = site.start().await;
    harbour.record_all("restarted", "temperature", &[(5, 5.0)]).await;
    let harbour = site.restart(harbour, true).await;
    harbour.record_all("restarted", "temperature", &[(6, 6.0)]).await;
    harbour.record_all("busy", "temperature", &[(5, 5.0)]).await;
    line.lead_to(&centre);
    caught_up(&harbour).await;
    for node in [&harbour, &centre] {
        assert_eq!(values(node, "idle").await, [1.0, 2.5, 4.0]);
        assert_eq!(values(node, "busy").await, [1.0, 2.5, 4.0, 5.0]);
        // After two starts the home cannot tell that it is the older, so it keeps all that either side has.
        assert_eq!(values(node, "restarted").await, [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]);
        for id in stations {
            assert_eq!(contents(node, id).await["name"], "Later", "{id}");
        }
    }
}

#[tokio::test]
async fn a_centre_that_has_lost_its_disk_is_filled_again() {
    let ([_site, centre_site], harbour, centre, line) = linked(&[]).await;
    change_everything(&harbour, 1000).await;
    caught_up(&harbour).await;
    centre.kill().await;
    std::fs::remove_dir_all(&centre_site.store).unwrap();
    let centre = centre_site.start().await;
    line.lead_to(&centre);
    caught_up(&harbour).await;
    assert_eq!(contents(&centre, "roof").await, contents(&harbour, "roof").await);
}

#[tokio::test]
async fn what_expires_at_one_site_stays_at_the_other_and_is_not_copied_back() {
    let ([site, _centre_site], harbour, centre, line) = linked(&["--sync", "both"]).await;
    let now = jiff::Timestamp::now().as_second();
    for (node, id) in [(&harbour, "roof"), (&centre, "tower")] {
        node.record_all(id, "temperature", &[(1, 1.0), (2, 2.0), (now, 3.0)]).await;
    }
    caught_up(&harbour).await;
    harbour.put("/v1/retention", json!({"keep": "30d"})).await.ok();
    for id in ["roof", "tower"] {
        eventually("expiry", async || (values(&harbour, id).await == [3.0]).then_some(())).await;
    }
    // A deletion travels even though its readings are gone here.
    harbour.delete("/v1/stations/roof/readings?from=2&to=3").await.ok();
    caught_up(&harbour).await;
    harbour.put("/v1/retention", json!({"keep": null})).await.ok();

    // The centre is never told of this change, so the link has to compare.
    line.cut();
    harbour.record_all("roof", "temperature", &[(now, 4.0)]).await;
    harbour.stop().await;
    let harbour = start_with(&site, &NO_FEED).await;
    eventually("the log to be trimmed", async || {
        harbour.get("/v1/events").await.ok()["events"].as_array()?.is_empty().then_some(())
    })
    .await;
    line.lead_to(&centre);
    caught_up(&harbour).await;
    assert_eq!((values(&harbour, "roof").await, values(&centre, "roof").await), (vec![4.0], vec![1.0, 4.0]));
    assert_eq!((values(&harbour, "tower").await, values(&centre, "tower").await), (vec![3.0], vec![1.0, 2.0, 3.0]));
}

#[tokio::test]
async fn a_read_token_is_enough_to_pull_a_correction_by_comparing() {
    let harbour_site = named("harbour", &[&NO_FEED[..], &["--token", "a", "--read-token", "r"]].concat());
    let (node, line) = (harbour_site.start().await, Line::new().await);
    let (harbour, token) = (node.with_token("a"), harbour_site.path().join("token"));
    std::fs::write(&token, "r").unwrap();
    let site = named(
        "centre",
        &["--sync-with", &line.address, "--sync", "pull", "--sync-token-file", token.to_str().unwrap()],
    );
    let centre = site.start().await;
    line.lead_to(&harbour);
    harbour.record_all("roof", "temperature", &[(1, 1.0), (2, 2.0)]).await;
    caught_up(&centre).await;
    line.cut();
    harbour.record_all("roof", "temperature", &[(1, 1.5)]).await;
    eventually("the log to be trimmed", async || {
        harbour.get("/v1/events").await.ok()["events"].as_array()?.is_empty().then_some(())
    })
    .await;
    line.lead_to(&harbour);
    caught_up(&centre).await;
    assert_eq!(values(&centre, "roof").await, [1.5, 2.0]);
}

#[tokio::test]
async fn an_older_copy_does_not_undo_what_a_newer_one_gave_back() {
    let (sites, lines) = ([named("newer", &[]), named("older", &[])], [Line::new().await, Line::new().await]);
    let site = named("harbour", &["--sync-with", &lines[0].address, "--sync-with", &lines[1].address]);
    let (newer, older, harbour) = tokio::join!(sites[0].start(), sites[1].start(), site.start());
    let has = async |node: &Http, expected: &[f64]| {
        eventually("the readings", async || (values(node, "roof").await == expected).then_some(())).await
    };
    lines[0].lead_to(&newer);
    lines[1].lead_to(&older);
    harbour.record_all("roof", "temperature", &[(1, 1.0), (2, 2.0)]).await;
    caught_up(&harbour).await;
    lines[1].cut();
    harbour.record_all("roof", "temperature", &[(1, 1.5)]).await;
    harbour.delete("/v1/stations/roof/readings?from=2&to=3").await.ok();
    has(&newer, &[1.5]).await;
    harbour.kill().await;
    std::fs::remove_dir_all(&site.store).unwrap();
    let harbour = site.start().await;
    has(&harbour, &[1.5]).await;
    let is_done = async || (harbour.get("/v1/sites").await.ok()["links"][0]["caughtUp"] == true).then_some(());
    eventually("the first link", is_done).await;
    lines[1].lead_to(&older);
    caught_up(&harbour).await;
    caught_up(&harbour).await;
    for node in [&harbour, &newer, &older] {
        assert_eq!(values(node, "roof").await, [1.5]);
    }
}
