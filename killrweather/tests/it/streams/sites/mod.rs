//! Links between sites, each of which is a real process.

mod random;
mod repair;

use serde_json::json;

use super::*;
use crate::support::{Line, PROGRAM, eventually};

fn named(name: &str, flags: &[&str]) -> Site {
    Site::with_flags(&[&["--site", name], flags].concat())
}

async fn restart_with(site: &Site, node: Node, flags: &[&str]) -> Node {
    node.stop().await;
    start_with(site, flags).await
}

async fn link(node: &Http) -> Value {
    node.get("/v1/sites").await.ok()["links"][0].clone()
}

async fn caught_up(node: &Http) {
    eventually("the links to catch up", async || {
        let status = node.get("/v1/sites").await.ok();
        status["links"].as_array().unwrap().iter().all(|link| link["caughtUp"] == true).then_some(())
    })
    .await;
}

async fn link_in_state(node: &Http, state: &str) -> Value {
    eventually(&format!("a link that is {state}"), async || Some(link(node).await).filter(|it| it["state"] == state))
        .await
}

/// All of a station that travels. Values are compared as the text that they are served in, which is exact.
async fn contents(node: &Http, id: &str) -> Value {
    let entry = node.get(&format!("/v1/stations/{id}")).await;
    let readings =
        node.get(&format!("/v1/stations/{id}/readings?format=csv")).await.text.replace(&format!("\n{id},"), "\n");
    let mut flags =
        node.get(&format!("/v1/network/flags?station={id}")).await.ok()["flags"].as_array().unwrap().clone();
    flags.retain(|flag| flag["check"] == "manual");
    let verdicts: Vec<_> =
        flags.iter().map(|flag| json!([flag["type"], flag["first"], flag["last"], flag["why"]])).collect();
    json!({"status": entry.status, "name": entry.json()["name"], "verdicts": verdicts, "readings": readings})
}

async fn ids(node: &Http) -> Vec<String> {
    let page = node.get("/v1/stations").await.ok();
    page["stations"].as_array().unwrap().iter().map(|station| station["id"].as_str().unwrap().to_owned()).collect()
}

async fn values(node: &Http, id: &str) -> Vec<f64> {
    node.readings(id, "").await.iter().map(|reading| reading["value"].as_f64().unwrap()).collect()
}

async fn condemn(node: &Http, id: &str, second: i64) -> crate::support::Reply {
    let verdict = json!({"type": "temperature", "first": second, "last": second + 1, "verdict": "bad", "why": "sun"});
    node.post(&format!("/v1/stations/{id}/flags"), verdict).await
}

/// The sum over a node's links.
async fn link_metric(node: &Http, name: &str) -> f64 {
    let (text, prefix) = (node.get("/metrics").await.text, format!("killrweather_site_link_{name}{{"));
    text.lines().filter_map(|line| line.strip_prefix(&prefix)?.rsplit(' ').next()?.parse::<f64>().ok()).sum()
}

/// One of each kind of change, at seconds from `at`.
async fn change_everything(node: &Http, at: i64) {
    record_many(node, "roof", at as usize, 3000).await;
    node.record_all("roof", "temperature", &[(at + 5, 0.1 + 0.2)]).await;
    node.record("roof", "temperature", at + 6, -0.0).await;
    node.delete(&format!("/v1/stations/roof/readings?from={}&to={}", at + 10, at + 20)).await.ok();
    node.put("/v1/stations/roof", json!({"name": format!("Roof {at}")})).await.ok();
    node.put(&format!("/v1/types/tide{at}"), json!({"unit": "cm", "kind": "gauge"})).await.ok();
    node.record_all("roof", &format!("tide{at}"), &[(at, 170.0)]).await;
    condemn(node, "roof", at + 30).await.ok();
}

#[tokio::test]
async fn a_link_copies_history_then_follows_and_the_copy_takes_no_writes() {
    let (centre_site, mut site) = (named("centre", &[]), Site::new());
    let (centre, harbour) = tokio::join!(centre_site.start(), site.start());
    change_everything(&harbour, 1000).await;
    harbour.post("/v1/stations/roof/key", "").await.ok();
    harbour.record("gone", "humidity", 1, 50.0).await;
    site.flags = ["--site", "harbour", "--sync-with", &centre.url].map(String::from).into();
    let harbour = site.restart(harbour, false).await;
    caught_up(&harbour).await;
    assert_eq!(contents(&centre, "roof").await, contents(&harbour, "roof").await);
    let entry = centre.get("/v1/stations/roof").await.ok();
    assert_eq!((&entry["home"], &entry["hasKey"]), (&json!("harbour"), &json!(false)));
    assert_eq!(harbour.get("/v1/stations/roof").await.ok()["home"], "harbour");

    // The first copy gave the stations versions, for which the link compares them once more. That must be over, or the
    // comparison may bring the result of the next changes, and not each of them.
    caught_up(&harbour).await;
    let starts = [read_feed(&harbour, "", "now").await.1, read_feed(&centre, "", "now").await.1];
    change_everything(&harbour, 9000).await;
    assert_eq!(harbour.delete("/v1/stations/gone").await.status, 204);
    caught_up(&harbour).await;
    assert_eq!(contents(&centre, "roof").await, contents(&harbour, "roof").await);
    assert_eq!(contents(&centre, "roof").await["verdicts"].as_array().unwrap().len(), 2);
    assert_eq!(ids(&centre).await, ["roof"]);
    centre.put("/v1/stations/gone/home", json!({"home": "centre"})).await.ok();
    centre.record("gone", "humidity", 1, 50.0).await;
    let mut feeds = Vec::new();
    for (node, start) in [&harbour, &centre].into_iter().zip(starts) {
        let events = read_feed(node, "station=roof", &start).await.0;
        feeds
            .push(Vec::from_iter(events.iter().map(|it| json!([it["kind"], it["type"], it["value"], it["protocol"]]))));
    }
    let first_difference = feeds[0].iter().zip(&feeds[1]).enumerate().find(|(_, (home, copy))| home != copy);
    assert_eq!((first_difference, feeds[0].len()), (None, feeds[1].len()), "each change comes once, and in order");
    assert!(feeds[0].len() > 3000);

    let refusal = "its home is harbour";
    centre.post("/v1/readings", json!({"station": "roof", "humidity": 1})).await.assert_error(409, refusal);
    centre.put("/v1/stations/roof", json!({})).await.assert_error(409, refusal);
    centre.delete("/v1/stations/roof").await.assert_error(409, refusal);
    centre.delete("/v1/stations/roof/readings?from=0&to=now").await.assert_error(409, refusal);
    condemn(&centre, "roof", 1).await.assert_error(409, refusal);
    std::fs::write(
        site.path().join("two.csv"),
        "station,time,humidity\nroof,2024-06-01T10:00Z,5\nown,2024-06-01T10:00Z,5",
    )
    .unwrap();
    let import = site.command(PROGRAM).args(["import", "two.csv", "--url", &centre.url]).output().unwrap();
    let said = String::from_utf8(import.stderr).unwrap();
    assert!(!import.status.success() && said.contains(refusal) && said.contains("are stored"), "{said}");
    assert_eq!(values(&centre, "own").await, [5.0]);
    assert_eq!(contents(&centre, "roof").await, contents(&harbour, "roof").await);
}

#[tokio::test]
async fn two_stations_of_one_id_are_reported_and_a_prefix_keeps_them_apart() {
    let centre_site = named("centre", &[]);
    let centre = centre_site.start().await;
    let mut site = named("harbour", &["--sync-with", &centre.url, "--sync", "both", "--sync-stations", "r*,m?st"]);
    centre.record("roof", "temperature", 1, 1.0).await;
    centre.put("/v1/types/level", json!({"unit": "m", "kind": "gauge"})).await.ok();
    let flags = std::mem::take(&mut site.flags);
    let harbour = site.start().await;
    harbour.put("/v1/types/level", json!({"unit": "cm", "kind": "gauge"})).await.ok();
    for id in ["roof", "mast", "shed"] {
        harbour.record(id, "temperature", 2, 2.0).await;
    }
    harbour.record("mast", "level", 2, 250.0).await;
    site.flags = flags;
    let harbour = site.restart(harbour, false).await;
    let status = eventually("the conflicts", async || {
        Some(link(&harbour).await).filter(|it| it["conflicts"]["roof"].is_string())
    })
    .await;
    assert!(status["conflicts"]["roof"].as_str().unwrap().contains("--sync-prefix"), "{status}");
    assert!(status["conflicts"]["type level"].as_str().unwrap().contains("never change"), "{status}");
    assert_eq!((&status["state"], &status["caughtUp"]), (&json!("conflict"), &json!(false)));
    eventually("the other station", async || (values(&centre, "mast").await == [2.0]).then_some(())).await;
    assert_eq!([values(&centre, "roof").await, values(&harbour, "roof").await], [[1.0], [2.0]]);

    site.flags.extend(["--sync-prefix", "r-"].map(String::from));
    let harbour = site.restart(harbour, false).await;
    eventually("the copies", async || {
        ([values(&centre, "r-roof").await, values(&harbour, "r-roof").await] == [[2.0], [1.0]]).then_some(())
    })
    .await;
    eventually("the link to rest", async || (link(&harbour).await["lagSeconds"] == 0.0).then_some(())).await;
    assert_eq!(ids(&centre).await, ["mast", "r-mast", "r-roof", "roof"]);
    assert_eq!(ids(&harbour).await, ["mast", "r-roof", "roof", "shed"]);
}

#[tokio::test]
async fn a_link_needs_the_token_and_the_authority_and_says_which() {
    let tls = ["--tls-cert", "server.pem", "--tls-key", "server.key", "--allow-http"];
    let centre_site = named("centre", &[&tls[..], &["--write-token", "w", "--read-token", "r"]].concat());
    centre_site.issue_certificates();
    let centre = centre_site.start().await;
    let (mut site, ca) = (named("harbour", &["--sync-with", &centre.url]), centre_site.path().join("ca.pem"));
    let mut harbour = site.start().await;
    harbour.record("roof", "temperature", 1, 1.0).await;
    for (remedy, flags, token) in [
        ("--sync-ca", &["--sync-ca", ca.to_str().unwrap()][..], ""),
        ("give --sync-token-file", &["--sync-token-file", "token"], "r"),
        ("with the write token", &[], "w"),
    ] {
        let names_remedy = |link: &Value| link["lastError"].as_str().is_some_and(|error| error.contains(remedy));
        let status = eventually(remedy, async || Some(link(&harbour).await).filter(names_remedy)).await;
        assert_eq!(status["caughtUp"], false);
        std::fs::write(site.path().join("token"), token).unwrap();
        site.flags.extend(flags.iter().map(ToString::to_string));
        harbour = site.restart(harbour, false).await;
    }
    caught_up(&harbour).await;
    let plain = Http::new(&centre.url.replace("https", "http")).with_token("r");
    assert_eq!(values(&plain, "roof").await, [1.0]);
    plain.post("/v1/sites/exchange", "nonsense").await.assert_error(400, "no message of a KillrWeather site");

    for (flags, remedy) in [
        (&["--sync-with", "http://127.0.0.1:1"][..], "--site"),
        (&["--site", "a b"], "bad site name"),
        (&["--site", "a", "--sync-with", "http://u:secret@127.0.0.1:1"], "--sync-token-file"),
        (&["--site", "a", "--sync-with", "127.0.0.1:1", "--sync-prefix", "a/"], "bad --sync-prefix"),
    ] {
        let output = site.command(PROGRAM).arg("0").args(flags).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(remedy) && !said.contains("secret"), "{said}");
    }
}

#[tokio::test]
async fn a_link_runs_on_one_node_and_survives_its_death() {
    let harbour_site = named("harbour", &[]);
    let harbour = harbour_site.start().await;
    let site = named("centre", &["--sync-with", &harbour.url, "--sync", "pull"]);
    let mut nodes = Vec::from(three(&site).await);
    record_many(&harbour, "roof", 0, 100).await;
    for node in &nodes {
        caught_up(node).await;
    }
    let runner = eventually("one node to run the link", async || {
        let ups = futures_util::future::join_all(nodes.iter().map(|node| link_metric(node, "up"))).await;
        ups.iter().position(|up| *up == 1.0).filter(|_| ups.iter().sum::<f64>() == 1.0)
    })
    .await;
    nodes.remove(runner).kill().await;
    record_many(&harbour, "roof", 100, 100).await;
    caught_up(&nodes[0]).await;
    assert_eq!(contents(&nodes[1], "roof").await, contents(&harbour, "roof").await);
    assert_eq!(read_feed(&nodes[0], "", "").await.0.len(), 200);
}

#[tokio::test]
async fn a_moved_home_records_and_the_other_copies_follow_it() {
    let sites = [named("head", &[]), named("centre", &[]), named("harbour", &[])];
    let head = sites[0].start().await;
    let centre = start_with(&sites[1], &["--sync-with", &head.url]).await;
    let harbour = start_with(&sites[2], &["--sync-with", &centre.url]).await;
    harbour.record("roof", "temperature", 1, 1.0).await;
    caught_up(&harbour).await;
    caught_up(&centre).await;
    harbour.kill().await;

    centre.put("/v1/stations/none/home", json!({"home": "centre"})).await.assert_error(404, "no station");
    assert_eq!(centre.put("/v1/stations/roof/home", json!({"home": "centre"})).await.ok()["home"], "centre");
    centre.record("roof", "temperature", 2, 2.0).await;
    caught_up(&centre).await;
    assert_eq!(values(&head, "roof").await, [1.0, 2.0]);
    assert_eq!(head.get("/v1/stations/roof").await.ok()["home"], "centre");

    // The old home turns up after all. It is told, and once it gives way, its last readings are not lost.
    let both = ["--sync-with", &centre.url, "--sync", "both"];
    let harbour = start_with(&sites[2], &both).await;
    harbour.record("roof", "temperature", 3, 3.0).await;
    link_in_state(&harbour, "conflict").await;
    centre.record("other", "temperature", 9, 9.0).await;
    centre.delete("/v1/stations/roof/readings?from=1&to=2").await.ok();
    harbour.record("roof", "temperature", 4, 4.0).await;
    // Never into another station than the one that was moved.
    harbour.put("/v1/stations/roof/home", json!({"home": "centre", "id": "other"})).await.ok();
    let harbour = restart_with(&sites[2], harbour, &both).await;
    let is_refused = |link: Value| link["conflicts"]["other"].as_str()?.contains("move it again").then_some(());
    eventually("the refusal", async || is_refused(link(&harbour).await)).await;
    assert_eq!(values(&centre, "other").await, [9.0]);
    harbour.put("/v1/stations/roof/home", json!({"home": "centre"})).await.ok();
    let harbour = restart_with(&sites[2], harbour, &both).await;
    for node in [&centre, &harbour, &head] {
        eventually("all readings", async || (values(node, "roof").await == [2.0, 3.0, 4.0]).then_some(())).await;
    }
    caught_up(&harbour).await;
}
