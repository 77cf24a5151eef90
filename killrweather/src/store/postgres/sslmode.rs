//! TLS to the database, by libpq's `sslmode` and `sslrootcert`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{bail, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::tls;

pub struct Encryption {
    pub first: SslMode,
    /// What to try if the server turns the first away.
    pub second: Option<SslMode>,
    pub connector: MakeRustlsConnect,
}

impl Encryption {
    pub fn new(sslmode: Option<&str>, sslrootcert: Option<&str>) -> anyhow::Result<Self> {
        let system = sslrootcert == Some("system");
        let mode = sslmode.unwrap_or(if system { "verify-full" } else { "prefer" });
        let (first, second) = match mode {
            "disable" => (SslMode::Disable, None),
            "allow" => (SslMode::Disable, Some(SslMode::Require)),
            "prefer" => (SslMode::Prefer, Some(SslMode::Disable)),
            "require" | "verify-ca" | "verify-full" => (SslMode::Require, None),
            _ => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
        };
        ensure!(!system || mode == "verify-full", "sslrootcert=system proves nothing without sslmode=verify-full");
        let usual = || Some(std::env::home_dir()?.join(".postgresql/root.crt")).filter(|file| file.exists());
        let (roots, listed) = match sslrootcert.map(PathBuf::from).or_else(usual) {
            _ if first != SslMode::Require => (None, Vec::new()),
            _ if system => (Some(tls::roots(None)?), Vec::new()),
            Some(file) => (Some(tls::roots(Some(&file))?), tls::certificates(&file)?),
            None if mode == "require" => (None, Vec::new()),
            None => bail!("sslmode={mode} needs an authority to trust: add sslrootcert=FILE, or sslrootcert=system"),
        };
        let mut config = tls::client_config(RootCertStore::empty());
        let algorithms = config.crypto_provider().signature_verification_algorithms;
        let verifier = Verifier { roots, listed, checks_name: mode == "verify-full", algorithms };
        config.dangerous().set_certificate_verifier(Arc::new(verifier));
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(Self { first, second, connector: MakeRustlsConnect::new(config) })
    }
}

#[derive(Debug)]
struct Verifier {
    /// With none, any certificate will do.
    roots: Option<RootCertStore>,
    /// The certificates in `sslrootcert`.
    listed: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        match verify_server_cert_signed_by_trust_anchor(&parsed, roots, intermediates, now, self.algorithms.all) {
            // `openssl req -x509` marks a self-signed certificate as an authority. libpq lets a server use
            // one, and rustls does not; it says so only after it has checked the dates.
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if self.listed.contains(certificate) => {}
            outcome => outcome?,
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
