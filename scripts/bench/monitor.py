"""Follows a cluster through a long run, and prints a line about it now and then."""

import json
import time
from contextlib import suppress
from typing import NamedTuple

import usage
from fleet import TYPES
from load import percentile
from open_loop import OpenLoop
from postgres import OnPostgres
from servers import FETCH_ERRORS, fetch, metric_in

LINE_SECONDS = 30
PROBE_TIMEOUT_SECONDS = 5


class Spent(NamedTuple):
    """Seconds of processor time, by a moment of the run."""

    moment: float
    nodes: float
    database: float
    generator: float

    def shares_since(self, earlier: "Spent") -> str:
        seconds, nodes, database, generator = (now - then for now, then in zip(self, earlier, strict=True))
        return f"nodes {nodes / seconds:.0%}, PostgreSQL {database / seconds:.0%}, generator {generator / seconds:.0%}"


class Monitor:
    """A node that is dead or too busy to answer is passed over."""

    def __init__(self, cluster: OnPostgres, load: OpenLoop) -> None:
        self.cluster, self.load = cluster, load
        self.spent = [self.spent_now()]
        # Of each process, every second.
        self.memory: list[list[float]] = []
        # By port, as last seen.
        self.checkpoints: dict[int, float] = {}
        self.incarnations = {
            (port, number) for port, number in zip(cluster.ports, cluster.metric("incarnation"), strict=True)
        }

    def spent_now(self) -> Spent:
        nodes = sum(usage.cpu_seconds(process.pid) for process in self.cluster.processes)
        return Spent(self.load.now(), nodes, self.cluster.database_cpu_seconds(), time.process_time())

    def run(self) -> None:
        for second in range(1, self.load.seconds + 1):
            self.load.sleep_until(second)
            self.memory.append([usage.memory_mib(node.pid) for node in self.cluster.processes])
            if second % LINE_SECONDS == 0 or second == self.load.seconds:
                self.print_line()

    def probe(self) -> None:
        for port in list(self.load.ports):
            with suppress(*FETCH_ERRORS):
                metrics = fetch(port, "/metrics", timeout=PROBE_TIMEOUT_SECONDS)
                self.checkpoints[port] = metric_in(metrics, "checkpoints_total")
                self.incarnations.add((port, metric_in(metrics, "incarnation")))

    def pending(self) -> str:
        """It surveys every station, which is a load of its own, so it is asked only at the end."""
        for port in self.load.ports:
            with suppress(*FETCH_ERRORS):
                return f"{json.loads(fetch(port, '/v1/quality'))['pending']:,}"
        return "unknown"

    def leases_lost(self) -> int:
        return len(self.incarnations) - len({port for port, _ in self.incarnations})

    def print_line(self) -> None:
        before, now = self.spent[-1], self.spent_now()
        self.spent.append(now)
        outcomes = list(self.load.outcomes)
        unanswered = self.load.offered - len(outcomes)
        recent = [one for one in outcomes if one.is_acknowledged and before.moment < one.ended <= now.moment]
        readings = sum(self.load.fleet.stations_in(one.request) for one in recent) * len(TYPES)
        p99 = f"{percentile([one.wait for one in recent], 0.99) * 1000:,.0f} ms" if recent else "unknown"
        self.probe()
        print(
            f"{now.moment:4.0f} s: {readings / (now.moment - before.moment):,.0f} readings/s, p99 {p99}, "
            f"{unanswered} unanswered | {mebibytes(self.memory[-1])} | {now.shares_since(before)} "
            f"| checkpoints {' '.join(f'{count:.0f}' for count in self.checkpoints.values())} "
            f"| database {self.cluster.stored_bytes() / 2**20:,.0f} MiB",
            flush=True,
        )


def mebibytes(sizes: list[float]) -> str:
    return f"{' + '.join(f'{size:,.0f}' for size in sizes)} MiB"
