//! The examples of the README and the tutorial, run as they stand but for the ports.

use std::path::Path;

use crate::support::{Http, Node, PROGRAM, Site, settled};

/// Each line of a page's shell blocks, with the comment under it if there is one.
fn examples(page: &str) -> Vec<(String, Option<String>)> {
    let page = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(page)).unwrap();
    let (page, mut examples) = (page.replace("\\\n", ""), Vec::<(String, Option<String>)>::new());
    for line in page.split("```sh\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines()) {
        match line.strip_prefix("# ") {
            Some(output) => examples.last_mut().unwrap().1 = Some(output.into()),
            None => examples.push((line.into(), None)),
        }
    }
    examples
}

/// Runs a command in a shell. `shown` is its output, with … for what is left out.
fn run(site: &Site, command: &str, shown: Option<&str>) {
    let output = site.command("sh").args(["-c", command]).env("no_proxy", "*").output().unwrap();
    assert!(output.status.success(), "{command}: {output:?}");
    let printed = String::from_utf8(output.stdout).unwrap();
    shown.unwrap_or_default().split('…').fold(printed.as_str(), |rest, part| {
        rest.split_once(part).unwrap_or_else(|| panic!("{command} printed {printed}, without {part}")).1
    });
}

fn port(address: &str) -> String {
    address.rsplit(':').next().unwrap().to_owned()
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_readmes_curl_examples_print_what_it_says() {
    let site = Site::new();
    let (_process, [a, b, _]) = site.start_three().await;
    let examples: Vec<_> = examples("README.md").into_iter().filter(|(line, _)| line.starts_with("curl ")).collect();
    assert!(examples.len() >= 5, "{examples:?}");
    for (example, shown) in examples {
        assert!(shown.is_some(), "no output is shown for {example}");
        run(&site, &example.replace("17345", &port(&a.url)).replace("17355", &port(&b.url)), shown.as_deref());
    }
}

/// A node of the tutorial: the port that it has there, and the one that it has here.
struct Started {
    named: String,
    real: String,
    node: Node,
}

#[tokio::test]
#[ignore = "needs curl, and the fog built beside the server"]
async fn the_tutorial_runs_as_it_says() {
    let (site, mut nodes) = (Site::new(), Vec::<Started>::new());
    let fog = Path::new(PROGRAM).with_file_name("killrweather-fog");
    for (example, shown) in examples("docs/learning/tutorial.md") {
        let words: Vec<_> = example.split([' ', '\'']).collect();
        match words[..] {
            ["cargo", "run", "-p", "killrweather", "--", named] => {
                let node = site.start().await;
                settled(&nodes.iter().map(|it| &it.node.http).chain([&node.http]).collect::<Vec<&Http>>()).await;
                let members = node.get("/v1/cluster").await.ok()["members"].take();
                let real = port(members[nodes.len()]["address"].as_str().unwrap());
                nodes.push(Started { named: named.into(), real, node });
            }
            // By its id, since a pattern could match somebody else's process.
            ["pkill", signal, "-f", "", "killrweather", named, ""] => {
                let Started { mut node, .. } = nodes.remove(nodes.iter().position(|it| it.named == named).unwrap());
                node.signal(&signal[1..]);
                assert_eq!(node.exited().await.success(), signal == "-INT");
            }
            _ => {
                let with_real_ports = |text: &str| {
                    nodes.iter().fold(text.to_owned(), |text, Started { named, real, node }| {
                        let text =
                            text.replace(&format!("localhost:1{named}"), &format!("localhost:{}", port(&node.url)));
                        text.replace(&format!("127.0.0.1:{named}"), &format!("127.0.0.1:{real}"))
                    })
                };
                let command = example.replace("cargo run -p killrweather-fog --", fog.to_str().unwrap());
                let command = with_real_ports(&command.replace("cargo run -p killrweather --", PROGRAM));
                run(&site, &command, shown.map(|shown| with_real_ports(&shown)).as_deref());
            }
        }
    }
    assert_eq!(nodes.len(), 1, "three were started, and two ended");
}
