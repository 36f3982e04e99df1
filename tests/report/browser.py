"""A real browser for the report: Chromium and its driver, from the PATH."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

from selenium import webdriver

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
OFFLINE = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"


@contextmanager
def opened(page, width, height):
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    for flag in [*OFFLINE.split(), "disable-sync", "disable-dev-shm-usage", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        # A headless window can't be as narrow as a phone, but the screen inside it can.
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get(Path(page).resolve().as_uri())
        yield browser
