"""The five-airport set of NOAA readings, as line protocol."""

import calendar
import zipfile
from pathlib import Path

FILE = "isd-five-airports-2008-2014.csv.zip"
TYPES = ["temperature", "dewpoint", "pressure", "winddirection", "windspeed", "skycondition", "precipitation"]


class Airports:
    """Every row, with seven columns as they stand: repeated rows and missing markers are sent too."""

    def __init__(self, folder: Path) -> None:
        with zipfile.ZipFile(folder / FILE) as archive:
            rows = [line.split(",") for line in archive.read(archive.namelist()[0]).decode().splitlines()]
        self.lines: list[bytes] = []
        self.temperatures: dict[tuple[str, int], float] = {}
        for station, year, month, day, hour, *values in rows:
            time = calendar.timegm((int(year), int(month), int(day), int(hour), 0, 0))
            fields = ",".join(f"{name}={value}" for name, value in zip(TYPES, values, strict=False))
            self.lines.append(f"weather,station={station} {fields} {time}\n".encode())
            self.temperatures[station, time] = float(values[0])
        self.first_station = rows[0][0]
        self.sent = len(self.lines) * len(TYPES)
        self.distinct = len(self.temperatures) * len(TYPES)

    def bodies(self, lines: int) -> list[bytes]:
        return [b"".join(self.lines[at : at + lines]) for at in range(0, len(self.lines), lines)]
