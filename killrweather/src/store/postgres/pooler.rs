//! Detects a pooler, such as PgBouncer, that gives each transaction whichever server session is free.
//!
//! Our settings and prepared statements belong to a session. Behind such a pooler they would go missing under
//! load, and the settings would leak to its other clients. So this check changes nothing in the session.

use tokio_postgres::{Client, Error, SimpleQueryMessage};

/// What to tell someone whose URL leads to such a pooler.
pub const REFUSAL: &str = "this is a pooler that shares server sessions between transactions, and killrweather needs \
     sessions of its own: use the database's direct address, or a pool with pool_mode = session";
/// Other clients of a busy pooler could hide the sharing for one round by chance.
const ROUNDS: usize = 3;

/// Whether two open connections fail to keep one server process each.
///
/// A pooler that reuses the last free session gives both the same process. One that goes round its sessions
/// gives one connection different processes.
pub async fn shares_sessions(first: &Client, second: &Client) -> Result<bool, Error> {
    let own = process_id(first).await?;
    for _ in 0..ROUNDS {
        if process_id(first).await? != own || process_id(second).await? == own {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn process_id(client: &Client) -> Result<Option<String>, Error> {
    // A simple query, since it prepares no statement.
    Ok(client.simple_query("SELECT pg_backend_pid()").await?.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
        _ => None,
    }))
}
