//! The server's flags for Kafka.

use std::path::PathBuf;

/// Kafka's own limit.
const MAX_TOPIC_CHARS: usize = 249;
const MECHANISMS: [&str; 3] = ["plain", "scram-sha-256", "scram-sha-512"];

#[derive(clap::Args)]
#[command(next_help_heading = "Kafka")]
#[group(id = "kafka-flags", requires = "kafka")]
#[cfg_attr(not(feature = "kafka"), allow(dead_code, reason = "the flags are kept, so as to say why they do not work"))]
pub struct Args {
    /// Take readings from these Kafka brokers. Give every node the same
    #[arg(long, env = "KILLRWEATHER_KAFKA", value_name = "HOST:PORT,...", value_delimiter = ',', value_parser = broker, requires = "kafka_topic")]
    kafka: Vec<String>,
    /// The topic. Its keys are station ids, and its values the JSON of /weather or /v1/readings
    #[arg(long, env = "KILLRWEATHER_KAFKA_TOPIC", value_name = "TOPIC", value_parser = topic)]
    kafka_topic: Option<String>,
    /// Connect with TLS, trusting the system's authorities
    #[arg(long, env = "KILLRWEATHER_KAFKA_TLS", value_parser = clap::builder::BoolishValueParser::new())]
    kafka_tls: bool,
    /// Connect with TLS, trusting the authorities in this PEM file
    #[arg(long, env = "KILLRWEATHER_KAFKA_CA", value_name = "FILE")]
    kafka_ca: Option<PathBuf>,
    /// Connect with TLS, and show the brokers this PEM certificate
    #[arg(long, env = "KILLRWEATHER_KAFKA_CERT", value_name = "FILE", requires = "kafka_key")]
    kafka_cert: Option<PathBuf>,
    /// That certificate's PEM key
    #[arg(long, env = "KILLRWEATHER_KAFKA_KEY", value_name = "FILE", requires = "kafka_cert")]
    kafka_key: Option<PathBuf>,
    /// Log in with this SASL mechanism
    #[arg(long, env = "KILLRWEATHER_KAFKA_SASL", value_name = "MECHANISM", value_parser = MECHANISMS, ignore_case = true, requires = "kafka_user")]
    kafka_sasl: Option<String>,
    /// The user to log in as
    #[arg(long, env = "KILLRWEATHER_KAFKA_USER", value_name = "USER", requires = "kafka_sasl")]
    kafka_user: Option<String>,
    /// The user's password
    #[arg(
        long,
        env = "KILLRWEATHER_KAFKA_PASSWORD",
        hide_env_values = true,
        value_name = "PASSWORD",
        requires = "kafka_user"
    )]
    kafka_password: Option<String>,
    /// A file with the password, which keeps it out of `ps`
    #[arg(
        long,
        env = "KILLRWEATHER_KAFKA_PASSWORD_FILE",
        value_name = "FILE",
        requires = "kafka_user",
        conflicts_with = "kafka_password"
    )]
    kafka_password_file: Option<PathBuf>,
}

fn broker(text: &str) -> Result<String, &'static str> {
    crate::cli::serve::seed(text.trim())
        .map_err(|_| "write each broker's host and port, such as kafka1:9092,kafka2:9092")
}

fn topic(text: &str) -> Result<String, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    let is_name = (1..=MAX_TOPIC_CHARS).contains(&text.len()) && text.bytes().all(allowed);
    is_name.then(|| text.to_owned()).ok_or("write one topic's name, of A-Z a-z 0-9 . _ -")
}

impl Args {
    pub fn is_given(&self) -> bool {
        !self.kafka.is_empty()
    }

    #[cfg(feature = "kafka")]
    pub fn settings(&self) -> anyhow::Result<Option<crate::streams::kafka::Settings>> {
        use anyhow::Context;

        use crate::streams::kafka::{Login, Settings};

        let Some(topic) = self.kafka_topic.clone() else { return Ok(None) };
        let (ca, identity) = (self.kafka_ca.as_deref(), self.kafka_cert.as_deref().zip(self.kafka_key.as_deref()));
        let tls = (self.kafka_tls || ca.is_some() || identity.is_some()).then(|| super::broker_tls(ca, identity));
        let login = |(mechanism, user): (&String, &String)| {
            let password = super::password(self.kafka_password.as_deref(), self.kafka_password_file.as_deref())?;
            let password = password.context("--kafka-user needs a password: give --kafka-password-file")?;
            anyhow::Ok(Login { mechanism: mechanism.to_ascii_uppercase(), user: user.clone(), password })
        };
        let login = self.kafka_sasl.as_ref().zip(self.kafka_user.as_ref()).map(login).transpose()?;
        Ok(Some(Settings { brokers: self.kafka.clone(), topic, tls: tls.transpose()?, login }))
    }
}
