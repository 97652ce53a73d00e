"""Debian's Chromium, driven by Playwright, for the pages that people open."""

from contextlib import contextmanager
from urllib.parse import urlsplit

from tests.support.needs import lacking, program

DESKTOP = {"width": 1200, "height": 860}
PHONE = {"width": 360, "height": 740}

_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@contextmanager
def chromium():
    """A browser, for a module-scoped fixture. It takes a second or two to start."""
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        lacking("playwright is missing: pip install playwright")
    executable = program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visiting(browser, url, viewport=DESKTOP, **options):
    """A fresh page at ``url``. The options are those of Playwright's ``new_context``.

    The block fails if a script threw, the page broke its own content policy, or it asked another
    origin for anything.
    """
    origin = urlsplit(url).netloc
    problems = []

    def note_request(request):
        parts = urlsplit(request.url)
        if parts.scheme not in ("data", "blob") and parts.netloc != origin:
            problems.append(f"the page loaded {request.url}")

    def note_console(message):
        if "Content Security Policy" in message.text:
            problems.append(message.text)

    with browser.new_context(viewport=viewport, **options) as context:
        context.set_default_timeout(60_000)
        page = context.new_page()
        page.on("request", note_request)
        page.on("console", note_console)
        page.on("pageerror", lambda error: problems.append(f"a script threw {error}"))
        page.goto(url)
        yield page
    assert not problems, problems


def scrolls_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth > document.documentElement.clientWidth")
