//! The server's flags for the projection, the brokers and other sites.

mod kafka;
mod mqtt;
mod sites;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustls::ClientConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::streams::Settings;
use crate::tls;

#[derive(clap::Args)]
#[command(next_help_heading = "Streams")]
#[group(id = "streams")]
pub struct Args {
    /// Keep SQL tables of the stations and their days in this SQLite file or PostgreSQL database. Give every node the same
    // Read as text, because clap would repeat a bad URL, password and all.
    #[arg(long, env = "KILLRWEATHER_PROJECT_TO", hide_env_values = true, value_name = "FILE|URL")]
    project_to: Option<String>,
    #[command(flatten)]
    kafka: kafka::Args,
    #[command(flatten)]
    mqtt: mqtt::Args,
    #[command(flatten)]
    sites: sites::Args,
}

impl Args {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        ensure!(
            cfg!(feature = "kafka") || !self.kafka.is_given(),
            "this killrweather was built without Kafka: build it with the feature `kafka`, or leave --kafka out"
        );
        let project_to = self.project_to.as_deref().map(str::parse).transpose();
        Ok(Settings {
            project_to: project_to.map_err(|cause| anyhow!("bad --project-to: {cause}"))?,
            #[cfg(feature = "kafka")]
            kafka: self.kafka.settings()?,
            mqtt: self.mqtt.settings()?,
            sites: self.sites.settings()?,
        })
    }
}

/// The password given outright, or else the file's first line. Unlike a token, it may hold spaces.
fn password(given: Option<&str>, file: Option<&Path>) -> anyhow::Result<Option<String>> {
    let Some(file) = file.filter(|_| given.is_none()) else { return Ok(given.map(str::to_owned)) };
    let text = std::fs::read_to_string(file);
    let text = text.with_context(|| format!("cannot read the password file {}", file.display()))?;
    let line = text.trim_start_matches('\u{feff}').lines().next().filter(|line| !line.is_empty());
    let line = line.with_context(|| format!("put the password on the first line of {}", file.display()))?;
    Ok(Some(line.to_owned()))
}

/// Trusts the authorities in `ca`, or else the system's. `identity` is our certificate and key, if the broker wants them.
fn broker_tls(ca: Option<&Path>, identity: Option<(&Path, &Path)>) -> anyhow::Result<Arc<ClientConfig>> {
    let mut config = tls::client_config(tls::roots(ca)?);
    if let Some((certificate, key)) = identity {
        let secret = PrivateKeyDer::from_pem_file(key);
        let secret = secret.with_context(|| format!("cannot read a PEM private key from {}", key.display()))?;
        let identity = CertifiedKey::from_der(tls::certificates(certificate)?, secret, config.crypto_provider());
        let identity =
            identity.with_context(|| format!("cannot use {} with {}", key.display(), certificate.display()))?;
        config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity));
    }
    Ok(Arc::new(config))
}
