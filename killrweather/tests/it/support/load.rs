//! A modest, seeded load of writes and queries through every node, checked against a [`Ledger`].
//!
//! Requests go out at a steady pace whether or not earlier ones are answered, so a station that is
//! unserved for a while is asked for early in that while, and the longest wait tells its length.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::ledger::{Ledger, Write, station_id};
use super::{Http, Reply, eventually};

const STATIONS: usize = 40;
const PACE: Duration = Duration::from_millis(25);
const MAX_IN_FLIGHT: usize = 200;
const MAX_REQUESTS: usize = 12_000;
const LONGEST_RUN: Duration = Duration::from_secs(300);
const FIRST_SECOND: i64 = 1_600_000_000;
/// [`Load::progress`] waits for this many answers from each node.
const PROGRESS: usize = 12;

/// How one node has treated its client.
#[derive(Default)]
struct Account {
    url: String,
    excused: bool,
    /// When each request that was answered began.
    answered: Vec<Instant>,
}

#[derive(Default)]
struct Books {
    ledger: Ledger,
    sent: Vec<Write>,
    accounts: Vec<Account>,
    wrong_answers: Vec<String>,
    may_be_unavailable: bool,
    /// These two leave out what a node did once it was excused.
    failures: Vec<String>,
    longest_wait: Duration,
}

pub struct Load {
    seed: u64,
    books: Arc<Mutex<Books>>,
    clients: JoinSet<()>,
    stop: CancellationToken,
}

/// The end of a load that saw no wrong answer, and no failure at a node that was not excused.
pub struct Outcome {
    pub ledger: Ledger,
    /// At any node, up to the moment that it was excused.
    pub longest_wait: Duration,
}

impl Load {
    /// Returns once every node has answered some requests.
    pub async fn start(seed: u64, nodes: &[&Http]) -> Self {
        let mut load = Self { seed, books: Arc::default(), clients: JoinSet::new(), stop: CancellationToken::new() };
        nodes.iter().for_each(|node| load.add(node));
        load.progress().await;
        load
    }

    pub fn add(&mut self, node: &Http) {
        let mut books = self.books.lock();
        let account = books.accounts.len();
        books.accounts.push(Account { url: node.url.clone(), ..Account::default() });
        let client = Client { node: node.clone(), account, books: self.books.clone(), stop: self.stop.child_token() };
        self.clients.spawn(client.run(StdRng::seed_from_u64(self.seed * 1000 + account as u64)));
    }

    /// From now on, requests to this node may fail or wait. What it does answer must still be right.
    pub fn excuse(&self, node: &Http) {
        let mut books = self.books.lock();
        books.accounts.iter_mut().filter(|account| account.url == node.url).for_each(|account| account.excused = true);
    }

    /// For faults of the store itself: from now on any node may answer 503.
    pub fn allow_unavailable(&self) {
        self.books.lock().may_be_unavailable = true;
    }

    /// Waits until each node that is not excused has answered some requests that begin from now on.
    pub async fn progress(&self) {
        let now = Instant::now();
        let fresh = |account: &Account| account.answered.iter().filter(|began| **began >= now).count();
        eventually("the load to get on", async || {
            let books = self.books.lock();
            books.assert_sound();
            books.accounts.iter().all(|account| account.excused || fresh(account) >= PROGRESS).then_some(())
        })
        .await;
    }

    /// Stops, and waits for the requests in flight.
    pub async fn finish(self) -> Outcome {
        self.stop.cancel();
        self.clients.join_all().await;
        let books = std::mem::take(&mut *self.books.lock());
        books.assert_sound();
        Outcome { ledger: books.ledger, longest_wait: books.longest_wait }
    }
}

impl Books {
    fn assert_sound(&self) {
        assert!(self.wrong_answers.is_empty(), "wrong answers: {:#?}", self.wrong_answers);
        assert!(self.failures.is_empty(), "{} requests failed, first {}", self.failures.len(), self.failures[0]);
    }

    /// Mostly a new reading, which is now and then a late one. Sometimes one that was sent before.
    fn next_write(&mut self, rng: &mut StdRng) -> Write {
        let recent = &self.sent[self.sent.len().saturating_sub(50)..];
        if let Some(&again) = recent.choose(rng).filter(|_| rng.random_ratio(1, 8)) {
            return again;
        }
        let direction = if rng.random_ratio(1, 8) { -1 } else { 1 };
        let write = Write {
            station: rng.random_range(0..STATIONS),
            seconds: FIRST_SECOND + direction * 60 * self.sent.len() as i64,
            value: f64::from(rng.random_range(-300..400)) / 10.0,
        };
        self.sent.push(write);
        self.ledger.send(write);
        write
    }
}

#[derive(Clone)]
struct Client {
    node: Http,
    account: usize,
    books: Arc<Mutex<Books>>,
    stop: CancellationToken,
}

impl Client {
    async fn run(self, mut rng: StdRng) {
        let (began, mut requests) = (Instant::now(), JoinSet::new());
        for _ in (0..MAX_REQUESTS).take_while(|_| !self.stop.is_cancelled() && began.elapsed() < LONGEST_RUN) {
            let kind = rng.random_range(0..20);
            let mut write = || self.books.lock().next_write(&mut rng);
            match kind {
                0..6 => requests.spawn(self.clone().write_classic(write())),
                6..12 => requests.spawn(self.clone().write_batch([write(), write(), write()])),
                12 => requests.spawn(self.clone().query_network(rng.random_ratio(1, 3))),
                _ => requests.spawn(self.clone().query(rng.random_range(0..STATIONS))),
            };
            while let Some(done) = requests.try_join_next() {
                done.unwrap();
            }
            if requests.len() >= MAX_IN_FLIGHT {
                requests.join_next().await.unwrap().unwrap();
            }
            tokio::time::sleep(PACE).await;
        }
        requests.join_all().await;
    }

    async fn write_classic(self, write: Write) {
        let body = json!({"eventTime": write.seconds, "dataType": "temperature", "value": write.value});
        let request = self.node.request(Method::POST, &format!("/weather/{}", write.station_id())).json(&body);
        if self.send(request, &[202]).await.is_some() {
            self.books.lock().ledger.acknowledge(write);
        }
    }

    async fn write_batch(self, writes: [Write; 3]) {
        let row = |it: &Write| json!({"station": it.station_id(), "time": it.seconds, "temperature": it.value});
        let body: Value = writes.iter().map(row).collect();
        if self.send(self.node.request(Method::POST, "/v1/readings").json(&body), &[200]).await.is_some() {
            writes.into_iter().for_each(|write| self.books.lock().ledger.acknowledge(write));
        }
    }

    async fn query(self, station: usize) {
        let asked = self.books.lock().ledger.now();
        let path = format!("/v1/stations/{}/readings?type=temperature&limit=10000", station_id(station));
        let Some(reply) = self.send(self.node.request(Method::GET, &path), &[200, 404]).await else { return };
        let (page, mut books) = (reply.json(), self.books.lock());
        if let Err(fault) = books.ledger.check(station, asked, page["readings"].as_array().map_or(&[], Vec::as_slice)) {
            books.wrong_answers.push(format!("through {}: {fault}", self.node.url));
        }
    }

    async fn query_network(self, with_history: bool) {
        let asked = self.books.lock().ledger.now();
        let question =
            if with_history { "summary?per=station&every=minute&fields=count,max,maxAt&" } else { "current?" };
        let path = format!("/v1/network/{question}type=temperature&quality=all");
        let Some(reply) = self.send(self.node.request(Method::GET, &path), &[200]).await else { return };
        let (page, mut books) = (reply.json(), self.books.lock());
        let check = if with_history { Ledger::check_network_summary } else { Ledger::check_network_current };
        if let Err(fault) = check(&books.ledger, asked, page["stations"].as_array().unwrap()) {
            books.wrong_answers.push(format!("through {}: {fault}", self.node.url));
        }
    }

    async fn send(&self, request: RequestBuilder, good: &[u16]) -> Option<Reply> {
        let began = Instant::now();
        let reply = Reply::try_to(request).await;
        let mut books = self.books.lock();
        let excused = books.accounts[self.account].excused;
        if !excused {
            books.longest_wait = books.longest_wait.max(began.elapsed());
        }
        let allowed = match &reply {
            Ok(answer) if good.contains(&answer.status) => {
                books.accounts[self.account].answered.push(began);
                return reply.ok();
            }
            Ok(answer) if answer.status == 503 && answer.headers.contains_key("retry-after") => {
                excused || books.may_be_unavailable
            }
            Ok(_) => false,
            Err(_) => {
                // The node is gone, and its port may soon be somebody else's.
                self.stop.cancel();
                excused
            }
        };
        books.failures.extend((!allowed).then(|| format!("at {}: {reply:?}", self.node.url)));
        None
    }
}
