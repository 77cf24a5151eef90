//! The README's examples, run as they stand but for the ports.

use crate::support::Site;

#[tokio::test]
#[ignore = "needs curl"]
async fn the_readmes_curl_examples_print_what_it_says() {
    let readme = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../README.md")).unwrap();
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    let port = |url: &str| url.rsplit(':').next().unwrap().to_owned();
    let joined = readme.replace("\\\n", "");
    let examples: Vec<_> =
        joined.lines().zip(joined.lines().skip(1)).filter(|(line, _)| line.starts_with("curl ")).collect();
    assert!(examples.len() >= 5, "{examples:?}");
    for (example, next) in examples {
        let command = example.replace("17345", &port(&a.url)).replace("17355", &port(&b.url));
        let output = site.command("sh").args(["-c", &command]).env("no_proxy", "*").output().unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        // The comment under an example is its output, with … for what is left out.
        let mut rest = printed.as_str();
        for part in next.strip_prefix("# ").unwrap_or_else(|| panic!("no output is shown for {example}")).split('…') {
            rest = rest.split_once(part).unwrap_or_else(|| panic!("{example} printed {printed}, without {part}")).1;
        }
    }
}
