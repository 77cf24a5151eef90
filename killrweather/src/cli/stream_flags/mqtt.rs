//! The server's flags for MQTT.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use tracing::warn;

use crate::formats::mqtt::{DeviceRule, Routes, TopicRule};
use crate::streams::mqtt::{Broker, Settings};

const RTL_433_TOPIC: &str = "rtl_433/+/events";
const MAX_PREFIX_BYTES: usize = 200;

#[derive(clap::Args)]
#[command(next_help_heading = "MQTT")]
#[group(id = "mqtt-flags", requires = "mqtt")]
pub struct Args {
    /// The MQTT broker: `mqtt[s]://[USER@]HOST[:PORT]`. Give every node the same
    // Read as text, because clap would repeat a bad URL, password and all.
    #[arg(long, env = "KILLRWEATHER_MQTT", hide_env_values = true, value_name = "URL")]
    mqtt: Option<String>,
    /// Take readings from these topics. Their format is recognised. Repeatable. Without it, rtl_433/+/events
    #[arg(long, env = "KILLRWEATHER_MQTT_TOPIC", value_name = "FILTER[=STATION]", value_delimiter = ',')]
    mqtt_topic: Vec<TopicRule>,
    /// Store this device of rtl_433's. Repeatable. The others are only listed, at /v1/mqtt
    #[arg(long, env = "KILLRWEATHER_MQTT_DEVICE", value_name = "MODEL[/CHANNEL][#ID]=STATION", value_delimiter = ',')]
    mqtt_device: Vec<DeviceRule>,
    /// Publish current values on PREFIX/STATION/TYPE, with Home Assistant's discovery messages
    #[arg(long, env = "KILLRWEATHER_MQTT_PUBLISH", value_name = "PREFIX", value_parser = prefix)]
    mqtt_publish: Option<String>,
    /// The user's password
    #[arg(long, env = "KILLRWEATHER_MQTT_PASSWORD", hide_env_values = true, value_name = "PASSWORD")]
    mqtt_password: Option<String>,
    /// A file with the password, which keeps it out of `ps`
    #[arg(long, env = "KILLRWEATHER_MQTT_PASSWORD_FILE", value_name = "FILE", conflicts_with = "mqtt_password")]
    mqtt_password_file: Option<PathBuf>,
    /// With mqtts, trust the authorities in this PEM file, and not the system's
    #[arg(long, env = "KILLRWEATHER_MQTT_CA", value_name = "FILE")]
    mqtt_ca: Option<PathBuf>,
    /// With mqtts, show the broker this PEM certificate
    #[arg(long, env = "KILLRWEATHER_MQTT_CERT", value_name = "FILE", requires = "mqtt_key")]
    mqtt_cert: Option<PathBuf>,
    /// That certificate's PEM key
    #[arg(long, env = "KILLRWEATHER_MQTT_KEY", value_name = "FILE", requires = "mqtt_cert")]
    mqtt_key: Option<PathBuf>,
}

fn prefix(text: &str) -> Result<String, &'static str> {
    let text = text.trim_end_matches('/');
    let is_plain = !text.starts_with('$') && !text.contains(|c: char| c == '+' || c == '#' || c.is_control());
    let is_prefix = is_plain && (1..=MAX_PREFIX_BYTES).contains(&text.len());
    is_prefix.then(|| text.to_owned()).ok_or("write a topic's first levels, without + or #, such as killrweather")
}

impl Args {
    pub fn settings(&self) -> anyhow::Result<Option<Settings>> {
        let Some(url) = &self.mqtt else { return Ok(None) };
        let mut broker: Broker = url.parse().map_err(|cause| anyhow!("bad --mqtt: {cause}"))?;
        broker.password = super::password(self.mqtt_password.as_deref(), self.mqtt_password_file.as_deref())?;
        ensure!(
            broker.user.is_some() || broker.password.is_none(),
            "a password needs a user: write --mqtt mqtt://USER@HOST"
        );
        let (ca, identity) = (self.mqtt_ca.as_deref(), self.mqtt_cert.as_deref().zip(self.mqtt_key.as_deref()));
        ensure!(
            broker.wants_tls || (ca.is_none() && identity.is_none()),
            "certificates need TLS: write --mqtt mqtts://HOST"
        );
        broker.tls = broker.wants_tls.then(|| super::broker_tls(ca, identity)).transpose()?;

        let (topics, devices, publish) = (self.mqtt_topic.clone(), self.mqtt_device.clone(), self.mqtt_publish.clone());
        let mut routes = Routes { topics, devices, publish };
        if routes.topics.is_empty() && (routes.publish.is_none() || !routes.devices.is_empty()) {
            routes.topics.push(RTL_433_TOPIC.parse()?);
        }
        if !routes.devices.is_empty() && !routes.topics.iter().any(|rule| rule.filter.contains("rtl_433")) {
            warn!(
                "--mqtt-device hears only what a --mqtt-topic reads: you may need --mqtt-topic '{RTL_433_TOPIC}' too"
            );
        }
        Ok(Some(Settings { broker, routes }))
    }
}
