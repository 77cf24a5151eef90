//! MQTT messages: which program sent one, which station it is for, and its readings. And the messages that we send.
//!
//! A format is recognised by its fields. A value's unit comes from the payload or from the format's own
//! definition; a value without one is refused.

pub mod clock;
pub mod home_assistant;
mod routes;
mod rtl_433;
mod sample;
mod sensors;
#[cfg(test)]
mod tests;

use jiff::civil::DateTime;
use serde_json::{Map, Value};

use self::routes::Target;
pub use self::routes::{DeviceRule, Routes, TopicRule};
pub use self::rtl_433::Device;
use self::sample::{Sample, When, number};
use super::console::Form;
use super::{ReadingBatch, json, weewx};
use crate::weather::{DataType, Invalid, Reading, Remarks, Stamp, StationId, Time};

pub const MAX_PAYLOAD_BYTES: usize = 256 << 10;

type Object = Map<String, Value>;

pub struct Message<'a> {
    pub topic: &'a str,
    pub payload: &'a [u8],
    /// The broker kept it from some time ago, and sends it at each subscription.
    pub retained: bool,
    /// The time of readings that bring none.
    pub arrival: Time,
}

/// What one message holds.
#[derive(Debug, Default)]
pub struct Report {
    /// Only stations that have readings.
    pub stations: Vec<(StationId, Vec<Reading>, Option<Box<Remarks>>)>,
    /// Why some of the message was left out.
    pub refusal: Option<String>,
    /// The sender's time, if it has no zone. The readings' stamps are then still to be set: see [`clock`].
    pub local_time: Option<DateTime>,
    pub radio: Option<Radio>,
}

/// A transmission that rtl_433 heard.
#[derive(Debug)]
pub struct Radio {
    pub device: Device,
    /// The rule that chose it, if one did.
    pub rule: Option<DeviceRule>,
    pub values: Vec<(DataType, f64)>,
}

/// A message that is not about weather gives an empty report.
pub fn read(routes: &Routes, message: &Message<'_>) -> Result<Report, Invalid> {
    let Some(rule) = routes.rule_for(message.topic) else { return Ok(Report::default()) };
    if message.payload.len() > MAX_PAYLOAD_BYTES {
        return Err(Invalid(format!("the message is over {} KiB: send fewer rows in each", MAX_PAYLOAD_BYTES >> 10)));
    }
    let payload = message.payload.trim_ascii();
    let fields: Object = serde_json::from_slice(payload).unwrap_or_default();
    let has = |names: &[&str]| names.iter().any(|name| fields.contains_key(*name));
    let mut target = rule.target.clone();
    let station = || rule.station_for(message.topic);
    let (mut report, mut batch) = (Report::default(), ReadingBatch::default());
    let mut take = |sample: Sample, station: &StationId| {
        report.local_time = sample.write(station, message.arrival, &mut batch);
    };
    if payload.is_empty() {
        // It only clears a retained message.
    } else if has(&["end_device_ids"]) {
        let device = fields["end_device_ids"]["device_id"].as_str().filter(|_| target.is_none());
        let station = device.map_or_else(station, str::parse)?;
        sensors::things_stack(&fields)?.into_iter().for_each(|sample| take(sample, &station));
    } else if has(&["dateutc", "tempf", "PASSKEY"]) {
        batch = console(as_form(&fields).as_bytes(), &station()?, message.arrival)?;
    } else if has(&["baromrel", "dailyrain", "tempin"]) {
        return Err(Invalid("the values have no units: run ecowitt2mqtt with --raw-data".into()));
    } else if has(&["dateTime", "usUnits"]) {
        let stamp = When::read(fields.get("dateTime"))?.stamp(message.arrival);
        let numbers: Vec<_> = fields.iter().filter_map(|(name, value)| Some((&**name, number(value)?))).collect();
        weewx::record(&numbers, stamp, &station()?, &mut batch);
    } else if let Some(device) = Device::of(&fields) {
        let (sample, chosen) = (rtl_433::sample(&fields), routes.device_rule(&device, rule));
        let values = sample.as_ref().map(Sample::values).unwrap_or_default();
        target = chosen.as_ref().map(|rule| rule.target.clone());
        if let Some(Target { station, .. }) = &target {
            take(sample?, station);
        }
        report.radio = Some(Radio { device, rule: chosen, values });
    } else if has(&["Time"]) {
        take(sensors::tasmota(&fields)?, &station()?);
    } else if has(&["linkquality", "last_seen"]) || (message.topic.starts_with("zigbee2mqtt/") && !fields.is_empty()) {
        take(sensors::zigbee2mqtt(&fields)?, &station()?);
    } else if payload.starts_with(b"{") || payload.starts_with(b"[") {
        let key = station().ok();
        batch = json::message(key.as_ref().map(|id| id.as_str().as_bytes()), payload, Some(message.arrival))?.1.batch;
    } else if ["PASSKEY", "dateutc", "tempf"].iter().any(|name| Form::parse(&[payload]).get(name).is_some()) {
        batch = console(payload, &station()?, message.arrival)?;
    } else {
        let example = r#"{"temperature": 18.5}"#;
        let remedy = format!("send JSON such as {example}, or subscribe only to the topic that has whole records");
        return Err(Invalid(format!("the message is in no known format, and a bare value has no unit: {remedy}")));
    }
    report.fill(batch, target.and_then(|target| target.channel), message);
    Ok(report)
}

impl Report {
    fn fill(&mut self, batch: ReadingBatch, channel: Option<u8>, message: &Message<'_>) {
        self.refusal = batch.totals.refused.examples.first().cloned();
        for (station, mut readings, remarks) in batch.into_stations() {
            if message.retained && self.local_time.is_none() {
                readings.retain(|reading| reading.stamp != Stamp::from(message.arrival));
            }
            for Reading { data_type, .. } in readings.iter_mut().filter(|it| it.data_type.channel().is_none()) {
                *data_type = channel.and_then(|channel| data_type.with_channel(channel)).unwrap_or(*data_type);
            }
            if !readings.is_empty() {
                self.stations.push((station, readings, remarks));
            }
        }
    }
}

fn console(form: &[u8], station: &StationId, arrival: Time) -> Result<ReadingBatch, Invalid> {
    Form::parse(&[form]).readings(station, arrival)
}

/// ecowitt2mqtt's raw data is the console's form, turned into JSON.
fn as_form(fields: &Object) -> String {
    let pairs = fields.iter().filter_map(|(name, value)| Some((name, sample::text(value)?)));
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}
