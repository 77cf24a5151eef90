//! Cuts a line into names, words and strings, without copying.

/// As in InfluxDB.
const MAX_STRING_BYTES: usize = 64 << 10;

pub struct Scanner<'a> {
    pub rest: &'a [u8],
}

impl<'a> Scanner<'a> {
    pub fn eat(&mut self, byte: u8) -> bool {
        let found = self.rest.first() == Some(&byte);
        self.take(usize::from(found));
        found
    }

    pub fn take(&mut self, length: usize) -> &'a [u8] {
        let taken;
        (taken, self.rest) = self.rest.split_at(length.min(self.rest.len()));
        taken
    }

    pub fn skip_spaces(&mut self) {
        while self.eat(b' ') || self.eat(b'\t') {}
    }

    /// Up to a space, a comma, `stop` or the end of the line. Escapes are left in: none of our names has one.
    pub fn name(&mut self, stop: u8) -> &'a [u8] {
        let mut length = 0;
        while let Some(&byte) = self.rest.get(length) {
            match byte {
                b' ' | b',' | b'\n' => break,
                b'\\' if self.rest.get(length + 1) != Some(&b'\n') => length += 2,
                _ if byte == stop => break,
                _ => length += 1,
            }
        }
        self.take(length)
    }

    pub fn word(&mut self) -> &'a [u8] {
        self.take(self.rest.iter().position(|&byte| byte <= b' ' || byte == b',').unwrap_or(self.rest.len()))
    }

    /// After the opening quote. It may span lines.
    pub fn string(&mut self) -> Option<&'a [u8]> {
        let mut length = 0;
        while length <= MAX_STRING_BYTES {
            match self.rest.get(length)? {
                b'"' => return Some(&self.take(length + 1)[..length]),
                b'\\' => length += 2,
                _ => length += 1,
            }
        }
        None
    }
}
