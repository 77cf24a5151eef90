//! A throwaway PostgreSQL server. The store's unit tests use this file too, so it needs nothing beside it.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/postgres.sh");

/// It is stopped when this is dropped.
pub struct Postgres {
    folder: TempDir,
    url: String,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// With the script's options: `--listen ADDRESS`, `--standby-of URL`, `--set NAME=VALUE`.
    pub fn start_with(options: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = run(Command::new(SCRIPT).args(["start", "--folder"]).arg(folder.path()).args(options));
        Self { folder, url }
    }

    /// `postgres://weather:PASSWORD@127.0.0.1:PORT/postgres`
    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// `127.0.0.1:PORT`
    pub fn address(&self) -> &str {
        self.url.split(['@', '/']).nth(3).unwrap()
    }

    /// It holds `data/` and `log`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// A line for each row, with `|` between the columns.
    pub fn sql(&self, sql: &str) -> String {
        run(self.script("sql").arg(sql))
    }

    /// Runs `pg_ctl`: `["stop", "-m", "immediate"]` is a crash; `["start"]` keeps the port; `["promote"]`.
    pub fn control(&self, arguments: &[&str]) {
        run(self.script("ctl").args(arguments));
    }

    fn script(&self, verb: &str) -> Command {
        let mut command = Command::new(SCRIPT);
        command.arg(verb).arg(self.folder());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = std::fs::read_to_string(self.folder().join("log")).unwrap_or_default();
            eprintln!("--- PostgreSQL at {}\n{log}", self.address());
        }
        let _ = self.script("stop").status();
    }
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
}
