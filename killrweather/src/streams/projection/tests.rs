//! What only a race between owners would show from outside.

use super::target::{Changes, Foreign, Offset, StationRow};
use super::*;
use crate::store::suite::server;

fn store(id: &str) -> Identity {
    Identity { cluster_id: id.into(), shards: 2, secret: Vec::new() }
}

async fn a_former_owner_writes_nothing(destination: Destination) {
    let ours = store("ours");
    let (mut former, mut owner) = (destination.open(&ours).await.unwrap(), destination.open(&ours).await.unwrap());
    let start = former.offsets().await.unwrap();
    let at = |position, offsets: &[Offset]| offsets.iter().map(|it| Offset { position, ..it.clone() }).collect();
    let adding = |id: &str| {
        let row =
            StationRow { station: id.parse().unwrap(), shard: Shard(1), info: Default::default(), last_seen: None };
        Changes { stations: vec![row], ..Changes::default() }
    };
    assert!(owner.commit(at(Position(7), &start[1..]), adding("new")).await.unwrap());
    assert!(!former.commit(at(Position(5), &start), adding("stale")).await.unwrap());

    let positions: Vec<_> = former.offsets().await.unwrap().iter().map(|offset| offset.position.0).collect();
    assert_eq!(positions, [0, 7]);
    assert_eq!(former.stations("", 10).await.unwrap(), ["new"]);
    assert!(destination.open(&store("theirs")).await.err().unwrap().is::<Foreign>());
}

#[tokio::test]
async fn a_former_owner_writes_nothing_to_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    a_former_owner_writes_nothing(Destination::File(folder.path().join("daily.db"))).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_former_owner_writes_nothing_to_postgres() {
    let server = server::Postgres::start();
    a_former_owner_writes_nothing(server.url().parse().unwrap()).await;
}
