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
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{AsyncMessage, Client, Config, Error};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Level, warn};

use super::pool::PoolSizes;
use super::pooler;
use super::sslmode::Encryption;
use super::url::{Server, Url};
use crate::store::{Result, StoreError};

/// The limit for logging in, unless the URL has a `connect_timeout`.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// How long each server of a URL has to itself before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(200);
/// How often TCP probes an idle connection.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);
/// How long TCP may go without an acknowledgement before it drops the connection.
const DEAD_PEER_TIMEOUT: Duration = Duration::from_secs(10);

/// The settings of every connection. The keepalives let the server notice a client that has vanished.
const SESSION: &str = "
    SET default_transaction_isolation = 'read committed'; SET client_min_messages = warning;
    SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// A database that a `postgres://` URL names. Its `Display` has no password.
#[derive(Clone)]
pub struct Database {
    shared: Arc<Shared>,
    /// How many connections a store on it may open.
    pub(in crate::store) pool_sizes: PoolSizes,
}

/// What the clones of a [`Database`] have in common.
struct Shared {
    /// The servers that may be the primary.
    servers: Vec<Server>,
    /// By server, set once it is known not to be a transaction pooler.
    checked: Vec<OnceCell<()>>,
    /// The user, the password and the like.
    config: Config,
    encryption: Encryption,
    /// Whether a connection without TLS has been warned of.
    warned_of_plain_text: AtomicBool,
    /// The server that was last found to be the primary.
    primary: AtomicUsize,
    /// Rises when the primary may have changed.
    generation: AtomicU64,
}

/// It derefs to a client, and is closed at once when dropped.
pub struct Connection {
    client: Client,
    database: Database,
    /// The database's generation when it was opened.
    generation: u64,
    /// See [`Connection::take_warning`].
    warned: Arc<AtomicBool>,
    /// The task that reads and writes its socket.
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
            config.tcp_user_timeout(DEAD_PEER_TIMEOUT);
        }
        let checked = vec![OnceCell::new(); servers.len()];
        let (warned_of_plain_text, primary, generation) = Default::default();
        let shared = Shared { servers, checked, config, encryption, warned_of_plain_text, primary, generation };
        Ok(Self { shared: Arc::new(shared), pool_sizes: PoolSizes::new(PoolSizes::DEFAULT_PER_NODE, 1) })
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shared { servers, config, .. } = &*self.shared;
        let user = config.get_user().map(|user| format!("{user}@")).unwrap_or_default();
        let servers: Vec<_> = servers.iter().map(Server::to_string).collect();
        write!(f, "postgres://{user}{}/{}", servers.join(","), config.get_dbname().unwrap_or_default())
    }
}

impl Database {
    /// Connects to whichever server takes writes, on the caller's runtime. The server cancels a statement
    /// after `statement_timeout` (zero: never), but one that is frozen cannot: time your own calls too.
    pub async fn connect(&self, statement_timeout: Duration) -> Result<Connection> {
        let Shared { servers, primary, generation, .. } = &*self.shared;
        let first = primary.load(Ordering::Acquire);
        let attempt = |turn: usize| async move {
            let index = (first + turn) % servers.len();
            sleep(HEAD_START * turn as u32).await;
            match self.connect_to(index, statement_timeout).await {
                Ok(connection) => Ok((index, connection)),
                Err(cause) if servers.len() == 1 => Err(cause),
                Err(cause) => Err(format!("{}: {cause}", servers[index])),
            }
        };
        let (mut attempts, mut causes) = ((0..servers.len()).map(attempt).collect::<FuturesUnordered<_>>(), Vec::new());
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok((index, mut connection)) => {
                    if primary.swap(index, Ordering::AcqRel) != index {
                        self.suspect_failover();
                    }
                    connection.generation = generation.load(Ordering::Acquire);
                    return Ok(connection);
                }
                Err(cause) => causes.push(cause),
            }
        }
        Err(StoreError::Unavailable(causes.join("; ")))
    }

    /// Makes every connection so far stale.
    pub(super) fn suspect_failover(&self) {
        self.shared.generation.fetch_add(1, Ordering::AcqRel);
    }

    /// Connects to one of the servers. An error gives the cause and the remedy.
    async fn connect_to(&self, index: usize, statement_timeout: Duration) -> Result<Connection, String> {
        let server = &self.shared.servers[index];
        let connection = self.in_time(self.log_in(server)).await?;
        let refuse_transaction_pooler = async || {
            let second = self.in_time(self.log_in(server)).await?;
            let is_shared = self.in_time(pooler::shares_sessions(&connection, &second)).await?;
            if is_shared { Err(pooler::REFUSAL.to_owned()) } else { Ok(()) }
        };
        self.shared.checked[index].get_or_try_init(refuse_transaction_pooler).await?;
        let settings = format!("{SESSION}; SET statement_timeout = {}", statement_timeout.as_millis());
        self.in_time(connection.batch_execute(&settings)).await?;
        Ok(connection)
    }

    /// Runs one step of connecting within the connect timeout.
    async fn in_time<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, String> {
        let limit = self.shared.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        match timeout(limit, step).await {
            Ok(outcome) => outcome.map_err(|error| format!("{}: {}", describe(&error), remedy(&error))),
            Err(_) => Err(format!(
                "no answer in {} s: {CHECK_SERVER}, and that a pooler has sessions to spare. If it is only slow, \
                 raise the URL's connect_timeout",
                limit.as_secs()
            )),
        }
    }

    fn warn_of_plain_text(&self, server: &Server, cause: &str) {
        if self.shared.warned_of_plain_text.swap(true, Ordering::Relaxed) {
            return;
        }
        let warning = format!(
            "The connection to PostgreSQL at {server} is not encrypted ({cause}). Add sslmode=require to the URL to \
             refuse that, or sslmode=disable to accept it"
        );
        // Commands such as `backup` keep no log.
        if tracing::enabled!(Level::WARN) { warn!("{warning}") } else { eprintln!("warning: {warning}") }
    }

    /// Opens a connection, with or without TLS as `sslmode` says, and changes nothing in its session.
    async fn log_in(&self, server: &Server) -> Result<Connection, Error> {
        let encryption = &self.shared.encryption;
        let open = async |mode| {
            let (mut config, (connector, tls_began)) = (self.shared.config.clone(), encryption.connector());
            config.host(&server.host).port(server.port).ssl_mode(if server.is_socket() {
                SslMode::Disable
            } else {
                mode
            });
            if let Some(address) = server.address {
                config.hostaddr(address);
            }
            let opened = config.connect(connector).await?;
            // Nobody can listen in within one machine, where a server without TLS is usual.
            if mode == SslMode::Prefer && !tls_began.load(Ordering::Relaxed) && !server.is_local() {
                self.warn_of_plain_text(server, "the server offers no TLS");
            }
            Ok::<_, Error>(opened)
        };
        let (client, mut socket) = match (open(encryption.first).await, encryption.second) {
            (Err(error), Some(second)) if is_tls(&error) || error.code() == Some(&REFUSED) => {
                match open(second).await {
                    Ok(opened) if second == SslMode::Disable => {
                        self.warn_of_plain_text(server, &format!("with TLS it failed: {}", describe(&error)));
                        opened
                    }
                    Ok(opened) => opened,
                    // If the second attempt got past pg_hba.conf, its error is the one that helps.
                    Err(next) if next.code().is_some_and(|code| *code != REFUSED) => return Err(next),
                    Err(_) => return Err(error),
                }
            }
            (outcome, _) => outcome?,
        };
        let warned = Arc::new(AtomicBool::new(false));
        let warning = warned.clone();
        let driver = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|context| socket.poll_message(context)).await {
                // Recognised by its source file, since its code is shared with other warnings and its text is translated.
                if let AsyncMessage::Notice(notice) = message
                    && notice.parsed_severity() == Some(Severity::Warning)
                    && notice.file().is_none_or(|file| file.contains("syncrep"))
                {
                    warning.store(true, Ordering::Release);
                }
            }
        }));
        Ok(Connection { client, database: self.clone(), generation: 0, warned, _driver: driver })
    }
}

impl Connection {
    /// It is closed, or may lead to a server that is no longer the primary.
    pub(super) fn is_stale(&self) -> bool {
        self.client.is_closed() || self.generation != self.database.shared.generation.load(Ordering::Acquire)
    }

    /// Whether the server has warned of a cancelled wait for a standby since this was last asked.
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

/// The server's pg_hba.conf does not admit the connection, which may depend on whether it has TLS.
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
        Some(&SqlState::TOO_MANY_CONNECTIONS) => {
            "lower --store-connections, or raise the connection limit of the server, the database or the role"
        }
        Some(&REFUSED) => "check the URL's user and sslmode against the server's roles and pg_hba.conf",
        Some(_) => "see the server's log",
        None if describe(error).contains("UnsupportedCertVersion") => {
            "only an X.509 version 3 certificate can be verified: give the server one, or use sslmode=require \
             with no root certificate"
        }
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
