//! How a station's last upload went, so that its owner can see why data is not arriving.

use serde::{Deserialize, Serialize};

use super::{Conflict, Time, excerpt};

const MAX_EXAMPLES: usize = 32;
const MAX_EXAMPLE_CHARS: usize = 300;

/// The way that readings came. The order is stored: add to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Classic,
    Json,
    Wunderground,
    Ecowitt,
    Ambient,
    Influx,
    Kafka,
    /// The classic JSON, through Kafka.
    #[serde(rename = "kafka-classic")]
    KafkaClassic,
    Mqtt,
    WsLink,
    /// From another site, by a comparison. What a link passes on as it comes keeps its protocol.
    Sync,
}

impl Protocol {
    pub fn conflict(self) -> Conflict {
        if matches!(self, Self::Classic | Self::KafkaClassic) { Conflict::KeepBoth } else { Conflict::Replace }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Upload {
    pub time: Time,
    pub protocol: Protocol,
    /// New readings in it.
    pub stored: u32,
    pub remarks: Option<Box<Remarks>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Remarks {
    /// Fields that are not our types.
    pub ignored: Notes,
    /// Missing markers, impossible values, bad lines and wrong keys.
    pub refused: Notes,
}

impl Remarks {
    pub fn refusal(reason: &str) -> Box<Self> {
        let mut remarks = Box::<Self>::default();
        remarks.refused.add(reason);
        remarks
    }
}

/// A full count of remarks, with the first few different ones kept as text.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Notes {
    pub count: u64,
    pub examples: Vec<String>,
}

impl Notes {
    /// Counts a remark. Allocates only for one that it keeps.
    pub fn add(&mut self, note: &str) {
        self.count += 1;
        if self.examples.len() < MAX_EXAMPLES {
            let note = excerpt(note, MAX_EXAMPLE_CHARS);
            if !self.examples.iter().any(|kept| kept == note) {
                self.examples.push(note.to_owned());
            }
        }
    }
}
