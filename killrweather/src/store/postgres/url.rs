//! Reads a `postgres://` URL. No error repeats any of it: a password that is not escaped can land anywhere.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio_postgres::Config;

const DEFAULT_PORT: u16 = 5432;
/// Where a server on this machine has its Unix socket, on Debian and Red Hat and their kin.
const SOCKET_FOLDER: &str = "/var/run/postgresql";
const ESCAPES: &str = "in a password, write @ / ? & % as %40 %2F %3F %26 %25, or give it in PGPASSWORD";
/// libpq's environment variables, and the parameter that each is the default of.
const VARIABLES: [(&str, &str); 14] = [
    ("PGHOST", "host"),
    ("PGHOSTADDR", "hostaddr"),
    ("PGPORT", "port"),
    ("PGDATABASE", "dbname"),
    ("PGUSER", "user"),
    ("PGPASSWORD", "password"),
    ("PGOPTIONS", "options"),
    ("PGAPPNAME", "application_name"),
    ("PGCONNECT_TIMEOUT", "connect_timeout"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGGSSENCMODE", "gssencmode"),
];
/// The parameters that are read here.
const READ_HERE: [&str; 7] =
    ["host", "hostaddr", "port", "sslmode", "sslrootcert", "gssencmode", "target_session_attrs"];
/// The parameters that tokio-postgres reads for us.
const PASSED_ON: [&str; 12] = [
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
];

/// One of the servers that a URL names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// A host name, an IP address, or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    /// From `hostaddr`: where to connect, in place of looking `host` up.
    pub address: Option<IpAddr>,
}

impl Server {
    /// Whether it is reached by a Unix socket, which is never encrypted.
    pub fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }

    /// Whether it is certainly on this machine.
    pub fn is_local(&self) -> bool {
        match self.address.or(self.host.parse().ok()) {
            Some(address) => address.is_loopback(),
            None => self.is_socket() || self.host == "localhost",
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// What a URL and the environment say together.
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
        let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let query = query.split('&').filter(|pair| !pair.is_empty());
        let query = query.map(|pair| pair.split_once('=').unwrap_or(("", pair)));

        let defaults = VARIABLES.iter().filter_map(|&(name, parameter)| Some((parameter, variable(name)?)));
        let mut parameters: BTreeMap<_, _> = defaults.collect();
        let parts = [("user", user), ("password", password), ("host", hosts), ("dbname", database)];
        for (name, value) in parts.into_iter().chain(query) {
            if !READ_HERE.contains(&name) && !PASSED_ON.contains(&name) {
                let known = [READ_HERE.join(", "), PASSED_ON.join(", ")].join(", ");
                return Err(format!("the URL has a parameter other than {known}: leave it out; {ESCAPES}"));
            }
            // An empty sslmode is an error, as in libpq: it must not quietly become `prefer`.
            if !value.is_empty() || name == "sslmode" {
                parameters.insert(name, decode(value)?);
            }
        }
        let get = |name: &str| parameters.get(name).map(String::as_str);
        if get("target_session_attrs").is_some_and(|value| !["read-write", "primary", "any"].contains(&value)) {
            return Err("only a primary will do: leave target_session_attrs out".into());
        }
        if get("gssencmode").is_some_and(|value| !["disable", "prefer"].contains(&value)) {
            return Err("GSSAPI is not supported: leave gssencmode and PGGSSENCMODE out, and use sslmode".into());
        }
        let encode = |name| Some(format!("{name}={}", utf8_percent_encode(get(name)?, NON_ALPHANUMERIC)));
        let passed_on: Vec<_> = PASSED_ON.into_iter().filter_map(encode).collect();
        // Its errors name the parameter, and not the value.
        let config = format!("postgres://?{}", passed_on.join("&")).parse::<Config>();
        Ok(Self {
            config: config.map_err(|error| super::database::describe(&error))?,
            servers: servers(get("host"), get("hostaddr"), get("port"))?,
            sslmode: parameters.remove("sslmode"),
            sslrootcert: parameters.remove("sslrootcert"),
        })
    }
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|decoded| !decoded.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| format!("the URL has a % escape that is not text: {ESCAPES}"))
}

fn port(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| format!("the URL has a port that is not a number up to 65535; {ESCAPES}"))
}

/// Pairs up the comma-separated lists. One port serves for all hosts, and a host may also end in its own.
fn servers(hosts: Option<&str>, addresses: Option<&str>, ports: Option<&str>) -> Result<Vec<Server>, String> {
    let hosts: Vec<_> = hosts.or(addresses).unwrap_or_default().split(',').collect();
    let ports = ports.map_or(Ok(vec![DEFAULT_PORT]), |ports| ports.split(',').map(port).collect())?;
    let addresses: Result<Vec<IpAddr>, _> = addresses.iter().flat_map(|all| all.split(',')).map(str::parse).collect();
    let addresses = addresses.map_err(|_| "hostaddr takes IP addresses: give a name as the host")?;
    if ![1, hosts.len()].contains(&ports.len()) || ![0, hosts.len()].contains(&addresses.len()) {
        return Err("give as many ports and hostaddr values as hosts, in the URL or in PGPORT and PGHOSTADDR".into());
    }
    let server = |(index, text): (usize, &&str)| {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, number)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => (host, port(number)?),
            _ => (*text, ports[index % ports.len()]),
        };
        let host = if host.is_empty() && hosts.len() == 1 { local_host(port) } else { host.trim_matches(['[', ']']) };
        let is_name = !host.is_empty() && host.chars().all(|letter| letter.is_alphanumeric() || ".-_".contains(letter));
        if !(is_name || host.starts_with('/') || host.parse::<Ipv6Addr>().is_ok()) {
            return Err("the URL or PGHOST names no usable host: write postgres://user@host/database".into());
        }
        Ok(Server { host: host.to_owned(), port, address: addresses.get(index).copied() })
    };
    hosts.iter().enumerate().map(server).collect()
}

/// The host when none is given: the Unix socket of a server on this machine, as for `psql`, or else `localhost`.
fn local_host(port: u16) -> &'static str {
    if Path::new(SOCKET_FOLDER).join(format!(".s.PGSQL.{port}")).exists() { SOCKET_FOLDER } else { "localhost" }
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
    fn variables_fill_in_what_the_url_leaves_out() {
        let variables = [("PGHOST", "h,::1"), ("PGPORT", "7"), ("PGUSER", "v"), ("PGDATABASE", "weather")];
        let variable = |name: &str| variables.iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
        for (text, expected) in [
            ("postgres://", "v@h:7,[::1]:7/weather"),
            ("postgres:///d?port=1,2&gssencmode=disable", "v@h:1,[::1]:2/d"),
            ("postgres://u@a", "u@a:7/weather"),
            ("postgres://a:8/?user=u", "u@a:8/weather"),
        ] {
            let Url { servers, config, .. } = Url::parse(text, variable).unwrap();
            let servers = servers.iter().map(Server::to_string).collect::<Vec<_>>().join(",");
            assert_eq!(format!("{}@{servers}/{}", config.get_user().unwrap(), config.get_dbname().unwrap()), expected);
        }
    }

    #[test]
    fn a_server_is_local_by_where_the_connection_goes() {
        for (text, host, is_local) in [
            ("postgres://:1/d", "localhost", true),
            ("postgres://db/d?hostaddr=127.0.0.1", "db", true),
            ("postgres:///d?hostaddr=192.0.2.1", "192.0.2.1", false),
            ("postgres://db/d", "db", false),
        ] {
            let server = &parse(text).unwrap().servers[0];
            assert_eq!((server.host.as_str(), server.is_local()), (host, is_local), "{text}");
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
            "postgres://u:hush@a,/d",
            "postgres://a/d?hostaddr=hush",
            "postgres://a/d?gssencmode=hush",
            "postgres://a/d?port=1,2&password=hush",
        ] {
            let error = parse(text).err().expect(text);
            assert!(!error.contains("hush"), "{error}");
        }
    }
}
