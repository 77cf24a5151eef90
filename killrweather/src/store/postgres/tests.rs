//! What only this store has to get right. The rest is in the suite.

use super::*;
use crate::store::suite::server::Postgres as Server;
use crate::store::suite::{Committer, append};

async fn join(url: &str) -> Committer {
    Committer::join(Arc::new(Postgres::open(&url.parse().unwrap(), Some(4)).await.unwrap())).await
}

async fn until(mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(Duration::from_secs(60), wait).await.unwrap();
}

async fn set(server: &Server, name: &str, value: &str) {
    server.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
    server.control(&["reload"]);
    until(async || server.sql(&format!("SHOW {name}")) == value).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn neither_a_commit_nor_its_repeat_succeeds_without_the_standby() {
    let server = Server::start();
    let member = join(&server.url()).await;
    set(&server, "synchronous_commit", "off").await;
    set(&server, "synchronous_standby_names", "absent").await;
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    for _ in ["commit", "repeat"] {
        let cancelled = until(async || server.sql(cancel) == "t");
        let (outcome, ()) = tokio::join!(member.send(0, 1, vec![append("row")]), cancelled);
        assert!(matches!(outcome, Err(StoreError::Unavailable(_))), "{outcome:?}");
    }
    set(&server, "synchronous_standby_names", "").await;
    assert_eq!(member.send(0, 1, vec![append("row")]).await, Ok(()));
    assert_eq!(member.log().await.len(), 1);

    for (given, kept) in [("off", "on"), ("remote_apply", "remote_apply")] {
        set(&server, "synchronous_commit", given).await;
        let db = server.url().parse::<Database>().unwrap().connect(Duration::ZERO).await.unwrap();
        assert_eq!(db.query_one("SHOW synchronous_commit", &[]).await.unwrap().get::<_, &str>(0), kept);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_held_member_row_stops_only_its_commits_and_they_time_out() {
    let server = Server::start();
    let member = join(&server.url()).await;
    member.send(0, 1, vec![append("row")]).await.unwrap();
    let rival = connect(&server.url().parse().unwrap(), Duration::ZERO).await.unwrap();
    rival.batch_execute("BEGIN; UPDATE members SET last_commit = last_commit").await.unwrap();
    assert_eq!(member.renew(member.id, &Report::default()).await, Ok(()));
    assert_eq!(member.trim_log(Duration::ZERO).await, Ok(1));
    assert!(matches!(member.send(1, 2, vec![append("row")]).await, Err(StoreError::Unavailable(_))));
    drop(rival);
    assert_eq!(member.send(1, 2, vec![append("row")]).await, Ok(()));
    assert_eq!(member.log().await.len(), 1);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn reads_and_writes_follow_the_primary_past_a_silent_server() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let old = Server::start();
    let new = Server::start_with(&["--standby-of", &old.url()]);
    let servers = format!("{},{},{}", silent.local_addr().unwrap(), new.address(), old.address());
    let member = join(&old.url().replace(old.address(), &servers)).await;
    member.send(0, 1, vec![append("before")]).await.unwrap();
    assert_eq!(member.log().await.len(), 1);
    until(async || new.sql("SELECT pg_last_wal_replay_lsn()") == old.sql("SELECT pg_current_wal_lsn()")).await;

    // Its connections stay open, and would go on giving old answers.
    set(&old, "default_transaction_read_only", "on").await;
    new.control(&["promote"]);
    until(async || member.send(1, 2, vec![append("after")]).await.is_ok()).await;
    assert_eq!(member.log().await.len(), 2);
    assert_eq!(new.sql("SELECT count(*) FROM killrweather.log"), "2");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_pool_queues_at_the_servers_limit_and_closes_idle_connections() {
    let server = Server::start();
    server.sql("CREATE ROLE tenant LOGIN PASSWORD 'secret' CONNECTION LIMIT 2");
    let database = format!("postgres://tenant:secret@{}/postgres", server.address()).parse().unwrap();
    let pool = Pool::new(&database, 6, Duration::from_secs(60));
    let all_at_once = async |count| {
        let calls = (0..count).map(|_| pool.query("SELECT pg_sleep(0.05)", &[]));
        futures_util::future::try_join_all(calls).await.unwrap();
    };
    let connections = || server.sql("SELECT count(*) FROM pg_stat_activity WHERE usename = 'tenant'");
    all_at_once(1).await;
    all_at_once(12).await;
    assert!(std::fs::read_to_string(server.folder().join("log")).unwrap().contains("too many connections"));

    server.sql("ALTER ROLE tenant CONNECTION LIMIT 100");
    until(async || {
        all_at_once(12).await;
        connections() == "6"
    })
    .await;
    until(async || connections() == "1").await;
}

/// A commit that timed out may still be running when it is sent again, on another connection.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn attempts_at_one_commit_on_several_connections_apply_it_once() {
    let server = Server::start();
    let location = Location::Postgres(server.url().parse().unwrap()).with_pool_sizes(PoolSizes::new(4, 4));
    let member = Committer::join(location.open(Some(4)).await.unwrap()).await;
    for commit in 0..10 {
        let attempts = (0..4).map(|_| member.send(commit, commit + 1, vec![append("once")]));
        futures_util::future::try_join_all(attempts).await.unwrap();
    }
    assert_eq!(member.log().await.len(), 10);
}
