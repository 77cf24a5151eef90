//! Serves the shards that this node owns: it carries out their requests, and loads and unloads them when told to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{FuturesOrdered, StreamExt};
use tokio::task::JoinSet;
use tracing::Instrument;

use super::checkpoint::{Checkpointer, MERGES_BEFORE_HAND_OFF};
use super::journal::Ticket;
use super::message::{Message, answer_call};
use super::shard::{Active, Preloaded, Slot};
use super::{
    ASK_TIMEOUT, Context, Entity, Failure, Handled, LocalShards, Request, Settings, ShardRequest, passivation,
    recovery, scans,
};
use crate::cluster::{Host, Session};
use crate::metrics::Metrics;
use crate::store::{self, Activity, CommitNumber, Position, Shard};

/// What [`crate::cluster`] sees of sharding. There is one for each [`Session`].
pub struct ShardHost<E: Entity> {
    pub shards: Arc<LocalShards<E>>,
    pub(super) checkpointer: Checkpointer<E>,
    settings: Settings,
}

/// How far a host's shards have got.
#[derive(Default)]
pub struct Heads {
    pub positions: BTreeMap<Shard, Position>,
    /// Every later event of these shards has a higher commit number, whoever writes it.
    pub commit: CommitNumber,
}

/// A request that has had its turn with the entity, and what its answer must still wait for.
struct Pending<Reply> {
    handled: Result<Handled<Reply>, Failure>,
    /// The entity's last commit, if that may not be durable yet.
    ticket: Option<Ticket>,
    /// It only read, so no commit will prove that this node still owns the shard.
    needs_lease: bool,
}

impl<Reply> Pending<Reply> {
    fn failed(failure: Failure) -> Self {
        Self { handled: Err(failure), ticket: None, needs_lease: false }
    }
}

impl<E: Entity> ShardHost<E> {
    pub fn new(session: Arc<Session>, settings: Settings, metrics: Arc<Metrics>, shared: E::Shared) -> Self {
        let shards = Arc::new(LocalShards::new(session, settings, metrics, shared));
        Self { checkpointer: Checkpointer::new(shards.clone(), settings.checkpoint_interval), shards, settings }
    }

    pub fn served_shards(&self) -> Vec<Shard> {
        self.shards.served()
    }

    /// The memory that the active entities take.
    pub fn cache_bytes(&self) -> usize {
        self.shards.cache.bytes()
    }

    /// Carries out requests, in order for each entity, and answers when all that the answers show is durable.
    pub async fn execute(&self, requests: &[&Request<E>]) -> Vec<Result<E::Reply, Failure>> {
        let mut order: Vec<_> = (0..requests.len()).map(|at| (requests[at].shard(self.shards.count()), at)).collect();
        order.sort_unstable();
        let mut pending: Vec<_> = requests.iter().map(|_| Pending::failed(Failure::MOVING)).collect();
        let (mut preloaded, shard_count) = (None, order.chunk_by(|a, b| a.0 == b.0).count());
        if shard_count > 1 {
            let ids =
                |group: &[(Shard, usize)]| (group[0].0, group.iter().map(|&(_, at)| &requests[at].entity).collect());
            let wanted = order.chunk_by(|a, b| a.0 == b.0).map(ids).collect();
            preloaded = Some(Box::pin(self.shards.preload(wanted)).await);
        }
        for group in order.chunk_by(|a, b| a.0 == b.0) {
            let preloaded = preloaded.as_mut().and_then(|all| all.remove(&group[0].0));
            if let Err(failure) = self.execute_in_shard(group, preloaded, requests, &mut pending).await {
                group.iter().for_each(|&(_, at)| pending[at] = Pending::failed(failure.clone()));
            }
        }
        let reads = pending.iter().any(|request| request.needs_lease);
        let ownership = if reads { self.shards.confirm_ownership().await } else { Ok(()) };
        let mut outcomes = Vec::with_capacity(pending.len());
        for Pending { handled, ticket, needs_lease } in pending {
            let may_answer = match ticket {
                _ if needs_lease && ownership.is_err() => ownership.clone(),
                Some(ticket) => ticket.durable().await,
                None => Ok(()),
            };
            outcomes.push(match may_answer.and(handled) {
                Ok(Handled::Reply(reply)) => Ok(reply),
                Ok(Handled::Scan(scan)) => scans::run(scan).await,
                Err(failure) => Err(failure),
            });
        }
        outcomes
    }

    /// Gives each of one shard's requests its turn, under the shard's lock.
    async fn execute_in_shard(
        &self,
        group: &[(Shard, usize)],
        preloaded: Option<Preloaded<E>>,
        requests: &[&Request<E>],
        pending: &mut [Pending<E::Reply>],
    ) -> Result<(), Failure> {
        let shards = &self.shards;
        let mut slot = shards.lock(group[0].0).await;
        let state = shards.serving(&mut slot)?;
        preloaded.into_iter().for_each(|preloaded| shards.admit_preloaded(state, preloaded));
        let ids = group.iter().map(|&(_, at)| &requests[at].entity);
        let passive: Vec<_> = ids.filter(|id| !state.entities.contains_key(*id)).cloned().collect();
        shards.activate(state, passive).await?;
        let now = Instant::now();
        for &(_, at) in group {
            let Request { entity: id, command } = requests[at];
            let active = state.entities.get_mut(id).expect("it was activated under this lock");
            let Active { entity, status } = &mut **active;
            status.last_used = now;
            let mut context = Context::new(shards, &mut state.log, id, status);
            let handled = entity.handle(command, &mut context).await;
            let needs_lease = !context.persisted;
            status.ticket.take_if(|ticket| ticket.is_durable());
            pending[at] = Pending { handled, ticket: status.ticket.clone(), needs_lease };
            shards.cache.recount(active);
        }
        // If a commit failed meanwhile, memory may hold a change that the journal refused, and no ticket says so.
        shards.serving(&mut slot).map(drop)
    }

    /// Answers questions about whole shards, several at a time, and returns when all that the answers show is durable.
    pub(super) async fn query_shards(&self, requests: &[&ShardRequest<E>]) -> Vec<Result<E::ShardReply, Failure>> {
        let generation = self.shards.journal.generation();
        let (mut running, mut outcomes) = (FuturesOrdered::new(), Vec::with_capacity(requests.len()));
        for ShardRequest { shard, query } in requests {
            if running.len() >= scans::MAX_SCANS_OF_A_CALL {
                outcomes.extend(running.next().await);
            }
            running.push_back(scans::run(Box::pin(E::answer_for_shard(self.shards.clone(), *shard, query.clone()))));
        }
        outcomes.extend(running.collect::<Vec<_>>().await);
        // Once for all of them: on a busy node this waits for a commit.
        match self.shards.confirm_all(generation).await {
            Ok(()) => outcomes,
            Err(failure) => vec![Err(failure); requests.len()],
        }
    }

    /// Of the shards that it serves. It returns when the events up to them are durable.
    pub async fn heads(&self) -> Result<Heads, Failure> {
        let shards = &self.shards;
        let generation = shards.journal.generation();
        let mut heads = Heads { commit: shards.session.last_commit(), ..Heads::default() };
        for shard in shards.served() {
            if let Ok(state) = shards.serving(&mut *shards.lock(shard).await) {
                heads.positions.insert(shard, state.log.position);
            }
        }
        shards.confirm_all(generation).await.map(|()| heads)
    }
}

#[async_trait]
impl<E: Entity> Host for ShardHost<E> {
    async fn run(self: Arc<Self>) {
        // Separate tasks, so that commits go on during a checkpoint.
        let (shards, host, idle_limit) = (self.shards.clone(), self.clone(), self.settings.passivate_after);
        let mut tasks = JoinSet::new();
        tasks.spawn(async move { shards.journal.run(&shards.session, &shards.metrics).await }.in_current_span());
        tasks.spawn(async move { host.checkpointer.run().await }.in_current_span());
        tasks.spawn(passivation::run(self.shards.clone(), idle_limit));
        self.shards.session.ended().run_until_cancelled(tasks.join_next()).await;
    }

    fn is_serving(&self, shard: Shard) -> bool {
        self.shards.is_serving(shard)
    }

    async fn load(&self, shards: &[Shard]) -> store::Result<()> {
        recovery::recover(&self.shards, shards).await
    }

    async fn unload(&self, shards: &[Shard]) {
        // A checkpoint first, while still serving, leaves the next owner little to replay.
        self.checkpointer.checkpoint(shards, MERGES_BEFORE_HAND_OFF).await;
        let _no_checkpoint = self.checkpointer.pause().await;
        // From here, requests for these shards fail with `MOVING`, and their regions send them again.
        for &shard in shards {
            self.shards.replace(shard, Slot::Away).await;
        }
        // Writes that were already taken are committed and answered by this node.
        self.shards.journal.flush().await;
    }

    fn activity(&self) -> Activity {
        Activity { stored: self.shards.metrics.readings_stored.get(), active: self.shards.cache.entities() }
    }

    async fn answer(&self, call: Bytes) -> Vec<u8> {
        let answer = async {
            match call.first().copied() {
                Some(tag) if tag == Request::<E>::TAG => answer_call::<E, Request<E>>(self, call).await,
                Some(_) => Box::pin(answer_call::<E, ShardRequest<E>>(self, call)).await,
                None => Vec::new(),
            }
        };
        tokio::time::timeout(ASK_TIMEOUT, answer).await.unwrap_or_default()
    }
}
