//! Clients that we did not write.

use std::path::{Path, PathBuf};
use std::process::Command;

pub fn python() -> PathBuf {
    let python = std::env::var_os("KILLRWEATHER_TEST_PYTHON");
    python.expect("set KILLRWEATHER_TEST_PYTHON to a Python that has scripts/requirements.txt installed").into()
}

/// Runs a script of `tests/clients`. A failure carries what it printed.
pub fn run_client(script: &str, arguments: &[&str]) -> Result<(), String> {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(script);
    let output = Command::new(python()).arg(script).args(arguments).env("no_proxy", "*").output().unwrap();
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into_owned()) }
}
