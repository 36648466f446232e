from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.app.serving import Server
from tests.support import CHROMIUM, CHROMIUM_FLAGS, write
from tests.teaching.conftest import land, picture


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "image.tif", picture(land()))


@pytest.fixture
def served(image, tmp_path):
    with Server(image, tmp_path / "run") as server:
        for name in ("field", "roof", "water"):
            server.edit("classes/add", class_id=name, name=name)
        yield server


@pytest.fixture
def tab():
    """Yield a function that opens an address. No page may fail, or ask another host."""
    if CHROMIUM is None:
        pytest.skip("needs Chromium on the PATH")
    faults = []
    with ExitStack() as stack:
        chromium = stack.enter_context(sync_playwright()).chromium
        browser = stack.enter_context(
            chromium.launch(executable_path=CHROMIUM, args=CHROMIUM_FLAGS)
        )
        expect.set_options(timeout=120_000)

        def opened(server, width=1100, context=None):
            context = context or browser.new_context(viewport={"width": width, "height": 640})
            page = context.new_page()
            page.on("pageerror", faults.append)
            page.on("dialog", faults.append)
            page.on(
                "console", lambda own: "Security Policy" in own.text and faults.append(own.text)
            )
            page.on("request", lambda own: server.root in own.url or faults.append(own.url))
            page.goto(server.address)
            expect(page.locator(".leaflet-tile-loaded").first).to_be_visible()
            return page

        yield opened
    assert faults == []
