//! The statements that write.

use rusqlite::{Connection, Params, Result, params};

use crate::clock::epoch_millis;
use crate::store::{FORGETTABLE, Fence, MAX_TRIMMED_ROWS, Op};

/// False if the member is fenced.
pub fn commit(db: &Connection, fence: Fence, ops: &[Op]) -> Result<bool> {
    let advance = "UPDATE members SET last_commit = ? WHERE incarnation = ? AND last_commit = ? AND NOT removed";
    if run(db, advance, [fence.next.0, fence.member.0, fence.expected.0])? == 0 {
        let mut done = db.prepare_cached("SELECT 1 FROM members WHERE incarnation = ? AND last_commit = ?")?;
        return done.exists([fence.member.0, fence.next.0]);
    }
    ops.iter().try_for_each(|op| apply(db, fence, op).map(drop))?;
    Ok(true)
}

fn run(db: &Connection, sql: &str, params: impl Params) -> Result<usize> {
    db.prepare_cached(sql)?.execute(params)
}

fn apply(db: &Connection, fence: Fence, op: &Op) -> Result<usize> {
    let (me, commit) = (fence.member.0, fence.next.0);
    match op {
        Op::Append(entries) => {
            run(db, "INSERT INTO log VALUES (?, ?, ?, ?)", params![me, commit, epoch_millis(), entries])
        }
        Op::ListEntity { entity, search_name } => run(
            db,
            "INSERT INTO stations (station, search_name) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET search_name = ?2",
            [entity.as_str(), search_name],
        ),
        Op::PutSnapshot { entity, snapshot } => run(
            db,
            "INSERT INTO stations (station, record) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET record = ?2",
            params![entity.as_str(), snapshot],
        ),
        Op::DropEntity(entity) => {
            run(db, "DELETE FROM stations WHERE station = ?", [entity.as_str()])?;
            run(db, "DELETE FROM chunks WHERE station = ?", [entity.as_str()])
        }
        Op::PutChunk { key, summary, body } => run(
            db,
            "INSERT OR REPLACE INTO chunks VALUES (?, ?, ?, ?, ?)",
            params![key.entity.as_str(), key.series, key.first, summary, body],
        ),
        Op::DropChunk(key) => run(
            db,
            "DELETE FROM chunks WHERE station = ? AND data_type = ? AND first_time = ?",
            params![key.entity.as_str(), key.series, key.first],
        ),
        Op::Checkpoint { shard, position, after } => {
            run(db, "UPDATE shards SET folded = ? WHERE shard = ?", params![position.0, shard.0])?;
            run(db, "DELETE FROM tails WHERE shard = ?", [shard.0])?;
            run(db, "INSERT INTO tails VALUES (?, ?, ?)", params![shard.0, me, after.0])
        }
        Op::PutSetting { key, value } => run(db, "INSERT OR REPLACE INTO settings VALUES (?, ?)", params![key, value]),
        Op::Target { shard, target } => run(
            db,
            "UPDATE shards SET target = ?1 WHERE shard = ?2
             AND NOT EXISTS (SELECT 1 FROM members WHERE incarnation = ?1 AND removed)",
            params![target.map(|target| target.0), shard.0],
        ),
        Op::Acquire(shard) => {
            let acquire = "UPDATE shards SET owner = ?1 WHERE shard = ?2 AND owner IS NULL AND target = ?1";
            if run(db, acquire, params![me, shard.0])? == 0 {
                return Ok(0);
            }
            run(db, "INSERT OR IGNORE INTO tails VALUES (?, ?, ?)", params![shard.0, me, commit])
        }
        Op::Release(shard) => {
            run(db, "UPDATE shards SET owner = NULL WHERE shard = ? AND owner = ?", params![shard.0, me])
        }
        Op::SetExcluded { member, excluded } => {
            run(db, "UPDATE members SET aside = ? WHERE incarnation = ?", params![excluded, member.0])
        }
        Op::Remove(member) => {
            run(db, "UPDATE members SET removed = 1 WHERE incarnation = ?", [member.0])?;
            run(db, "UPDATE shards SET owner = NULL WHERE owner = ?", [member.0])?;
            run(db, "UPDATE shards SET target = NULL WHERE target = ?", [member.0])
        }
    }
}

/// For each writer that has rows to trim, the last of them.
pub fn trimmable(db: &Connection, written_by: i64) -> Result<Vec<(i64, i64)>> {
    let mut unneeded = db.prepare_cached(
        "SELECT incarnation, coalesce((SELECT min(after_commit) FROM tails WHERE writer = incarnation), last_commit)
         FROM members WHERE EXISTS (SELECT 1 FROM log WHERE writer = incarnation)",
    )?;
    let mut oldest = db.prepare_cached(
        "SELECT commit_number, written_at FROM log WHERE writer = ? AND commit_number <= ? ORDER BY 1 LIMIT ?",
    )?;
    let mut found = Vec::new();
    for writer in unneeded.query_map([], |row| <(i64, i64)>::try_from(row))? {
        let (writer, unneeded_through) = writer?;
        let rows = oldest.query_map([writer, unneeded_through, MAX_TRIMMED_ROWS], |row| <(i64, i64)>::try_from(row))?;
        let mut last = None;
        for row in rows {
            match row? {
                (commit, written_at) if written_at <= written_by => last = Some((writer, commit)),
                _ => break,
            }
        }
        found.extend(last);
    }
    Ok(found)
}

pub fn trim(db: &Connection, writer: i64, through: i64) -> Result<u64> {
    run(db, "UPDATE members SET trimmed = max(trimmed, ?) WHERE incarnation = ?", [through, writer])?;
    run(db, "DELETE FROM log WHERE writer = ? AND commit_number <= ?", [writer, through]).map(|rows| rows as u64)
}

pub fn forget_members(db: &Connection, keep: u32) -> Result<()> {
    let oldest_kept = format!("SELECT min(incarnation) FROM ({FORGETTABLE} ORDER BY 1 DESC LIMIT ?)");
    let heir: Option<i64> = db.query_row(&oldest_kept, [keep], |row| row.get(0))?;
    let inherit = format!(
        "UPDATE members SET (last_commit, trimmed) = (
             SELECT max(last_commit), max(trimmed) FROM members WHERE incarnation <= ?1 AND incarnation IN ({FORGETTABLE})
         ) WHERE incarnation = ?1"
    );
    db.execute(&inherit, [heir])?;
    db.execute(&format!("DELETE FROM members WHERE incarnation < ? AND incarnation IN ({FORGETTABLE})"), [heir])
        .map(drop)
}
