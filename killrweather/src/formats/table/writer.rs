//! Writing rows as CSV that the reader splits into the same cells, a line for each row.

use std::io::{self, Write};

pub struct RowWriter<W> {
    output: W,
    /// Rows are padded to the widest so far, since a sheet leaves out empty cells at the end.
    width: usize,
    pub lines: u64,
}

impl<W: Write> RowWriter<W> {
    pub fn new(output: W) -> Self {
        Self { output, width: 0, lines: 0 }
    }

    pub fn row<S: AsRef<str>>(&mut self, cells: impl IntoIterator<Item = S>) -> io::Result<()> {
        let mut cells: Vec<String> = cells.into_iter().map(|cell| quoted(cell.as_ref())).collect();
        self.width = self.width.max(cells.len());
        cells.resize(self.width, String::new());
        self.lines += 1;
        writeln!(self.output, "{}", cells.join(","))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.output.flush()
    }
}

fn quoted(cell: &str) -> String {
    let cell = cell.replace(['\r', '\n'], " ");
    // Unquoted, a first cell that begins with `#` would make its row a comment.
    if cell.contains([',', '"', '#']) { format!("\"{}\"", cell.replace('"', "\"\"")) } else { cell }
}
