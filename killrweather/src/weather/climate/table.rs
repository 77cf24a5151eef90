//! The columns of the climate table, which follow WeeWX's monthly and yearly reports.

use jiff::civil::Date;

use super::{Day, Peak};
use crate::weather::stats::steady;

/// 65 °F.
const DEGREE_DAY_BASE: f64 = 55.0 / 3.0;
/// A sum of wind vectors shorter than this, in m/s, is rounding error: it was calm, or the directions cancel.
const SHORTEST_WIND_VECTOR: f64 = 1e-6;

/// What a figure measures, and so how its unit converts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quantity {
    Temperature,
    DegreeDays,
    Precipitation,
    Wind,
    Direction,
}

/// `None` is a figure that there are no readings for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Figure(Quantity, Option<f64>),
    Count(Option<usize>),
    Flag(bool),
    Time(Option<i64>),
    Date(Option<Date>),
}

/// Cells with the names of their columns.
pub type Row = Vec<(&'static str, Cell)>;

/// One day, or several. Each day with a figure weighs the same in a mean, whether it is complete or not.
#[derive(Clone, Copy)]
pub struct Period<'a>(pub &'a [Day]);

impl Period<'_> {
    /// The columns of a day.
    pub fn short_row(self) -> Row {
        use Quantity::*;
        let (high, low, high_wind) = (self.high(), self.low(), self.high_wind());
        let degree_days = |sign: f64| self.sum(|day| Some((sign * (day.mean? - DEGREE_DAY_BASE)).max(0.0)));
        let time = |peak: Option<Peak>| Cell::Time(peak.and_then(|peak| peak.at));
        vec![
            ("complete", Cell::Flag(self.0.iter().all(|day| day.complete))),
            ("meanTemperature", Cell::Figure(Temperature, self.mean(|day| day.mean))),
            ("high", Cell::Figure(Temperature, value(high))),
            ("highAt", time(high)),
            ("low", Cell::Figure(Temperature, value(low))),
            ("lowAt", time(low)),
            ("heatingDegreeDays", Cell::Figure(DegreeDays, degree_days(-1.0))),
            ("coolingDegreeDays", Cell::Figure(DegreeDays, degree_days(1.0))),
            ("precipitation", Cell::Figure(Precipitation, self.precipitation())),
            ("meanWind", Cell::Figure(Wind, self.mean(|day| day.mean_wind))),
            ("highWind", Cell::Figure(Wind, value(high_wind))),
            ("highWindAt", time(high_wind)),
            ("windDirection", Cell::Figure(Direction, self.wind_direction())),
        ]
    }

    /// The columns of a month or a year: those of a day, and then more.
    pub fn long_row(self) -> Row {
        use Quantity::*;
        let (high, low) = (|day: &Day| value(day.high), |day: &Day| value(day.low));
        let (rain, wettest) = (|day: &Day| day.precipitation, self.wettest_day());
        let date = |peak: Option<Peak>| Cell::Date(peak.map(|peak| peak.date));
        let with_readings = || self.0.iter().filter(|day| day.has_readings());
        let mut row = self.short_row();
        row.extend([
            ("days", Cell::Count(Some(with_readings().count()))),
            ("incompleteDays", Cell::Count(Some(with_readings().filter(|day| !day.complete).count()))),
            ("meanHigh", Cell::Figure(Temperature, self.mean(high))),
            ("meanLow", Cell::Figure(Temperature, self.mean(low))),
            ("highOn", date(self.high())),
            ("lowOn", date(self.low())),
            ("highWindOn", date(self.high_wind())),
            ("hotDays", self.count(high, |high| high >= 30.0)),
            ("iceDays", self.count(high, |high| high <= 0.0)),
            ("frostDays", self.count(low, |low| low <= 0.0)),
            ("severeFrostDays", self.count(low, |low| low <= -20.0)),
            ("wettestDay", Cell::Figure(Precipitation, value(wettest))),
            ("wettestDayOn", date(wettest.filter(|wettest| wettest.value > 0.0))),
            ("rainDays", self.count(rain, |rain| rain >= 0.3)),
            ("wetDays", self.count(rain, |rain| rain >= 3.0)),
            ("veryWetDays", self.count(rain, |rain| rain >= 30.0)),
        ]);
        row
    }

    fn high(self) -> Option<Peak> {
        Peak::highest(self.0.iter().map(|day| day.high))
    }

    fn low(self) -> Option<Peak> {
        Peak::lowest(self.0.iter().map(|day| day.low))
    }

    fn high_wind(self) -> Option<Peak> {
        Peak::highest(self.0.iter().map(|day| day.high_wind))
    }

    fn precipitation(self) -> Option<f64> {
        self.sum(|day| day.precipitation)
    }

    fn wettest_day(self) -> Option<Peak> {
        Peak::highest(self.0.iter().map(|day| Some(Peak { value: day.precipitation?, date: day.date, at: None })))
    }

    fn wind_direction(self) -> Option<f64> {
        let vectors = self.0.iter().map(|day| day.wind_vector);
        let (east, north) = vectors.fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        (east.hypot(north) >= SHORTEST_WIND_VECTOR).then(|| (east.atan2(north).to_degrees().round() + 360.0) % 360.0)
    }

    fn sum(self, figure: impl Fn(&Day) -> Option<f64>) -> Option<f64> {
        self.0.iter().filter_map(figure).reduce(|sum, it| sum + it).map(steady)
    }

    fn mean(self, figure: impl Fn(&Day) -> Option<f64>) -> Option<f64> {
        let count = self.0.iter().filter_map(&figure).count() as f64;
        self.sum(|day| Some(figure(day)? / count))
    }

    /// None, and not 0, if no day has the figure.
    fn count(self, figure: impl Fn(&Day) -> Option<f64>, counts: impl Fn(f64) -> bool) -> Cell {
        Cell::Count(self.0.iter().filter_map(figure).map(|it| usize::from(counts(it))).reduce(|sum, it| sum + it))
    }
}

fn value(peak: Option<Peak>) -> Option<f64> {
    peak.map(|peak| peak.value)
}
