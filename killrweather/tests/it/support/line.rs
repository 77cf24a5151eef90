use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::Http;

/// A fixed address that leads to a node, wherever that listens now, and can be cut.
pub struct Line {
    pub address: String,
    state: Arc<Mutex<(Option<String>, JoinSet<()>)>>,
    _task: AbortOnDropHandle<()>,
}

impl Line {
    /// It starts out cut.
    pub async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, state) =
            (listener.local_addr().unwrap().to_string(), Arc::new(Mutex::new((None::<String>, JoinSet::new()))));
        let shared = state.clone();
        let relay = async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let (target, relays) = &mut *shared.lock();
                let Some(target) = target.clone() else { continue };
                relays.spawn(async move {
                    if let Ok(mut far) = TcpStream::connect(target).await {
                        let _ = (near.set_nodelay(true), far.set_nodelay(true));
                        let _ = tokio::io::copy_bidirectional(&mut near, &mut far).await;
                    }
                });
            }
        };
        Self { address, state, _task: AbortOnDropHandle::new(tokio::spawn(relay)) }
    }

    pub async fn to(node: &Http) -> Self {
        let line = Self::new().await;
        line.lead_to(node);
        line
    }

    pub fn lead_to(&self, node: &Http) {
        self.state.lock().0 = node.url.split_once("://").map(|(_, address)| address.to_owned());
    }

    /// Also breaks the connections that are open.
    pub fn cut(&self) {
        *self.state.lock() = (None, JoinSet::new());
    }
}
