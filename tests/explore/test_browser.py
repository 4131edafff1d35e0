"""The command, driven in headless Chromium. Set IBM_SCREENSHOT to a file name to keep the picture for the manual."""

import contextlib
import http.client
import os
import re
import shutil
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

import ibm

pytest.importorskip("solara")
playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=180_000)

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH")]

HARD = """
format = 1
description = "<b>Perch</b> {{ 6 * 7 }}"
run = { duration = 4, census = 1, seed = 1 }
parameters = { turn = 1.5, tiny = 1.2345678e-9, spread = "uniform(low=1, high=2)" }
initial = [{ count = 50 }]
events.natural = { kind = "death", rate = "0.1 * spread * (turn - floor(time)) + tiny" }
"""


@contextlib.contextmanager
def explorer(*arguments):
    command = [sys.executable, "-m", "ibm", "explore", *map(str, arguments), "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            said = ""
            while not (address := re.search(r"http://127\.0\.0\.1:\d+/", said)):
                said += (line := server.stderr.readline())
                assert line, said
            yield address[0]
            if os.name == "posix":
                server.send_signal(signal.SIGINT)
                assert server.communicate(timeout=60)[1] == ""
                assert server.returncode == 130
        finally:
            server.kill()


@contextlib.contextmanager
def tab(address):
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=[*flags, "--disable-sync"])
        page, outside = browser.new_page(viewport={"width": 1440, "height": 860}), []
        page.set_default_timeout(180_000)
        page.route(lambda url: not url.startswith(address), lambda x: (outside.append(x.request.url), x.abort()))
        page.goto(address)
        yield page
        browser.close()
    assert not outside


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def abundance(scenario, **parameters):
    return ibm.run(scenario, replicates=1, workers=1, parameters=parameters).census["abundance"].tolist()


def test_step_slide_and_play_follow_the_run_of_the_same_seed():
    with explorer("bass-pond", "--set", "run.duration=12") as address, tab(address) as page:
        view, before = page.locator(".fish-view"), abundance("bass-pond", **{"run.duration": 12})
        expect(view).to_contain_text("Time 0 of 12: 500 fish")
        press(page, "Step")
        expect(view).to_contain_text(f"Time 1 of 12: {before[1]:,} fish")
        slider = page.locator(".v-input__slider", has_text="hectares").get_by_role("slider")
        for hectares in (11, 12):
            slider.press("ArrowRight")
            expect(slider).to_have_attribute("aria-valuenow", str(hectares))
        press(page, "Reset")
        expect(view).to_contain_text("Time 0 of 12: 600 fish")
        first = view.locator("img").last.get_attribute("src")
        press(page, "▶")
        after = abundance("bass-pond", hectares=12, **{"run.duration": 12})
        expect(view).to_contain_text(f"Time 12 of 12: {after[-1]:,} fish")
        expect(view).to_contain_text("the PDE gives its limit for large populations")
        expect(view.locator("img")).to_have_count(2)
        expect(view.locator("img").last).not_to_have_attribute("src", first)
        expect(page.get_by_role("button", name="Step", exact=True)).to_be_disabled()
        if name := os.environ.get("IBM_SCREENSHOT"):
            page.wait_for_timeout(1500)
            page.screenshot(path=name)


def test_what_cannot_be_shown_is_explained_and_other_sites_are_refused(tmp_path):
    (tmp_path / "hard.toml").write_text(HARD)
    with explorer(tmp_path / "hard.toml") as address, tab(address) as page:
        view = page.locator(".fish-view")
        for text in ("<b>Perch</b> {{ 6 * 7 }}", "has no histogram", "No PDE is shown"):
            expect(view).to_contain_text(text)
        press(page, "▶")
        expect(page.locator(".fish-message")).to_contain_text("events.natural.rate")
        page.get_by_label("spread").fill("uniform(")
        press(page, "Reset")
        expect(page.locator(".fish-message")).to_contain_text("parameters.spread")
        page.get_by_label("spread").fill("2")
        press(page, "Reset")
        expect(view).to_contain_text("turn = 1.5, tiny = 1.2345678e-09, spread = 2, seed 1")
        expect(page.locator(".fish-message")).to_have_count(0)

        socket = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
        socket["Sec-WebSocket-Key"] = "A" * 22 + "=="
        for path, headers, status in (
            ("/", {}, 200),
            ("/", {"Host": "pond.invalid"}, 403),
            ("/jupyter/api/kernels/1/channels?session_id=1", socket | {"Origin": "http://pond.invalid"}, 403),
        ):
            with contextlib.closing(http.client.HTTPConnection(urlsplit(address).netloc)) as connection:
                connection.request("GET", path, headers=headers)
                assert connection.getresponse().status == status
