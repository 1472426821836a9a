"""Headless Chromium, for the report's tests and its picture."""

import contextlib
import os
import shutil

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from tests.support import missing

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --hide-scrollbars"
)


@contextlib.contextmanager
def chromium():
    paths = {name: shutil.which(name) or missing(name) for name in ("chromium", "chromedriver")}
    options = webdriver.ChromeOptions()
    options.binary_location = paths["chromium"]
    for flag in FLAGS.split():
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # It does not start as root otherwise.
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(paths["chromedriver"])) as browser:
        yield browser


def wait_until(browser, expression):
    script = f"return {expression}"
    return WebDriverWait(browser, 60, 0.05).until(lambda _: browser.execute_script(script), script)


def resize(browser, width, height):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def open_report(browser, path, width=1440, height=1200):
    resize(browser, width, height)
    browser.get(path.resolve().as_uri())
    wait_until(browser, "document.body.classList.contains('ready')")
