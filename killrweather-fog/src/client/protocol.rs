//! What to send for some readings, and what the reply means. Pure.

use std::fmt::Write;

use reqwest::StatusCode;
use serde::Deserialize;

use super::transport::Reply;
use crate::reading::Reading;

/// How much of a node's error text is repeated.
const MAX_REASON_CHARS: usize = 300;

#[derive(Clone, Copy)]
pub enum Request<'a> {
    Classic(&'a Reading),
    Batch(&'a [Reading]),
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Stored,
    /// This many will never be taken, and the rest are stored.
    Refused {
        count: usize,
        reason: String,
    },
    /// Fewer readings at a time may pass.
    TooLarge,
    /// Another node, or this one later, may take them.
    Failed(String),
    /// No reading will pass until the fog is started differently.
    Fatal(String),
}

#[derive(Deserialize)]
struct Failure {
    error: String,
}

#[derive(Deserialize)]
struct Receipt {
    stored: usize,
    rejected: Vec<Failure>,
}

impl Request<'_> {
    pub fn readings(self) -> usize {
        match self {
            Self::Classic(_) => 1,
            Self::Batch(readings) => readings.len(),
        }
    }

    pub fn route(self) -> String {
        match self {
            Self::Classic(reading) => format!("/weather/{}", reading.station),
            Self::Batch(_) => "/v1/readings".to_owned(),
        }
    }

    /// Holds only numbers and fixed names, so nothing needs escaping.
    pub fn json(self) -> String {
        match self {
            Self::Classic(reading) => {
                let (time, name, value) = (reading.time, reading.sensor.name(), reading.value());
                format!(r#"{{"eventTime":{time},"dataType":"{name}","value":{value}}}"#)
            }
            Self::Batch(readings) => {
                let reports = readings.chunk_by(|a, b| (a.station, a.time) == (b.station, b.time));
                format!("[{}]", reports.map(report_json).collect::<Vec<_>>().join(","))
            }
        }
    }

    pub fn judge(self, reply: &Reply) -> Verdict {
        let count = self.readings();
        let reason = || reason(reply);
        let stranger = || Verdict::Fatal(format!("{}; is this a KillrWeather node's HTTP address?", reason()));
        match (reply.status.as_u16(), self) {
            (200..300, Self::Classic(_)) if reply.body.starts_with(b"DataRecorded") => Verdict::Stored,
            (200..300 | 422, Self::Batch(_)) => match serde_json::from_slice::<Receipt>(&reply.body) {
                Ok(Receipt { stored, rejected }) if !rejected.is_empty() => Verdict::Refused {
                    count: count.saturating_sub(stored).max(1),
                    reason: printable(&rejected[0].error),
                },
                _ if reply.status == StatusCode::UNPROCESSABLE_ENTITY => Verdict::Refused { count, reason: reason() },
                Ok(_) => Verdict::Stored,
                Err(_) => stranger(),
            },
            (401 | 403, _) => Verdict::Fatal(format!(
                "{}; give --token (or --token-file, or KILLRWEATHER_TOKEN) a token that may write",
                reason()
            )),
            _ if is_busy(reply) => Verdict::Failed(reason()),
            (413, _) if count > 1 => Verdict::TooLarge,
            (..=399 | 404 | 405, _) => stranger(),
            _ => Verdict::Refused { count, reason: reason() },
        }
    }
}

/// One station's readings of one instant.
fn report_json(readings: &[Reading]) -> String {
    let mut json = format!(r#"{{"station":"{}","time":{}"#, readings[0].station, readings[0].time);
    for reading in readings {
        // Writing to a String cannot fail.
        let _ = write!(json, r#","{}":{}"#, reading.sensor.name(), reading.value());
    }
    json + "}"
}

/// Whether another node, or this one later, may take the request.
pub fn is_busy(reply: &Reply) -> bool {
    matches!(reply.status.as_u16(), 408 | 429 | 500..)
}

pub fn reason(reply: &Reply) -> String {
    match serde_json::from_slice::<Failure>(&reply.body) {
        Ok(failure) => format!("{}: {}", reply.status, printable(&failure.error)),
        Err(_) => reply.status.to_string(),
    }
}

fn printable(text: &str) -> String {
    text.chars().take(MAX_REASON_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// The reply to `GET /v1/cluster`.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    #[serde(default)]
    pub shard_count: u16,
    pub members: Vec<Member>,
}

#[derive(Deserialize)]
pub struct Member {
    pub http: Option<String>,
    pub status: String,
    #[serde(default)]
    pub shards: Vec<u16>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reading::Sensor;

    const READINGS: [Reading; 3] = {
        let first = Reading { station: 62, time: 1500, sensor: Sensor::Temperature, tenths: -3, is_history: false };
        [first, Reading { sensor: Sensor::Humidity, tenths: 800, ..first }, Reading { station: 7, ..first }]
    };
    const CLASSIC: Request = Request::Classic(&READINGS[0]);
    const BATCH: Request = Request::Batch(&READINGS);

    fn judge(request: Request, status: u16, body: &str) -> Verdict {
        request.judge(&Reply { status: StatusCode::from_u16(status).unwrap(), retry_after: None, body: body.into() })
    }

    #[test]
    fn readings_are_written_at_sensor_precision() {
        assert_eq!(CLASSIC.json(), r#"{"eventTime":1500,"dataType":"temperature","value":-0.3}"#);
        assert_eq!(
            BATCH.json(),
            r#"[{"station":"62","time":1500,"temperature":-0.3,"humidity":80},{"station":"7","time":1500,"temperature":-0.3}]"#
        );
    }

    #[test]
    fn only_a_nodes_own_reply_acknowledges() {
        assert_eq!(judge(CLASSIC, 202, "DataRecorded(62) from event time: 1500"), Verdict::Stored);
        assert_eq!(judge(BATCH, 200, r#"{"stored":3,"rejected":[]}"#), Verdict::Stored);
        for request in [CLASSIC, BATCH] {
            for status in [200, 302, 401, 403, 404] {
                assert!(matches!(judge(request, status, "<html>"), Verdict::Fatal(_)), "{status}");
            }
            for status in [408, 429, 500, 503] {
                assert!(matches!(judge(request, status, ""), Verdict::Failed(_)), "{status}");
            }
        }
    }

    #[test]
    fn refusals_are_counted_and_their_text_is_made_safe() {
        let refused = |count, reason: &str| Verdict::Refused { count, reason: reason.to_owned() };
        assert_eq!(judge(BATCH, 422, r#"{"stored":1,"rejected":[{"index":0,"error":"a\nb"}]}"#), refused(2, "a b"));
        assert_eq!(judge(BATCH, 400, r#"{"error":"\u001b[2J"}"#), refused(3, "400 Bad Request:  [2J"));
        assert_eq!(judge(BATCH, 413, ""), Verdict::TooLarge);
        assert!(matches!(judge(CLASSIC, 413, ""), Verdict::Refused { count: 1, .. }));
    }
}
