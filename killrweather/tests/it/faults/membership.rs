//! Nodes that come and go, on SQLite.

use super::Trial;
use crate::support::Site;

#[tokio::test]
async fn a_node_joins() {
    let mut trial = Trial::start(Site::new(), 2).await;
    trial.add(trial.site.start().await);
    trial.conclude("a node joins").await;
}

#[tokio::test]
async fn an_owner_is_killed() {
    let mut trial = Trial::start(Site::new(), 3).await;
    trial.doom(1).kill().await;
    trial.conclude("kill -9 of a node").await;
}
