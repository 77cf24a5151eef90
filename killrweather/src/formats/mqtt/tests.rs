use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::testing::seeded;

const ARRIVAL: &str = "2025-01-01T00:00:00Z";
const NOON: &str = "2024-06-01T12:00:00Z";

fn routes(topics: &[&str], devices: &[&str]) -> Routes {
    Routes {
        topics: topics.iter().map(|rule| rule.parse().unwrap()).collect(),
        devices: devices.iter().map(|rule| rule.parse().unwrap()).collect(),
        publish: Some("kw".into()),
    }
}

fn receive(routes: &Routes, topic: &str, payload: &str, retained: bool) -> Result<Report, Invalid> {
    let arrival = Stamp::parse(ARRIVAL, None).unwrap().time();
    read(routes, &Message { topic, payload: payload.as_bytes(), retained, arrival })
}

/// As `station time type=value …`, with the types in alphabetical order.
fn shown(report: &Report) -> String {
    let station = |(station, readings, _): &(StationId, Vec<Reading>, _)| {
        let mut values: Vec<_> = readings.iter().map(|it| format!("{}={}", it.data_type, it.value)).collect();
        values.sort();
        let time = report.local_time.map_or(readings[0].stamp.time().to_string(), |local| local.to_string());
        format!("{station} {time} {}", values.join(" "))
    };
    report.stations.iter().map(station).collect::<Vec<_>>().join("; ")
}

fn any_topic(topic: &str, payload: impl ToString) -> String {
    let routes = routes(&["#"], &["M=radio"]);
    match receive(&routes, topic, &payload.to_string(), false) {
        Ok(report) => shown(&report) + &report.refusal.map(|cause| format!(" ! {cause}")).unwrap_or_default(),
        Err(cause) => format!("! {cause}"),
    }
}

#[test]
fn rtl_433s_suffix_is_the_unit() {
    let event = |mut fields: Value| {
        (fields["model"], fields["time"]) = ("M".into(), "1717243200".into());
        any_topic("rtl_433/pi/events", fields).replace(&format!("radio {NOON} "), "")
    };
    for (fields, expected) in [
        (json!({"temperature_F": 65.3, "wind_avg_km_h": 17.556}), "temperature=18.5 windspeed=4.8767"),
        (
            json!({"wind_max_mi_h": 10, "rain_in": 0.1, "rain_rate_in_h": 1}),
            "raincounter=2.54 rainrate=25.4 windgust=4.4704",
        ),
        (
            json!({"pressure_kPa": 97.5, "uv": 1234, "uvi": 3, "light_klx": 1.5}),
            "illuminance=1500 stationpressure=975 uvindex=3",
        ),
        (json!({"temperature_2_C": 1, "humidity_2": 2, "humidity": 3}), "humidity.2=2 humidity=3 temperature.2=1"),
        (json!({"wind_avg_m_s": 0, "wind_dir_deg": 90, "battery_mV": 1500}), "batteryvoltage=1.5 windspeed=0"),
        (json!({"humidity": 5, "temperature": 18}), r#"humidity=5 ! "temperature" has no unit that is known"#),
        (json!({"humidity": 5, "rain_F": 18}), r#"humidity=5 ! "rain_F" has no unit that is known"#),
        (json!({"humidity": 255, "temperature_C": 1}), r#"temperature=1 ! "humidity" is impossible: 255.0 %"#),
    ] {
        assert_eq!(event(fields), expected);
    }
}

#[test]
fn rtl_433s_times_are_read_in_every_form() {
    for (time, expected) in [
        ("2024-06-01 14:00:00", "2024-06-01T14:00:00"),
        ("2024-06-01T14:00:00+0200", NOON),
        ("2024-06-01 14:00:00.250000+0200", "2024-06-01T12:00:00.25Z"),
        ("1717243200.500000", "2024-06-01T12:00:00.5Z"),
        ("@2.000000s", ARRIVAL),
        ("1970-01-01T00:00:12", ARRIVAL),
    ] {
        let event = json!({"time": time, "model": "M", "humidity": 1});
        assert_eq!(any_topic("radio", event), format!("radio {expected} humidity=1"));
    }
}

#[test]
fn only_chosen_devices_are_stored_and_the_closest_rule_wins() {
    let devices = ["nexus-th=any", "Nexus-TH/1#7=exact", "Nexus-TH/1=garden/2"];
    let routes = routes(&["gateway/Bresser/#=bresser", "#=never"], &devices);
    for (topic, model, channel, id, expected) in [
        ("events", "Nexus-TH", 1, 90, "garden humidity.2=1"),
        ("events", "Nexus-TH", 1, 7, "exact humidity=1"),
        ("events", "Nexus-TH", 2, 7, "any humidity=1"),
        ("events", "Bresser", 1, 7, ""),
        ("gateway/Bresser/1/7", "Bresser", 1, 7, "bresser humidity=1"),
    ] {
        let event = json!({"model": model, "channel": channel, "id": id, "humidity": 1});
        let report = receive(&routes, topic, &event.to_string(), false).unwrap();
        assert_eq!(shown(&report).replace(&format!(" {ARRIVAL}"), ""), expected);
        assert_eq!(report.radio.unwrap().device.to_string(), format!("{model}/{channel}#{id}"));
    }
}

#[test]
fn weewx_and_ecowitt_are_read_by_their_own_tables() {
    let packet = json!({"dateTime": "1717243200.0", "usUnits": "16.0", "outTemp": "20.0", "rain_cm": "0.254"});
    assert_eq!(any_topic("weather/loop", packet), format!("weather {NOON} precipitation=2.54 temperature=20"));
    let expected = format!("A1B2 {NOON} raincounter=12.7 temperature=20");
    assert_eq!(any_topic("ecowitt/A1B2", "PASSKEY=X&dateutc=2024-06-01+12:00:00&tempf=68.0&dailyrainin=0.5"), expected);
    let raw = json!({"dateutc": "2024-06-01 12:00:00", "model": "GW2000A", "tempf": 68, "dailyrainin": "0.5"});
    assert_eq!(any_topic("ecowitt/A1B2", raw), expected);
    assert!(any_topic("ecowitt/A1B2", json!({"temp": 68, "baromrel": 30})).contains("--raw-data"));
}

#[test]
fn tasmotas_chips_become_channels() {
    let mut message = json!({
        "Time": "2024-06-01T14:00:00",
        "BME280": {"Temperature": 68, "Pressure": 750},
        "DS18B20-2": {"Id": "01", "Temperature": 32},
        "ESP32": {"Temperature": 120},
        "SHT3X": {"Temperature": 50, "Humidity": null},
        "TempUnit": "F",
        "PressureUnit": "mmHg",
    });
    let expected = "shed 2024-06-01T14:00:00 stationpressure=999.9179";
    assert_eq!(
        any_topic("tele/shed/SENSOR", &message),
        format!("{expected} temperature.2=0 temperature.3=10 temperature=20")
    );
    message["TempUnit"].take();
    assert!(any_topic("tele/shed/SENSOR", &message).starts_with(&format!("{expected} ! ")));
}

#[test]
fn zigbee2mqtt_and_the_things_stack_are_in_our_units() {
    let message = json!({"pressure": 975.6, "battery": 90, "illuminance": 30000, "illuminance_lux": 1000});
    let expected = format!("Kuche-Nord-1 {ARRIVAL} illuminance=1000 stationpressure=975.6");
    assert_eq!(any_topic("zigbee2mqtt/Küche Nord/1", message), expected);
    let uplink = |payload: Value| {
        let message = json!({"end_device_ids": {"device_id": "roof"}, "received_at": NOON, "uplink_message": payload});
        any_topic("v3/app@ttn/devices/roof/up", message)
    };
    let normalized = json!([{"air": {"temperature": 18.5, "location": "indoor"}, "rain": {"cumulative": 12.7}}]);
    let expected = format!("roof {NOON} indoortemperature=18.5 raincounter=12.7");
    assert_eq!(uplink(json!({"normalized_payload": normalized})), expected);
    assert!(uplink(json!({"decoded_payload": {"temperature": 65}})).contains("normalizeUplink"));
}

#[test]
fn our_own_json_is_for_the_station_that_it_or_its_topic_names() {
    let routes = routes(&["one=given", "sensors/+/data"], &[]);
    for (topic, payload, expected) in [
        ("one", r#"{"humidity": 1}"#, format!("given {ARRIVAL}")),
        (
            "sensors/roof/data",
            r#"{"eventTime": 1717243200, "dataType": "humidity", "value": 1}"#,
            format!("roof {NOON}"),
        ),
        ("one", r#"[{"station": "own", "time": 1717243200, "humidity": 1}]"#, format!("own {NOON}")),
    ] {
        assert_eq!(shown(&receive(&routes, topic, payload, false).unwrap()), format!("{expected} humidity=1"));
    }
}

#[test]
fn a_retained_message_counts_only_if_it_has_a_time() {
    let count = |payload: &str| receive(&routes(&["#"], &["M=a"]), "a", payload, true).unwrap().stations.len();
    for (timeless, time) in [
        (r#"{"humidity":1"#, r#","time":1717243200"#),
        (r#"{"humidity":1,"linkquality":9"#, r#","last_seen":1717243200000"#),
        (r#"{"humidity":1,"model":"M""#, r#","time":"2024-06-01 14:00:00""#),
        (r#"{"humidity":1,"tempf":50"#, r#","dateutc":"2024-06-01 14:00:00""#),
    ] {
        assert_eq!([count(&format!("{timeless}}}")), count(&format!("{timeless}{time}}}"))], [0, 1], "{timeless}");
    }
}

#[test]
fn what_is_not_a_record_is_ignored_or_explained() {
    for topic in ["kw/roof/temperature.2", "kw/status", "homeassistant/sensor/a/config", "zigbee2mqtt/bridge/info"] {
        assert_eq!(any_topic(topic, r#"{"temperature": 1}"#), "", "{topic}");
    }
    assert_eq!(any_topic("zigbee2mqtt/lamp", r#"{"state": "ON"}"#), "");
    assert_eq!(any_topic("cleared", ""), "");
    assert!(any_topic("weather/outTemp_F", "68.0").contains("no known format"));
    assert!(any_topic("a", "{oops").contains("malformed JSON"));
    assert!(any_topic("a", " ".repeat(MAX_PAYLOAD_BYTES + 1)).contains("over 256 KiB"));
}

#[test]
fn bad_rules_are_refused() {
    for rule in ["", "a/#/b", "a+=b", "a=b c", "a=b/0"] {
        assert!(rule.parse::<TopicRule>().is_err(), "{rule}");
    }
    for rule in ["Nexus-TH", "=a", "M/=a", "M#=a", "M=", "M=a/100"] {
        assert!(rule.parse::<DeviceRule>().is_err(), "{rule}");
    }
}

#[test]
fn stations_that_differ_get_different_sensors() {
    let topic = |id: &str| home_assistant::discovery_topic("kw", &id.parse().unwrap(), DataType::TEMPERATURE);
    assert_eq!(topic("roof-1"), "homeassistant/sensor/kw_roof-1_temperature/config");
    assert!(topic("a.b") != topic("a:b") && topic("a.b") != topic("a-b") && !topic("a.b:c").contains(['.', ':']));
}

fn any_json() -> impl Strategy<Value = Value> {
    let names = "model|id|time|Time|dateTime|usUnits|outTemp|tempf|dateutc|end_device_ids|device_id|uplink_message|\
                 normalized_payload|air|temperature(_[0-9]{0,3}_?[CF]?)?|Temperature|TempUnit|X-[0-9]{1,3}|battery|rain_mm";
    let text = "M|C|9999-12-31 23:59:59|2024-06-01 14:00:00|1e999|[0-9]{1,2}|\\PC{0,4}";
    let leaf =
        prop_oneof![any::<f64>().prop_map(Value::from), (0..20).prop_map(Value::from), text.prop_map(Value::from)];
    leaf.prop_recursive(4, 40, 8, move |inner| {
        let object = prop::collection::btree_map(names, inner.clone(), 0..8).prop_map(|fields| json!(fields));
        prop_oneof![4 => object, 1 => prop::collection::vec(inner, 0..3).prop_map(Value::from)]
    })
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn whatever_comes_only_finite_values_are_taken(payload in any_json(), topic in "[a-z/é]{1,8}") {
        let report = receive(&routes(&["#"], &["M=a"]), &topic, &payload.to_string(), false).unwrap_or_default();
        prop_assert!(report.stations.iter().flat_map(|(_, readings, _)| readings).all(|it| it.value.is_finite()));
    }
}
