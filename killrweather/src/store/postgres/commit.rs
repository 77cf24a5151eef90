//! Lays a commit out as the arguments of `apply_commit`, in migrations/2.sql.

use std::time::Duration;

use super::pool::Pool;
use super::single;
use crate::store::{ChunkKey, Fence, Op, Result, StoreError};

/// A small commit is soon sent again. A large one is given time by its size, so that it ever gets through.
const LEAST_TIMEOUT: Duration = Duration::from_secs(4);
const SLOWEST_BYTES_A_SECOND: f64 = 500_000.0;

#[derive(Default)]
struct Steps<'a> {
    kinds: Vec<&'static str>,
    names: Vec<Option<&'a str>>,
    numbers: [Vec<Option<i64>>; 3],
    blobs: [Vec<Option<&'a [u8]>>; 2],
}

impl<'a> Steps<'a> {
    fn push(&mut self, kind: &'static str, name: Option<&'a str>, numbers: &[i64], blobs: &[&'a [u8]]) {
        self.kinds.push(kind);
        self.names.push(name);
        self.numbers.iter_mut().enumerate().for_each(|(index, column)| column.push(numbers.get(index).copied()));
        self.blobs.iter_mut().enumerate().for_each(|(index, column)| column.push(blobs.get(index).copied()));
    }

    fn push_chunk(&mut self, kind: &'static str, key: &'a ChunkKey, blobs: &[&'a [u8]]) {
        self.push(kind, Some(key.entity.as_str()), &[key.series.into(), key.first], blobs);
    }
}

pub async fn commit(pool: &Pool, fence: Fence, ops: &[Op]) -> Result<()> {
    let (mut steps, mut log_row) = (Steps::default(), None);
    for op in ops {
        match op {
            Op::Append(entries) => log_row = Some(entries),
            Op::ListEntity { entity, search_name } => {
                steps.push("list station", Some(entity.as_str()), &[], &[search_name.as_bytes()]);
            }
            Op::PutSnapshot { entity, snapshot } => steps.push("put station", Some(entity.as_str()), &[], &[snapshot]),
            Op::DropEntity(entity) => steps.push("drop station", Some(entity.as_str()), &[], &[]),
            Op::PutChunk { key, summary, body } => steps.push_chunk("put chunk", key, &[summary, body]),
            Op::DropChunk(key) => steps.push_chunk("drop chunk", key, &[]),
            Op::Checkpoint { shard, position, after } => {
                steps.push("fold", None, &[shard.0.into(), position.0, after.0], &[])
            }
            Op::PutSetting { key, value } => steps.push("put setting", Some(key), &[], &[value]),
            Op::Target { shard, target: Some(target) } => steps.push("target", None, &[shard.0.into(), target.0], &[]),
            Op::Target { shard, target: None } => steps.push("target", None, &[shard.0.into()], &[]),
            Op::Acquire(shard) => steps.push("acquire", None, &[shard.0.into()], &[]),
            Op::Release(shard) => steps.push("release", None, &[shard.0.into()], &[]),
            Op::SetExcluded { member, excluded } => steps.push("set aside", None, &[member.0, (*excluded).into()], &[]),
            Op::Remove(member) => steps.push("remove", None, &[member.0], &[]),
        }
    }
    let bytes: usize = ops.iter().map(Op::bytes).sum();
    let time_limit = LEAST_TIMEOUT + Duration::from_secs_f64(bytes as f64 / SLOWEST_BYTES_A_SECOND);
    let (Fence { member, expected, next }, Steps { kinds, names, numbers: [x, y, z], blobs: [first, second] }) =
        (fence, steps);
    let sql = "SELECT apply_commit($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)";
    let params: super::pool::Params<'_> =
        &[&member.0, &expected.0, &next.0, &log_row, &kinds, &names, &x, &y, &z, &first, &second];
    single::<bool>(&pool.query_within(time_limit, sql, params).await?)?.then_some(()).ok_or(StoreError::Fenced)
}
