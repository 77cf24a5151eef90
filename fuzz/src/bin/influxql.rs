#![no_main]

use killrweather_fuzz::formats::influxql::{self, Aggregates, Epoch, RawRows, Select, Statement, Windows};
use killrweather_fuzz::weather::{DataType, Invalid, Point, Time};

/// Few, so that a statement with many windows fails early.
const ROOM: usize = 2000;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for statement in influxql::parse(text, Time::clamped(1_717_243_200_000)).into_iter().flatten().flatten() {
        match statement {
            Statement::Select(select) => drop(answer(*select)),
            Statement::Show(show) => drop(show.answer(&["a".into()])),
            Statement::CreateDatabase => {}
        }
    }
});

/// Answers from one reading at each end of the range.
fn answer(mut select: Select) -> Result<(), Invalid> {
    select.stations.admits("roof");
    select.expand_wildcards(&[DataType::TEMPERATURE]);
    let range = select.range();
    if range.from >= range.to {
        return Ok(());
    }
    let points = [range.from, range.to - 1].map(|time| Point { stamp: Time::clamped(time).into(), value: 1.0 });
    if select.is_aggregate() {
        let windows = Windows::new(&select, range)?;
        assert!(windows.summaries().all(|(part, _)| range.from <= part.from && part.from < part.to));
        let mut aggregates = Aggregates::new(&select, &windows);
        aggregates.add_readings(DataType::TEMPERATURE, &points);
        aggregates.finish(Epoch::default(), ROOM).map(drop)
    } else {
        let mut rows = RawRows::default();
        rows.add(&"roof".parse()?, DataType::TEMPERATURE, &points);
        rows.finish(&select, "ns".parse()?, ROOM).map(drop)
    }
}
