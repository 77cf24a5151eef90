//! From a URL to a connection to the primary. It knows nothing of the store's tables.

use std::error::Error as _;
use std::fmt;
use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{AsyncMessage, Client, Config, Error};
use tokio_util::task::AbortOnDropHandle;

use super::sslmode::Encryption;
use super::url::{Server, Url};
use crate::store::{Result, StoreError};

const CONNECT_PATIENCE: Duration = Duration::from_secs(4);
/// How long each server of a URL has to itself before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(200);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
const DEAD_PEER_PATIENCE: Duration = Duration::from_secs(10);

/// The keepalives let the server notice a client that has vanished.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning;
    SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// A database that a `postgres://` URL names. Its `Display` has no password.
#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    servers: Vec<Server>,
    config: Config,
    encryption: Encryption,
    /// The server that was last found to be the primary.
    primary: AtomicUsize,
    /// Rises when the primary is found to have changed.
    era: AtomicU64,
}

/// It derefs to a client, and is closed at once when dropped.
pub struct Connection {
    client: Client,
    database: Database,
    era: u64,
    warned: Arc<AtomicBool>,
    _driver: AbortOnDropHandle<()>,
}

impl FromStr for Database {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let Url { servers, mut config, sslmode, sslrootcert } = Url::parse(text, variable)?;
        let encryption = Encryption::new(sslmode.as_deref(), sslrootcert.as_deref());
        let encryption = encryption.map_err(|error| format!("{error:#}"))?;
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_application_name().is_none() {
            config.application_name("killrweather");
        }
        if config.get_keepalives_interval().is_none() {
            config.keepalives_interval(KEEPALIVE_INTERVAL);
        }
        if config.get_keepalives_idle() == Config::new().get_keepalives_idle() {
            config.keepalives_idle(KEEPALIVE_INTERVAL);
        }
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(DEAD_PEER_PATIENCE);
        }
        Ok(Self(Arc::new(Shared { servers, config, encryption, primary: 0.into(), era: 0.into() })))
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shared { servers, config, .. } = &*self.0;
        let user = config.get_user().map(|user| format!("{user}@")).unwrap_or_default();
        let servers: Vec<_> = servers.iter().map(Server::to_string).collect();
        write!(f, "postgres://{user}{}/{}", servers.join(","), config.get_dbname().unwrap_or_default())
    }
}

impl Database {
    /// Connects to whichever server takes writes, on the caller's runtime. The server cancels a statement
    /// after `statement_patience` (zero: never), but one that is frozen cannot: time your own calls too.
    pub async fn connect(&self, statement_patience: Duration) -> Result<Connection> {
        let Shared { servers, config, primary, era, .. } = &*self.0;
        let (first, patience) = (primary.load(Ordering::Acquire), config.get_connect_timeout());
        let patience = patience.copied().unwrap_or(CONNECT_PATIENCE);
        let attempt = |turn: usize| async move {
            let index = (first + turn) % servers.len();
            sleep(HEAD_START * turn as u32).await;
            let cause = match timeout(patience, self.connect_to(&servers[index], statement_patience)).await {
                Ok(Ok(connection)) => return Ok((index, connection)),
                Ok(Err(error)) => format!("{}: {}", describe(&error), remedy(&error)),
                Err(_) => format!("no answer in {} s: {CHECK_SERVER}", patience.as_secs()),
            };
            Err(if servers.len() == 1 { cause } else { format!("{}: {cause}", servers[index]) })
        };
        let (mut attempts, mut causes) = ((0..servers.len()).map(attempt).collect::<FuturesUnordered<_>>(), Vec::new());
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok((index, mut connection)) => {
                    if primary.swap(index, Ordering::AcqRel) != index {
                        self.suspect_failover();
                    }
                    connection.era = era.load(Ordering::Acquire);
                    return Ok(connection);
                }
                Err(cause) => causes.push(cause),
            }
        }
        Err(StoreError::Unavailable(causes.join("; ")))
    }

    /// Makes every connection so far stale.
    pub(super) fn suspect_failover(&self) {
        self.0.era.fetch_add(1, Ordering::AcqRel);
    }

    async fn connect_to(&self, server: &Server, statement_patience: Duration) -> Result<Connection, Error> {
        let Encryption { first, second, connector } = &self.0.encryption;
        let open = async |mode| {
            // As in libpq, a Unix socket is never encrypted.
            let mode = if server.0.starts_with('/') { SslMode::Disable } else { mode };
            self.0.config.clone().host(&server.0).port(server.1).ssl_mode(mode).connect(connector.clone()).await
        };
        let (client, mut socket) = match (open(*first).await, second) {
            (Err(error), Some(second)) if is_tls(&error) || error.code() == Some(&REFUSED) => {
                // Once past pg_hba.conf, the second complaint is the one that helps.
                open(*second)
                    .await
                    .map_err(|next| if next.code().is_some_and(|code| *code != REFUSED) { next } else { error })?
            }
            (outcome, _) => outcome?,
        };
        let warned = Arc::new(AtomicBool::new(false));
        let warning = warned.clone();
        let driver = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| socket.poll_message(context)).await {
                // Told by its source file, since its code is shared with other warnings and its text is translated.
                if let AsyncMessage::Notice(notice) = message
                    && notice.parsed_severity() == Some(Severity::Warning)
                    && notice.file().is_none_or(|file| file.contains("syncrep"))
                {
                    warning.store(true, Ordering::Release);
                }
            }
        }));
        client.batch_execute(&format!("{SESSION}; SET statement_timeout = {}", statement_patience.as_millis())).await?;
        Ok(Connection { client, database: self.clone(), era: 0, warned, _driver: driver })
    }
}

impl Connection {
    /// It is closed, or may lead to a server that is no longer the primary.
    pub(super) fn is_stale(&self) -> bool {
        self.client.is_closed() || self.era != self.database.0.era.load(Ordering::Acquire)
    }

    /// Whether the server has sent a warning since this was last asked.
    pub(super) fn take_warning(&self) -> bool {
        self.warned.swap(false, Ordering::AcqRel)
    }
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for Connection {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

const REFUSED: SqlState = SqlState::INVALID_AUTHORIZATION_SPECIFICATION;
const CHECK_SERVER: &str = "check that PostgreSQL is running, and the URL's host and port";

/// The error with its causes, and without the details, which may quote data.
pub fn describe(error: &Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(error), _) => error.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

/// tokio-postgres tells the kinds of its own errors only in their text.
fn is_tls(error: &Error) -> bool {
    error.to_string().contains("TLS")
}

fn remedy(error: &Error) -> &'static str {
    match error.code() {
        Some(&SqlState::INVALID_PASSWORD) => "check the user, and the password in the URL or in PGPASSWORD",
        Some(&SqlState::INVALID_CATALOG_NAME) => "create it with `createdb`, or name another in the URL",
        Some(&SqlState::TOO_MANY_CONNECTIONS) => "raise the server's max_connections",
        Some(&REFUSED) => "check the URL's user and sslmode against the server's roles and pg_hba.conf",
        Some(_) => "see the server's log",
        None if is_tls(error) => "check the URL's host, sslmode and sslrootcert against the server's certificate",
        None if describe(error).contains("password missing") => "give it in the URL or in PGPASSWORD",
        None if describe(error).contains("does not allow writes") => "name the primary in the URL too",
        None => CHECK_SERVER,
    }
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        let cause = describe(&error);
        // After a panic of the server, unlike an error, it is not known what was committed.
        let rolled_back = error.as_db_error().is_some_and(|error| error.parsed_severity() == Some(Severity::Error));
        match error.code() {
            Some(&SqlState::DISK_FULL) if rolled_back => Self::Full(cause),
            Some(&SqlState::DATA_CORRUPTED | &SqlState::INDEX_CORRUPTED) => Self::damaged(cause),
            _ => Self::Unavailable(cause),
        }
    }
}
