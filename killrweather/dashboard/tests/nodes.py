"""Real nodes and the real fog, on free ports and a temporary store."""

import json
import os
import re
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

TIMEOUT_SECONDS = 60
ROOT = Path(__file__).resolve().parents[3]
PROGRAMS = Path(os.environ.get("KILLRWEATHER_TEST_BIN", ROOT / "target/debug")).resolve()
SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000
# The flags for a node whose invented readings the quality checks would flag.
UNCHECKED = ("--quality", "off")

T = TypeVar("T")


def now() -> int:
    """In epoch milliseconds."""
    return int(time.time() * SECOND)


def eventually(check: Callable[[], T]) -> T:
    """Calls `check` until it raises nothing and returns anything but False."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while True:
        try:
            result = check()
            assert result is not False, "the condition never held"
            return result
        except Exception:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.05)


def fetch(url: str, method: str = "GET", headers: dict[str, str] | None = None, body: bytes | None = None) -> Any:
    """The reply, whatever its status. It goes through no proxy."""
    request = urllib.request.Request(url, body, headers or {}, method=method)
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=TIMEOUT_SECONDS)
    except urllib.error.HTTPError as refusal:
        return refusal


class Process:
    """Runs in `folder`, with our programs on the PATH and none of the caller's settings."""

    def __init__(self, folder: str, command: list[str], settings: dict[str, str]) -> None:
        assert (PROGRAMS / "killrweather").exists(), (
            f"no killrweather in {PROGRAMS}: run cargo build --workspace, or set KILLRWEATHER_TEST_BIN"
        )
        env = {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}", **settings}
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".log", delete=False) as log:
            self.log = Path(log.name)
            self.child = subprocess.Popen(
                command, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def succeeds(self) -> None:
        assert self.child.wait(TIMEOUT_SECONDS) == 0, self.log.read_text()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()


class Node:
    """A node that is ready for requests."""

    def __init__(self, process: Process, token: str | None) -> None:
        def announced() -> str:
            log = process.log.read_text()
            found = re.search(r"online at (http:\S+)/", log)
            assert found, log
            return found[1]

        self.kill = process.kill
        self.headers = {"authorization": f"Bearer {token}"} if token else {}
        self.url = eventually(announced)
        self.host = self.url.removeprefix("http://")
        eventually(lambda: fetch(f"{self.url}/readyz").status == 200)
        self.address: str = self.call("GET", "/v1/cluster")["node"]

    def call(self, method: str, path: str, body: object = None) -> Any:
        reply = fetch(self.url + path, method, self.headers, None if body is None else json.dumps(body).encode())
        text = reply.read().decode()
        assert reply.status < 300, text
        return json.loads(text) if text.startswith("{") else text

    def record(self, rows: list[dict[str, Any]]) -> None:
        self.call("POST", "/v1/readings", rows)


class Cluster:
    """The processes around one store. Every node gets `flags`."""

    def __init__(self, *flags: str) -> None:
        self.flags = flags
        self.folder = tempfile.TemporaryDirectory(prefix="killrweather-dashboard-")
        self.processes: list[Process] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
        self.folder.cleanup()

    def run(self, *command: str, **settings: str) -> Process:
        self.processes.append(Process(self.folder.name, list(command), settings))
        return self.processes[-1]

    def start_node(self, *flags: str) -> Node:
        token = self.flags[self.flags.index("--token") + 1] if "--token" in self.flags else None
        return Node(self.run("killrweather", "0", "--store", "store", *self.flags, *flags), token)

    def start_nodes(self, count: int) -> list[Node]:
        """Returns once they have shared the shards evenly."""
        nodes = [self.start_node() for _ in range(count)]

        def balanced() -> None:
            roster = nodes[0].call("GET", "/v1/cluster")
            shares = [len(member["shards"]) for member in roster["members"]]
            assert sum(shares) == roster["shardCount"]
            assert len(shares) == count and max(shares) - min(shares) <= 1

        eventually(balanced)
        return nodes

    def fog(self, *arguments: str) -> Process:
        return self.run("killrweather-fog", *arguments)

    def shell(self, command: str, **settings: str) -> Process:
        """Runs a command as a user would paste it."""
        return self.run("sh", "-c", f"exec {command}", **settings)
