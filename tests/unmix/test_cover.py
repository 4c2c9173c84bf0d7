"""Cover from a library with many spectra for each material; shade; bands that are no spectra."""

import numpy as np
import pymc as pm
import pytest

import pymc_hb as hb
from pymc_hb.scene.library import MaterialLibrary
from pymc_hb.unmix.cover import cover_model
from tests.support.scenes import QUICK

RNG = np.random.default_rng(0)
PURE = RNG.uniform(0.1, 0.6, (3, 12))
LIBRARY = np.repeat(PURE, 6, 0) * RNG.lognormal(0, 0.1, (18, 12))
MATERIALS = np.repeat(["roof", "tree", "soil"], 6).tolist()
SHARES = RNG.dirichlet([1, 1, 1], (20, 20))


def simulated(count):
    """Pixels and their cover from the model's own story, written out without PyMC."""
    rng = np.random.default_rng(count)
    sizes = rng.exponential(size=(count, 6)) * (np.arange(6) < rng.integers(1, 7, (count, 1)))
    shares, members = sizes / sizes.sum(1, keepdims=True), rng.integers(18, size=(count, 6))
    pixels = np.einsum("ns,nsd->nd", shares * rng.lognormal(0, 0.15, (count, 6)), LIBRARY[members])
    return pixels, np.einsum("ns,nsm->nm", shares, np.eye(3)[members // 6])


@pytest.fixture(scope="module")
def mixed():
    pixels, cover = simulated(600)
    image = pixels.reshape(20, 30, 12) + np.random.default_rng(0).normal(0, 0.003, (20, 30, 12))
    return (
        image,
        cover.reshape(20, 30, 3),
        hb.fit(image, endmembers=LIBRARY, materials=MATERIALS, **QUICK),
    )


def test_more_spectra_than_bands_give_cover_within_its_intervals(mixed):
    _, cover, result = mixed
    assert result.cover["material"].values.tolist() == ["roof", "tree", "soil"]
    assert abs(result.cover - cover).mean() < 0.05
    holds = (result.cover_low - 1e-6 <= cover) & (cover <= result.cover_high + 1e-6)
    assert holds.mean() > 0.9 - 4 * np.sqrt(0.9 * 0.1 / 600)
    assert (result.cover_high - result.cover_low).mean() < 0.25


def test_cover_is_saved_predicted_and_flags_what_the_library_lacks(mixed, tmp_path):
    image, _, result = mixed
    result.write(tmp_path / "run")
    assert hb.open_image(tmp_path / "run/cover_low.tif")["band_name"].values.tolist() == [
        "roof",
        "tree",
        "soil",
    ]
    other = image.copy()
    other[0, 0] = np.arange(12) % 2
    again = hb.load(tmp_path / "run/run.nc").predict(other, progress=False)
    assert np.allclose(again.cover[1:], result.cover[1:], atol=0.02)
    assert ((again.cover_high - again.cover_low)[0, 0] == 1).all()


def test_a_swapped_prior_reaches_the_cover(mixed):
    pure = mixed[2].refit(priors={"cover_count": pm.DiscreteUniform.dist(1, 1)}, **QUICK)
    assert pure.cover.max("material").mean() > mixed[2].cover.max("material").mean() + 0.05


def test_the_declared_model_tells_the_same_story():
    library = MaterialLibrary(
        LIBRARY, np.repeat(range(3), 6), ["roof", "tree", "soil"], np.zeros(LIBRARY.shape[1], bool)
    )
    model = cover_model(library, np.zeros((4000, library.axes()[0].shape[1] + 1)), None)
    drawn = pm.draw(model["cover"], random_seed=0, mode="FAST_COMPILE").max(1)
    naive = simulated(4000)[1].max(1)
    assert drawn.mean() == pytest.approx(naive.mean(), abs=4 * naive.std() * np.sqrt(2 / 4000))


def test_a_library_in_another_unit_is_noticed(mixed):
    with pytest.warns(hb.InputWarning, match="units differ"):
        result = hb.fit(mixed[0] * 1e4, endmembers=LIBRARY, materials=MATERIALS, **QUICK)
    assert abs(result.cover - mixed[1]).mean() < 0.05


def test_a_spectrum_of_zeros_is_shade():
    light = np.random.default_rng(0).uniform(0.5, 1, (20, 20, 1))
    image = SHARES @ PURE * light + np.random.default_rng(1).normal(0, 0.002, (20, 20, 12))
    found = hb.fit(image, endmembers=np.vstack([PURE, np.zeros(12)]), **QUICK).abundances
    assert abs(found - np.dstack([SHARES * light, 1 - light])).mean() < 0.03


def test_elevation_stays_out_of_the_mixing():
    rng = np.random.default_rng(0)
    image = np.dstack(
        [SHARES @ PURE + rng.normal(0, 0.002, (20, 20, 12)), rng.uniform(400, 600, (20, 20))]
    )
    with pytest.warns(hb.InputWarning, match="part of a spectrum: 13"):
        assert abs(hb.fit(image, endmembers=PURE, **QUICK).abundances - SHARES).mean() < 0.02
