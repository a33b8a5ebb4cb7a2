"""The page in a real browser, from the first key press to the threshold. `make test-browser` runs these."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import np_lightning as npl
from tests.commands import ok, result
from tests.recheck.pages import answer_page

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
PHONE = {"viewport": {"width": 360, "height": 640}, "has_touch": True, "is_mobile": True}
RNG = np.random.default_rng(0)
TRUE = RNG.integers(2, size=120)
SCORES, LABELS = RNG.normal(3 * TRUE), TRUE ^ (np.arange(120) % 15 == 0)
TARGET = {"alpha": 0.2, "delta": 0.2}
PLAN = npl.plan_audit(SCORES, LABELS, 60, **TARGET)
TEXTS = [f"{at} <img src=x onerror=alert(1)> &amp;" for at in range(120)]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"), args=QUIET
        )


@pytest.fixture
def open_page(browser):
    """Any request but for the page itself, and any error or dialog, fails the test."""
    faults, contexts = [], []

    def opened(path, script="", **device):
        contexts.append(browser.new_context(offline=True, **device))
        page, address = contexts[-1].new_page(), Path(path).resolve().as_uri()
        page.on(
            "request", lambda own: own.url.startswith((address, "data:", "blob:")) or faults.append(own.url)
        )
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda own: faults.append(own))
        page.add_init_script(script or ";")
        page.goto(address)
        return page

    yield opened
    for context in contexts:
        context.close()
    assert not faults


def shown(page):
    return int(page.locator("#item .text").first.inner_text().split()[0])


def save(page):
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(download.value.suggested_filename)
    return download.value.suggested_filename


def test_from_the_first_key_through_a_second_look_to_the_threshold(open_page):
    names = np.array(['=fraud, "so-called"', "правда"])
    pd.DataFrame({"score": SCORES, "label": names[LABELS], "text": TEXTS}).to_csv("s.csv", index=False)
    ok(
        "audit",
        "s.csv",
        "--budget",
        60,
        "--alpha",
        0.2,
        "--delta",
        0.2,
        "--protected",
        names[0],
        "--out",
        "recheck.html",
    )
    page = open_page("recheck.html")
    first = shown(page)
    expect(page.locator("#item .text")).to_have_text(TEXTS[first])
    page.keyboard.press("21"[TRUE[first]])
    page.keyboard.press("u")
    assert shown(page) == first
    page.keyboard.press("c")
    for number in range(2, 61):
        if number == 30:
            page.reload()
        expect(page.locator("#count")).to_have_text(f"Item {number} of 60")
        page.keyboard.press("12"[TRUE[shown(page)]])
    page.keyboard.press("1")  # past the end
    expect(page.get_by_text("All answered")).to_be_visible()

    ok("audit", "s.csv", "--second-look", save(page), "--out", "again.html")
    page, again = open_page("again.html"), []
    while page.locator("#item").is_visible():
        again.append(shown(page))
        page.keyboard.press("12"[TRUE[again[-1]]])
    assert set(again) == {first, *(at for at in PLAN.positions if TRUE[at] != LABELS[at])}
    found = result("calibrate", "s.csv", "--audit", "recheck.csv", "--audit", save(page))
    wanted = npl.calibrate(SCORES, LABELS, audit=PLAN.answer(TRUE[PLAN.positions]))
    assert (found["threshold"], found["second_look"]["done"]) == (wanted.threshold, True)


def test_a_key_that_is_held_down_answers_once_and_unfinished_work_is_refused(open_page):
    npl.write_recheck_page(PLAN, TEXTS, "p.html")
    page = open_page("p.html")
    for _ in range(5):
        page.keyboard.down("0")
    page.keyboard.up("0")
    page.get_by_role("button", name="class 1").click()
    page.keyboard.press("Enter")
    expect(page.locator("#count")).to_have_text("Item 3 of 60")
    with pytest.raises(ValueError, match="not finished: 58 of the 60"):
        npl.read_answers(save(page))
    saved, answers = pd.read_csv("p.csv"), iter(["0", "1", *[""] * 58])
    assert saved.equals(pd.read_csv(answer_page("p.html", lambda _: next(answers))))


def test_on_a_phone_everything_is_in_view_and_a_tap_answers(open_page):
    classes = np.array([f"a rather long class {at}" if at < 2 else f"class {at}" for at in range(8)])
    plan = npl.plan_audit(SCORES, None, 60, **TARGET, protected=classes[0])
    npl.write_recheck_page(
        plan, lambda _: Image.new("RGB", (32, 32), "teal"), "p.html", classes=classes.tolist()
    )
    page = open_page("p.html", **PHONE)
    page.get_by_role("button", name="class 7").tap()
    expect(page.locator("#last")).to_have_text("Item 1: class 7")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert min(page.locator("#item img").bounding_box()[side] for side in ("width", "height")) > 200
    for button in page.locator("header button, #choices button").all():
        expect(button).to_be_in_viewport(ratio=1)
        assert button.bounding_box()["height"] >= 44


def test_heads_are_asked_in_turn(open_page):
    true = np.column_stack([TRUE, 1 - TRUE, TRUE[::-1]])
    plan = npl.plan_audit(RNG.normal(3 * true), None, 40, **TARGET, head_names=["mass", "<5mm", "other"])
    npl.write_recheck_page(plan, TEXTS, "p.html")
    page = open_page("p.html")
    for _ in plan.positions:
        for key in "".join(map(str, true[shown(page)])).rstrip("0") + "n" * (1 - true[shown(page), 2]):
            page.keyboard.press(key)
    page.keyboard.press("Backspace")
    expect(page.locator("#count")).to_have_text("Item 40 of 40")
    page.keyboard.press("1" if true[shown(page), 2] else "n")
    audit = npl.read_answers(save(page))
    assert [dict(own) for own in audit.values()] == [{at: own[at] for at in plan.positions} for own in true.T]


def test_a_sound_plays(open_page):
    npl.write_recheck_page(PLAN, [np.sin(np.arange(16_000) / 3)] * 120, "p.html", sample_rate=8000)
    page = open_page("p.html")
    page.keyboard.press("0")
    expect(page.locator("#item audio")).to_have_js_property("duration", 2)
    expect(page.locator("#item audio")).to_have_js_property("paused", False)
    page.keyboard.press("Space")
    expect(page.locator("#item audio")).to_have_js_property("paused", True)


def test_a_browser_that_keeps_nothing_says_so(open_page):
    npl.write_recheck_page(PLAN, TEXTS, "p.html")
    page = open_page("p.html", "Storage.prototype.setItem = () => { throw new Error('full'); }")
    page.keyboard.press("0")
    expect(page.get_by_text("does not keep your answers")).to_be_visible()
    expect(page.locator("#count")).to_have_text("Item 2 of 60")
