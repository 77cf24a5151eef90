"""Questions about all stations: beside VictoriaMetrics, and at growing sizes."""

import random
import statistics
import time
from collections.abc import Iterator

from load import post_all
from servers import DAY, KillrWeather, Server, VictoriaMetrics, epoch, fetch, query

START = epoch(2024)
HOUR = 3600
LINES_A_REQUEST = 5000
TOP = 10
COMPARED_STATIONS = 20_000


class Network:
    """Stations with hourly temperatures, and the right answers about them."""

    def __init__(self, stations: int, hours: int) -> None:
        chance = random.Random(1)
        self.offsets = [chance.randrange(-200, 250) for _ in range(stations)]
        self.hours = hours

    def value(self, station: int, hour: int) -> float:
        return (self.offsets[station] + 8 * abs((hour + station) % 24 - 12)) / 10

    def load(self, server: Server) -> None:
        def bodies() -> Iterator[bytes]:
            for hour in range(self.hours):
                for first in range(0, len(self.offsets), LINES_A_REQUEST):
                    some = range(first, min(first + LINES_A_REQUEST, len(self.offsets)))
                    at = START + hour * HOUR
                    yield "".join(
                        f"weather,station={n} temperature={self.value(n, hour)} {at}\n" for n in some
                    ).encode()

        post_all(server.ports[0], bodies(), len(self.offsets) * self.hours)
        server.settle()

    def highest(self, hours: range) -> list[float]:
        highs = (max(self.value(station, hour) for hour in hours) for station in range(len(self.offsets)))
        return sorted(highs, reverse=True)[:TOP]


def milliseconds(server: Server, path: str, rounds: int) -> float:
    """The median time that one client waits."""
    waits = []
    for _ in range(rounds):
        began = time.perf_counter()
        fetch(server.ports[0], path)
        waits.append(time.perf_counter() - began)
    return statistics.median(waits) * 1000


def check(name: str, answer: list[float], expected: list[float]) -> None:
    if sorted(answer, reverse=True) != expected:
        raise SystemExit(f"{name} answered {answer}, not {expected}")


def ours(network: Network, rounds: int, checked: bool) -> tuple[float, float]:
    now = query("/v1/network/current", type="temperature", sort="-temperature", limit=TOP)
    day = f"/v1/network/summary?type=temperature&per=station&top={TOP}&fields=max&from={START}&to={START + DAY}"
    with KillrWeather(3, flags=["--feed-retention", "0s", "--quality", "on" if checked else "off"]) as server:
        network.load(server)
        if checked:
            server.wait_for_checks()
        warmest = [station["readings"]["temperature"]["value"] for station in server.get(now)["stations"]]
        check(server.name, warmest, network.highest(range(network.hours - 1, network.hours)))
        highs = [station["buckets"][0]["max"] for station in server.get(day)["stations"]]
        check(server.name, highs, network.highest(range(min(24, network.hours))))
        waits = milliseconds(server, now, rounds), milliseconds(server, day, rounds)
        peak = server.peak_mib()[0]
        server.stop()
        server.start()
        cold = milliseconds(server, now, 1), milliseconds(server, day, 1)
    figures = " | ".join(f"{wait:,.1f} ms" for wait in (*waits, *cold))
    print(f"| {len(network.offsets):,} | {network.hours} | {figures} | {peak:.0f} MiB |", flush=True)
    return waits


def victoria(network: Network, rounds: int) -> tuple[float, float]:
    last = START + (network.hours - 1) * HOUR
    now = query("/api/v1/query", query=f"topk({TOP}, last_over_time(weather_temperature[1h]))", time=last)
    day = query("/api/v1/query", query=f"topk({TOP}, max_over_time(weather_temperature[1d]))", time=START + DAY - 1)
    with VictoriaMetrics() as server:
        network.load(server)
        for path, hours in ((now, range(network.hours - 1, network.hours)), (day, range(24))):
            answer = [float(result["value"][1]) for result in server.get(path)["data"]["result"]]
            check(server.name, answer, network.highest(hours))
        return milliseconds(server, now, rounds), milliseconds(server, day, rounds)


def run(sizes: list[tuple[int, int]], rounds: int) -> None:
    print(
        "| stations | readings each | ten warmest now | ten highest of a day | each, first after a restart | | peak |"
    )
    print("|---|---|---|---|---|---|---|")
    for stations, hours in sizes:
        network = Network(stations, hours)
        # Waiting for the first checks of the larger sizes would take most of the run.
        waits = ours(network, rounds, checked=stations <= COMPARED_STATIONS)
        if stations == COMPARED_STATIONS:
            pairs = zip(victoria(network, rounds), waits, strict=True)
            figures = " | ".join(f"{theirs:.1f} ms: {theirs / own:.1f}×" for theirs, own in pairs)
            print(
                f"| VictoriaMetrics {VictoriaMetrics.version()}, {stations:,} | {hours} | {figures} | | | |", flush=True
            )
