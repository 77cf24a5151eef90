"""The map. Where a station should be drawn is computed here, from the view in the URL."""

import io
import math
import re
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import pytest
from nodes import DAY, HOUR, MINUTE, UNCHECKED, Cluster, eventually, fetch, now
from pages import PHONE, card, fits_the_screen, link, shows
from PIL import Image

MARKUP = "<img src=x>Oslo"
# Each one's name, position and temperature now. It was a degree warmer for each hour back.
TOWNS = {
    "ghent": ("Ghent", 51.05, 3.72, 12.0),
    "rome": ("Rome", 41.9, 12.5, 25.0),
    "oslo": (MARKUP, 59.9, 10.75, -3.0),
}
COLDEST, WARMEST = (0x34, 0x50, 0xB4), (0xBC, 0x2A, 0x33)


def place(node, station, latitude, longitude, name=None):
    node.call("PUT", f"/v1/stations/{station}", {"name": name, "latitude": latitude, "longitude": longitude})


@pytest.fixture(scope="module")
def node():
    with Cluster(*UNCHECKED) as cluster:
        node = cluster.start_node()
        start = now()
        for station, (name, latitude, longitude, temperature) in TOWNS.items():
            place(node, station, latitude, longitude, name)
            node.record(
                [
                    {"station": station, "time": start - back * HOUR, "temperature": temperature + back}
                    for back in range(6)
                ]
            )
        node.record(
            [
                {"station": "ghent", "time": start, "windspeed": 15, "winddirection": 270, "precipitation": 1.5},
                {"station": "ghent", "time": start - 2 * HOUR, "precipitation": 2},
                {"station": "ghent", "time": start - 2 * DAY, "precipitation": 9},
                {"station": "rome", "time": start - HOUR, "raincounter": 100},
                {"station": "rome", "time": start, "raincounter": 107},
                {"station": "nowhere", "time": start, "temperature": 15},
                *({"station": "dead", "time": start - DAY - back * MINUTE, "temperature": 35} for back in range(5)),
            ]
        )
        place(node, "dead", 48, 16)
        yield node


def view_of(page):
    """Latitude, longitude and zoom level, or None while the map is fitted to the stations."""
    view = parse_qs(page.evaluate("location.hash").partition("?")[2]).get("view")
    return view and [float(part) for part in view[0].split(",")]


def pixel_of(page, latitude, longitude):
    def mercator(latitude):
        return math.log(math.tan(math.radians(45 + latitude / 2))) / math.tau

    box = page.get_by_role("application").bounding_box()
    centre_latitude, centre_longitude, zoom = view_of(page)
    size = 256 * 2**zoom
    return (
        box["x"] + box["width"] / 2 + size * (longitude - centre_longitude) / 360,
        box["y"] + box["height"] / 2 - size * (mercator(latitude) - mercator(centre_latitude)),
    )


def colours(page, x, y, width=30, height=16):
    """Those on the screen around a pixel."""
    clip = {"x": x - width / 2, "y": y - height / 2, "width": width, "height": height}
    picture = Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB")
    return {colour for _, colour in picture.getcolors(width * height)}


def moves(page, gesture):
    """The view after a gesture that changes it."""
    before = view_of(page)
    gesture()
    eventually(lambda: view_of(page) != before)
    return view_of(page)


def ranking(page, title):
    return page.get_by_role("list", name=title)


def test_the_first_view_fits_the_stations_and_ranks_those_with_a_recent_value(node, visit):
    page = visit(node.url)
    shows(card(page, "In view"), "4 stations 12.0 °C median .* 1 with no recent value 1 station cannot be shown")
    shows(ranking(page, "Highest"), f"^Rome 25.0 °C Ghent 12.0 °C {MARKUP} -3.0 °C$")
    shows(ranking(page, "Lowest"), f"^{MARKUP} -3.0 °C")
    assert page.locator("main img").count() == 0
    shows(page.get_by_role("group", name="Legend"), "^Temperature, °C 0 5 10 15 20 25 no recent value$")
    link(page, "US").click()
    shows(ranking(page, "Highest"), "^Rome 77.0 °F")
    shows(page.get_by_role("group", name="Legend"), "^Temperature, °F 30 40 50 60 70 ")
    urls = page.evaluate("performance.getEntriesByType('resource').map(({ name }) => name)")
    assert all(url.startswith(node.url) for url in urls)


def test_stations_lie_at_their_positions_in_their_colours_with_an_arrow_downwind(node, visit):
    page = visit(f"{node.url}/#/?view=52,9,4")
    shows(ranking(page, "Highest"), "^Rome")
    eventually(lambda: WARMEST in colours(page, *pixel_of(page, 41.9, 12.5)))
    assert COLDEST in colours(page, *pixel_of(page, 59.9, 10.75))
    sea, land = (0xE3, 0xE9, 0xF0), (0xFB, 0xFB, 0xF8)
    eventually(lambda: land in colours(page, *pixel_of(page, 47, 2)))
    assert sea in colours(page, *pixel_of(page, 56, 3))

    x, y = pixel_of(page, 51.05, 3.72)
    darkest = [min(map(sum, colours(page, x + side, y, 8, 4))) for side in (-28, 28)]
    assert darkest[1] < 450 < darkest[0], "a west wind's arrow points east"


def test_the_mouse_points_pans_zooms_and_opens_a_station(node, visit):
    page = visit(f"{node.url}/#/?view=52,9,4")
    shows(card(page, "In view"), "4 stations")
    x, y = map(round, pixel_of(page, 51.05, 3.72))
    page.mouse.move(x, y)
    shows(page.locator(".tip"), "^Ghent Temperature 12.0 °C Wind 15.0 m/s from W")

    def drag():
        page.mouse.down()
        page.mouse.move(x + 100, y + 50)
        page.mouse.up()

    moves(page, drag)
    assert pixel_of(page, 51.05, 3.72) == pytest.approx((x + 100, y + 50), abs=2)
    for zoom in (5, 6):
        assert moves(page, lambda: page.mouse.wheel(0, -240))[2] == zoom
    assert pixel_of(page, 51.05, 3.72) == pytest.approx((x + 100, y + 50), abs=5), "it zooms about the pointer"
    shows(card(page, "In view"), "^In view 1 station 12.0 °C")

    view = view_of(page)
    page.mouse.click(x + 100, y + 50)
    page.get_by_role("heading", name="Ghent", exact=True).wait_for()
    page.go_back()
    shows(card(page, "In view"), "^In view 1 station ")
    assert view_of(page) == view
    page.get_by_role("button", name="Show all stations").click()
    shows(card(page, "In view"), "4 stations")
    assert view_of(page) is None


def test_the_keyboard_pans_zooms_and_opens_the_station_at_the_centre(node, visit):
    page = visit(f"{node.url}/#/?view=41.9,12.5,6")
    shows(card(page, "In view"), "1 station ")
    surface = page.get_by_role("application")
    assert moves(page, lambda: surface.press("ArrowRight"))[1] > 12.5
    assert moves(page, lambda: surface.press("ArrowLeft"))[1] == pytest.approx(12.5, abs=0.01)
    assert moves(page, lambda: surface.press("+"))[2] == 7
    shows(page.locator(".tip"), "^Rome")
    surface.press("Enter")
    page.get_by_role("heading", name="Rome", exact=True).wait_for()


def test_fingers_pan_pinch_and_tap_on_a_phone(node, visit):
    page = visit(f"{node.url}/#/?view=41.9,12.5,5", **PHONE)
    shows(ranking(page, "Highest"), "^Rome")
    fits_the_screen(page)
    x, y = pixel_of(page, 41.9, 12.5)
    screen = page.context.new_cdp_session(page)

    def touch(start, end):
        for kind, fingers in [("touchStart", start), ("touchMove", end), ("touchEnd", [])]:
            points = [{"id": finger, "x": x + right, "y": y} for finger, right in enumerate(fingers)]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    assert moves(page, lambda: touch([-40, 40], [-80, 80])) == pytest.approx([41.9, 12.5, 6], abs=0.03)
    moves(page, lambda: touch([0], [60]))
    assert pixel_of(page, 41.9, 12.5) == pytest.approx((x + 60, y), abs=2)
    page.touchscreen.tap(x + 60, y)
    page.get_by_role("heading", name="Rome", exact=True).wait_for()


def test_it_steps_back_through_time(node, visit):
    page = visit(f"{node.url}/#/?view=52,9,4")
    shows(ranking(page, "Highest"), "^Rome 25.0 °C")
    at = datetime.fromtimestamp((now() - 2.5 * HOUR) / 1000, UTC)
    page.get_by_label("Time shown").fill(at.strftime("%Y-%m-%dT%H:%M"))
    shows(ranking(page, "Highest"), "^Rome 28.0 °C")

    def shown():
        return datetime.fromisoformat(parse_qs(page.evaluate("location.hash"))["at"][0])

    hour = at.replace(minute=0, second=0, microsecond=0)
    page.get_by_role("button", name="An hour later").click()
    eventually(lambda: (shown() - hour).total_seconds() == 3600)
    page.get_by_role("button", name="An hour earlier").click()
    eventually(lambda: shown() == hour)
    page.get_by_role("slider").fill("-30")
    shows(card(page, "In view"), "No station has a value of “Temperature” for this time")
    page.get_by_role("button", name="Live").click()
    shows(ranking(page, "Highest"), "^Rome 25.0 °C")


def test_rain_is_a_days_total_from_amounts_or_a_counter(node, visit):
    page = visit(node.url)
    page.get_by_label("Colour by").select_option(label="Rain in 24 hours")
    shows(ranking(page, "Highest"), "^Rome 7.0 mm Ghent 3.5 mm$")


def test_a_network_too_large_to_fetch_whole_is_fetched_where_the_map_looks(node, visit):
    page = visit(f"{node.url}/#/cluster")
    # The node is asked for two stations at most, which makes this network a large one.
    page.route(re.compile("limit=30000"), lambda route: route.continue_(url=route.request.url.replace("=30000", "=2")))
    page.goto(f"{node.url}/#/?view=48,9,3")
    shows(card(page, "In view"), "2 stations .* Zoom in to see the rest")
    page.goto(f"{node.url}/#/?view=41.9,12.5,6")
    shows(card(page, "In view"), "^In view 1 station 25.0 °C median (?!.*Zoom in)")


def test_it_follows_a_network_as_it_appears_across_180_degrees_and_at_a_pole(cluster, visit):
    node = cluster.start_node()
    page = visit(node.url)
    card(page, "No stations yet").wait_for()
    for station, latitude, longitude, temperature in [("suva", -18.1, 178.4, 27), ("apia", -13.8, -171.8, 29)]:
        place(node, station, latitude, longitude)
        node.record([{"station": station, "time": now(), "temperature": temperature}])
    shows(ranking(page, "Highest"), "^Station apia 29.0 °C Station suva 27.0 °C$")
    _, longitude, zoom = moves(page, page.get_by_role("button", name="Zoom out").click)
    assert longitude == pytest.approx(-176.7, abs=0.1) and zoom > 4

    place(node, "pole", -90, 0)
    node.record([{"station": "pole", "time": now(), "temperature": -50}])
    page.get_by_role("button", name="Show all stations").click()
    shows(ranking(page, "Lowest"), "^Station pole -50.0 °C Station suva 27.0 °C Station apia")


def test_imported_history_opens_at_its_last_readings(cluster, visit):
    node = cluster.start_node()
    place(node, "old", 51, 4)
    node.record([{"station": "old", "time": f"2022-09-15T{hour}:00:00Z", "temperature": hour} for hour in (10, 11, 12)])
    page = visit(node.url)
    shows(card(page, "In view"), "12.0 °C median .* the last ones, of Sep 15, 2022, 12:00")
    page.get_by_role("button", name="An hour earlier").click()
    shows(card(page, "In view"), "11.0 °C median")
    page.get_by_role("button", name="Latest").click()
    shows(card(page, "In view"), "12.0 °C median")


def test_a_killed_nodes_stations_change_hands(cluster, visit):
    survivor, victim = cluster.start_nodes(2)
    cluster.fog(survivor.url, "--stations", "20", "--count", "1").succeeds()
    stations = survivor.call("GET", "/v1/stations")["stations"]
    lost = [station for station in stations if station["node"] == victim.address]
    position = lost[0]["latitude"], lost[0]["longitude"]
    page = visit(f"{survivor.url}/#/?view={position[0]},{position[1]},4", expected="503")
    page.get_by_label("Colour by").select_option(label="Owning node")
    shares = ranking(page, "Stations by node")
    shows(shares, f"^A {survivor.address} {20 - len(lost)} B {victim.address} {len(lost)}$")
    page.goto(f"{survivor.url}/#/?by=node&view={position[0]},{position[1]},9")
    eventually(lambda: (0xF7, 0xB6, 0x46) in colours(page, *pixel_of(page, *position)))
    victim.kill()
    eventually(lambda: (0x6C, 0xB2, 0xF7) in colours(page, *pixel_of(page, *position)))
    page.get_by_role("button", name="Show all stations").click()
    shows(shares, f"^A {survivor.address} 20$")


@pytest.fixture
def tile_server():
    """Serves green tiles on loopback. It gives its origin, and the paths that it was asked for."""
    tile = io.BytesIO()
    Image.new("RGB", (256, 256), (0, 160, 0)).save(tile, "png")
    paths = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.send_response(200)
            self.send_header("content-type", "image/png")
            self.end_headers()
            self.wfile.write(tile.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}", paths
        server.shutdown()


def test_a_base_map_comes_from_the_named_server_and_its_key_needs_a_token(tile_server, cluster, visit):
    origin, paths = tile_server
    token = "admin-token-for-the-test"
    cluster.flags = ("--token", token)
    node = cluster.start_node("--map-tiles", origin + "/{z}/{x}/{y}.png?key=k3y", "--map-credit", "© <Tiles>")
    assert fetch(f"{node.url}/").headers["content-security-policy"].endswith(f"img-src 'self' {origin}")
    assert fetch(f"{node.url}/dashboard/map.json").status == 401
    place(node, "ghent", 51.05, 3.72)

    page = visit(f"{node.url}/#/?view=51.05,3.72,10", expected="401")
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")
    shows(page.locator(".corner"), "© <Tiles>$")
    eventually(lambda: all(green > red + 60 for red, green, _ in colours(page, *pixel_of(page, 51.1, 3.8))))
    assert "/10/522/342.png?key=k3y" in paths
    assert all(re.fullmatch(r"/10/52\d/34\d\.png\?key=k3y", path) for path in paths)
