"""The benchmark command writes only its own tables, and its labels are what the docs say."""

import importlib
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    return importlib.import_module


@pytest.fixture
def scene():
    """Four classes in quadrants. Each pixel's spectrum is near its class's id."""
    rows, columns = np.indices((96, 96))
    truth = 1 + 2 * (rows >= 45) + (columns >= 51)
    image = truth[..., None] + np.random.default_rng(0).normal(0, 0.1, (96, 96, 3))
    return {"image": image, "truth": truth, "polygon": rows // 15 * 10 + columns // 17}


def test_a_table_replaces_only_itself(script, tmp_path):
    pages, page = script("pages"), tmp_path / "page.md"
    layout = (
        "A\n<!-- table: a -->{}<!-- end: a -->\nB\n<!-- table: a-b -->\nkept\n<!-- end: a-b -->\n"
    )
    page.write_text(layout.format("\nstale\n"))
    for _ in range(2):
        pages.write_table(page, "a", pages.table(["x", "y"], [[r"\1", 0.5]]))
    expected = layout.format("\n\n| x | y |\n|---|---|\n| \\1 | 0.500 |\n\n")
    assert page.read_text() == expected
    with pytest.raises(ValueError, match="one place for c"):
        pages.write_table(page, "c", "new")
    assert page.read_text() == expected


def test_every_table_has_a_function_and_a_place(script):
    for page, tables in script("run").PAGES.items():
        text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
        assert text.count("<!-- table: ") == len(tables)
        for name, source in tables.items():
            module, function = source.split(".")
            assert callable(getattr(script(module), function))
            assert text.count(f"<!-- table: {name} -->") == text.count(f"<!-- end: {name} -->") == 1


def test_the_labels_of_whole_maps(script, scene):
    protocol, truth = script("map_labels"), scene["truth"]
    drawn, sloppy, points, old, both = (protocol.make_case(scene, x, 0) for x in protocol.KINDS)
    for case, count in ((drawn, 5), (both, 2)):
        assert (case.labels == truth)[case.labels > 0].all()
        assert [len(np.unique(case.polygons[case.labels == j])) for j in (1, 2, 3, 4)] == [
            count
        ] * 4
    right = [(sloppy.labels == truth)[sloppy.polygons == k].mean() for k in range(1, 21)]
    assert sum(share < 0.5 for share in right) == 4
    is_point = points.labels > 0
    assert (is_point.sum(), (points.labels != truth)[is_point].sum()) == (200, 20)
    assert abs(points.labels - truth)[is_point].max() <= 2
    assert old.labels is None
    assert (old.old_map == both.old_map).all()
    assert (old.old_map == old.old_map[::8, ::8].repeat(8, 0).repeat(8, 1)).all()
    assert 0.7 < (old.old_map == truth).mean() < 0.95


def test_the_splits_and_errors_of_polygons(script, scene):
    protocol, polygons = script("polygon_labels"), scene["polygon"]
    split, other = protocol.draw_splits(scene, 0)
    assert (split.train == other.test).all()
    assert not set(polygons[split.train > 0]) & set(polygons[split.test > 0])
    by_polygon, by_pixel, unseen = (
        protocol.training_labels(split, kind, np.random.default_rng(0))
        for kind in ("polygons", "pixels", "unseen")
    )
    wrong = set(polygons[by_polygon != split.train])
    assert len(wrong) == round(len(set(polygons[split.train > 0])) / 5)
    assert ((by_polygon != split.train) == np.isin(polygons, list(wrong))).all()
    assert (by_pixel != split.train)[split.train > 0].mean() == pytest.approx(0.4, abs=0.001)
    assert len(set(split.test.flat) - set(unseen.flat)) == 1
