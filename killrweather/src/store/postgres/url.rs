//! Reads a `postgres://` URL. No error repeats any of it: a password that is not escaped can land anywhere.

use std::fmt;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio_postgres::Config;

const DEFAULT_PORT: u16 = 5432;
const ESCAPES: &str = "in a password, write @ / ? & % as %40 %2F %3F %26 %25, or give it in PGPASSWORD";
/// The parameters that tokio-postgres reads for us.
const PASSED_ON: [&str; 13] = [
    "user",
    "password",
    "dbname",
    "options",
    "application_name",
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "tcp_user_timeout",
    "channel_binding",
    "sslnegotiation",
    "target_session_attrs",
];

/// A host name, an IP address or the folder of a Unix socket; and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server(pub String, pub u16);

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(host, port) = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

pub struct Url {
    pub servers: Vec<Server>,
    /// All but the servers and TLS.
    pub config: Config,
    pub sslmode: Option<String>,
    pub sslrootcert: Option<String>,
}

impl Url {
    /// `variable` looks in the environment for what the URL leaves out.
    pub fn parse(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| text.strip_prefix(scheme));
        let rest = rest.ok_or("write a URL such as postgres://user@host/database")?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        if database.contains('@') {
            return Err(format!("the URL has an @ after a /: {ESCAPES}"));
        }
        let (credentials, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let parameters = query.split('&').filter(|pair| !pair.is_empty());
        let parameters = parameters.map(|pair| pair.split_once('=').unwrap_or(("", pair)));

        let (mut sslmode, mut sslrootcert) = (variable("PGSSLMODE"), variable("PGSSLROOTCERT"));
        let (mut servers, mut default_port, mut passed_on) = (decode(servers)?, DEFAULT_PORT, Vec::new());
        for (name, value) in
            [("user", user), ("password", password), ("dbname", database)].into_iter().chain(parameters)
        {
            let value = decode(value)?;
            match name {
                _ if value.is_empty() && PASSED_ON.contains(&name) => {}
                "host" => servers = value,
                "port" => default_port = port(&value)?,
                "sslmode" => sslmode = Some(value),
                "sslrootcert" => sslrootcert = Some(value),
                "target_session_attrs" if ["read-write", "primary", "any"].contains(&value.as_str()) => {}
                "target_session_attrs" => return Err("only a primary will do: leave target_session_attrs out".into()),
                _ if PASSED_ON.contains(&name) => {
                    passed_on.push(format!("{name}={}", utf8_percent_encode(&value, NON_ALPHANUMERIC)));
                }
                _ => {
                    return Err(format!(
                        "the URL has a parameter other than host, port, sslmode, sslrootcert, {}: leave it out; {ESCAPES}",
                        PASSED_ON.join(", ")
                    ));
                }
            }
        }
        // Its complaints name the parameter, and not the value.
        let config = format!("postgres://?{}", passed_on.join("&")).parse::<Config>();
        let mut config = config.map_err(|error| super::database::describe(&error))?;
        if let (None, Some(password)) = (config.get_password(), variable("PGPASSWORD")) {
            config.password(password);
        }
        let servers = servers.split(',').map(|text| server(text, default_port)).collect::<Result<_, _>>()?;
        Ok(Self { servers, config, sslmode, sslrootcert })
    }
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|decoded| !decoded.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| format!("the URL has a % escape that is not text: {ESCAPES}"))
}

fn port(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| format!("the URL has a port that is not a number up to 65535; {ESCAPES}"))
}

fn server(text: &str, default_port: u16) -> Result<Server, String> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, number)) if !text.ends_with(']') => (host, port(number)?),
        _ => (text, default_port),
    };
    let host = host.trim_matches(['[', ']']);
    let is_name = !host.is_empty() && host.chars().all(|letter| letter.is_alphanumeric() || ".-_".contains(letter));
    if !(is_name || host.starts_with('/') || host.parse::<std::net::Ipv6Addr>().is_ok()) {
        return Err("the URL names no usable host: write it as postgres://user@host/database".into());
    }
    Ok(Server(host.to_owned(), port))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Url, String> {
        Url::parse(text, |name| (name == "PGPASSWORD").then(|| "from the environment".into()))
    }

    #[test]
    fn reads_servers_and_passwords_wherever_they_stand() {
        for (text, servers, password) in [
            ("postgres://u:p%2Fw@a,b:7,[::1],[::2]:8/d", "a:5432 b:7 [::1]:5432 [::2]:8", "p/w"),
            ("postgresql://u:p@w:x#@a/d", "a:5432", "p@w:x#"),
            ("postgres://a/d?user=u&password=p@w+x&port=9", "a:9", "p@w+x"),
            ("postgres://u@/d?host=/run/postgresql", "/run/postgresql:5432", "from the environment"),
        ] {
            let Url { servers: found, config, .. } = parse(text).unwrap();
            assert_eq!(found.iter().map(Server::to_string).collect::<Vec<_>>().join(" "), servers);
            assert_eq!(config.get_password(), Some(password.as_bytes()));
            assert_eq!((config.get_user(), config.get_dbname()), (Some("u"), Some("d")));
        }
    }

    #[test]
    fn a_bad_url_is_not_repeated() {
        for text in [
            "postgres://u:12/hush@a/d",
            "postgres://u:hush?hush@a/d",
            "postgres://u:1?hush=hush@a/d",
            "postgres://u:hush/d",
            "postgres://u:hush%ff@a/d",
            "postgres://a/d?password=x&hush",
            "postgres://a/d?connect_timeout=hush",
            "postgres://a/d?target_session_attrs=hush",
            "postgres://u:hush@/d",
        ] {
            let error = parse(text).err().expect(text);
            assert!(!error.contains("hush"), "{error}");
        }
    }
}
