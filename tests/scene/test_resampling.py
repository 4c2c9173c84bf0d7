import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_hb.errors import InputError
from pymc_hb.io.resampling import match_bands, resampling_matrix


def spectra(values, wavelengths):
    return xr.DataArray(values, {"wavelength": ("band", wavelengths)}, ("endmember", "band"))


def image(bands, wavelengths=None, **attrs):
    coords = {"band": bands} | ({"wavelength": ("band", wavelengths)} if wavelengths else {})
    return xr.DataArray(np.zeros((1, 1, len(bands))), coords, ("y", "x", "band"), attrs=attrs)


@settings(max_examples=30, derandomize=True, database=None, deadline=None)
@given(st.permutations(range(12)), st.lists(st.floats(400, 510), min_size=1, max_size=5))
def test_matrix_interpolates_in_any_order(order, target):
    source, values = 400 + 10.0 * np.arange(12), np.sin(np.arange(12))
    matrix = resampling_matrix(source[order], target)
    assert_allclose(matrix @ values[order], np.interp(target, source, values), atol=1e-12)


def test_repeated_wavelengths():
    assert_array_equal(resampling_matrix([400, 410, 410], [400, 410, 410]), np.eye(3))
    assert_allclose(resampling_matrix([400, 410, 410], [405]), [[0.5, 0.25, 0.25]])


def test_a_band_just_past_the_end_takes_the_last_value():
    assert_array_equal(resampling_matrix([400, 410], [415]), [[0, 1]])
    with pytest.raises(InputError, match=r"400 to 410 nm.*425 nm"):
        resampling_matrix([400, 410], [425])


def test_holes_are_refused_with_the_bands_to_exclude():
    library = spectra(np.ones((1, 6)), [1300, 1310, 1320, 1500, 1510, 1520])
    with pytest.raises(InputError, match=r"1400 to 1410 nm.*adding 7-8 to.*--exclude-bands"):
        match_bands(library, image([2, 7, 8, 9], [1310, 1400, 1410, 1505]))


def test_missing_samples_are_bridged_for_each_spectrum():
    library = spectra([[1, np.nan, 3], [1, 7, 3]], [400, 410, 420])
    matched = match_bands(library.assign_coords(endmember=["a", "b"]).T, image([5], [410]))
    assert_array_equal(matched.sel(endmember=["a", "b"], band=5), [2, 7])


def test_matching_by_count():
    like = image([1, 3], source_bands=4)
    assert_array_equal(match_bands([[10, np.nan, 30, 40]], like), [[10, 30]])
    assert_array_equal(match_bands([[10, 20]], like), [[10, 20]])
    with pytest.raises(InputError, match=r"3 bands and the image has 2 \(4 in its file\)"):
        match_bands([[1, 2, 3]], like)
    with pytest.raises(InputError, match="missing values"):
        match_bands([[np.nan, 2]], like)
