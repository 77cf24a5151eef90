#![no_main]

use killrweather_fuzz::formats::console::{Form, REPORT_PATH, ReportPath};
use killrweather_fuzz::{check, weather::Time};

libfuzzer_sys::fuzz_target!(|form: &[u8]| {
    ReportPath::parse(&format!("{REPORT_PATH}{}", String::from_utf8_lossy(form)));
    if let Ok(harvest) = Form::parse(&[form]).harvest(&"a".parse().unwrap(), Time::MIN) {
        check(harvest);
    }
});
