//! Runs the real binary and reads what it prints.

use std::fs;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

const DEADLINE: Duration = Duration::from_secs(90);

pub struct Fog {
    child: Child,
    output: NamedTempFile,
}

impl Fog {
    pub fn start(arguments: &str) -> Self {
        Self::start_with(arguments, |command| command)
    }

    /// `arguments` are split at spaces; `adjust` may add others, and variables.
    pub fn start_with(arguments: &str, adjust: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let file = || output.as_file().try_clone().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_killrweather-fog"));
        command.args(arguments.split(' ')).env_remove("KILLRWEATHER_TOKEN").stdout(file()).stderr(file());
        Self { child: adjust(&mut command).spawn().unwrap(), output }
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.output.path()).unwrap()
    }

    pub async fn until(&self, condition: impl Fn() -> bool) {
        let began = Instant::now();
        while !condition() {
            self.pause(began).await;
        }
    }

    pub async fn says(&self, text: &str) {
        self.until(|| self.output().contains(text)).await;
    }

    /// Waits for the end, checks the exit code and that `text` was printed, and returns all output.
    pub async fn exits(mut self, code: i32, text: &str) -> String {
        let began = Instant::now();
        while self.child.try_wait().unwrap().is_none() {
            self.pause(began).await;
        }
        let output = self.output();
        assert_eq!(self.child.wait().unwrap().code(), Some(code), "{output}");
        assert!(output.contains(text), "expected {text:?} in:\n{output}");
        output
    }

    async fn pause(&self, began: Instant) {
        assert!(began.elapsed() < DEADLINE, "waited in vain; the fog printed:\n{}", self.output());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }

    #[cfg(unix)]
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
}

/// SIGKILL.
impl Drop for Fog {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
