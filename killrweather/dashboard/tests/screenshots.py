"""Retakes the pictures in docs/."""

import argparse
import io
import time

from nodes import ROOT, Cluster
from pages import card, chromium, new_page, shows
from PIL import Image
from playwright.sync_api import Browser, Page

# In seconds. The fog's front sets out at every even minute of the clock.
FRONT_PERIOD, FRONT_HALFWAY = 120, 42


def save(page: Page, name: str) -> None:
    """With a palette of 256 colours the file is a fraction of the size."""
    picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    picture.quantize(kmeans=3).save(ROOT / "docs" / name, optimize=True)


def map_view(browser: Browser) -> None:
    """The fog's cold front, halfway across its region."""
    with Cluster() as cluster:
        node = cluster.start_node()
        cluster.fog(node.url, "--stations", "160", "--interval", "1s", "--batch", "1000")
        page = new_page(browser, viewport={"width": 1240, "height": 760}, device_scale_factor=1.25)
        page.goto(f"{node.url}/#/?view=50.6,9.9,6.1")
        shows(card(page, "In view"), "160 stations")
        time.sleep((FRONT_HALFWAY - time.time()) % FRONT_PERIOD)
        # A reload fits the colours to this moment.
        page.reload()
        shows(card(page, "In view"), "160 stations")
        page.wait_for_timeout(1500)
        save(page, "map.png")
        page.context.close()


def cluster_view(browser: Browser) -> None:
    """Four nodes under the fog, just after one of them was killed."""
    with Cluster() as cluster:
        nodes = cluster.start_nodes(4)
        page = new_page(browser, viewport={"width": 1240, "height": 890}, device_scale_factor=1.25)
        page.goto(f"{nodes[0].url}/#/cluster")
        shows(card(page, "Events"), "Watching")
        cluster.fog(*(node.url for node in nodes), "--stations", "200", "--interval", "1s", "--batch", "1000")
        # These pauses only compose the picture: they fill the chart, and let the moved shards settle.
        time.sleep(25)
        nodes[1].kill()
        shows(card(page, "Events"), "moved")
        time.sleep(8)
        save(page, "dashboard.png")
        page.context.close()


PICTURES = {"map": map_view, "cluster": cluster_view}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=PICTURES, help="take just this one")
    only = parser.parse_args().only
    with chromium() as browser:
        for name in [only] if only else PICTURES:
            PICTURES[name](browser)
