//! Faults of PostgreSQL itself.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use memchr::memmem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::{Trial, site_on, three_on_postgres};
use crate::support::{Postgres, eventually};

const CRASH: [&str; 3] = ["stop", "-m", "immediate"];

/// Off the test's own thread, where the load must go on.
async fn control(server: Postgres, arguments: &'static [&str]) -> Postgres {
    let control = move || {
        server.control(arguments);
        server
    };
    tokio::task::spawn_blocking(control).await.unwrap()
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn it_crashes_and_restarts() {
    let (server, trial) = three_on_postgres().await;
    trial.load.allow_unavailable();
    let _server = control(control(server, &CRASH).await, &["start"]).await;
    assert!(trial.nodes.iter().all(|node| node.log().contains("WARN")), "a node never noticed");
    trial.conclude("the database crashes and is restarted at once").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn it_is_down_until_every_node_has_given_up() {
    let (server, trial) = three_on_postgres().await;
    trial.load.allow_unavailable();
    let server = control(server, &CRASH).await;
    for node in &trial.nodes {
        node.wait_for_log("lost its membership").await;
        assert_eq!((node.get("/healthz").await.status, node.get("/readyz").await.status), (200, 503));
    }
    let _server = control(server, &["start"]).await;
    trial.conclude("the database is down for over 15 s (requests get 503)").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_synchronous_standby_is_promoted() {
    let primary = Postgres::start_with(&["--set", "synchronous_standby_names=standby"]);
    let standby = Postgres::start_with(&["--standby-of", &primary.url()]);
    let is_synchronous = async || (primary.sql("SELECT sync_state FROM pg_stat_replication") == "sync").then_some(());
    eventually("the standby to catch up", is_synchronous).await;
    let both = primary.url().replace(primary.address(), &format!("{},{}", primary.address(), standby.address()));
    let trial = Trial::start(site_on(both), 3).await;
    trial.load.allow_unavailable();
    let _primary = control(primary, &CRASH).await;
    let _standby = control(standby, &["promote"]).await;
    trial.conclude("the primary crashes and its synchronous standby is promoted at once").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_succeeds_but_its_reply_is_dropped() {
    let server = Postgres::start();
    let (listener, armed) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(AtomicBool::new(false)));
    let mut site = site_on(server.url().replace(server.address(), &listener.local_addr().unwrap().to_string()));
    // The marked station's name must reach the database only in its own commits.
    site.flags = ["--checkpoint-interval", "1h", "--quality", "off"].map(String::from).into();
    let _proxy = AbortOnDropHandle::new(tokio::spawn(proxy(listener, server.address().to_owned(), armed.clone())));
    let trial = Trial::start(site, 3).await;

    trial.nodes[0].record(MARK, "temperature", 0, 0.0).await;
    for (second, node) in (1..).zip(&trial.nodes) {
        armed.store(true, Ordering::SeqCst);
        node.record(MARK, "temperature", second, 1.0).await;
        assert!(!armed.load(Ordering::SeqCst), "no reply was dropped");
    }
    let logs = || trial.nodes.iter().map(|node| node.log()).collect::<String>();
    eventually("three repeats", async || (logs().matches("A commit will be sent again").count() >= 3).then_some(()))
        .await;
    assert!(!logs().contains("lost its membership"));
    trial.conclude("a commit succeeds but its reply is dropped").await;
    let rows = format!("SELECT count(*) FROM killrweather.log WHERE position('{MARK}'::bytea IN entries) > 0");
    assert_eq!(server.sql(&rows), "4", "each write is in the log once");
}

const MARK: &str = "in-doubt";

async fn proxy(listener: TcpListener, server: String, armed: Arc<AtomicBool>) {
    let mut relays = JoinSet::new();
    while let Ok((node, _)) = listener.accept().await {
        relays.spawn(relay(node, TcpStream::connect(&server).await.unwrap(), armed.clone()));
    }
}

/// While `armed`, the reply to a statement with [`MARK`] in it is withheld. Once that reply says that the
/// statement is committed, the proxy disarms and hangs up.
async fn relay(mut node: TcpStream, mut server: TcpStream, armed: Arc<AtomicBool>) -> io::Result<()> {
    // CommandComplete, then ReadyForQuery outside a transaction.
    const COMMITTED: &[u8] = b"SELECT 1\0Z\0\0\0\x05I";
    node.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut up, mut down, mut withheld) = (vec![0; 1 << 16], vec![0; 1 << 16], None::<Vec<u8>>);
    loop {
        tokio::select! {
            read = node.read(&mut up) => {
                let bytes @ [_, ..] = &up[..read?] else { return Ok(()) };
                if armed.load(Ordering::SeqCst) && memmem::find(bytes, MARK.as_bytes()).is_some() {
                    withheld.get_or_insert_default();
                }
                server.write_all(bytes).await?;
            }
            read = server.read(&mut down) => {
                let bytes @ [_, ..] = &down[..read?] else { return Ok(()) };
                let Some(reply) = &mut withheld else {
                    node.write_all(bytes).await?;
                    continue;
                };
                reply.extend_from_slice(bytes);
                if reply.ends_with(COMMITTED) {
                    armed.store(false, Ordering::SeqCst);
                    return Ok(());
                }
            }
        }
    }
}
