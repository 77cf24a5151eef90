//! What one upload yielded.

use foldhash::HashMap;

use crate::weather::{Reading, Remarks, StationId};

#[derive(Debug, Default)]
pub struct ReadingBatch {
    /// In order of first mention.
    stations: Vec<(StationId, Vec<Reading>)>,
    places: HashMap<StationId, usize>,
    latest: usize,
    /// For each station's own page.
    remarks: HashMap<StationId, Box<Remarks>>,
    /// For the sender, of all stations and of none.
    pub totals: Remarks,
}

impl ReadingBatch {
    /// The list to push that station's readings on. Quick for the station asked for last.
    pub fn readings_of(&mut self, station: &StationId) -> &mut Vec<Reading> {
        if self.stations.get(self.latest).is_none_or(|(id, _)| id != station) {
            self.latest = *self.places.entry(station.clone()).or_insert_with(|| {
                self.stations.push((station.clone(), Vec::new()));
                self.stations.len() - 1
            });
        }
        &mut self.stations[self.latest].1
    }

    /// The number of readings.
    pub fn count(&self) -> usize {
        self.stations.iter().map(|(_, readings)| readings.len()).sum()
    }

    pub fn ignore(&mut self, station: Option<&StationId>, field: &str) {
        self.remark(station, |remarks| remarks.ignored.add(field));
    }

    pub fn refuse(&mut self, station: Option<&StationId>, reason: &str) {
        self.remark(station, |remarks| remarks.refused.add(reason));
    }

    fn remark(&mut self, station: Option<&StationId>, add: impl Fn(&mut Remarks)) {
        add(&mut self.totals);
        if let Some(station) = station {
            self.readings_of(station);
            add(self.remarks.entry(station.clone()).or_default());
        }
    }

    /// In order of first mention.
    pub fn stations(&self) -> impl Iterator<Item = &StationId> {
        self.stations.iter().map(|(station, _)| station)
    }

    /// Drops all that is of other stations than `kept`, and refuses each of those for `reason`.
    pub fn keep_only(&mut self, kept: Option<&StationId>, reason: impl Fn(&StationId) -> String) {
        self.places.clear();
        for (station, readings) in std::mem::take(&mut self.stations) {
            if Some(&station) == kept {
                *self.readings_of(&station) = readings;
            } else {
                self.totals.refused.add(&reason(&station));
            }
        }
    }

    /// Each station that was named, with its readings in the order given.
    pub fn into_stations(self) -> impl Iterator<Item = (StationId, Vec<Reading>, Option<Box<Remarks>>)> {
        let mut remarks = self.remarks;
        self.stations.into_iter().map(move |(station, readings)| {
            let remarks = remarks.remove(&station);
            (station, readings, remarks)
        })
    }

    /// As `station type time value`, for tests.
    #[cfg(test)]
    pub fn lines(self) -> Vec<String> {
        let line =
            |station: &StationId, r: &Reading| format!("{station} {} {} {}", r.data_type, r.stamp.time(), r.value);
        self.into_stations()
            .flat_map(|(id, readings, _)| readings.iter().map(|r| line(&id, r)).collect::<Vec<_>>())
            .collect()
    }
}
