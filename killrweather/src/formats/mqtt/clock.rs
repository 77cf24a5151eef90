//! Times with no zone, which rtl_433 and Tasmota send unless they are told otherwise.
//!
//! The station's zone is often not the sender's: a container runs in UTC, and Tasmota starts in UTC+1. So the
//! offset is found from a message that has just been sent, by comparing its time with ours.

use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

use crate::weather::{Invalid, Time};

/// Every zone's offset is a multiple of this.
const ZONE_STEP_SECONDS: i64 = 15 * 60;
const ZONE_SECONDS: std::ops::RangeInclusive<i64> = -12 * 3600..=14 * 3600;
/// How far the sender's clock and the message's journey may be off.
const TOLERANCE_SECONDS: i64 = 60;

/// The instant that a sender means by `local`.
///
/// `arrival` is None for a message that may have waited at the broker. `learnt` is the sender's offset in seconds,
/// for as long as that is known to differ from the one of the station's `zone`.
pub fn resolve(
    local: DateTime,
    arrival: Option<Time>,
    zone: &TimeZone,
    learnt: &mut Option<i32>,
) -> Result<Time, Invalid> {
    let found = arrival.and_then(|arrival| Some((offset_of(local, arrival)?, zone.to_offset(arrival.timestamp()))));
    if let Some((sender, station)) = found {
        *learnt = (sender != station.seconds()).then_some(sender);
    }
    let offset = found.map(|(sender, _)| sender).or(*learnt).and_then(|seconds| Offset::from_seconds(seconds).ok());
    let instant = offset.map_or_else(|| zone.to_timestamp(local), |offset| offset.to_timestamp(local));
    instant.map_err(|_| Invalid(format!("time {local} is out of range: set the sender's clock")))?.try_into()
}

/// The offset at which `local` is the time of `arrival`, if a zone can have it.
fn offset_of(local: DateTime, arrival: Time) -> Option<i32> {
    let ahead = local.duration_since(Offset::UTC.to_datetime(arrival.timestamp())).as_secs();
    let offset = (ahead + ZONE_STEP_SECONDS / 2).div_euclid(ZONE_STEP_SECONDS) * ZONE_STEP_SECONDS;
    (ZONE_SECONDS.contains(&offset) && (ahead - offset).abs() <= TOLERANCE_SECONDS).then_some(offset as i32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::weather::Stamp;

    fn read(local: &str, arrival: Option<&str>, learnt: &mut Option<i32>) -> String {
        let arrival = arrival.map(|text| Stamp::parse(text, None).unwrap().time());
        resolve(local.parse().unwrap(), arrival, &TimeZone::get("Europe/Berlin").unwrap(), learnt).unwrap().to_string()
    }

    #[test]
    fn a_fresh_message_shows_the_senders_offset_and_a_late_one_uses_it() {
        let learnt = &mut None;
        assert_eq!(read("2024-06-01 17:45:00", Some("2024-06-01T12:00:02Z"), learnt), "2024-06-01T12:00:00Z");
        assert_eq!(read("2024-06-01 17:50:00", None, learnt), "2024-06-01T12:05:00Z");
        assert_eq!(read("2024-06-01 17:55:00", Some("2024-06-01T12:17:00Z"), learnt), "2024-06-01T12:10:00Z");
        assert_eq!(read("2024-06-01 06:20:10", Some("2024-06-01T12:20:00Z"), learnt), "2024-06-01T12:20:10Z");
    }

    #[test]
    fn otherwise_the_stations_zone_counts() {
        let learnt = &mut None;
        assert_eq!(read("2024-06-01 14:00:00", Some("2025-01-01T12:00:00Z"), learnt), "2024-06-01T12:00:00Z");
        assert_eq!(read("2024-06-01 14:00:00", Some("2024-06-01T12:00:00Z"), learnt), "2024-06-01T12:00:00Z");
        assert_eq!(read("2024-01-01 14:00:00", None, learnt), "2024-01-01T13:00:00Z");
    }

    #[test]
    fn the_hour_that_comes_twice_is_told_apart() {
        for instant in ["2024-10-27T00:30:00Z", "2024-10-27T01:30:00Z"] {
            assert_eq!(read("2024-10-27 02:30:00", Some(instant), &mut None), instant);
        }
    }
}
