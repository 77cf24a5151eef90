//! Where the broker is, how to connect to it, and what to say when that fails.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::anyhow;
use reqwest::Url;
use rumqttc::{AsyncClient, ConnectReturnCode, ConnectionError, EventLoop, MqttOptions, TlsConfiguration, Transport};
use rustls::ClientConfig;

const KEEP_ALIVE_SECONDS: u16 = 15;
/// The protocol's own limit. With a lower one, a larger message would end the connection and come again for ever.
const MAX_PACKET_BYTES: usize = 256 << 20;

/// `mqtt[s]://[USER@]HOST[:PORT]`, and the secrets that go with it.
#[derive(Clone)]
pub struct Broker {
    host: String,
    port: u16,
    pub wants_tls: bool,
    pub user: Option<String>,
    pub password: Option<String>,
    pub tls: Option<Arc<ClientConfig>>,
}

impl FromStr for Broker {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let remedy = "write mqtt://HOST, or mqtts://USER@HOST:PORT";
        let url = Url::parse(text).ok().filter(|url| matches!(url.path(), "" | "/") && url.query().is_none());
        let url = url.filter(|url| matches!(url.scheme(), "mqtt" | "mqtts")).ok_or(remedy)?;
        if url.password().is_some() {
            return Err("keep the password out of the URL, and give --mqtt-password-file");
        }
        let (wants_tls, user) = (url.scheme() == "mqtts", percent_encoding::percent_decode_str(url.username()));
        Ok(Self {
            host: url.host_str().filter(|host| !host.is_empty()).ok_or(remedy)?.to_owned(),
            port: url.port().unwrap_or(if wants_tls { 8883 } else { 1883 }),
            user: Some(user.decode_utf8_lossy().into_owned()).filter(|user| !user.is_empty()),
            wants_tls,
            password: None,
            tls: None,
        })
    }
}

/// Without the user, which some brokers take as the secret.
impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}", if self.wants_tls { "mqtts" } else { "mqtt" }, self.host, self.port)
    }
}

impl Broker {
    pub(super) fn options(&self, client_id: String) -> MqttOptions {
        let mut options = MqttOptions::new(client_id, (self.host.clone(), self.port));
        options.set_keep_alive(KEEP_ALIVE_SECONDS).set_max_packet_size(MAX_PACKET_BYTES, MAX_PACKET_BYTES);
        if let Some(tls) = &self.tls {
            options.set_transport(Transport::tls_with_config(TlsConfiguration::Rustls(tls.clone())));
        }
        if let Some((user, password)) = self.user.as_ref().zip(self.password.clone()) {
            options.set_credentials(user, password);
        } else if let Some(user) = &self.user {
            options.set_username(user);
        }
        options
    }
}

/// The connection is made when the event loop is first polled. The client can queue `capacity` requests.
pub(super) fn client(options: MqttOptions, capacity: usize) -> (AsyncClient, EventLoop) {
    let (client, mut events) = AsyncClient::builder(options).capacity(capacity).build();
    // The broker waits for our acknowledgements before it sends more.
    events.network_options.set_tcp_nodelay(true);
    (client, events)
}

pub(super) fn explain(error: ConnectionError) -> anyhow::Error {
    use ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
    match error {
        ConnectionError::ConnectionRefused(BadUserNamePassword | NotAuthorized) => {
            anyhow!("the broker refused the login: check the user in --mqtt, and --mqtt-password-file")
        }
        ConnectionError::Tls(error) => anyhow!("TLS failed ({error}): check --mqtt-ca, and that the port speaks TLS"),
        // Its errors repeat their causes in their own text.
        error => anyhow!("no connection ({error}): check that the broker is up, and --mqtt's host, port and mqtt[s]"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_the_broker_and_the_user() {
        for (url, shown, user) in [
            ("mqtt://pi", "mqtt://pi:1883", None),
            ("mqtts://app@ttn@eu1.example/", "mqtts://eu1.example:8883", Some("app@ttn")),
            ("mqtt://a%20b@[::1]:1", "mqtt://[::1]:1", Some("a b")),
        ] {
            let broker: Broker = url.parse().unwrap();
            assert_eq!((&*broker.to_string(), broker.user.as_deref()), (shown, user));
        }
        for bad in ["pi:1883", "http://pi", "mqtt://", "mqtt://pi/topic", "mqtt://user:secret@pi"] {
            assert!(bad.parse::<Broker>().is_err(), "{bad}");
        }
    }
}
