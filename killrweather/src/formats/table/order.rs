//! Whether `03/04/2024` is in March or in April.

use std::fmt;
use std::str::FromStr;

use super::dates::WrittenDate;
use super::words::key;
use crate::weather::{Invalid, quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl DateOrder {
    pub(super) const ALL: [Self; 3] = [Self::Dmy, Self::Mdy, Self::Ymd];

    /// From a header such as `Date (dd/mm/yyyy)`.
    pub(super) fn in_name(name: &str) -> Option<Self> {
        let spellings = [("ddmmyy", Self::Dmy), ("ttmmjj", Self::Dmy), ("mmddyy", Self::Mdy), ("yymmdd", Self::Ymd)];
        spellings.into_iter().find(|(spelling, _)| key(name).contains(spelling)).map(|(_, order)| order)
    }

    fn flag(self) -> &'static str {
        match self {
            Self::Dmy => "dmy",
            Self::Mdy => "mdy",
            Self::Ymd => "ymd",
        }
    }
}

impl FromStr for DateOrder {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let order = Self::ALL.into_iter().find(|order| order.flag().eq_ignore_ascii_case(text));
        order.ok_or_else(|| Invalid::text("unknown date order", text, "use dmy, mdy or ymd"))
    }
}

impl fmt::Display for DateOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Dmy => "day first",
            Self::Mdy => "month first",
            Self::Ymd => "year first",
        })
    }
}

/// What a file's dates show of their order.
#[derive(Debug, Default)]
pub struct OrderEvidence {
    /// For each order, how many dates it cannot read, and the first of them.
    against: [(u64, String); 3],
    /// The first date that two orders read differently.
    doubtful: Option<String>,
    /// How often each field changed from row to row.
    changes: [u64; 3],
    last: Option<([i64; 3], char)>,
    day_differs_from_month: bool,
}

impl OrderEvidence {
    pub fn see(&mut self, date: WrittenDate, line: u64, text: impl Fn() -> String) {
        let WrittenDate::Open { fields, separator } = date else { return };
        let place = || format!("{} on line {line}", quoted(&text()));
        let readings = DateOrder::ALL.map(|order| date.in_order(order));
        for ((count, first), _) in self.against.iter_mut().zip(readings).filter(|(_, reading)| reading.is_none()) {
            *count += 1;
            if first.is_empty() {
                *first = place();
            }
        }
        if self.doubtful.is_none() || (!self.day_differs_from_month && fields[0] != fields[1]) {
            self.doubtful = Some(place());
        }
        self.day_differs_from_month |= fields[0] != fields[1];
        let (last, _) = self.last.replace((fields, separator)).unwrap_or((fields, separator));
        (0..3).for_each(|field| self.changes[field] += u64::from(last[field] != fields[field]));
    }

    /// Whether any date needs an order at all.
    pub fn matters(&self) -> bool {
        self.last.is_some()
    }

    /// The order and the grounds for it, or what to ask the user.
    pub fn decide(&self) -> Result<(DateOrder, String), String> {
        use DateOrder::*;
        let (Some((_, separator)), Some(doubtful)) = (self.last, &self.doubtful) else {
            return Ok((Dmy, String::new()));
        };
        let against = |order: DateOrder| &self.against[order as usize];
        // The year changes least often. Within one day, only hyphens leave room for `24-06-01`.
        let year_may_lead =
            self.changes[2] > self.changes[0] || (self.changes[2] == self.changes[0] && separator == '-');
        let year_must_lead = against(Dmy).0 > 0 && against(Mdy).0 > 0;
        let mut open: Vec<DateOrder> = DateOrder::ALL.into_iter().filter(|order| against(*order).0 == 0).collect();
        open.retain(|order| *order != Ymd || year_may_lead || year_must_lead);
        match open[..] {
            [] => Err(format!(
                "{} cannot be day first, and {} cannot be month first: choose with --date-order dmy or --date-order mdy",
                against(Dmy).1,
                against(Mdy).1
            )),
            [Dmy] => Ok((Dmy, format!("as {} shows", against(Mdy).1))),
            [order] => Ok((order, format!("as {} shows", against(Dmy).1))),
            [Dmy, Mdy] if !self.day_differs_from_month => Ok((Dmy, "or month first, alike".to_owned())),
            [Dmy, Mdy] if separator == '.' => Ok((Dmy, "assumed from the dots; --date-order changes it".to_owned())),
            _ => {
                let orders: Vec<String> = open.iter().map(DateOrder::to_string).collect();
                let flags: Vec<String> = open.iter().map(|order| format!("--date-order {}", order.flag())).collect();
                Err(format!(
                    "{doubtful} could be {}, and no other date settles it: add {}",
                    orders.join(" or "),
                    flags.join(" or ")
                ))
            }
        }
    }
}
