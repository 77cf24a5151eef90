"""What the quality checks cost: the rate of writes with and without them, and how fast they get through history."""

import statistics
import time

from airports import Airports
from compare import CONNECTIONS, NO_FEED, STATIONS, Plan
from load import post_all, wrk
from servers import KillrWeather


def run(airports: Airports, plan: Plan) -> None:
    bodies = airports.bodies(5000)
    singles: dict[str, list[float]] = {"on": [], "off": []}
    bulks: dict[str, list[float]] = {"on": [], "off": []}
    history = []
    for _ in range(plan.rounds):
        for setting in singles:
            with KillrWeather(1, flags=["--quality", setting]) as server:
                url = f"http://127.0.0.1:{server.ports[0]}"
                singles[setting].append(wrk(url, CONNECTIONS, plan.seconds, server.protocol, str(STATIONS)).rate)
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
