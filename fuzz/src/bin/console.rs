#![no_main]

use killrweather_fuzz::formats::console::{Form, UploadPath};
use killrweather_fuzz::{check, weather::Time};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    UploadPath::parse(&format!("/data/report{}", String::from_utf8_lossy(bytes)));
    let form = Form::parse(&[bytes]);
    drop(form.wslink_time(Some(&jiff::tz::TimeZone::UTC), Time::MAX));
    if let Ok(batch) = form.readings(&"a".parse().unwrap(), Time::MIN) {
        check(batch);
    }
});
