//! A node's HTTP address.

use std::fmt;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use reqwest::Url;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// Has no final slash, so that a route can follow.
    base: String,
    pub is_https: bool,
    pub is_loopback: bool,
}

impl Endpoint {
    /// Reads PORT, HOST:PORT or a URL. `prefer_https` gives the scheme of the first two.
    pub fn parse(text: &str, prefer_https: bool) -> Result<Self> {
        // Checked first and not echoed, since it may hold a password.
        ensure!(!text.contains('@'), "an endpoint cannot hold a user or password: give --token");
        let bad = || format!("bad endpoint {text:?}: use a port (17345), HOST:PORT, or an http or https URL");
        let scheme = if prefer_https { "https" } else { "http" };
        let full = if text.contains("://") {
            text.to_owned()
        } else {
            let (host, port) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
            format!("{scheme}://{host}:{}", port.parse::<u16>().ok().with_context(bad)?)
        };
        let url = Url::parse(&full).ok().with_context(bad)?;
        let is_plain = url.query().is_none() && url.fragment().is_none() && url.port() != Some(0);
        ensure!(is_plain && matches!(url.scheme(), "http" | "https"), bad());

        let host = url.host_str().with_context(bad)?;
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>().map(|address| address.to_canonical());
        Ok(Self {
            base: url.as_str().trim_end_matches('/').to_owned(),
            is_https: url.scheme() == "https",
            is_loopback: address.map_or(host == "localhost", |ip| ip.is_loopback() || ip.is_unspecified()),
        })
    }

    /// Whether to use a member that this node names. Not if the token would lose its encryption, and
    /// not if the address means the node's own machine, which is not ours.
    pub fn may_introduce(&self, member: &Endpoint) -> bool {
        self.is_https == member.is_https && (self.is_loopback || !member.is_loopback)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.base)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn endpoint(text: &str) -> Endpoint {
        Endpoint::parse(text, false).unwrap()
    }

    #[test]
    fn ports_hosts_and_urls_are_read() {
        for (text, url, is_loopback) in [
            ("8000", "http://127.0.0.1:8000", true),
            ("localhost:8000", "http://localhost:8000", true),
            ("[::1]:8000", "http://[::1]:8000", true),
            ("wx1.example:8000", "http://wx1.example:8000", false),
            ("https://wx.example/weather/", "https://wx.example/weather", false),
        ] {
            assert_eq!((endpoint(text).to_string().as_str(), endpoint(text).is_loopback), (url, is_loopback));
        }
        assert_eq!(Endpoint::parse("8000", true).unwrap().to_string(), "https://127.0.0.1:8000");
        for bad in ["", "0", "70000", "wx1", "wx1:", "ftp://wx1", "http://", "http://wx1/?a=b"] {
            assert!(Endpoint::parse(bad, false).unwrap_err().to_string().contains("HOST:PORT"), "{bad}");
        }
        assert!(!Endpoint::parse("http://me:secret@wx1", false).unwrap_err().to_string().contains("secret"));
    }

    #[test]
    fn a_node_cannot_introduce_plain_text_or_its_own_loopback() {
        let remote = endpoint("https://wx1.example");
        assert!(remote.may_introduce(&endpoint("https://wx2.example")));
        assert!(!remote.may_introduce(&endpoint("http://wx2.example")));
        assert!(!remote.may_introduce(&endpoint("https://127.0.0.1:8000")));
        assert!(endpoint("8000").may_introduce(&endpoint("8001")));
    }
}
