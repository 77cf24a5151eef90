//! What every store must do, run against each kind.

use std::fs::File;
use std::ops::Deref;

use futures_util::future::join_all;
use tempfile::TempDir;

use super::*;
use crate::clock::epoch_millis;

#[allow(dead_code, reason = "the tests of whole processes use the rest")]
#[path = "../../tests/it/support/postgres.rs"]
pub mod server;

macro_rules! suite {
    ($($test:ident,)*) => {
        mod sqlite {
            $(#[tokio::test]
            async fn $test() {
                super::$test(&super::Site::folder()).await;
            })*
        }

        mod postgres {
            /// One server for all, since starting it takes longer than they do.
            #[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn passes_the_suite() {
                let server = std::rc::Rc::new(super::server::Postgres::start());
                $(println!(stringify!($test));
                super::$test(&super::Site::database(&server)).await;)*
            }
        }
    };
}

suite! {
    concurrent_opens_find_one_store,
    members_join_renew_and_expire,
    expiry_and_renewal_never_both_win,
    the_fence_admits_each_commit_once,
    rival_commits_apply_one,
    shards_move_by_target_acquire_and_release,
    a_removal_is_never_missed,
    the_log_is_read_in_pages,
    trimming_spares_tails_and_recent_rows,
    stations_are_listed_in_byte_order,
    chunks_and_settings_follow_the_order_of_ops,
    a_dropped_station_keeps_only_what_is_put_after,
    a_setting_is_swapped_only_from_its_present_value,
    old_members_are_forgotten_once_their_logs_are_gone,
    a_backup_carries_everything,
}

/// A place where no store is yet.
struct Site {
    location: Location,
    folder: TempDir,
    server: Option<std::rc::Rc<server::Postgres>>,
}

impl Site {
    fn folder() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { location: Location::Folder(folder.path().join("store")), folder, server: None }
    }

    /// Its collation does not sort by bytes.
    fn database(server: &std::rc::Rc<server::Postgres>) -> Self {
        let name = format!("test{}", server.sql("SELECT count(*) FROM pg_database"));
        server.sql(&format!("CREATE DATABASE {name} TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en'"));
        let location = format!("{}?dbname={name}", server.url()).parse().unwrap();
        Self { location, server: Some(server.clone()), ..Self::folder() }
    }

    fn another(&self) -> Self {
        self.server.as_ref().map_or_else(Self::folder, Self::database)
    }

    async fn open(&self) -> Arc<dyn Store> {
        self.location.open(Some(4)).await.unwrap()
    }

    /// A member with a store handle of its own, as in another process.
    async fn join(&self) -> Committer {
        Committer::join(self.open().await).await
    }
}

/// A member that numbers its commits 1, 2, 3… It derefs to its store.
pub(super) struct Committer {
    store: Arc<dyn Store>,
    pub id: Incarnation,
    last: i64,
}

impl Committer {
    pub async fn join(store: Arc<dyn Store>) -> Self {
        Self { id: store.join("host:1", "http://host:2").await.unwrap(), store, last: 0 }
    }

    pub async fn send(&self, expected: i64, next: i64, ops: Vec<Op>) -> Result<()> {
        let fence = Fence { member: self.id, expected: CommitNumber(expected), next: CommitNumber(next) };
        self.store.commit(fence, Arc::new(ops)).await
    }

    async fn attempt(&mut self, ops: impl Into<Vec<Op>>) -> Result<()> {
        self.send(self.last, self.last + 1, ops.into()).await.inspect(|()| self.last += 1)
    }

    async fn apply(&mut self, ops: impl Into<Vec<Op>>) {
        self.attempt(ops).await.unwrap();
    }

    async fn page(&self, after: i64, through: i64, max_bytes: usize) -> Vec<i64> {
        let rows = self.read_log(self.id, CommitNumber(after), CommitNumber(through), max_bytes).await.unwrap();
        rows.iter().map(|row| row.commit.0).collect()
    }

    pub async fn log(&self) -> Vec<LogRow> {
        self.read_log(self.id, CommitNumber(0), CommitNumber(i64::MAX), usize::MAX).await.unwrap()
    }

    async fn placement(&self, shard: usize) -> (Option<Incarnation>, Option<Incarnation>) {
        let placement = self.view().await.unwrap().shards[shard];
        (placement.owner, placement.target)
    }

    /// The byte that each chunk's points are filled with.
    async fn fills(&self, spans: Vec<ChunkSpan>) -> Vec<Vec<u8>> {
        let fill = |points: Vec<u8>| {
            assert_eq!(points, [points[0]; 3000]);
            points[0]
        };
        self.chunk_bodies(spans).await.unwrap().into_iter().map(|span| span.into_iter().map(fill).collect()).collect()
    }

    async fn listed(&self, after: &str, search: &str, limit: usize) -> String {
        let stations = self.list_entities(after, search, limit).await.unwrap();
        stations.iter().map(EntityKey::as_str).collect::<Vec<_>>().join(" ")
    }
}

impl Deref for Committer {
    type Target = dyn Store;

    fn deref(&self) -> &Self::Target {
        self.store.as_ref()
    }
}

fn id(text: &str) -> EntityKey {
    text.into()
}

fn key(station: &str, first: i64) -> ChunkKey {
    ChunkKey { entity: id(station), series: 0, first }
}

pub(super) fn append(text: &str) -> Op {
    Op::Append(text.into())
}

fn list(station: &str, name: &str) -> Op {
    Op::ListEntity { entity: id(station), search_name: name.into() }
}

fn put_station(station: &str, record: &str) -> Op {
    Op::PutSnapshot { entity: id(station), snapshot: record.into() }
}

fn span(from: &ChunkKey, through: i64) -> ChunkSpan {
    ChunkSpan { entity: from.entity.clone(), series: from.series, starts: from.first..=through }
}

fn put_chunk(key: ChunkKey, mark: u8) -> Op {
    Op::PutChunk { key, summary: vec![mark], body: vec![mark; 3000] }
}

fn put_setting(key: &str, value: &str) -> Op {
    Op::PutSetting { key: key.into(), value: value.into() }
}

fn target(shard: u16, member: Incarnation) -> Op {
    Op::Target { shard: Shard(shard), target: Some(member) }
}

fn checkpoint_at(shard: u16, position: i64, after: i64) -> Op {
    Op::Checkpoint { shard: Shard(shard), position: Position(position), after: CommitNumber(after) }
}

async fn concurrent_opens_find_one_store(site: &Site) {
    let stores = join_all((0..6).map(|_| site.open())).await;
    let identities: Vec<_> =
        stores.iter().map(|store| (&store.identity().cluster_id, &store.identity().secret)).collect();
    assert!(identities.iter().all(|identity| *identity == identities[0]));
    let mut members = join_all(stores.iter().map(async |store| store.join("a", "b").await.unwrap().0)).await;
    members.sort();
    assert_eq!(members, [1, 2, 3, 4, 5, 6]);
    assert_eq!(site.location.open(None).await.unwrap().view().await.unwrap().shards, [Placement::default(); 4]);
    assert!(site.location.open(Some(5)).await.err().unwrap().to_string().contains("has 4 shards, not 5"));
}

async fn members_join_renew_and_expire(site: &Site) {
    let (mut a, b) = (site.join().await, site.join().await);
    let activity = Activity { stored: 7, active: 2 };
    let report = Report { leaving: true, cut_off_from: vec![a.id], activity, lease_millis: Some(500), stalled: true };
    b.renew(b.id, &report).await.unwrap();
    a.apply([Op::SetExcluded { member: b.id, excluded: true }]).await;
    let (before, view) = (epoch_millis(), a.view().await.unwrap());
    assert!((before..=epoch_millis()).contains(&view.clock));
    let fresh =
        Member { incarnation: a.id, address: "host:1".into(), http: "http://host:2".into(), ..Member::default() };
    assert_eq!(view.members, [fresh.clone(), Member { incarnation: b.id, excluded: true, beat: 1, report, ..fresh }]);

    assert_eq!(a.expire(b.id, Some(0)).await, Ok(false));
    assert_eq!(a.expire(b.id, Some(1)).await, Ok(true));
    assert_eq!(a.expire(b.id, Some(0)).await, Ok(true));
    assert_eq!(b.renew(b.id, &Report::default()).await, Err(StoreError::Fenced));
    a.apply([Op::SetExcluded { member: b.id, excluded: false }]).await;
    let flags = |view: View| view.members.iter().map(|member| (member.ended, member.excluded)).collect::<Vec<_>>();
    assert_eq!(flags(a.view().await.unwrap()), [(false, false), (true, false)]);
    assert_eq!(a.expire(a.id, None).await, Ok(true));
    assert_eq!(flags(a.view().await.unwrap()), [(true, false), (true, false)]);
}

async fn expiry_and_renewal_never_both_win(site: &Site) {
    let (holder, observer, report) = (site.open().await, site.open().await, Report::default());
    for _ in 0..20 {
        let member = holder.join("a", "b").await.unwrap();
        holder.renew(member, &report).await.unwrap();
        let (renewed, expired) = tokio::join!(holder.renew(member, &report), observer.expire(member, Some(1)));
        assert_eq!(renewed, if expired.unwrap() { Err(StoreError::Fenced) } else { Ok(()) });
    }
}

async fn the_fence_admits_each_commit_once(site: &Site) {
    let (a, mut b) = (site.join().await, site.join().await);
    assert_eq!(a.send(0, 10, vec![append("first")]).await, Ok(()));
    assert_eq!(a.send(0, 10, vec![append("again"), put_setting("again", "")]).await, Ok(()));
    assert_eq!(a.send(0, 11, vec![append("stale")]).await, Err(StoreError::Fenced));
    assert_eq!(a.send(10, 20, vec![]).await, Ok(()));
    assert_eq!(a.send(0, 10, vec![append("late")]).await, Err(StoreError::Fenced));
    b.apply([Op::Remove(a.id)]).await;
    assert_eq!(a.send(10, 20, vec![]).await, Ok(()), "it was committed before the removal");
    assert_eq!(a.send(20, 30, vec![append("removed")]).await, Err(StoreError::Fenced));

    assert_eq!(a.log().await, [LogRow { commit: CommitNumber(10), entries: "first".into() }]);
    assert_eq!(a.setting("again").await, Ok(None));
    assert_eq!(b.view().await.unwrap().member(a.id), None);
    let writer = |incarnation, last, removed| Writer {
        incarnation,
        last_commit: CommitNumber(last),
        trimmed: CommitNumber(0),
        removed,
    };
    assert_eq!(b.writers().await.unwrap(), [writer(a.id, 20, true), writer(b.id, 1, false)]);
}

async fn rival_commits_apply_one(site: &Site) {
    let (mut a, mut b) = (site.join().await, site.join().await);
    let twins = join_all((0..4).map(|_| a.send(0, 1, vec![append("once")]))).await;
    assert_eq!(twins, vec![Ok(()); 4]);
    assert_eq!(a.log().await.len(), 1);
    a.last = 1;
    let (remove_a, remove_b) = ([Op::Remove(a.id)], [Op::Remove(b.id)]);
    let outcomes: [_; 2] = tokio::join!(a.attempt(remove_b), b.attempt(remove_a)).into();
    assert!(outcomes.contains(&Ok(())) && outcomes.contains(&Err(StoreError::Fenced)), "{outcomes:?}");
}

async fn shards_move_by_target_acquire_and_release(site: &Site) {
    let (mut a, mut b) = (site.join().await, site.join().await);
    let (acquire, release) = ([Op::Acquire(Shard(1))], [Op::Release(Shard(1))]);
    a.apply(acquire.clone()).await;
    assert_eq!(a.placement(1).await, (None, None));
    a.apply([target(1, a.id), Op::Acquire(Shard(1)), target(1, b.id)]).await;
    b.apply([acquire.clone(), release.clone()].concat()).await;
    assert_eq!(a.placement(1).await, (Some(a.id), Some(b.id)));
    a.apply(release.clone()).await;
    b.apply(acquire.clone()).await;
    b.apply([release, acquire].concat()).await;
    assert_eq!(a.placement(1).await, (Some(b.id), Some(b.id)));
    let tail = ReplayPlan { checkpointed: Position(0), logs: vec![(a.id, CommitNumber(2)), (b.id, CommitNumber(2))] };
    assert_eq!(
        a.replay_plans().await.unwrap(),
        [ReplayPlan::default(), tail, ReplayPlan::default(), ReplayPlan::default()]
    );

    b.apply([checkpoint_at(1, 50, 3)]).await;
    a.apply([Op::Remove(b.id), target(2, b.id), target(3, a.id), Op::Target { shard: Shard(3), target: None }]).await;
    assert_eq!(a.view().await.unwrap().shards, [Placement::default(); 4]);
    assert_eq!(
        a.replay_plans().await.unwrap()[1],
        ReplayPlan { checkpointed: Position(50), logs: vec![(b.id, CommitNumber(3))] }
    );
}

async fn a_removal_is_never_missed(site: &Site) {
    let (mut remover, mut coordinator, store) = (site.join().await, site.join().await, site.open().await);
    // It keeps each transaction open long enough to overlap the others.
    let slowly = |op: Op| [vec![op], vec![Op::DropChunk(key("none", 0)); 300]].concat();
    for _ in 0..15 {
        let mut victim = Committer::join(store.clone()).await;
        coordinator.apply([target(0, victim.id)]).await;
        let (aim, remove) = (slowly(target(1, victim.id)), slowly(Op::Remove(victim.id)));
        let (acquired, (), ()) =
            tokio::join!(victim.attempt(slowly(Op::Acquire(Shard(0)))), coordinator.apply(aim), remover.apply(remove));
        assert!(matches!(acquired, Ok(()) | Err(StoreError::Fenced)), "{acquired:?}");
        assert_eq!(remover.view().await.unwrap().shards, [Placement::default(); 4]);
    }
}

async fn the_log_is_read_in_pages(site: &Site) {
    let (mut a, mut b) = (site.join().await, site.join().await);
    for _ in 0..=MAX_LOG_PAGE_ROWS {
        a.apply([append("ten bytes.")]).await;
    }
    assert_eq!(a.page(2, 5, usize::MAX).await, [3, 4, 5]);
    assert_eq!(a.page(2, 9, 0).await, [3]);
    assert_eq!(a.page(2, 9, 20).await, [3, 4, 5]);
    assert_eq!(a.page(5, 5, 100).await, [0; 0]);
    assert_eq!(a.log().await.len(), MAX_LOG_PAGE_ROWS);
    let large: Vec<u8> = (0..=255).cycle().take(3 << 20).collect();
    b.apply([Op::Append(large.clone())]).await;
    assert!(b.log().await == [LogRow { commit: CommitNumber(1), entries: large }]);
}

async fn trimming_spares_tails_and_recent_rows(site: &Site) {
    let (mut a, mut b) = (site.join().await, site.join().await);
    a.apply([target(0, a.id), target(1, a.id), Op::Acquire(Shard(0)), Op::Acquire(Shard(1))]).await;
    for _ in 2..=6 {
        a.apply([append("row")]).await;
    }
    assert_eq!(b.trim_log(Duration::ZERO).await, Ok(0));
    a.apply([checkpoint_at(0, 5, 6), checkpoint_at(1, 2, 3)]).await;
    for retention in [Duration::from_secs(3600), Duration::MAX] {
        assert_eq!(b.trim_log(retention).await, Ok(0));
    }
    assert_eq!(b.trim_log(Duration::ZERO).await, Ok(2));
    assert_eq!(a.page(0, 9, 100).await, [4, 5, 6]);
    assert_eq!(b.writers().await.unwrap()[0].trimmed, CommitNumber(3));

    b.apply([Op::Remove(a.id), checkpoint_at(0, 5, 0)]).await;
    assert_eq!(b.trim_log(Duration::ZERO).await, Ok(0), "a dead member's tail is still needed");
    b.apply([checkpoint_at(1, 2, 0)]).await;
    assert_eq!(b.trim_log(Duration::ZERO).await, Ok(3));
    assert_eq!((a.log().await, b.writers().await.unwrap()[0].trimmed), (vec![], CommitNumber(6)));
    b.reclaim_space(0.0).await.unwrap();
}

async fn stations_are_listed_in_byte_order(site: &Site) {
    let mut a = site.join().await;
    a.apply([list("a", "old"), list("B", "zürich 100%"), list("_", ""), list("a-1", "nul\0name"), list("10", "")])
        .await;
    a.apply([put_station("a", "1"), put_station("a", "2"), list("a", "roof"), put_station("B", "3")]).await;
    a.apply([put_station("9", "4"), list("gone", ""), Op::DropEntity(id("gone"))]).await;
    assert_eq!(a.listed("", "", 10).await, "10 9 B _ a a-1");
    for (after, expected) in [("B", "_ a"), ("a\0", "a-1"), ("é", "")] {
        assert_eq!(a.listed(after, "", 2).await, expected, "{after}");
    }
    for (search, expected) in [("ZÜR", "B"), ("b", "B"), ("%", "B"), ("_", "_"), ("roof", "a"), ("old", ""), ("'", "")]
    {
        assert_eq!(a.listed("", search, 10).await, expected, "{search}");
    }
    let mut records = a.snapshots(["B", "_", "a", "gone"].map(id).into()).await.unwrap();
    records.sort_by(|one, other| one.1.cmp(&other.1));
    assert_eq!(records, [(id("a"), "2".into()), (id("B"), "3".into())]);
}

async fn chunks_and_settings_follow_the_order_of_ops(site: &Site) {
    let mut a = site.join().await;
    let other_series = ChunkKey { series: u32::MAX, ..key("a", 5) };
    a.apply([put_chunk(key("a", 9), 1), put_chunk(key("a", -7), 2), put_chunk(other_series.clone(), 3)]).await;
    a.apply([Op::DropChunk(key("a", 9)), put_chunk(key("a", 9), 4), put_chunk(key("a", -7), 5)]).await;
    a.apply([put_chunk(key("a", 5), 6), Op::DropChunk(key("a", 5)), put_setting("s", "1"), put_setting("s", "")]).await;
    assert_eq!(a.chunk_index("a", 0).await.unwrap(), [[5], [4]]);
    assert_eq!(a.chunk_bodies(vec![]).await, Ok(vec![]));
    let spans =
        vec![span(&key("a", -7), 9), span(&key("a", -6), 8), span(&other_series, 5), span(&key("a", 9), i64::MAX)];
    assert_eq!(a.fills(spans).await, [vec![5, 4], vec![], vec![3], vec![4]]);
    assert_eq!((a.setting("s").await, a.setting("S").await), (Ok(Some(vec![])), Ok(None)));

    let checkpoint = (0..2000).map(|first| put_chunk(key("b", first), first as u8));
    a.apply(checkpoint.chain([Op::DropEntity(id("a"))]).collect::<Vec<_>>()).await;
    let expected: Vec<_> = (0..2000).map(|first| vec![first as u8]).collect();
    assert_eq!(a.chunk_index("b", 0).await.unwrap(), expected);
    assert_eq!(a.fills(vec![span(&other_series, 5)]).await, [[0; 0]]);
    let limited: Vec<_> = (1..=MAX_SPAN_CHUNKS).map(|first| first as u8).collect();
    assert_eq!(a.fills(vec![span(&key("b", 1), 2000)]).await, [limited]);
}

async fn a_dropped_station_keeps_only_what_is_put_after(site: &Site) {
    let mut a = site.join().await;
    a.apply([list("a", "stored"), put_station("a", "1"), put_chunk(key("a", 0), 1)]).await;
    a.apply([
        list("a", "before"),
        put_chunk(key("a", 1), 2),
        put_chunk(key("a", 2), 3),
        put_station("a", "2"),
        put_chunk(key("b", 1), 4),
        put_station("b", "3"),
        put_station("c", "4"),
        Op::DropEntity(id("a")),
        Op::DropEntity(id("c")),
        list("c", "first"),
        list("c", "after"),
        put_chunk(key("a", 2), 5),
        put_chunk(key("a", 2), 6),
        put_chunk(key("a", 3), 7),
        Op::DropChunk(key("a", 3)),
        put_chunk(key("a", 3), 8),
        put_station("a", "5"),
        put_station("a", "6"),
    ])
    .await;
    assert_eq!(a.fills(vec![span(&key("a", 0), 9), span(&key("b", 0), 9)]).await, [vec![6, 8], vec![4]]);
    let mut records = a.snapshots(["a", "b", "c"].map(id).into()).await.unwrap();
    records.sort_by(|one, other| one.1.cmp(&other.1));
    assert_eq!(records, [(id("b"), "3".into()), (id("a"), "6".into())]);
    for (search, expected) in [("", "a b c"), ("stored", ""), ("before", ""), ("first", ""), ("after", "c")] {
        assert_eq!(a.listed("", search, 10).await, expected, "{search}");
    }
}

async fn a_setting_is_swapped_only_from_its_present_value(site: &Site) {
    let store = site.open().await;
    for (expected, value, swapped) in
        [(Some("a"), "b", false), (None, "a", true), (None, "b", false), (Some("a"), "c", true)]
    {
        assert_eq!(store.swap_setting("s", expected.map(Vec::from), value.into()).await, Ok(swapped));
    }
    assert_eq!(store.setting("s").await, Ok(Some("c".into())));
}

async fn old_members_are_forgotten_once_their_logs_are_gone(site: &Site) {
    let (mut live, store) = (site.join().await, site.open().await);
    for commit in [90, 50, 60, 70, 80] {
        let member = Committer::join(store.clone()).await;
        // The second one's log is still needed.
        let own = [target(0, member.id), Op::Acquire(Shard(0))].into_iter().filter(|_| commit == 50);
        member.send(0, commit, own.chain([append("row")]).collect()).await.unwrap();
        live.apply([Op::Remove(member.id)]).await;
    }
    assert_eq!(live.trim_log(Duration::ZERO).await, Ok(5));
    for _again in 0..2 {
        live.forget_members(2).await.unwrap();
        let writers = live.writers().await.unwrap();
        let left: Vec<_> = writers.iter().map(|it| (it.incarnation.0, it.last_commit.0, it.trimmed.0)).collect();
        assert_eq!(left, [(1, 5, 0), (3, 50, 50), (5, 90, 90), (6, 80, 80)]);
    }
}

async fn a_backup_carries_everything(site: &Site) {
    let file = site.folder.path().join("backup");
    let back_up = async || site.location.back_up(File::create(&file).unwrap()).await;
    assert!(back_up().await.unwrap_err().to_string().contains("no store"));
    let (mut a, idle) = (site.join().await, site.join().await);
    a.apply([append("trimmed"), target(2, a.id), Op::Acquire(Shard(2)), list("bare", "zürich"), put_station("a", "r")])
        .await;
    a.apply([append("kept"), checkpoint_at(2, 8, 1), put_chunk(key("a", -1), 1), put_setting("s", "v")]).await;
    assert_eq!(a.trim_log(Duration::ZERO).await, Ok(1));
    assert_eq!(back_up().await.unwrap().stations, 2);
    assert!(site.location.restore(&file).await.unwrap_err().to_string().contains("not empty"));

    // A store that was only tried out counts as empty, and a node that had it open must not join the copy.
    let elsewhere = site.another();
    let mut earlier = Committer::join(elsewhere.location.open(Some(9)).await.unwrap()).await;
    assert!(elsewhere.location.restore(&file).await.unwrap_err().to_string().contains("not empty"));
    earlier.apply([put_setting("earlier", ""), Op::Remove(earlier.id)]).await;
    elsewhere.location.restore(&file).await.unwrap();
    assert_eq!(earlier.store.join("a", "b").await, Err(StoreError::replaced()));

    let copy = Committer { store: elsewhere.open().await, ..a };
    assert_eq!(copy.identity().secret, a.store.identity().secret);
    assert_ne!(copy.identity().cluster_id, a.store.identity().cluster_id);
    let view = copy.view().await.unwrap();
    assert_eq!((view.members, view.shards), (vec![], vec![Placement::default(); 4]));
    let removed = a.writers().await.unwrap().into_iter().map(|writer| Writer { removed: true, ..writer });
    assert_eq!(copy.writers().await.unwrap(), removed.collect::<Vec<_>>());
    assert_eq!((copy.replay_plans().await, copy.log().await), (a.replay_plans().await, a.log().await));
    assert_eq!((copy.listed("", "", 9).await, copy.listed("", "zür", 9).await), ("a bare".into(), "bare".into()));
    assert_eq!(copy.snapshots(vec![id("a"), id("bare")]).await.unwrap(), [(id("a"), "r".into())]);
    assert_eq!(copy.chunk_index("a", 0).await.unwrap(), [[1]]);
    assert_eq!(copy.fills(vec![span(&key("a", -1), -1)]).await, [[1]]);
    assert_eq!((copy.setting("s").await, copy.setting("earlier").await), (Ok(Some("v".into())), Ok(None)));
    assert!(elsewhere.join().await.id > idle.id);
}
