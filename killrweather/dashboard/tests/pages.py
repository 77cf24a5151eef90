"""Headless Chromium, and ways to find and read the parts of a page."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from nodes import ROOT, SECOND, TIMEOUT_SECONDS, eventually
from playwright.sync_api import Browser, Locator, Page, Route, sync_playwright

PHONE: dict[str, Any] = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


@contextmanager
def chromium() -> Iterator[Browser]:
    on_path = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    program = os.environ.get("KILLRWEATHER_TEST_CHROMIUM") or next(on_path, None)
    assert program, "no chromium on the PATH: install it, or set KILLRWEATHER_TEST_CHROMIUM"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])
        yield browser
        browser.close()


def serve_from_source(route: Route) -> None:
    """Saves a rebuild after each edit. The page itself still comes from the node, so its policy applies."""
    route.fulfill(path=ROOT / f"killrweather{urlsplit(route.request.url).path}")


def new_page(browser: Browser, **options: Any) -> Page:
    usual: dict[str, Any] = {"locale": "en-US", "timezone_id": "UTC", "viewport": {"width": 1280, "height": 800}}
    context = browser.new_context(**usual | options)
    context.set_default_timeout(TIMEOUT_SECONDS * SECOND)
    if os.environ.get("KILLRWEATHER_TEST_SOURCE"):
        context.route(re.compile(r"/dashboard/.*\.(js|css)$"), serve_from_source)
    return context.new_page()


def shows(locator: Locator, pattern: str) -> None:
    """Waits until it is visible, with text that matches."""

    def check() -> None:
        text = re.sub(r"\s+", " ", locator.inner_text())
        assert re.search(pattern, text), f"{pattern!r} is not in {text!r}"
        assert locator.is_visible()

    eventually(check)


def card(page: Page, name: str) -> Locator:
    return page.get_by_role("region", name=name, exact=True)


def link(page: Page, name: str) -> Locator:
    return page.get_by_role("link", name=name, exact=True)


def readout(page: Page, name: str) -> Locator:
    """The figures above a chart."""
    return card(page, name).locator(".readout")


def fits_the_screen(page: Page) -> None:
    """Waits until a phone's page does not scroll sideways."""
    eventually(lambda: page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"])


def set_hidden(page: Page, hidden: bool) -> None:
    """Headless pages are always visible, so this stands in for a change of tab."""
    page.evaluate(
        """value => {
          Object.defineProperty(document, "hidden", { value, configurable: true });
          document.dispatchEvent(new Event("visibilitychange"));
        }""",
        hidden,
    )


def download_csv(page: Page) -> tuple[str, list[str]]:
    """The file's name and its lines."""
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    return download.value.suggested_filename, Path(download.value.path()).read_text().splitlines()
