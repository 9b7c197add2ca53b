"""Debian's Chromium, driven through Playwright."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from outside import tool

LAPTOP = {"width": 1366, "height": 768}


@contextmanager
def chromium():
    path = tool("chromium")
    with sync_playwright() as driver:
        # No name resolves, so neither a page nor the browser itself can reach beyond loopback.
        offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = driver.chromium.launch(executable_path=path, args=offline)
        try:
            yield browser
        finally:
            browser.close()
