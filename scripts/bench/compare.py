"""Gives KillrWeather, VictoriaMetrics and InfluxDB the same work, checks their answers, and prints a table."""

import math
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import usage
from airports import Airports
from load import Figure, Run, post_all, wrk
from owners import stations_by_port
from postgres import OnPostgres
from servers import DAY, InfluxDB, KillrWeather, Server, VictoriaMetrics, epoch

CONNECTIONS = 64
MANY_CONNECTIONS = 1000
STATIONS = 1000
YEAR = 2010
NO_FEED = ["--feed-retention", "0s"]
PEERS = (VictoriaMetrics.name, InfluxDB.name)

Starter = Callable[[], Server]


class Setup(NamedTuple):
    title: str
    start: Starter


SETUPS = {
    "one": Setup("one node", lambda: KillrWeather(1)),
    "three": Setup("three nodes", lambda: KillrWeather(3)),
    "sqlite": Setup("three processes on SQLite", lambda: KillrWeather(3, processes=3)),
    "postgres": Setup("three processes on PostgreSQL", OnPostgres),
}


class Writes(NamedTuple):
    """A load of one new temperature a request, and the setups that are given it."""

    title: str
    setups: Sequence[str]
    connections: int = CONNECTIONS
    to_owners: bool = False
    uploads: bool = False


WRITES = {
    "single": Writes("one reading a request", list(SETUPS)),
    "owners": Writes("one reading a request, 63 connections to the owners", ["three", "postgres"], to_owners=True),
    "connections": Writes("one reading a request, 1,000 connections", ["one", "three"], MANY_CONNECTIONS),
    "uploads": Writes("a new connection for each upload of five readings", ["one", "three"], uploads=True),
}
PARTS = [*WRITES, "bulk", "queries"]


@dataclass
class Plan:
    rounds: int
    seconds: int


class Trial(NamedTuple):
    run: Run
    # Processor time for each write: the server's, and wrk's.
    server_micros: float
    client_micros: float
    peak_mib: float


class Result(NamedTuple):
    rate: float
    text: str

    @staticmethod
    def of(figure: Figure) -> "Result":
        return Result(figure.rate, str(figure))

    @staticmethod
    def of_trials(trials: Sequence[Trial]) -> "Result":
        figure = Figure.of([trial.run for trial in trials])
        micros = statistics.median(trial.server_micros for trial in trials)
        return Result(figure.rate, f"{figure}, {micros:.0f} µs")


def write(server: Server, writes: Writes, seconds: int) -> Trial:
    arguments = [server.upload_protocol if writes.uploads else server.protocol, str(STATIONS)]
    owners = stations_by_port(server, STATIONS) if writes.to_owners else {}
    arguments += [",".join(map(str, [port, *stations])) for port, stations in owners.items()]
    url = f"http://127.0.0.1:{server.ports[0]}"
    server_before, client_before = server.cpu_seconds(), usage.ended_children_cpu_seconds()
    # A thread of wrk talks to one address. They share the connections, rounded down.
    run = wrk(url, writes.connections, seconds, *arguments, threads=len(owners) or 1)
    spent = server.cpu_seconds() - server_before, usage.ended_children_cpu_seconds() - client_before
    trial = Trial(run, spent[0] / run.count * 1e6, spent[1] / run.count * 1e6, sum(server.peak_mib()))
    if owners and isinstance(server, KillrWeather) and any(server.metric("forwards_total")):
        raise SystemExit("some writes did not go to their station's owner")
    server.settle()
    # Requests that were under way when wrk stopped may have been stored too.
    if not run.count <= (stored := server.count()) <= run.count + writes.connections:
        raise SystemExit(f"{server.name} acknowledged {run.count} temperatures and has {stored}")
    return trial


def peers_load(writes: Writes) -> str:
    """A peer is one node, and so owns every station already."""
    return (WRITES["single"] if writes.to_owners else writes).title


def small_writes(loads: Sequence[Writes], setups: Sequence[str], plan: Plan) -> dict[tuple[str, str], list[Trial]]:
    """By the titles of load and server. They take turns, so that a slow minute of the machine falls on all."""
    turns: dict[tuple[str, str], tuple[Writes, Starter]] = {}
    for writes in loads:
        ours = [SETUPS[name] for name in writes.setups if name in setups]
        # VictoriaMetrics runs between the two that it is chiefly compared with, since the machine's speed drifts.
        order = [*ours[:1], Setup(PEERS[0], VictoriaMetrics), *ours[1:], Setup(PEERS[1], InfluxDB)]
        for setup in order if ours else []:
            if setup in ours:
                turns[writes.title, setup.title] = writes, setup.start
            else:
                turns[peers_load(writes), setup.title] = writes._replace(to_owners=False), setup.start
    trials: dict[tuple[str, str], list[Trial]] = defaultdict(list)
    for _ in range(plan.rounds):
        for titles, (writes, start) in turns.items():
            with start() as server:
                trials[titles].append(trial := write(server, writes, plan.seconds))
            print(
                f"  {', '.join(titles)}: {Result.of_trials([trial]).text}; wrk {trial.client_micros:.0f} µs",
                file=sys.stderr,
            )
    return trials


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
    if isinstance(server, KillrWeather):
        # The flags take room too.
        server.wait_for_checks()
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


def row(work: str, ours: Result, peers: Sequence[Result]) -> str:
    cells = [work, ours.text, *(peer.text for peer in peers), *(ratio(ours.rate / peer.rate) for peer in peers)]
    return f"| {' | '.join(cells)} |"


def write_rows(loads: Sequence[Writes], setups: Sequence[str], plan: Plan) -> list[str]:
    trials = small_writes(loads, setups, plan)
    rows = []
    for writes in loads:
        for title in (SETUPS[name].title for name in writes.setups if name in setups):
            peers = [Result.of_trials(trials[peers_load(writes), peer]) for peer in PEERS]
            rows.append(row(f"{writes.title}, {title}", Result.of_trials(trials[writes.title, title]), peers))
    for writes in loads:
        compared = [trials.get((writes.title, title), []) for title in (SETUPS["three"].title, *PEERS)]
        if all(compared):
            peaks = (f"{statistics.median(trial.peak_mib for trial in some):.0f} MiB" for some in compared)
            rows.append(f"| peak memory: {writes.title}, three nodes | {' | '.join(peaks)} | | |")
    return rows


def bulk_rows(airports: Airports, setups: Sequence[str], plan: Plan) -> list[str]:
    ours = dict(SETUPS[name] for name in setups if name != "one")
    figures = bulk({**ours, PEERS[0]: lambda: VictoriaMetrics(for_history=True), PEERS[1]: InfluxDB}, airports, plan)
    peers = [Result.of(figures[peer]) for peer in PEERS]
    return [row(f"bulk readings, {title}", Result.of(figures[title]), peers) for title in ours]


def query_rows(airports: Airports, plan: Plan) -> list[str]:
    starters: list[Starter] = [
        lambda: KillrWeather(3, flags=NO_FEED),
        lambda: VictoriaMetrics(for_history=True),
        InfluxDB,
    ]
    sizes, all_time, daily = [], [], []
    for start in starters:
        with start() as server:
            size, mean, means = at_rest(server, airports, plan)
        sizes.append(f"{size:.2f}")
        all_time.append(Result.of(mean))
        daily.append(Result.of(means))
    return [
        row("all-time mean", all_time[0], all_time[1:]),
        row("daily means for a year", daily[0], daily[1:]),
        f"| bytes a reading | {' | '.join(sizes)} | | |",
    ]


def run(airports: Airports, plan: Plan, parts: Sequence[str], setups: Sequence[str]) -> None:
    victoria, influx = PEERS
    print(f"{victoria} {VictoriaMetrics.version()} and {influx} {InfluxDB.version()}")
    print(f"For bulk and queries, {victoria} has {' '.join(VictoriaMetrics.history_flags())}\n", flush=True)
    rows = write_rows([writes for part, writes in WRITES.items() if part in parts], setups, plan)
    rows += bulk_rows(airports, setups, plan) if "bulk" in parts else []
    rows += query_rows(airports, plan) if "queries" in parts else []
    work = "work (rate, p99, the server's processor time a write)"
    print(f"| {work} | KillrWeather | {victoria} | {influx} | to {victoria} | to {influx} |")
    print("|---|---|---|---|---|---|", *rows, sep="\n")
