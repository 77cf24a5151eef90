"""The cluster's view, and the page's connection to its node."""

import re

from nodes import UNCHECKED, Cluster, eventually, now
from pages import card, link, set_hidden, shows

ROSTER = re.compile("v1/cluster$")


def settled_grid(page, node, member_count):
    """Each cell's owner and look, once the grid agrees with the node and that many members hold all the shards."""

    def read():
        members = node.call("GET", "/v1/cluster")["members"]
        cells = page.locator(".shards .shard").evaluate_all(
            """cells => cells.map(cell => [
              cell.title, cell.querySelector("b").textContent, getComputedStyle(cell).getPropertyValue("--owner"),
            ])"""
        )
        assert sum(len(member["shards"]) >= 100 // member_count for member in members) == member_count
        assert (len(members), len(cells)) == (member_count, 100)
        owners = {shard: member["address"] for member in members for shard in member["shards"]}
        assert [title for title, *_ in cells] == [f"Shard {shard}: {owners[shard]} (up)" for shard in range(100)]
        return [(owners[shard], look) for shard, (_, *look) in enumerate(cells)]

    return eventually(read)


def test_a_killed_nodes_shards_move_on_the_grid_and_the_others_keep_their_colours(cluster, visit):
    first, second, third = cluster.start_nodes(3)
    page = visit(f"{third.url}/#/cluster", expected="503")
    cluster.fog(second.url, third.url, "--stations", "20", "--interval", "1s", "--batch", "500")
    shows(
        page.locator(".totals"),
        "Members up 3 of 3 Shards served 100 of 100 Active stations 20 in memory Ingest rate [1-9]",
    )
    coordinator = page.locator(".members li", has_text="coordinator")
    shows(coordinator, first.address)
    before = settled_grid(page, third, 3)
    looks = dict(before)
    assert len({part for look in looks.values() for part in look}) == 6, "three letters and three colours"

    page.evaluate(
        """() => {
          window.marked = new Set();
          const note = changes => changes.forEach(({ target }) => marked.add(Number(target.firstChild.textContent)));
          const watched = { subtree: true, attributeFilter: ["data-moved"] };
          new MutationObserver(note).observe(document.querySelector(".shards"), watched);
        }"""
    )
    first.kill()
    after = settled_grid(page, third, 2)
    assert all(look == looks[owner] for owner, look in after)
    orphans = [shard for shard, (owner, _) in enumerate(before) if owner == first.address]
    assert sorted(page.evaluate("[...window.marked]")) == orphans
    shows(card(page, "Events"), f"{first.address} is down")
    shows(card(page, "Events"), "shards? moved from A to [BC]")
    shows(coordinator, second.address)

    page.reload()
    assert settled_grid(page, third, 2) == after
    fourth = cluster.start_node()
    shows(card(page, "Events"), f"D {fourth.address} joined")


def test_a_hidden_tab_lets_go_of_its_stream_and_catches_up_when_it_is_shown(cluster, visit):
    node = cluster.start_node()
    page = visit(f"{node.url}/#/cluster", expected="503", reduced_motion="reduce")
    settled_grid(page, node, 1)
    with page.expect_event("requestfailed", lambda request: request.url.endswith("/events")):
        set_hidden(page, True)
    other = cluster.start_node()
    eventually(lambda: len(node.call("GET", "/v1/cluster")["members"][1]["shards"]) == 50)
    set_hidden(page, False)
    shows(card(page, "Events"), rf"50 shards moved from A to B {other.address} \(while you were away\)")
    cell = page.locator(".shards .owner-1").first
    assert cell.evaluate("cell => (cell.dataset.moved = '', cell.getAnimations().length)") == 0, "reduced motion"


def test_a_lost_node_is_announced_with_a_way_to_another_member_and_is_found_again(cluster, visit):
    cluster.flags = UNCHECKED
    node, other = cluster.start_nodes(2)
    node.record([{"station": "62", "time": now(), "temperature": 10.3}])
    page = visit(f"{node.url}/#/stations?units=us", expected="net::ERR_|503")
    shows(page.locator("tbody"), "50.5 °F")
    page.wait_for_event("response", lambda reply: ROSTER.search(reply.url))

    node.kill()
    shows(page.locator("#lost"), r"Lost the node at 127\.0\.0\.1.*Retrying")
    assert link(page, other.host).get_attribute("href") == f"{other.url}/#/stations?units=us"

    again = cluster.start_node("--http-port", node.host.split(":")[1])
    eventually(lambda: again.record([{"station": "62", "time": now(), "temperature": 20}]))
    shows(page.locator("tbody"), "68.0 °F")
    assert page.locator("#lost").is_hidden()

    page.wait_for_event("response", lambda reply: ROSTER.search(reply.url))
    again.kill()
    link(page, other.host).click()
    page.wait_for_url(f"{other.url}/#/stations?units=us")
    shows(page.locator("tbody"), "68.0 °F")


def test_an_empty_cluster_shows_commands_that_feed_it(cluster, visit):
    node = cluster.start_node()
    page = visit(f"{node.url}/#/cluster")
    welcome = card(page, "No stations yet")
    welcome.wait_for()
    fog, curl, importer = welcome.locator(".command code").all_inner_texts()
    assert importer == f"killrweather import readings.csv --url {node.url}"
    cluster.shell(curl).succeeds()
    welcome.wait_for(state="hidden")
    cluster.shell(f"{fog} --stations 1 --count 1").succeeds()
    link(page, "Stations").click()
    shows(page.locator("tbody"), r"^\D+1 .* Station 62 10.3 °C")


def test_the_ingest_rate_holds_steady_when_one_member_takes_over_from_another(cluster, visit):
    rates = visit(cluster.start_node().url).evaluate(
        """async () => {
          const { Meter } = await import("/dashboard/cluster/activity.js");
          const meter = new Meter();
          for (let second = 0; second < 12; second++) {
            const survivor = { incarnation: 1, active: 1, stored: 100 * (second + Math.max(0, second - 5)) };
            const lost = { incarnation: 2, active: 1, stored: 5000 + 100 * second };
            meter.add(second <= 5 ? [survivor, lost] : [survivor], second * 1000);
          }
          return meter.history.map(({ rate }) => rate && Math.round(rate));
        }"""
    )
    assert rates == [None] + [200] * 11


def test_a_link_to_another_site_shows_its_state_lag_and_last_error(cluster, visit):
    with Cluster("--site", "centre") as other:
        centre = other.start_node()
        harbour = cluster.start_node("--site", "harbour", "--sync-with", centre.url)
        harbour.record([{"station": "roof", "temperature": 5}])
        page = visit(f"{harbour.url}/#/cluster")
        shows(card(page, "Other sites"), f"This site is harbour Pushes to {centre.url} Following Caught up")
        copy = visit(f"{centre.url}/#/stations/roof")
        shows(copy.locator(".facts"), "Home: harbour")
        copy.goto("about:blank")
    shows(card(page, "Other sites"), r"Failing [\d.]+ s behind Last error, .*: cannot reach")
