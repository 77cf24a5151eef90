//! The feed's events, as clients see them.

use serde::Serialize;
use utoipa::ToSchema;

use crate::store::format::{Change, Entry};
use crate::store::{CommitNumber, Incarnation, Position, Shard};
use crate::weather::{DataType, Protocol, StationId, StationInfo, Time, TimeRange};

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
    /// The entry's event number `index`, from 0. None for a change that is no event, such as a new key.
    pub(super) fn of(entry: &'a Entry, index: usize, row: (Incarnation, CommitNumber)) -> Option<Self> {
        let (time, kind) = match &entry.change {
            Change::Readings { protocol, readings } => {
                let reading = readings.get(index)?;
                let kind = Kind::Reading { r#type: reading.data_type, value: reading.value, protocol: *protocol };
                (reading.stamp.time(), kind)
            }
            &Change::DeleteReadings { data_type, range: TimeRange { from, to } } => {
                let [from, to] = [from, to].map(|bound| Time::from_millis(bound).ok());
                (entry.received, Kind::ReadingsDeleted { r#type: data_type, from, to })
            }
            Change::PutInfo { info, .. } => (entry.received, Kind::StationChanged { info }),
            Change::DeleteStation => (entry.received, Kind::StationDeleted),
            Change::SetKey(_) | Change::Uploaded(_) => return None,
        };
        let position = Position(entry.after.0 + 1 + index as i64);
        Some(Self { shard: entry.shard, position, station: &entry.station, time, received: entry.received, kind, row })
    }
}
