//! The server's log, on standard output.

use std::io::IsTerminal;

use anyhow::Context;
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Log")]
#[group(id = "log")]
pub struct Args {
    /// error, warn, info, or debug to see each reading [default: $RUST_LOG, or info]
    #[arg(long, env = "KILLRWEATHER_LOG_LEVEL", value_name = "LEVEL")]
    log_level: Option<tracing::Level>,
    /// `json` writes one object a line
    #[arg(long, env = "KILLRWEATHER_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

impl Args {
    pub fn start(&self) -> anyhow::Result<()> {
        let wanted = self.log_level.map(|level| level.to_string()).or(std::env::var("RUST_LOG").ok());
        let wanted = wanted.filter(|wanted| !wanted.is_empty()).unwrap_or("info".into());
        // A bare level is for our own lines: the libraries' are noise, and at debug level may show secrets.
        let directives =
            if wanted.parse::<tracing::Level>().is_ok() { format!("killrweather={wanted}") } else { wanted };
        let filter = EnvFilter::try_new(directives).context("RUST_LOG cannot be read: unset it, or use --log-level")?;
        let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
        match self.log_format {
            Format::Text => {
                log.with_ansi(std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none()).init()
            }
            Format::Json => log.json().flatten_event(true).with_span_list(false).init(),
        }
        Ok(())
    }
}
