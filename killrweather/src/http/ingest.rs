//! The way in for every upload of more than one reading.

use super::access::Caller;
use super::body::MAX_BULK_BYTES;
use super::error::Result;
use super::{Api, Role};
use crate::formats::ReadingBatch;
use crate::sharding::Failure;
use crate::station::{Command, Request};
use crate::weather::{Invalid, Protocol, Remarks, StationId};

/// A larger upload goes to the owners in turns, which bounds how many stations it wakes at once.
const MAX_STATIONS_AT_ONCE: usize = 5000;
/// A key is checked only after the body is read, so it earns a smaller one than a token.
const MAX_KEY_HOLDER_BYTES: usize = 1 << 20;

impl Caller {
    /// The largest body of readings that the caller may send.
    pub fn upload_limit(&self) -> Result<usize> {
        match self {
            // A wrong secret is refused only once its station is known, so that the station's page can show it.
            Self::Key(_) | Self::Stranger => Ok(MAX_KEY_HOLDER_BYTES),
            _ => self.require(Role::Write).map(|()| MAX_BULK_BYTES),
        }
    }
}

impl Api {
    /// Returns when all of it is durable. After an error, any part may be stored.
    pub(super) async fn ingest(&self, caller: &Caller, protocol: Protocol, batch: ReadingBatch) -> Result<()> {
        let (ignored, refused) = (batch.totals.ignored.count, batch.totals.refused.count);
        let mut requests = Vec::new();
        for (station, readings, remarks) in batch.into_stations() {
            caller.may_write(self, &station, protocol).await?;
            let command = match remarks {
                // This sender reads the reply, so a rejected row need not create a station to say why.
                Some(remarks) if readings.is_empty() && protocol == Protocol::Json => {
                    Command::NoteRefusal { protocol, remarks }
                }
                remarks => Command::Record { protocol, readings, remarks },
            };
            requests.push(Request { entity: station, command });
        }
        if requests.is_empty() {
            caller.may_upload()?;
        }
        self.metrics.fields_ignored.inc_by(ignored);
        self.metrics.readings_refused.inc_by(refused);
        let mut refusal = None;
        for turn in requests.chunks(MAX_STATIONS_AT_ONCE) {
            for outcome in self.region.ask_all(turn).await {
                match outcome {
                    // The sender will not try again, so what one station refuses must not cost the others' readings.
                    Err(lasting @ (Failure::Invalid(_) | Failure::Conflict(_))) => refusal = refusal.or(Some(lasting)),
                    outcome => drop(outcome?),
                }
            }
        }
        refusal.map_or(Ok(()), |refusal| Err(refusal.into()))
    }

    /// Counts an upload that could not be read, and shows it on the station's page.
    pub(super) fn turn_away(&self, station: &StationId, protocol: Protocol, cause: Invalid) -> Invalid {
        self.metrics.readings_refused.inc();
        self.region
            .station(station.clone())
            .tell(Command::NoteRefusal { protocol, remarks: Remarks::refusal(&cause.0) });
        cause
    }
}
