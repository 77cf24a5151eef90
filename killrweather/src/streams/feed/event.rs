//! The feed's events, as clients see them.

use serde::Serialize;
use utoipa::ToSchema;

use crate::station::{Change, Entry};
use crate::store::{CommitNumber, Incarnation, Position, Shard};
use crate::weather::{DataType, Protocol, StationId, StationInfo, Time, TimeRange, UnitSystem};

#[derive(Serialize, ToSchema)]
pub struct Event<'a> {
    #[schema(value_type = u16)]
    pub shard: Shard,
    /// Counts the shard's events, from 1.
    #[schema(value_type = i64)]
    pub position: Position,
    #[schema(value_type = String)]
    pub station: &'a StationId,
    /// A reading's own time. For other kinds it is `received`.
    #[schema(value_type = String, format = DateTime)]
    pub time: Time,
    /// When the cluster took it.
    #[schema(value_type = String, format = DateTime)]
    pub received: Time,
    #[serde(flatten)]
    #[schema(inline)]
    pub kind: Kind<'a>,
    /// The log row that it is in.
    #[serde(skip)]
    pub row: (Incarnation, CommitNumber),
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "kind", rename_all = "camelCase")]
pub enum Kind<'a> {
    Reading {
        r#type: DataType,
        value: f64,
        protocol: Protocol,
    },
    /// A null type is all types.
    ReadingsDeleted {
        r#type: Option<DataType>,
        #[schema(value_type = Option<String>, format = DateTime)]
        from: Option<Time>,
        #[schema(value_type = Option<String>, format = DateTime)]
        to: Option<Time>,
    },
    StationChanged {
        info: &'a StationInfo,
    },
    StationDeleted,
}

impl<'a> Event<'a> {
    pub fn in_units(mut self, units: UnitSystem) -> Self {
        if let Kind::Reading { r#type, value, .. } = &mut self.kind {
            *value = units.convert(*r#type, *value);
        }
        self
    }

    /// The entry's event number `index`, from 0. None for a change that is no event, such as a new key.
    pub(super) fn of(entry: &'a Entry, index: usize, row: (Incarnation, CommitNumber)) -> Option<Self> {
        let received = Time::clamped(entry.received);
        let (time, kind) = match &entry.event {
            Change::Readings { protocol, readings } => {
                let reading = readings.get(index)?;
                let kind = Kind::Reading { r#type: reading.data_type, value: reading.value, protocol: *protocol };
                (reading.stamp.time(), kind)
            }
            &Change::DeleteReadings { data_type, range: TimeRange { from, to } } => {
                let [from, to] = [from, to].map(|bound| Time::from_millis(bound).ok());
                (received, Kind::ReadingsDeleted { r#type: data_type, from, to })
            }
            Change::PutInfo { info, .. } => (received, Kind::StationChanged { info }),
            Change::DeleteStation => (received, Kind::StationDeleted),
            _ => return None,
        };
        let position = Position(entry.after.0 + 1 + index as i64);
        Some(Self { shard: entry.shard, position, station: &entry.entity, time, received, kind, row })
    }
}
