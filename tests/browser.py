"""The page of `ecolimit view` in headless Chromium, which may reach nothing but that page's server."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys

from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=90_000)  # a first run compiles


def chromium():
    found = os.environ.get("CHROMIUM") or next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not found:
        raise RuntimeError("The page's tests need Chromium. Put it on PATH, or its path in CHROMIUM.")
    return found


@contextlib.contextmanager
def served(*arguments, program=(sys.executable, "-m", "ecolimit"), **options):
    """Yields a function that opens the page. Solara's own download of missing scripts is turned off."""
    environment = os.environ | {"SOLARA_ASSETS_CDN": "offline:"}
    command = [*program, "view", *map(str, arguments), "--port", "0", "--no-open"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment, **options) as server,
        sync_playwright() as driver,
    ):
        try:
            address = re.search(r"http://[\d.:]+\d", server.stdout.readline())[0]
            browser = driver.chromium.launch(executable_path=chromium())

            def visit():
                page = browser.new_page(viewport={"width": 1720, "height": 920})
                page.route(lambda url: not url.startswith(address), lambda route: route.abort())
                page.goto(address, wait_until="commit")
                return Page(page)

            yield visit
            browser.close()
            server.send_signal(signal.SIGINT)
            assert server.wait(20) == 0
        finally:
            server.kill()


class Page:
    def __init__(self, page):
        self.page, self.status = page, page.locator(".status")
        self.shows("t = 0:")

    def shows(self, status):
        expect(self.status).to_contain_text(status)
        self.settled()

    def settled(self):
        expect(self.page.get_by_text(re.compile("Preparing the run|Solving the limit"))).to_have_count(0)

    def says(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def state(self):
        """The time, and the number of individuals."""
        return [float(number.replace(",", "")) for number in re.findall(r"\d[\d.,]*\d|\d", self.status.inner_text())]

    def image(self):
        return self.page.locator("img.board").evaluate("image => image.src")

    def press(self, name):
        self.page.get_by_role("button", name=name).first.click()

    def enter(self, label, text):
        field = self.page.get_by_label(label, exact=True)
        field.fill(str(text))
        field.press("Enter")

    def drag(self, name, share):
        track = self.page.locator(f".{name} .v-slider")
        box = track.bounding_box()
        track.click(position={"x": share * box["width"], "y": box["height"] / 2})

    def choose(self, scenario):
        self.page.locator(".scenario").click()
        self.page.get_by_role("option", name=scenario, exact=True).click()
