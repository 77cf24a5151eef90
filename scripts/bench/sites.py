"""A harbour that pushes to a centre over loopback: bytes, the time to catch up, and the lag."""

import http.client
import re
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager

from airports import Airports
from load import percentile, post, post_all
from servers import KillrWeather, fetch

STATIONS = 10
ROUNDS = 100


@contextmanager
def measured(harbour: KillrWeather, work: str) -> Iterator[None]:
    """Prints what the link carries until it has caught up."""

    def carried() -> tuple[float, float]:
        text = fetch(harbour.ports[0], "/metrics").decode()
        totals = dict(re.findall(r"^killrweather_site_link_(\w+)_total\S+ (\S+)", text, re.MULTILINE))
        return float(totals["readings"]), float(totals["sent_bytes"]) + float(totals["received_bytes"])

    before = carried() if harbour.processes else (0, 0)
    began = time.monotonic()
    yield
    while not harbour.get("/v1/sites")["links"][0]["caughtUp"]:
        pass
    took = time.monotonic() - began
    readings, size = (now - then for now, then in zip(carried(), before, strict=True))
    print(f"{work}: {readings:,.0f} readings in {took:.1f} s, at {size / readings:.2f} bytes each", flush=True)


def upload(station: int, turn: int) -> bytes:
    values = f"temperature={turn % 90 / 10},humidity={40 + turn % 50},pressure={1000 + turn % 30}"
    return f"w,station=live{station} {values},windspeed={turn % 7},winddirection={turn * 7 % 360} {turn + 1}".encode()


def run(airports: Airports) -> None:
    with KillrWeather(1, flags=["--site", "centre"]) as centre, KillrWeather(1, flags=["--site", "harbour"]) as harbour:
        post_all(harbour.ports[0], airports.bodies(5000), airports.sent)
        harbour.wait_for_checks()
        harbour.stop()
        harbour.flags += ["--sync-with", f"http://127.0.0.1:{centre.ports[0]}"]
        with measured(harbour, "a new link copies the five airports"):
            harbour.start()
        if centre.count() != harbour.count():
            raise SystemExit(f"the centre has {centre.count()} of {harbour.count()} temperatures")
        centre.wait_for_checks()

        connection, lags = http.client.HTTPConnection("127.0.0.1", harbour.ports[0], timeout=60), list[float]()
        with measured(harbour, "following single uploads of five readings"):
            for turn in range(ROUNDS):
                post(connection, upload(0, turn))
                began = time.monotonic()
                while centre.get("/weather/live0?type=temperature&function=average")["readings"] <= turn:
                    time.sleep(0.002)
                lags.append(time.monotonic() - began)
                # So that uploads meet the link at every point of its round.
                time.sleep(turn % 10 / 40)
        print(f"lag: median {statistics.median(lags) * 1000:.0f} ms, longest {percentile(lags, 1) * 1000:.0f} ms")
        with measured(harbour, f"following {STATIONS} stations that upload without pause"):
            for turn in range(ROUNDS, 10 * ROUNDS):
                for station in range(STATIONS):
                    post(connection, upload(station, turn))
