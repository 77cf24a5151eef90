"""Gives stations their positions. No route takes several, so each is a PUT, pipelined to the station's owner."""

import re
import socket
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice

from owners import Owners
from servers import TIMEOUT_SECONDS, KillrWeather

# A node takes a connection's requests one at a time, so only those of different connections share a commit.
CONNECTIONS_A_NODE = 128
STATIONS_A_ROUND = 10_000
PUT = b"PUT /v1/stations/%b HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n%b"
STATUS = re.compile(rb"HTTP/1\.1 (\d)")


def count_successes(connection: socket.socket, requests: int) -> int:
    replies = b""
    while len(classes := STATUS.findall(replies)) < requests:
        if not (more := connection.recv(1 << 16)):
            raise SystemExit(f"a node closed the connection while positions were registered: {replies[-300:]!r}")
        replies += more
    return classes.count(b"2")


def register(cluster: KillrWeather, positions: Iterator[tuple[bytes, float, float]]) -> int:
    """Returns how many were acknowledged."""
    owners, registered = Owners(cluster), 0
    with ExitStack() as stack:
        connections = {
            (port, lane): stack.enter_context(socket.create_connection(("127.0.0.1", port), TIMEOUT_SECONDS))
            for port in cluster.ports
            for lane in range(CONNECTIONS_A_NODE)
        }
        while some := list(islice(positions, STATIONS_A_ROUND)):
            queues: dict[socket.socket, list[bytes]] = defaultdict(list)
            for place, (station, latitude, longitude) in enumerate(some):
                body = b'{"latitude":%.4f,"longitude":%.4f,"elevation":100}' % (latitude, longitude)
                connection = connections[owners.port(station), place % CONNECTIONS_A_NODE]
                queues[connection].append(PUT % (station, len(body), body))
            for connection, requests in queues.items():
                connection.sendall(b"".join(requests))
            registered += sum(count_successes(connection, len(requests)) for connection, requests in queues.items())
    return registered
