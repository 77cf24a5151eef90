//! The paths that consoles upload to. Owners type them by hand, and a console appends its parameters to
//! whatever was typed, with or without a `?`.

use std::borrow::Cow;

/// Only this one may be followed by a station and a key.
const REPORT: &str = "data/report";
/// Longer ones come before their prefixes.
const ENDPOINTS: [&str; 5] = [
    "weatherstation/updateweatherstation.php",
    "weatherstation/updateweatherstation.asp",
    "weatherstation/updateweatherstation",
    "data/upload.php",
    REPORT,
];
/// The parameters that consoles begin with. They tell where a key ends, if nothing comes between.
const FIRST_PARAMETERS: [&str; 4] = ["PASSKEY", "stationtype", "MAC", "ID"];

#[derive(Debug, PartialEq, Eq)]
pub struct UploadPath<'a> {
    /// Whether it is `/data/report`, which takes any of the protocols.
    pub is_report: bool,
    pub station: Option<Cow<'a, str>>,
    pub key: Option<Cow<'a, str>>,
    /// Parameters that came with no `?` before them.
    pub glued: &'a str,
}

impl<'a> UploadPath<'a> {
    pub fn parse(path: &'a str) -> Option<Self> {
        let path = path.trim_start_matches('/');
        let endpoint = ENDPOINTS.into_iter().find(|endpoint| path.starts_with(endpoint))?;
        let rest = &path[endpoint.len()..];
        let (own, glued) = rest.split_at(start_of_parameters(rest));
        let decode = |segment| percent_encoding::percent_decode_str(segment).decode_utf8_lossy();
        let mut segments = own.split('/').filter(|segment| !segment.is_empty()).map(decode);
        let is_report = endpoint == REPORT;
        let (station, key) = if is_report { (segments.next(), segments.next()) } else { (None, None) };
        let fits = segments.next().is_none() && (own.is_empty() || own.starts_with('/'));
        fits.then_some(Self { is_report, station, key, glued })
    }
}

fn start_of_parameters(text: &str) -> usize {
    match text.find(['&', '=']) {
        Some(at) if text[at..].starts_with('=') => {
            let before = &text[..at];
            let known = FIRST_PARAMETERS.into_iter().find_map(|name| before.strip_suffix(name));
            known.map_or_else(|| before.rfind('/').map_or(0, |slash| slash + 1), str::len)
        }
        found => found.unwrap_or(text.len()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_may_be_glued_to_the_path() {
        for (path, station, key, glued) in [
            ("/data/report", None, None, ""),
            ("/data/report/stationtype=X&PASSKEY=a/b", None, None, "stationtype=X&PASSKEY=a/b"),
            ("/data/report&PASSKEY=a", None, None, "&PASSKEY=a"),
            ("/data/reportPASSKEY=a", None, None, "PASSKEY=a"),
            ("//data/report/a%3A1/k/", Some("a:1"), Some("k"), ""),
            ("/data/report/a/k&PASSKEY=a", Some("a"), Some("k"), "&PASSKEY=a"),
            ("/data/report/a/k/tempf=1", Some("a"), Some("k"), "tempf=1"),
            ("/data/report/a/kPASSKEY=a", Some("a"), Some("k"), "PASSKEY=a"),
            ("/weatherstation/updateweatherstation.phpID=a&b=c", None, None, "ID=a&b=c"),
            ("/data/upload.phpwsid=a", None, None, "wsid=a"),
        ] {
            let parsed = UploadPath::parse(path).unwrap();
            assert_eq!(
                (parsed.station.as_deref(), parsed.key.as_deref(), parsed.glued),
                (station, key, glued),
                "{path}"
            );
        }
        for other in ["/data/reports", "/data/report/a/k/more", "/data/upload.php/a"] {
            assert_eq!(UploadPath::parse(other), None, "{other}");
        }
    }
}
