"""Long histories: readers beside a writer, a counter's total, and backfill in random order."""

import http.client
import random
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from load import Run, percentile, post, post_all
from servers import KillrWeather, epoch, fetch

START = epoch(2000)
LINES_A_REQUEST = 5000
STATIONS = 45
READINGS = 400_000
READERS = 16


def bodies(station: str, field: str, minutes: Sequence[int]) -> Iterator[bytes]:
    """A value that rises through each day, and so suits a gauge and a daily counter alike."""
    for at in range(0, len(minutes), LINES_A_REQUEST):
        some = minutes[at : at + LINES_A_REQUEST]
        yield "".join(f"w,station={station} {field}={n % 1440 // 6 / 10} {START + n * 60}\n" for n in some).encode()


def mixed(seconds: int) -> None:
    """Readers ask for daily means of far more readings than the cache holds, while one client writes."""
    with KillrWeather(1, flags=["--cache", "32MiB", "--feed-retention", "0s"]) as server:
        history = list(bodies("@", "temperature", range(READINGS)))
        for station in range(STATIONS):
            post_all(server.ports[0], (body.replace(b"@", b"%d" % station) for body in history), READINGS)
        server.wait_for_checks()
        server.stop()
        server.start()
        port, end = server.ports[0], time.monotonic() + seconds

        def read(seed: int) -> list[float]:
            chance, waits = random.Random(seed), []
            while (began := time.monotonic()) < end:
                fetch(port, f"/v1/stations/{chance.randrange(STATIONS)}/summary?type=temperature&every=day&fields=mean")
                waits.append(time.monotonic() - began)
            return waits

        with ThreadPoolExecutor(READERS) as pool:
            readers = [pool.submit(read, seed) for seed in range(READERS)]
            connection, writes = http.client.HTTPConnection("127.0.0.1", port, timeout=60), list[float]()
            while (began := time.monotonic()) < end:
                line = f"w,station={len(writes) % STATIONS} temperature=1 {START + (READINGS + len(writes)) * 60}"
                post(connection, line.encode(), attempts=1)
                writes.append(time.monotonic() - began)
                time.sleep(0.005)
            reads = [wait for reader in readers for wait in reader.result()]
        queries = Run(len(reads), seconds, percentile(reads, 0.99))
        print(f"{READERS} readers: {queries.rate:.0f} queries a second, p99 {queries.p99 * 1000:.0f} ms")
        print(
            f"{len(writes)} writes: p99 {percentile(writes, 0.99) * 1000:.0f} ms, longest {max(writes) * 1000:.0f} ms"
        )
        print(f"peak memory: {server.peak_mib()[0]:.0f} MiB")


def counter(readings: int) -> None:
    """The first total reads every chunk, and stores what each adds. Each total follows a restart."""
    with KillrWeather(1, flags=["--feed-retention", "0s", "--quality", "off"]) as server:
        post_all(server.ports[0], bodies("a", "raincounter", range(readings)), readings)
        for which in ("first", "later"):
            server.stop()
            server.start()
            began = time.monotonic()
            total = server.get("/v1/stations/a/summary?type=raincounter")["buckets"][0]["sum"]
            took = (time.monotonic() - began) * 1000
            print(f"{which} total of {readings:,} readings, {total} mm: {took:.0f} ms, {server.peak_mib()[0]:.0f} MiB")


def backfill(sizes: Sequence[int]) -> None:
    for readings in sizes:
        minutes = random.Random(1).sample(range(readings), readings)
        shuffled = list(bodies("a", "temperature", minutes))
        with KillrWeather(1, flags=["--feed-retention", "0s", "--quality", "off"]) as server:
            post_all(server.ports[0], shuffled, readings, writers=1)
            cpu, peak = server.cpu_seconds(), server.peak_mib()[0]
            if server.count() != readings:
                raise SystemExit(f"{server.count()} of {readings} readings were stored")
            print(f"{readings:,} readings in random order: {cpu:.1f} s of processor time, {peak:.0f} MiB")
