//! The parser and the windows. The answers are compared with InfluxDB's own in `tests/it/influxql.rs`.

use proptest::prelude::*;

use super::*;
use crate::testing::seeded;
use crate::weather::TimeRange;

const NOW: i64 = 1_717_243_200_000;

fn one(text: &str) -> Result<Result<Statement, Invalid>, Invalid> {
    parse(text, Time::clamped(NOW)).map(|mut statements| statements.remove(0))
}

fn select(text: &str) -> Select {
    match one(text) {
        Ok(Ok(Statement::Select(select))) => *select,
        other => panic!("{text}: {other:?}"),
    }
}

#[test]
fn times_are_read_in_every_spelling() {
    for (condition, from, to) in [
        ("time >= 1000ms and time <= 2000ms", 1000, 2001),
        ("time > 1s AND (time < 2000000001)", 1001, 2001),
        ("time > now() - 1h30m AND time >= 0 AND time < now()", NOW - 5_399_999, NOW),
        ("time = '2024-06-01T14:00:00+02:00'", NOW, NOW + 1),
        ("time >= '2024-06-01' AND time < '2024-06-01 14:00:00' tz('Europe/Berlin')", NOW - 14 * 3_600_000, NOW),
        ("time >= -1500u AND time < -1s + 2s", -1, 1000),
    ] {
        let range = select(&format!("SELECT humidity FROM weather WHERE {condition}")).range();
        assert_eq!(range, TimeRange { from, to }, "{condition}");
    }
}

#[test]
fn stations_are_chosen_by_id_and_pattern() {
    for (condition, chosen) in [
        (r#""station"::tag =~ /^(a\.1|b\/?)$/"#, "a.1 b"),
        ("station != 'b' AND station !~ /(?i)^A/", "c"),
        ("(station = 'b' OR station = 'c') AND time > 0", "b c"),
        ("station = 'b' OR station = 'c' AND station = 'a.1' -- comment", "b"),
    ] {
        let filter = select(&format!("select last(humidity) / 2 from /wea/ where {condition}")).stations;
        let admitted: Vec<_> = ["a.1", "ax1", "b", "c"].into_iter().filter(|id| filter.admits(id)).collect();
        assert_eq!(admitted.join(" "), chosen, "{condition}");
    }
}

#[test]
fn what_is_outside_the_subset_is_named() {
    let (deep, long) = (format!("SELECT {}a FROM w", "(".repeat(99)), format!("SELECT a{} FROM w", "+a".repeat(99)));
    for (statement, named) in [
        ("SELECT median(a) FROM w", "the function \"median\""),
        ("SELECT derivative(mean(a), 1s) FROM w", "the function \"derivative\""),
        ("SELECT mean(a * 2) FROM w", "mean() of anything but a field"),
        ("SELECT a FROM w WHERE a > 5", "a condition on \"a\""),
        ("SELECT a FROM w WHERE time < 1 OR time > 2", "OR with a condition on the time"),
        ("SELECT a FROM (SELECT a FROM w)", "a subquery"),
        ("SELECT a INTO b FROM w", "SELECT INTO"),
        ("SELECT mean(a), b FROM w", "mixing functions"),
        ("SELECT a FROM w GROUP BY time(1m)", "with no function"),
        ("SELECT mean(a) FROM w GROUP BY host", "GROUP BY \"host\""),
        ("SELECT mean(a) FROM w GROUP BY time(0s)", "a length above zero"),
        ("SELECT a FROM w WHERE $timeFilter", "$parameter"),
        ("DROP MEASUREMENT \"w\"", "\"DROP MEASUREMENT\""),
        (&deep, "nesting over 16"),
        (&long, "over 64 columns or operators"),
    ] {
        let error = one(statement).unwrap().unwrap_err().0;
        assert!(error.contains(named) && error.contains("not supported"), "{statement}: {error}");
    }
}

#[test]
fn bad_syntax_fails_the_whole_request() {
    let (many, huge) = ("SHOW DATABASES;".repeat(33), "a ".repeat(5000));
    for (text, cause) in [
        ("SHOW DATABASES; SELECT FROM w", "found \"FROM\", expected a name"),
        ("SELECT a FROM w LIMIT 1 extra", "expected the end of the statement"),
        ("SELECT \"a FROM w", "no closing \""),
        ("SELECT a FROM /(/", "bad pattern"),
        ("SELECT a FROM /(a{1000}){1000}/", "bad pattern"),
        ("SELECT a FROM w WHERE time > 1y", "bad duration"),
        ("SELECT a FROM w tz('Mars/Olympus')", "Mars/Olympus"),
        (" ; ", "missing parameter q"),
        (&many, "too many statements"),
        (&huge, "over 4000 words"),
    ] {
        let error = one(text).unwrap_err().0;
        assert!(error.contains(cause), "{text}: {error}");
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn summaries_cover_the_range_once(
        interval in prop::sample::select(vec!["7m", "1h", "5h", "1d", "1d,9h", "1w", "1h,-15m", "30d"]),
        zone in prop::sample::select(vec!["UTC", "Europe/Berlin", "Australia/Lord_Howe", "Pacific/Apia"]),
        from in 1_300_000_000_000i64..1_330_000_000_000,
        length in 1i64..10_000_000_000,
    ) {
        let select = select(&format!("SELECT count(humidity) FROM weather GROUP BY time({interval}) tz('{zone}')"));
        let windows = Windows::new(&select, TimeRange { from, to: from + length }).unwrap();
        prop_assert!(windows.starts[0] <= from && windows.starts.is_sorted_by(|a, b| a < b));
        let mut reached = from;
        for (range, _) in windows.summaries() {
            prop_assert!(range.from == reached && range.to > reached);
            reached = range.to;
        }
        prop_assert_eq!(reached, from + length);
    }
}
