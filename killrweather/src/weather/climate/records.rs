//! A station's extremes, of all time and of each calendar month, and its longest dry and wet spells.

use std::collections::BTreeMap;

use jiff::civil::Date;
use serde::Serialize;

use super::{Day, Peak, Source};
use crate::weather::stats::steady;
use crate::weather::{Bucket, DataType, Kind};

/// A day with this much precipitation, in mm, is wet: one tip of an ordinary gauge.
const WET_DAY: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Record {
    High,
    Low,
    /// The warmest night. Only complete days count.
    HighestLow,
    /// The coldest day. Only complete days count.
    LowestHigh,
    HighestDay,
    HighestMonth,
}

/// Days in a row, all dry or all wet. A day with no reading of precipitation ends it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, utoipa::ToSchema)]
pub struct Spell {
    pub days: u32,
    #[serde(serialize_with = "as_text")]
    #[schema(value_type = String, format = Date)]
    pub first: Date,
    #[serde(serialize_with = "as_text")]
    #[schema(value_type = String, format = Date)]
    pub last: Date,
}

fn as_text<S: serde::Serializer>(date: &Date, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(date)
}

/// Takes each type's days in time order, so of equal records the earliest stands.
#[derive(Default)]
pub struct Records {
    pub all_time: BTreeMap<(DataType, Record), Peak>,
    /// From January.
    pub months: [BTreeMap<(DataType, Record), Peak>; 12],
    pub longest_dry: Option<Spell>,
    pub longest_wet: Option<Spell>,
    /// The spell that the last day with a reading is in, and whether it is wet.
    latest: Option<(Spell, bool)>,
}

impl Records {
    /// Whether the type has records of its own, which [`Self::add_type`] finds. The others are part of a [`Day`].
    pub fn stands_alone(data_type: DataType) -> bool {
        data_type.kind() != Kind::Direction && !Source::WEATHER.contains(&Source::Daily(data_type))
    }

    /// Takes the temperatures and the precipitation of one month's days.
    pub fn add_month(&mut self, days: &[Day]) {
        for day in days {
            let whole_day = |peak: Option<Peak>| peak.filter(|_| day.complete).map(Peak::untimed);
            self.offer(DataType::TEMPERATURE, Record::High, day.high);
            self.offer(DataType::TEMPERATURE, Record::Low, day.low);
            self.offer(DataType::TEMPERATURE, Record::HighestLow, whole_day(day.low));
            self.offer(DataType::TEMPERATURE, Record::LowestHigh, whole_day(day.high));
            day.precipitation.into_iter().for_each(|amount| self.extend_spell(day.date, amount >= WET_DAY));
        }
        self.add_totals(DataType::PRECIPITATION, days.iter().filter_map(|day| Some((day.date, day.precipitation?))));
    }

    /// Takes the daily buckets of whole months.
    pub fn add_type(&mut self, data_type: DataType, days: &[(Date, Bucket)]) {
        if data_type.kind() == Kind::Gauge {
            for (date, bucket) in days {
                self.offer(data_type, Record::High, Peak::high_of(*date, bucket));
                self.offer(data_type, Record::Low, Peak::low_of(*date, bucket));
            }
        } else {
            for month in days.chunk_by(|(a, _), (b, _)| a.first_of_month() == b.first_of_month()) {
                self.add_totals(data_type, month.iter().filter_map(|(date, bucket)| Some((*date, bucket.sum?))));
            }
        }
    }

    fn add_totals(&mut self, data_type: DataType, days_of_a_month: impl Iterator<Item = (Date, f64)>) {
        let mut month: Option<Peak> = None;
        for (date, value) in days_of_a_month {
            self.offer(data_type, Record::HighestDay, Some(Peak { value, date, at: None }));
            month.get_or_insert(Peak { value: 0.0, date: date.first_of_month(), at: None }).value += value;
        }
        self.offer(data_type, Record::HighestMonth, month.map(|month| Peak { value: steady(month.value), ..month }));
    }

    fn offer(&mut self, data_type: DataType, record: Record, peak: Option<Peak>) {
        let Some(peak) = peak else { return };
        for records in [&mut self.all_time, &mut self.months[peak.date.month() as usize - 1]] {
            let held = records.entry((data_type, record)).or_insert(peak);
            let is_broken = match record {
                Record::Low | Record::LowestHigh => peak.value < held.value,
                _ => peak.value > held.value,
            };
            if is_broken {
                *held = peak;
            }
        }
    }

    fn extend_spell(&mut self, date: Date, is_wet: bool) {
        let spell = match self.latest {
            Some((spell, was_wet)) if was_wet == is_wet && spell.last.tomorrow().is_ok_and(|next| next == date) => {
                Spell { days: spell.days + 1, last: date, ..spell }
            }
            _ => Spell { days: 1, first: date, last: date },
        };
        self.latest = Some((spell, is_wet));
        let longest = if is_wet { &mut self.longest_wet } else { &mut self.longest_dry };
        if longest.is_none_or(|longest| spell.days > longest.days) {
            *longest = Some(spell);
        }
    }
}
