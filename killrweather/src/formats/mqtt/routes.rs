//! Which topics and devices are wanted, and for which stations.

use std::str::FromStr;

use super::{Device, home_assistant};
use crate::weather::{DataType, Invalid, StationId};

/// Levels that say what a message is, not where it is from. A station is named after the others.
const PLAIN_LEVELS: [&str; 6] = ["tele", "SENSOR", "zigbee2mqtt", "ecowitt", "loop", ""];

/// Topics on which the programs that we read send something other than whole records.
const SIDE_TOPICS: [&str; 14] = [
    "rtl_433/+/devices/#",
    "rtl_433/+/states",
    "rtl_433/+/availability",
    "zigbee2mqtt/bridge/#",
    "zigbee2mqtt/+/availability",
    "zigbee2mqtt/+/action",
    "zigbee2mqtt/+/get/#",
    "zigbee2mqtt/+/set/#",
    "tele/+/LWT",
    "tele/+/INFO1",
    "tele/+/INFO2",
    "tele/+/INFO3",
    "tasmota/discovery/#",
    "homeassistant/#",
];

#[derive(Clone, Default)]
pub struct Routes {
    pub topics: Vec<TopicRule>,
    pub devices: Vec<DeviceRule>,
    /// The prefix of our own messages.
    pub publish: Option<String>,
}

/// `STATION[/CHANNEL]`. With a channel, `temperature` is stored as `temperature.2` or the like.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub station: StationId,
    pub channel: Option<u8>,
}

/// `FILTER[=TARGET]`
#[derive(Clone, Debug)]
pub struct TopicRule {
    pub filter: String,
    pub(super) target: Option<Target>,
}

/// `MODEL[/CHANNEL][#ID]=TARGET`. A part that is left out matches anything.
#[derive(Clone, Debug, PartialEq)]
pub struct DeviceRule {
    pub device: Device,
    pub target: Target,
}

impl Routes {
    /// The first rule that matches. None for a topic that is not to be read.
    pub(super) fn rule_for(&self, topic: &str) -> Option<&TopicRule> {
        let is_ours = self.publish.as_ref().is_some_and(|prefix| home_assistant::is_our_topic(prefix, topic));
        let is_side_topic = SIDE_TOPICS.iter().any(|filter| wildcard_levels(filter, topic).is_some());
        let is_unwanted = |rule: &TopicRule| is_ours || (is_side_topic && rule.filter.contains(['+', '#']));
        self.topics.iter().find(|rule| wildcard_levels(&rule.filter, topic).is_some() && !is_unwanted(rule))
    }

    /// The closest match. A topic's own station counts only if its filter names the model, as one for
    /// OpenMQTTGateway does: otherwise the neighbours' devices would be stored there too.
    pub(super) fn device_rule(&self, heard: &Device, topic: &TopicRule) -> Option<DeviceRule> {
        let fits = |wanted: &Option<String>, heard: &Option<String>| {
            wanted.as_ref().is_none_or(|wanted| heard.as_ref().is_some_and(|heard| heard.eq_ignore_ascii_case(wanted)))
        };
        let matching = self.devices.iter().rev().filter(|DeviceRule { device, .. }| {
            device.model.eq_ignore_ascii_case(&heard.model)
                && fits(&device.channel, &heard.channel)
                && fits(&device.id, &heard.id)
        });
        let closest = matching.max_by_key(|rule| (rule.device.id.is_some(), rule.device.channel.is_some()));
        closest.cloned().or_else(|| {
            let target = topic.target.clone().filter(|_| topic.filter.split('/').any(|level| level == heard.model))?;
            Some(DeviceRule { device: Device { model: heard.model.clone(), channel: None, id: None }, target })
        })
    }
}

impl TopicRule {
    /// The rule's own station, or else one named after what the wildcards matched, or after the whole topic.
    pub(super) fn station_for(&self, topic: &str) -> Result<StationId, Invalid> {
        if let Some(target) = &self.target {
            return Ok(target.station.clone());
        }
        let name = |levels: Vec<&str>| {
            let levels: Vec<_> = levels.into_iter().filter(|level| !PLAIN_LEVELS.contains(level)).collect();
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._:".contains(c);
            deunicode::deunicode(&levels.join("-")).replace(|c| !is_allowed(c), "-").parse().ok()
        };
        let matched = wildcard_levels(&self.filter, topic).unwrap_or_default();
        name(matched).or_else(|| name(topic.split('/').collect())).ok_or_else(|| {
            Invalid::text("no station can be named after the topic", topic, "give --mqtt-topic 'FILTER=STATION'")
        })
    }
}

/// The levels of `topic` that the filter's wildcards stand for. None if it does not match.
fn wildcard_levels<'a>(filter: &str, topic: &'a str) -> Option<Vec<&'a str>> {
    let filter = filter.strip_prefix("$share/").and_then(|rest| rest.split_once('/')).map_or(filter, |(_, rest)| rest);
    let (mut levels, mut matched) = (topic.split('/'), Vec::new());
    for wanted in filter.split('/') {
        match wanted {
            "#" => matched.extend(&mut levels),
            "+" => matched.push(levels.next()?),
            _ if levels.next()? == wanted => {}
            _ => return None,
        }
    }
    levels.next().is_none().then_some(matched)
}

impl FromStr for Target {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (station, channel) = split_off(text, '/');
        let remedy = format!("use a number from 1 to {}", DataType::MAX_CHANNEL);
        let read = |channel: &str| {
            let number = channel.parse().ok().filter(|number| (1..=DataType::MAX_CHANNEL).contains(number));
            number.ok_or_else(|| Invalid::text("bad channel", channel, &remedy))
        };
        Ok(Self { station: station.parse()?, channel: channel.map(read).transpose()? })
    }
}

impl FromStr for TopicRule {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (filter, target) = split_off(text, '=');
        let mut levels = filter.strip_suffix("/#").unwrap_or(filter).split('/');
        let is_misplaced = |level: &str| level != "+" && level.contains(['+', '#']);
        if filter.is_empty() || (filter != "#" && levels.any(is_misplaced)) {
            let remedy = "write levels between slashes, with + for any one level and a final # for any number";
            return Err(Invalid::text("bad filter", filter, remedy));
        }
        Ok(Self { filter: filter.to_owned(), target: target.filter(|it| !it.is_empty()).map(str::parse).transpose()? })
    }
}

impl FromStr for DeviceRule {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (device, target) = split_off(text, '=');
        let (device, id) = split_off(device, '#');
        let (model, channel) = split_off(device, '/');
        let remedy = "write MODEL[/CHANNEL][#ID]=STATION, such as Nexus-TH/1=garden";
        let target = target.filter(|_| ![Some(model), channel, id].contains(&Some("")));
        let target = target.ok_or_else(|| Invalid::text("bad device", text, remedy))?.parse()?;
        let device = Device { model: model.into(), channel: channel.map(Into::into), id: id.map(Into::into) };
        Ok(Self { device, target })
    }
}

/// What comes before the last `separator`, and what comes after it if there is one.
fn split_off(text: &str, separator: char) -> (&str, Option<&str>) {
    text.rsplit_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}
