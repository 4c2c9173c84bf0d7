import html
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from pymc_hb.evaluation.accuracy import assess
from pymc_hb.products.palette import class_colors
from pymc_hb.products.report import add_section, write_report
from tests.support.made_up import AWKWARD_NAMES, SCRIPT, made_up_result

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    colors = {"1": '"><script>', "2": "#102030"}
    result = made_up_result(names=AWKWARD_NAMES, partial=True, notes=[SCRIPT], given_colors=colors)
    write_report(result._run, path, f"pymc-hb fit {SCRIPT}")
    accuracy = assess(result, result.classes.values, by_id=True)
    for truth in ("first.tif", SCRIPT):
        assert add_section(
            result._run, path, "evaluation", accuracy=accuracy, truth=truth, notes=[]
        )
    return result, path.read_text("utf-8")


def test_the_page_stands_alone_and_escapes_text(report):
    result, page = report
    assert page.count("<script") == 1
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert all(f"background:{color}" in page for color in class_colors(result._run).values())


def test_the_verdict_comes_first_and_marks_a_partial_run(report):
    result, page = report
    top = html.unescape(page[: page.index("<img")])
    assert "Verdict: partial run" in top
    assert result.diagnostics().verdict in top
    assert SCRIPT in html.unescape(page)
    assert "87.5%</b> of the training labels" in page


def test_a_second_evaluation_replaces_the_first(report):
    assert report[1].count("Confusion matrix") == 1
    assert "first.tif" not in report[1]


def test_a_large_scene_of_noise_stays_under_ten_megabytes(tmp_path):
    write_report(made_up_result(shape=(1000, 1000))._run, tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 10e6


@pytest.fixture
def page(report, tmp_path):
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    (tmp_path / "page.html").write_text(report[1], "utf-8")
    with sync_playwright() as driver, driver.chromium.launch(executable_path=CHROMIUM) as browser:
        page = browser.new_page(viewport={"width": 500, "height": 900}, offline=True)
        page.goto((tmp_path / "page.html").as_uri())
        yield page


def test_the_page_in_a_narrow_browser(page):
    assert page.title() == "pymc-hb report (partial run)"
    assert page.evaluate("[...document.querySelectorAll('section')].map(s => s.id)")[:2] == [
        "verdict",
        "map",
    ]
    assert min(page.evaluate("[...document.images].map(image => image.naturalWidth)")) > 0
    assert page.evaluate("document.documentElement.scrollWidth - innerWidth") <= 0
    assert page.locator("#areas tbody th").all_text_contents() == list(AWKWARD_NAMES)


def test_the_map_zooms_pans_fades_and_goes_to_a_suspect_patch(page):
    def middle(name):
        box = page.locator(name).bounding_box()
        return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])

    whole = page.locator("#scene").bounding_box()
    page.click("#nearer")
    assert page.locator("#scene").bounding_box()["width"] == pytest.approx(
        2 * whole["width"], abs=1
    )
    before, start = middle("#scene"), middle("#view")
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*(start + 40))
    page.mouse.up()
    assert middle("#scene") - before == pytest.approx([40, 40], abs=1)
    page.locator("input[data-layer=doubt]").fill("0.5")
    assert page.locator("#layer-doubt").evaluate("layer => layer.style.opacity") == "0.5"
    page.click("button[data-suspect]")
    scene = page.locator("#scene").bounding_box()
    pixel = (middle("#view") - [scene["x"], scene["y"]]) / scene["width"] * 18
    assert pixel == pytest.approx([0.5, 5.5], abs=0.1)
    assert middle("#mark") == pytest.approx(middle("#view"), abs=2)
