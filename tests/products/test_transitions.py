"""What changed since an old map, as mapped and as estimated."""

import numpy as np
import pandas as pd
import pytest

import pymc_hb as hb
from tests.support.class_maps import calibrated, with_maps, with_old_map
from tests.support.made_up import made_up_result


def test_a_run_without_an_old_map_has_no_change():
    result = made_up_result()
    assert [result.transitions, result.change_probability, result.old_map_confusion] == [None] * 3
    with pytest.raises(hb.InputError, match="old_map"):
        result.validation_points(of="transitions")


@pytest.mark.parametrize("ids", [(1, 2, 5), (0, 1, 300), (-4, 0, 2_000_000_000)])
def test_a_change_needs_another_class_and_more_than_even_odds(ids):
    result = with_old_map(made_up_result(ids, "abc"))
    result.change_probability.values[0, 6:] = 0.5
    result.change_probability.values[1, :6] = 0.9
    table, (a, b, c) = result.transitions, ids
    expected = [[a, a, 77], [a, b, 30], [a, c, 30], [b, b, 30], [c, c, 30]]
    assert table[["old", "new", "pixels"]].to_numpy().tolist() == expected
    np.testing.assert_allclose(table["hectares"], 0.09 * table["pixels"], 0.002)
    pd.testing.assert_frame_equal(with_maps(result, result.maps.chunk(y=5, x=7)).transitions, table)
    assert result.old_map_confusion.loc[b, b] == pytest.approx(0.8)


@pytest.fixture(scope="module")
def scene():
    """A clearing that the map partly finds, and rare changes that it misses."""
    (result, _), rng = calibrated(), np.random.default_rng(1)
    old, now = result.classes.values.copy(), result.classes.values.copy()
    chance = np.full(old.shape, 0.02)
    old[:10], chance[:10] = 1, np.where(now[:10] == 1, 0.3, 0.8)
    now[:3] = 1
    now[rng.random(old.shape) < 0.01] = 2
    return with_old_map(result, old, chance), old, now


def checked(scene, seed):
    points = scene[0].validation_points(150, seed=seed, of="transitions", blind=True)
    place = points["row"], points["col"]
    return points.assign(truth_old=scene[1][place], truth=scene[2][place])


def test_intervals_hold_the_changed_areas(scene):
    repeats, (_, old, now) = 40, scene
    true, held = np.array([np.sum(old != now), np.sum((old == 1) & (now == 2))]), []
    for seed in range(repeats):
        areas = scene[0].estimate_areas(checked(scene, seed), of="transitions")
        ends = pd.DataFrame([areas.attrs["changed"], areas.loc[102].to_dict()])
        held.append((ends["low"] <= true) & (true <= ends["high"]))
        assert areas.query("old != new")["hectares"].sum() == pytest.approx(ends["hectares"][0])
    assert np.mean(held, 0).min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / repeats)


def test_without_the_old_truth_the_old_map_is_believed(scene):
    points = checked(scene, 0)
    with pytest.warns(hb.InputWarning, match="taken to be right"):
        found = scene[0].error_matrix(points.drop(columns="truth_old"), of="transitions")
    pd.testing.assert_frame_equal(found, scene[0].error_matrix(points, of="transitions"))
    with pytest.raises(hb.InputError, match="777 is no class"):
        scene[0].estimate_areas(points.assign(truth=777), of="transitions")
