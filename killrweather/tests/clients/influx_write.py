"""Uses InfluxDB's two Python clients, and checks what they make of errors: influx_write.py URL TOKEN"""

import sys
from datetime import UTC, datetime
from urllib.parse import urlsplit

import influxdb
import influxdb_client
from influxdb.exceptions import InfluxDBClientError
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException

url, token = sys.argv[1:]
when = datetime(2020, 1, 15, 16, 46, 21, tzinfo=UTC)


def refusal(kind, write):
    try:
        write()
    except kind as error:
        return error
    raise AssertionError("the client saw no error")


for gzip in (False, True):
    old = influxdb.InfluxDBClient("127.0.0.1", urlsplit(url).port, "anyone", token, "weather", gzip=gzip)
    assert old.ping()
    old.create_database("weather")
    # Home Assistant tests its connection with an empty write, here and below.
    assert old.write_points([])
    fields = {"temperature": 10.3, "humidity": 80, "note": 'a "quoted", line'}
    point = {
        "measurement": "out doors",
        "tags": {"station": f"v1-{gzip}", "site": "a,b c"},
        "time": when,
        "fields": fields,
    }
    for precision in ("n", "u", "ms", "s"):
        assert old.write_points([point], time_precision=precision)
    found = old.query(f"SELECT temperature FROM weather WHERE station = 'v1-{gzip}'")
    assert list(found.get_points()) == [{"time": "2020-01-15T16:46:21Z", "temperature": 10.3}], found
    error = refusal(InfluxDBClientError, lambda old=old: old.write_points(["nonsense"], protocol="line"))
    assert error.code == 400 and "partial write" in error.content, error

    with influxdb_client.InfluxDBClient(url, token, org="any", enable_gzip=gzip) as new:
        assert new.ping()
        writer = new.write_api(SYNCHRONOUS)
        writer.write("weather", record=b"")
        for precision in ("ns", "us", "ms", "s"):
            point = influxdb_client.Point("weather").tag("station", f"v2-{gzip}").time(when, precision)
            writer.write("weather", record=point.field("temperature", 10.3).field("humidity", 80).field("ok", True))
        error = refusal(ApiException, lambda writer=writer: writer.write("weather", record="cpu idle=1"))
        assert error.status == 400 and "no readings" in error.message, error

with influxdb_client.InfluxDBClient(url, "wrong", org="any") as stranger:
    error = refusal(ApiException, lambda: stranger.write_api(SYNCHRONOUS).write("b", record="w,station=x humidity=1"))
    assert error.status == 401, error
