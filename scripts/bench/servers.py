"""Starts each server on loopback, on free ports and in a temporary folder, and knows how to ask it things."""

import gzip
import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.parse
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import usage

ROOT = Path(__file__).resolve().parents[2]
# Another build, to measure in place of this checkout's.
GIVEN_PROGRAM = os.environ.get("KILLRWEATHER_BENCH_PROGRAM")
PROGRAM = GIVEN_PROGRAM or ROOT / "target/release/killrweather"
VICTORIA_METRICS = os.environ.get("KILLRWEATHER_BENCH_VICTORIA_METRICS", "victoria-metrics")
TIMEOUT_SECONDS = 120
DAY = 86_400
LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# What `fetch` raises when a server is down, slow or answers with an error.
FETCH_ERRORS = (OSError, http.client.HTTPException)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def fetch(port: int, path: str, body: bytes | None = None, timeout: float = TIMEOUT_SECONDS) -> bytes:
    with LOOPBACK.open(f"http://127.0.0.1:{port}{path}", body, timeout=timeout) as response:
        return bytes(response.read())


def wait_until(what: str, condition: Callable[[], object], pause: float = 0.01) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except OSError:
            pass
        time.sleep(pause)
    raise SystemExit(f"gave up waiting for {what}")


def query(path: str, **parameters: object) -> str:
    return f"{path}?{urllib.parse.urlencode(parameters)}"


def epoch(year: int) -> int:
    return int(datetime(year, 1, 1, tzinfo=UTC).timestamp())


def metric_in(metrics: bytes, name: str) -> float:
    return float(re.findall(rf"^killrweather_{name} (\S+)", metrics.decode(), re.MULTILINE)[0])


def ports_in(log: Path) -> list[int]:
    """Of the KillrWeather nodes that have come online."""
    return [int(port) for port in re.findall(r"online at http://127.0.0.1:(\d+)", log.read_text())]


class Server(ABC):
    name: str
    # What load.lua sends it: one reading, and a console's upload.
    protocol, upload_protocol = "line", "line-upload"

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="killrweather-bench-"))
        self.data = self.folder / "data"
        self.processes: list[subprocess.Popen[bytes]] = []
        self.ports: list[int] = []

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        shutil.rmtree(self.folder)

    def spawn(self, *command: object) -> Path:
        """Returns the file that it logs to."""
        log = self.folder / f"log-{len(self.processes)}"
        with log.open("wb") as output:
            self.processes.append(subprocess.Popen([str(word) for word in command], stdout=output, stderr=output))
        return log

    def stop(self) -> None:
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            process.wait(TIMEOUT_SECONDS)
        self.processes = []

    def kill(self) -> None:
        for process in self.processes:
            process.kill()
        self.stop()

    def peak_mib(self) -> list[float]:
        """The most resident memory that each process has had."""
        return [usage.memory_mib(process.pid, "VmHWM") for process in self.processes]

    def cpu_seconds(self) -> float:
        """Of all its processes, since they started."""
        return sum(usage.cpu_seconds(process.pid) for process in self.processes)

    def stored_bytes(self) -> int:
        return sum(file.stat().st_size for file in self.data.rglob("*") if file.is_file())

    def get(self, path: str) -> Any:
        return json.loads(fetch(self.ports[0], path))

    def settle(self) -> None:
        """Returns when queries see all that was written."""
        return None

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def count(self) -> int:
        """Of all temperatures."""

    @abstractmethod
    def means_path(self, station: str, year: int | None) -> str:
        """The daily mean temperatures of a year, or the mean of all time."""

    @abstractmethod
    def means(self, reply: Any) -> list[float]: ...


class KillrWeather(Server):
    name = "KillrWeather"
    protocol, upload_protocol = "classic", "console-upload"

    def __init__(self, nodes: int, processes: int = 1, flags: Sequence[str] = ()) -> None:
        super().__init__()
        self.nodes, self.process_count = nodes, processes
        self.flags = list(flags)

    def store(self) -> str:
        return str(self.data)

    def spawn_nodes(self) -> Path:
        return self.spawn(PROGRAM, *"0" * (self.nodes // self.process_count), "--store", self.store(), *self.flags)

    def start(self) -> None:
        logs = [self.spawn_nodes() for _ in range(self.process_count)]

        def is_ready() -> bool:
            self.ports = [port for log in logs for port in ports_in(log)]
            if len(self.ports) < self.nodes:
                return False
            counts = [len(member["shards"]) for member in self.get("/v1/cluster")["members"]]
            balanced = len(counts) == self.nodes and sum(counts) == 100 and max(counts) - min(counts) <= 1
            return balanced and all(fetch(port, "/readyz") for port in self.ports)

        wait_until("the cluster", is_ready)

    def wait_for_checks(self) -> None:
        wait_until("the quality checks", lambda: self.get("/v1/quality")["pending"] == 0, pause=0.2)

    def metric(self, name: str) -> list[float]:
        """From each node."""
        return [metric_in(fetch(port, "/metrics"), name) for port in self.ports]

    def count(self) -> int:
        buckets = self.get("/v1/network/summary?type=temperature&fields=count&quality=all")["buckets"]
        return sum(bucket["count"] for bucket in buckets)

    def means_path(self, station: str, year: int | None) -> str:
        days = f"&every=day&from={year}-01-01&to={year + 1}-01-01" if year else ""
        return f"/v1/stations/{station}/summary?type=temperature&fields=mean{days}"

    def means(self, reply: Any) -> list[float]:
        return [bucket["mean"] for bucket in reply["buckets"]]


class InfluxDB(Server):
    name = "InfluxDB"

    @staticmethod
    def version() -> str:
        return subprocess.run(["influxd", "version"], check=True, capture_output=True, text=True).stdout.split()[1]

    def start(self) -> None:
        self.ports = [free_port()]
        config = self.folder / "influxdb.conf"
        config.write_text(
            f"""
            reporting-enabled = false
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "{self.data}/meta"
            [data]
            dir = "{self.data}/data"
            wal-dir = "{self.data}/wal"
            query-log-enabled = false
            [monitor]
            store-enabled = false
            [http]
            bind-address = "127.0.0.1:{self.ports[0]}"
            log-enabled = false
            """
        )
        self.spawn("influxd", "-config", config)
        create = b"q=CREATE DATABASE weather WITH SHARD DURATION 5200w"
        wait_until("InfluxDB", lambda: fetch(self.ports[0], "/query", create))

    def count(self) -> int:
        return int(self.means(self.get(query("/query", db="weather", q="SELECT count(temperature) FROM weather")))[0])

    def means_path(self, station: str, year: int | None) -> str:
        days = f" AND time >= {epoch(year)}s AND time < {epoch(year + 1)}s GROUP BY time(1d) fill(none)" if year else ""
        return query(
            "/query", db="weather", q=f"SELECT mean(temperature) FROM weather WHERE station = '{station}'{days}"
        )

    def means(self, reply: Any) -> list[float]:
        return [row[1] for row in reply["results"][0]["series"][0]["values"]]


class VictoriaMetrics(Server):
    name = "VictoriaMetrics"

    def __init__(self, for_history: bool = False) -> None:
        super().__init__()
        self.flags = self.history_flags() if for_history else []

    @staticmethod
    def history_flags() -> list[str]:
        # Without the first, it counts a repeated reading twice, and its answers differ.
        # It advises the second for loading years of history, but older versions lack it.
        repeats, index = "-dedup.minScrapeInterval=1ms", "-disablePerDayIndex"
        described = subprocess.run([VICTORIA_METRICS, "-help"], capture_output=True, text=True)
        return [repeats, index] if index in described.stdout + described.stderr else [repeats]

    @staticmethod
    def version() -> str:
        program = Path(shutil.which(VICTORIA_METRICS) or VICTORIA_METRICS).resolve()
        stated = subprocess.run([program, "--version"], check=True, capture_output=True, text=True).stdout.strip()
        # Debian's build states none, but its package has a changelog.
        changelog = program.parents[1] / "share/doc/victoria-metrics/changelog.Debian.gz"
        if not stated and changelog.exists():
            return gzip.decompress(changelog.read_bytes()).split()[1].decode().strip("()")
        return stated or "of an unknown version"

    def start(self) -> None:
        self.ports = [free_port()]
        where = [f"-storageDataPath={self.data}", f"-httpListenAddr=127.0.0.1:{self.ports[0]}"]
        self.spawn(VICTORIA_METRICS, *where, "-retentionPeriod=40y", "-search.disableCache", *self.flags)
        wait_until("VictoriaMetrics", lambda: fetch(self.ports[0], "/health"))

    def settle(self) -> None:
        fetch(self.ports[0], "/internal/force_flush")
        # Merging lets it drop repeats, and shows its size and query speed at their best.
        fetch(self.ports[0], "/internal/force_merge")
        time.sleep(2)
        wait_until("merges", lambda: b"vm_active_force_merges 0" in fetch(self.ports[0], "/metrics"))

    def count(self) -> int:
        total = "sum(count_over_time(weather_temperature[30y]))"
        return int(self.means(self.get(query("/api/v1/query", query=total, time=int(time.time()) - 60)))[0])

    def means_path(self, station: str, year: int | None) -> str:
        series = f'weather_temperature{{station="{station}"}}'
        if not year:
            return query("/api/v1/query", query=f"avg_over_time({series}[7y3d])", time=epoch(2015))
        # Its windows include their end and not their start.
        ends = {"start": epoch(year) + DAY - 1, "end": epoch(year + 1) - 1}
        return query("/api/v1/query_range", query=f"avg_over_time({series}[1d])", step="1d", **ends)

    def means(self, reply: Any) -> list[float]:
        result = reply["data"]["result"][0]
        return [float(point[1]) for point in result.get("values") or [result["value"]]]
