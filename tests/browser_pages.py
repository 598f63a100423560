"""Opens pages in the system's Chromium."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield browser
        browser.close()


@contextmanager
def opened(browser, url, *, width=1280, height=900):
    """The page once it is drawn. It must log no error, and ask for nothing beyond `url`."""
    page = browser.new_page(viewport={"width": width, "height": height})
    page.set_default_timeout(120_000)
    trouble = []

    def screen(route):
        if route.request.url.startswith(url):
            route.continue_()
        else:
            trouble.append(route.request.url)
            route.abort()

    page.route("**/*", screen)
    page.on("console", lambda message: message.type in ("error", "warning") and trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.goto(url)
    page.wait_for_selector("body[data-drawn]")
    yield page
    page.close()
    assert not trouble, trouble
