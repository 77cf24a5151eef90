"""A great many stations: their ids, positions and readings, made at next to no cost.

The land is a grid of cells, each with weather of its own. A batch has one station from each cell, so the batches of
a minute differ only in their ids and their time, and neighbours agree as they do in a real network.
"""

import math
import random
from collections.abc import Iterator

TYPES = ["temperature", "humidity", "pressure", "windspeed", "winddirection"]
PERIOD_SECONDS = 60
# A cell is one degree each way.
ROWS, COLUMNS = 25, 40
SOUTH, WEST = 35, -10
CELLS = ROWS * COLUMNS
CELLS_A_PART = 100


def weather(cell: int, minute: int, chance: random.Random) -> str:
    """Waves that drift across the land, and a sensor's noise."""
    row, column = divmod(cell, COLUMNS)
    wave = math.sin(column / 7 + row / 11 - minute / 90)
    temperature = 22 - row / 2 + 4 * wave + chance.gauss(0, 0.1)
    humidity = 68 - 15 * wave + chance.gauss(0, 0.7)
    pressure = 1013 + 9 * math.cos(column / 13 - row / 9 - minute / 400) + chance.gauss(0, 0.05)
    speed = abs(4 + 2 * wave + chance.gauss(0, 0.5))
    direction = round(240 + 60 * wave + chance.gauss(0, 10)) % 360
    values = f"{temperature:.1f}", f"{humidity:.0f}", f"{pressure:.1f}", f"{speed:.1f}", direction
    return ",".join(f"{name}={value}" for name, value in zip(TYPES, values, strict=True))


class Fleet:
    """Requests are numbered from 0, and go round the batches once a minute."""

    def __init__(self, stations: int, seconds: int) -> None:
        self.stations = stations
        self.batches = math.ceil(stations / CELLS)
        self.requests = math.ceil(seconds * self.batches / PERIOD_SECONDS)
        chance = random.Random(1)
        self.templates = [
            "".join(
                f"weather,station=#-{cell:03} {weather(cell, minute, chance)} @\n" for cell in range(CELLS)
            ).encode()
            for minute in range(math.ceil(seconds / PERIOD_SECONDS))
        ]

    def due(self, request: int) -> float:
        """In seconds from the start."""
        return request * PERIOD_SECONDS / self.batches

    def stations_in(self, request: int) -> int:
        return min(CELLS, self.stations - request % self.batches * CELLS)

    def body(self, request: int, started_at: int) -> bytes:
        minute, batch = divmod(request, self.batches)
        template = self.templates[minute]
        if (stations := self.stations_in(request)) < CELLS:
            template = b"".join(template.splitlines(keepends=True)[:stations])
        return template.replace(b"#", b"%d" % batch).replace(b"@", b"%d" % (started_at + int(self.due(request))))

    def parts(self, requests: list[int]) -> Iterator[tuple[str, int]]:
        """For each tenth of the stations: a `search` that finds it, and its readings of each type in these requests."""
        sizes = [self.stations_in(request) for request in requests]
        for part, first in enumerate(range(0, CELLS, CELLS_A_PART)):
            yield f"-{part}", sum(min(max(size - first, 0), CELLS_A_PART) for size in sizes)


def positions(stations: int) -> Iterator[tuple[bytes, float, float]]:
    """The id, latitude and longitude of the first so many."""
    chance = random.Random(1)
    for station in range(stations):
        batch, cell = divmod(station, CELLS)
        row, column = divmod(cell, COLUMNS)
        yield b"%d-%03d" % (batch, cell), SOUTH + row + chance.random(), WEST + column + chance.random()
