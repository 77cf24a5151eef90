//! The fog as its users run it, against mock nodes.

mod mock;
mod process;

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::time::Duration;

use mock::Mock;
use process::Fog;
use tempfile::TempDir;

/// Readings that one station takes in a round.
const TYPES: usize = 13;

/// Asserts that each station has every reading of `rounds` rounds, in order and evenly spaced.
fn assert_complete(mock: &Mock, stations: usize, rounds: usize, spacing: i64) {
    assert_eq!(mock.stored().len(), stations * rounds * TYPES);
    for times in mock.times().values() {
        assert_eq!(*times, (0..rounds as i64).map(|round| times[0] + round * spacing).collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn stations_report_round_robin_with_a_time_for_each_round() {
    let (even, odd) = (Mock::started(), Mock::started());
    let arguments = format!("{} localhost:{} --stations 5 --count 4 --interval 0s", even.port, odd.port);
    Fog::start(&arguments).exits(0, "sent 260, retried 0, refused 0, waiting 0, latency p50").await;
    assert_eq!((even.stations(), odd.stations()), (vec![2, 4], vec![1, 3, 5]));
    assert_complete(&even, 2, 4, 1);
    assert_complete(&odd, 3, 4, 1);
    assert!(odd.node().writes.iter().all(|&(_, is_classic, _)| is_classic));
}

#[tokio::test]
async fn thousands_of_stations_travel_in_batches_that_shrink_to_fit() {
    let mock = Mock::started();
    mock.node().largest_batch = Some(300);
    Fog::start(&format!("{} --stations 2000 --count 1 --batch 500", mock.port)).exits(0, "sent 26000,").await;
    assert_complete(&mock, 2000, 1, 0);
    let node = mock.node();
    assert!((301..=500).contains(&node.writes.iter().map(|&(_, _, readings)| readings).max().unwrap()));
    assert!(node.writes.len() < 200);
}

#[tokio::test]
async fn history_comes_first_and_follows_the_seed() {
    let backfill = async |seed| {
        let mock = Mock::started();
        Fog::start(&format!("{} --stations 1 --count 1 --backfill 1d --seed {seed}", mock.port)).exits(0, "").await;
        let times = &mock.times()[&1];
        assert!(times.len() == 145 && times.is_sorted() && times[143] - times[0] == 143 * 600_000);
        let classic: Vec<bool> = mock.node().writes.iter().map(|&(_, is_classic, _)| is_classic).collect();
        assert_eq!(classic, [vec![false], vec![true; TYPES]].concat());
        mock.stored()
    };
    let (first, again, other) = (backfill(5).await, backfill(5).await, backfill(6).await);
    let midday = &first[72 * TYPES..][..TYPES];
    assert!(midday.iter().all(|entry| again.contains(entry)));
    assert!(!midday.iter().all(|entry| other.contains(entry)));
}

#[tokio::test]
async fn started_before_the_cluster_it_waits_and_a_full_buffer_loses_nothing() {
    let mut mock = Mock::stopped();
    let fog = Fog::start(&format!("{} --stations 2 --count 10 --interval 10ms --buffer 52", mock.port));
    fog.says("Waiting for the cluster").await;
    fog.says("The buffer is full (--buffer 52)").await;
    fog.says("waiting 52, latency none; waiting for the cluster").await;
    mock.start();
    fog.exits(0, "Pauses for a full buffer").await;
    assert_complete(&mock, 2, 10, 10);
}

#[tokio::test]
async fn a_dead_endpoints_stations_report_to_another() {
    let (dead, alive) = (Mock::stopped(), Mock::started());
    let fog = Fog::start(&format!("{} {} --stations 4 --count 3 --interval 5ms", dead.port, alive.port));
    fog.exits(0, &format!("{} is unavailable", dead.url())).await;
    assert_complete(&alive, 4, 3, 5);
}

#[tokio::test]
async fn it_leaves_a_frozen_node_for_a_learned_one_and_returns() {
    let (home, learned, leaving) = (Mock::started(), Mock::started(), Mock::started());
    let members = vec![(home.url(), "up"), (learned.url(), "up"), (leaving.url(), "leaving")];
    (home.node().members, learned.node().members) = (members.clone(), members);
    let fog = Fog::start(&format!("{} --stations 1 --interval 200ms", home.port));
    fog.says(&format!("Learned of {}", learned.url())).await;

    home.node().is_frozen = true;
    fog.until(|| learned.stored().len() >= 2 * TYPES).await;
    let before = home.stored().len();
    home.node().is_frozen = false;
    fog.until(|| home.stored().len() >= before + 2 * TYPES).await;
    drop(fog);

    assert!(leaving.node().writes.is_empty());
    let moved = learned.stored();
    home.node().ledger.extend(moved);
    home.node().ledger.sort_by_key(|entry| entry.time);
    // The kill may have cut the last round short.
    let last = home.node().ledger.last().unwrap().time;
    home.node().ledger.retain(|entry| entry.time < last);
    assert_complete(&home, 1, home.times()[&1].len(), 200);
}

#[tokio::test]
async fn direct_sends_each_station_to_one_owner_in_order_and_elsewhere_if_that_is_dead() {
    for mode in ["--seed 1", "--batch 100"] {
        let [given, first, second] = [(); 3].map(|()| Mock::started());
        let run = async |owners: [&Mock; 2]| {
            given.node().members = owners.map(|owner| (owner.url(), "up")).into();
            given.node().shards = vec![vec![0], vec![1, 9999]];
            for owner in owners {
                let given = given.node();
                let mut owner = owner.node();
                (owner.members, owner.shards) = (given.members.clone(), given.shards.clone());
            }
            let arguments = format!("{} --direct --stations 40 --count 3 --interval 1ms {mode}", given.port);
            Fog::start(&arguments).exits(0, "sent 1560,").await;
        };
        run([&first, &second]).await;
        let share = first.stations().len();
        assert!((10..=30).contains(&share) && given.stored().is_empty());
        assert_complete(&first, share, 3, 1);
        assert_complete(&second, 40 - share, 3, 1);

        run([&Mock::stopped(), &second]).await;
        assert_eq!(given.stations(), first.stations());
    }
}

#[tokio::test]
async fn stations_are_registered_and_a_refusal_costs_no_reading() {
    let mock = Mock::started();
    let start = |more| Fog::start(&format!("{} --stations 60 --batch 1000 {more}", mock.port));
    mock.node().refuses_entries = true;
    let output = start("--count 1").exits(0, "sent 780,").await;
    assert!(output.contains("cannot be registered") && output.contains("may only record"), "{output}");
    mock.node().refuses_entries = false;
    start("--count 0").exits(0, "sent 0,").await;
    assert!(mock.node().entries.is_empty());
    start("--count 1").exits(0, "Stations registered: 60").await;
    assert!(mock.node().entries.keys().copied().eq(1..=60));
}

#[tokio::test]
async fn faults_spoil_one_sensor_at_each_of_five_stations_for_the_last_hours() {
    let run = async |more| {
        let mock = Mock::started();
        let output = Fog::start(&format!("{} --stations 8 --count 0 {more}", mock.port)).exits(0, "").await;
        (mock.stored(), output)
    };
    let ((broken, output), (healthy, _)) = (run("--faults").await, run("--backfill 2d").await);
    assert!(output.contains("Station 4 (Luxembourg) is broken: its thermometer is stuck"), "{output}");
    let healthy: HashSet<_> = healthy.iter().map(|entry| format!("{entry:?}")).collect();
    let spoiled: Vec<_> = broken.iter().filter(|entry| !healthy.contains(&format!("{entry:?}"))).collect();
    let sensors: BTreeSet<_> = spoiled.iter().map(|entry| (entry.station, entry.data_type.as_str())).collect();
    let expected = [(1, "temperature"), (2, "humidity"), (3, "dewpoint"), (4, "temperature"), (5, "temperature")];
    assert_eq!(sensors, expected.into());
    assert_eq!(spoiled.iter().filter(|entry| entry.station == 5).count(), 48);
}

#[tokio::test]
async fn retry_after_is_honoured() {
    let mock = Mock::started();
    mock.node().busy_for = 2;
    let output = Fog::start(&format!("{} --stations 1 --count 1", mock.port)).exits(0, "sent 13, retried 2,").await;
    assert!(output.contains("overloaded"), "{output}");
    assert_complete(&mock, 1, 1, 0);
    assert!(mock.node().writes[..3].windows(2).all(|pair| pair[1].0 - pair[0].0 >= Duration::from_secs(1)));
}

#[tokio::test]
async fn refused_readings_are_reported_and_fail_a_count() {
    for mode in ["--seed 1", "--batch 1000"] {
        let mock = Mock::started();
        mock.node().refused_station = Some(2);
        let fog = Fog::start(&format!("{} --stations 8 --count 2 --interval 1ms {mode}", mock.port));
        let output = fog.exits(1, "sent 182, retried 0, refused 26, waiting 0").await;
        assert!(output.contains("unwelcome station"), "{output}");
        assert_complete(&mock, 7, 2, 1);
    }
}

#[tokio::test]
async fn the_spool_survives_a_kill_and_admits_one_fog() {
    let (mut mock, spool) = (Mock::stopped(), TempDir::new().unwrap());
    let port = mock.port;
    let start = |more| Fog::start_with(&format!("{port} {more} --spool"), |command| command.arg(spool.path()));
    let killed = start("--stations 3 --count 5 --interval 10ms");
    killed.says("waiting 195,").await;
    start("--count 0").exits(1, "another fog is using the spool").await;
    drop(killed);

    mock.start();
    start("--count 0").exits(0, "Recovered 195 readings").await;
    assert_complete(&mock, 3, 5, 10);
    start("--count 0").exits(0, "sent 0,").await;
}

#[tokio::test]
async fn a_missing_token_stops_the_fog_and_costs_no_spooled_reading() {
    let (mock, folder) = (Mock::started(), TempDir::new().unwrap());
    mock.node().token = Some("s3cret");
    fs::write(folder.path().join("token"), "s3cret\n").unwrap();
    let start = |more, variable| {
        let arguments = format!("{} --stations 1 --spool spool {more}", mock.port);
        Fog::start_with(&arguments, |command| command.current_dir(&folder).env("KILLRWEATHER_TOKEN", variable))
    };
    start("--interval 1h", "").exits(1, "give --token").await;
    for output in [
        start("--count 0 --token s3cret", "").exits(0, "sent 13,").await,
        start("--count 1 --token-file token", "stale").exits(0, "sent 13,").await,
        start("--count 1", "s3cret").exits(0, "sent 13,").await,
        start("--help", "s3cret").exits(0, "KILLRWEATHER_TOKEN").await,
    ] {
        assert!(!output.contains("s3cret"), "{output}");
    }
}

#[tokio::test]
async fn https_trusts_only_the_given_ca() {
    let (mut mock, folder) = (Mock::stopped(), TempDir::new().unwrap());
    fs::write(folder.path().join("ours.pem"), mock.start_tls()).unwrap();
    fs::write(folder.path().join("other.pem"), Mock::stopped().start_tls()).unwrap();
    let start = |ca| {
        let arguments = format!("{} --stations 1 --count 1 --ca {ca}", mock.port);
        Fog::start_with(&arguments, |command| command.current_dir(&folder))
    };
    start("other.pem").says("invalid peer certificate").await;
    assert!(mock.stored().is_empty());
    start("ours.pem").exits(0, "sent 13,").await;
}

#[tokio::test]
async fn loopback_needs_neither_system_certificates_nor_the_proxy() {
    let (mock, proxy, empty) = (Mock::started(), Mock::stopped(), TempDir::new().unwrap());
    let fog = Fog::start_with(&format!("{} --stations 1 --count 1", mock.port), |command| {
        command.env("SSL_CERT_DIR", empty.path()).env("SSL_CERT_FILE", empty.path().join("none"));
        command.env("HTTP_PROXY", proxy.url()).env("NO_PROXY", "").env("no_proxy", "")
    });
    fog.exits(0, "sent 13,").await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_signal_ends_with_a_summary() {
    let (mock, stopped) = (Mock::started(), Mock::stopped());
    let fog = Fog::start(&format!("{} --stations 1 --interval 1h", mock.port));
    fog.until(|| mock.stored().len() == TYPES).await;
    fog.signal("INT");
    fog.exits(0, "readings/s): sent 13,").await;

    let fog = Fog::start(&format!("{} --stations 1 --count 1", stopped.port));
    fog.says("waiting 13,").await;
    fog.signal("TERM");
    fog.exits(1, "13 unsent readings are lost").await;
}

#[tokio::test]
async fn bad_options_name_the_cause() {
    let mock = Mock::started();
    for (arguments, code, cause) in [
        ("--stations 0", 2, "--stations"),
        ("--batch 0", 2, "--batch"),
        ("--interval 3", 2, "write 500ms, 3s"),
        ("--backfill 100years", 2, "30years at most"),
        ("70000", 1, "bad endpoint \"70000\""),
        ("--token-file absent", 1, "cannot read --token-file"),
        ("--token a\nb", 1, "one line"),
        ("--ca Cargo.toml", 1, "no PEM certificate"),
        ("--spool Cargo.toml", 1, "give --spool a writable folder"),
    ] {
        Fog::start(&format!("{} {arguments}", mock.port)).exits(code, cause).await;
    }
}
