"""KillrWeather's benchmarks. Run them with nothing else on the machine: python3 scripts/bench compare --data DIR"""

import argparse
import os
import shutil
import subprocess
from pathlib import Path

import compare
import growth
from airports import FILE, Airports
from servers import ROOT

GROWTH_SIZES = ["10000:10", "10000:100", "100000:10", "100000:100"]


def size(text: str) -> tuple[int, int, str]:
    stations, millions, *cache = text.split(":")
    return int(stations), int(millions) * 1_000_000, cache[0] if cache else "128MiB"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 scripts/bench", description=__doc__)
    parser.add_argument("benchmark", choices=["compare", "growth", "trickle", "soak"])
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("KILLRWEATHER_TEST_DATA"), help=f"the folder of {FILE}"
    )
    parser.add_argument("--rounds", type=int, default=5, help="runs to take the median of")
    parser.add_argument("--seconds", type=int, help="the length of a timed run (6; for soak, 600)")
    parser.add_argument("--size", type=size, action="append", metavar="STATIONS:MILLIONS[:CACHE]", help="for growth")
    args = parser.parse_args()

    for program in ["wrk", *(["influxd", "victoria-metrics"] if args.benchmark == "compare" else [])]:
        if not shutil.which(program):
            parser.error(f"{program} is missing: apt-get install wrk influxdb victoria-metrics postgresql")
    if args.benchmark in ("compare", "trickle") and not (args.data and (args.data / FILE).exists()):
        parser.error(f"give --data, the folder that holds {FILE}")
    subprocess.run(["cargo", "build", "--release", "--workspace", "--quiet"], cwd=ROOT, check=True)

    match args.benchmark:
        case "compare":
            compare.run(Airports(args.data), compare.Plan(args.rounds, args.seconds or 6))
        case "growth":
            growth.run(args.size or [size(text) for text in GROWTH_SIZES])
        case "trickle":
            growth.trickle(Airports(args.data))
        case "soak":
            growth.soak(args.seconds or 600)


main()
