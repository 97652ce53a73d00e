"""The https distributor's pages in Chromium, with JavaScript off."""

import io
import json

import pytest
import zxingcpp
from PIL import Image

from tests.rdsys.distributors.deployment import VISITOR, Deployment, lines_from
from tests.support.browser import DESKTOP, PHONE, chromium, scrolls_sideways, visiting
from tests.support.daemons import Daemons

pytestmark = pytest.mark.xdist_group("bridge-page")

HOSTILE = "<script>alert(1)</script><img/src=/x>&amp;\"'{{7*7}}"


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    with Daemons(folder) as daemons:
        deployment = Deployment(daemons, folder)
        deployment.configure(
            "https",
            resources=["obfs4", "vanilla", "obfs3", "webtunnel"],
            time_distribution={"num_periods": 1},
        )
        extrainfo = folder / "cached-extrainfo"
        hostile = f"transport obfs3 198.51.100.250:80 note={HOSTILE}\ntransport obfs4 "
        extrainfo.write_text(extrainfo.read_text().replace("transport obfs4 ", hostile))
        deployment.backend.reload()
        yield deployment.start("rdsys-https")


def visit(browser, site, path, viewport=PHONE, **options):
    headers = {"x-forwarded-for": VISITOR}
    return visiting(
        browser, site.url + path, viewport, java_script_enabled=False, extra_http_headers=headers, **options
    )


def scanned(page):
    (code,) = zxingcpp.read_barcodes(Image.open(io.BytesIO(page.screenshot(full_page=True))))
    return json.loads(code.text)


def shown(page):
    return page.locator("#bridgelines div").all_inner_texts()


@pytest.mark.parametrize(
    ("viewport", "scheme"), [(PHONE, "light"), (DESKTOP, "dark")], ids=["phone", "desktop"]
)
def test_one_click_gives_lines_to_copy_and_to_scan(browser, site, viewport, scheme):
    with visit(browser, site, "/", viewport, color_scheme=scheme) as page:
        page.get_by_role("link", name="Get bridges").click()
        page.locator("#bridgelines").click()
        copied = page.evaluate("getSelection().toString()").strip().split("\n")
        assert len(copied) == 2
        assert copied == shown(page) == scanned(page) == lines_from(site)
        assert not scrolls_sideways(page)
        assert page.context.cookies() == []


def test_the_form_keeps_a_chosen_language(browser, site):
    with visit(browser, site, "/options") as page:
        page.get_by_role("link", name="Русский").click()
        page.get_by_label("vanilla").check()
        page.get_by_label("IPv6").check()
        page.get_by_role("button").click()
        page.get_by_role("heading", name="Ваши мосты").wait_for()
        lines = shown(page)
        assert [line[:11] for line in lines] == ["[2001:db8::"] * 2
        page.get_by_role("link", name="English").click()
        page.get_by_role("heading", name="Your bridges").wait_for()
        assert shown(page) == lines


def test_right_to_left_mirrors_the_page_but_not_the_lines(browser, site):
    with visit(browser, site, "/bridges", locale="fa-IR") as page:
        assert page.locator("html").get_attribute("lang") == "fa"
        assert page.locator("header svg").bounding_box()["x"] > PHONE["width"] / 2
        assert page.locator("#bridgelines").evaluate("box => getComputedStyle(box).direction") == "ltr"
        assert scanned(page) == shown(page) == lines_from(site)


def test_every_page_fits_a_narrow_phone_in_every_language(browser, site):
    with visit(browser, site, "/", {"width": 320, "height": 600}) as page:
        for language in ("en", "fa", "ru", "zh-Hans"):
            for path in (
                "/?",
                "/options?",
                "/bridges?",
                "/bridges?transport=webtunnel&",
                "/bridges?transport=x&",
            ):
                page.goto(f"{site.url}{path}lang={language}")
                assert page.locator("html").get_attribute("lang") == language
                assert not scrolls_sideways(page), (language, path)


def test_an_operators_text_stays_text(browser, site):
    with visit(browser, site, "/bridges?transport=obfs3") as page:
        assert [line.partition("note=")[2] for line in shown(page)] == [HOSTILE] * 2
        assert scanned(page) == shown(page)
        assert (page.locator("script").count(), page.locator("img").count()) == (0, 1)
