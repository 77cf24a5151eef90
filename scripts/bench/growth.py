"""How KillrWeather's costs change with the number of stations, the length of history and time under load."""

import http.client
import random
import sqlite3
import statistics
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from typing import NamedTuple

from airports import Airports
from compare import CONNECTIONS, NO_FEED, STATIONS
from load import Figure, percentile, post, post_all, wrk
from servers import KillrWeather, epoch, fetch

TYPES = {"temperature": 15, "dewpoint": 8, "pressure": 1013, "humidity": 70, "windspeed": 9}
LINES = 5000
# Each station's values wander through this many steps, and then round again.
STEPS = 12
QUERIES = 1000


class Network:
    """Stations that all report each minute, five readings each: the order that is hardest on a cache."""

    def __init__(self, stations: int) -> None:
        rng = random.Random(stations)
        self.stations = stations
        self.minute = 0
        self.templates: list[list[bytes]] = []
        drift = [[0.0] * len(TYPES) for _ in range(stations)]
        for _ in range(STEPS):
            drift = [[value + rng.gauss(0, 0.2) for value in values] for values in drift]
            lines = [self.line(station, values) for station, values in enumerate(drift)]
            self.templates.append([b"".join(lines[at : at + LINES]) for at in range(0, stations, LINES)])

    @staticmethod
    def line(station: int, drift: list[float]) -> bytes:
        fields = ",".join(f"{name}={usual + off:.1f}" for (name, usual), off in zip(TYPES.items(), drift, strict=True))
        return f"weather,station={station} {fields} @\n".encode()

    def bodies(self, minutes: int) -> Iterator[bytes]:
        for _ in range(minutes):
            self.minute += 1
            for template in self.templates[self.minute % STEPS]:
                yield template.replace(b"@", b"%d" % (epoch(2020) + 60 * self.minute))


def query_times(cluster: KillrWeather, network: Network) -> list[float]:
    """The all-time mean of stations picked at random, one at a time. It also checks that nothing is missing."""
    times = []
    for station in random.Random(1).sample(range(network.stations), QUERIES):
        began = time.perf_counter()
        count = cluster.get(f"/weather/{station}?type=temperature&function=average")["readings"]
        times.append(time.perf_counter() - began)
        if count != network.minute:
            raise SystemExit(f"station {station} has {count} temperatures, not {network.minute}")
    return times


def failover_seconds(cluster: KillrWeather, network: Network) -> float:
    """From kill -9 of a node until a write to stations of every shard is acknowledged."""
    bodies = list(network.bodies(1))
    with closing(http.client.HTTPConnection("127.0.0.1", cluster.ports[0], timeout=60)) as connection:
        cluster.processes[-1].kill()
        began = time.perf_counter()
        post(connection, bodies[0])
        waited = time.perf_counter() - began
        for body in bodies[1:]:
            post(connection, body)
    return waited


class Size(NamedTuple):
    stations: int
    readings: int
    cache: str


class Costs(NamedTuple):
    bulk_rate: float
    bulk_p99: float
    cpu_micros: float
    single_rate: float
    single_p99: float
    query: float
    query_p99: float
    cache_mib: float
    process_mib: float
    failover: float
    restart: float

    def __str__(self) -> str:
        return (
            f"{Figure(self.bulk_rate, self.bulk_p99)} | {self.cpu_micros:.2f} µs "
            f"| {Figure(self.single_rate, self.single_p99)} "
            f"| {self.query * 1000:.1f} ms, {self.query_p99 * 1000:.1f} ms "
            f"| {self.cache_mib:.0f}, {self.process_mib:.0f} MiB | {self.failover:.1f} s | {self.restart:.1f} s"
        )


def grow(size: Size) -> Costs:
    network = Network(size.stations)
    bodies = network.bodies(size.readings // (size.stations * len(TYPES)))
    with (
        KillrWeather(3, processes=3, flags=[*NO_FEED, "--cache", size.cache]) as cluster,
        ThreadPoolExecutor(1) as pool,
    ):
        load, cached = pool.submit(post_all, cluster.ports[0], bodies, size.readings), 0.0
        while not load.done():
            wait([load], timeout=0.25)
            cached = max(cached, *cluster.metric("cache_bytes"))
        bulk, cpu, peak = load.result(), cluster.cpu_seconds(), max(cluster.peak_mib())
        failover = failover_seconds(cluster, network)
        cluster.kill()
        began = time.perf_counter()
        cluster.start()
        restart = time.perf_counter() - began
        times = query_times(cluster, network)
        singles = wrk(f"http://127.0.0.1:{cluster.ports[0]}", CONNECTIONS, 8, "classic", str(size.stations))
    writes = (bulk.rate, bulk.p99, cpu / size.readings * 1e6, singles.rate, singles.p99)
    return Costs(*writes, statistics.median(times), percentile(times, 0.99), cached / 2**20, peak, failover, restart)


def run(sizes: list[Size], rounds: int) -> None:
    """The sizes take turns, so that a slow minute of the machine falls on all."""
    runs: dict[Size, list[Costs]] = {size: [] for size in sizes}
    for _ in range(rounds):
        for size, costs in runs.items():
            costs.append(grow(size))
            print(f"  {size}: {costs[-1]}", file=sys.stderr)
    print(
        "| stations | readings | cache | bulk, p99 | CPU a reading | single, p99 | query, p99 "
        "| peak cache, process | failover | restart |"
    )
    print("|---" * 10 + "|")
    for size, costs in runs.items():
        medians = Costs(*map(statistics.median, zip(*costs, strict=True)))
        print(f"| {size.stations:,} | {size.readings // 1_000_000}M | {size.cache} | {medians} |")


def trickle(airports: Airports) -> None:
    for name, lines, flags in [("bulk", 5000, []), ("trickle", 100, ["--checkpoint-interval", "10ms"])]:
        with KillrWeather(1, flags=[*NO_FEED, *flags]) as node:
            for body in airports.bodies(lines):
                fetch(node.ports[0], "/write?precision=s", body)
            checkpoints = node.metric("checkpoints_total")[0]
            node.wait_for_checks()
            node.stop()
            size = node.stored_bytes() / airports.distinct
            print(f"{name}: {size:.3f} bytes a reading, after {checkpoints:.0f} checkpoints")


def soak(seconds: int) -> None:
    with KillrWeather(3, processes=3, flags=NO_FEED) as cluster, ThreadPoolExecutor(1) as pool:
        members = cluster.metric("incarnation")
        load = pool.submit(wrk, f"http://127.0.0.1:{cluster.ports[0]}", CONNECTIONS, seconds, "classic", str(STATIONS))
        sizes = []
        while not load.done():
            time.sleep(2)
            with closing(sqlite3.connect(f"file:{cluster.data}/weather.db?mode=ro", uri=True)) as store:
                sizes.append(store.execute("SELECT total(length(entries)) FROM log").fetchone()[0] / 2**20)
        result = load.result()
        if cluster.metric("incarnation") != members:
            raise SystemExit("a node lost its lease")
        if (stored := cluster.count()) < result.count:
            raise SystemExit(f"{result.count} readings were acknowledged and {stored} are stored")
        first, second = sizes[: len(sizes) // 2], sizes[len(sizes) // 2 :]
        print(
            f"{seconds} s at {Figure.of([result])}: no request failed and no lease was lost; the log reached "
            f"{max(first):.1f} MiB in the first half and {max(second):.1f} MiB in the second; "
            f"peak memory {max(cluster.peak_mib()):.0f} MiB a process"
        )
