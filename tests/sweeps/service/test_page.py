"""The web page, in a browser."""

import json

from browsing import NEEDS_CHROMIUM, Delay, browsing, hover, press, shoot
from helpers import decay
from playwright.sync_api import expect
from serving import Service

MARKUP = "<img src=x onerror=alert(1)>"
SPEC = f"""[model]
name = "{MARKUP}"
kind = "map"
parameters = {{ r = 3 }}
equations = {{ x = "r*x*(1 - x)" }}
initial = {{ x = 0.3 }}

[sweep]
t_end = [1000, 1001, 1e15]  # the last would take for ever
r = {{ start = 2.5, stop = 4, num = 32 }}

[analysis]
kind = "final"

[plot]
axes = ["t_end", "r"]
"""

pytestmark = NEEDS_CHROMIUM


def sign_in(page, url):
    page.goto(url)
    page.fill("#token", "wrong")
    press(page, "Sign in")
    expect(page.locator("#token-error")).to_have_text("That token is wrong.")
    shoot(page, "sign-in")
    page.fill("#token", "s3cret")
    press(page, "Sign in")


def write_a_spec(page):
    page.select_option("#example", "kebir-orbit")
    expect(page.locator("#verdict")).to_contain_text("; about")
    assert 'name = "kebir"' in page.input_value("#spec")
    shoot(page, "example")
    page.fill("#spec", SPEC.replace('"final"', f'"{MARKUP}"'))
    expect(page.locator("#verdict")).to_contain_text(f"analysis.kind: unknown value '{MARKUP}'")
    expect(page.locator("#submit")).to_be_disabled()
    shoot(page, "error")
    page.fill("#spec", SPEC)
    expect(page.locator("#verdict")).to_contain_text("96 points: t_end 3 × r 32")
    expect(page.locator("#verdict")).to_contain_text("; over")


def watch_cancel_and_resume(page):
    title, picture = page.locator("#title"), page.locator("#picture")
    press(page, "Run")
    expect(page.locator("#counts")).to_have_text("64 of 96 points")
    expect(title).to_have_text(f"{MARKUP}: running")
    expect(page.locator("#legend")).to_have_text("pending")
    hover(page, 0.9, 0.99, "pending")
    page.get_by_text("The still picture").click()
    expect(picture).to_be_visible()
    shoot(page, "running")
    press(page, "Cancel")
    expect(page.locator("#counts")).to_have_text("32 pending, 64 ok")
    page.select_option("#across", "r")
    expect(page.locator("#up")).to_have_value("t_end")
    page.select_option("#up", "")
    page.get_by_role("slider", name="t_end").fill("1")
    expect(page.locator("#chart.waiting")).to_have_count(0)
    with page.expect_download() as download:
        press(page, "CSV")
    assert download.value.suggested_filename.endswith("-unfinished.csv")
    rows = download.value.path().read_text().splitlines()[1:]
    assert len(rows) == 32 and all(row.startswith("1001") for row in rows)
    shoot(page, "cancelled")
    press(page, "Resume")
    expect(title).to_contain_text(": running")


def send_a_table(page, service):
    page.fill("#spec", json.dumps(decay() | {"points": {"file": "starts.csv"}}, indent=1))
    expect(page.locator("#verdict")).to_contain_text("no such file was sent")
    table = {"name": "starts.csv", "mimeType": "text/csv", "buffer": b"x_init\n1\n2\n"}
    page.set_input_files("#files", table)
    press(page, "Run")
    expect(page.locator("#title")).to_contain_text(": queued")
    shoot(page, "queued")
    service.job_process().kill()
    expect(page.locator("#counts")).to_have_text("20 ok")
    expect(page.locator("#chart")).to_be_visible()
    shoot(page, "done")
    page.locator("#sweeps button").last.click()
    expect(page.locator("#error")).to_contain_text("its process was killed")
    page.set_viewport_size({"width": 420, "height": 800})
    shoot(page, "failed")


def delete_while_the_list_is_being_read(page):
    delay = Delay(page, "v1/sweeps")
    delay.wait()
    reading = delay.held.pop()
    outdated = reading.fetch()
    page.once("dialog", lambda dialog: dialog.accept())
    press(page, "Delete")
    delay.let_go(hold_next=True)
    expect(page.locator("#sweeps li")).to_have_count(1)
    reading.fulfill(response=outdated)
    delay.wait()
    assert page.locator("#sweeps li").count() == 1
    delay.let_go()


def test_a_visit(tmp_path):
    with Service(tmp_path, token="s3cret") as service, browsing(service) as page:
        sign_in(page, service.url)
        write_a_spec(page)
        watch_cancel_and_resume(page)
        assert page.locator("img").count() == 2  # the run and the still picture, and no markup
        send_a_table(page, service)
        delete_while_the_list_is_being_read(page)
        page.set_viewport_size({"width": 1280, "height": 720})
        page.get_by_text("API docs").click()
        expect(page.get_by_text("/api/v1/sweeps/{id}/cancel")).to_be_visible()
        shoot(page, "docs")
