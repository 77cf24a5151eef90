"""Gives KillrWeather, VictoriaMetrics and InfluxDB the same work, checks their answers, and prints a table."""

import math
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

from airports import Airports
from load import Figure, Run, post_all, wrk
from servers import DAY, InfluxDB, KillrWeather, Server, VictoriaMetrics, epoch, postgres

CONNECTIONS = 64
STATIONS = 1000
YEAR = 2010
NO_FEED = ["--feed-retention", "0s"]

Starter = Callable[[], AbstractContextManager[Server]]


@dataclass
class Plan:
    rounds: int
    seconds: int


@contextmanager
def on_postgres() -> Iterator[Server]:
    with postgres() as url, KillrWeather(3, processes=3, store=url) as cluster:
        yield cluster


def single_readings(starters: dict[str, Starter], plan: Plan) -> tuple[dict[str, Figure], dict[str, float]]:
    """Each one's rate and peak memory. They take turns, so that a slow minute of the machine falls on all."""
    runs: dict[str, list[Run]] = defaultdict(list)
    peaks: dict[str, list[float]] = defaultdict(list)
    for _ in range(plan.rounds):
        for name, start in starters.items():
            with start() as server:
                run = wrk(
                    f"http://127.0.0.1:{server.ports[0]}", CONNECTIONS, plan.seconds, server.protocol, str(STATIONS)
                )
                peaks[name].append(sum(server.peak_mib()))
                server.settle()
                # Requests that were under way when wrk stopped may have been stored too.
                if not run.count <= (stored := server.count()) <= run.count + CONNECTIONS:
                    raise SystemExit(f"{name} acknowledged {run.count} readings and has {stored}")
                runs[name].append(run)
                print(f"  single readings, {name}: {Figure.of([run])}", file=sys.stderr)
    return {name: Figure.of(runs[name]) for name in runs}, {name: statistics.median(peaks[name]) for name in peaks}


def bulk(starters: dict[str, Starter], airports: Airports, plan: Plan) -> dict[str, Figure]:
    bodies = airports.bodies(5000)
    runs: dict[str, list[Run]] = defaultdict(list)
    for _ in range(plan.rounds):
        for name, start in starters.items():
            with start() as server:
                runs[name].append(post_all(server.ports[0], bodies, airports.sent))
                server.settle()
                if (stored := server.count()) != len(airports.temperatures):
                    raise SystemExit(f"{name} has {stored} temperatures, not {len(airports.temperatures)}")
                print(f"  bulk, {name}: {Figure.of(runs[name][-1:])}", file=sys.stderr)
    return {name: Figure.of(runs[name]) for name in runs}


def expected_means(airports: Airports, year: int | None) -> list[float]:
    groups: dict[int, list[float]] = defaultdict(list)
    for (station, time), value in airports.temperatures.items():
        if station == airports.first_station and (not year or epoch(year) <= time < epoch(year + 1)):
            groups[time // DAY if year else 0].append(value)
    return [statistics.fmean(groups[day]) for day in sorted(groups)]


def at_rest(server: Server, airports: Airports, plan: Plan) -> tuple[float, Figure, Figure]:
    """After the bulk load and a clean stop: bytes a reading, then the all-time mean and the daily means."""
    post_all(server.ports[0], airports.bodies(5000), airports.sent)
    server.settle()
    server.stop()
    size = server.stored_bytes() / airports.distinct
    server.start()

    def ask(year: int | None) -> Figure:
        path = server.means_path(airports.first_station, year)
        answer, expected = server.means(server.get(path)), expected_means(airports, year)
        if len(answer) != len(expected) or not all(
            math.isclose(a, b, abs_tol=1e-6) for a, b in zip(answer, expected, strict=True)
        ):
            raise SystemExit(f"{server.name} gives wrong means for {path}")
        seconds = max(1, plan.seconds // 3)
        nodes = [
            Figure.of([wrk(f"http://127.0.0.1:{port}{path}", 8, seconds) for _ in range(plan.rounds)])
            for port in server.ports
        ]
        print(f"  {path}, {server.name}: {'; '.join(map(str, nodes))}", file=sys.stderr)
        return Figure(statistics.fmean(node.rate for node in nodes), statistics.fmean(node.p99 for node in nodes))

    return size, ask(None), ask(YEAR)


def ratio(times: float) -> str:
    return f"{times:.2f}×" if times < 10 else f"{times:.0f}×"


def run(airports: Airports, plan: Plan) -> None:
    victoria, influx = VictoriaMetrics.name, InfluxDB.name
    clusters: dict[str, Starter] = {
        "three nodes": lambda: KillrWeather(3),
        "three processes on SQLite": lambda: KillrWeather(3, processes=3),
        "three processes on PostgreSQL": on_postgres,
    }
    ours: dict[str, Starter] = {"one node": lambda: KillrWeather(1), **clusters}
    # VictoriaMetrics runs between the two that it is chiefly compared with, since the machine's speed drifts.
    turns: dict[str, Starter] = {"one node": ours["one node"], victoria: VictoriaMetrics, **clusters, influx: InfluxDB}
    singles, peaks = single_readings(turns, plan)
    bulks = bulk({**clusters, victoria: lambda: VictoriaMetrics(deduplicate=True), influx: InfluxDB}, airports, plan)
    sizes, all_time, daily = {}, {}, {}
    resting: list[Starter] = [
        lambda: KillrWeather(3, flags=NO_FEED),
        lambda: VictoriaMetrics(deduplicate=True),
        InfluxDB,
    ]
    for start in resting:
        with start() as server:
            sizes[server.name], all_time[server.name], daily[server.name] = at_rest(server, airports, plan)

    def row(work: str, figures: dict[str, Figure], name: str) -> None:
        ratios = " | ".join(ratio(figures[name].rate / figures[peer].rate) for peer in (victoria, influx))
        print(f"| {work} | {figures[name]} | {figures[victoria]} | {figures[influx]} | {ratios} |")

    print(f"| work (rate, p99) | KillrWeather | {victoria} | {influx} | to {victoria} | to {influx} |")
    print("|---|---|---|---|---|---|")
    for name in ours:
        row(f"one reading a request, {name}", singles, name)
    for name in clusters:
        row(f"bulk readings, {name}", bulks, name)
    row("all-time mean", all_time, KillrWeather.name)
    row("daily means for a year", daily, KillrWeather.name)
    print(f"| bytes a reading | {' | '.join(f'{size:.2f}' for size in sizes.values())} | | |")
    print(f"| peak memory | {' | '.join(f'{peaks[name]:.0f} MiB' for name in ('three nodes', victoria, influx))} | | |")
