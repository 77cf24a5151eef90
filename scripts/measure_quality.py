"""Measures the quality checks through a real node, with faults planted in a real network's temperatures.

    python3 scripts/measure_quality.py FOLDER [--hourly]

FOLDER holds stations.csv.gz, readings.csv.gz and frozen.csv.gz, as docs/using/quality.md describes.
"""

import argparse
import csv
import gzip
import json
import random
import re
import subprocess
import tempfile
import time
import urllib.request
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

Row = dict[str, Any]
Key = tuple[str, int]  # a station and epoch seconds

HOUR = 3600
# For each kind of fault: its shortest and longest episode in hours, and how many are planted.
FAULTS = {
    "offset": (12, 48, 5),
    "stuck": (6, 24, 7),
    "fahrenheit": (3, 24, 5),
    "dropout": (0, 3, 11),
    "spike": (0, 0, 50),
}
CLEARANCE = 3 * HOUR  # of sound, unbroken readings on each side of a fault
ROWS_AT_ONCE = 10_000


def seconds(text: str) -> int:
    return int(datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp())


def read(folder: Path, name: str) -> list[Row]:
    with gzip.open(folder / f"{name}.csv.gz", "rt") as file:
        return list(csv.DictReader(file))


def call(url: str, method: str = "GET", body: object = None) -> Any:
    request = urllib.request.Request(url, None if body is None else json.dumps(body).encode(), method=method)
    with urllib.request.urlopen(request, timeout=120) as reply:
        return json.load(reply)


@contextmanager
def node(program: str) -> Iterator[str]:
    """The URL of a node with an empty store."""
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/log", "w") as log:
        process = subprocess.Popen([program, "0", "--store", f"{folder}/store"], stdout=log, stderr=log)
        try:
            while not (online := re.search(r"online at (\S+)/", Path(log.name).read_text())):
                if process.poll() is not None:
                    raise SystemExit(Path(log.name).read_text())
                time.sleep(0.05)
            yield online[1]
        finally:
            process.kill()
            process.wait()


def flagged(program: str, stations: list[Row], rows: list[Row]) -> set[Key]:
    """The temperatures that a node flags."""
    with node(program) as url:
        for station in stations:
            place = {name: float(station[name]) for name in ("latitude", "longitude", "elevation")}
            call(f"{url}/v1/stations/{station['station']}", "PUT", place)
        for start in range(0, len(rows), ROWS_AT_ONCE):
            call(f"{url}/v1/readings", "POST", rows[start : start + ROWS_AT_ONCE])
        while call(f"{url}/v1/quality")["pending"]:
            time.sleep(0.2)
        flags = call(f"{url}/v1/network/flags?type=temperature&limit=100000")["flags"]
    return within(flags, rows)


def within(stretches: list[Row], rows: list[Row], beyond: int = 0) -> set[Key]:
    """The rows that lie in a stretch, or up to `beyond` seconds after one."""
    spans = defaultdict(list)
    for stretch in stretches:
        spans[stretch["station"]].append(range(seconds(stretch["first"]), seconds(stretch["last"]) + beyond + 1))
    return {key(row) for row in rows if any(row["time"] in span for span in spans[row["station"]])}


def key(row: Row) -> Key:
    return row["station"], row["time"]


def spoil(kind: str, values: list[float], rng: random.Random) -> list[float]:
    """What a faulty sensor shows for `values[1:]`."""
    before, *true = values
    if kind == "stuck":
        return [before for _ in true]
    if kind == "fahrenheit":
        return [32 + 1.8 * value for value in true]
    if kind == "dropout":
        return [0.0 if rng.random() < 0.5 and min(map(abs, true)) >= 4 else -40.0] * len(true)
    error = rng.uniform(5, 8) if kind == "offset" else 40 / 10 ** rng.random()
    sign = rng.choice((-1, 1))
    return [value + sign * error for value in true]


def plant(sound: list[Row], interval: int, seed: int) -> tuple[list[Row], dict[Key, str]]:
    """A copy of `sound`, which is in order of station and time, with faults; and each spoilt reading's kind."""
    rng, rows, clear = random.Random(seed), [dict(row) for row in sound], CLEARANCE // interval
    kinds: dict[Key, str] = {}
    for kind, (shortest, longest, count) in FAULTS.items():
        planted = 0
        while planted < count:
            length = 1 + round(rng.uniform(shortest, longest) * HOUR / interval)
            start = rng.randrange(len(rows) - length - 2 * clear)
            place = rows[start : start + length + 2 * clear]
            is_unbroken = key(place[-1]) == (place[0]["station"], place[0]["time"] + (len(place) - 1) * interval)
            if is_unbroken and not any(key(row) in kinds for row in place):
                values = spoil(kind, [row["temperature"] for row in place[clear - 1 : -clear]], rng)
                for row, value in zip(place[clear:-clear], values, strict=True):
                    row["temperature"], kinds[key(row)] = round(value, 1), kind
                planted += 1
    return rows, kinds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--program", default="target/release/killrweather")
    parser.add_argument("--hourly", action="store_true", help="keep only the readings on the hour")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    stations, freezes = read(options.folder, "stations"), read(options.folder, "frozen")
    rows: list[Row] = []
    for text in read(options.folder, "readings"):
        station, stamp = text.pop("station"), seconds(text.pop("time"))
        if not options.hourly or stamp % HOUR == 0:
            rows.append({"station": station, "time": stamp} | {name: float(it) for name, it in text.items() if it})
    rows.sort(key=key)

    frozen = within(freezes, rows)
    caught = frozen & flagged(options.program, stations, rows)
    print(f"{'really frozen':14}{100 * len(caught) / len(frozen):7.2f}% of {len(frozen)}")

    # Readings are often still stale for a while after a freeze, and a station that is mostly frozen is never sound.
    stale, lengths = within(freezes, rows, HOUR // 2), Counter(row["station"] for row in rows)
    broken = {
        station for station, count in Counter(station for station, _ in frozen).items() if 2 * count > lengths[station]
    }
    sound = [row for row in rows if key(row) not in stale and row["station"] not in broken]
    interval = Counter(b["time"] - a["time"] for a, b in zip(sound, sound[1:], strict=False)).most_common(1)[0][0]
    totals: Counter[str] = Counter()
    hits: Counter[str] = Counter()
    for seed in range(1, options.seeds + 1):
        spoilt, kinds = plant(sound, interval, seed)
        totals.update(kinds.get(key(row), "untouched") for row in spoilt)
        hits.update(kinds.get(found, "untouched") for found in flagged(options.program, stations, spoilt))
    for kind in (*FAULTS, "untouched"):
        print(f"{kind:14}{100 * hits[kind] / totals[kind]:7.2f}% of {totals[kind]}")


if __name__ == "__main__":
    main()
