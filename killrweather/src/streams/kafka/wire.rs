//! Kafka's primitive types, as bytes. Pure.

use anyhow::{Context, Result, bail};
use bytes::{Buf, BufMut, Bytes};

const CUT_SHORT: &str = "the data from Kafka is cut short";

/// Reads values off the front of a reply or a record batch. No length in the data is trusted.
pub struct Reader(pub Bytes);

impl Reader {
    pub fn take(&mut self, length: usize) -> Result<Bytes> {
        (length <= self.0.len()).then(|| self.0.split_to(length)).context(CUT_SHORT)
    }

    pub fn skip(&mut self, length: usize) -> Result<()> {
        self.take(length).map(drop)
    }

    pub fn i16(&mut self) -> Result<i16> {
        self.0.try_get_i16().ok().context(CUT_SHORT)
    }

    pub fn i32(&mut self) -> Result<i32> {
        self.0.try_get_i32().ok().context(CUT_SHORT)
    }

    pub fn i64(&mut self) -> Result<i64> {
        self.0.try_get_i64().ok().context(CUT_SHORT)
    }

    /// Seven bits to a byte, with the sign in the lowest bit.
    pub fn varint(&mut self) -> Result<i64> {
        let mut bits = 0u64;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.0.try_get_u8().ok().context(CUT_SHORT)?;
            bits |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((bits >> 1) as i64 ^ -((bits & 1) as i64));
            }
        }
        bail!("the data from Kafka holds a number of more than 64 bits")
    }

    /// A negative length means null.
    fn nullable(&mut self, length: i64) -> Result<Option<Bytes>> {
        usize::try_from(length).ok().map(|length| self.take(length)).transpose()
    }

    /// Null is read as empty.
    pub fn string(&mut self) -> Result<String> {
        let length = self.i16()?;
        Ok(String::from_utf8_lossy(&self.nullable(length.into())?.unwrap_or_default()).into_owned())
    }

    /// Null is read as empty.
    pub fn bytes(&mut self) -> Result<Bytes> {
        let length = self.i32()?;
        Ok(self.nullable(length.into())?.unwrap_or_default())
    }

    pub fn varint_bytes(&mut self) -> Result<Option<Bytes>> {
        let length = self.varint()?;
        self.nullable(length)
    }

    /// Null is read as empty.
    pub fn array<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.i32()?).map(|_| item(self)).collect()
    }
}

/// Builds a request.
#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn i8(mut self, value: i8) -> Self {
        self.0.put_i8(value);
        self
    }

    pub fn i16(mut self, value: i16) -> Self {
        self.0.put_i16(value);
        self
    }

    pub fn i32(mut self, value: i32) -> Self {
        self.0.put_i32(value);
        self
    }

    pub fn i64(mut self, value: i64) -> Self {
        self.0.put_i64(value);
        self
    }

    pub fn raw(mut self, value: &[u8]) -> Self {
        self.0.put_slice(value);
        self
    }

    pub fn string(self, value: &str) -> Self {
        self.i16(value.len() as i16).raw(value.as_bytes())
    }

    pub fn bytes(self, value: &[u8]) -> Self {
        self.i32(value.len() as i32).raw(value)
    }
}
