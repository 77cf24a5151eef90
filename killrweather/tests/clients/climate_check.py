"""Computes every station's climate tables and records from its raw readings, and compares them with the node's.

Usage: climate_check.py URL. It shares no code with the node, and takes its rules from the manual.
"""

import csv
import json
import math
import sys
from collections import defaultdict
from datetime import date, datetime, timedelta
from itertools import cycle, groupby, pairwise
from statistics import fmean, median_high
from typing import Any
from urllib.request import urlopen
from zoneinfo import ZoneInfo

Reading = tuple[datetime, float]
Figures = dict[str, Any]

# Each station is seen through one of these, whatever its real zone: a zone, and the hour at which days begin.
VIEWS = [("America/Los_Angeles", 0), ("America/New_York", 9), ("UTC", 0), ("Europe/Berlin", 7), ("Asia/Tokyo", 0)]
DEGREE_DAY_BASE = (65 - 32) / 1.8
compared = 0


def get(url: str) -> str:
    with urlopen(url) as reply:
        return str(reply.read().decode())


def expect(where: str, found: Figures, wanted: Figures) -> None:
    global compared
    for name, value in wanted.items():
        compared += 1
        if isinstance(value, float) and found[name] is not None:
            error = found[name] - value
            agrees = abs((error + 180) % 360 - 180) <= 0.501 if name == "windDirection" else abs(error) <= 0.00501
        else:
            agrees = found[name] == value
        if not agrees:
            sys.exit(f"{where}: {name} is {found[name]}, not {value}")


class Station:
    def __init__(self, url: str, zone: str, start_hour: int) -> None:
        self.zone, self.start = ZoneInfo(zone), timedelta(hours=start_hour)
        self.days: dict[date, dict[str, list[Reading]]] = defaultdict(lambda: defaultdict(list))
        for row in csv.DictReader(get(f"{url}/readings?format=csv").splitlines()):
            time = datetime.fromisoformat(row["time"])
            counted = time - timedelta(milliseconds=row["type"] == "precipitation")
            day = (counted.astimezone(self.zone).replace(tzinfo=None) - self.start).date()
            self.days[day][row["type"]].append((time, float(row["value"])))
        self.dates = sorted(self.days)
        self.complete = {day for _, month in groupby(self.dates, month_of) for day in self.complete_days(list(month))}

    def hours(self, day: date) -> list[int]:
        return sorted({int(time.timestamp()) // 3600 for time, _ in self.days[day]["temperature"]})

    def first_hour(self, day: date) -> int:
        return int((datetime(day.year, day.month, day.day, tzinfo=self.zone) + self.start).timestamp()) // 3600

    def complete_days(self, month: list[date]) -> list[date]:
        measured = [day for day in month if self.hours(day)]
        if not measured:
            return month
        usual = median_high(len(self.hours(day)) for day in measured)

        def longest_gap(day: date) -> int:
            marks = [self.first_hour(day) - 1, *self.hours(day), self.first_hour(day + timedelta(days=1))]
            return max(later - earlier - 1 for earlier, later in pairwise(marks))

        return [day for day in measured if longest_gap(day) < 6 and len(self.hours(day)) >= 0.75 * usual]

    def values(self, days: list[date], name: str) -> dict[date, list[float]]:
        return {day: [value for _, value in self.days[day][name]] for day in days if self.days[day][name]}

    def extreme(self, days: list[date], name: str, sign: int) -> Figures:
        """The highest for a sign of 1, and the lowest for -1."""
        ranked = [(-sign * value, time, day) for day in days for time, value in self.days[day][name]]
        if not ranked:
            return {"value": None, "time": None, "date": None}
        value, time, day = min(ranked)
        local = time.astimezone(self.zone).isoformat().replace("+00:00", "Z")
        return {"value": -sign * value, "time": local, "date": str(day)}

    def rain(self, days: list[date]) -> dict[date, float]:
        return {day: round(math.fsum(values), 6) for day, values in self.values(days, "precipitation").items()}

    def wind_direction(self, days: list[date]) -> float | None:
        total = 0j
        for day in days:
            speeds = dict(self.days[day]["windspeed"])
            for time, degrees in self.days[day]["winddirection"]:
                weight = speeds.get(time, 0) if speeds else 1
                total += weight * complex(math.cos(math.radians(degrees)), math.sin(math.radians(degrees)))
        return math.degrees(math.atan2(total.imag, total.real)) if abs(total) > 1e-6 else None

    def short_row(self, days: list[date]) -> Figures:
        means = [fmean(values) for values in self.values(days, "temperature").values()]
        winds = [fmean(values) for values in self.values(days, "windspeed").values()]
        rain = self.rain(days)
        row: Figures = {
            "meanTemperature": fmean(means) if means else None,
            "heatingDegreeDays": sum(max(DEGREE_DAY_BASE - mean, 0.0) for mean in means) if means else None,
            "coolingDegreeDays": sum(max(mean - DEGREE_DAY_BASE, 0.0) for mean in means) if means else None,
            "precipitation": sum(rain.values()) if rain else None,
            "meanWind": fmean(winds) if winds else None,
            "windDirection": self.wind_direction(days),
        }
        for column, name, sign in [
            ("high", "temperature", 1),
            ("low", "temperature", -1),
            ("highWind", "windspeed", 1),
        ]:
            extreme = self.extreme(days, name, sign)
            row |= {column: extreme["value"], f"{column}At": extreme["time"]}
        return row

    def long_row(self, days: list[date]) -> Figures:
        temperatures, rain = self.values(days, "temperature").values(), list(self.rain(days).values())
        highs, lows = [max(day) for day in temperatures], [min(day) for day in temperatures]
        row = self.short_row(days)
        if highs:
            row |= {"meanHigh": fmean(highs), "meanLow": fmean(lows)}
            row |= {"hotDays": sum(it >= 30 for it in highs), "iceDays": sum(it <= 0 for it in highs)}
            row |= {"frostDays": sum(it <= 0 for it in lows), "severeFrostDays": sum(it <= -20 for it in lows)}
        if rain:
            row |= {"wettestDay": max(rain), "rainDays": sum(it >= 0.3 for it in rain)}
            row |= {"wetDays": sum(it >= 3 for it in rain), "veryWetDays": sum(it >= 30 for it in rain)}
        return row

    def check_records(self, where: str, found: Figures, days: list[date]) -> None:
        for name in ["temperature", "dewpoint", "pressure", "windspeed"]:
            for record, sign in [("high", 1), ("low", -1)] if self.values(days, name) else []:
                expect(f"{where} {name} {record}", found[name][record], self.extreme(days, name, sign))
        whole = self.values([day for day in days if day in self.complete], "temperature")
        rain, months = self.rain(days), defaultdict[str, float](float)
        for day, amount in rain.items():
            months[month_of(day)] = round(months[month_of(day)] + amount, 6)
        candidates: list[tuple[str, str, Any, dict[Any, float]]] = [
            ("temperature", "highestLow", max, {day: min(values) for day, values in whole.items()}),
            ("temperature", "lowestHigh", min, {day: max(values) for day, values in whole.items()}),
            ("precipitation", "highestDay", max, rain),
            ("precipitation", "highestMonth", max, months),
        ]
        for name, record, choose, figures in candidates:
            when = choose(figures, key=figures.get)
            expect(f"{where} {record}", found[name][record], {"value": figures[when], "date": str(when)})

    def longest_spell(self, wet: bool) -> Figures:
        days = [day for day, amount in self.rain(self.dates).items() if (amount >= 0.2) == wet]
        runs = [[day for _, day in run] for _, run in groupby(enumerate(days), lambda it: it[1].toordinal() - it[0])]
        longest = max(runs, key=len)
        return {"days": len(longest), "first": str(longest[0]), "last": str(longest[-1])}


def month_of(day: date) -> str:
    return f"{day:%Y-%m}"


def check(url: str, zone: str, start_hour: int) -> None:
    station, view = Station(url, zone, start_hour), f"tz={zone}&dayStart={start_hour}:00"
    for year, of_year in groupby(station.dates, lambda day: day.year):
        table, days = json.loads(get(f"{url}/climate?year={year}&{view}")), list(of_year)
        expect(f"{url} {year}", table["total"], station.long_row(days))
        for month, of_month in groupby(days, month_of):
            days_of_month = list(of_month)
            expect(f"{url} {month}", table["months"][int(month[5:]) - 1], station.long_row(days_of_month))
            lines = json.loads(get(f"{url}/climate?month={month}&{view}"))["days"]
            for day in days_of_month:
                row = station.short_row([day]) | {"date": str(day), "complete": day in station.complete}
                expect(f"{url} {day}", lines[day.day - 1], row)
    records = json.loads(get(f"{url}/records?{view}"))
    station.check_records(url, records["allTime"], station.dates)
    for number, entry in enumerate(records["months"], 1):
        station.check_records(
            f"{url} month {number}", entry["records"], [it for it in station.dates if it.month == number]
        )
    expect(url, records["spells"], {"dry": station.longest_spell(False), "wet": station.longest_spell(True)})


if __name__ == "__main__":
    stations = json.loads(get(f"{sys.argv[1]}/v1/stations"))["stations"]
    for listed, (zone_name, hour) in zip(stations, cycle(VIEWS)):
        check(f"{sys.argv[1]}/v1/stations/{listed['id']}", zone_name, hour)
    if not compared:
        sys.exit("there was nothing to compare")
    print(f"{compared} figures of {len(stations)} stations agree")
