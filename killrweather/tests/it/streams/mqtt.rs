//! Against Mosquitto, with its own clients and the real rtl_433.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use serde_json::json;

use super::*;
use crate::support::{PROGRAM, eventually};

const EVENTS: &str = "rtl_433/pi/events";
/// 2024-06-01T12:00:00Z
const NOON: i64 = 1_717_243_200;

struct Mosquitto {
    process: Node,
    port: String,
    site: Site,
}

impl Mosquitto {
    async fn start() -> Self {
        Self::start_in(Site::new(), "allow_anonymous true").await
    }

    async fn start_in(site: Site, settings: &str) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
        // `user` keeps a broker that is started by root able to write here. Other users' brokers ignore it.
        let settings = format!("user root\npersistence true\nlistener {port} 127.0.0.1\n{settings}\n");
        std::fs::write(site.path().join("mosquitto.conf"), settings).unwrap();
        Self::run(site, port).await
    }

    async fn run(site: Site, port: String) -> Self {
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let process = Node::spawn(site.command("mosquitto").env("PATH", path).args(["-c", "mosquitto.conf"]));
        eventually("the broker", async || TcpStream::connect(format!("127.0.0.1:{port}")).ok()).await;
        Self { process, port, site }
    }

    /// A site whose nodes use this broker.
    fn site(&self, flags: &str) -> Site {
        let flags = format!("--mqtt mqtt://127.0.0.1:{} {flags}", self.port);
        Site::with_flags(&flags.split_whitespace().collect::<Vec<_>>())
    }

    fn send(&self, topic: &str, flags: &[&str], input: &[u8]) {
        let mut command = self.site.command("mosquitto_pub");
        command.args(["-h", "127.0.0.1", "-p", &self.port, "-q", "1", "-t", topic]).args(flags);
        let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        assert!(child.wait().unwrap().success());
    }

    fn publish(&self, topic: &str, messages: impl IntoIterator<Item = Value>) {
        self.send(topic, &["-l"], messages.into_iter().map(|it| format!("{it}\n")).collect::<String>().as_bytes());
    }

    /// Its log has a line for each message: the topic, a space and the payload.
    fn listen(&self) -> Node {
        Node::spawn(self.site.command("mosquitto_sub").args(["-h", "127.0.0.1", "-p", &self.port, "-v", "-t", "#"]))
    }
}

async fn status_when(node: &Http, field: &str, wanted: impl Into<Value>) -> Value {
    let wanted = wanted.into();
    let status = async || Some(node.get("/v1/mqtt").await.ok()).filter(|status| status[field] == wanted);
    eventually(&format!("{field} to be {wanted}"), status).await
}

async fn connected(site: &Site) -> Node {
    let node = site.start().await;
    status_when(&node, "connected", true).await;
    node
}

async fn current(node: &Http, station: &str) -> Value {
    node.get(&format!("/v1/stations/{station}/current")).await.ok()["readings"].take()
}

async fn own_shards(node: &Http) -> Vec<u32> {
    let cluster = node.get("/v1/cluster").await.ok();
    let own = cluster["members"].as_array().unwrap().iter().find(|member| member["address"] == cluster["node"]);
    own.map(|own| serde_json::from_value(own["shards"].clone()).unwrap()).unwrap_or_default()
}

async fn wait_for_readings(node: &Http, station: &str, count: usize) {
    let path = format!("/v1/stations/{station}/readings?limit=10000");
    let stored = async || node.get(&path).await.json()["readings"].as_array().map(Vec::len);
    eventually(&format!("{count} readings"), async || (stored().await == Some(count)).then_some(())).await;
}

#[tokio::test]
#[ignore = "needs Mosquitto and rtl_433"]
async fn rtl_433s_chosen_devices_are_stored_and_the_others_listed() {
    let broker = Mosquitto::start().await;
    let node =
        connected(&broker.site("--mqtt-device Acurite-5n1/A=roof --mqtt-device Fineoffset-WH65B#123=mast")).await;
    for (decoder, code) in [
        ("19", "{36}5a80b9f3c{36}5a80b9f3c{36}5a80b9f3c"),
        ("78", "{208}aaaaaaaaaa2dd4247be102493c280c0190000000000013df0000"),
        ("40", "{64}3b2d877db7e2c3ce{64}3b2d877db7e2c3ce{64}3b2d877db7e2c3ce"),
    ] {
        // Its clock is nine hours ahead of UTC, and does not say so.
        let mut radio = broker.site.command("rtl_433");
        radio.env("TZ", "JST-9").args(["-C", "customary", "-F", "json", "-R", decoder, "-y", code]);
        broker.send(EVENTS, &["-l"], &radio.output().unwrap().stdout);
    }
    let status = status_when(&node, "messages", 5).await;
    assert_eq!(["stored", "repeats", "ignored", "refused"].map(|count| &status[count]), [2, 2, 1, 0]);
    let neighbour = &status["devices"][0];
    assert_eq!((&neighbour["device"], &neighbour["station"]), (&json!("Nexus-TH/1#90"), &Value::Null));
    assert_eq!(neighbour["values"], json!({"temperature": 18.5, "humidity": 60.0}));
    assert_eq!(node.get("/v1/stations").await.ok()["stations"].as_array().unwrap().len(), 2);
    for (station, data_type, value) in [
        ("roof", "temperature", 18.5),
        ("roof", "windspeed", 4.877),
        ("mast", "windgust", 6.12),
        ("mast", "raincounter", 101.6),
    ] {
        let reading = &current(&node, station).await[data_type];
        assert!((reading["value"].as_f64().unwrap() - value).abs() < 0.002, "{data_type}: {reading}");
        let age = jiff::Timestamp::now().duration_since(reading["time"].as_str().unwrap().parse().unwrap());
        assert!(age.as_hours() == 0, "{reading}");
    }
}

#[tokio::test]
#[ignore = "needs Mosquitto"]
async fn repeats_are_one_reading_and_a_new_battery_keeps_the_history() {
    let broker = Mosquitto::start().await;
    let site = broker.site("--mqtt-device Nexus-TH/1=garden");
    let node = connected(&site).await;
    node.put("/v1/stations/garden", json!({"timezone": "Europe/Berlin"})).await.json();
    let event = |time: &str, id: u8, field: &str, value: f64| json!({"time": format!("2024-06-01 {time}"), "model": "Nexus-TH", "channel": 1, "id": id, field: value});
    broker.publish(EVENTS, ["14:00:00", "14:00:00"].map(|time| event(time, 90, "temperature_C", 10.0)));
    status_when(&node, "repeats", 1).await;
    let node = site.restart(node, true).await;
    broker.publish(
        EVENTS,
        [("14:00:01", 10.0), ("14:01:00", 13.0)].map(|(time, it)| event(time, 90, "temperature_C", it)),
    );
    let rain = [("14:02:00", 90, 50.0), ("14:03:00", 90, 50.3), ("14:04:00", 17, 0.0), ("14:05:00", 17, 0.3)];
    broker.publish(EVENTS, rain.map(|(time, id, value)| event(time, id, "rain_mm", value)));
    wait_for_readings(&node, "garden", 6).await;
    assert_eq!(node.buckets("garden", "type=temperature").await[0]["mean"], 11.5);
    assert_eq!(node.buckets("garden", "type=raincounter").await[0]["sum"], 0.6);
    assert_eq!(current(&node, "garden").await["temperature"]["time"], "2024-06-01T12:01:00Z");
}

#[tokio::test]
#[ignore = "needs Mosquitto"]
async fn bad_and_retained_messages_do_not_block_or_fake_readings() {
    let broker = Mosquitto::start().await;
    broker.send("in/old", &["-r", "-s"], br#"{"humidity": 1}"#);
    broker.send("in/dated", &["-r", "-s"], br#"{"time": 1717243200, "humidity": 2}"#);
    let node = connected(&broker.site("--mqtt-topic in/#")).await;
    broker.send("in/huge", &["-s"], &vec![b' '; 5 << 20]);
    broker.send("in/binary", &["-s"], b"\xff\x00\x1b[2J");
    broker.publish("in/unknown", [json!({"warmth": 1})]);
    // With no time, and all at once.
    broker.publish("in/burst", (0..100).map(|value| json!({"humidity": value})));
    let status = status_when(&node, "messages", 105).await;
    assert_eq!(["stored", "ignored", "refused"].map(|count| &status[count]), [101, 1, 3]);
    for (refusal, cause) in status["refusals"].as_array().unwrap().iter().zip(["warmth", "no known format", "KiB"]) {
        assert!(refusal["error"].as_str().unwrap().contains(cause), "{refusal}");
    }
    assert_eq!(node.get("/v1/stations/old").await.status, 404);
    wait_for_readings(&node, "dated", 1).await;
    wait_for_readings(&node, "burst", 100).await;
}

#[tokio::test]
#[ignore = "needs Mosquitto"]
async fn nothing_is_lost_when_the_subscriber_dies_or_the_broker_restarts() {
    let broker = Mosquitto::start().await;
    let site = broker.site("--mqtt-topic in/+");
    let mut nodes = Vec::from(three(&site).await);
    let rows = |round: i64| (0..100).map(move |row| json!({"time": NOON + round * 100 + row, "humidity": row}));
    let subscriber = async |nodes: &[Node]| {
        let find = async || {
            for (at, node) in nodes.iter().enumerate() {
                // For a moment after a move, the last owner still counts itself connected.
                if node.metric("mqtt_connected").await == 1.0 && own_shards(node).await.contains(&0) {
                    return Some(at);
                }
            }
            None
        };
        eventually("a subscriber", find).await
    };
    let at = subscriber(&nodes).await;
    let doomed = nodes.remove(at);
    broker.publish("in/a", rows(0));
    for node in &nodes {
        assert_eq!(status_when(node, "messages", 100).await["connected"], true);
        assert_eq!(node.metric("mqtt_connected").await, 0.0);
    }

    let shards = own_shards(&doomed).await;
    let shard_of = |id: &str| (murmur2::murmur2(id.as_bytes(), murmur2::KAFKA_SEED) & 0x7fff_ffff) % 100;
    let is_elsewhere = |id: &String| !shards.contains(&shard_of(id));
    let (station, forwards) =
        ((0..).map(|n| format!("s{n}")).find(is_elsewhere).unwrap(), doomed.metric("forwards_total").await);
    let topic = format!("in/{station}");
    // It receives messages, but cannot store them: the station's owner is stopped.
    nodes.iter().for_each(|node| node.signal("STOP"));
    broker.publish(&topic, rows(0));
    let is_trying =
        async || doomed.metric("forwards_total").await > forwards || doomed.metric("mqtt_messages_total").await > 100.0;
    eventually("an attempt to store", async || is_trying().await.then_some(())).await;
    doomed.kill().await;
    nodes.iter().for_each(|node| node.signal("CONT"));
    broker.publish(&topic, rows(1));
    wait_for_readings(&nodes[0], &station, 200).await;

    // These wait at the broker, through its restart.
    let away = &nodes[subscriber(&nodes).await];
    away.signal("STOP");
    broker.publish(&topic, rows(2));
    let Mosquitto { process, port, site: folder } = broker;
    process.stop().await;
    away.signal("CONT");
    status_when(&nodes[0], "connected", false).await;
    let broker = Mosquitto::run(folder, port).await;
    broker.publish(&topic, rows(3));
    wait_for_readings(&nodes[1], &station, 400).await;
}

#[tokio::test]
#[ignore = "needs Mosquitto"]
async fn current_values_are_published_for_home_assistant_and_not_taken_back() {
    let broker = Mosquitto::start().await;
    let site = broker.site("");
    let node = site.start().await;
    node.record("roof", "temperature", NOON, 18.5).await;
    node.stop().await;
    let node = start_with(&site, &["--mqtt-publish", "kw", "--mqtt-topic", "#"]).await;
    status_when(&node, "published", 1).await;
    let (listener, discovery) = (broker.listen(), "homeassistant/sensor/kw_roof_temperature/config ");
    for line in ["kw/status online\n", "kw/roof/temperature 18.5\n", discovery] {
        listener.wait_for_log(line).await;
    }
    let config: Value =
        serde_json::from_str(listener.log().lines().find_map(|it| it.strip_prefix(discovery)).unwrap()).unwrap();
    let expected = json!({
        "name": "Temperature", "unique_id": "kw_roof_temperature", "state_topic": "kw/roof/temperature",
        "availability_topic": "kw/status", "device_class": "temperature", "unit_of_measurement": "°C",
        "state_class": "measurement", "device": {"identifiers": ["kw_roof"], "name": "roof"},
    });
    assert_eq!(config, expected);

    node.record("roof", "temperature", NOON - 60, 7.5).await;
    node.put("/v1/stations/roof", json!({"name": "The roof"})).await.json();
    listener.wait_for_log("The roof").await;
    node.record("roof", "temperature", NOON + 60, 19.5).await;
    listener.wait_for_log("kw/roof/temperature 19.5\n").await;
    assert!(!listener.log().contains("7.5"));
    node.delete("/v1/stations/roof").await;
    listener.wait_for_log(&format!("{discovery}(null)\n")).await;
    listener.wait_for_log("kw/roof/temperature (null)\n").await;

    broker.publish("last", [json!({"humidity": 1})]);
    let status = status_when(&node, "stored", 1).await;
    assert!(status["refused"] == 0 && status["ignored"].as_u64() >= Some(4), "{status}");
    node.kill().await;
    listener.wait_for_log("kw/status offline\n").await;
}

#[tokio::test]
#[ignore = "needs Mosquitto"]
async fn tls_and_a_login_work_and_their_failures_name_the_flag() {
    let folder = Site::new();
    folder.issue_certificates();
    let add_user = ["-c", "-b", "users", "app@ttn", "pass word"];
    assert!(folder.command("mosquitto_passwd").args(add_user).status().unwrap().success());
    std::fs::write(folder.path().join("password"), "pass word\n").unwrap();
    let settings =
        "password_file users\ncafile ca.pem\ncertfile server.pem\nkeyfile server.key\nrequire_certificate true";
    let broker = Mosquitto::start_in(folder, settings).await;
    let certificates = "--mqtt-ca ca.pem --mqtt-cert client.pem --mqtt-key client.key";
    for (scheme, flags, expected) in [
        ("mqtt", String::new(), "mqtt[s]"),
        ("mqtts", String::new(), "--mqtt-ca"),
        ("mqtts", format!("{certificates} --mqtt-password hunter2"), "refused the login"),
        ("mqtts", format!("{certificates} --mqtt-password-file password"), "Reading rtl_433/+/events"),
    ] {
        let flags = format!("--mqtt {scheme}://app@ttn@127.0.0.1:{} {flags}", broker.port);
        let node = start_with(&broker.site, &flags.split_whitespace().collect::<Vec<_>>()).await;
        node.wait_for_log(expected).await;
        assert!(!(node.log() + &node.get("/v1/mqtt").await.text).contains("hunter2"));
        node.stop().await;
    }
}

#[tokio::test]
async fn without_a_usable_broker_the_flags_are_explained() {
    let site = Site::new();
    for (flags, cause) in [
        ("--mqtt mqtt://user:hunter2@127.0.0.1", "--mqtt-password-file"),
        ("--mqtt mqtt://127.0.0.1 --mqtt-password hunter2", "needs a user"),
        ("--mqtt mqtt://127.0.0.1 --mqtt-ca ca.pem", "mqtts://"),
        ("--mqtt mqtt://127.0.0.1 --mqtt-device Nexus-TH", "=STATION"),
        ("--mqtt mqtt://127.0.0.1 --mqtt-publish a/#", "without + or #"),
        ("--mqtt-topic a", "--mqtt <URL>"),
    ] {
        let mut node = Node::spawn(site.command(PROGRAM).args(site.arguments(&["0"])).args(flags.split(' ')));
        assert!(!node.exited().await.success());
        assert!(node.log().contains(cause) && !node.log().contains("hunter2"), "{}", node.log());
    }
    site.start().await.get("/v1/mqtt").await.assert_error(404, "--mqtt");
    let deaf = Site::with_flags(&["--mqtt=mqtt://127.0.0.1:1", "--mqtt-device=Nexus-TH=a", "--mqtt-topic=tele/#"]);
    deaf.start().await.wait_for_log("you may need --mqtt-topic 'rtl_433/+/events'").await;
}
