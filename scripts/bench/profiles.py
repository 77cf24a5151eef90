"""Where the servers' processor time goes under the loads of `compare`. It needs perf, and the right to use it."""

import re
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial

from airports import Airports
from compare import NO_FEED, SETUPS, WRITES, YEAR, Writes, write
from load import post_all, wrk
from servers import KillrWeather

# The first pattern that matches a sample's "library function" claims it.
PARTS = {
    "PostgreSQL": r"^postgres$",
    "kernel": r"^\[(kernel|vdso)",
    "KillrWeather": r"^\S+ <*killrweather",
    "SQLite": r"sqlite3|[bB]tree[A-Z]|[pP]ager|pcache|\bwal[A-Z]|Vdbe",
    "hyper, axum, tokio": r"hyper|axum|tower|http::|httparse|tokio|mio::|futures|bytes::",
    "allocator, libc": r"\b_?mi_|^libc",
    "other libraries": r"",
}
# The load generators and perf itself.
IGNORED = ("wrk", "python", "perf", "swapper")


def profile(title: str, load: Callable[[], object]) -> None:
    with tempfile.NamedTemporaryFile() as data:
        record = ["perf", "record", "--quiet", "--all-cpus", "--event", "cpu-clock", "--output", data.name]
        with subprocess.Popen(record) as perf:
            try:
                load()
            finally:
                perf.send_signal(signal.SIGINT)
        report = ["perf", "script", "--input", data.name, "--fields", "comm,ip,sym,dso"]
        lines = subprocess.run(report, check=True, capture_output=True, text=True).stdout.splitlines()
    samples: Counter[str] = Counter()
    for line in lines:
        if found := re.fullmatch(r"\s*(.+?)\s+[0-9a-f]{6,} (.*) \((?:.*/)?(.*)\)", line):
            program, function, library = found.groups()
            if not program.startswith(IGNORED):
                samples[program if program == "postgres" else f"{library} {function}"] += 1
    parts: Counter[str] = Counter()
    for sample, count in samples.items():
        parts[next(part for part, pattern in PARTS.items() if re.search(pattern, sample))] += count
    for sample, count in samples.most_common(20):
        print(f"  {count / samples.total():5.1%} {sample[:160]}", file=sys.stderr)
    print(f"| {title} | {' | '.join(f'{parts[part] / samples.total():.0%}' for part in PARTS)} |", flush=True)


def profile_writes(writes: Writes, setup: str, seconds: int) -> None:
    title, start = SETUPS[setup]
    with start() as server:
        profile(f"{writes.title}, {title}", partial(write, server, writes, seconds))


def run(airports: Airports, seconds: int) -> None:
    print(f"| work | {' | '.join(PARTS)} |\n|---|{'--:|' * len(PARTS)}")
    for writes, setup in [("single", "one"), ("single", "three"), ("owners", "postgres")]:
        profile_writes(WRITES[writes], setup, seconds)
    with KillrWeather(3, flags=NO_FEED) as server:
        profile("bulk readings", partial(post_all, server.ports[0], airports.bodies(5000), airports.sent))
        server.wait_for_checks()
        path = server.means_path(airports.first_station, YEAR)
        urls = [f"http://127.0.0.1:{port}{path}" for port in server.ports]
        profile("daily means for a year", lambda: [wrk(url, 8, max(1, seconds // 3)) for url in urls])
