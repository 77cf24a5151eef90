//! What the cluster remembers of its work with the broker: counts, refusals and the devices heard. Pure.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::formats::mqtt::Radio;
use crate::store::Incarnation;
use crate::weather::{StationId, Time, excerpt};

const MAX_REFUSALS: usize = 20;
/// Passing cars' tyres are heard too. The devices that were not chosen make room, the longest silent first.
const MAX_DEVICES: usize = 200;
const MAX_CLOCKS: usize = 1000;
const MAX_TEXT_CHARS: usize = 300;

/// It is saved in the store, for the other nodes and for the next owner.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    pub status: Status,
    /// The member that saved it.
    pub member: Incarnation,
    /// What the broker's session is subscribed to.
    pub filters: Vec<String>,
    /// The offset, in seconds, of each sender whose clock is not in its station's zone.
    clocks: BTreeMap<StationId, i32>,
}

#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = Mqtt)]
pub struct Status {
    pub connected: bool,
    pub broker: String,
    /// The node that speaks to the broker.
    pub node: Option<String>,
    /// What holds the work up.
    pub error: Option<String>,
    /// Messages that are done with. The counts carry on from node to node, but for the last moments before a move.
    pub messages: u64,
    /// Messages whose readings are durable.
    pub stored: u64,
    /// Radio messages that only said again what was stored.
    pub repeats: u64,
    /// Messages with nothing to store: other devices', retained ones with no time, our own, those not about weather.
    pub ignored: u64,
    /// Messages that were refused, wholly or in part.
    pub refused: u64,
    /// Values that were published.
    pub published: u64,
    /// The latest of each topic, newest first.
    pub refusals: Vec<Refusal>,
    /// What rtl_433 has heard, in order of first hearing.
    pub devices: Vec<HeardDevice>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Refusal {
    #[schema(value_type = String, format = DateTime)]
    time: Time,
    topic: String,
    error: String,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct HeardDevice {
    /// As `--mqtt-device` takes it.
    device: String,
    /// The `--mqtt-device` that matches it.
    rule: Option<String>,
    /// Null if it is not stored.
    #[schema(value_type = Option<String>)]
    station: Option<StationId>,
    messages: u64,
    #[schema(value_type = String, format = DateTime)]
    first_heard: Time,
    #[schema(value_type = String, format = DateTime)]
    last_heard: Time,
    /// The latest of each type, in our units.
    values: BTreeMap<String, f64>,
}

/// What to do with a device's message.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    Store,
    Unwanted {
        is_new: bool,
    },
    /// Its rule is taken by this other device.
    Rival(String),
}

impl State {
    /// Lends what is known of the clock of a station's sender.
    pub fn with_clock<T>(&mut self, station: &StationId, use_it: impl FnOnce(&mut Option<i32>) -> T) -> T {
        let mut offset = self.clocks.remove(station);
        let result = use_it(&mut offset);
        if let Some(offset) = offset.filter(|_| self.clocks.len() < MAX_CLOCKS) {
            self.clocks.insert(station.clone(), offset);
        }
        result
    }
}

impl Status {
    /// True unless the topic is among the latest refusals already.
    pub fn refuse(&mut self, time: Time, topic: &str, error: &str) -> bool {
        let [topic, error] = [topic, error].map(|text| excerpt(text, MAX_TEXT_CHARS).to_owned());
        let before = self.refusals.len();
        self.refusals.retain(|earlier| earlier.topic != topic);
        let is_new = self.refusals.len() == before;
        self.refusals.insert(0, Refusal { time, topic, error });
        self.refusals.truncate(MAX_REFUSALS);
        self.refused += 1;
        is_new
    }

    /// Lists a device. `is_replayed` if the broker may have sent this message before.
    ///
    /// A rule with no id follows its sensor through a change of battery: the old id falls silent, and a new one
    /// begins. If the old id is heard again after that, the new one is another sensor, and is no longer stored.
    pub fn hear(&mut self, radio: &Radio, time: Time, is_replayed: bool) -> Verdict {
        let (name, rule) = (radio.device.to_string(), radio.rule.as_ref().map(|rule| rule.device.to_string()));
        let known = self.devices.iter().position(|device| device.device == name);
        let at = known.unwrap_or_else(|| self.add(name, time));
        let (seniors, [device, ..]) = self.devices.split_at_mut(at) else { unreachable!("it was found or added") };
        let holder = seniors
            .iter()
            .find(|senior| senior.station.is_some() && senior.rule == rule && senior.last_heard > device.first_heard);
        let holder = holder.filter(|_| radio.rule.as_ref().is_some_and(|rule| rule.device.id.is_none()));
        device.station = radio.rule.as_ref().filter(|_| holder.is_none()).map(|rule| rule.target.station.clone());
        (device.rule, device.messages) = (rule, device.messages + 1);
        if !is_replayed {
            device.last_heard = time;
        }
        device.values.extend(radio.values.iter().map(|(data_type, value)| (data_type.to_string(), *value)));
        match holder {
            Some(holder) => Verdict::Rival(holder.device.clone()),
            None if device.station.is_some() => Verdict::Store,
            None => Verdict::Unwanted { is_new: known.is_none() },
        }
    }

    /// Returns its place.
    fn add(&mut self, device: String, time: Time) -> usize {
        let by_worth = |&at: &usize| (self.devices[at].rule.is_some(), self.devices[at].last_heard);
        if let Some(least) = (0..self.devices.len()).min_by_key(by_worth).filter(|_| self.devices.len() >= MAX_DEVICES)
        {
            self.devices.remove(least);
        }
        let (first_heard, last_heard, values) = (time, time, BTreeMap::new());
        self.devices.push(HeardDevice {
            device,
            rule: None,
            station: None,
            messages: 0,
            first_heard,
            last_heard,
            values,
        });
        self.devices.len() - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::mqtt::Device;

    /// Whether each of these ids is stored, when they are heard in this order.
    fn stored(status: &mut Status, rule: Option<&str>, ids: &[usize]) -> Vec<bool> {
        let hear = |id: &usize| {
            let device = Device { model: "M".into(), channel: None, id: Some(id.to_string()) };
            let radio = Radio { device, rule: rule.map(|rule| rule.parse().unwrap()), values: Vec::new() };
            status.messages += 1;
            status.hear(&radio, Time::clamped(status.messages as i64), false) == Verdict::Store
        };
        ids.iter().map(hear).collect()
    }

    #[test]
    fn a_new_battery_is_followed_but_a_neighbour_is_not() {
        let status = &mut Status::default();
        assert_eq!(stored(status, Some("M=a"), &[1, 1, 2, 2]), [true; 4]);
        assert_eq!(stored(status, Some("M=a"), &[9, 2, 9, 2]), [true, true, false, true]);
        // The neighbour does not take over when our sensor gets another id.
        assert_eq!(stored(status, Some("M=a"), &[3, 9, 3]), [true, false, true]);
        assert_eq!(stored(status, Some("M#9=a"), &[9]), [true]);
    }

    #[test]
    fn the_lists_are_bounded_and_keep_what_matters() {
        let status = &mut Status::default();
        stored(status, Some("M=a"), &[0]);
        stored(status, None, &(1..1000).collect::<Vec<_>>());
        assert_eq!((status.devices.len(), &*status.devices[0].device), (MAX_DEVICES, "M#0"));
        for topic in 0..1000 {
            status.refuse(Time::MIN, &topic.to_string(), "bad");
        }
        assert_eq!((status.refused, status.refusals.len(), &*status.refusals[0].topic), (1000, MAX_REFUSALS, "999"));
    }
}
