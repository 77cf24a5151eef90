"""KillrWeather's benchmarks. Run them with nothing else on the machine: python3 scripts/bench compare --data DIR"""

import argparse
import os
import shutil
import subprocess
from pathlib import Path

import checks
import compare
import growth
import history
import network
from airports import FILE, Airports
from servers import GIVEN_PROGRAM, ROOT

NETWORK_SIZES = ["20000:48", "200000:48", "1000000:2"]
GROWTH_SIZES = ["10000:10", "10000:100", "100000:10", "100000:100"]


def size(text: str) -> growth.Size:
    stations, millions, *cache = text.split(":")
    return growth.Size(int(stations), int(millions) * 1_000_000, cache[0] if cache else "128MiB")


def stolen_and_all_ticks() -> tuple[int, int]:
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 scripts/bench", description=__doc__)
    parser.add_argument(
        "benchmark",
        choices=["compare", "growth", "trickle", "soak", "checks", "network", "mixed", "counter", "backfill"],
    )
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("KILLRWEATHER_TEST_DATA"), help=f"the folder of {FILE}"
    )
    parser.add_argument("--rounds", type=int, help="runs to take the median of (5; for growth, 3; for network, 11)")
    parser.add_argument("--seconds", type=int, help="the length of a timed run (6; for mixed, 20; for soak, 600)")
    parser.add_argument("--size", type=size, action="append", metavar="STATIONS:MILLIONS[:CACHE]", help="for growth")
    parser.add_argument("--network", action="append", metavar="STATIONS:HOURS", help="for network")
    parser.add_argument("--millions", type=int, action="append", help="of readings, for counter and backfill")
    args = parser.parse_args()

    for program in ["wrk", *(["influxd", "victoria-metrics"] if args.benchmark == "compare" else [])]:
        if not shutil.which(program):
            parser.error(f"{program} is missing: apt-get install wrk influxdb victoria-metrics postgresql")
    if args.benchmark in ("compare", "trickle", "checks") and not (args.data and (args.data / FILE).exists()):
        parser.error(f"give --data, the folder that holds {FILE}")
    if not GIVEN_PROGRAM:
        subprocess.run(["cargo", "build", "--release", "--workspace", "--quiet"], cwd=ROOT, check=True)

    before = stolen_and_all_ticks()
    match args.benchmark:
        case "compare":
            compare.run(Airports(args.data), compare.Plan(args.rounds or 5, args.seconds or 6))
        case "growth":
            growth.run(args.size or [size(text) for text in GROWTH_SIZES], args.rounds or 3)
        case "trickle":
            growth.trickle(Airports(args.data))
        case "soak":
            growth.soak(args.seconds or 600)
        case "checks":
            checks.run(Airports(args.data), compare.Plan(args.rounds or 5, args.seconds or 6))
        case "network":
            pairs = (text.partition(":") for text in args.network or NETWORK_SIZES)
            network.run([(int(stations), int(hours)) for stations, _, hours in pairs], args.rounds or 11)
        case "mixed":
            history.mixed(args.seconds or 20)
        case "counter":
            history.counter((args.millions or [10])[0] * 1_000_000)
        case "backfill":
            history.backfill([millions * 1_000_000 for millions in args.millions or [1, 2]])
    stolen, ticks = (now - then for now, then in zip(stolen_and_all_ticks(), before, strict=True))
    print(f"\nOther guests of this machine's host took {stolen / ticks:.1%} of its processor time.")


main()
