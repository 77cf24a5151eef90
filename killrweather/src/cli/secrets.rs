//! Tokens, given outright or in files. A file keeps them out of `ps` and the shell's history.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tracing::warn;

use crate::http::{Role, Tokens};

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
#[group(id = "tokens")]
pub struct Args {
    /// The admin token, which may do anything. With any token set, every request needs one
    #[arg(long, env = "KILLRWEATHER_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A token that may record, edit stations and read
    #[arg(long, env = "KILLRWEATHER_WRITE_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    write_token: Option<String>,
    /// A token that may only read
    #[arg(long, env = "KILLRWEATHER_READ_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    read_token: Option<String>,
    /// A file of admin tokens, one a line
    #[arg(long, env = "KILLRWEATHER_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A file of write tokens
    #[arg(long, env = "KILLRWEATHER_WRITE_TOKEN_FILE", value_name = "FILE")]
    write_token_file: Option<PathBuf>,
    /// A file of read tokens
    #[arg(long, env = "KILLRWEATHER_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
}

impl Args {
    pub fn load(&self) -> anyhow::Result<Tokens> {
        let (mut tokens, mut roles) = (Tokens::default(), HashMap::new());
        for (role, token, file) in [
            (Role::Admin, &self.token, &self.token_file),
            (Role::Write, &self.write_token, &self.write_token_file),
            (Role::Read, &self.read_token, &self.read_token_file),
        ] {
            for token in read(token.as_deref(), file.as_deref())? {
                let strongest = *roles.entry(token.clone()).or_insert(role);
                if strongest != role {
                    warn!(
                        "One token has the roles {role:?} and {strongest:?}, and so all rights of both: give each its own"
                    );
                }
                tokens.add(&token, role);
            }
        }
        Ok(tokens)
    }
}

/// The token given outright, then those in the file. An empty one is an error, lest it leave a node open.
pub fn read(token: Option<&str>, file: Option<&Path>) -> anyhow::Result<Vec<String>> {
    let mut tokens: Vec<String> = token.map(str::to_owned).into_iter().collect();
    if let Some(file) = file {
        let text =
            std::fs::read_to_string(file).with_context(|| format!("cannot read the token file {}", file.display()))?;
        let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).filter(|line| !line.is_empty());
        let lines: Vec<_> = lines.map(str::to_owned).collect();
        ensure!(!lines.is_empty(), "the token file {} is empty: put a token in it", file.display());
        tokens.extend(lines);
    }
    let usable = |token: &String| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(tokens.iter().all(usable), "a token must be printable ASCII without spaces: try `openssl rand -hex 24`");
    Ok(tokens)
}
