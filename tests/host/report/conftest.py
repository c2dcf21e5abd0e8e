from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def visit(program):
    """`with visit(path) as page` fails if the page logs an error, opens a dialog or asks for anything."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))

        @contextmanager
        def opened(path, width=1200):
            page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
            page.set_default_timeout(120_000)
            faults, url = [], path.as_uri()
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on("pageerror", faults.append)
            page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
            page.on("request", lambda r: r.url.startswith((url, "data:", "blob:")) or faults.append(r.url))
            page.goto(url)
            yield page
            page.close()
            assert faults == []

        yield opened
        browser.close()
