//! From the record batches of one fetch to the committed messages in them. Pure.
//!
//! The layout is at <https://kafka.apache.org/documentation/#recordbatch>. Timestamps and headers are skipped
//! unread, so no value in them can do harm.

use std::io::Read;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use foldhash::HashSet;

use super::protocol::Log;
use super::wire::Reader;

/// The most that one batch may decompress to.
const MAX_BATCH_BYTES: usize = 64 << 20;
/// Once this much is decompressed, the remaining batches are left for the next fetch.
const ENOUGH_BYTES: usize = 4 << 20;

const FORMAT_VERSION: u8 = 2;
const COMPRESSION_BITS: i16 = 0b111;
const TRANSACTIONAL_BIT: i16 = 1 << 4;
const CONTROL_BIT: i16 = 1 << 5;
/// The key of the control record that ends an aborted transaction: version 0, type 0.
const ABORT_MARKER: [u8; 4] = [0; 4];
/// Java's snappy library writes this, two version numbers, and then blocks. Other clients write one bare block.
const JAVA_SNAPPY_MAGIC: &[u8] = b"\x82SNAPPY\0";

pub struct Message {
    pub offset: i64,
    pub key: Option<Bytes>,
    /// None for a tombstone, which tells Kafka's compaction to forget the key.
    pub value: Option<Bytes>,
}

#[derive(Default)]
pub struct Messages {
    pub messages: Vec<Message>,
    /// The offset and the cause of each batch that arrived intact but cannot be decoded.
    pub unreadable: Vec<(i64, String)>,
    /// Where the next fetch begins.
    pub next: i64,
}

/// The committed messages with offsets in `wanted`.
pub fn committed(log: &Log, wanted: Range<i64>) -> Result<Messages> {
    let mut found = Messages { next: wanted.start, ..Messages::default() };
    let (mut aborted, mut aborting) = (log.aborted.clone(), HashSet::default());
    aborted.sort_by_key(|transaction| transaction.first_offset);
    let mut aborted = aborted.into_iter().peekable();
    let (mut reader, mut decompressed) = (Reader(log.batches.clone()), 0);
    while found.next < wanted.end && (decompressed < ENOUGH_BYTES || found.next == wanted.start) {
        // A fetch may end in the middle of a batch.
        let (Ok(first_offset), Ok(bytes)) = (reader.i64(), reader.bytes()) else { break };
        let batch = match Batch::parse(first_offset, bytes) {
            Ok(batch) => batch,
            // What came before it is stored first. The next fetch then begins with this batch, and fails.
            Err(_) if found.next > wanted.start => break,
            Err(error) => return Err(error.context(format!("cannot read the batch at offset {first_offset}"))),
        };
        while let Some(transaction) = aborted.next_if(|it| it.first_offset < batch.end) {
            aborting.insert(transaction.producer);
        }
        let mut messages =
            || batch.decompress().inspect(|it| decompressed += it.len()).and_then(|it| batch.messages(it));
        if batch.attributes & CONTROL_BIT != 0 {
            if messages()?.iter().any(|marker| marker.key.as_deref() == Some(&ABORT_MARKER)) {
                aborting.remove(&batch.producer);
            }
        } else if batch.attributes & TRANSACTIONAL_BIT == 0 || !aborting.contains(&batch.producer) {
            match messages() {
                Ok(messages) => found.messages.extend(messages.into_iter().filter(|it| wanted.contains(&it.offset))),
                Err(error) => {
                    found.unreadable.push((first_offset, format!("its whole batch is unreadable: {error:#}")))
                }
            }
        }
        // Not the last message's offset: compaction may have removed the batch's last messages, or all of them.
        found.next = found.next.max(batch.end.min(wanted.end));
    }
    Ok(found)
}

struct Batch {
    first_offset: i64,
    /// The offset after the last message that the batch ever held.
    end: i64,
    attributes: i16,
    producer: i64,
    count: i32,
    records: Bytes,
}

impl Batch {
    fn parse(first_offset: i64, bytes: Bytes) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (_leader_epoch, version, checksum) = (reader.i32()?, reader.take(1)?[0], reader.i32()?);
        ensure!(
            version == FORMAT_VERSION,
            "it is in message format {version}, and only format {FORMAT_VERSION} (Kafka 0.11 on) is read: \
             copy the messages to a new topic"
        );
        ensure!(crc32c::crc32c(&reader.0) == checksum as u32, "its checksum is wrong: check the broker's disk");
        let (attributes, last_offset_delta) = (reader.i16()?, reader.i32()?);
        reader.skip(8 + 8)?; // first and greatest timestamp
        let producer = reader.i64()?;
        reader.skip(2 + 4)?; // producer's epoch, first sequence number
        let end = first_offset.saturating_add(i64::from(last_offset_delta) + 1);
        Ok(Self { first_offset, end, attributes, producer, count: reader.i32()?, records: reader.0 })
    }

    fn decompress(&self) -> Result<Bytes> {
        let (compressed, mut plain) = (&self.records[..], Vec::new());
        let decoder: Box<dyn Read> = match self.attributes & COMPRESSION_BITS {
            _ if self.count == 0 => return Ok(Bytes::new()),
            0 => return Ok(self.records.clone()),
            1 => Box::new(flate2::read::MultiGzDecoder::new(compressed)),
            2 => return unsnap(self.records.clone()),
            3 => Box::new(lz4::Decoder::new(compressed)?),
            4 => Box::new(zstd::Decoder::new(compressed)?),
            other => bail!("compression type {other} is unknown"),
        };
        decoder.take(MAX_BATCH_BYTES as u64 + 1).read_to_end(&mut plain)?;
        check_size(plain.len()).map(|()| plain.into())
    }

    fn messages(&self, plain: Bytes) -> Result<Vec<Message>> {
        let mut reader = Reader(plain);
        let message = |_| {
            let mut record = Reader(reader.varint_bytes()?.context("a record is null")?);
            let (_attributes, _timestamp_delta) = (record.take(1)?, record.varint()?);
            let offset = self.first_offset.saturating_add(record.varint()?);
            Ok(Message { offset, key: record.varint_bytes()?, value: record.varint_bytes()? })
        };
        (0..self.count).map(message).collect()
    }
}

fn unsnap(compressed: Bytes) -> Result<Bytes> {
    let (mut reader, mut plain) = (Reader(compressed), Vec::new());
    let has_blocks = reader.0.starts_with(JAVA_SNAPPY_MAGIC);
    if has_blocks {
        reader.skip(JAVA_SNAPPY_MAGIC.len() + 4 + 4)?;
    }
    while !reader.0.is_empty() {
        let block = if has_blocks { reader.bytes()? } else { std::mem::take(&mut reader.0) };
        check_size(plain.len().saturating_add(snap::raw::decompress_len(&block)?))?;
        plain.extend(snap::raw::Decoder::new().decompress_vec(&block)?);
    }
    Ok(plain.into())
}

fn check_size(bytes: usize) -> Result<()> {
    let mebibytes = MAX_BATCH_BYTES >> 20;
    ensure!(bytes <= MAX_BATCH_BYTES, "it decompresses to over {mebibytes} MiB: lower the producer's batch size");
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;

    use super::*;
    use crate::streams::kafka::protocol::{self, Fetched};
    use crate::streams::kafka::wire::Writer;
    use crate::testing::seeded;

    /// A reply to a fetch, written by Apache's own classes. `Fixtures.java` beside it says what each offset holds.
    const REPLY: &[u8] = include_bytes!("../../../tests/golden/kafka/fetch-reply.bin");

    const VALUE_END: &[u8] = br#","humidity":50}"#;

    fn log() -> Log {
        match protocol::fetch("readings", 0, 0, 0).read(Bytes::from_static(REPLY)).unwrap() {
            Fetched::Log(log) => log,
            _ => panic!("the fixture holds a log"),
        }
    }

    fn offsets(found: &Messages) -> Vec<i64> {
        found.messages.iter().map(|message| message.offset).collect()
    }

    /// A batch of one record, with a right checksum whatever `records` holds.
    fn batch(offset: i64, attributes: i16, records: &[u8]) -> Vec<u8> {
        let body = Writer::default().i16(attributes).i32(0).raw(&[0; 30]).i32(1).raw(records).0;
        let batch = Writer::default().i32(0).i8(2).i32(crc32c::crc32c(&body) as i32).raw(&body);
        Writer::default().i64(offset).bytes(&batch.0).0
    }

    fn read(batches: Vec<u8>, from: i64) -> Result<Messages> {
        committed(&Log { batches: batches.into(), ..log() }, from..i64::MAX)
    }

    #[test]
    fn apaches_batches_yield_their_committed_messages() {
        let found = committed(&log(), 0..i64::MAX).unwrap();
        let expected: Vec<i64> = (0..=11).chain([14, 17, 20, 27, 28, 29, 30]).collect();
        assert_eq!((offsets(&found), found.next, found.unreadable.len()), (expected, 33, 0));
        for Message { offset, key, value } in found.messages {
            let expected = (offset != 29).then(|| format!(r#"{{"time":{offset},"humidity":50}}"#));
            assert_eq!(value.map(|it| String::from_utf8_lossy(&it).trim().to_owned()), expected);
            assert_eq!(key.as_deref(), (offset != 30).then_some(&b"a"[..]));
        }
    }

    #[test]
    fn a_fetch_may_begin_and_end_within_a_batch() {
        let found = committed(&log(), 1..3).unwrap();
        assert_eq!((offsets(&found), found.next), (vec![1, 2], 3));
        let whole = log().batches;
        let found = read(whole[..whole.len() - 1].to_vec(), 0).unwrap();
        assert_eq!(found.next, 32);
    }

    #[test]
    fn a_damaged_batch_stops_the_partition_after_what_came_before_it() {
        let mut damaged = batch(33, 0, &[]);
        *damaged.last_mut().unwrap() ^= 1;
        let batches = [&log().batches[..], &damaged].concat();
        assert_eq!(read(batches.clone(), 0).unwrap().next, 33);
        let error = format!("{:#}", read(batches, 33).err().unwrap());
        assert!(error.contains("offset 33: its checksum is wrong"), "{error}");
    }

    #[test]
    fn a_batch_that_decompresses_too_far_is_passed_over() {
        let mut bomb = zstd::Encoder::new(Vec::new(), 1).unwrap();
        bomb.write_all(&vec![0; MAX_BATCH_BYTES + 1]).unwrap();
        for (compression, records) in [(4, bomb.finish().unwrap()), (2, vec![0xff, 0xff, 0xff, 0x7f])] {
            let found = read(batch(7, compression, &records), 7).unwrap();
            assert!(found.next == 8 && found.unreadable[0].1.contains("over 64 MiB"), "{:?}", found.unreadable);
        }
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn any_intact_batch_is_passed(compression in 0..8i16, records in prop::collection::vec(any::<u8>(), 0..40)) {
            prop_assert_eq!(read(batch(7, compression, &records), 7).unwrap().next, 8);
        }

        #[test]
        fn a_changed_reply_never_yields_a_changed_value(at in 0..REPLY.len(), flip in 1..=255u8) {
            let mut reply = REPLY.to_vec();
            reply[at] ^= flip;
            if let Ok(Fetched::Log(log)) = protocol::fetch("readings", 0, 0, 0).read(reply.into()) {
                for value in committed(&log, 0..i64::MAX).unwrap_or_default().messages.iter().flat_map(|it| &it.value) {
                    prop_assert!(value.trim_ascii().ends_with(VALUE_END));
                }
            }
        }
    }
}
