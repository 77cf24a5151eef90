#![no_main]

use killrweather_fuzz::check_reading;
use killrweather_fuzz::formats::table::{Error, Item, Options, Table};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let mut file = file;
    let options = Options { station: "a".parse().ok(), ..Options::default() };
    if let Ok(table) = Table::understand(&mut file, "725755-24101-2014", &options) {
        assert!(!table.to_string().is_empty());
        let _ = table.read(&mut file, |item| {
            if let Item::Readings { readings, .. } = item {
                readings.iter().for_each(check_reading);
            }
            Ok::<_, Error>(())
        });
    }
});
