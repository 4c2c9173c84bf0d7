"""The report in a real browser: on a desktop, on a phone, and printed."""

import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import pymc_hb as hb
from pymc_hb.cli import main
from tests.support import fields
from tests.support.fields import NAMES, TRUTH

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    image, (polygons, points) = fields.write_scene(folder)
    labels = ["--labels", polygons, "--labels", points, "--label-field", "cover"]
    quick = ["--maps", "classes,class_probabilities,label_error", "--draws", 30, "--seed", 0]
    assert main(list(map(str, ["fit", image, *labels, *quick, "--out", folder / "run"]))) == 0
    return folder / "run"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver, driver.chromium.launch(executable_path=CHROMIUM) as browser:
        yield browser


@pytest.fixture(params=[(1280, 800), (390, 720)], ids=["desktop", "phone"])
def page(request, browser, run):
    size, errors = dict(zip(("width", "height"), request.param, strict=True)), []
    page = browser.new_page(viewport=size, offline=True, has_touch=True)
    page.on("pageerror", lambda error: errors.append(error))
    page.goto((run / "report.html").as_uri())
    page.locator("#view").scroll_into_view_if_needed()
    yield page
    page.close()
    assert not errors


def on_screen(page, row, column):
    box = page.locator("#scene").bounding_box()
    return box["x"] + box["width"] * (column + 0.5) / 60, box["y"] + box["height"] * (
        row + 0.5
    ) / 48


def width(page):
    return page.locator("#scene").bounding_box()["width"]


def test_a_tap_reads_the_pixel(page, run):
    chances = np.sort(hb.load(run / "run.nc").class_probabilities.values[6, 35])
    page.wait_for_timeout(100)
    page.touchscreen.tap(*on_screen(page, 6, 35))
    expect(page.locator("#pixel")).to_contain_text(f"forest <b> {chances[-1]:.0%}, then ")
    expect(page.locator("#pixel")).to_contain_text("x 401065, y 5799805 (row 6, column 35)")
    assert page.title() == "valley: pymc-hb report"
    assert page.evaluate("document.documentElement.scrollWidth - innerWidth") <= 0
    for link in page.locator("nav a").all():
        assert page.locator(link.get_attribute("href")).count() == 1
    assert "Which classes are confused" in page.locator("nav").inner_text()
    assert str(run) not in page.inner_text("body")
    page.locator("input[data-layer=doubt]").fill("1")
    expect(page.locator("#legend-doubt .ramp")).to_be_visible()


def test_keys_wheel_pinch_and_a_resize(page):
    whole, middle = width(page), on_screen(page, 24, 30)
    page.locator("#view").press("+")
    before = on_screen(page, 24, 30)
    page.locator("#view").press("ArrowRight")
    assert np.subtract(on_screen(page, 24, 30), before) == pytest.approx([-60, 0], abs=1)
    page.locator("#view").press("Home")
    page.mouse.move(*middle)
    for _ in range(15):
        page.mouse.wheel(0, -2)
    page.wait_for_timeout(200)
    assert 1 < width(page) / whole < 1.2
    page.locator("#view").press("Home")
    session, (x, y) = page.context.new_cdp_session(page), on_screen(page, 24, 30)
    for kind, reach in [("touchStart", 30), ("touchMove", 45), ("touchMove", 60), ("touchEnd", 0)]:
        fingers = [{"x": x + side * reach, "y": y, "id": side + 1} for side in (-1, 1) if reach]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    page.wait_for_timeout(200)
    assert width(page) / whole == pytest.approx(2, abs=0.05)
    assert on_screen(page, 24, 30) == pytest.approx((x, y), abs=3)
    page.set_viewport_size({"width": 700, "height": 700})
    page.wait_for_timeout(200)
    assert width(page) > 1.5 * min(page.locator("#view").bounding_box()["width"], 600)


def test_the_whole_way_round(page, run, tmp_path, capsys):
    issues = hb.load(run / "run.nc").label_issues
    for number, issue in enumerate(issues.itertuples(), 1):
        expect(page.locator("#which")).to_have_text(f"Suspect {number} of 3: patch {issue.patch}")
        expect(page.locator("#given-name")).to_have_text(issue.given_name)
        expect(page.locator("#about")).to_contain_text(f"{issue.file}, feature {issue.feature}")
        assert page.locator("#spectrum-own").get_attribute("d").count("L") == 5
        side = page.locator("#mark path").first.evaluate("path => path.getBBox().width")
        assert side**2 == issue.pixels
        page.click("#drop" if issue.pixels == 1 else "#accept")
        page.click("#next")
    page.reload()
    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(file := tmp_path / "decisions.csv")
    assert '"\'=crop"' in file.read_text("utf-8-sig")
    new = tmp_path / "new"
    assert (
        main(["refit", str(run), "--decisions", str(file), "--out", str(new), "--cores", "1"]) == 0
    )
    assert main(["compare", str(run), str(new)]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[-2:] == ["3", "0"]
    labels = hb.load(new / "run.nc").maps["labels"].values
    assert (labels == TRUTH + 1)[~np.isnan(labels)].all()


@pytest.mark.skipif(shutil.which("pdftotext") is None, reason="Poppler is not installed")
def test_it_prints_whole(browser, run, tmp_path):
    page = browser.new_page()
    page.goto((run / "report.html").as_uri())
    page.click("#show")
    page.pdf(path=tmp_path / "report.pdf", format="A4")
    text = subprocess.check_output(
        ["pdftotext", "-layout", tmp_path / "report.pdf", "-"], text=True
    )
    assert all(words in text for words in ("Column", "Decision", *NAMES))
    assert not any(words in text for words in ("Whole map", "Download", "Repeat this run"))
    page.emulate_media(media="print")
    frame, scene = (page.locator(name).bounding_box() for name in ("#view", "#scene"))
    assert scene == pytest.approx(frame, abs=3)
    assert (
        page.locator(".bar").first.evaluate("x => getComputedStyle(x).printColorAdjust") == "exact"
    )


def test_checked_points_are_the_headline_and_a_poor_map_is_not_green(browser, run, tmp_path):
    result, zones = hb.load(run / "run.nc").sieve(4), np.indices(TRUTH.shape)[0] // 24
    points = result.validation_points(80, seed=0, zones=zones)
    points["truth"] = (TRUTH[points["row"], points["col"]] + points["row"] % 2) % 3 + 1
    result.write(tmp_path, points=points, zones=zones)
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("#verdict .care h2").inner_text().startswith("Measured accuracy")
    assert not page.locator(".good").count()
    assert "validation-points" not in page.inner_text("body")
    assert "of the training labels" not in page.inner_text("body")
    assert page.locator("#borders path").first.get_attribute("d").count("M") == 2
    assert "sieve RUN --min-pixels 4" in page.locator("#command pre").text_content()
