//! Keeps each station's current values on the broker, as retained messages.
//!
//! The feed only says which stations have changed. What is published is the station's own answer, so an upload of
//! old readings does not pass for the present, and a deletion takes its value away.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use foldhash::HashMap;
use rumqttc::{AsyncClient, EventLoop, LastWill, PublishOptions, QoS};
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Bridge, broker};
use crate::formats::mqtt::home_assistant::{self as topics, OFFLINE, ONLINE};
use crate::sharding::Failure;
use crate::station::{Answer, Command, Profile, Quality, Request};
use crate::streams::feed::Filter;
use crate::weather::{DataType, Reading, StationId};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const MAX_STATIONS: usize = 10_000;
const STATIONS_AT_ONCE: usize = 100;
const EVENTS_AT_ONCE: usize = 100_000;
const MAX_QUEUED_REQUESTS: usize = 1000;

/// What the broker has of one station.
#[derive(Default)]
struct Published {
    name: Option<String>,
    readings: BTreeMap<DataType, Reading>,
}

struct Publisher<'a> {
    bridge: &'a Bridge,
    prefix: &'a str,
    client: AsyncClient,
    stations: HashMap<StationId, Published>,
    has_warned: bool,
}

/// Until the connection ends. Each connection publishes everything anew, so QoS 0 is enough.
pub(super) async fn run(bridge: &Bridge, prefix: &str) -> anyhow::Error {
    let mut options = bridge.mqtt.settings.broker.options(bridge.mqtt.client_id("out"));
    options.set_last_will(LastWill::new(topics::status_topic(prefix), OFFLINE, QoS::AtLeastOnce, true));
    let (client, mut events) = broker::client(options, MAX_QUEUED_REQUESTS);
    if let Err(error) = events.poll().await {
        return broker::explain(error);
    }
    info!("Publishing current values to {}, under {prefix}/", bridge.mqtt.settings.broker);
    let publisher = Publisher { bridge, prefix, client, stations: HashMap::default(), has_warned: false };
    tokio::select! {
        error = keep_polling(events) => error,
        Err(error) = publisher.follow() => error,
    }
}

async fn keep_polling(mut events: EventLoop) -> anyhow::Error {
    loop {
        if let Err(error) = events.poll().await {
            return broker::explain(error);
        }
    }
}

impl Publisher<'_> {
    async fn follow(mut self) -> anyhow::Result<Infallible> {
        let mqtt = &self.bridge.mqtt;
        let mut cursor = mqtt.feed.end().await?;
        let mut changed = mqtt.region.list(None, "", MAX_STATIONS + 1).await?;
        self.send(topics::status_topic(self.prefix), ONLINE.into()).await?;
        self.bridge.publisher.succeed();
        loop {
            for stations in changed.chunks(STATIONS_AT_ONCE) {
                self.refresh(stations).await?;
            }
            let (mut seen, filter) = (BTreeSet::new(), Filter::default());
            let read = mqtt.feed.read(&cursor, &filter, EVENTS_AT_ONCE, |event, _| {
                seen.insert(event.station.clone());
            });
            let progress = read.await?;
            if !progress.more {
                sleep(POLL_INTERVAL).await;
            }
            (cursor, changed) = (progress.next, seen.into_iter().collect());
        }
    }

    async fn refresh(&mut self, stations: &[StationId]) -> anyhow::Result<()> {
        let ask = |command: Command| -> Vec<_> {
            stations.iter().map(|station| Request { entity: station.clone(), command: command.clone() }).collect()
        };
        let (region, current, describe) =
            (&self.bridge.mqtt.region, ask(Command::Current { quality: Quality::All }), ask(Command::Describe));
        let (readings, profiles) = tokio::join!(region.ask_all(&current), region.ask_all(&describe));
        for (station, (readings, profile)) in stations.iter().zip(readings.into_iter().zip(profiles)) {
            let (readings, profile) =
                match (Vec::<Reading>::from_outcome(readings), Option::<Box<Profile>>::from_outcome(profile)) {
                    (Ok(readings), Ok(profile)) => (readings, profile),
                    // One damaged station must not hold up the others.
                    (Err(Failure::Damaged(_)), _) | (_, Err(Failure::Damaged(_))) => continue,
                    (Err(failure), _) | (_, Err(failure)) => return Err(failure.into()),
                };
            let readings = readings.into_iter().map(|reading| (reading.data_type, reading)).collect();
            self.update(station, Published { name: profile.and_then(|profile| profile.info?.name), readings }).await?;
        }
        Ok(())
    }

    async fn update(&mut self, station: &StationId, now: Published) -> anyhow::Result<()> {
        let (before, prefix) = (self.stations.remove(station).unwrap_or_default(), self.prefix);
        if self.stations.len() >= MAX_STATIONS {
            if !std::mem::replace(&mut self.has_warned, true) {
                warn!("MQTT gets the values of {MAX_STATIONS} stations at most: follow /v1/live for more");
            }
            return Ok(());
        }
        // An empty message removes a retained one.
        let gone: Vec<_> = before.readings.keys().copied().filter(|it| !now.readings.contains_key(it)).collect();
        for data_type in gone {
            self.send(topics::discovery_topic(prefix, station, data_type), String::new()).await?;
            self.send(topics::value_topic(prefix, station, data_type), String::new()).await?;
        }
        for (&data_type, reading) in &now.readings {
            let earlier = before.readings.get(&data_type);
            if earlier.is_none() || before.name != now.name {
                let config = topics::discovery(prefix, station, now.name.as_deref(), data_type);
                self.send(topics::discovery_topic(prefix, station, data_type), config).await?;
            }
            if earlier != Some(reading) {
                self.send(topics::value_topic(prefix, station, data_type), reading.value.to_string()).await?;
                self.bridge.state.lock().status.published += 1;
                self.bridge.mqtt.published.inc();
            }
        }
        if !now.readings.is_empty() {
            self.stations.insert(station.clone(), now);
        }
        Ok(())
    }

    async fn send(&self, topic: String, payload: String) -> anyhow::Result<()> {
        Ok(self.client.publish(topic, payload, PublishOptions::at_most_once().retained()).await?)
    }
}
