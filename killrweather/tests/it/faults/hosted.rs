//! PostgreSQL as it is rented out: behind a pooler, with few connections, and slow to log in to.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use futures_util::future::join_all;
use tokio::net::TcpStream;

use super::{Trial, assert_undisturbed, clients, site_on, steady_port};
use crate::support::{Node, PROGRAM, Postgres, Site, eventually, settled};

/// A URL for a role that is no superuser, owns the database, and may have `limit` connections.
fn tenant(server: &Postgres, limit: usize) -> String {
    server.sql(&format!("CREATE ROLE tenant LOGIN PASSWORD 'secret' CONNECTION LIMIT {limit}"));
    server.sql("CREATE DATABASE weather OWNER tenant");
    format!("postgres://tenant:secret@{}/weather", server.address())
}

/// Starts PgBouncer in front of the [`tenant`]'s database, and gives its process and its URL.
async fn pgbouncer(server: &Postgres, settings: &str) -> (Node, String) {
    let (port, (host, server_port)) = (steady_port(), server.address().split_once(':').unwrap());
    let file = server.folder().join(format!("pgbouncer-{port}.ini"));
    let configuration = format!(
        "[databases]\nweather = host={host} port={server_port} user=tenant password=secret\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{settings}\n"
    );
    std::fs::write(&file, configuration).unwrap();
    let mut command = Command::new("pgbouncer");
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
    if file.metadata().unwrap().uid() == 0 {
        command.args(["--user", "nobody"]);
    }
    let process = Node::spawn(command.arg(file));
    eventually("PgBouncer to listen", async || TcpStream::connect(("127.0.0.1", port)).await.ok()).await;
    (process, format!("postgres://tenant@127.0.0.1:{port}/weather"))
}

/// Keeps every node's pool of readers busy.
async fn list_stations_all_at_once(nodes: &[Node]) {
    let list = async |node: &Node| drop(node.get("/v1/stations").await.ok());
    join_all(nodes.iter().cycle().take(120).map(list)).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn a_transaction_pooler_is_refused_before_any_setting_reaches_it() {
    let server = Postgres::start_with(&["--set", "log_statement=all"]);
    tenant(&server, 100);
    for settings in [
        "pool_mode = transaction",
        "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 2",
        "pool_mode = statement\ndefault_pool_size = 1",
    ] {
        let (_pooler, url) = pgbouncer(&server, settings).await;
        let site = site_on(url);
        let mut node = Node::spawn(site.command(PROGRAM).args(site.arguments(&["0"])));
        assert_eq!(node.exited().await.code(), Some(1));
        assert!(node.log().contains("direct address, or a pool with pool_mode = session"), "{}", node.log());
    }
    let statements = std::fs::read_to_string(server.folder().join("log")).unwrap();
    assert!(statements.contains("SELECT pg_backend_pid()"));
    // PgBouncer sets the application's name and the encoding itself, for each client.
    let is_ours =
        |line: &&str| line.contains("SET ") && !line.contains("application_name") && !line.contains("encoding");
    assert_eq!(statements.lines().find(is_ours), None);
}

#[tokio::test]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn three_nodes_share_a_session_pool_of_fifteen() {
    let server = Postgres::start();
    tenant(&server, 100);
    let (_pooler, url) = pgbouncer(&server, "pool_mode = session\ndefault_pool_size = 15").await;
    let mut trial = Trial::start(site_on(url), 3).await;
    list_stations_all_at_once(&trial.nodes).await;
    trial.doom(1).kill().await;
    trial.add(trial.site.start().await);
    trial.conclude("kill -9 and a new node, behind PgBouncer with 15 sessions").await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn three_nodes_fit_in_fifteen_connections() {
    let server = Postgres::start();
    let mut trial = Trial::start(site_on(tenant(&server, 15)), 2).await;
    list_stations_all_at_once(&trial.nodes).await;
    trial.add(trial.site.start().await);
    trial.settle().await;
    list_stations_all_at_once(&trial.nodes).await;
    trial.conclude("a third node joins, with 15 connections for all").await;
    assert!(!std::fs::read_to_string(server.folder().join("log")).unwrap().contains("too many connections"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_flag_sets_the_number_of_connections() {
    let server = Postgres::start();
    let site = site_on(tenant(&server, 100));
    let mut node = Node::spawn(site.command(PROGRAM).args(site.arguments(&["0", "--store-connections", "3"])));
    assert!(!node.exited().await.success() && node.log().contains("--store-connections"), "{}", node.log());

    let nodes = [site.start_with(&["0", "--store-connections", "8"]).await];
    eventually("eight connections", async || {
        list_stations_all_at_once(&nodes).await;
        (server.sql("SELECT count(*) FROM pg_stat_activity WHERE usename = 'tenant'") == "8").then_some(())
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_login_that_takes_longer_than_the_failure_timeout_is_waited_for() {
    let server = Postgres::start();
    let mut site = Site::on(&server);
    site.store += "?connect_timeout=20";
    let mut nodes = vec![site.start().await];
    settled(&clients(&nodes)).await;
    server.sql("ALTER SYSTEM SET pre_auth_delay = 3");
    server.control(&["reload"]);
    nodes.push(site.start().await);
    let state = settled(&clients(&nodes)).await;
    for station in (0..8).map(|number| number.to_string()) {
        nodes[1].record(&station, "humidity", 1, 50.0).await;
        assert_eq!(nodes[0].classic(&station, "humidity", "average").await["readings"], 1);
    }
    assert_eq!(state.members[1].incarnation, 2, "it joined once");
    assert_undisturbed(&nodes, &state).await;
}
