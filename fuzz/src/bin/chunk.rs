#![no_main]

use killrweather_fuzz::store::format::{StationRecord, decode_entries, decode_points, decode_stats, encode_points};

/// Gives a body a good tag and checksum, or nothing behind them would be reached.
fn sealed(kind: u8, body: &[u8]) -> Vec<u8> {
    let mut blob = [&[kind, 1], body].concat();
    blob.extend(crc32fast::hash(&blob).to_le_bytes());
    blob
}

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    if let Ok(points) = decode_points(&sealed(b'P', body)) {
        assert_eq!(decode_points(&encode_points(&points)).as_ref(), Ok(&points));
    }
    let _ = (
        decode_stats(&sealed(b'T', body)),
        decode_entries(&sealed(b'L', body)),
        StationRecord::decode(&sealed(b'S', body)),
    );
});
