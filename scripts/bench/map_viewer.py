"""Someone who leaves the dashboard's map open: the requests of map/view.js, map/spots.js and connection.js."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from fleet import COLUMNS, ROWS, SOUTH, WEST
from servers import FETCH_ERRORS, fetch, query

MOST_SPOTS = 30_000
REFRESH_SECONDS, LONGEST_REST_SECONDS = 3, 15
# After a fetch the map rests for this many times as long.
REST = 10
HEARTBEAT_SECONDS = RETRY_SECONDS = 2
MAP_TIMEOUT_SECONDS, HEARTBEAT_TIMEOUT_SECONDS = 30, 8
# The map fits itself to the stations.
VIEW = f"{WEST},{SOUTH},{WEST + COLUMNS},{SOUTH + ROWS}"


@dataclass
class Waits:
    """Failed requests are among them."""

    seconds: list[float] = field(default_factory=list)
    failures: int = 0


class MapViewer:
    def __init__(self, port: int, is_over: Callable[[], bool], stopped: threading.Event) -> None:
        self.port, self.is_over, self.stopped = port, is_over, stopped
        self.spots, self.heartbeats = Waits(), Waits()
        self.last_reply = b""

    def get(self, path: str, timeout: float, waits: Waits) -> bytes | None:
        began = time.monotonic()
        try:
            return fetch(self.port, path, timeout=timeout)
        except FETCH_ERRORS:
            waits.failures += 1
            return None
        finally:
            waits.seconds.append(time.monotonic() - began)

    def refresh_spots(self) -> None:
        view: dict[str, str] = {}
        while not self.is_over():
            path = query("/v1/network/current", type="temperature,windspeed,winddirection", **view, limit=MOST_SPOTS)
            if (reply := self.get(path, MAP_TIMEOUT_SECONDS, self.spots)) is None:
                self.stopped.wait(RETRY_SECONDS)
                continue
            self.last_reply = reply
            # Parsing megabytes of JSON would hold up the writers' threads.
            if not view and b'"next":null' not in reply[-100:]:
                view = {"bbox": VIEW}
            else:
                self.stopped.wait(max(REFRESH_SECONDS, min(LONGEST_REST_SECONDS, REST * self.spots.seconds[-1])))

    def beat(self) -> None:
        while not self.is_over():
            self.get("/v1/cluster", HEARTBEAT_TIMEOUT_SECONDS, self.heartbeats)
            self.stopped.wait(HEARTBEAT_SECONDS)

    def stations_shown(self) -> int:
        return self.last_reply.count(b'"id":')
