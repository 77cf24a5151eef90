"""Starts each server on loopback, on free ports and in a temporary folder, and knows how to ask it things."""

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
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

ROOT = Path(__file__).resolve().parents[2]
# Another build, to measure in place of this checkout's.
GIVEN_PROGRAM = os.environ.get("KILLRWEATHER_BENCH_PROGRAM")
PROGRAM = GIVEN_PROGRAM or ROOT / "target/release/killrweather"
TIMEOUT_SECONDS = 120
DAY = 86_400
LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def fetch(port: int, path: str, body: bytes | None = None) -> bytes:
    with LOOPBACK.open(f"http://127.0.0.1:{port}{path}", body, timeout=TIMEOUT_SECONDS) as response:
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


class Server(ABC):
    name: str
    protocol = "line"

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
        statuses = (Path(f"/proc/{process.pid}/status").read_text() for process in self.processes)
        return [int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1024 for status in statuses]

    def cpu_seconds(self) -> float:
        """Of all its processes, since they started."""
        stats = (Path(f"/proc/{process.pid}/stat").read_text().rsplit(")")[-1].split() for process in self.processes)
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")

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
    protocol = "classic"

    def __init__(self, nodes: int, processes: int = 1, store: str | None = None, flags: Sequence[str] = ()) -> None:
        super().__init__()
        self.nodes, self.process_count = nodes, processes
        self.flags = ["--store", store or self.data, *flags]

    def start(self) -> None:
        logs = [
            self.spawn(PROGRAM, *"0" * (self.nodes // self.process_count), *self.flags)
            for _ in range(self.process_count)
        ]

        def is_ready() -> bool:
            found = (re.findall(r"online at http://127.0.0.1:(\d+)", log.read_text()) for log in logs)
            self.ports = [int(port) for ports in found for port in ports]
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
        texts = (fetch(port, "/metrics").decode() for port in self.ports)
        return [float(re.findall(rf"^killrweather_{name} (\S+)", text, re.MULTILINE)[0]) for text in texts]

    def count(self) -> int:
        total, after = 0, ""
        while after is not None:
            page = self.get(query("/v1/stations", limit=1000, after=after))
            after = page["next"]
            for station in page["stations"]:
                total += self.get(f"/weather/{station['id']}?type=temperature&function=average")["readings"]
        return total

    def means_path(self, station: str, year: int | None) -> str:
        days = f"&every=day&from={year}-01-01&to={year + 1}-01-01" if year else ""
        return f"/v1/stations/{station}/summary?type=temperature&fields=mean{days}"

    def means(self, reply: Any) -> list[float]:
        return [bucket["mean"] for bucket in reply["buckets"]]


class InfluxDB(Server):
    name = "InfluxDB"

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

    def __init__(self, deduplicate: bool = False) -> None:
        super().__init__()
        # Without it, it counts a repeated reading twice, and its answers differ.
        self.flags = ["-dedup.minScrapeInterval=1ms"] if deduplicate else []

    def start(self) -> None:
        self.ports = [free_port()]
        where = [f"-storageDataPath={self.data}", f"-httpListenAddr=127.0.0.1:{self.ports[0]}"]
        self.spawn("victoria-metrics", *where, "-retentionPeriod=40y", "-search.disableCache", *self.flags)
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


@contextmanager
def postgres() -> Iterator[str]:
    """The URL of a throwaway server, with its default durability."""
    script = ROOT / "scripts/postgres.sh"
    folder = tempfile.mkdtemp(prefix="killrweather-bench-")
    url = subprocess.run(
        [script, "start", "--folder", folder], check=True, capture_output=True, text=True
    ).stdout.strip()
    try:
        yield url
    finally:
        subprocess.run([script, "stop", folder], check=True, capture_output=True)
