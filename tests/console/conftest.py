import pytest
from playwright.sync_api import expect

from browsers import LAPTOP, chromium
from rigs import PATIENCE_S


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=1000 * PATIENCE_S)
    with chromium() as found:
        yield found


@pytest.fixture
def page(browser):
    """A test fails if a script throws, opens a dialog, or does what the page's policy forbids."""
    context = browser.new_context(viewport=LAPTOP)
    context.set_default_timeout(1000 * PATIENCE_S)
    page, faults = context.new_page(), []

    def logged(message):
        # The browser logs each refusal by the server, which the page then shows in its own words.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    page.on("console", logged)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("dialog", lambda dialog: (faults.append(f"dialog: {dialog.message}"), dialog.dismiss()))
    yield page
    context.close()
    assert not faults
