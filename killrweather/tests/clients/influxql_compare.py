"""Gives a node and an InfluxDB of its own the same readings and statements, and compares their answers.

influxql_compare.py URL AIRPORTS_ZIP [STATEMENTS [SEED]]
"""

import contextlib
import csv
import io
import json
import math
import random
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.parse
import urllib.request
import zipfile
from datetime import UTC, datetime
from pathlib import Path

# Only gauges: our sums of rain and means of directions differ from InfluxDB's on purpose.
COLUMNS = {"temperature": 5, "dewpoint": 6, "pressure": 7, "windspeed": 9}
FUNCTIONS = ["mean", "min", "max", "sum", "count", "first", "last", "stddev", "spread"]
MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
STEPS = {"200ms": 200, "1m": MINUTE, "20m": 20 * MINUTE, "1h": HOUR, "90m": 90 * MINUTE, "5h": 5 * HOUR}
STEPS |= {"6h": 6 * HOUR, "1d": DAY, "1d,9h": DAY, "2d": 2 * DAY, "1w": 7 * DAY, "1w,-3d": 7 * DAY, "30d": 30 * DAY}
ZONES = ["America/New_York", "Europe/Berlin", "Asia/Kathmandu", "UTC"]
YEAR_START = int(datetime(2014, 1, 1, tzinfo=UTC).timestamp()) * 1000
SHOW = [
    "SHOW measurements",
    "SHOW MEASUREMENTS WITH MEASUREMENT =~ /(?i)WEA/ LIMIT 100",
    "SHOW MEASUREMENTS WITH MEASUREMENT =~ /cpu/",
    'SHOW RETENTION POLICIES on "plain"',
    'SHOW FIELD KEYS FROM "autogen"."weather"',
    'SHOW FIELD KEYS FROM "cpu"',
    'SHOW TAG KEYS FROM "weather"',
    'SHOW TAG VALUES FROM "weather" WITH KEY = "station"',
    'SHOW TAG VALUES WITH KEY IN ("station", "host") WHERE "station"::tag =~ /^725/ AND time > 0',
    'SHOW TAG VALUES WITH KEY = "station" LIMIT 2 OFFSET 1',
    'SHOW TAG VALUES WITH KEY = "host"',
    "SHOW SERIES; SHOW TAG KEYS",
    "SELECT mean(value) FROM weather; SELECT mean(temperature) FROM cpu",
]


def post(url, body):
    try:
        with urllib.request.urlopen(url, body.encode(), timeout=60) as response:
            return response.read()
    except urllib.error.HTTPError as error:
        raise AssertionError(f"{url} {body[:300]}: {error.code} {error.read()}") from None


def query(url, statement, epoch="ms"):
    return json.loads(post(f"{url}/query", urllib.parse.urlencode({"db": "weather", "q": statement, "epoch": epoch})))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def influxdb():
    with tempfile.TemporaryDirectory() as folder:
        port, config = free_port(), Path(folder, "influxdb.conf")
        config.write_text(
            f'reporting-enabled = false\nbind-address = "127.0.0.1:{free_port()}"\n[meta]\ndir = "{folder}/meta"\n'
            f'[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\n[monitor]\nstore-enabled = false\n'
            f'[http]\nbind-address = "127.0.0.1:{port}"\n'
        )
        server = subprocess.Popen(["influxd", "-config", config], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        try:
            url, deadline = f"http://127.0.0.1:{port}", time.monotonic() + 60
            while not answers(url):
                assert server.poll() is None and time.monotonic() < deadline, "influxd did not start"
                time.sleep(0.05)
            # InfluxDB applies SLIMIT to each shard by itself, so keep to one.
            query(url, 'CREATE DATABASE plain; CREATE DATABASE weather WITH SHARD DURATION 1000w NAME "autogen"')
            yield url
        finally:
            server.kill()
            server.wait()


def answers(url):
    with contextlib.suppress(OSError):
        return urllib.request.urlopen(f"{url}/ping", timeout=5).status == 204


def read_year(path):
    """Lines for 2014, and the stations. Each station has outages of its own, so that there are gaps to fill."""
    lines, stations = {}, []
    with zipfile.ZipFile(path) as archive, archive.open(archive.namelist()[0]) as file:
        for row in csv.reader(line for line in io.TextIOWrapper(file) if ",2014," in line[:20]):
            if row[0] not in stations:
                stations.append(row[0])
            when, number = datetime(*map(int, row[1:5]), tzinfo=UTC), stations.index(row[0])
            working = [name for place, name in enumerate(COLUMNS) if (when.day // 3 + number + place) % 5]
            if when.month != number + 4 and working:
                fields = ",".join(f"{name}={row[COLUMNS[name]]}" for name in working)
                lines[row[0], when] = f"weather,station={row[0]} {fields} {int(when.timestamp())}"
    return "\n".join(lines.values()), stations


def station_condition(rng, stations):
    """A condition, and whether it chooses a single station."""
    a, b = rng.sample(stations, 2)
    tag = rng.choice(['"station"::tag', '"station"', "station"])
    several = [
        "",
        f"{tag} =~ /^({a}|{b})$/",
        f"{tag} != '{a}'",
        f"{tag} !~ /^725/",
        f"({tag} = '{a}' OR {tag} = '{b}')",
    ]
    single = rng.random() < 0.4
    return rng.choice([f"{tag} = '{a}'", f"{tag} =~ /^{a}$/"] if single else several), single


def time_condition(rng, length):
    # A third of the ranges are about a change of the clocks.
    middle = rng.choice([rng.randrange(365 * DAY), rng.randrange(365 * DAY), rng.choice([67, 88, 298, 305]) * DAY])
    start = YEAR_START + middle - rng.randrange(length)
    bounds = [start, start + length]
    if length > HOUR and rng.random() < 0.5:
        bounds = [bound - bound % HOUR for bound in bounds]
    written = [f"{bound}ms" for bound in bounds]
    if rng.random() < 0.2:
        written = [f"'{datetime.fromtimestamp(bound // 1000, UTC):%Y-%m-%dT%H:%M:%SZ}'" for bound in bounds]
    return f"time {rng.choice(['>=', '>'])} {written[0]} and time {rng.choice(['<=', '<'])} {written[1]}"


def column(rng, place, functions):
    def operand():
        field = f'"{rng.choice(list(COLUMNS))}"'
        return f"{rng.choice(functions)}({field})" if functions else field

    text = rng.choice(["{}", "{}", "{}", "{} * 3.6", "({} - 32) / 1.8", "{} - {}", "-{}"]).format(operand(), operand())
    return text + rng.choice(["", "", f' AS "c {place}"'])


def generate(rng, stations):
    """A statement of the kind that Grafana's editor builds. The comments say what is left out, and why."""
    aggregate, by_station = rng.random() < 0.8, rng.random() < 0.5
    step = rng.choice(list(STEPS)) if aggregate and rng.random() < 0.8 else None
    chosen, single = station_condition(rng, stations)
    pooled = not (by_station or single)
    # Of pooled readings with one time, InfluxDB takes any as the first or the last, or as the row before a limit.
    functions = [it for it in FUNCTIONS if aggregate and (step or not pooled or it not in ("first", "last"))]
    columns = ", ".join(column(rng, place, functions) for place in range(rng.choice([1, 1, 2, 3])))
    if rng.random() < 0.05:
        columns = f"{rng.choice(functions)}(*)" if aggregate else "*"
    length = min(STEPS[step] * rng.randrange(1, 200), 400 * DAY) if step else rng.randrange(1, 10 * DAY)
    times = time_condition(rng, length + rng.randrange(1000)) if step or not aggregate or rng.random() < 0.7 else ""
    conditions = " AND ".join(filter(None, [chosen, times]))
    groups = ", ".join(filter(None, [step and f"time({step})", by_station and rng.choice(['"station"::tag', "*"])]))
    source = rng.choice(['"weather"', '"autogen"."weather"', "/^wea/"])
    fill = step and rng.choice(["", "null", "none", "0", "-1", "previous", "linear"])
    # On the day that the clocks change, InfluxDB's time(1d,9h) begins at 08:00 or 10:00, and ours at 09:00.
    zone = "," not in (step or "") and rng.random() < 0.5 and rng.choice(ZONES)
    clauses = [
        f"SELECT {columns} FROM {source}",
        conditions and f"WHERE {conditions}",
        groups and f"GROUP BY {groups}",
        fill and f"fill({fill})",
        # Going backwards over a change of the clocks, InfluxDB fills in a row at a time that begins no window.
        rng.choice(["", "ORDER BY time ASC", "" if step and zone else "ORDER BY time DESC"]),
        # With fill(none), InfluxDB limits each column by itself, and so gives more rows than the limit.
        (aggregate or not pooled) and fill != "none" and rng.choice(["", "", "", "limit 1", "LIMIT 5"]),
        by_station and rng.choice(["", "", "", "slimit 2"]),
        zone and f"tz('{zone}')",
    ]
    return " ".join(filter(None, clauses))


def difference(ours, theirs, where=""):
    """The first place where two answers differ, or None."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and ours.keys() == theirs.keys():
        if "values" in ours and len({row[0] for row in theirs["values"]}) < len(theirs["values"]):
            for series in (ours, theirs):
                series["values"].sort(key=lambda row: [(it is None, it or 0) for it in row])
        parts = [(ours[key], theirs[key], f"{where}.{key}") for key in ours]
    elif isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        parts = [(a, b, f"{where}[{place}]") for place, (a, b) in enumerate(zip(ours, theirs, strict=True))]
    else:
        numbers = all(isinstance(it, int | float) for it in (ours, theirs)) and not where.endswith("][0]")
        same = math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=1e-6) if numbers else ours == theirs
        return None if same else f"{where}: ours {str(ours)[:300]}, InfluxDB's {str(theirs)[:300]}"
    return next(filter(None, (difference(*part) for part in parts)), None)


def main(url, airports, count="1000", seed="1"):
    lines, stations = read_year(airports)
    rng = random.Random(int(seed))
    statements = SHOW + [generate(rng, stations) for _ in range(int(count))]
    faults, with_rows = [], 0
    with influxdb() as reference:
        for target in (url, reference):
            post(f"{target}/write?db=weather&precision=s", lines)
        for statement in statements:
            epoch = rng.choice(["ms", "ms", "s", "ns", ""])
            theirs = query(reference, statement, epoch)
            with_rows += "series" in theirs["results"][0]
            if fault := difference(query(url, statement, epoch), theirs):
                faults.append(f"{statement}\n    {fault}")
    print(f"{len(statements)} statements, {with_rows} with rows, {len(faults)} answered differently")
    assert not faults, "\n".join(sorted(faults, key=len)[:20])
    assert with_rows > len(statements) / 3


if __name__ == "__main__":
    main(*sys.argv[1:])
