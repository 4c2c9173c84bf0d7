"""A sample keeps its weights through what users do to its table."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from rasterio import CRS, Affine

import pymc_hb as hb
from pymc_hb.products.estimators import Sample, Z
from tests.support.class_maps import calibrated, filled, result_of

pytestmark = pytest.mark.filterwarnings("error::pymc_hb.InputWarning")


@pytest.fixture(scope="module")
def scene():
    return calibrated()


def assert_same(result, points, expected):
    pd.testing.assert_frame_equal(result.estimate_areas(points), result.estimate_areas(expected))


@pytest.mark.parametrize(
    "lost", ["stratum", "stratum_pixels", "stratum_points", "design", "row", "x"]
)
def test_any_one_column_may_be_lost(scene, lost):
    points = filled(*scene)
    assert_same(scene[0], points.drop(columns=lost), points)


def test_a_whole_sample_is_recognised_without_its_design(scene):
    points = filled(*scene)
    with pytest.warns(hb.InputWarning, match="fit the strata"):
        assert_same(scene[0], points[["row", "col", "truth"]], points)
    with pytest.raises(hb.InputError, match="lost their weights"):
        scene[0].estimate_areas(points.drop(columns=["design", "stratum"])[20:])
    with pytest.warns(hb.InputWarning, match="at random within each mapped class"):
        scene[0].estimate_areas(points[["row", "col", "truth"]][20:])


def test_strata_may_have_names(scene, tmp_path):
    points = filled(*scene).drop(columns="design")
    points.assign(stratum="zone " + points["stratum"].astype(str)).to_csv(tmp_path / "p.csv")
    assert_same(scene[0], tmp_path / "p.csv", points)


def test_added_and_copied_rows_are_left_out(scene):
    points = filled(*scene)
    typed = pd.DataFrame({"row": [7], "col": [9], "truth": [3]})
    copied = points[:1].drop(columns=["x", "y"]).assign(row=8, col=9)
    with pytest.warns(hb.InputWarning, match="2 points were added"):
        assert_same(scene[0], pd.concat([points, typed, copied]), points)
    assert_same(scene[0], pd.concat([points, points]), points)


@pytest.mark.parametrize(("lost", "share"), [([], 0.25), (["design"], 0.5)])
def test_joined_samples_are_averaged(scene, lost, share):
    """Without seals, as earlier releases wrote them, nothing tells which is the larger."""
    samples = [filled(*scene, n, seed).drop(columns=lost) for seed, n in enumerate((100, 300))]
    first, second, both = (scene[0].error_matrix(p) for p in (*samples, pd.concat(samples)))
    pd.testing.assert_frame_equal(both, share * first + (1 - share) * second)


@pytest.mark.parametrize("suffix", [".csv", ".gpkg"])
def test_a_blind_file_tells_nothing_of_the_map_and_gives_the_same_areas(scene, tmp_path, suffix):
    path, points = tmp_path / f"blind{suffix}", filled(*scene)
    scene[0].validation_points(150, seed=0, path=path, blind=True)
    sheet = (pd.read_csv if suffix == ".csv" else geopandas.read_file)(path)
    assert set(sheet) - {"x", "y", "geometry"} == {"row", "col", "design", "truth"}
    assert sheet["design"].str[:8].is_unique
    sheet["truth"] = points["truth"]
    assert_same(scene[0], sheet, points)
    sheet.to_csv(path) if suffix == ".csv" else sheet.to_file(path)
    assert_same(scene[0], path, points)


@pytest.mark.parametrize("columns_east", [90, 10])
@pytest.mark.parametrize("suffix", ["", ".csv", ".gpkg"])
def test_points_of_another_tile_are_refused(scene, tmp_path, columns_east, suffix):
    other = calibrated(transform=Affine(30, 0, 400_000 + 30 * columns_east, 0, -30, 5_800_000))
    path = tmp_path / f"points{suffix}" if suffix else None
    points = filled(*other, path=path)
    with pytest.raises(hb.InputError, match="another image"):
        scene[0].estimate_areas(path or points)


def test_rounded_coordinates_are_no_other_tile(scene):
    points = filled(*scene)
    with pytest.warns(hb.InputWarning, match="were moved"):
        assert_same(scene[0], points.round({"x": -2, "y": -2}), points)


def test_the_interval_shrinks_as_the_sample_nears_a_census():
    values = (np.arange(90) % 2.0)[:, None]
    reach = Sample(np.zeros(90, int), np.array([100])).totals(values)[1]
    assert reach == pytest.approx(Z * 100 * np.sqrt(0.1 * values.var(ddof=1) / 90))


def test_accuracy_and_the_error_matrix_are_shares_of_the_ground():
    """A census from the equator to 70 degrees north, of a map that is wrong north of 50."""
    shares = np.broadcast_to([0.9, 0.1], (70, 4, 2))
    result = result_of(shares, Affine(1, 0, 0, 0, -1, 70), CRS.from_epsg(4326))
    points = result.validation_points(280, seed=0)
    points["truth"] = np.where(points["row"] < 20, 2, 1)
    right = np.sin(np.radians(50)) / np.sin(np.radians(70))  # On a sphere.
    found = result.estimate_areas(points).loc[
        1, ["overall_accuracy", "overall_low", "overall_high"]
    ]
    assert found.tolist() == pytest.approx([right] * 3, abs=0.003)
    assert result.error_matrix(points).loc[1].tolist() == pytest.approx(
        [right, 1 - right], abs=0.003
    )
    assert result.error_matrix(points, counts=True).to_numpy().tolist() == [[200, 80], [0, 0]]


def test_the_margins_of_the_error_matrix_are_the_mapped_and_the_estimated_areas(scene):
    points = filled(*scene)
    matrix, areas = (
        scene[0].error_matrix(points),
        scene[0].estimate_areas(points, method="stratified"),
    )
    np.testing.assert_allclose(matrix.sum(axis=1), areas["mapped"] / 5400, 1e-4)
    np.testing.assert_allclose(matrix.sum(), areas["pixels"] / 5400, 1e-4)
    assert np.trace(matrix) == pytest.approx(areas["overall_accuracy"][1])


def test_hectares_where_the_datum_counts_in_grads():
    place = Affine(100, 0, 600_000, 0, -100, 2_200_000), CRS.from_epsg(27572)
    result, truth = calibrated((10, 10), transform=place[0], crs=place[1])
    areas = result.estimate_areas(filled(result, truth, 30))
    assert areas["hectares"].sum() == pytest.approx(100, rel=0.001)
