//! The wall clock. Leases never use it: they are timed by monotonic clocks.

/// Milliseconds since 1970.
pub fn epoch_millis() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}
