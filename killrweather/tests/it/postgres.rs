//! Starting on PostgreSQL: who may connect, how, and what is said when that fails.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::support::{Node, PROGRAM, Postgres, Site, eventually};

fn spawn(site: &Site, url: &str, variables: &[(&str, &str)]) -> Node {
    let mut command = site.command(PROGRAM);
    command.env("HOME", site.path()).env_remove("PGPASSWORD").envs(variables.iter().copied());
    Node::spawn(command.args(["0", "--store", url, "--log-level", "trace"]))
}

async fn refusal(site: &Site, url: &str) -> String {
    let mut node = spawn(site, url, &[]);
    assert_eq!(node.exited().await.code(), Some(1));
    node.log()
}

fn password(postgres: &Postgres) -> String {
    postgres.url().split([':', '@']).nth(2).unwrap().to_owned()
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn nodes_that_start_at_once_form_one_cluster_beside_other_tables() {
    let postgres = Postgres::start();
    postgres.sql("CREATE TABLE stations (id text)");
    let site = Site::on(&postgres);
    let nodes = (0..4).map(|_| Node::spawn(site.command(PROGRAM).args(site.arguments(&["0"]))).online());
    let nodes = futures_util::future::join_all(nodes).await;
    for node in &nodes {
        eventually("a fair share", async || (node.metric("shards").await == 25.0).then_some(())).await;
    }
    for station in 0..12 {
        nodes[station % 4].record(&station.to_string(), "humidity", 1, 50.0).await;
        assert_eq!(nodes[0].classic(&station.to_string(), "humidity", "average").await["readings"], 1);
    }
    assert_eq!(postgres.sql("SELECT count(*) FROM public.stations"), "0");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_failed_start_gives_cause_and_remedy_and_no_log_has_the_password() {
    let postgres = Postgres::start();
    let (site, url, secret) = (Site::new(), postgres.url(), password(&postgres));
    let bare = url.replace(&format!(":{secret}"), "");
    postgres.sql(&format!("CREATE ROLE guest LOGIN PASSWORD '{secret}'"));
    let guest = url.replace("weather:", "guest:");
    let says = async |url: &str, words: [&str; 2]| {
        let log = refusal(&site, url).await;
        assert!(words.iter().all(|word| log.contains(word)) && !log.contains(&secret), "{log}");
    };
    says(&url.replace('@', "x@"), ["password authentication failed", "PGPASSWORD"]).await;
    says(&bare, ["password missing", "PGPASSWORD"]).await;
    says(&format!("{url}x"), ["does not exist", "createdb"]).await;
    says(&format!("{url}?sslmode=require"), ["does not support TLS", "sslmode"]).await;
    says(&guest, ["permission denied", "owner"]).await;
    says(&format!("password={secret}"), ["bad --store", "postgres://"]).await;

    postgres.sql("CREATE SCHEMA killrweather AUTHORIZATION guest");
    let in_query = format!("{bare}?password={secret}");
    for (url, variables) in [(&guest, &[][..]), (&in_query, &[]), (&bare, &[("PGPASSWORD", secret.as_str())])] {
        let mut node = spawn(&site, url, variables).online().await;
        node.record("62", "humidity", 1, 50.0).await;
        node.signal("TERM");
        assert!(node.exited().await.success());
        assert!(node.log().contains(postgres.address()) && !node.log().contains(&secret), "{}", node.log());
    }

    postgres.sql("UPDATE killrweather.schema_version SET version = 99");
    says(&url, ["schema version 99", "upgrade killrweather"]).await;
    postgres.control(&["stop", "-m", "immediate"]);
    says(&url, ["refused", "check that PostgreSQL is running"]).await;
    assert_eq!(std::fs::read_dir(site.path()).unwrap().count(), 0);
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// Afterwards it takes only TLS and SCRAM.
fn give_certificate(postgres: &Postgres, certificate: &str, key: &KeyPair) {
    let data = postgres.folder().join("data");
    let rules = "hostssl all all 127.0.0.1/32 scram-sha-256";
    for (name, text) in [("server.crt", certificate), ("server.key", &key.serialize_pem()), ("pg_hba.conf", rules)] {
        std::fs::write(data.join(name), text).unwrap();
        std::fs::set_permissions(data.join(name), PermissionsExt::from_mode(0o600)).unwrap();
        chown(data.join(name), Some(data.metadata().unwrap().uid()), None).unwrap();
    }
    postgres.control(&["restart", "-o", "-c ssl=on"]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tls_follows_sslmode() {
    let (postgres, site) = (Postgres::start(), Site::new());
    let (trusted, own, key) = (authority("trusted"), authority("127.0.0.1"), KeyPair::generate().unwrap());
    std::fs::write(site.path().join("ca.pem"), trusted.pem()).unwrap();
    std::fs::write(site.path().join("own.pem"), own.pem()).unwrap();
    let signed = CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &trusted).unwrap();
    give_certificate(&postgres, &signed.pem(), &key);

    let url = |host: &str, query: &str| format!("{}?{query}", postgres.url().replace("127.0.0.1", host));
    let node = spawn(&site, &url("localhost", "sslmode=verify-full&sslrootcert=ca.pem"), &[]).online().await;
    node.record("62", "humidity", 1, 50.0).await;
    node.stop().await;

    // A backup connects as a node does, and is over sooner.
    let expect = |query: &str, words: &str| {
        let arguments = ["backup", "copy", "--force", "--store", &url("127.0.0.1", query)];
        let output = site.command(PROGRAM).env("HOME", site.path()).args(arguments).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(said.contains(words), "{query}: {said}");
    };
    for query in
        ["", "sslmode=allow", "sslmode=require&channel_binding=require", "sslmode=verify-ca&sslrootcert=ca.pem"]
    {
        expect(query, "Backed up");
    }
    expect("sslmode=disable", "pg_hba.conf");
    expect("sslmode=verify-full&sslrootcert=ca.pem", "not valid for name");
    expect("sslmode=verify-full", "add sslrootcert");
    for query in ["sslmode=verify-ca&sslrootcert=own.pem", "sslmode=require&sslrootcert=own.pem", "sslrootcert=system"]
    {
        expect(query, "UnknownIssuer");
    }

    give_certificate(&postgres, &own.pem(), own.key());
    expect("sslmode=verify-full&sslrootcert=own.pem", "Backed up");
    expect("sslmode=verify-ca&sslrootcert=ca.pem", "invalid peer certificate");
}
