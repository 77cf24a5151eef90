//! TLS to the database, by libpq's `sslmode` and `sslrootcert`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{bail, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_postgres::Socket;
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres_rustls::MakeRustlsConnect;
use webpki::RawPublicKeyEntity;
use x509_cert::der::{Decode, Encode};

use crate::tls;

/// Whether and how connections are encrypted.
pub struct Encryption {
    /// What to try first.
    pub first: SslMode,
    /// What to try if the server turns the first away.
    pub second: Option<SslMode>,
    connector: MakeRustlsConnect,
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

    /// A connector for one connection, and a flag that it sets if the server agrees to TLS.
    pub fn connector(&self) -> (Observed<MakeRustlsConnect>, Arc<AtomicBool>) {
        let began = Arc::new(AtomicBool::new(false));
        (Observed { inner: self.connector.clone(), began: began.clone() }, began)
    }
}

/// Notes when a TLS handshake begins, since tokio-postgres does not say whether a connection is encrypted.
pub struct Observed<T> {
    inner: T,
    began: Arc<AtomicBool>,
}

impl<T: MakeTlsConnect<Socket>> MakeTlsConnect<Socket> for Observed<T> {
    type Stream = T::Stream;
    type TlsConnect = Observed<T::TlsConnect>;
    type Error = T::Error;

    fn make_tls_connect(&mut self, domain: &str) -> Result<Self::TlsConnect, T::Error> {
        Ok(Observed { inner: self.inner.make_tls_connect(domain)?, began: self.began.clone() })
    }
}

impl<T: TlsConnect<Socket>> TlsConnect<Socket> for Observed<T> {
    type Stream = T::Stream;
    type Error = T::Error;
    type Future = T::Future;

    fn connect(self, stream: Socket) -> T::Future {
        self.began.store(true, Ordering::Relaxed);
        self.inner.connect(stream)
    }
}

/// The public key of a certificate that rustls cannot read, such as one of X.509 version 1.
///
/// `openssl x509 -req` makes those, and some hosted databases serve them. Where `sslmode` accepts any certificate,
/// the handshake needs only its key. Where it does not, the certificate has been refused before this is asked.
fn key_of_unsupported(certificate: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
    ParsedCertificate::try_from(certificate).err()?;
    let parsed = x509_cert::Certificate::from_der(certificate).ok()?;
    Some(parsed.tbs_certificate.subject_public_key_info.to_der().ok()?.into())
}

/// Checks a server's certificate as strictly as `sslmode` asks.
#[derive(Debug)]
struct Verifier {
    /// With none, any certificate will do.
    roots: Option<RootCertStore>,
    /// The certificates in `sslrootcert`.
    listed: Vec<CertificateDer<'static>>,
    /// Whether the certificate must name the host.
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
        let Some(key) = key_of_unsupported(certificate) else {
            return verify_tls12_signature(message, certificate, signature, &self.algorithms);
        };
        // rustls checks by a bare key only for TLS 1.3. In 1.2 a scheme may stand for several algorithms.
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        let is_valid = algorithms.any(|it| key.verify_signature(*it, message, signature.signature()).is_ok());
        if is_valid { Ok(HandshakeSignatureValid::assertion()) } else { Err(CertificateError::BadSignature.into()) }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match key_of_unsupported(certificate) {
            Some(key) => verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms),
            None => verify_tls13_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
