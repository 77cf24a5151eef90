"""Checked values, flags, verdicts, and the stations that need a visit."""

import math
import re

import pytest
from nodes import DAY, MINUTE, Cluster, eventually, now
from pages import PHONE, card, fits_the_screen, link, readout, shows

ADMIN, READER = "admin-token-for-the-test", "read-token-for-the-test"


def record_day(node, station, faults):
    """Readings 10 minutes apart that end now, from 10 to 14 °C. `faults` gives other values, by steps back."""
    start = now()
    values = {back: round(12 + 2 * math.cos(back * math.tau / 120), 1) for back in range(121)} | faults
    node.record(
        [{"station": station, "time": start - back * 10 * MINUTE, "temperature": values[back]} for back in values]
    )
    eventually(lambda: node.call("GET", "/v1/quality")["pending"] == 0)


@pytest.fixture(scope="module")
def node():
    with Cluster() as cluster:
        node = cluster.start_node()
        node.call("PUT", "/v1/stations/roof", {"timezone": "America/St_Johns"})
        record_day(node, "roof", {30: 45})
        node.call("PUT", "/v1/stations/broken", {"name": "<i>Pier</i>", "latitude": 51, "longitude": 3})
        record_day(node, "broken", {back: 200 + back for back in range(12)})
        node.record(
            [{"station": "gone", "time": now() - 3 * DAY - back * MINUTE, "humidity": 50 + back} for back in range(9)]
        )
        yield node


def save_verdict(page):
    page.get_by_role("button", name="Save").click()


def test_a_flagged_stretch_is_left_out_shaded_and_explained(node, visit):
    page = visit(f"{node.url}/#/stations/broken")
    shows(page.locator(".conditions"), "^Temperature 13.6 °C 2 hours ago now flagged$")
    shows(readout(page, "Temperature"), "^low 10.0, high 14.0 °C$")
    shows(card(page, "Flagged readings"), "Temperature Out of range: .* 12 readings")
    chart = card(page, "Temperature").get_by_role("img")
    is_shaded = """canvas => [0.5, 0.96].map(across => {
      const [red, , blue, alpha] = canvas.getContext("2d").getImageData(canvas.width * across, 12, 1, 1).data;
      return alpha > 0 && red > blue + 20;
    })"""
    eventually(lambda: chart.locator("canvas").evaluate(is_shaded) == [False, True])
    chart.press("End")
    shows(card(page, "Temperature").get_by_role("status"), r"^Out of range: \S")

    link(page, "As sent").click()
    shows(page.locator(".conditions"), "^Temperature 200.0 °C .* now flagged$")
    shows(readout(page, "Temperature"), "high 211.0 °C$")
    link(page, "Records").click()
    shows(page.locator(".records"), "^Highest temperature 211.0 °C")
    link(page, "Checked").click()
    shows(page.locator(".records"), "^Highest temperature 14.0 °C")

    link(page, "Map").click()
    shows(card(page, "In view"), "1 with no recent value")


def test_a_verdict_overrules_either_way(node, visit):
    page = visit(f"{node.url}/#/stations/roof", expected="400")
    flags = card(page, "Flagged readings")
    shows(flags, "Temperature Spike: .* 1 reading")
    shows(readout(page, "Temperature"), "high 14.0 °C$")
    page.get_by_role("button", name="Mark as good").click()
    spike = page.get_by_label("First reading").input_value()
    assert re.search("-0[23]:30$", spike)
    save_verdict(page)
    shows(readout(page, "Temperature"), "high 45.0 °C$")
    shows(flags, "No reading of this period is flagged")

    page.get_by_role("button", name="Mark readings as bad").click()
    page.get_by_label("First reading").fill("teatime")
    page.get_by_label("Last reading").fill(spike)
    page.get_by_label("Reason").fill("<b>a barbecue</b>")
    save_verdict(page)
    shows(page.get_by_role("dialog").get_by_role("alert"), "^It was not saved: .*teatime")
    page.get_by_label("First reading").fill(spike)
    save_verdict(page)
    shows(flags, "Temperature Marked as bad: <b>a barbecue</b> 1 reading")
    shows(readout(page, "Temperature"), "high 14.0 °C$")


def test_a_reader_is_asked_for_the_admin_token_which_is_not_kept(cluster, visit):
    cluster.flags = ("--token", ADMIN, "--read-token", READER)
    node = cluster.start_node()
    record_day(node, "roof", {30: 45})
    page = visit(f"{node.url}/#/stations/roof", expected="40[13]")
    page.get_by_label("Token", exact=True).fill(READER)
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Mark as good").click()
    save_verdict(page)
    shows(page.get_by_role("dialog"), "This needs the admin token")
    page.get_by_label("Admin token").fill(ADMIN)
    save_verdict(page)
    shows(readout(page, "Temperature"), "high 45.0 °C$")
    assert ADMIN not in page.evaluate("JSON.stringify([sessionStorage, localStorage])")
    assert page.get_by_label("Admin token").input_value() == ""


def test_faulty_and_silent_stations_need_a_visit_but_one_with_a_single_spike_does_not(node, visit):
    page = visit(node.url, **PHONE)
    link(page, "Visits").click()
    faulty = card(page, "Faulty sensors")
    shows(faulty, "<i>Pier</i> ?broken Temperature Out of range: .* 12 readings, the last .* 1 station with 3 or more")
    shows(card(page, "Silent stations"), "Station gone Last reading 3 days ago 1 station overdue")
    fits_the_screen(page)
    link(page, "<i>Pier</i>").click()
    shows(card(page, "Flagged readings"), "12 readings")
    fits_the_screen(page)
