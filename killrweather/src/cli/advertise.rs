//! The host by which other nodes and clients reach this one.

use std::net::{IpAddr, Ipv6Addr, ToSocketAddrs};

use anyhow::{bail, ensure};

/// The value of `--advertise` that means "the address of this machine's host name".
const AUTO: &str = "auto";

/// The host as it stands in a URL. `is_one_machine` says that the store is SQLite, whose members can meet on loopback.
pub fn host(advertise: Option<&str>, bind: IpAddr, is_one_machine: bool) -> anyhow::Result<String> {
    choose(advertise, bind, is_one_machine, own_addresses)
}

/// Docker writes a container's host name and address into its `/etc/hosts`.
fn own_addresses() -> Vec<IpAddr> {
    let addresses = whoami::hostname().ok().and_then(|name| (name, 0).to_socket_addrs().ok());
    addresses.into_iter().flatten().map(|address| address.ip()).collect()
}

fn choose(
    advertise: Option<&str>,
    bind: IpAddr,
    is_one_machine: bool,
    own_addresses: impl FnOnce() -> Vec<IpAddr>,
) -> anyhow::Result<String> {
    let host = match advertise {
        Some(host) if host != AUTO => host.to_owned(),
        _ if !bind.is_unspecified() => bind.to_string(),
        _ => match advertise.and_then(|_| reachable(own_addresses(), bind)) {
            Some(address) => address.to_string(),
            None if is_one_machine => "127.0.0.1".to_owned(),
            None if advertise.is_some() => {
                bail!("this machine's host name has no address that others can reach: give one with --advertise")
            }
            None => bail!("others cannot connect to {bind}: name this machine with --advertise"),
        },
    };
    if let Ok(ip) = host.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        return Ok(format!("[{ip}]"));
    }
    let plain = !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    ensure!(plain, "--advertise takes a host name or IP address, without a scheme or a port");
    Ok(host)
}

/// The first address that we listen on and that means the same to another machine.
fn reachable(addresses: Vec<IpAddr>, bind: IpAddr) -> Option<IpAddr> {
    addresses.into_iter().find(|address| {
        let is_link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        address.is_ipv4() == bind.is_ipv4() && !address.is_loopback() && !address.is_unspecified() && !is_link_local
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(advertise: Option<&str>, bind: &str, is_one_machine: bool, own: &[&str]) -> String {
        let own = || own.iter().map(|address| address.parse().unwrap()).collect();
        choose(advertise, bind.parse().unwrap(), is_one_machine, own).unwrap_or_else(|error| error.to_string())
    }

    #[test]
    fn auto_is_the_first_address_that_others_can_reach() {
        let own = ["127.0.1.1", "::1", "fe80::1", "2001:db8::7", "192.0.2.7", "192.0.2.8"];
        assert_eq!(chosen(Some("auto"), "0.0.0.0", false, &own), "192.0.2.7");
        assert_eq!(chosen(Some("auto"), "::", false, &own), "[2001:db8::7]");
        assert_eq!(chosen(Some("auto"), "192.0.2.8", false, &own), "192.0.2.8");
    }

    #[test]
    fn only_sqlite_falls_back_on_loopback() {
        assert_eq!(chosen(Some("auto"), "0.0.0.0", true, &["127.0.1.1"]), "127.0.0.1");
        assert_eq!(chosen(None, "0.0.0.0", true, &["192.0.2.7"]), "127.0.0.1");
        assert!(chosen(Some("auto"), "0.0.0.0", false, &["127.0.1.1"]).contains("give one with --advertise"));
        assert!(chosen(None, "0.0.0.0", false, &["192.0.2.7"]).contains("name this machine with --advertise"));
    }

    #[test]
    fn a_given_host_is_taken_as_it_is() {
        assert_eq!(chosen(Some("node1"), "0.0.0.0", false, &["192.0.2.7"]), "node1");
        assert!(chosen(Some("node1:7345"), "0.0.0.0", false, &[]).contains("without a scheme or a port"));
    }
}
