//! The base map that `--map-tiles` puts under the dashboard's stations. Browsers fetch the tiles; a node never does.

use std::str::FromStr;

const EXAMPLE: &str = "such as 'https://tiles.example.org/{z}/{x}/{y}.png'";
const PLACEHOLDERS: [&str; 3] = ["{z}", "{x}", "{y}"];

/// A value of `--map-tiles`: the URL of a tile, with placeholders for its zoom level, column and row.
#[derive(Clone, Debug)]
pub struct MapTiles {
    pub(super) template: String,
    /// The scheme, host and port, which the page's security policy must name.
    pub(super) origin: String,
}

impl FromStr for MapTiles {
    type Err = String;

    fn from_str(template: &str) -> Result<Self, String> {
        let parts = template.split_once("://").filter(|(scheme, _)| matches!(*scheme, "http" | "https"));
        let (scheme, rest) = parts.ok_or_else(|| format!("write an http or https URL, {EXAMPLE}"))?;
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if !is_plain_host(authority) {
            return Err(format!("name one server by its host name or IPv4 address, with no {{s}} or user, {EXAMPLE}"));
        }
        if let Some(missing) = PLACEHOLDERS.iter().find(|name| !path.contains(**name)) {
            return Err(format!("the URL needs {missing}, {EXAMPLE}"));
        }
        if PLACEHOLDERS.iter().fold(path.to_owned(), |path, name| path.replace(name, "")).contains(['{', '}']) {
            return Err("only {z}, {x} and {y} are filled in: replace the other placeholder with its value".into());
        }
        Ok(Self { template: template.into(), origin: format!("{scheme}://{authority}") })
    }
}

/// A security policy cannot name an IPv6 address, and any other punctuation could change its meaning.
fn is_plain_host(authority: &str) -> bool {
    let (host, port) = authority.split_once(':').unwrap_or((authority, "80"));
    let is_port = port.bytes().all(|byte| byte.is_ascii_digit()) && port.parse::<u16>().is_ok();
    is_port && !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_origin_leaves_out_the_path_and_its_key() {
        for (template, origin) in [
            ("https://tiles.example.org/{z}/{x}/{y}.png?key=secret", "https://tiles.example.org"),
            ("http://127.0.0.1:8080?z={z}&x={x}&y={y}", "http://127.0.0.1:8080"),
        ] {
            assert_eq!(template.parse::<MapTiles>().unwrap().origin, origin);
        }
    }

    #[test]
    fn a_url_that_could_not_work_is_refused_with_the_remedy() {
        for (template, remedy) in [
            ("tiles.example.org/{z}/{x}/{y}.png", "http or https"),
            ("file:///tiles/{z}/{x}/{y}.png", "http or https"),
            ("https://{s}.example.org/{z}/{x}/{y}.png", "name one server"),
            ("https://me:secret@example.org/{z}/{x}/{y}.png", "name one server"),
            ("https://example.org; script-src */{z}/{x}/{y}", "name one server"),
            ("https://[::1]:8080/{z}/{x}/{y}", "name one server"),
            ("https://example.org:99999/{z}/{x}/{y}", "name one server"),
            ("https://example.org", "needs {z}"),
            ("https://example.org/{z}/{x}/{-y}.png", "needs {y}"),
            ("https://example.org/{z}/{x}/{y}{r}.png", "the other placeholder"),
        ] {
            let error = template.parse::<MapTiles>().unwrap_err();
            assert!(error.contains(remedy), "{template}: {error}");
        }
    }
}
