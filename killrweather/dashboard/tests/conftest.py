"""Fixtures: one browser, a cluster, and pages that fail their test on a console error or a breach of the policy."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import pytest
from nodes import Cluster
from pages import chromium, new_page
from playwright.sync_api import Browser, ConsoleMessage, Page


@pytest.fixture(scope="session")
def browser() -> Iterator[Browser]:
    with chromium() as browser:
        yield browser


@pytest.fixture
def cluster() -> Iterator[Cluster]:
    with Cluster() as cluster:
        yield cluster


@pytest.fixture
def visit(browser: Browser, cluster: Cluster) -> Iterator[Callable[..., Page]]:
    """Opens a URL. It depends on `cluster` so that pages close first, and do not log the loss of their node."""
    pages: list[Page] = []
    errors: list[str] = []

    def open_page(url: str, expected: str | None = None, **options: Any) -> Page:
        """`expected` matches the failed requests that the test brings about, which Chromium logs as errors."""

        def on_console(message: ConsoleMessage) -> None:
            if message.type == "error" and not (expected and re.search(expected, message.text)):
                errors.append(f"{message.text} {message.location['url']}")

        page = new_page(browser, **options)
        pages.append(page)
        page.on("pageerror", lambda error: errors.append(error.stack or error.message))
        page.on("console", on_console)
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.context.close()
    assert errors == []
