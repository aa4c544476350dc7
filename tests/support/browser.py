"""Headless Chromium, which can reach nothing but loopback."""

import contextlib

from tests.support.needs import module, program

WIDE_PX, PHONE_PX = 1100, 390
_FLAGS = (
    *("--headless=new", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--disable-background-networking"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
)


@contextlib.contextmanager
def chromium():
    webdriver = module("selenium.webdriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in _FLAGS:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as browser:
        yield browser


def set_screen(browser, width_px, height_px=800):
    """A window cannot be made as narrow as a phone, so the screen is emulated."""
    metrics = {"width": width_px, "height": height_px, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


def page_text(browser):
    return browser.execute_script("return document.body.innerText")


def scrolls_sideways(browser):
    return browser.execute_script("return document.documentElement.scrollWidth > document.documentElement.clientWidth")
