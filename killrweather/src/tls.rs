//! Connections with or without TLS, for HTTP and the peer link alike.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use tokio_util::either::Either;

/// After a failed accept, which mostly means that the process has no file handles left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// A node's certificate, and whom it trusts as a peer.
#[derive(Clone)]
pub struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Tls {
    /// Without a `ca`, peers are trusted by the system's authorities and by our own chain.
    pub fn load(certificate: &Path, key: &Path, ca: Option<&Path>) -> anyhow::Result<Self> {
        let chain = certificates(certificate)?;
        let key = PrivateKeyDer::from_pem_file(key)
            .with_context(|| format!("cannot read a PEM private key from {}", key.display()))?;
        let mut roots = roots(ca)?;
        if ca.is_none() {
            roots.add_parsable_certificates(chain.clone());
        }
        let server = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let server = server.with_no_client_auth().with_single_cert(chain, key);
        let server = server.context("--tls-key is not the key of --tls-cert")?;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client_config(roots)).into() })
    }

    pub async fn accept(tls: Option<&Self>, stream: TcpStream) -> io::Result<Stream> {
        stream.set_nodelay(true)?;
        let Some(tls) = tls else { return Ok(Either::Left(stream)) };
        Ok(Either::Right(Box::new(Box::pin(tls.acceptor.accept(stream)).await?.into())))
    }

    /// The peer's certificate must name the host of `address`.
    pub async fn connect(tls: Option<&Self>, address: &str, stream: TcpStream) -> io::Result<Stream> {
        stream.set_nodelay(true)?;
        let Some(tls) = tls else { return Ok(Either::Left(stream)) };
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Either::Right(Box::new(tls.connector.connect(name, stream).await?.into())))
    }
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is much quicker to build")]
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn client_config(roots: RootCertStore) -> ClientConfig {
    let config = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    config.expect("ring supports the default versions").with_root_certificates(roots).with_no_client_auth()
}

/// A client that talks only to the address that it is given: no proxy or redirect gets to see its token.
pub fn http_client(roots: RootCertStore) -> reqwest::ClientBuilder {
    let client = reqwest::Client::builder().tls_backend_preconfigured(client_config(roots));
    client.no_proxy().redirect(reqwest::redirect::Policy::none())
}

/// The authorities in the PEM file `ca`, or else the system's.
pub fn roots(ca: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?,
    );
    Ok(roots)
}

pub fn certificates(file: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_file_iter(file).and_then(Iterator::collect);
    let found = found.with_context(|| format!("cannot read PEM certificates from {}", file.display()))?;
    anyhow::ensure!(!found.is_empty(), "{} holds no PEM certificate", file.display());
    Ok(found)
}

pub async fn next_connection(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
        }
    }
}
