//! How readings that come a few at a time are packed, with chunks of the real size.

use serde_json::json;

use crate::support::Site;

/// More than the checkpoint at a stop merges before they are due.
const STATIONS: i64 = 260;
/// More than a station's record holds.
const MINUTES: i64 = 260;

#[tokio::test]
async fn short_chunks_that_a_node_leaves_are_merged_later_and_nothing_is_lost() {
    let site = Site::with_flags(&["--checkpoint-interval", "1h"]);
    let mut chunks = Vec::new();
    for round in 0..4 {
        let node = site.start().await;
        let line = |station, minute| format!("w,station={station} humidity={} {}\n", minute % 100, minute * 60);
        let minutes = round * MINUTES..(round + 1) * MINUTES;
        let lines = minutes.flat_map(|minute| (0..STATIONS).map(move |station| line(station, minute)));
        assert_eq!(node.post("/write?precision=s", lines.collect::<String>()).await.status, 204);
        node.stop().await;
        let store = rusqlite::Connection::open(format!("{}/weather.db", site.store)).unwrap();
        chunks.push(store.query_row("SELECT count(*) FROM chunks", [], |row| row.get::<_, i64>(0)).unwrap());
    }
    assert!(chunks[1] > STATIONS && chunks[2] > STATIONS, "no merge was put off: {chunks:?}");
    assert_eq!(chunks[3], STATIONS, "one chunk for each, once their readings have reached 1,024");

    let node = site.start().await;
    let sum: i64 = (0..4 * MINUTES).map(|minute| minute % 100).sum();
    for station in 0..STATIONS {
        let buckets = node.buckets(&station.to_string(), "type=humidity&every=hour&fields=count,sum").await;
        let total =
            |field: &str| json!(buckets.iter().map(|bucket| bucket[field].as_f64().unwrap() as i64).sum::<i64>());
        assert_eq!([total("count"), total("sum")], [4 * MINUTES, sum], "station {station}");
    }
}
