//! How a connection begins: the server greets, then each side proves that it knows the store's secret,
//! without sending it.

use std::io;
use std::time::Duration;

use ring::hmac;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::store::{Identity, Incarnation};
use crate::tls::{Stream, Tls};

/// The first bytes of a greeting.
const MAGIC: [u8; 4] = *b"KWPL";
/// The version of the link. Raise it with any change to the frames, or to the requests and replies in them.
const VERSION: u8 = 3;
/// The limit for connecting and for the whole handshake.
pub const TIMEOUT: Duration = Duration::from_secs(1);

/// A random challenge, so that a recorded proof cannot be replayed.
type Nonce = [u8; 16];

/// What a server sends first.
struct Greeting {
    /// Its [`VERSION`].
    version: u8,
    /// The id of its store.
    cluster_id: String,
    /// Its incarnation, or 0 between two sessions.
    member: Incarnation,
    /// Its challenge to the client.
    nonce: Nonce,
}

async fn dial(address: &str, tls: Option<&Tls>) -> io::Result<(Stream, Greeting)> {
    let socket = TcpStream::connect(address).await?;
    // Discard unsent calls when the connection is dropped. Otherwise the kernel would deliver them once a
    // partition healed, and an old deletion, long since retried elsewhere, could erase newer writes.
    socket.set_zero_linger()?;
    let mut stream = Tls::connect(tls, address, socket).await?;
    if read::<4>(&mut stream).await? != MAGIC {
        return Err(io::Error::other("it is not a killrweather cluster port"));
    }
    let version = stream.read_u8().await?;
    let mut cluster_id = vec![0; stream.read_u8().await?.into()];
    stream.read_exact(&mut cluster_id).await?;
    let cluster_id = String::from_utf8_lossy(&cluster_id).into_owned();
    let (member, nonce) = (Incarnation(stream.read_i64().await?), read(&mut stream).await?);
    Ok((stream, Greeting { version, cluster_id, member, nonce }))
}

/// The cluster id of the node at `address`, if one answers there.
pub async fn probe(address: &str, tls: Option<&Tls>) -> Option<String> {
    Some(timeout(TIMEOUT / 2, dial(address, tls)).await.ok()?.ok()?.1.cluster_id)
}

/// The client's side. It fails as `ConnectionRefused` if `member` is no longer at `address`.
pub async fn connect(address: &str, member: Incarnation, identity: &Identity, tls: Option<&Tls>) -> io::Result<Stream> {
    let (mut stream, greeting) = dial(address, tls).await?;
    if greeting.version != VERSION {
        let theirs = greeting.version;
        return Err(io::Error::other(format!(
            "it speaks link version {theirs}, not {VERSION}: run one release everywhere"
        )));
    }
    if greeting.cluster_id != identity.cluster_id {
        return Err(io::Error::other("it belongs to another store: check its --advertise"));
    }
    if greeting.member != member {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    let nonces = [greeting.nonce, rand::random()];
    send(&mut stream, &[&nonces[1], proof(identity, b"client", nonces).as_ref()]).await?;
    verify(&mut stream, identity, b"server", nonces).await?;
    Ok(stream)
}

/// The server's side. `member` is None between two sessions, when the greeting serves only [`probe`].
pub async fn accept(stream: &mut Stream, member: Option<Incarnation>, identity: &Identity) -> io::Result<()> {
    let (nonce, cluster_id): (Nonce, _) = (rand::random(), identity.cluster_id.as_bytes());
    let member = member.unwrap_or_default().0.to_be_bytes();
    send(stream, &[&MAGIC, &[VERSION, cluster_id.len() as u8], cluster_id, &member, &nonce]).await?;
    let nonces = [nonce, read(stream).await?];
    verify(stream, identity, b"client", nonces).await?;
    send(stream, &[proof(identity, b"server", nonces).as_ref()]).await
}

fn proof(identity: &Identity, role: &[u8], nonces: [Nonce; 2]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &identity.secret), &[role, nonces.as_flattened()].concat())
}

async fn verify(stream: &mut Stream, identity: &Identity, role: &[u8], nonces: [Nonce; 2]) -> io::Result<()> {
    let given = read::<32>(stream).await?;
    let proven = subtle::ConstantTimeEq::ct_eq(&given[..], proof(identity, role, nonces).as_ref());
    bool::from(proven).then_some(()).ok_or_else(|| io::Error::other("it does not know the store's secret"))
}

async fn read<const N: usize>(stream: &mut Stream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).await.map(|_| bytes)
}

async fn send(stream: &mut Stream, parts: &[&[u8]]) -> io::Result<()> {
    stream.write_all(&parts.concat()).await?;
    stream.flush().await
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// Whether the client and the server accept each other.
    async fn meet(client_secret: u8, wanted: i64) -> (bool, bool) {
        let identity = |secret| Identity { cluster_id: "c".into(), shards: 1, secret: vec![secret; 32] };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let server = async {
            let mut stream = Tls::accept(None, listener.accept().await.unwrap().0).await.unwrap();
            accept(&mut stream, Some(Incarnation(7)), &identity(1)).await.is_ok()
        };
        tokio::join!(
            async { connect(&address, Incarnation(wanted), &identity(client_secret), None).await.is_ok() },
            server
        )
    }

    #[tokio::test]
    async fn a_dropped_connection_is_reset_and_not_drained() {
        let identity = Identity { cluster_id: "c".into(), shards: 1, secret: vec![1; 32] };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let server = async {
            let mut stream = Tls::accept(None, listener.accept().await.unwrap().0).await.unwrap();
            accept(&mut stream, Some(Incarnation(7)), &identity).await.unwrap();
            stream
        };
        let (client, mut server) =
            tokio::join!(async { connect(&address, Incarnation(7), &identity, None).await.unwrap() }, server);
        drop(client);
        assert_eq!(server.read_u8().await.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
    }

    #[tokio::test]
    async fn only_the_right_secret_and_incarnation_connect() {
        assert_eq!(meet(1, 7).await, (true, true));
        assert_eq!(meet(2, 7).await, (false, false));
        assert_eq!(meet(1, 6).await, (false, false));
    }
}
