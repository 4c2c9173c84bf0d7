"""Which bands of another image are a run's, and which bands are no part of a spectrum."""

import numpy as np
import pytest
import xarray as xr

from pymc_hb.errors import InputError, InputWarning
from pymc_hb.io.cube import Cube
from pymc_hb.scene.basis import on_fitted_bands
from pymc_hb.scene.endmembers import on_spectral_bands
from pymc_hb.scene.other_bands import other_bands

pytestmark = pytest.mark.filterwarnings("error::pymc_hb.errors.InputWarning")


def cube_of(names, **coords):
    """Each band holds its own position."""
    coords = {key: ("band", values) for key, values in (coords | {"band_name": names}).items()}
    return Cube(xr.DataArray(np.arange(len(names))[None, None] * 1.0, coords, ("y", "x", "band")))


def series(*dates, bands=("red", "nir")):
    names = [f"{date}_{band}" for date in dates for band in bands]
    return cube_of(names, wavelength=[{"red": 665, "nir": 842}[name[-3:]] for name in names])


def taken(have, want, may_lack=False):
    cube = on_fitted_bands(have, want.band_axis, len(want.bands), may_lack)
    return np.nan_to_num(next(cube.blocks())[1][0, 0], nan=-1).tolist()


RUN = series("2022-12-30", "2023-01-30", "2023-03-01")


def test_dates_are_paired_by_their_time_of_year():
    assert taken(series("2023-03-01", "2022-12-30", "2023-01-30"), RUN) == [2, 3, 4, 5, 0, 1]
    later = series("20241203", "20250102", "20250128", "20250305", bands=("nir", "red"))
    with pytest.warns(InputWarning, match="2025-01-02 for 2022-12-30"):
        assert taken(later, RUN) == [3, 2, 5, 4, 7, 6]


def test_a_series_that_starts_a_month_later():
    later = series("2024-01-30", "2024-03-01", "2024-03-30")
    with pytest.raises(InputError, match=r"no date near.*2022-12-30\. Its dates are 2024-01-30"):
        taken(later, RUN)
    with pytest.warns(InputWarning, match="time of year"):
        assert taken(later, RUN, may_lack=True) == [-1, -1, 0, 1, 2, 3]
    with pytest.raises(InputError, match="no date near"):
        taken(series("2024-07-01", "2024-08-01", "2024-09-01"), RUN, may_lack=True)


def test_a_band_that_one_date_lacks_is_not_made_up_from_other_dates():
    have = RUN.with_bands(np.arange(5))
    with pytest.raises(InputError, match="lacks bands that the run uses: 2023-03-01_nir"):
        taken(have, RUN)


def test_dates_in_the_names_of_files():
    run = cube_of(["S2A_20220501T100031_NDVI", "S2B_20220701T100031_NDVI", "dem"])
    have = cube_of(["dem", "S2A_20230703T100029_NDVI", "S2B_20230429T100029_NDVI"])
    with pytest.warns(InputWarning, match="time of year"):
        assert taken(have, run) == [2, 1, 0]


OPTICAL = np.random.default_rng(0).uniform(20, 90, (200, 4))


@pytest.mark.parametrize(
    "others",
    [
        ["band 6 temperature"],
        ["ST_B10"],
        ["B6_VCID_1", "lwir11"],
        ["VV", "Sigma0_VH_db", "SRTM", "slope"],
    ],
)
def test_other_sensors_by_name(others):
    sample = np.c_[OPTICAL, np.random.default_rng(1).uniform(20, 90, (200, len(others)))]
    with pytest.warns(InputWarning, match=f"spectrum: {', '.join(others)}\\."):
        found = other_bands(None, cube_of(["temp_1", "shh", "B3", "B4", *others]), sample)
    assert found.tolist() == [False] * 4 + [True] * len(others)


def test_decibels_and_heat_without_telling_names():
    names, last = list("abcde"), [False] * 4 + [True]
    with pytest.warns(InputWarning, match="spectrum: e"):
        assert (
            other_bands(None, cube_of(names), np.c_[OPTICAL, -OPTICAL[:, 0] / 5]).tolist() == last
        )
    heat, sample = (
        cube_of(names, wavelength=[490, 560, 660, 830, 11450]),
        OPTICAL[:, [0, 1, 2, 3, 0]],
    )
    with pytest.warns(InputWarning, match="spectrum: e"):
        assert other_bands(None, heat, sample).tolist() == last
    assert not other_bands(None, cube_of(names, wavelength=8000 + 500 * np.arange(5)), sample).any()
    assert not other_bands(None, cube_of(["VV", "VH", "HH", "HV"]), -OPTICAL / 5).any()


@pytest.mark.parametrize("names", [["red", "nir", "dem"], ["dem", "nir", "red"], None])
def test_a_library_with_the_other_bands_too_is_paired_by_name_before_position(names):
    values = [[{"red": 1.0, "nir": 2.0, "dem": np.nan}[x] for x in names or ["red", "nir", "dem"]]]
    coords = {"band_name": ("band", names)} if names else {}
    library = xr.DataArray(values, coords, ("endmember", "band"))
    found = on_spectral_bands(library, cube_of(["red", "nir", "dem"]), np.arange(3) == 2)
    assert found.values.tolist() == [[1, 2]]
