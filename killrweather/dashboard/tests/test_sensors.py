"""A station's further sensors, computed values, climate and records, and the choice of units."""

import re

import pytest
from nodes import HOUR, MINUTE, UNCHECKED, Cluster, now
from pages import PHONE, card, download_csv, fits_the_screen, link, readout, shows

MARKUP = "<b>cm</b>"

# June 2024 in Berlin, hourly. Each day is 10 °C by night and, from noon to 18:00, 20 °C plus its date. It rains on
# the 3rd and 4th, and the 10th has only its first hours.
JUNE = [
    {
        "station": "garden",
        "time": f"2024-06-{day:02}T{hour:02}:00:00+02:00",
        "temperature": 20 + day if 12 <= hour < 18 else 10,
        "precipitation": {3: 2.5, 4: 25.4}.get(day, 0) if hour == 15 else 0,
        "windspeed": 10 if (day, hour) == (4, 16) else 2,
        "winddirection": 270,
        "soilmoisture.1": 40 - day,
    }
    for day in range(1, 11)
    for hour in range(3 if day == 10 else 24)
]


@pytest.fixture(scope="module")
def node():
    with Cluster(*UNCHECKED) as cluster:
        node = cluster.start_node()
        node.call("PUT", "/v1/stations/garden", {"timezone": "Europe/Berlin"})
        node.record(JUNE)
        node.call("PUT", "/v1/types/riverlevel", {"unit": MARKUP, "kind": "gauge"})
        node.call("PUT", "/v1/types/visitors", {"unit": "people", "kind": "counter"})
        values = {"temperature": 32, "humidity": 70, "windspeed": 5, "temperature.2": 20, "pm25": 12, "riverlevel": 1.5}
        start = now()
        node.record(
            [{"station": "shed", "time": start - back * HOUR, "visitors": 9 - 2 * back, **values} for back in range(3)]
        )
        yield node


def row(page, table, name):
    return card(page, table).get_by_role("row").filter(has=page.get_by_role("rowheader", name=name))


def test_every_sensor_and_computed_value_has_a_tile_and_a_chart(node, visit):
    page = visit(f"{node.url}/#/stations/shed")
    tiles = page.locator(".conditions")
    # The NWS heat index and the dew point of 32 °C at 70%.
    shows(tiles, "^Temperature 32.0 °C .* Feels like 40.4 °C computed Dew point 25.8 °C computed Humidity 70 %")
    shows(tiles, f"PM2.5 12.0 µg/m³ .* Temperature 2 20.0 °C .* riverlevel 1.50 {MARKUP} .* visitors 9.00 people")
    shows(readout(page, "Feels like"), "^low 40.4, high 40.4 °C$")
    shows(readout(page, "Dew point"), "^low 25.8, high 25.8 °C$")
    shows(readout(page, "riverlevel"), f"^low 1.50, high 1.50 {MARKUP}$")
    shows(readout(page, "visitors"), "^total 4.00 people$")
    link(page, "US").click()
    shows(readout(page, "Temperature 2"), "^low 68.0, high 68.0 °F$")


def test_a_type_that_is_added_while_the_page_is_open_gets_its_unit(node, visit):
    node.record([{"station": "pond", "time": now() - MINUTE, "temperature": 1}])
    page = visit(f"{node.url}/#/stations/pond")
    shows(page.locator(".conditions"), "^Temperature 1.0 °C")
    assert "Feels like" not in page.locator(".conditions").inner_text()
    node.call("PUT", "/v1/types/ice", {"unit": "mm", "kind": "gauge"})
    node.record([{"station": "pond", "time": now(), "ice": 30}])
    shows(page.locator(".conditions"), "ice 30.0 mm")


def test_a_station_with_many_sensors_draws_the_rest_on_request(node, visit):
    node.record([{"station": "field", "time": now(), **{f"soilmoisture.{channel}": 30 for channel in range(1, 27)}}])
    page = visit(f"{node.url}/#/stations/field?range=day")
    card(page, "Soil moisture 24").wait_for()
    assert page.locator(".chart").count() == 24
    link(page, "Show all 26 charts").click()
    card(page, "Soil moisture 26").wait_for()


def test_units_can_be_mixed_and_are_remembered_unless_a_link_names_others(node, visit):
    shed = f"{node.url}/#/stations/shed"
    page = visit(shed)
    page.get_by_label("Mix units").click()
    page.get_by_label("Wind unit").select_option("km/h")
    shows(page.locator(".conditions"), "Temperature 32.0 °C .* Wind 18.0 km/h")

    def shows_in_a_new_tab(url, pattern):
        tab = page.context.new_page()
        tab.goto(url)
        shows(tab.locator(".conditions"), pattern)
        tab.close()

    shows_in_a_new_tab(shed, "Wind 18.0 km/h")
    shows_in_a_new_tab(f"{shed}?units=us,kn", "Temperature 89.6 °F .* Wind 9.7 kn")
    link(page, "US").click()
    shows_in_a_new_tab(shed, "Wind 11.2 mph")
    link(page, "Metric").click()
    shows_in_a_new_tab(shed, "Wind 5.0 m/s")


def test_the_climate_table_opens_on_the_last_month_with_readings(node, visit):
    page = visit(f"{node.url}/#/stations/garden")
    link(page, "Climate").click()
    shows(page.locator(".caption"), "^June 2024, Europe/Berlin")
    shows(row(page, "Climate table", "Jun 4"), r"^Jun 4 13.5 24.0 12:00 10.0 00:00 \S+ 0.0 25.4 2.3 10.0 16:00 W$")
    shows(row(page, "Climate table", "Jun 10"), r"^Jun 10 \* ")
    assert link(page, "Later").get_attribute("href") is None
    link(page, "US").click()
    shows(row(page, "Climate table", "Jun 4"), r"^Jun 4 56.3 75.2 12:00 50.0 00:00 \S+ 0.0 1.00 5.2 22.4 16:00 W$")
    _, lines = download_csv(page)
    assert any(line.startswith("2024-06-04") and "75.2" in line for line in lines)
    link(page, "Earlier").click()
    shows(page.locator(".caption"), "^May 2024")
    link(page, "Earlier").click()
    shows(page.locator("main"), "April 2024.* No temperature, rain or wind readings")

    link(page, "Metric").click()
    link(page, "Year").click()
    shows(row(page, "Climate table", "June"), r"29.0 Jun 9 10.0 Jun 1 .* 27.9 .* 10.0 Jun 4 W 0 0 2$")
    link(page, "June").click()
    page.wait_for_url(re.compile("tab=climate&period=2024-06$"))


def test_records_have_their_dates(node, visit):
    page = visit(f"{node.url}/#/stations/garden?tab=records")
    tiles = page.locator(".records")
    shows(tiles, "^Highest temperature 29.0 °C Jun 9, 2024 Lowest temperature 10.0 °C Jun 1, 2024")
    shows(tiles, "Wettest day 25.4 mm Jun 4, 2024 .*Strongest wind 10.0 m/s Jun 4, 2024")
    shows(tiles, "Longest dry spell 6 days from Jun 5, 2024 Longest wet spell 2 days from Jun 3, 2024")
    shows(row(page, "Records by month", "June"), "^June 29.0 °C 2024 10.0 °C 2024")
    shows(row(page, "Records by sensor", "Soil moisture 1"), "39% Jun 1, 2024 30% Jun 10, 2024$")


@pytest.mark.parametrize("tab", ["climate", "records"])
def test_wide_tables_scroll_by_themselves_on_a_phone(node, visit, tab):
    page = visit(f"{node.url}/#/stations/garden?tab={tab}", **PHONE)
    page.locator("tbody tr").first.wait_for()
    fits_the_screen(page)
