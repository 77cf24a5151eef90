//! Too many clients, too slow and too large, each against a node whose memory is capped.

use std::io::Write;

use futures_util::future::join_all;
use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::support::{Http, Node, PROGRAM, Reply, Site, TIMEOUT, connect, eventually, raw};

/// Each test sends or asks for well over this.
const CAP_KIB: usize = 320 << 10;

/// An allocation beyond the cap ends the process.
async fn capped(site: &Site) -> Node {
    let mut command = site.command("sh");
    command.args(["-c", &format!(r#"ulimit -d {CAP_KIB} && exec "$@""#), "sh", PROGRAM]).args(site.arguments(&["0"]));
    // Each thread's stack counts against the cap.
    Node::spawn(command.env("TOKIO_WORKER_THREADS", "2")).online().await
}

async fn assert_well(node: &Node) {
    let reading = r#"{"eventTime":1,"dataType":"uvindex","value":1}"#;
    let record =
        async || Reply::try_to(Http::new(&node.url).request(Method::POST, "/weather/well").body(reading)).await;
    eventually("a reading to be taken", async || record().await.ok().filter(|reply| reply.status == 202)).await;
}

#[tokio::test]
async fn connections_over_the_limit_are_told_to_come_back() {
    let site = Site::with_flags(&["--max-connections", "50"]);
    let node = capped(&site).await;
    let held = join_all((0..50).map(|_| connect(&node))).await;
    for refusal in join_all((0..100).map(|_| raw(&node, b"GET /healthz HTTP/1.1\r\n\r\n"))).await {
        assert!(refusal.starts_with("HTTP/1.1 503") && refusal.contains("retry-after: 1"), "{refusal}");
    }
    drop(held);
    assert_well(&node).await;
}

#[tokio::test]
async fn slow_and_endless_requests_are_cut_off() {
    let site = Site::new();
    let node = capped(&site).await;
    let endless = [b"GET / HTTP/1.1\r\nX: ".as_slice(), &[b'x'; 1 << 20]].concat();
    assert!(raw(&node, &endless).await.starts_with("HTTP/1.1 431"));
    let (headers, body, ()) = tokio::join!(
        join_all((0..200).map(|_| raw(&node, b"GET /healthz HTTP/1.1\r\nHo"))),
        raw(&node, b"POST /weather/1 HTTP/1.1\r\nContent-Length: 99\r\n\r\n{"),
        assert_well(&node),
    );
    assert!(headers.iter().all(String::is_empty), "each was closed with no answer");
    assert!(body.starts_with("HTTP/1.1 408") && body.contains("too slowly"), "{body}");
}

#[tokio::test]
#[ignore = "leaves a connection idle for over a minute"]
async fn an_idle_connection_outlasts_a_load_balancers_minute() {
    let site = Site::new();
    let node = site.start().await;
    let mut stream = connect(&node).await;
    for idle_seconds in [0, 62] {
        tokio::time::sleep(std::time::Duration::from_secs(idle_seconds)).await;
        let mut reply = [0; 1024];
        stream.write_all(b"GET /ping HTTP/1.1\r\n\r\n").await.unwrap();
        assert!(stream.read(&mut reply).await.unwrap() > 0 && reply.starts_with(b"HTTP/1.1 204"));
    }
}

#[tokio::test]
async fn bodies_that_decompress_to_too_much_are_refused() {
    let site = Site::new();
    let node = capped(&site).await;
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&vec![b' '; 4 << 20]).unwrap();
    let gigabyte = gzip.finish().unwrap().repeat(256);
    let send =
        |path| Reply::to(node.request(Method::POST, path).header("content-encoding", "gzip").body(gigabyte.clone()));
    // With more cores, more of them are inflated at once than there is room for.
    let verdict = async |path| {
        eventually("room for the body", async || Some(send(path).await).filter(|reply| reply.status != 503)).await
    };
    for reply in join_all(["/v1/readings", "/write"].repeat(2).into_iter().map(verdict)).await {
        reply.assert_error(413, "too large");
    }
    assert_well(&node).await;
}

#[tokio::test]
async fn more_bodies_than_there_is_room_for_get_503() {
    let site = Site::new();
    let node = capped(&site).await;
    let head = b"POST /write HTTP/1.1\r\nContent-Length: 16000000\r\n\r\n";
    let unfinished = [head.as_slice(), &vec![b'\n'; 15_000_000]].concat();
    let (mut held, mut refused) = (Vec::new(), 0);
    for _ in 0..40 {
        let mut stream = connect(&node).await;
        let _ = stream.write_all(&unfinished).await;
        held.push(stream);
    }
    assert_well(&node).await;
    for mut stream in held {
        let mut reply = String::new();
        let _ = stream.shutdown().await;
        let _ = timeout(TIMEOUT, stream.read_to_string(&mut reply)).await.unwrap();
        refused += usize::from(
            reply.starts_with("HTTP/1.1 503") && reply.contains("retry-after") && reply.contains("overloaded"),
        );
    }
    assert!(refused >= 30, "{refused}");
}

#[tokio::test]
async fn replies_that_nobody_reads_cannot_fill_memory() {
    let site = Site::new();
    let node = capped(&site).await;
    node.record_all("a", "pressure", &(0..20_000).map(|second| (second, 1e-7 / 3.0)).collect::<Vec<_>>()).await;
    // Two to a connection, so that the kernel's buffers cannot take them all.
    let large = b"GET /v1/stations/a/summary?type=pressure&every=1s HTTP/1.1\r\n\r\n".repeat(2);
    let mut held = Vec::new();
    let refusal = eventually("a refusal", async || {
        let (mut stream, mut status) = (connect(&node).await, [0; 12]);
        stream.write_all(&large).await.unwrap();
        stream.read_exact(&mut status).await.unwrap();
        held.push(stream);
        (&status != b"HTTP/1.1 200").then_some(status)
    });
    assert_eq!(&refusal.await, b"HTTP/1.1 503");
    assert_well(&node).await;
}
