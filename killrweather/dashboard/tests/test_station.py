"""One station's page."""

import re
from datetime import datetime

import pytest
from nodes import HOUR, SECOND, UNCHECKED, Cluster, eventually, now
from pages import PHONE, card, download_csv, fits_the_screen, link, readout, shows

AIRPORT = "725030:14732"
OLD = f"#/stations/{AIRPORT}"

# 15 January 2020 in New York, hour by hour, with 10:00 to 13:00 missing.
WINTER_DAY = [
    {
        "station": AIRPORT,
        "time": int(datetime.fromisoformat("2020-01-15T00:00-05:00").timestamp()) * SECOND + hour * HOUR,
        "temperature": hour - 3,
        "precipitation": 1.27,
        "raincounter": hour * 5,
        "windspeed": 0 if hour < 2 else 12 if hour < 7 else 2,
        "winddirection": 90 if hour < 7 else 355 if hour % 2 else 5,
    }
    for hour in range(24)
    if not 10 <= hour <= 13
]


@pytest.fixture(scope="module")
def node():
    with Cluster(*UNCHECKED) as cluster:
        node = cluster.start_node()
        node.record([*WINTER_DAY, {"station": AIRPORT, "time": "1965-06-01T12:00:00Z", "temperature": 31}])
        node.call("PUT", f"/v1/stations/{AIRPORT}", {"name": "La Guardia", "timezone": "America/New_York"})
        cluster.fog(node.url, "--stations", "2", "--backfill", "2d", "--count", "1").succeeds()
        node.call("PUT", "/v1/stations/2", {"name": "W" * 200})
        yield node


def test_a_station_whose_data_is_past_is_shown_up_to_its_last_reading_in_its_own_zone(node, visit):
    page = visit(f"{node.url}/{OLD}")
    shows(page.locator(".notice:visible"), "ends at its last one, on Jan 15, 2020, 23:00")
    shows(page.locator(".caption"), "^Jan 14, 2020, 23:00 to Jan 15, 2020, 23:00, America/New_York")
    shows(readout(page, "Temperature"), "^low -3.0, high 20.0 °C$")
    link(page, "Earlier").click()
    shows(page.locator(".charts"), "No readings in this period")
    link(page, "Later").click()
    shows(readout(page, "Temperature"), "^low -3.0, high 20.0 °C$")


def test_each_range_and_the_units_have_their_url(node, visit):
    page = visit(f"{node.url}/{OLD}?range=hour")
    shows(readout(page, "Temperature"), "^low 20.0, high 20.0 °C$")
    link(page, "Year").click()
    shows(readout(page, "Temperature"), "^low -3.0, high 20.0 °C$")
    link(page, "All").click()
    shows(page.locator(".caption"), "^Jun 1, 1965")
    link(page, "US").click()
    page.wait_for_url(f"{node.url}/{OLD}?units=us&range=all")
    page.reload()
    shows(readout(page, "Temperature"), "^low 26.6, high 87.8 °F$")
    shows(readout(page, "Rain"), "^total 1.00 in$")
    shows(page.locator(".conditions"), "Temperature 68.0 °F .* Wind 4.5 mph")
    page.go_back()
    shows(readout(page, "Temperature"), "^low -3.0, high 31.0 °C$")

    shard = node.call("GET", f"/v1/stations/{AIRPORT}")["shard"]
    link(page, f"Shard {shard} on {node.address}").click()
    shows(page.locator(".chosen small"), f"^{shard}$")
    page.goto(f"{node.url}/#/nowhere")
    shows(page.locator("main h1"), "No such page")


def test_rain_comes_from_precipitation_or_else_from_the_counter(node, visit):
    page = visit(f"{node.url}/{OLD}")
    shows(readout(page, "Rain"), "^total 25.4 mm$")
    assert card(page, "Rain, from its counter").count() == 0
    counts = {-2: 100, -1: 101, 0: 103.5}
    node.record([{"station": "gauge", "time": now() + hour * HOUR, "raincounter": counts[hour]} for hour in counts])
    page.goto(f"{node.url}/#/stations/gauge")
    shows(readout(page, "Rain, from its counter"), "^total 3.5 mm$")


def test_the_wind_rose_pairs_each_direction_with_its_speed(node, visit):
    page = visit(f"{node.url}/{OLD}?range=year")
    shows(card(page, "Wind rose"), r"most often from N \(65%\).*calm 10% .*Built from 20 intervals of an hour")
    petals = page.locator(".rose g").evaluate_all(
        "all => all.map(petal => [...petal.children].map(part => part.textContent || part.classList[0]))"
    )
    assert petals == [["N: 65.0%", "speed-0"], ["E: 25.0%", "speed-4"]]


def test_the_csv_holds_the_period_that_is_shown(node, visit):
    page = visit(f"{node.url}/{OLD}")
    name, lines = download_csv(page)
    assert name == "station-725030_14732.csv"
    assert lines[:2] == ["station,time,type,value", "725030:14732,2020-01-15T05:00:00Z,temperature,-3.0"]
    assert len(lines) == 1 + 20 * 5
    link(page, "All").click()
    shows(page.locator(".caption"), "1965")
    assert len(download_csv(page)[1]) == 2 + 20 * 5


def test_current_values_follow_the_live_stream_but_not_late_or_future_readings(node, visit):
    page = visit(f"{node.url}/#/", expected="404")
    # With the ten-second refresh put off, only the stream can prompt one.
    page.evaluate(
        """() => {
          const plain = setTimeout;
          window.setTimeout = (run, wait) => (wait === 10_000 ? 0 : plain(run, wait));
        }"""
    )
    with page.expect_response(re.compile("v1/live")):
        page.goto(f"{node.url}/#/stations/new")
    shows(page.locator("main"), "There is no station new")
    start = now()

    def record(offset, **values):
        node.record([{"station": "new", "time": start + offset, **values}])

    record(0, temperature=1)
    shows(page.locator(".conditions"), "Temperature 1.0 °C")
    shows(readout(page, "Temperature"), "high 1.0")
    record(-HOUR, temperature=2)
    record(HOUR, temperature=3)
    record(0, humidity=50)
    shows(page.locator(".conditions"), "Temperature 1.0 °C .* Humidity 50 %")
    record(1, temperature=4)
    shows(page.locator(".conditions"), "Temperature 4.0 °C")


def test_a_station_that_has_just_begun_opens_on_all_it_has_however_absurd_its_values(node, visit):
    node.record(
        [
            {"station": "odd", "time": now() - step * 20 * SECOND, "temperature": value, "pressure": 1e3 + step * 1e-13}
            for step, value in enumerate([1.7e308, -1.7e308, 0])
        ]
    )
    page = visit(f"{node.url}/#/stations/odd")
    page.wait_for_url(re.compile(r"odd\?range=all$"))
    shows(readout(page, "Temperature"), r"^low -1.7e\+308, high 1.7e\+308 °C$")
    shows(page.locator(".caption"), "Each point covers 10 seconds")


def test_the_last_upload_tells_what_was_ignored_and_refused(node, visit):
    upload = "ID=console&PASSWORD=x&dateutc=now&tempf=68&humidity=900&moonphase=4"
    node.call("GET", f"/weatherstation/updateweatherstation.php?{upload}")
    page = visit(f"{node.url}/#/stations/console")
    shows(
        card(page, "Last upload"),
        r"1 new reading by the Weather Underground protocol\. 1 refused humidity.* 1 ignored moonphase",
    )


def test_the_keyboard_alone_reaches_a_station_and_reads_its_chart_gap_included(node, visit):
    page = visit(node.url)

    def tab_to(locator):
        locator.wait_for()
        presses = 0
        while not locator.evaluate("element => element === document.activeElement"):
            assert presses < 30, f"Tab does not reach {locator}"
            page.keyboard.press("Tab")
            presses += 1
        assert locator.evaluate("element => getComputedStyle(element).outlineStyle") == "solid"

    tab_to(link(page, "Stations"))
    page.keyboard.press("Enter")
    tab_to(page.get_by_role("searchbox"))
    page.keyboard.type("guardia")
    shows(page.locator("footer"), "^1 station$")
    tab_to(link(page, "La Guardia"))
    page.keyboard.press("Enter")
    readout(page, "Temperature").wait_for()
    tab_to(link(page, "US"))
    page.keyboard.press("Enter")
    shows(readout(page, "Temperature"), "°F")
    assert page.evaluate("document.activeElement.textContent") == "US"

    tab_to(card(page, "Temperature").get_by_role("img"))
    page.keyboard.press("Home")
    shows(readout(page, "Temperature"), "^Jan 15, 2020, 00:00 · 26.6 °F")
    for _ in range(10):
        page.keyboard.press("ArrowRight")
    shows(readout(page, "Temperature"), "^no readings$")
    page.keyboard.press("ArrowRight")
    shows(readout(page, "Temperature"), "^Jan 15, 2020, 14:00 · 51.8 °F")


def test_no_view_scrolls_sideways_on_a_phone(node, visit):
    page = visit(node.url, **PHONE)
    for path, last in [("/cluster", ".members li"), ("/stations", "tbody tr"), ("/stations/2", ".rose")]:
        page.goto(f"{node.url}/#{path}")
        page.locator(last).first.wait_for()
        fits_the_screen(page)


@pytest.mark.parametrize(
    ("scheme", "background", "line"),
    [("light", "rgb(244, 246, 250)", 0xDD5230FF), ("dark", "rgb(14, 19, 27)", 0xFF8A66FF)],
)
def test_the_page_and_its_charts_follow_a_change_of_colour_scheme(node, visit, scheme, background, line):
    page = visit(f"{node.url}/#/stations/1", color_scheme="dark" if scheme == "light" else "light")
    canvas = card(page, "Temperature").locator("canvas")
    canvas.wait_for()
    page.emulate_media(color_scheme=scheme)
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == background
    has_line = """(canvas, line) => {
      const pixels = new DataView(canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.buffer);
      return Array.from({ length: pixels.byteLength / 4 }, (_, pixel) => pixels.getUint32(pixel * 4)).includes(line);
    }"""
    eventually(lambda: canvas.evaluate(has_line, line))
