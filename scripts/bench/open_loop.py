"""Sends a fleet's requests when they are due, however slow the answers are."""

import threading
import time
import urllib.error
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from fleet import Fleet
from load import WRITE_PATH
from servers import FETCH_ERRORS, fetch

# Further requests queue, and that counts in their wait.
MOST_IN_FLIGHT = 256
REQUEST_TIMEOUT_SECONDS = 30
RETRY_SECONDS = 1
# After the run, queued requests may still start for this long...
START_GRACE_SECONDS = 20
# ...and started ones are sent again for this long, since one that fails may be partly stored, and blurs the count.
FINISH_GRACE_SECONDS = 120


class Outcome(NamedTuple):
    """Times are in seconds from the start."""

    request: int
    due: float
    ended: float
    was_sent: bool
    is_acknowledged: bool

    @property
    def wait(self) -> float:
        return self.ended - self.due


class OpenLoop:
    def __init__(self, fleet: Fleet, ports: list[int], seconds: int) -> None:
        self.fleet, self.ports, self.seconds = fleet, list(ports), seconds
        self.began, self.began_at = time.monotonic(), int(time.time())
        self.offered = 0
        self.outcomes: list[Outcome] = []
        self.failures: list[str] = []
        self.stopped = threading.Event()

    def now(self) -> float:
        return time.monotonic() - self.began

    def sleep_until(self, moment: float) -> bool:
        """False if the run was stopped."""
        return not self.stopped.wait(max(0, moment - self.now()))

    def run(self) -> None:
        with ThreadPoolExecutor(MOST_IN_FLIGHT) as pool:
            while self.offered < self.fleet.requests and self.sleep_until(self.fleet.due(self.offered)):
                pool.submit(self.deliver, self.offered)
                self.offered += 1

    def deliver(self, request: int) -> None:
        is_sent = self.now() < self.seconds + START_GRACE_SECONDS
        is_acknowledged = is_sent and self.send(request)
        self.outcomes.append(Outcome(request, self.fleet.due(request), self.now(), is_sent, is_acknowledged))

    def send(self, request: int) -> bool:
        """Each attempt goes to the next node: at once if this one is gone, and otherwise after a pause."""
        body, turn = self.fleet.body(request, self.began_at), request
        while self.now() < self.seconds + FINISH_GRACE_SECONDS and not self.stopped.is_set():
            if not (ports := list(self.ports)):
                return False
            port, turn = ports[turn % len(ports)], turn + 1
            try:
                fetch(port, WRITE_PATH, body, REQUEST_TIMEOUT_SECONDS)
                return True
            except urllib.error.HTTPError as refusal:
                self.failures.append(f"{refusal.code} {reason_of(refusal)}")
                if refusal.code < 500:
                    return False
                self.stopped.wait(RETRY_SECONDS)
            except FETCH_ERRORS as error:
                cause = getattr(error, "reason", error)
                self.failures.append(type(cause).__name__)
                if isinstance(cause, ConnectionRefusedError):
                    with suppress(ValueError):
                        self.ports.remove(port)
                elif not isinstance(cause, ConnectionError):
                    self.stopped.wait(RETRY_SECONDS)
        return False

    def commonest_failures(self) -> str:
        return "; ".join(f"{count:,} × {cause}" for cause, count in Counter(self.failures).most_common(5)) or "none"


def reason_of(refusal: urllib.error.HTTPError) -> str:
    with refusal, suppress(*FETCH_ERRORS):
        return refusal.read(160).decode(errors="replace").strip()
    return ""
