"""Sends one archive record through WeeWX's own Wunderground uploader: weewx_upload.py URL STATION PASSWORD"""

import queue
import sys

import weewx
import weewx.restx

url, station, password = sys.argv[1:]
uploader = weewx.restx.AmbientThread(
    queue.Queue(),
    manager_dict=None,
    station=station,
    password=password,
    server_url=f"{url}/weatherstation/updateweatherstation.php",
    protocol_name="Wunderground-PWS",
    max_tries=1,
    retry_wait=0,
)
record = {
    "dateTime": 1717243509,
    "usUnits": weewx.METRICWX,
    "outTemp": 20.0,
    "dewpoint": 10.0,
    "outHumidity": 52.0,
    "barometer": 1015.9,
    "windSpeed": 4.4704,
    "windGust": 8.9408,
    "windDir": 5.0,
    "dayRain": 2.54,
    "hourRain": 1.27,
    "radiation": 640.0,
    "UV": 4.0,
}
uploader.process_record(record, None)
