"""KillrWeather's benchmarks. Run them with nothing else on the machine: python3 scripts/bench compare --data DIR"""

import argparse
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import checks
import compare
import growth
import history
import million
import network
import profiles
import sites
from airports import FILE, Airports
from servers import GIVEN_PROGRAM, ROOT, VICTORIA_METRICS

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
        choices=[
            "compare",
            "profiles",
            "growth",
            "trickle",
            "soak",
            "checks",
            "network",
            "mixed",
            "counter",
            "backfill",
            "million",
            "sites",
        ],
    )
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("KILLRWEATHER_TEST_DATA"), help=f"the folder of {FILE}"
    )
    parser.add_argument("--rounds", type=int, help="runs to take the median of (5; for growth, 3; for network, 11)")
    parser.add_argument(
        "--seconds", type=int, help="the length of a timed run (6; for mixed, 20; for soak, 600; for million, 900)"
    )
    parser.add_argument("--size", type=size, action="append", metavar="STATIONS:MILLIONS[:CACHE]", help="for growth")
    parser.add_argument("--network", action="append", metavar="STATIONS:HOURS", help="for network")
    parser.add_argument("--millions", type=int, action="append", help="of readings, for counter and backfill")
    group = parser.add_argument_group(
        "compare", "KILLRWEATHER_BENCH_VICTORIA_METRICS names that program, if it is not the one on the PATH."
    )
    group.add_argument("--part", action="append", choices=compare.PARTS, help="run only these")
    group.add_argument("--setup", action="append", choices=compare.SETUPS, help="of ours, write only to these")
    group = parser.add_argument_group("million")
    group.add_argument("--stations", type=int, default=1_000_000)
    group.add_argument("--positions", type=int, metavar="N", help="give only so many stations a position")
    group.add_argument("--flags", type=shlex.split, default=[], help="for each node: --flags='--cache 1GiB'")
    group.add_argument("--postgres", action="append", default=[], metavar="NAME=VALUE", help="a server setting")
    group.add_argument("--no-kill", action="store_true", help="kill no node")
    group.add_argument("--restart-after", type=int, metavar="SECONDS", help="start the killed node again")
    group.add_argument("--no-map", action="store_true", help="nobody watches the map")
    group.add_argument("--logs", type=Path, metavar="DIR", help="keep the servers' logs there")
    args = parser.parse_args()

    peers = {"compare": ["influxd", VICTORIA_METRICS], "network": [VICTORIA_METRICS], "profiles": ["perf"]}
    for program in ["wrk", *peers.get(args.benchmark, [])]:
        if not shutil.which(program):
            parser.error(f"{program} is missing: apt-get install wrk influxdb victoria-metrics postgresql linux-perf")
    needs_data = args.benchmark in ("compare", "profiles", "trickle", "checks", "sites")
    if needs_data and not (args.data and (args.data / FILE).exists()):
        parser.error(f"give --data, the folder that holds {FILE}")
    if not GIVEN_PROGRAM:
        subprocess.run(["cargo", "build", "--release", "--workspace", "--quiet"], cwd=ROOT, check=True)

    before = stolen_and_all_ticks()
    match args.benchmark:
        case "compare":
            plan = compare.Plan(args.rounds or 5, args.seconds or 6)
            compare.run(Airports(args.data), plan, args.part or compare.PARTS, args.setup or list(compare.SETUPS))
        case "profiles":
            profiles.run(Airports(args.data), args.seconds or 6)
        case "million":
            million.run(
                million.Plan(
                    stations=args.stations,
                    seconds=args.seconds or 900,
                    positions=args.stations if args.positions is None else min(args.positions, args.stations),
                    flags=args.flags,
                    postgres_settings=args.postgres,
                    kills=not args.no_kill,
                    restart_after=args.restart_after,
                    watches_map=not args.no_map,
                    logs=args.logs,
                )
            )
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
        case "sites":
            sites.run(Airports(args.data))
        case "mixed":
            history.mixed(args.seconds or 20)
        case "counter":
            history.counter((args.millions or [10])[0] * 1_000_000)
        case "backfill":
            history.backfill([millions * 1_000_000 for millions in args.millions or [1, 10]])
    stolen, ticks = (now - then for now, then in zip(stolen_and_all_ticks(), before, strict=True))
    print(f"\nOther guests of this machine's host took {stolen / ticks:.1%} of its processor time.")


main()
