#![no_main]

use killrweather_fuzz::formats::{json, line_protocol};
use killrweather_fuzz::{check, weather::Time};

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let precision = ["ns", "ms", "s", "h"][body.len() % 4];
    check(line_protocol::parse(body, precision.parse().unwrap(), Time::MAX));
    // The other bulk format comes almost free.
    if let Ok(rows) = json::rows(body, json::Options::default()) {
        check(rows.batch);
    }
});
