//! `killrweather status`

use std::io::Write;

use anyhow::Context;
use reqwest::Method;
use serde::Deserialize;

use super::client::{self, Client};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Cluster {
    shard_count: usize,
    members: Vec<Member>,
}

#[derive(Deserialize)]
struct Member {
    address: String,
    http: String,
    status: String,
    shards: Vec<u16>,
}

pub async fn run(args: client::Args) -> anyhow::Result<()> {
    let client = Client::new(&args)?;
    let response = client.send(client.request(Method::GET, &["v1", "cluster"]), &[]).await?;
    let cluster: Cluster = response.json().await.context("that is not a node's answer: check --url")?;
    let mut rows = vec![["MEMBER", "HTTP", "STATUS", "ROLE", "SHARDS", ""].map(String::from)];
    for (age, Member { address, http, status, shards }) in cluster.members.iter().enumerate() {
        let role = if age == 0 { "coordinator" } else { "member" };
        rows.push([address, http, status, role, &shards.len().to_string(), &runs(shards)].map(String::from));
    }
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let mut table = String::new();
    for row in &rows {
        let cells: Vec<_> = row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column))).collect();
        table += cells.join("  ").trim_end();
        table += "\n";
    }
    let owned: usize = cluster.members.iter().map(|member| member.shards.len()).sum();
    // A closed pipe, as with `| head`, is no error.
    let _ = writeln!(std::io::stdout(), "{table}{owned} of {} shards have an owner.", cluster.shard_count);
    Ok(())
}

/// `0-3,7`
fn runs(shards: &[u16]) -> String {
    let run = |run: &[u16]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    shards.chunk_by(|a, b| a + 1 == *b).map(run).collect::<Vec<_>>().join(",")
}
