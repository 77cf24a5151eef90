"""Sends a grid of weather to a node, and compares its derived values with MetPy's: metpy_grid.py URL"""

import json
import sys
from itertools import product
from urllib.request import urlopen

import numpy as np
from metpy import calc
from metpy.units import units

url = sys.argv[1]
grid = np.array(list(product(np.arange(-39.5, 48, 2.5), range(5, 101, 5), [0.5, 2, 8, 25], [700, 1013])), dtype=float)
celsius, percent, speed, hpa = grid.T
temperature, humidity, wind = units.Quantity(celsius, "degC"), percent * units.percent, speed * units("m/s")
dewpoint = calc.dewpoint_from_relative_humidity(temperature, humidity)


def send(station, **columns):
    rows = [
        {"station": station, "time": hour * 3600} | {name: column[hour] for name, column in columns.items()}
        for hour in range(len(grid))
    ]
    urlopen(f"{url}/v1/readings", json.dumps(rows).encode()).close()


def compare(station, name, wanted, tolerance, where=True):
    """A masked value is one that the node must not give."""
    query = f"type={name}&derive=true&every=hour&fields=mean"
    with urlopen(f"{url}/v1/stations/{station}/summary?{query}") as reply:
        buckets = json.load(reply)["buckets"]
    found, wanted = np.full(len(grid), np.nan), np.ma.filled(wanted, np.nan)
    for bucket in buckets:
        found[np.datetime64(bucket["start"].rstrip("Z"), "h").astype(int)] = bucket["mean"]
    assert (np.isnan(found) == np.isnan(wanted)).all(), f"{name} applies elsewhere than MetPy's"
    errors = np.where(where, np.abs(found - wanted), np.nan)
    worst = np.nanargmax(errors)
    print(f"{name}: {np.isfinite(errors).sum()} values, at most {errors[worst]:.3f} from MetPy, at {grid[worst]}")
    assert errors[worst] <= tolerance, f"{name} at {grid[worst]} is {found[worst]}, not {wanted[worst]}"


send("humid", temperature=celsius, humidity=percent, windspeed=speed, stationpressure=hpa)
send("dewy", temperature=celsius, dewpoint=dewpoint.m_as("degC"))

# MetPy has another formula for the saturation pressure than the WMO's Magnus formula.
compare("humid", "dewpoint", dewpoint.m_as("degC"), 0.2)
compare("dewy", "humidity", calc.relative_humidity_from_dewpoint(temperature, dewpoint).m_as("percent"), 0.25)
compare("humid", "windchill", calc.windchill(temperature, wind).m_as("degC"), 0.01)
compare("humid", "heatindex", calc.heat_index(temperature, humidity).m_as("degC"), 0.01)
feels_like = calc.apparent_temperature(temperature, humidity, wind, mask_undefined=False)
compare("humid", "feelslike", feels_like.m_as("degC"), 0.01)
# MetPy lifts a parcel of air and lowers it again. That departs from a psychrometer as the air gets hotter and drier.
for humidities, tolerance in [([50, 75, 95], 0.45), ([5], 1.25)]:
    some, wet_bulb = (speed == 0.5) & np.isin(percent, humidities), np.zeros(len(grid))
    wet_bulb[some] = calc.wet_bulb_temperature(hpa[some] * units.hPa, temperature[some], dewpoint[some]).m_as("degC")
    compare("humid", "wetbulb", wet_bulb, tolerance, where=some)
