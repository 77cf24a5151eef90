//! `killrweather health`

use crate::support::{Node, PROGRAM, Site, eventually};

async fn check(site: &Site, url: &str) -> (bool, String) {
    let mut check = Node::spawn(site.command(PROGRAM).args(["health", "--url", url]));
    (check.exited().await.success(), check.log())
}

#[tokio::test]
async fn it_needs_no_token_and_passes_only_a_ready_node() {
    let site = Site::with_flags(&["--token", "hush"]);
    let node = site.start().await;
    let url = node.url.clone();
    let said = eventually("readiness", async || Some(check(&site, &url).await).filter(|(passed, _)| *passed)).await.1;
    assert_eq!(said, "ready\n");
    assert!(!check(&site, &format!("{url}/elsewhere")).await.0);

    node.stop().await;
    let (passed, said) = check(&site, &url).await;
    assert!(!passed && said.contains("cannot reach the node"), "{said}");
}
