"""Headless Chromium. Set SWEEPAX_SCREENSHOTS to a folder to see each state of the page."""

import os
import shutil
from contextlib import contextmanager

import pytest
from helpers import plain_environment
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NEEDS_CHROMIUM = pytest.mark.skipif(not CHROMIUM, reason="Chromium isn't installed")
_ANSWERED = "Failed to load resource"  # which the browser says of any refusal that a test asks for


@contextmanager
def browsing(service):
    """A page that must raise no error, keep its console clean, and fetch nothing from elsewhere."""
    expect.set_options(timeout=60_000)
    fetched, faults = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, env=plain_environment())
        page = browser.new_page()
        page.on("request", lambda request: fetched.append(request.url.removeprefix("blob:")))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda x: _ANSWERED in x.text or faults.append(x.text))
        yield page
    assert not faults, faults
    assert all(url.startswith((service.url, "data:")) for url in fetched)


class Delay:
    """Keeps the page's requests to a route from the service, until they are let go."""

    def __init__(self, page, route):
        self.page, self.held, self.holding = page, [], True
        page.route(f"**/{route}", lambda x: self.held.append(x) if self.holding else x.continue_())

    def wait(self):
        for _ in range(3000):
            if self.held:
                return
            self.page.wait_for_timeout(20)
        pytest.fail("the page made no request")

    def let_go(self, hold_next=False):
        self.wait()
        self.holding = hold_next
        self.held.pop().continue_()


def shoot(page, state):
    if folder := os.environ.get("SWEEPAX_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/{state}.png", full_page=True)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def move(page, across, up):
    """To a place on the chart, in shares of its sides."""
    expect(page.locator("#chart.waiting")).to_have_count(0)
    # Plotly fits the chart to its pane a moment after that has changed size.
    width = "document.querySelector('#chart{}')?.clientWidth".format
    page.wait_for_function(f"() => Math.abs({width('')} - {width(' svg')}) < 2")
    area = page.locator("#chart .nsewdrag").first
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"], steps=3)


def hover(page, across, up, words):
    move(page, across, up)
    expect(page.locator("#tip")).to_contain_text(words)


def drag(page, start, end):
    move(page, *start)
    page.mouse.down()
    move(page, *end)
    page.mouse.up()
