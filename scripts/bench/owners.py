"""Which node owns a station, found as the fog's `--direct` finds it."""

from collections import defaultdict
from typing import Any

from servers import Server

KAFKA_SEED = 0x9747B28C
MULTIPLIER = 0x5BD1E995
MASK = 0xFFFFFFFF


def murmur2(data: bytes) -> int:
    state, whole = KAFKA_SEED ^ len(data), len(data) // 4 * 4
    for at in range(0, whole, 4):
        word = int.from_bytes(data[at : at + 4], "little") * MULTIPLIER & MASK
        state = (state * MULTIPLIER ^ (word ^ word >> 24) * MULTIPLIER) & MASK
    if rest := data[whole:]:
        state = (state ^ int.from_bytes(rest, "little")) * MULTIPLIER & MASK
    state = (state ^ state >> 13) * MULTIPLIER & MASK
    return state ^ state >> 15


class Owners:
    def __init__(self, cluster: Server) -> None:
        members = cluster.get("/v1/cluster")["members"]
        self.ports = {shard: http_port(member) for member in members for shard in member["shards"]}

    def port(self, station: bytes) -> int:
        return self.ports[(murmur2(station) & 0x7FFFFFFF) % len(self.ports)]


def http_port(member: dict[str, Any]) -> int:
    return int(member["http"].rpartition(":")[2])


def stations_by_port(cluster: Server, stations: int) -> dict[int, list[int]]:
    owners, owned = Owners(cluster), defaultdict(list)
    for station in range(stations):
        owned[owners.port(b"%d" % station)].append(station)
    return owned
