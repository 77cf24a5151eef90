#![no_main]

use killrweather_fuzz::station::format::{StationRecord, decode_points, decode_stats, encode_points, packed};

/// Gives a body a good tag and checksum, or nothing behind them would be reached.
fn sealed(kind: u8, version: u8, body: &[u8]) -> Vec<u8> {
    let mut blob = [&[kind, version], body].concat();
    blob.extend(crc32fast::hash(&blob).to_le_bytes());
    blob
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    if let Ok(points) = decode_points(&sealed(b'P', 1, body)) {
        assert_eq!(decode_points(&encode_points(&points)).as_ref(), Ok(&points));
    }
    let _ = decode_stats(&sealed(b'T', 1, body));
    // The readings of a log row.
    let _ = packed::deserialize(&mut postcard::Deserializer::from_bytes(body));
    for version in 1..=3 {
        let _ = StationRecord::decode(&sealed(b'S', version, body));
    }
});
