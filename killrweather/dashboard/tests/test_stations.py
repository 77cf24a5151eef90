"""The list of stations."""

import re
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qs, quote, urlsplit

import pytest
from nodes import HOUR, MINUTE, UNCHECKED, Cluster, eventually, now
from pages import link, shows

MARKUP = '<script>document.body.remove()</script><img src=x onerror="document.body.remove()">'


@pytest.fixture(scope="module")
def node():
    with Cluster(*UNCHECKED) as cluster:
        node = cluster.start_node()
        node.record([{"station": f"s{number:05}", "time": now(), "temperature": 20} for number in range(20_000)])
        node.call("PUT", "/v1/stations/s12345", {"name": "Zugspitze"})
        node.call("PUT", "/v1/stations/s19999", {"name": MARKUP})
        yield node


def lists_page(page, first):
    def check():
        names = [f"Station s{number:05}" for number in range(first, first + 25)]
        assert page.locator("tbody a").all_inner_texts() == names

    eventually(check)


def test_of_20_000_stations_one_page_at_a_time_is_fetched_and_drawn(node, visit):
    page = visit(f"{node.url}/#/stations")
    lists_page(page, 0)
    link(page, "Next").click()
    lists_page(page, 25)
    link(page, "Next").click()
    lists_page(page, 50)
    link(page, "Previous").click()
    lists_page(page, 25)
    urls = page.evaluate("performance.getEntriesByType('resource').map(({ name }) => name)")
    queries = [parse_qs(urlsplit(url).query) for url in urls if "/v1/network/current" in url]
    assert len({query.get("after", [None])[0] for query in queries}) == 3
    assert all(query["limit"] == ["25"] for query in queries)
    page.reload()
    lists_page(page, 25)
    link(page, "First").click()
    lists_page(page, 0)


def test_search_covers_every_id_and_name_pages_and_is_kept_in_the_url(node, visit):
    page = visit(f"{node.url}/#/stations")
    link(page, "Next").click()
    lists_page(page, 25)
    field = page.get_by_role("searchbox")
    field.fill("s071")
    lists_page(page, 7100)
    link(page, "Next").click()
    lists_page(page, 7125)
    field.fill("zugSP")
    shows(page.locator("tbody"), "^Zugspitze ?s12345 20.0 °C")
    link(page, "US").click()
    page.wait_for_url(re.compile(r"#/stations\?units=us&search=zugSP$"))
    page.reload()
    shows(page.locator("tbody"), "^Zugspitze ?s12345 68.0 °F")
    assert field.input_value() == "zugSP"
    field.fill("a&b #c")
    shows(page.locator("footer"), "No station's id or name contains “a&b #c”")


def test_a_slow_reply_to_an_earlier_search_is_abandoned(node, visit):
    page = visit(f"{node.url}/#/stations")
    earlier = re.compile("search=s01&")
    page.route(earlier, lambda _: None)
    with page.expect_request(earlier) as slow:
        page.get_by_role("searchbox").fill("s01")
    request = slow.value
    with page.expect_event("requestfailed", lambda failed: failed == request):
        page.get_by_role("searchbox").fill("s02")
    lists_page(page, 2000)
    shows(page.locator("#connection"), "Connected")


def test_a_station_named_with_markup_stays_text(node, visit):
    page = visit(f"{node.url}/#/stations?search={quote('<script>')}")
    link(page, MARKUP).click()
    page.get_by_role("heading", name=MARKUP).wait_for()
    assert page.title() == f"{MARKUP} · KillrWeather"
    assert page.locator("main script, main img").count() == 0


def test_the_plain_list_still_answers_when_a_damaged_station_fails_the_networks_route(node, visit):
    page = visit(f"{node.url}/#/cluster", expected="500")
    page.route(
        re.compile("v1/network"), lambda route: route.fulfill(status=500, json={"error": "a station is damaged"})
    )
    link(page, "Stations").click()
    lists_page(page, 0)
    link(page, "Next").click()
    lists_page(page, 25)
    link(page, "Silent").click()
    shows(page.locator("main .notice"), "The node says: a station is damaged")


def test_the_list_sorts_the_whole_network_by_any_value_and_pages_in_that_order(cluster, visit):
    node = cluster.start_node(*UNCHECKED)
    values = [{"temperature": number * 7 % 30, "soilmoisture.2": 50 - number} for number in range(30)]
    node.record([{"station": f"s{number:05}", "time": now(), **values[number]} for number in range(30)])
    page = visit(f"{node.url}/#/stations")

    def first_figures(*expected):
        eventually(lambda: page.locator("tbody td:nth-child(2)").all_inner_texts()[:2] == list(expected))

    link(page, "Temperature").click()
    first_figures("29.0 °C", "28.0 °C")
    link(page, "Next").click()
    first_figures("4.0 °C", "3.0 °C")
    link(page, "Temperature").click()
    first_figures("0.0 °C", "1.0 °C")
    shows(page.locator("[aria-sort=ascending]"), "^Temperature")
    page.get_by_label("Sort by").select_option(label="Soil moisture 2")
    first_figures("50%", "49%")
    link(page, "Station").click()
    lists_page(page, 0)


def test_silence_follows_each_stations_interval_and_the_nodes_clock_not_the_browsers(cluster, visit):
    node = cluster.start_node(*UNCHECKED)
    for station, interval, age in [("hourly", HOUR, 50 * MINUTE), ("stopped", MINUTE, 50 * MINUTE)]:
        times = [now() - age - back * interval for back in range(20)]
        node.record([{"station": station, "time": time, "temperature": 20} for time in times])
    page = visit(f"{node.url}/#/cluster")
    page.clock.set_system_time(datetime.now(UTC) + timedelta(hours=5))
    page.goto(f"{node.url}/#/stations")
    rows = page.locator("tbody")
    shows(rows, r"^Station hourly .* Reporting ?5\d minutes ago Station stopped .* Silent ?5\d minutes ago$")
    link(page, "Silent").click()
    shows(rows, "^Station stopped")
    link(page, "Reporting").click()
    shows(rows, "^Station hourly (?!.*stopped)")
    page.get_by_role("searchbox").fill("stop")
    shows(page.locator("footer"), "No reporting station's id or name contains “stop”")
    page.goto(f"{node.url}/#/stations/stopped")
    shows(page.locator(".facts"), "^Silent")
    page.goto(f"{node.url}/#/stations/hourly")
    shows(page.locator(".facts"), "^Reporting")
    page.locator(".chart").wait_for()
    assert page.locator(".notice:visible").count() == 0
