"""`sweepax view`, through its routes and in a browser."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import requests
from browsing import NEEDS_CHROMIUM, Delay, browsing, drag, hover, move, press, shoot
from helpers import ode
from playwright.sync_api import expect
from serving import Service
from typer.testing import CliRunner

import sweepax
from sweepax.cli import app

MARKUP = "<a href='http://127.0.0.1/'>k</a>"
AXES = {"s": [1, 2], "k": {"start": 0.01, "stop": 10, "num": 10, "scale": "log"}}
AXES["b"] = {"start": 0.1, "stop": 1, "num": 10}
SPEC = ode({"x": "k*x^2/s"}, {"x": "s*b"}, 1, sweep=AXES) | {"plot": {"labels": {"k": MARKUP}}}


class Viewer(Service):
    def command(self):
        return ["view", self.data, "--no-browser"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def viewer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewed")
    sweepax.run(SPEC, folder / "data", audit=False)
    before = contents(folder / "data")
    with Viewer(folder, token="s3cret") as started:
        yield started
    assert contents(folder / "data") == before


def sign_in(page, url):
    page.goto(url)
    page.fill("#token", "s3cret")
    press(page, "Sign in")


def look_around(page):
    expect(page.locator("#title")).to_have_text("data: done")
    hover(page, 0.35, 0.45, "k = 0.1\nb = 0.5")
    expect(page.locator("#tip")).to_contain_text("x = 0.52631")  # s/(1/b - k)
    expect(page.locator("#chart .xtitle")).to_have_text(MARKUP)
    page.get_by_role("slider", name="s").fill("1")
    hover(page, 0.34, 0.44, "x = 1.05263")
    hover(page, 0.95, 0.95, "step_underflow")


def inspect(page):
    pictures = set()
    for place, words in (((0.95, 0.95), "b = 1, k = 10"), ((0.35, 0.45), "b = 0.5, k = 0.1")):
        hover(page, *place, words.partition(", ")[2])
        page.mouse.down()
        page.mouse.up()
        expect(page.locator("#point-words")).to_have_text(f"The run at {words}, s = 2")
        pictures.add(page.get_attribute("#run", "src"))
    assert len(pictures) == 2 and page.locator("#run").evaluate("x => x.naturalWidth") > 500
    ring = page.locator("#chart .shapelayer path").last.evaluate("x => x.getBBox().width")
    assert ring == pytest.approx(14, abs=0.1)  # whole, though its axis is logarithmic
    shoot(page, "inspected")


def sweep_a_box(page):
    drag(page, (0.31, 0.21), (0.59, 0.49))
    page.fill("#factor", "4")
    words = (
        "81 points: k from 0.1 to 0.464159 in 9 values and b from 0.3 to 0.5 in 9 values, at s = 2"
    )
    expect(page.locator("#region-words")).to_have_text(words)
    expect(page.locator("#chart .xtick text")).to_have_text(["0.1", "0.2", "0.5"])
    shoot(page, "box")
    press(page, "Sweep this box")
    expect(page.locator("#counts")).to_have_text("81 ok")
    expect(page.locator("#legend")).to_be_empty()
    hover(page, 0.05, 0.17, "k = 0.1\nb = 0.325")
    shoot(page, "finer")
    return re.search("its store is (.*)", page.inner_text("#notices"))[1]


@NEEDS_CHROMIUM
def test_exploring(viewer):
    with browsing(viewer) as page:
        sign_in(page, viewer.url)
        look_around(page)
        expect(page.locator("#editor")).to_be_hidden()
        inspect(page)
        finer = sweepax.open(sweep_a_box(page))
        page.locator("#sweeps button").last.click()
        press(page, "Zoom out")
        hover(page, 0.95, 0.95, "step_underflow")
        page.set_viewport_size({"width": 400, "height": 800})
        page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
        shoot(page, "narrow")
    np.testing.assert_allclose(finer["x"], 2 / (1 / finer["b"] - finer["k"]).T, rtol=1e-6)
    assert json.loads(finer.attrs["reused"])["sources"][0]["store"] == str(viewer.data)


@NEEDS_CHROMIUM
def test_a_late_answer_does_not_spoil_the_factor_being_typed(viewer):
    with browsing(viewer) as page:
        sign_in(page, f"{viewer.url}/#store")
        factor, words = page.locator("#factor"), page.locator("#region-words")
        delay = Delay(page, "finer")
        drag(page, (0.31, 0.21), (0.59, 0.49))
        factor.click()
        delay.let_go()
        expect(factor).to_have_value("16")
        page.keyboard.type("4")
        assert factor.input_value() == "4"
        page.get_by_role("slider", name="s").fill("1")
        expect(words).to_contain_text("in 9 values, at s = 2")
        press(page, "Zoom out")
        drag(page, (0.31, 0.21), (0.59, 0.49))
        expect(words).to_contain_text("in 33 values, at s = 2")
        expect(factor).to_have_value("16")


@NEEDS_CHROMIUM
def test_a_late_answer_does_not_undo_a_later_choice(viewer):
    with browsing(viewer) as page:
        sign_in(page, f"{viewer.url}/#store")
        expect(page.locator("#across")).to_have_value("k")
        delay = Delay(page, "slice")
        page.check("#log")
        delay.wait()
        page.select_option("#across", "s")
        delay.let_go(hold_next=True)
        delay.wait()
        assert page.input_value("#across") == "s"
        delay.let_go()
        expect(page.locator("#chart .xtitle")).to_have_text("s")


@NEEDS_CHROMIUM
def test_a_quick_click_at_the_end_of_a_move_is_not_lost(viewer):
    with browsing(viewer) as page:
        page.clock.install(time=0)
        sign_in(page, f"{viewer.url}/#store")
        hover(page, 0.35, 0.45, "k = 0.1")
        page.clock.pause_at(3600)  # so that the click is quick, however slow the machine
        move(page, 0.35, 0.55)
        page.mouse.down()
        page.clock.run_for(60)
        page.mouse.up()
        page.clock.resume()
        expect(page.locator("#point-words")).to_have_text("The run at b = 0.6, k = 0.1, s = 1")


def test_the_store_is_only_read_and_no_spec_is_taken(viewer):
    for method, route in (("DELETE", ""), ("POST", "/cancel"), ("POST", "/resume")):
        answer = viewer.ask(method, f"sweeps/store{route}")
        assert (answer.status_code, answer.json()["detail"]) == (
            409,
            "sweepax view only reads this store",
        )
    assert viewer.ask("POST", "sweeps", json=SPEC).status_code == 405


@pytest.mark.parametrize("route", ["slice", "inspect", "finer", "sweep"])
def test_the_explorer_is_guarded(viewer, route):
    def status(headers):
        return viewer.ask(
            "POST", f"sweeps/store/explorer/{route}", json=[], headers=headers
        ).status_code

    assert status({}) == 401
    assert status(viewer.headers | {"Sec-Fetch-Site": "cross-site"}) == 403
    assert status(viewer.headers) == 422


def test_a_finer_sweep_keeps_to_the_limits_and_the_page_to_its_policy(viewer):
    region = {"box": {"k": [0, 10], "b": [0, 1]}, "keep": ["s"], "factor": 1001}
    answer = viewer.ask("POST", "sweeps/store/explorer/sweep", json=region)
    assert answer.json()["detail"] == "factor: Input should be less than or equal to 1000"
    assert "unsafe" not in requests.get(viewer.url, timeout=90).headers["Content-Security-Policy"]


def test_what_cannot_be_viewed_is_refused(viewer):
    for args, message in (
        ([viewer.data.parent], "is not a sweepax store"),
        (["s3://bucket/x.zarr"], "and not a URL"),
        ([viewer.data, "--into", viewer.data / "x"], "that is inside the store"),
        ([viewer.data, "--into", viewer.data.parent / "absent"], "there is no such folder"),
    ):
        assert message in str(CliRunner().invoke(app, ["view", *map(str, args)]).exception)


@NEEDS_CHROMIUM
def test_the_printed_address_signs_in_and_a_private_store_stays_private(tmp_path):
    sweepax.run(SPEC, tmp_path / "data", audit=False)
    (tmp_path / "data").chmod(0o700)
    with Viewer(tmp_path) as viewer, browsing(viewer) as page:
        assert viewer.ask("GET", "sweeps/store/export", headers={}).status_code == 401
        page.goto(viewer.address)
        hover(page, 0.35, 0.45, "k = 0.1")
        assert "token" not in page.url
        assert "Umask:\t0077" in Path(f"/proc/{viewer.process.pid}/status").read_text()
