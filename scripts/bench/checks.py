"""What the quality checks cost: the rate of writes with and without them, and how fast they get through history.

Beside that, what polling between commits gains.
"""

import statistics
import time

from airports import Airports
from compare import CONNECTIONS, NO_FEED, STATIONS, Plan
from load import post_all, wrk
from servers import KillrWeather


def single_rate(flags: list[str], plan: Plan) -> float:
    with KillrWeather(1, flags=flags) as server:
        return wrk(
            f"http://127.0.0.1:{server.ports[0]}", CONNECTIONS, plan.seconds, server.protocol, str(STATIONS)
        ).rate


def run(airports: Airports, plan: Plan) -> None:
    bodies = airports.bodies(5000)
    singles: dict[str, list[float]] = {"on": [], "off": []}
    bulks: dict[str, list[float]] = {"on": [], "off": []}
    history, unpolled = [], []
    for _ in range(plan.rounds):
        unpolled.append(single_rate(["--no-polling"], plan))
        for setting in singles:
            singles[setting].append(single_rate(["--quality", setting], plan))
            with KillrWeather(1, flags=["--quality", setting, *NO_FEED]) as server:
                began = time.monotonic()
                bulks[setting].append(post_all(server.ports[0], bodies, airports.sent).rate)
                if setting == "on":
                    server.wait_for_checks()
                    history.append(airports.distinct / (time.monotonic() - began))
    for work, rates in (("single readings", singles), ("bulk readings", bulks)):
        on, off = statistics.median(rates["on"]), statistics.median(rates["off"])
        print(f"{work}: {on:,.0f}/s with the checks and {off:,.0f}/s without: {on / off - 1:+.1%}")
    print(f"history is stored and checked at {statistics.median(history):,.0f} readings a second")
    print(
        f"single readings with --no-polling: {statistics.median(unpolled) / statistics.median(singles['on']) - 1:+.1%}"
    )
