//! The six requests that we send to a broker, and their replies. Pure.
//!
//! Each has one fixed version, which Kafka has spoken since 2.1. The layouts are at
//! <https://kafka.apache.org/protocol>.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;

use super::wire::{Reader, Writer};
use crate::weather::quoted;

const CLIENT_ID: &str = "killrweather";
/// The replica id of a consumer, and the epoch or offset that is not known.
const NONE: i32 = -1;
const READ_COMMITTED: i8 = 1;
const EARLIEST: i64 = -2;
/// How long a broker may wait for messages. With 0, tansu does not even look for them.
const MAX_WAIT_MILLIS: i32 = 10;

const OFFSET_OUT_OF_RANGE: i16 = 1;
const UNKNOWN_TOPIC: i16 = 3;
const UNSUPPORTED_SASL_MECHANISM: i16 = 33;

/// A kind of request: its key and its version.
#[derive(Clone, Copy)]
struct Api(i16, i16);

/// Version 10 is the first that may carry zstd.
const FETCH: Api = Api(1, 10);
const LIST_OFFSETS: Api = Api(2, 2);
const METADATA: Api = Api(3, 4);
const SASL_HANDSHAKE: Api = Api(17, 1);
const API_VERSIONS: Api = Api(18, 0);
const SASL_AUTHENTICATE: Api = Api(36, 0);

/// A request's bytes, and how to read its reply.
pub struct Request<T> {
    pub bytes: Vec<u8>,
    read: fn(&mut Reader) -> Result<T>,
}

impl<T> Request<T> {
    fn new(Api(key, version): Api, body: Writer, read: fn(&mut Reader) -> Result<T>) -> Self {
        // A connection carries one request at a time, so the correlation id can always be 0.
        let request = Writer::default().i16(key).i16(version).i32(0).string(CLIENT_ID).raw(&body.0);
        Self { bytes: Writer::default().bytes(&request.0).0, read }
    }

    /// `reply` is what follows the reply's length.
    pub fn read(&self, reply: Bytes) -> Result<T> {
        let mut reader = Reader(reply);
        reader.skip(4)?; // correlation id
        (self.read)(&mut reader)
    }
}

fn check(error_code: i16) -> Result<()> {
    match error_code {
        0 => Ok(()),
        UNKNOWN_TOPIC => bail!("the broker does not have the partition"),
        5 | 6 => bail!("the partition is between leaders"),
        29 => bail!("this user may not read the topic: grant it Read and Describe, or check --kafka-user"),
        34 => bail!("the broker does not expect SASL on this port: leave --kafka-sasl out, or check the port"),
        code => {
            bail!("the broker answered with error {code}: see https://kafka.apache.org/protocol#protocol_error_codes")
        }
    }
}

/// Fails unless the broker speaks our versions.
pub fn api_versions() -> Request<()> {
    Request::new(API_VERSIONS, Writer::default(), |reply| {
        check(reply.i16()?)?;
        let spoken = reply.array(|api| Ok((api.i16()?, api.i16()?..=api.i16()?)))?;
        for Api(key, version) in [FETCH, LIST_OFFSETS, METADATA] {
            let is_spoken = spoken.iter().any(|(known, versions)| *known == key && versions.contains(&version));
            ensure!(is_spoken, "the broker lacks version {version} of request {key}: Kafka 2.1 or later is needed");
        }
        Ok(())
    })
}

pub fn sasl_handshake(mechanism: &str) -> Request<()> {
    Request::new(SASL_HANDSHAKE, Writer::default().string(mechanism), |reply| {
        let (error_code, offered) = (reply.i16()?, reply.array(Reader::string)?.join(", "));
        ensure!(error_code != UNSUPPORTED_SASL_MECHANISM, "the broker offers {}: check --kafka-sasl", quoted(&offered));
        check(error_code)
    })
}

/// One step of the login. The reply is the broker's next challenge.
pub fn sasl_authenticate(message: &[u8]) -> Request<Bytes> {
    Request::new(SASL_AUTHENTICATE, Writer::default().bytes(message), |reply| {
        let (error_code, cause) = (reply.i16()?, reply.string()?);
        ensure!(
            error_code == 0,
            "the broker refused the login, {}: check --kafka-user and its password",
            quoted(&cause)
        );
        reply.bytes()
    })
}

/// Each partition of a topic, with the address of its leader if it has one.
pub type Leaders = BTreeMap<i32, Option<String>>;

/// The reply is empty if there is no such topic.
pub fn metadata(topic: &str) -> Request<Leaders> {
    let create_if_missing = 0;
    Request::new(METADATA, Writer::default().i32(1).string(topic).i8(create_if_missing), |reply| {
        reply.skip(4)?; // throttle time
        let brokers = reply.array(|broker| {
            let (id, host, port, _rack) = (broker.i32()?, broker.string()?, broker.i32()?, broker.string()?);
            let is_bare_ipv6 = host.contains(':') && !host.starts_with('[');
            Ok((id, if is_bare_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") }))
        })?;
        let (_cluster_id, _controller) = (reply.string()?, reply.i32()?);
        let topics = reply.array(|topic| {
            let (error_code, _name, _is_internal) = (topic.i16()?, topic.string()?, topic.skip(1)?);
            if error_code != UNKNOWN_TOPIC {
                check(error_code)?;
            }
            topic.array(|partition| {
                let (_error_code, number, leader) = (partition.i16()?, partition.i32()?, partition.i32()?);
                let (_replicas, _in_sync) = (partition.array(Reader::i32)?, partition.array(Reader::i32)?);
                Ok((number, brokers.iter().find(|(id, _)| *id == leader).map(|(_, address)| address.clone())))
            })
        })?;
        Ok(topics.into_iter().flatten().collect())
    })
}

/// Starts the list of topics and partitions in a request about one partition.
fn one_partition(body: Writer, topic: &str, partition: i32) -> Writer {
    body.i32(1).string(topic).i32(1).i32(partition)
}

/// Reads the list of topics and partitions in the reply to such a request.
fn the_partition<T>(reply: &mut Reader, read: fn(&mut Reader) -> Result<T>) -> Result<Option<T>> {
    let topics = reply.array(|topic| {
        topic.string()?;
        topic.array(|partition| partition.i32().and_then(|_number| read(partition)))
    })?;
    Ok(topics.into_iter().flatten().next())
}

pub fn earliest_offset(topic: &str, partition: i32) -> Request<i64> {
    let body = one_partition(Writer::default().i32(NONE).i8(READ_COMMITTED), topic, partition).i64(EARLIEST);
    Request::new(LIST_OFFSETS, body, |reply| {
        reply.skip(4)?; // throttle time
        let offset = the_partition(reply, |partition| {
            check(partition.i16()?)?;
            partition.skip(8)?; // timestamp
            partition.i64()
        });
        offset?.context("the broker gave no earliest offset")
    })
}

pub enum Fetched {
    Log(Log),
    OutOfRange,
    /// The broker is holding us to a quota.
    Throttled,
}

/// A stretch of a partition.
pub struct Log {
    /// The offset after the partition's last message.
    pub end: i64,
    /// Where the first open transaction begins, or else `end`. Nothing from here on can be read yet.
    pub stable_end: i64,
    pub aborted: Vec<AbortedTransaction>,
    pub batches: Bytes,
}

#[derive(Clone, Copy)]
pub struct AbortedTransaction {
    pub producer: i64,
    pub first_offset: i64,
}

/// The broker sends the first batch whole, even if that is larger than `max_bytes`.
pub fn fetch(topic: &str, partition: i32, offset: i64, max_bytes: i32) -> Request<Fetched> {
    let (min_bytes, session, forgotten_topics) = (1, 0, 0);
    let body = Writer::default().i32(NONE).i32(MAX_WAIT_MILLIS).i32(min_bytes).i32(max_bytes).i8(READ_COMMITTED);
    let body = one_partition(body.i32(session).i32(NONE), topic, partition);
    let body = body.i32(NONE).i64(offset).i64(NONE.into()).i32(max_bytes).i32(forgotten_topics);
    Request::new(FETCH, body, |reply| {
        let (_throttle_time, error_code, _session) = (reply.i32()?, reply.i16()?, reply.i32()?);
        check(error_code)?;
        Ok(the_partition(reply, read_log)?.unwrap_or(Fetched::Throttled))
    })
}

fn read_log(partition: &mut Reader) -> Result<Fetched> {
    let (error_code, end, stable_end, _start) =
        (partition.i16()?, partition.i64()?, partition.i64()?, partition.i64()?);
    let aborted = partition.array(|it| Ok(AbortedTransaction { producer: it.i64()?, first_offset: it.i64()? }))?;
    let log =
        Log { end, stable_end: if stable_end < 0 { end } else { stable_end }, aborted, batches: partition.bytes()? };
    if error_code == OFFSET_OUT_OF_RANGE {
        Ok(Fetched::OutOfRange)
    } else {
        check(error_code).map(|()| Fetched::Log(log))
    }
}
