use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpSocket;

use super::*;
use crate::support::{TIMEOUT, eventually};

#[tokio::test]
async fn a_subscriber_gets_what_it_asked_for_from_any_owner_and_through_moves() {
    let site = Site::new();
    let (first, second) = (site.start().await, site.start().await);
    settled(&[&first, &second]).await;
    let mut all = Listener::open(&first, "/v1/live").await;
    first.record("0", "humidity", 99, 1.0).await;
    let path = "/v1/live?station=0,1,2,3,4&station=5,6,7&type=Humidity&type=wind_speed";
    let mut some = Listener::open(&first, path).await;
    assert_eq!(
        all.take(1).await,
        [json!({"station": "0", "time": "1970-01-01T00:01:39Z", "type": "humidity", "value": 1.0})]
    );

    let mut round = async |time: i64| {
        let row = |id: i32| json!({"station": id, "time": time, "humidity": id, "pressure": 1000});
        let rows = Value::from_iter((0..20).map(row));
        first.post("/v1/readings", &rows).await.ok();
        // A repeat is not stored, and so not published.
        first.post("/v1/readings", &rows).await.ok();
        let time = format!("1970-01-01T00:00:0{time}Z");
        let mut got = some.take(8).await;
        got.sort_by_key(|reading| reading["station"].to_string());
        let wanted =
            |id: i32| json!({"station": id.to_string(), "time": time, "type": "humidity", "value": f64::from(id)});
        assert_eq!(got, (0..8).map(wanted).collect::<Vec<_>>());
        assert!(all.take(40).await.iter().all(|reading| reading["time"] == time));
    };
    round(1).await;
    let third = site.start().await;
    round(2).await;
    settled(&[&first, &second, &third]).await;
    round(3).await;
    second.kill().await;
    round(4).await;

    assert_eq!(first.metric("live_subscribers").await, 2.0);
    first.get("/v1/live?type=snow").await.assert_error(400, "snow");
    first.stop().await;
    assert!(all.next().await.is_none());
}

#[tokio::test]
async fn a_slow_subscriber_holds_nobody_up_and_is_told() {
    let site = Site::new();
    let node = site.start().await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    let mut slow = socket.connect(node.url.trim_start_matches("http://").parse().unwrap()).await.unwrap();
    slow.write_all(b"GET /v1/live HTTP/1.1\r\nhost: localhost\r\n\r\n").await.unwrap();
    let mut slow = BufReader::new(slow).lines();
    assert_eq!(slow.next_line().await.unwrap().unwrap(), "HTTP/1.1 200 OK");
    let mut quick = Listener::open(&node, "/v1/live?station=quiet").await;

    // Long ids fill the sockets sooner.
    let busy = "b".repeat(64);
    for round in 0..4 {
        record_many(&node, &busy, round * 85_000, 85_000).await;
        node.record("quiet", "humidity", round as i64, 50.0).await;
        assert_eq!(quick.take(1).await[0]["station"], "quiet");
    }
    let mut read_to = async |text: &str| while !slow.next_line().await.unwrap().unwrap().contains(text) {};
    let told_and_served = async {
        read_to("event: missed").await;
        read_to(r#""station":"quiet""#).await;
    };
    tokio::time::timeout(TIMEOUT, told_and_served).await.unwrap();
    drop(slow);
    eventually("it to be forgotten", async || (node.metric("live_subscribers").await == 1.0).then_some(())).await;
}
