"""Debian's Chromium, driven through Playwright."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

LAPTOP = {"width": 1366, "height": 768}


@contextmanager
def chromium():
    path = shutil.which("chromium")
    if path is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is absent: apt-get install chromium")
    with sync_playwright() as driver:
        # No name resolves, so neither a page nor the browser itself can reach beyond loopback.
        offline = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = driver.chromium.launch(executable_path=path, args=offline)
        try:
            yield browser
        finally:
            browser.close()
