"""An old map as a source of labels, and the change since its date."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import rasterio
import xarray as xr
from rasterio import Affine
from scipy import ndimage

import pymc_hb as hb
from pymc_hb.cli import main
from pymc_hb.io.arguments import opened_old_map, read_legend
from pymc_hb.io.grid import Grid
from pymc_hb.scene.old_map import cell_side
from tests.support import fields as farm
from tests.support.scenes import QUICK, blobs, fields, in_cells

IMAGE, CLASSES = blobs()
OLD = in_cells(np.roll(CLASSES, 2, 1), 6)
CHANGED = np.hypot(*(np.indices(CLASSES.shape) - 30)) < 9
UTM = rasterio.CRS.from_epsg(32633)


def fit(labels=None, image=IMAGE, **keywords):
    maps = ["classes", "class_probabilities", "change_probability"]
    return hb.fit(image, labels, **QUICK | {"maps": maps} | keywords)


@cache
def updated():
    return fit(old_map=OLD, maps=None)


def right(result, classes=CLASSES):
    return float((result.classes.values == classes).mean())


def polygons(classes=CLASSES, count=3):
    """Squares of 3 x 3 deep in each class."""
    labels, rng = np.zeros_like(classes), np.random.default_rng(0)
    for j in np.unique(classes):
        for y, x in rng.permutation(
            np.argwhere(ndimage.binary_erosion(classes == j, iterations=3))
        )[:count]:
            labels[y - 1 : y + 2, x - 1 : x + 2] = j
    return labels


def placed(values, size=10):
    dims = ("y", "x", "band")[: values.ndim]
    grid = Grid(values.shape[:2], Affine(size, 0, 400_000, 0, -size, 5_800_000), UTM)
    return grid.attach(xr.DataArray(values, dims=dims))


def test_a_coarse_shifted_map_is_brought_to_the_pixel():
    result = updated()
    assert np.mean(OLD == CLASSES) < 0.85 < 0.97 < right(result)
    assert result.label_error is None
    assert result.evidence_weights is None
    differs = result.change_probability.values > 0.5
    assert np.mean(differs == (OLD != CLASSES)) > 0.97
    assert "old_image" in result.change_probability.attrs["comment"]
    assert result.transitions["pixels"].sum() == CLASSES.size


def test_the_confusion_is_that_of_the_cells():
    found = updated().old_map_confusion
    np.testing.assert_allclose(found.sum(axis=1), 1)
    # Each row rests on about 48 cells, so its entries have standard errors of up to 0.07.
    np.testing.assert_allclose(
        found, pd.crosstab(CLASSES.ravel(), OLD.ravel(), normalize="index"), atol=0.2
    )
    assert hb.explain_steps(updated().model).loc["old_map_confusion", "step"] == "Dirichlet Gibbs"


def test_the_confusions_prior_can_be_swapped_and_is_left():
    found = updated().refit(priors={"old_map_confusion": pm.Dirichlet.dist(np.ones(3))}, **QUICK)
    assert np.diag(found.old_map_confusion).min() > 0.55
    firm = updated().refit(
        priors={"old_map_confusion": pm.Dirichlet.dist(np.full(3, 1e4))}, **QUICK
    )
    np.testing.assert_allclose(firm.old_map_confusion, 1 / 3, atol=0.01)


@pytest.mark.parametrize(
    "old",
    [
        np.where((OLD == 2) & (np.arange(72) < 60), 1, OLD),
        np.array([0, 2, 1, 3])[OLD],
        in_cells(np.random.default_rng(0).integers(1, 4, OLD.shape), 2),
    ],
    ids=["biased", "swapped", "useless"],
)
def test_a_few_polygons_overrule_a_bad_map(old):
    assert right(fit(old_map=old)) < 0.8
    result = fit(polygons(), old_map=old)
    assert right(result) > 0.95
    expected = pd.crosstab(CLASSES.ravel(), old.ravel(), normalize="index")
    # The prior is worth 100 pixels, and each row rests on about 230.
    shrunk = (100 * (0.65 * np.eye(3) + 0.35 / 3) + 230 * expected) / 330
    np.testing.assert_allclose(result.old_map_confusion, shrunk, atol=0.25)


def test_a_legend_joins_splits_and_drops_codes():
    codes = np.select([OLD == 1, OLD == 2], [41 + (np.arange(72) > 30), 90], 90)
    codes[:6] = 250
    labels = xr.DataArray(
        polygons(), dims=("y", "x"), attrs={"class_names": {1: "forest", 2: "marsh", 3: "water"}}
    )
    legend = {41: "forest", 42: "Forest", 90: ["marsh", "water"], 250: None}
    result = fit(labels, old_map=codes, legend=legend)
    assert right(result) > 0.95
    assert result.old_map_confusion.columns.tolist() == [41, 42, 90]
    assert result.change_probability[:6].isnull().all()
    with pytest.raises(hb.InputError, match="codes 42, 250"):
        fit(old_map=codes, legend={41: 1, 90: 2})


def test_the_labels_may_have_a_class_that_the_map_lacks():
    labels = polygons()
    result = fit(labels, old_map=np.minimum(OLD, 2))
    assert list(result.class_names) == [1, 2, 3]
    assert right(result) > 0.95


@pytest.mark.parametrize(
    "text",
    [
        "code,class\n41,forest\n90,forest|marsh\n0,\n",
        "My legend\nvalue;label;class\n41;Trees;forest\n90;Wet;forest\n90;Wet;marsh\n0;None;\n",
        "41\tforest\n90.0\tforest | marsh\n0\n",
    ],
)
def test_a_legend_is_read_from_a_table(text, tmp_path):
    (tmp_path / "legend.csv").write_text(text)
    assert read_legend(tmp_path / "legend.csv") == {41: ["forest"], 90: ["forest", "marsh"], 0: []}


@cache
def two_dates():
    after = np.where(CHANGED, CLASSES % 3 + 1, CLASSES)
    spectra = np.array([IMAGE[j == CLASSES].mean(0) for j in (1, 2, 3)])
    return spectra[after - 1] + 0.06 * np.random.default_rng(5).normal(size=IMAGE.shape), after


def test_where_the_ground_looks_the_same_the_class_stays():
    (image, after), old = two_dates(), CLASSES.copy()
    old[60:64, 60:64] = CLASSES[60:64, 60:64] % 3 + 1
    result = fit(image=image, old_map=old, old_image=1000 * IMAGE[..., :] * [1, 2, 3, 1, 1] + 50)
    called = result.change_probability.values > 0.5
    assert called[CHANGED].mean() > 0.95
    assert called[~CHANGED].mean() < 0.01
    assert right(result, np.where(CHANGED, after, old)) > 0.99
    is_wrong = old != CLASSES
    assert called[is_wrong].mean() < 0.25
    assert (result.classes.values == old)[is_wrong & ~called].all()


def test_an_image_has_not_changed_from_itself():
    assert (fit(old_map=OLD, old_image=IMAGE).change_probability < 0.5).all()


def test_tiles_a_saved_run_and_a_refit_give_the_same(tmp_path):
    image, after = two_dates()
    keywords = {"image": image, "old_map": CLASSES, "old_image": IMAGE}
    whole = fit(polygons(after), **keywords)
    with pytest.warns(hb.InputWarning, match="in tiles"):
        tiled = fit(polygons(after), memory_limit="1MB", **keywords)
    assert abs(tiled.change_probability - whole.change_probability).max() < 0.05
    # The mosaic rounds differently, so the chains part. Their means have errors of about 0.003.
    pd.testing.assert_frame_equal(tiled.old_map_confusion, whole.old_map_confusion, atol=0.015)
    tiled.save(tmp_path / "run.nc")
    loaded = hb.load(tmp_path / "run.nc")
    pd.testing.assert_frame_equal(loaded.transitions, tiled.transitions)
    assert right(loaded.predict(image, progress=False), after) > 0.97
    assert right(whole.refit(labels=polygons(after, 4), progress=False), after) > 0.99


def test_a_file_on_another_grid_an_earlier_result_and_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    placed(IMAGE).transpose("band", ...).rio.to_raster("image.tif")
    placed(OLD[:48:6, ::6].astype("u1"), 60).rio.reproject("EPSG:4326", nodata=0).rio.to_raster(
        "old.tif"
    )
    assert opened_old_map("old.tif", placed(IMAGE))[1] == pytest.approx(6, rel=0.2)
    (tmp_path / "legend.csv").write_text("code,class\n1,a\n2,b\n3,c\n")
    quick = "--draws 20 --cores 1 --seed 0 --no-progress"
    assert (
        main(f"fit image.tif --old-map old.tif --legend legend.csv --out run {quick}".split()) == 0
    )
    first = hb.load("run/run.nc")
    assert right(first) > 0.9
    assert first.change_probability[52:].isnull().all()
    assert {"change_probability.tif", "transitions.csv"} < {
        p.name for p in (tmp_path / "run").iterdir()
    }
    for earlier in (first, "run"):
        second = fit(image=placed(IMAGE), old_map=earlier)
        assert second.class_names == {1: "a", 2: "b", 3: "c"}
        assert (second.change_probability > 0.5).mean() < 1 - right(first)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"old_map": placed(OLD).assign_coords(x=placed(OLD)["x"] + 1e5)}, "old map"),
        ({"old_map": 0 * OLD}, "no code on any pixel"),
        ({"old_map": OLD[1:]}, "shape of the old map"),
        ({"old_image": IMAGE}, "belong to an old map"),
        ({"old_map": OLD, "old_image": IMAGE[..., :3]}, "needs the image's bands"),
        ({"old_map": OLD, "preset": "paper"}, "needs the default"),
    ],
)
def test_what_cannot_be_used_is_refused(keywords, cause):
    with pytest.raises(hb.InputError, match=cause):
        fit(image=placed(IMAGE), **keywords)


@pytest.mark.parametrize(("side", "angle"), [(1, 0), (2, 0), (6, 0), (16, 20)])
def test_the_size_of_cells_is_told_from_the_borders(side, angle):
    cells = in_cells(blobs((200, 200), width=max(side, 3))[1], side)
    turned = ndimage.rotate(cells, angle, order=0, reshape=False) - 1
    assert cell_side(turned) == pytest.approx(side, rel=0.3)


def test_labels_are_added_to_a_run_that_had_only_an_old_map():
    added = fit(old_map=OLD).refit(add_labels=polygons())
    assert "old map" in added.evidence_weights.index
    assert right(added) > 0.9


def test_rectangular_fields_are_no_cells():
    rng = np.random.default_rng(0)
    rows, columns = (np.repeat(range(20), rng.integers(8, 31, 20)) for _ in range(2))
    assert cell_side(rng.integers(0, 5, (20, 20))[np.ix_(rows, columns)]) == 1


def test_cells_are_told_between_gaps_and_at_a_broken_number_of_pixels():
    codes = np.random.default_rng(0).integers(0, 4, (30, 30))
    codes[::3] = -1
    assert cell_side(codes.repeat(5, 0).repeat(5, 1)) == 5
    places = (np.arange(200) / 7.5).astype(int)
    assert cell_side(codes[np.ix_(places, places)]) == pytest.approx(7.5, abs=0.2)


def test_an_old_map_given_as_labels_gets_a_warning():
    with pytest.warns(hb.InputWarning, match="old_map="):
        hb.build_model(IMAGE, OLD)


def test_labels_that_an_old_map_predicts_are_not_at_chance():
    noise, labels = np.random.default_rng(0).random(IMAGE.shape), polygons(count=4)
    alone, both = (fit(labels, noise, maps="classes", **more) for more in ({}, {"old_map": OLD}))
    assert "chance" in alone.diagnostics().verdict
    assert "chance" not in both.diagnostics().verdict
    assert both.held_out_score > alone.held_out_score + 0.3


def test_the_verdict_fails_when_a_class_vanishes():
    labels = polygons()
    labels[2:70:8, 2:70:8] = 4
    with pytest.warns(hb.InputWarning, match="almost no pixel of 4"):
        result = fit(labels, class_proportions=[1, 1, 1, 1e-6], confidence=0.6, maps="classes")
    assert "vanished" in result.diagnostics().verdict


def test_a_class_that_only_random_errors_make_common_has_not_vanished():
    rng = np.random.default_rng(0)
    labels = np.where(rng.random(CLASSES.shape) < 0.4, rng.integers(1, 6, CLASSES.shape), CLASSES)
    labels *= rng.random(CLASSES.shape) < 0.3
    result = fit(labels, maps="classes")
    assert (labels == 5).sum() > 0.06 * (labels > 0).sum()
    assert (result.classes == 5).sum() < 0.1 * (labels == 5).sum()
    assert "vanished" not in result.diagnostics().verdict


def test_a_code_of_zero_counts_if_the_legend_has_it_and_a_fill_does_not():
    old = CLASSES - 1
    old[:4] = -9999
    with pytest.warns(hb.InputWarning, match="-9999 is taken to mean no code"):
        result = fit(old_map=old, legend={0: "a", 1: "b", 2: "c"})
    assert result.class_names == {0: "a", 1: "b", 2: "c"}


def test_classes_that_the_two_sources_do_not_share_are_named():
    with pytest.warns(hb.InputWarning, match=r"Only the labels have the classes \[1, 2, 3\]"):
        fit(polygons(), old_map=10 * CLASSES)


def test_a_refit_with_new_labels_takes_a_new_seed():
    assert updated().refit(labels=polygons(), seed=5, progress=False).settings["seed"] == 5


def test_the_neighbours_of_a_clear_change_keep_their_class():
    before = fields(3, 20, (60, 60))[1]
    after = before.copy()
    after[20:40, 20:40] = before[20, 20] % 3 + 1
    spectra, rng = (
        np.array([IMAGE[j == CLASSES].mean(0) for j in (1, 2, 3)]),
        np.random.default_rng(0),
    )
    old, new = (spectra[x - 1] + rng.normal(0, 0.02, (60, 60, 5)) for x in (before, after))
    assert right(fit(image=new, old_map=before, old_image=old), after) > 0.998


def test_a_code_with_several_classes_stood_for_the_one_that_is_mapped():
    result = fit(polygons(), old_map=np.minimum(CLASSES, 2), legend={1: 1, 2: [2, 3]})
    pixels = result.transitions.set_index(["old", "new"])["pixels"]
    assert pixels[3, 3] > 0.9 * (CLASSES == 3).sum()


def test_a_legend_with_its_codes_last_is_refused(tmp_path):
    (tmp_path / "legend.csv").write_text("class,code\nwater,11\n")
    with pytest.raises(hb.InputError, match="codes first"):
        read_legend(tmp_path / "legend.csv")


def test_a_class_that_only_the_old_map_has_stays_on_the_map():
    truth = farm.TRUTH + 1
    labels = truth * (truth < 3) * (np.indices(truth.shape) % 12 < 3).all(0)
    result = hb.fit(farm.image(), labels, old_map=truth, **farm.QUICK)
    assert np.mean(result.classes.values == truth) > 0.97


def test_the_proportions_tilt_a_map_that_has_no_labels():
    tilted = fit(old_map=OLD, class_proportions=[50, 1, 1])
    assert (tilted.classes == 1).sum() > 1.02 * (updated().classes == 1).sum()
