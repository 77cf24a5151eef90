//! Starting on PostgreSQL: who may connect, how, and what is said when that fails.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, SigningKey};
use x509_cert::der::asn1::BitString;
use x509_cert::der::{Decode, Encode};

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

/// What a backup prints. It connects as a node does, and is over sooner.
fn back_up(site: &Site, url: &str) -> String {
    let arguments = ["backup", "copy", "--force", "--store", url];
    let output = site.command(PROGRAM).env("HOME", site.path()).args(arguments).output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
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
fn give_certificate(postgres: &Postgres, certificate: &str, key: &str) {
    let data = postgres.folder().join("data");
    let rules = "hostssl all all 127.0.0.1/32 scram-sha-256";
    for (name, text) in [("server.crt", certificate), ("server.key", key), ("pg_hba.conf", rules)] {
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
    give_certificate(&postgres, &signed.pem(), &key.serialize_pem());

    let url = |host: &str, query: &str| format!("{}?{query}", postgres.url().replace("127.0.0.1", host));
    let node = spawn(&site, &url("localhost", "sslmode=verify-full&sslrootcert=ca.pem"), &[]).online().await;
    node.record("62", "humidity", 1, 50.0).await;
    node.stop().await;

    let expect = |query: &str, words: &str| {
        let said = back_up(&site, &url("127.0.0.1", query));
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

    give_certificate(&postgres, &own.pem(), &own.key().serialize_pem());
    expect("sslmode=verify-full&sslrootcert=own.pem", "Backed up");
    expect("sslmode=verify-ca&sslrootcert=ca.pem", "invalid peer certificate");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_version_1_certificate_is_good_enough_where_any_will_do() {
    let (postgres, site) = (Postgres::start(), Site::new());
    spawn(&site, &postgres.url(), &[]).online().await.stop().await;
    let key = KeyPair::generate().unwrap();
    let certificate = version_1_certificate(&key);
    std::fs::write(site.path().join("own.pem"), &certificate).unwrap();
    give_certificate(&postgres, &certificate, &key.serialize_pem());
    for version in ["TLSv1.3", "TLSv1.2"] {
        postgres.control(&["restart", "-o", &format!("-c ssl=on -c ssl_max_protocol_version={version}")]);
        for query in ["", "sslmode=require&channel_binding=require"] {
            let said = back_up(&site, &format!("{}?{query}", postgres.url()));
            assert!(said.contains("Backed up") && !said.contains("not encrypted"), "{version}, {query}: {said}");
        }
    }
    let said = back_up(&site, &format!("{}?sslmode=verify-ca&sslrootcert=own.pem", postgres.url()));
    assert!(said.contains("only an X.509 version 3 certificate can be verified"), "{said}");
}

/// A self-signed certificate in PEM. Newer releases of `openssl` cannot make one of this version.
fn version_1_certificate(key: &KeyPair) -> String {
    let current = CertificateParams::new([]).unwrap().self_signed(key).unwrap();
    let mut certificate = x509_cert::Certificate::from_der(current.der()).unwrap();
    (certificate.tbs_certificate.version, certificate.tbs_certificate.extensions) = (x509_cert::Version::V1, None);
    let signature = key.sign(&certificate.tbs_certificate.to_der().unwrap()).unwrap();
    certificate.signature = BitString::from_bytes(&signature).unwrap();
    let encoded = BASE64_STANDARD.encode(certificate.to_der().unwrap());
    let lines: Vec<_> = encoded.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_fall_back_to_plain_text_is_warned_of() {
    let (postgres, site, key) = (Postgres::start(), Site::new(), KeyPair::generate().unwrap());
    let node = spawn(&site, &postgres.url(), &[]).online().await;
    assert!(!node.log().contains("not encrypted"), "on loopback, a server without TLS is usual");
    node.stop().await;
    // This short form of 127.0.0.1 is not recognised as loopback, so it stands in for another machine.
    let remote = postgres.url().replace("127.0.0.1", "127.1");
    assert!(back_up(&site, &remote).contains("not encrypted (the server offers no TLS)"));
    assert!(!back_up(&site, &format!("{remote}?sslmode=disable")).contains("not encrypted"));

    // The server offers TLS, but only with a cipher that rustls does not have.
    let rules = std::fs::read(postgres.folder().join("data/pg_hba.conf")).unwrap();
    give_certificate(&postgres, &version_1_certificate(&key), &key.serialize_pem());
    std::fs::write(postgres.folder().join("data/pg_hba.conf"), rules).unwrap();
    let old_tls = "-c ssl=on -c ssl_max_protocol_version=TLSv1.2 -c ssl_ciphers=ECDHE-ECDSA-AES128-SHA";
    postgres.control(&["restart", "-o", old_tls]);
    let node = spawn(&site, &postgres.url(), &[]).online().await;
    node.record("62", "humidity", 1, 50.0).await;
    assert_eq!(node.log().matches("not encrypted (with TLS it failed").count(), 1, "{}", node.log());
    assert!(node.log().contains("Add sslmode=require"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_usual_variables_name_the_database() {
    let (postgres, site) = (Postgres::start(), Site::new());
    postgres.sql("CREATE DATABASE stations");
    let ((host, port), secret) = (postgres.address().split_once(':').unwrap(), password(&postgres));
    let variables = [
        ("PGHOST", host),
        ("PGPORT", port),
        ("PGUSER", "weather"),
        ("PGPASSWORD", &secret),
        ("PGDATABASE", "stations"),
    ];
    let node = spawn(&site, "postgres://", &variables).online().await;
    node.record("62", "humidity", 1, 50.0).await;
    let used = "SELECT DISTINCT datname FROM pg_stat_activity WHERE application_name = 'killrweather'";
    assert_eq!(postgres.sql(used), "stations");
}
