"""The page's files, and tokens."""

import re

import pytest
from nodes import ROOT, Cluster, fetch
from pages import card, download_csv, link, shows

ADMIN, READER = "admin-token-for-the-test", "read-token-for-the-test"
SOURCE = ROOT / "killrweather/dashboard"
FILES = [file for file in SOURCE.rglob("*") if file.suffix in {".js", ".css", ".svg", ".html"}]


@pytest.fixture
def cluster():
    with Cluster("--token", ADMIN, "--read-token", READER) as cluster:
        yield cluster


def test_the_page_and_every_file_of_its_source_are_served_without_a_token(cluster):
    node = cluster.start_node()
    assert SOURCE / "index.html" in FILES
    for file in FILES:
        name = file.relative_to(SOURCE).as_posix()
        url = f"{node.url}/" if name == "index.html" else f"{node.url}/dashboard/{name}"
        reply = fetch(url)
        is_embedded = reply.read() == file.read_bytes()
        assert is_embedded, f"{name} is not embedded as it is: rebuild, or list it in dashboard.rs"
        assert re.search("default-src 'none'.*frame-ancestors 'none'", reply.headers["content-security-policy"])
        assert reply.headers["cache-control"] == "no-cache"
        tags = [reply.headers["etag"], '"older"']
        assert [fetch(url, "HEAD", {"if-none-match": tag}).status for tag in tags] == [304, 200]


def test_no_script_parses_text_as_markup():
    markup = re.compile("innerHTML|outerHTML|insertAdjacentHTML")
    assert [file.name for file in FILES if markup.search(file.read_text())] == [], "build elements with lib/dom.js"


def test_it_asks_for_a_token_and_sends_it_only_in_a_header(cluster, visit):
    node = cluster.start_node()
    page = visit(f"{node.url}/#/stations", expected="401")
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    field = page.get_by_label("Token", exact=True)
    field.fill("a guess")
    field.press("Enter")
    shows(page.locator("#refusal"), "refused that token")
    field.fill(READER)
    field.press("Enter")

    curl = card(page, "No stations yet").locator("code", has_text="curl").inner_text()
    assert READER not in curl
    cluster.shell(curl, KILLRWEATHER_TOKEN=ADMIN).succeeds()
    with page.expect_response(lambda reply: "/v1/live" in reply.url and reply.ok):
        link(page, "Station 62").click()
    _, lines = download_csv(page)
    assert re.fullmatch(r"62,.*,temperature,10\.3", lines[1])
    link(page, "Cluster").click()
    page.reload()
    shows(page.locator(".totals"), "Members up 1 of 1")
    assert urls and [url for url in urls if READER in url] == []
    assert page.evaluate("localStorage.length") == 0

    page.get_by_role("button", name="Forget token").click()
    page.get_by_label("Remember it").check()
    field.fill(READER)
    field.press("Enter")
    tab = page.context.new_page()
    tab.goto(f"{node.url}/#/cluster")
    shows(tab.locator(".totals"), "Members up 1 of 1")
