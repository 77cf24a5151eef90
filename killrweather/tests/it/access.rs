//! Tokens, upload keys, TLS, and pages from other origins.

use reqwest::Method;
use serde_json::json;

use crate::support::{Http, Node, PROGRAM, Reply, Site, eventually, raw};

const READING: &str = r#"{"eventTime":1,"dataType":"temperature","value":1}"#;

#[tokio::test]
async fn listening_beyond_loopback_needs_a_token() {
    let site = Site::new();
    std::fs::write(site.path().join("empty"), "\n").unwrap();
    for (flags, cause) in [
        (&["0", "--bind", "0.0.0.0"][..], "give --token or --token-file, or --insecure"),
        (&["0", "--allow-origin", "*"], "would let any web page write"),
        (&["0", "--token", ""], "a token must be"),
        (&["0", "--token-file", "empty"], "is empty"),
    ] {
        let mut refused = Node::spawn(site.command(PROGRAM).args(site.arguments(flags)));
        assert_eq!(refused.exited().await.code(), Some(1));
        assert!(refused.log().contains(cause), "{}", refused.log());
    }
}

#[tokio::test]
async fn a_read_token_that_is_the_admin_token_too_is_warned_of() {
    let site = Site::with_flags(&["--token", "hunter2", "--read-token", "hunter2"]);
    let node = site.start().await;
    node.wait_for_log("One token has the roles Read and Admin").await;
    assert!(!node.log().contains("hunter2"));
}

#[tokio::test]
async fn every_route_but_the_public_ones_needs_a_token() {
    let site = Site::with_flags(&["--token", "admin"]);
    let node = site.start().await;
    let mut open = Vec::new();
    for (path, methods) in node.get("/openapi.json").await.ok()["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let method: Method = method.to_uppercase().parse().unwrap();
            let url = path.replace(['{', '}'], "") + if path.ends_with(".php") { "?ID=a" } else { "" };
            for client in [node.http.clone(), node.with_token("admim")] {
                let status =
                    client.request(method.clone(), &url).body("w,station=a humidity=1").send().await.unwrap().status();
                open.extend((status != 401).then(|| path.clone()));
            }
        }
    }
    open.dedup();
    open.retain(|path| path != "/");
    assert_eq!(open, ["/health", "/healthz", "/openapi.json", "/ping", "/readyz"]);
}

#[tokio::test]
async fn each_token_has_its_reach() {
    let site = Site::with_flags(&["--token-file", "admins", "--write-token", "writer", "--read-token", "reader"]);
    std::fs::write(site.path().join("admins"), "old\r\nnew\r\n").unwrap();
    let node = site.start().await;
    for (token, expected) in [
        ("reader", [200, 403, 403, 403, 403]),
        ("writer", [200, 202, 200, 403, 403]),
        ("new", [200, 202, 200, 200, 204]),
    ] {
        let client = node.with_token(token);
        let replies = [
            client.get("/weather/a?type=temperature&function=average").await,
            client.post("/weather/a", READING).await,
            client.put("/v1/stations/a", "{}").await,
            client.post("/v1/stations/a/key", "").await,
            client.delete("/v1/stations/a").await,
        ];
        assert_eq!(replies.map(|reply| reply.status), expected, "{token}");
    }
    node.with_token("writer").post("/v1/cluster/leave", "").await.assert_error(403, "admin token");
}

#[tokio::test]
async fn an_upload_key_writes_its_own_station_and_nothing_else() {
    let site = Site::with_flags(&["--token", "admin", "--log-level", "trace"]);
    let node = site.start().await;
    let key = node.with_token("admin").post("/v1/stations/mine/key", "").await.ok()["key"].as_str().unwrap().to_owned();
    node.kill().await;
    let mut node = site.start().await;
    let (admin, holder) = (node.with_token("admin"), node.with_token(&key));
    for (station, expected) in [("mine", [202, 200, 204, 200, 200]), ("other", [401, 401, 400, 401, 401])] {
        let replies = [
            holder.post(&format!("/weather/{station}"), READING).await,
            holder.post("/v1/readings", json!({"station": station, "time": 2, "humidity": 1})).await,
            node.post(
                &format!("/write?u=x&p={key}"),
                format!("w,station=mine uvindex=1\nw,station={station} uvindex=1"),
            )
            .await,
            node.get(&format!("/weatherstation/updateweatherstation?ID={station}&PASSWORD={key}&tempf=1")).await,
            node.post(&format!("/data/report/{station}/{key}"), "tempf=1").await,
        ];
        assert_eq!(replies.each_ref().map(|reply| reply.status), expected, "{station}");
        assert!(replies.iter().all(|reply| !reply.text.contains(&key)));
    }
    assert_eq!(holder.get("/v1/stations/mine").await.status, 401);
    assert_eq!(holder.put("/v1/stations/mine", "{}").await.status, 401);
    assert_eq!(admin.get("/v1/stations/other").await.status, 404);

    assert_eq!(admin.delete("/v1/stations/mine/key").await.status, 204);
    let revoked = node.get(&format!("/weatherstation/updateweatherstation.php?ID=mine&PASSWORD={key}&tempf=1")).await;
    assert!(revoked.status == 401 && revoked.text.starts_with("INVALIDPASSWORDID|"), "{revoked:?}");
    eventually("the refusal to show", async || {
        admin.get("/v1/stations/mine").await.text.contains("key was wrong").then_some(())
    })
    .await;

    let commits = admin.metric("commit_duration_seconds_count").await;
    for _ in 0..50 {
        assert_eq!(holder.post("/weather/mine", READING).await.status, 401);
    }
    assert!(admin.metric("commit_duration_seconds_count").await < commits + 15.0, "refusals must not fill the log");

    node.signal("TERM");
    node.exited().await;
    let stored = std::fs::read(site.path().join("store/weather.db")).unwrap();
    assert!(!node.log().contains(&key) && !String::from_utf8_lossy(&stored).contains(&key));
}

#[tokio::test]
async fn a_page_from_another_origin_cannot_use_a_node_without_tokens() {
    let site = Site::new();
    let node = site.start().await;
    node.record("a", "humidity", 1, 1.0).await;
    let foreign = [
        ("origin", "https://example.com"),
        ("origin", "null"),
        ("origin", "http://127.0.0.1:1"),
        ("referer", "http://example.com/page"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("host", "rebound.example.com"),
    ];
    for (name, value) in foreign {
        let remedy = if name == "host" { "--token" } else { "--allow-origin" };
        for (method, path) in [
            (Method::POST, "/weather/a"),
            (Method::GET, "/weatherstation/updateweatherstation.php?ID=a&tempf=1"),
            (Method::DELETE, "/v1/stations/a"),
            (Method::POST, "/v1/cluster/leave"),
        ] {
            Reply::to(node.request(method, path).header(name, value).body(READING)).await.assert_error(403, remedy);
        }
    }
    assert_eq!(node.readings("a", "").await.len(), 1);
    let own = node.request(Method::POST, "/weather/a").header("origin", &node.url).body(READING);
    assert_eq!(Reply::to(own).await.status, 202);
    assert_eq!(Http::new(&node.url.replace("127.0.0.1", "localhost")).get("/healthz").await.status, 200);
}

#[tokio::test]
async fn a_page_of_an_allowed_origin_can_use_the_api() {
    const PAGE: &str = "https://example.com";
    let allowed = |reply: &Reply| reply.headers.get("access-control-allow-origin").is_some_and(|origin| origin == PAGE);
    let from = |origin, request: reqwest::RequestBuilder| {
        Reply::to(request.header("origin", origin).header("sec-fetch-site", "cross-site"))
    };
    let site = Site::with_flags(&["--allow-origin", PAGE]);
    let node = site.start().await;
    let reply = from(PAGE, node.request(Method::POST, "/weather/a").body(READING)).await;
    assert!(reply.status == 202 && allowed(&reply), "{reply:?}");
    from("https://example.org", node.request(Method::GET, "/v1/stations")).await.assert_error(403, "--allow-origin");

    let site = Site::with_flags(&["--allow-origin", PAGE, "--read-token", "a+b"]);
    let node = site.start().await;
    let preflight = node.request(Method::OPTIONS, "/v1/stations/a").header("access-control-request-method", "PUT");
    let reply = from(PAGE, preflight.header("access-control-request-headers", "authorization")).await;
    assert!(reply.status == 200 && allowed(&reply), "{reply:?}");
    assert_eq!(reply.headers["access-control-allow-headers"], "authorization");
    let reply = from(PAGE, node.request(Method::GET, "/v1/stations")).await;
    assert!(reply.status == 401 && allowed(&reply), "the page can read why it was refused: {reply:?}");
    let reply = from("https://example.org", node.with_token("a+b").request(Method::GET, "/v1/stations")).await;
    assert!(!reply.headers.contains_key("access-control-allow-origin"));

    for (path, status) in [
        ("/v1/live?access_token=a%2Bb&station=a", 200),
        ("/v1/live?access_token=a+b", 200),
        ("/v1/live?access_token=wrong", 401),
        ("/v1/stations?access_token=a+b", 401),
    ] {
        assert_eq!(node.request(Method::GET, path).send().await.unwrap().status(), status, "{path}");
    }
}

#[tokio::test]
async fn one_port_serves_https_and_plain_http_where_that_is_allowed() {
    let site = Site::with_flags(&["--tls-cert", "server.pem", "--tls-key", "server.key"]);
    let client = site.issue_certificates();
    let plain = |node: &Node| Http::new(&node.url.replace("https:", "http:"));
    let node = site.start().await;
    plain(&node).post("/weather/a", READING).await.assert_error(403, "--allow-http");
    node.stop().await;

    let node = site.start_with(&["0", "--allow-http"]).await;
    plain(&node).record("a", "humidity", 1, 1.0).await;
    assert_eq!(Http { client, ..node.http.clone() }.readings("a", "").await.len(), 1);
}

#[tokio::test]
async fn tls_covers_http_the_peer_link_and_the_subcommands() {
    let site = Site::with_flags(&[
        "--token",
        "admin",
        "--tls-cert",
        "server.pem",
        "--tls-key",
        "server.key",
        "--tls-ca",
        "ca.pem",
    ]);
    let trusting = site.issue_certificates();
    let nodes = [site.start().await, site.start().await];
    let [a, b] = nodes.each_ref().map(|node| Http { client: trusting.clone(), ..node.with_token("admin") });
    assert!(a.url.starts_with("https://"));
    eventually("the second node's shards", async || (b.metric("shards").await == 50.0).then_some(())).await;
    for station in 0..20 {
        a.record(&station.to_string(), "humidity", 1, 1.0).await;
        assert_eq!(b.classic(&station.to_string(), "humidity", "average").await["readings"], 1);
    }
    assert!(a.metric("forwards_total").await > 0.0);

    // In the clear, the cluster port would open with its greeting.
    let cluster_port = Http::new(&format!("http://{}", a.get("/v1/cluster").await.ok()["node"].as_str().unwrap()));
    assert!(!raw(&cluster_port, b"hello, hello").await.contains("KWPL"));

    let status = |flags: &[&str]| site.command(PROGRAM).args(["status", "--url", &a.url]).args(flags).output().unwrap();
    assert!(String::from_utf8_lossy(&status(&["--ca", "ca.pem", "--token", "admin"]).stdout).contains("coordinator"));
    assert!(String::from_utf8_lossy(&status(&["--ca", "ca.pem"]).stderr).contains("give --token"));
    assert!(String::from_utf8_lossy(&status(&["--token", "admin"]).stderr).contains("--ca"));
}
