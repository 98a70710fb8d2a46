import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 45_000
# No name resolves, so that whatever the pages need must come from the service.
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


# For a module only: while Playwright runs, no other test in the process can start an event loop.
@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        names = ["chromium", "chromium-browser", "google-chrome", playwright.chromium.executable_path]
        path = next(filter(None, map(shutil.which, names)), None)
        if path is None:
            stop = pytest.fail if os.getenv("CI") else pytest.skip
            stop("no Chromium: install Debian's `chromium`, or run `.venv/bin/playwright install chromium`")
        expect.set_options(timeout=PATIENCE_MS)
        with playwright.chromium.launch(executable_path=Path(path), args=[OFFLINE]) as browser:
            yield browser


@pytest.fixture
def page(browser):
    """A tab that fails its test if a script throws, breaks the page's policy, or asks another host."""
    faults = []

    def check_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "data:", "blob:")):
            faults.append(request.url)

    def check_message(message):
        # The browser also logs each refusal by the service, and some tests provoke those.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    with browser.new_context(viewport={"width": 1360, "height": 1100}, reduced_motion="reduce") as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("request", check_request)
        page.on("console", check_message)
        page.on("pageerror", lambda error: faults.append(error.stack))
        yield page
    assert faults == []
