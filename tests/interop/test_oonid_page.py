"""oonid's page in Chromium. Every visit also fails if it loads from elsewhere or breaks its policy."""

import json

import pytest

from tests.ooniprobe_ctl.conftest import lab, site  # noqa: F401
from tests.ooniprobe_ctl.lab import MARKUP, collected, ended, get, start, write_deck
from tests.support.browser import PHONE, chromium, scrolls_sideways, visiting

# ruff: noqa: F811


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def oonid(lab, daemons):
    return lab.start_oonid(daemons)


def see(page, text):
    page.get_by_text(text).filter(visible=True).first.wait_for()


def press_on(page, name, key="Enter"):
    """Tab to the control whose text has ``name`` in it, and press a key."""
    words = (
        "const at = document.activeElement; at.matches('body, h2') ? '' : (at.labels?.[0] ?? at).innerText"
    )
    for _ in range(40):
        if name in page.evaluate(f"{{ {words} }}"):
            return page.keyboard.press(key)
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab never reaches {name}")


def test_a_phone_runs_a_deck_and_reads_downloads_and_deletes_its_result(browser, lab, site, oonid):
    urls = [lab.url("weather"), lab.url("forum"), f"{site.url}/held/{'long' * 100}"]
    write_deck(oonid, "mine", urls, "name: My deck")
    with visiting(browser, oonid.url, PHONE, has_touch=True, is_mobile=True) as page:
        see(page, "Nothing has been measured yet")
        page.get_by_role("button", name="Run", exact=True).tap()
        see(page, "2 of 3 measured")
        assert "forum.example" in page.inner_text(".run .finding")
        assert page.get_by_role("progressbar").evaluate("bar => bar.value") == 66
        assert not scrolls_sideways(page)

        page.get_by_role("link", name="measured so far").tap()
        see(page, "Blocking showed in 1 of 2 tests.")
        site.released.set()
        see(page, "Blocking showed in 1 of 3 tests.")
        assert page.locator("#verdicts .badge").all_inner_texts() == ["Blocked", "OK", "OK"]
        page.locator("#verdicts summary").first.tap()
        see(page, "Access restricted")
        page.get_by_text("Raw measurement").tap()
        assert not scrolls_sideways(page)
        page.get_by_role("button", name="2 OK").tap()
        assert page.locator("#verdicts .badge").all_inner_texts() == ["OK", "OK"]

        with page.expect_download() as download:
            page.get_by_role("button", name="Download", exact=True).tap()
        assert sorted(each["input"] for each in json.loads(download.value.path().read_text())) == sorted(urls)
        page.get_by_role("button", name="Delete", exact=True).tap()
        page.get_by_role("button", name="Delete for good").tap()
        see(page, "Nothing has been measured yet")
    assert get(oonid, "/results") == []


def test_the_keyboard_alone_starts_stops_reads_and_deletes(browser, lab, site, oonid):
    with visiting(browser, oonid.url) as page:
        see(page, "Nothing has been measured yet")
        press_on(page, "Standard deck", "ArrowDown")
        press_on(page, "Run")
        see(page, "Enter something to test first.")
        page.keyboard.type(f"{lab.url('news')}\n{site.url}/held")
        press_on(page, "Run")
        see(page, "1 of 2 measured")
        press_on(page, "Stop")
        see(page, "1 of 2 measured, stopped early")
        assert page.evaluate("document.activeElement.id") == "result-title"
        press_on(page, "news.example")
        see(page, "Evidence from Web Connectivity")
        press_on(page, "Delete")
        page.keyboard.press("Escape")
        assert len(get(oonid, "/results")) == 1
        press_on(page, "Delete")
        press_on(page, "Delete for good")
        see(page, "Nothing has been measured yet")


def test_nothing_is_uploaded_before_the_risk_is_explained_and_accepted(browser, lab, oonid):
    write_deck(oonid, "mine", [lab.url("chat")])
    before = len(collected(lab.helpers))
    with visiting(browser, oonid.url) as page:
        page.click("#run")
        see(page, "Not uploaded.")
        page.get_by_label("Upload the results").check()
        page.click("#run")
        risk = page.get_by_role("dialog").inner_text()
        assert all(words in risk for words in (lab.helpers.url, "illegal", "cannot be taken back"))
        # Enter, pressed out of habit, is Cancel.
        page.keyboard.press("Enter")
        page.wait_for_selector("#run:not([aria-disabled])")
        assert (len(get(oonid, "/results")), get(oonid, "/status")["runs"]) == (1, [])
        assert len(collected(lab.helpers)) == before
        page.click("#run")
        page.get_by_role("button", name="I understand").click()
        see(page, f"Uploaded to {lab.helpers.url}")
    assert len(collected(lab.helpers)) == before + 1


def test_the_public_collector_is_not_on_offer_without_publish(browser, daemons):
    with visiting(browser, daemons.start("oonid").url) as page:
        see(page, "only if it is started with --publish")
        assert page.get_by_label("Upload the results").is_disabled()


def test_hostile_text_stays_text(browser, site, oonid):
    heading = "".join(f"{key}: {json.dumps(MARKUP)}\n" for key in ("name", "description", "schedule"))
    write_deck(oonid, "mine", [f"{site.url}/hostile", f"{site.url}/?<img/src=x>"], heading)
    result_id = ended(oonid, start(oonid, "/decks/mine", collector=False))["id"]
    with visiting(browser, f"{oonid.url}/#{result_id}") as page:
        page.locator("summary", has_text="/hostile").click()
        page.get_by_text("Raw measurement").click()
        assert MARKUP in page.inner_text("pre")
        assert '&lt;b&gt;" onfocus=' in page.inner_text(".evidence ul")
        assert page.inner_text("#result-title") == MARKUP
        assert page.inner_text("#decks").count(MARKUP) == 2
        assert "/?<img/src=x>" in page.inner_text("#verdicts")
        assert (page.locator("main :is(img, script, b)").count(), page.title()) == (0, "Waypost probe")


def test_another_sites_page_cannot_delete_a_result(browser, site, oonid):
    result_id = ended(oonid, start(oonid, "/tests/tcp_connect", urllist=[site.url], collector=False))["id"]
    with browser.new_page() as page:
        page.goto(site.url)
        with page.expect_response(f"**/{result_id}/delete") as response:
            page.evaluate("url => { location.href = url }", f"{oonid.url}/results/{result_id}/delete")
        assert response.value.status == 403
    assert len(get(oonid, "/results")) == 1


def test_a_remote_visitor_signs_in_and_outlasts_a_restart(browser, lab, daemons, tmp_path):
    (tmp_path / "token").write_text("right")
    oonid = lab.start_oonid(daemons, "--token-file", tmp_path / "token", "--trusted-hops", 1)
    write_deck(oonid, "mine", [lab.url("news")])
    with visiting(browser, oonid.url) as page:
        for token, outcome in (("wrong", "did not accept that token"), ("right", "Choose a deck")):
            page.get_by_label("Token", exact=True).fill(token)
            page.keyboard.press("Enter")
            see(page, outcome)
        oonid.kill()
        see(page, "oonid is not answering")
        oonid.start()
        page.click("#run")
        see(page, "Blocking showed in 1 of 1 test.")
        assert page.is_hidden("#offline")
        with page.expect_download() as download:
            page.click("#download")
        assert json.loads(download.value.path().read_text())[0]["input"] == lab.url("news")


def test_a_long_result_comes_in_pages_and_can_be_searched(browser, site, oonid):
    urls = [f"{site.url}/page{number}" for number in range(1, 121)]
    result_id = ended(oonid, start(oonid, "/tests/web_connectivity", urllist=urls, collector=False))["id"]
    with visiting(browser, f"{oonid.url}/#{result_id}") as page:
        rows = page.locator("#verdicts > details")
        see(page, "No blocking showed.")
        assert rows.count() == 100
        page.click("#more")
        assert (rows.count(), page.is_hidden("#more")) == (120, True)
        page.get_by_label("Find a site").fill("PAGE12")
        assert rows.count() == 2
