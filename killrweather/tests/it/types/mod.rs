//! Any sensor, and what is made of its readings.

mod catalog;
mod climate;
mod conveniences;
mod derived;

use serde_json::Value;

use crate::support::Http;

/// Records JSON rows, all of which must be good.
async fn record(node: &Http, rows: impl IntoIterator<Item = Value>) {
    node.post("/v1/readings", Value::from_iter(rows)).await.ok();
}

/// Those members of an object, as an array.
fn pick(object: &Value, names: &str) -> Value {
    names.split(' ').map(|name| object[name].clone()).collect()
}
