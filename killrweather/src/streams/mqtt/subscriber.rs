//! Takes messages from the broker, and acknowledges each once its readings are durable.
//!
//! One future reads the connection and another stores, so that the broker is still answered while a store is slow.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use jiff::tz::TimeZone;
use rumqttc::{AckMode, AsyncClient, Event, EventLoop, Packet, Publish, QoS, SubscribeFilter, SubscribeReasonCode};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::{info, warn};

use super::status::Verdict;
use super::{Bridge, RETRY_PAUSE, broker};
use crate::formats::mqtt::{self, MAX_PAYLOAD_BYTES, Message, Report, clock};
use crate::sharding::Failure;
use crate::station::{Answer, Command, Outcome, Page, Profile, Quality, ReadingsQuery, Request, Span};
use crate::weather::{Precision, Protocol, Reading, StationId, Time, quoted, time_zone};

/// When this many wait to be stored, the connection is not read, and the broker holds the rest.
const MAX_WAITING_MESSAGES: usize = 256;
/// Room for as many acknowledgements as the protocol lets a broker wait for, so that sending one never blocks.
const MAX_QUEUED_REQUESTS: usize = 1 << 17;
/// For this long after a session is resumed, messages are taken to have waited at the broker.
const BACKLOG_TIME: Duration = Duration::from_secs(10);
/// A sensor sends each measurement several times, within this long.
const REPEAT_MILLIS: i64 = 2000;
const MAX_NEARBY_READINGS: usize = 1000;
/// In one turn of storing. All are counted.
const MAX_LOGGED_REFUSALS: usize = 10;

struct Delivery {
    publish: Publish,
    arrival: Time,
    /// It was sent a moment ago.
    is_fresh: bool,
}

/// A message on its way to its stations.
struct Item<'a> {
    delivery: &'a Delivery,
    report: Report,
    is_repeat: bool,
}

/// Until the connection ends. What has arrived by then is still stored: with QoS 0 it would not come again.
pub(super) async fn run(bridge: &Bridge) -> anyhow::Error {
    let mut options = bridge.mqtt.settings.broker.options(bridge.mqtt.client_id("in"));
    options.set_clean_session(false).set_ack_mode(AckMode::Manual);
    let (client, events) = broker::client(options, MAX_QUEUED_REQUESTS);
    let (sender, mut receiver) = mpsc::channel(MAX_WAITING_MESSAGES);
    let store = async {
        let mut deliveries = Vec::new();
        while receiver.recv_many(&mut deliveries, MAX_WAITING_MESSAGES).await > 0 {
            take(bridge, &deliveries).await;
            for Delivery { publish, .. } in deliveries.drain(..) {
                // It fails if the connection has ended. The broker then sends the message again.
                let _ = client.try_ack(&publish);
            }
        }
    };
    let (Err(error), ()) = tokio::join!(receive(bridge, &client, events, sender), store);
    error
}

async fn receive(
    bridge: &Bridge,
    client: &AsyncClient,
    mut events: EventLoop,
    deliveries: mpsc::Sender<Delivery>,
) -> anyhow::Result<Infallible> {
    let settings = &bridge.mqtt.settings;
    let filters: Vec<_> = settings.routes.topics.iter().map(|rule| rule.filter.clone()).collect();
    let (mut backlog_until, mut arrivals) = (Instant::now(), Arrivals::default());
    loop {
        let event = events.poll().await.inspect_err(|_| *bridge.subscriber.is_up.lock() = false);
        match event.map_err(broker::explain)? {
            Event::Incoming(Packet::ConnAck(ack)) => {
                backlog_until = Instant::now() + if ack.session_present { BACKLOG_TIME } else { Duration::ZERO };
                for stale in bridge.state.lock().filters.iter().filter(|filter| !filters.contains(filter)) {
                    client.try_unsubscribe(stale)?;
                }
                client
                    .try_subscribe_many(filters.iter().map(|it| SubscribeFilter::new(it.clone(), QoS::AtLeastOnce)))?;
            }
            Event::Incoming(Packet::SubAck(ack)) => {
                info!("Reading {} from {}", filters.join(", "), settings.broker);
                bridge.state.lock().filters = filters.clone();
                bridge.subscriber.succeed();
                for (filter, _) in
                    filters.iter().zip(ack.return_codes).filter(|(_, it)| *it == SubscribeReasonCode::Failure)
                {
                    let cause = "the broker refused the subscription: let this user read it, or check --mqtt-topic";
                    warn!("Cannot read MQTT topic {filter}: {cause}");
                    bridge.state.lock().status.refuse(bridge.mqtt.now(), filter, cause);
                }
            }
            Event::Incoming(Packet::Publish(mut publish)) => {
                // Copied, since a slice would keep the connection's whole buffer. One byte over shows that it is too long.
                publish.payload =
                    Bytes::copy_from_slice(&publish.payload[..publish.payload.len().min(MAX_PAYLOAD_BYTES + 1)]);
                publish.topic = Bytes::copy_from_slice(&publish.topic);
                let is_fresh = !publish.retain && !publish.dup && Instant::now() >= backlog_until;
                let arrival = arrivals.stamp(&publish.topic, bridge.mqtt.now());
                deliveries.send(Delivery { publish, arrival, is_fresh }).await?;
            }
            _ => {}
        }
    }
}

/// Gives each message of a topic a millisecond of its own, so that those with no time do not replace one another.
#[derive(Default)]
struct Arrivals(HashMap<Bytes, Time>);

impl Arrivals {
    fn stamp(&mut self, topic: &Bytes, now: Time) -> Time {
        self.0.retain(|_, latest| *latest >= now);
        *self.0.entry(topic.clone()).and_modify(|latest| *latest = Time::clamped(latest.millis() + 1)).or_insert(now)
    }
}

/// Returns when each message is durable, or refused.
async fn take(bridge: &Bridge, deliveries: &[Delivery]) {
    let mut items = Vec::new();
    for delivery in deliveries {
        items.push(Item { delivery, report: read(bridge, delivery), is_repeat: false });
        tokio::task::coop::consume_budget().await;
    }
    resolve_local_times(bridge, &mut items).await;
    drop_repeats(bridge, &mut items).await;

    let mut requests = Vec::new();
    for (station, readings, remarks) in items.iter().flat_map(|item| item.report.stations.iter().cloned()) {
        requests.push(Request {
            entity: station,
            command: Command::Record { protocol: Protocol::Mqtt, readings, remarks },
        });
    }
    let mut outcomes = ask(bridge, &requests).await.into_iter();

    let (status, mut logged) = (&mut bridge.state.lock().status, 0);
    for Item { delivery, report, is_repeat } in items {
        let failures: Vec<_> = outcomes.by_ref().take(report.stations.len()).filter_map(Result::err).collect();
        let refusal = failures.first().map(Failure::to_string).or(report.refusal);
        status.messages += 1;
        status.stored += u64::from(failures.len() < report.stations.len());
        status.repeats += u64::from(is_repeat);
        status.ignored += u64::from(report.stations.is_empty() && refusal.is_none() && !is_repeat);
        if let Some(cause) = refusal {
            let topic = String::from_utf8_lossy(&delivery.publish.topic);
            if status.refuse(delivery.arrival, &topic, &cause) && logged < MAX_LOGGED_REFUSALS {
                warn!("Bad MQTT message on {} (later ones are only shown at /v1/mqtt): {cause}", quoted(&topic));
                logged += 1;
            }
            bridge.mqtt.bad_messages.inc();
            bridge.mqtt.readings_refused.inc();
        }
    }
    bridge.mqtt.messages.inc_by(deliveries.len() as u64);
}

fn read(bridge: &Bridge, Delivery { publish, arrival, .. }: &Delivery) -> Report {
    let topic = &String::from_utf8_lossy(&publish.topic);
    let message = Message { topic, payload: &publish.payload, retained: publish.retain, arrival: *arrival };
    let refused = |cause| Report { refusal: Some(cause), ..Report::default() };
    let report = mqtt::read(&bridge.mqtt.settings.routes, &message).unwrap_or_else(|cause| refused(cause.0));
    let Some(radio) = &report.radio else { return report };
    let device = || quoted(&radio.device.to_string());
    match bridge.state.lock().status.hear(radio, *arrival, publish.retain || publish.dup) {
        Verdict::Unwanted { is_new: true } if !radio.values.is_empty() => {
            info!("Heard the device {}, which is not stored: see /v1/mqtt, and --mqtt-device", device());
            report
        }
        Verdict::Rival(holder) => {
            refused(format!("{} matches the same rule as {}: add the #ID to --mqtt-device", device(), quoted(&holder)))
        }
        _ => report,
    }
}

async fn resolve_local_times(bridge: &Bridge, items: &mut [Item<'_>]) {
    let mut items: Vec<_> =
        items.iter_mut().filter(|item| item.report.local_time.is_some() && !item.report.stations.is_empty()).collect();
    let describe =
        |item: &&mut Item<'_>| Request { entity: item.report.stations[0].0.clone(), command: Command::Describe };
    let profiles = ask(bridge, &items.iter().map(describe).collect::<Vec<_>>()).await;
    for (Item { delivery, report, .. }, profile) in items.iter_mut().zip(profiles) {
        let (Some(local), [(station, readings, _)]) = (report.local_time, &mut report.stations[..]) else { continue };
        let info = Option::<Box<Profile>>::from_outcome(profile).ok().flatten().and_then(|profile| profile.info);
        let zone = info.and_then(|info| time_zone(&info.timezone?).ok()).unwrap_or(TimeZone::UTC);
        let arrival = delivery.is_fresh.then_some(delivery.arrival);
        match bridge.state.lock().with_clock(station, |learnt| clock::resolve(local, arrival, &zone, learnt)) {
            Ok(time) => readings.iter_mut().for_each(|reading| reading.stamp = time.into()),
            Err(cause) => (report.stations, report.refusal) = (Vec::new(), Some(cause.0)),
        }
    }
}

/// The station is asked what it has, so that a repeat is known after a failover too.
async fn drop_repeats(bridge: &Bridge, items: &mut [Item<'_>]) {
    let mut items: Vec<_> =
        items.iter_mut().filter(|item| item.report.radio.is_some() && !item.report.stations.is_empty()).collect();
    let nearby = |item: &&mut Item<'_>| {
        let (station, readings, _) = &item.report.stations[0];
        let [from, to] =
            [-REPEAT_MILLIS, REPEAT_MILLIS + 1].map(|by| (readings[0].stamp.time().millis() + by).to_string());
        let span = Span { from: Some(from), to: Some(to), precision: Some(Precision::Milliseconds), ..Span::default() };
        let query = ReadingsQuery {
            data_type: None,
            span,
            resume: None,
            limit: MAX_NEARBY_READINGS,
            derive: false,
            quality: Quality::All,
        };
        Request { entity: station.clone(), command: Command::Readings(Box::new(query)) }
    };
    let pages = ask(bridge, &items.iter().map(nearby).collect::<Vec<_>>()).await;
    let mut kept = HashMap::<StationId, Vec<Reading>>::default();
    for (item, page) in items.iter_mut().zip(pages) {
        let (station, readings, _) = &mut item.report.stations[0];
        let stored = Page::from_outcome(page).map(|page| page.readings).unwrap_or_default();
        let kept = kept.entry(station.clone()).or_default();
        readings.retain(|reading| !stored.iter().chain(&*kept).any(|earlier| is_repeat(earlier, reading)));
        kept.extend(&*readings);
        if readings.is_empty() {
            (item.report.stations, item.is_repeat) = (Vec::new(), true);
        }
    }
}

fn is_repeat(a: &Reading, b: &Reading) -> bool {
    let apart = (a.stamp.time().millis() - b.stamp.time().millis()).abs();
    a.data_type == b.data_type && a.value == b.value && apart <= REPEAT_MILLIS
}

/// Asks until no failure is one that may pass. Any request may be sent again.
async fn ask(bridge: &Bridge, requests: &[Request]) -> Vec<Outcome> {
    if requests.is_empty() {
        return Vec::new();
    }
    loop {
        let outcomes = bridge.mqtt.region.ask_all(requests).await;
        let Some(Err(failure)) = outcomes.iter().find(|it| matches!(it, Err(Failure::Unavailable(_)))) else {
            if *bridge.subscriber.is_up.lock() {
                bridge.subscriber.trouble.clear();
            }
            return outcomes;
        };
        bridge.subscriber.trouble.report(&failure.clone().into());
        sleep(RETRY_PAUSE).await;
    }
}
