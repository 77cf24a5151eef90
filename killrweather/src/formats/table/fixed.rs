//! Columns that are aligned by blanks, where a name or a cell may have blanks in it or be empty.

use std::ops::Range;

use super::cell::number;

const MAX_WIDTH: usize = 1024;

/// The places in a line where a column begins, apart from the first. One bit for each character.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cuts([u64; MAX_WIDTH / 64]);

impl Cuts {
    /// Cuts where the header and all these rows are blank. None if that does not part them into sound columns.
    pub fn find<'a>(header: &str, rows: impl Iterator<Item = &'a str>) -> Option<Self> {
        let is_aligned = |line: &str| !line.contains('\t') && line.len() < MAX_WIDTH;
        if !is_aligned(header) || !header.contains(' ') {
            return None;
        }
        let rows: Vec<&str> = rows.collect();
        if !rows.iter().all(|row| is_aligned(row)) || !rows.iter().any(|row| row.contains("  ")) {
            return None;
        }
        let columns = columns(header, &rows);
        let mut cuts = Self([0; MAX_WIDTH / 64]);
        for cut in columns.windows(2).map(|pair| (pair[0].end + pair[1].start).div_ceil(2)) {
            cuts.0[cut / 64] |= 1 << (cut % 64);
        }
        let has_two_numbers = |cell: &String| cell.split(' ').filter(|word| number(word).is_some()).count() > 1;
        // With a name for each word of every row, the names need not stand above their columns.
        let names: Vec<&str> = header.split_whitespace().collect();
        let is_shifted =
            rows.iter().all(|row| row.split_whitespace().count() == names.len()) && cuts.split(header) != names;
        let is_sound = !is_shifted && !rows.iter().any(|row| cuts.split(row).iter().any(has_two_numbers));
        (columns.len() > 1 && is_sound).then_some(cuts)
    }

    /// Each word goes whole to the column that holds its middle, so a value may outgrow its column.
    pub fn split(self, line: &str) -> Vec<String> {
        let before = |place: usize| {
            let (whole, bits) = (place.min(MAX_WIDTH - 1) / 64, place.min(MAX_WIDTH - 1) % 64);
            self.0[..whole].iter().map(|part| part.count_ones()).sum::<u32>()
                + (self.0[whole] << (63 - bits)).count_ones()
        };
        let mut cells = vec![String::new(); before(MAX_WIDTH) as usize + 1];
        for (word, place) in line.split_whitespace().zip(runs(line.chars().map(|letter| !letter.is_whitespace()))) {
            let cell = &mut cells[before((place.start + place.end - 1) / 2) as usize];
            cell.extend([if cell.is_empty() { "" } else { " " }, word]);
        }
        cells
    }
}

fn columns(header: &str, rows: &[&str]) -> Vec<Range<usize>> {
    let [named, filled] = [&[header], rows].map(|lines| {
        let mut used = [false; MAX_WIDTH];
        for line in lines {
            used.iter_mut().zip(line.chars()).for_each(|(used, letter)| *used |= !letter.is_whitespace());
        }
        used
    });
    let is_whole =
        |column: &Range<usize>| named[column.clone()].contains(&true) && filled[column.clone()].contains(&true);
    // A word with no values under it, or values with no name, belong with what is a single blank away.
    let mut columns: Vec<Range<usize>> = Vec::new();
    for run in runs(named.iter().zip(filled).map(|(named, filled)| *named || filled)) {
        match columns.last_mut() {
            Some(last) if last.end + 1 == run.start && !(is_whole(last) && is_whole(&run)) => last.end = run.end,
            _ => columns.push(run),
        }
    }
    columns
}

fn runs(marks: impl Iterator<Item = bool>) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for (place, _) in marks.enumerate().filter(|(_, marked)| *marked) {
        match runs.last_mut() {
            Some(run) if run.end == place => run.end += 1,
            _ => runs.push(place..place + 1),
        }
    }
    runs
}
