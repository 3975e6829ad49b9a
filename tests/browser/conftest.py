import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.browser.serving import dashboard

HERE = Path(__file__).parent
# Chromium would otherwise call home as it starts.
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def pytest_ignore_collect(config):
    """These tests need a browser, so they run only when their folder is named."""
    named = (Path(argument.partition("::")[0]).resolve() for argument in config.args)
    return None if any(path.is_relative_to(HERE) for path in named) else True


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import expect, sync_playwright

    found = (shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome"))
    program = os.environ.get("PLAIT_CHROMIUM") or next(filter(None, found), None)
    assert program, "install Chromium, or name it in PLAIT_CHROMIUM"
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser, new_daemon):
    """`visit(daemon)` opens its dashboard. A script error or an outside request fails the test."""
    faults = []
    with ExitStack() as stack:

        def open_page(daemon, **options):
            url = stack.enter_context(dashboard(daemon))
            options = {"viewport": {"width": 1280, "height": 760}, "locale": "en-GB"} | options
            page = stack.enter_context(browser.new_context(**options)).new_page()
            page.on("pageerror", faults.append)
            page.on("dialog", faults.append)
            page.on("console", lambda line: line.type == "error" and faults.append(line.text))
            page.on("request", lambda sent: sent.url.startswith(url) or faults.append(sent.url))
            page.goto(url)
            return page

        yield open_page
    assert faults == []
