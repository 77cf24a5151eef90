use std::io::{BufRead, BufReader, Read};
use std::ops::Deref;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;

use super::{Http, Postgres, eventually};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_killrweather");

/// A temporary folder and a store, for nodes to share.
pub struct Site {
    folder: TempDir,
    pub store: String,
    /// Given to every node.
    pub flags: Vec<String>,
}

impl Site {
    pub fn new() -> Self {
        Self::with_flags(&[])
    }

    pub fn with_flags(flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = folder.path().join("store").to_str().unwrap().to_owned();
        Self { folder, store, flags: flags.iter().map(|flag| flag.to_string()).collect() }
    }

    pub fn on(postgres: &Postgres) -> Self {
        Self { store: postgres.url(), ..Self::new() }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Of a store on SQLite.
    pub fn stored_bytes(&self) -> u64 {
        let size = |file| std::fs::metadata(format!("{}/{file}", self.store)).map_or(0, |file| file.len());
        size("weather.db") + size("weather.db-wal")
    }

    /// Writes `ca.pem`, and `NAME.pem` and `NAME.key` for `server` (at 127.0.0.1) and `client`. Returns a client that
    /// trusts them.
    pub fn issue_certificates(&self) -> reqwest::Client {
        let write = |file: String, pem: String| std::fs::write(self.path().join(file), pem).unwrap();
        let mut authority = rcgen::CertificateParams::default();
        authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
        let authority = rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap()).unwrap();
        write("ca.pem".into(), authority.pem());
        for name in ["server", "client"] {
            let (key, subject) =
                (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::new(["127.0.0.1".into()]));
            write(format!("{name}.pem"), subject.unwrap().signed_by(&key, &authority).unwrap().pem());
            write(format!("{name}.key"), key.serialize_pem());
        }
        Http::builder().tls_certs_only([reqwest::Certificate::from_der(authority.der()).unwrap()]).build().unwrap()
    }

    /// `program`, run in this folder and without the caller's own settings.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        let own = std::env::vars().map(|(name, _)| name).filter(|name| name.starts_with("KILLRWEATHER_"));
        own.fold(command.current_dir(self.path()).env_remove("RUST_LOG"), Command::env_remove);
        command
    }

    /// The arguments of a node of this site, after `first`.
    pub fn arguments(&self, first: &[&str]) -> Vec<String> {
        first
            .iter()
            .map(|word| word.to_string())
            .chain(["--store".into(), self.store.clone()])
            .chain(self.flags.clone())
            .collect()
    }

    /// One node on free ports, in a process of its own.
    pub async fn start(&self) -> Node {
        self.start_with(&["0"]).await
    }

    pub async fn restart(&self, node: Node, crash: bool) -> Node {
        if crash {
            node.kill().await
        } else {
            node.stop().await
        }
        self.start().await
    }

    pub async fn start_with(&self, first: &[&str]) -> Node {
        Node::spawn(self.command(PROGRAM).args(self.arguments(first))).online().await
    }

    /// Each in a process of its own, oldest first.
    pub async fn start_several(&self, count: usize) -> Vec<Node> {
        let mut nodes = Vec::new();
        for _ in 0..count {
            nodes.push(self.start().await);
        }
        nodes
    }

    /// Three nodes in one process, and a client of each, once they have shared the shards.
    pub async fn start_three(&self) -> (Node, [Http; 3]) {
        let process = self.start_with(&["0", "0", "0"]).await;
        let urls = eventually("three nodes", async || <[String; 3]>::try_from(process.urls()).ok()).await;
        let clients = urls.map(|url| Http { url, ..process.http.clone() });
        for client in &clients {
            eventually("readiness", async || (client.get("/readyz").await.status == 200).then_some(())).await;
        }
        (process, clients)
    }
}

/// A process, which is killed when this is dropped. It derefs to a client of its first node.
pub struct Node {
    child: Child,
    log: Arc<Mutex<String>>,
    readers: Vec<std::thread::JoinHandle<()>>,
    pub http: Http,
}

impl Node {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let log = Arc::new(Mutex::new(String::new()));
        let outputs: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        let readers = outputs.map(|output| {
            let (lines, log) = (BufReader::new(output).lines().map_while(Result::ok), log.clone());
            std::thread::spawn(move || lines.for_each(|line| *log.lock() += &(line + "\n")))
        });
        Self { child, log, readers: readers.into(), http: Http::new("") }
    }

    pub async fn online(mut self) -> Self {
        self.http.url = eventually("the node to come online", async || {
            assert!(self.child.try_wait().unwrap().is_none(), "the node has exited");
            self.urls().into_iter().next()
        })
        .await;
        self
    }

    fn urls(&self) -> Vec<String> {
        let url = |rest: &str| rest.split(['\n', '"']).next().unwrap().trim_end_matches('/').to_owned();
        self.log().split("WeatherServer online at ").skip(1).map(url).collect()
    }

    /// Its standard output and error so far.
    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    pub async fn wait_for_log(&self, text: &str) {
        eventually(&format!("{text:?} in the log"), async || self.log.lock().contains(text).then_some(())).await;
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// `TERM`, `INT`, `KILL`, `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.id())]).status().unwrap().success());
    }

    /// Afterwards the log is whole.
    pub async fn exited(&mut self) -> ExitStatus {
        let status = eventually("the process to exit", async || self.child.try_wait().unwrap()).await;
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        status
    }

    pub async fn stop(mut self) {
        self.signal("TERM");
        assert!(self.exited().await.success());
    }

    pub async fn kill(mut self) {
        self.child.kill().unwrap();
        self.exited().await;
    }
}

impl Deref for Node {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.http
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- process {} at {}\n{}", self.id(), self.http.url, self.log());
        }
    }
}
