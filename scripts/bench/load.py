"""Puts load on a server and measures it."""

import http.client
import json
import statistics
import subprocess
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

WRITE_PATH = "/write?db=weather&precision=s"
MAX_ATTEMPTS = 10


@dataclass
class Run:
    count: int
    seconds: float
    p99: float

    @property
    def rate(self) -> float:
        return self.count / self.seconds


@dataclass
class Figure:
    """The median of several runs."""

    rate: float
    p99: float

    @staticmethod
    def of(runs: Sequence[Run]) -> "Figure":
        return Figure(statistics.median(run.rate for run in runs), statistics.median(run.p99 for run in runs))

    def __str__(self) -> str:
        rate = f"{self.rate / 1e6:.2f}M" if self.rate >= 200_000 else f"{self.rate:,.0f}"
        return f"{rate}/s, {self.p99 * 1000:.1f} ms"


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]


def wrk(url: str, connections: int, seconds: int, *script_args: str, threads: int = 1) -> Run:
    script = str(Path(__file__).with_name("load.lua"))
    command = ["wrk", f"-t{threads}", f"-c{connections}", f"-d{seconds}s", "--timeout", "15s", "-s", script, url]
    output = subprocess.run([*command, "--", *script_args], check=True, capture_output=True, text=True).stdout
    figures = json.loads(output.splitlines()[-1])
    if figures["errors"]:
        raise SystemExit(f"{figures['errors']} requests to {url} failed:\n{output}")
    return Run(figures["requests"], figures["seconds"], figures["p99"])


def post_all(port: int, bodies: Iterable[bytes], readings: int, writers: int = 2) -> Run:
    """Posts each body of line protocol once. wrk cannot: it runs for a time, not for an amount of work."""
    queue: Iterator[bytes] = iter(bodies)
    lock = threading.Lock()

    def take() -> bytes | None:
        with lock:
            return next(queue, None)

    def write(_: int) -> list[float]:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        waits = []
        for body in iter(take, None):
            began = time.perf_counter()
            post(connection, body)
            waits.append(time.perf_counter() - began)
        connection.close()
        return waits

    began = time.perf_counter()
    with ThreadPoolExecutor(writers) as pool:
        waits = [wait for some in pool.map(write, range(writers)) for wait in some]
    return Run(readings, time.perf_counter() - began, percentile(waits, 0.99))


def post(connection: http.client.HTTPConnection, body: bytes, attempts: int = MAX_ATTEMPTS) -> None:
    """Sends again after a 503, as Telegraf would. The wait counts against the server."""
    for _ in range(attempts):
        connection.request("POST", WRITE_PATH, body)
        response = connection.getresponse()
        reply = response.read()
        if response.status == 204:
            return
        if response.status != 503:
            break
        time.sleep(1)
    raise SystemExit(f"a write was answered {response.status}: {reply!r}")
