"""A million stations that each send five readings a minute, to three processes on PostgreSQL. One is killed."""

import json
import os
import shlex
import shutil
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from fleet import PERIOD_SECONDS, TYPES, Fleet, positions
from load import percentile
from map_viewer import MapViewer
from monitor import Monitor, mebibytes
from open_loop import OpenLoop, Outcome
from owners import http_port
from postgres import OnPostgres
from registration import register
from servers import FETCH_ERRORS, fetch, ports_in, query

# Of a fixed length, so that a slow recovery shows in the figures outside it.
FAILOVER_SECONDS = 30
COUNTING_SECONDS = 300

Rows = Iterator[tuple[str, str]]


@dataclass
class Plan:
    stations: int
    seconds: int
    positions: int
    flags: list[str]
    postgres_settings: list[str]
    kills: bool
    restart_after: int | None
    watches_map: bool
    logs: Path | None


class Failure:
    """Kills the coordinator, whose work another node must then take up as well as its shards."""

    def __init__(self, cluster: OnPostgres) -> None:
        self.cluster = cluster
        state = cluster.get("/v1/cluster")
        self.port = next(http_port(one) for one in state["members"] if one["address"] == state["coordinator"])
        self.killed_at: float | None = None
        self.restarted_at: float | None = None

    def run(self, load: OpenLoop, restart_after: int | None) -> None:
        if not load.sleep_until(load.seconds * 2 / 3):
            return
        # Nobody waits for it until the end, so its processor time can still be read.
        os.kill(self.cluster.processes[self.cluster.ports.index(self.port)].pid, signal.SIGKILL)
        self.killed_at = load.now()
        print(f"{self.killed_at:4.0f} s: killed the coordinator", flush=True)
        if restart_after is None or self.killed_at + restart_after >= load.seconds:
            return
        if load.sleep_until(self.killed_at + restart_after):
            log, self.restarted_at = self.cluster.spawn_nodes(), load.now()
            while not ports_in(log) and load.now() < load.seconds and not load.stopped.wait(0.1):
                pass
            load.ports += ports_in(log)
            print(f"{load.now():4.0f} s: its replacement {'is' if ports_in(log) else 'never came'} online", flush=True)


def give_positions(cluster: OnPostgres, stations: int) -> int:
    began, spent = time.monotonic(), cluster.cpu_seconds()
    registered = register(cluster, positions(stations))
    took, spent = time.monotonic() - began, cluster.cpu_seconds() - spent
    print(f"{registered:,} positions took {took:.0f} s, and {spent / stations * 1e6:.0f} µs each of the servers' time")
    return registered


def waits(seconds: Sequence[float]) -> str:
    if not seconds:
        return "no requests"
    p50, p99, longest = (f"{percentile(seconds, share) * 1000:,.0f} ms" for share in (0.5, 0.99, 1))
    return f"p50 {p50}, p99 {p99}, longest {longest}, of {len(seconds):,}"


def is_near(outcome: Outcome, moment: float | None) -> bool:
    return moment is not None and outcome.ended >= moment and outcome.due < moment + FAILOVER_SECONDS


def write_rows(load: OpenLoop, failure: Failure) -> Rows:
    def waits_of(outcomes: Iterator[Outcome]) -> str:
        return waits([one.wait for one in outcomes])

    fleet, outcomes = load.fleet, load.outcomes
    acknowledged = [one for one in outcomes if one.is_acknowledged]
    readings = sum(fleet.stations_in(one.request) for one in acknowledged) * len(TYPES)
    took = max([load.seconds, *(one.ended for one in acknowledged)])
    yield "readings a second", f"{readings / took:,.0f}, of {fleet.stations * len(TYPES) / PERIOD_SECONDS:,.0f} offered"
    yield "requests acknowledged", f"{len(acknowledged):,} of {fleet.requests:,}"
    yield "attempts that failed", load.commonest_failures()
    yield "writes, all", waits_of(iter(outcomes))
    if (killed_at := failure.killed_at) is not None:
        yield "writes outside the failover", waits_of(one for one in outcomes if not is_near(one, killed_at))
        yield "writes before the kill", waits_of(one for one in outcomes if one.ended < killed_at)
        during = (one for one in outcomes if is_near(one, killed_at))
        yield f"writes in the failover: the {FAILOVER_SECONDS} s after the kill", waits_of(during)
        if resumed := [one.ended - killed_at for one in acknowledged if one.due >= killed_at]:
            yield "from the kill until a new write is acknowledged", f"{min(resumed):.1f} s"
    if failure.restarted_at is not None:
        during = (one for one in outcomes if is_near(one, failure.restarted_at))
        yield f"writes in the {FAILOVER_SECONDS} s after the restart", waits_of(during)


def server_rows(monitor: Monitor) -> Rows:
    length = len(monitor.memory)
    for third, name in enumerate(["first", "middle", "last"]):
        if samples := monitor.memory[length * third // 3 : length * (third + 1) // 3]:
            peaks = [max(sizes) for sizes in zip_longest(*samples, fillvalue=0.0)]
            yield f"peak memory, {name} third", f"{mebibytes(peaks)}; together {max(map(sum, samples)):,.0f} MiB"
    yield "share of one core", monitor.spent[-1].shares_since(monitor.spent[0])
    yield "checkpoints", f"{sum(monitor.checkpoints.values()):.0f}"
    yield "leases lost by live nodes", str(monitor.leases_lost())
    yield "stations still to check", monitor.pending()
    yield "database", f"{monitor.cluster.stored_bytes() / 2**20:,.0f} MiB"


def map_rows(viewer: MapViewer) -> Rows:
    shown = f"the last had {viewer.stations_shown():,} stations in {len(viewer.last_reply) / 1e6:.1f} MB"
    yield "map", f"{waits(viewer.spots.seconds)}; {viewer.spots.failures} failed; {shown}"
    yield "map's heartbeat", f"{waits(viewer.heartbeats.seconds)}; {viewer.heartbeats.failures} failed"


def count_stored(load: OpenLoop, data_type: str, search: str, deadline: float) -> int | None:
    path = query("/v1/network/summary", type=data_type, search=search, fields="count", quality="all")
    while time.monotonic() < deadline and load.ports:
        for port in load.ports:
            with suppress(*FETCH_ERRORS):
                return sum(bucket["count"] for bucket in json.loads(fetch(port, path, timeout=20))["buckets"])
        time.sleep(1)
    return None


def audit(load: OpenLoop) -> tuple[bool, str]:
    """Whether just what was acknowledged is stored. It asks in parts, since a question has only 10 s."""
    acknowledged = load.fleet.parts([one.request for one in load.outcomes if one.is_acknowledged])
    sent = load.fleet.parts([one.request for one in load.outcomes if one.was_sent])
    deadline, total, doubtful = time.monotonic() + COUNTING_SECONDS, 0, 0
    for (search, least), (_, most) in zip(acknowledged, sent, strict=True):
        for data_type in TYPES:
            if (stored := count_stored(load, data_type, search, deadline)) is None:
                return False, "UNPROVEN: the nodes gave no count"
            if not least <= stored <= most:
                return False, f"WRONG: stations with {search} have {stored:,} of {data_type}, of {least:,} acknowledged"
            total, doubtful = total + stored, doubtful + most - least
    if doubtful:
        return False, f"UNPROVEN: {total:,} is enough, but up to {doubtful:,} unacknowledged ones could hide a loss"
    return True, f"{total:,}: exactly those acknowledged"


def measure(cluster: OnPostgres, plan: Plan) -> bool:
    fleet, failure = Fleet(plan.stations, plan.seconds), Failure(cluster)
    placed = give_positions(cluster, plan.positions) if plan.positions else 0
    load = OpenLoop(fleet, cluster.ports, plan.seconds)
    monitor = Monitor(cluster, load)
    survivor = next(port for port in cluster.ports if port != failure.port)
    viewer = MapViewer(survivor, lambda: load.stopped.is_set() or load.now() >= plan.seconds, load.stopped)
    with ThreadPoolExecutor(4) as pool:
        tasks = [pool.submit(load.run)]
        tasks += [pool.submit(failure.run, load, plan.restart_after)] if plan.kills else []
        tasks += [pool.submit(viewer.refresh_spots), pool.submit(viewer.beat)] if plan.watches_map else []
        try:
            monitor.run()
            tasks[0].result()
        finally:
            load.stopped.set()
    for task in tasks:
        task.result()

    print(f"\n| {plan.stations:,} stations, {placed:,} with a position, for {plan.seconds} s | |\n|---|---|")
    for name, value in [
        *write_rows(load, failure),
        *server_rows(monitor),
        *(map_rows(viewer) if plan.watches_map else []),
    ]:
        print(f"| {name} | {value} |", flush=True)
    is_exact, verdict = audit(load)
    print(f"| readings stored | {verdict} |")
    return is_exact


def run(plan: Plan) -> None:
    with OnPostgres(plan.flags, plan.postgres_settings) as cluster:
        print(f"Flags: {shlex.join(plan.flags) or 'the defaults'}")
        print(f"PostgreSQL's settings: {' '.join(plan.postgres_settings) or 'the defaults'}", flush=True)
        try:
            is_exact = measure(cluster, plan)
        finally:
            if plan.logs:
                plan.logs.mkdir(parents=True, exist_ok=True)
                for log in cluster.folder.glob("log-*"):
                    shutil.copy(log, plan.logs)
                shutil.copy(cluster.database / "log", plan.logs / "log-postgres")
    if not is_exact:
        raise SystemExit("it is not proven that every acknowledged reading is stored")
