"""Areas from validation points, against a published example and repeated sampling."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from rasterio import CRS, Affine

import pymc_hb as hb
from pymc_hb.io.grid import Grid
from pymc_hb.products.estimators import Sample
from pymc_hb.products.tables import mapped_areas
from tests.support.made_up import made_up_result


def test_the_worked_example_of_olofsson_and_others():
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    mapped, true = np.divmod(np.repeat(np.arange(16), counts.ravel()), 4)
    sample = Sample(mapped, np.array([200_000, 150_000, 3_200_000, 6_450_000]))
    areas, reach = sample.totals(0.09 * np.eye(4)[true])
    assert areas == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert reach == pytest.approx([6_158, 3_756, 15_510, 16_282], abs=1)
    overall = sample.ratios((mapped == true)[:, None] * 1.0, np.ones((len(true), 1)))[0]
    assert overall == pytest.approx(0.94651, abs=1e-5)


@pytest.fixture(scope="module")
def mapped():
    """A map whose probabilities are too sure, and its truth."""
    rng, result = np.random.default_rng(0), made_up_result(shape=(60, 90), names="abc")
    shares, maps = rng.dirichlet([0.5, 0.3, 0.1], (60, 90)), result.maps
    truth = np.array([1, 2, 5])[(shares.cumsum(-1) < rng.random((60, 90, 1))).sum(-1)]
    valid = maps["classes"].values > 0
    maps["class_probabilities"].values[valid] = (shares**2 / (shares**2).sum(-1)[..., None])[valid]
    maps["classes"].values[valid] = np.array([1, 2, 5])[shares.argmax(-1)][valid]
    return result, truth * valid


def filled(result, truth, seed=0, **keywords):
    points = result.validation_points(150, seed=seed, **keywords)
    return points.assign(truth=truth[points["row"], points["col"]])


def test_the_intervals_hold_the_true_areas_and_the_probabilities_narrow_them(mapped):
    true, repeats, widths = np.bincount(mapped[1].ravel())[[1, 2, 5]], 60, []
    for method in ("assisted", "stratified"):
        found = [
            mapped[0].estimate_areas(filled(*mapped, seed), method=method)
            for seed in range(repeats)
        ]
        low, high = np.array([areas[["low", "high"]] for areas in found]).transpose(2, 0, 1)
        assert np.mean((low <= true) & (true <= high)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / repeats)
        widths.append(np.mean(high - low))
    assert widths[0] < widths[1]


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_points_come_back_from_a_spreadsheet_with_names_and_blanks(mapped, tmp_path, style):
    points = filled(*mapped, path=tmp_path / "points.csv")
    sheet = pd.read_csv(tmp_path / "points.csv").assign(
        truth=points["truth"].map({1: "A", 2: "b ", 5: "5"})
    )
    sheet.loc[:2, "truth"] = None
    sheet.sort_values("x").to_csv(tmp_path / "filled.csv", index=False, **style)
    with pytest.warns(hb.InputWarning, match="3 of 150 points are not filled"):
        found, expected = (
            mapped[0].estimate_areas(p) for p in (tmp_path / "filled.csv", points[3:])
        )
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(hb.InputError, match="may hold your checks"):
        filled(*mapped, path=tmp_path / "points.csv")


def test_points_without_a_design_get_a_warning(mapped):
    with pytest.warns(hb.InputWarning, match="not a probability sample"):
        mapped[0].estimate_areas(filled(*mapped)[["row", "col", "truth"]])


@pytest.mark.parametrize(
    ("code", "transform", "hectares"),
    [
        (3857, Affine(100, 0, 0, 0, -100, 8_399_738), 0.251),
        (4326, Affine(0.001, 0, 0, 0, -0.001, 60), 0.622),
    ],
)
def test_hectares_are_on_the_ground_at_sixty_degrees_north(code, transform, hectares):
    run = made_up_result()._run
    place = Grid((12, 18), transform, CRS.from_epsg(code)).attach(
        xr.DataArray(np.zeros((12, 18)), dims=("y", "x"))
    )
    run.maps = run.maps.assign_coords(place.coords.variables)
    areas = mapped_areas(run)
    assert (areas["hectares"] / areas["pixels"]).tolist() == pytest.approx([hectares] * 3, rel=0.01)


def test_label_next_goes_to_doubtful_places_far_apart():
    result = made_up_result(shape=(60, 90))
    for top, left in ((10, 5), (40, 70)):
        result.class_probabilities.values[top : top + 8, left : left + 8] = 1 / 3
    chosen = result.label_next(2).sort_values("row")
    assert (abs(chosen[["row", "col"]].to_numpy() - [[14, 9], [44, 74]]) <= 4).all()
