//! The server's flags for the projection and for Kafka.

use anyhow::anyhow;

use crate::streams::Settings;

/// Kafka's own limit.
const MAX_TOPIC_CHARS: usize = 249;

#[derive(clap::Args)]
#[command(next_help_heading = "Streams")]
#[group(id = "streams")]
pub struct Args {
    /// Keep SQL tables of the stations and their days in this SQLite file or PostgreSQL database. Give every node the same
    // Read as text, because clap would repeat a bad URL, password and all.
    #[arg(long, env = "KILLRWEATHER_PROJECT_TO", hide_env_values = true, value_name = "FILE|URL")]
    project_to: Option<String>,
    /// Take readings from these Kafka brokers. Give every node the same
    #[arg(long, env = "KILLRWEATHER_KAFKA", value_name = "HOST:PORT,...", value_delimiter = ',', value_parser = broker, requires = "kafka_topic")]
    kafka: Vec<String>,
    /// The topic. Its keys are station ids, and its values the JSON of /weather or /v1/readings
    #[arg(long, env = "KILLRWEATHER_KAFKA_TOPIC", value_name = "TOPIC", value_parser = topic, requires = "kafka")]
    kafka_topic: Option<String>,
}

fn broker(text: &str) -> Result<String, &'static str> {
    super::serve::seed(text.trim()).map_err(|_| "write each broker's host and port, such as kafka1:9092,kafka2:9092")
}

fn topic(text: &str) -> Result<String, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    let is_name = (1..=MAX_TOPIC_CHARS).contains(&text.len()) && text.bytes().all(allowed);
    is_name.then(|| text.to_owned()).ok_or("write one topic's name, of A-Z a-z 0-9 . _ -")
}

impl Args {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        anyhow::ensure!(
            cfg!(feature = "kafka") || self.kafka.is_empty(),
            "this killrweather was built without Kafka: build it with the feature `kafka`, or leave --kafka out"
        );
        let project_to = self.project_to.as_deref().map(str::parse).transpose();
        Ok(Settings {
            project_to: project_to.map_err(|cause| anyhow!("bad --project-to: {cause}"))?,
            #[cfg(feature = "kafka")]
            kafka: self.kafka_topic.clone().map(|name| crate::streams::Topic { brokers: self.kafka.clone(), name }),
        })
    }
}
