"""Stage 1 for spectra: each pixel is a linear mixture of endmembers, plus white noise."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from custom_steps import LogUniform
from custom_steps.toolkit import n_labels_of
from pymc_hb.errors import InputError
from pymc_hb.inference.context import as_data, remember
from pymc_hb.io.cube import Cube
from pymc_hb.models.fields import add_dims, lattice_of, on_pixels
from pymc_hb.models.priors import Priors, declare
from pymc_hb.scene.endmembers import choose_endmembers
from pymc_hb.scene.projection import Projected, project, span_of
from pymc_hb.scene.survey import survey


def pixel_rows(clusters: TensorVariable, image: Any) -> np.ndarray:
    """The values (P, d) of an image (H, W, d) on the field's unmasked pixels."""
    lattice, image = lattice_of(clusters), np.asarray(image, float)
    if image.shape[:-1] != lattice.shape:
        raise InputError(f"Expected an image {(*lattice.shape, 'bands')}, got {image.shape}.")
    rows = lattice.to_sites(image)
    if not np.isfinite(rows).all():
        raise InputError("The image has NaN on pixels that the field's mask does not leave out.")
    return rows


def cluster_of_pixel(clusters: TensorVariable) -> TensorVariable:
    lattice_of(clusters)
    if "cluster" not in pm.modelcontext(None).coords:
        add_dims(cluster=n_labels_of(clusters))
    return on_pixels(clusters)


def declare_noise_variance(mean_square: float, priors: Priors) -> TensorVariable:
    """p(s²) ∝ 1/s². The bounds lie far beyond any data, and only make the prior proper."""
    bounds = 1e-14 * mean_square, 1e4 * mean_square
    return declare("noise_variance", LogUniform.dist(*bounds), priors, "positive")


def _paper_abundances(clusters: TensorVariable, count: int, priors: Priors) -> TensorVariable:
    index, dims = cluster_of_pixel(clusters), ("cluster", "endmember")
    means = declare("cluster_means", pm.Dirichlet.dist(np.ones(count)), priors, "real", dims)
    variances = declare("cluster_variances", pm.InverseGamma.dist(1, 0.1), priors, "positive", dims)
    sd = pt.sqrt(variances)
    return pm.Normal("abundances", means[index], sd[index], dims=("pixel", "endmember"))


class AmountGuess(NamedTuple):
    """The amounts of each starting cluster, (K, R), and how many pixels that guess is worth."""

    means: np.ndarray
    variances: np.ndarray
    weight: float


def typical_amount(projected: Projected, coordinates: np.ndarray) -> float:
    """The pixels' mean length over that of the endmembers, whose `coordinates` are (R, R)."""
    lengths = (np.linalg.norm(rows, axis=1).mean() for rows in (projected.inside, coordinates))
    return float(np.divide(*lengths))


def shares_of(amounts: Any, brightness: Any, is_lit: np.ndarray, xp: Any = np) -> Any:
    """Abundances (P, E). An endmember that is not `is_lit` takes what the others leave of one."""
    shares = amounts / brightness[:, None]
    if is_lit.all():
        return shares
    light = xp.minimum(brightness, 1)[:, None]
    return (light * shares) @ np.eye(len(is_lit))[is_lit] + (1 - light) * ~is_lit


def declare_shares(amounts: TensorVariable, is_lit: np.ndarray) -> TensorVariable:
    """Declares ``abundances``, and returns the ``brightness``."""
    brightness = pm.Deterministic("brightness", amounts.sum(1), dims="pixel")
    shares = shares_of(amounts, brightness, is_lit, pt)
    pm.Deterministic("abundances", shares, dims=("pixel", "endmember"))
    return brightness


def _amounts(
    clusters: TensorVariable,
    scale: float,
    priors: Priors,
    with_means: bool = True,
    guess: AmountGuess | None = None,
    is_lit: np.ndarray | None = None,
) -> TensorVariable:
    """Non-negative amounts, which are fractions times a brightness. `scale` is a typical one.

    An endmember that is not `is_lit` is shade, which has no amount.
    """
    lit = "endmember"
    if is_lit is not None and not is_lit.all():
        add_dims(**{(lit := "lit_endmember"): int(is_lit.sum())})
    index, dims = cluster_of_pixel(clusters), ("cluster", lit)
    of_means = pm.HalfNormal.dist(scale)
    of_variances = pm.InverseGamma.dist(2, (0.1 * scale) ** 2)
    if guess:
        shape = 2 + guess.weight / 2
        of_means = pm.Normal.dist(guess.means, np.sqrt(guess.variances / guess.weight))
        of_variances = pm.InverseGamma.dist(shape, shape * guess.variances)
    mean = declare("cluster_means", of_means, priors, "real", dims)[index] if with_means else 0.0
    variances = declare("cluster_variances", of_variances, priors, "positive", dims)
    sd, dims = pt.sqrt(variances)[index], ("pixel", lit)
    amounts = pm.TruncatedNormal("amounts", mean, sd, lower=0, dims=dims, default_transform=None)
    declare_shares(amounts, np.ones(1, bool) if is_lit is None else is_lit)
    return amounts


def observe_projection(
    clusters: TensorVariable,
    projected: Projected,
    endmembers: xr.DataArray,
    brightness: bool,
    priors: Priors,
    guess: AmountGuess | None = None,
) -> TensorVariable:
    """The likelihood of the whole cube, through its projection and one sum of squares.

    The priors of the amounts are centred on the `guess`, if there is one.
    """
    coordinates, is_lit = span_of(endmembers.values)[1], np.nan_to_num(endmembers.values).any(1)
    count, n_bands = len(coordinates), int(np.isfinite(endmembers.values[0]).sum())
    if not (brightness or is_lit.all()):
        raise InputError("A spectrum of zeros, for shade, needs brightness=True.")
    inside, outside = projected.inside, projected.outside
    remember(endmembers=endmembers, outside=outside)
    add_dims(endmember=endmembers["endmember"].values, axis=count)
    if brightness:
        scale = typical_amount(projected, coordinates)
        latent = _amounts(clusters, scale, priors, guess=guess, is_lit=is_lit)
    else:
        latent = _paper_abundances(clusters, count, priors)
    mean_square = (np.vecdot(inside, inside).mean() + outside.mean()) / n_bands
    variance = declare_noise_variance(mean_square, priors)
    dims = "pixel", "axis"
    seen = as_data("image", inside, dims)
    pm.Normal("image", latent @ coordinates, pt.sqrt(variance), observed=seen, dims=dims)
    if degrees := len(inside) * (n_bands - count):
        total = max(outside.sum(), 1e-13 * mean_square * degrees)
        seen = as_data("image_remainder", np.asarray(total))
        pm.Gamma("image_remainder", degrees / 2, 1 / (2 * variance), observed=seen)
    return pm.modelcontext(None)["abundances"]


def linear_mixing(
    clusters: TensorVariable,
    image: Any,
    endmembers: Any = None,
    *,
    brightness: bool = False,
    priors: Priors = None,
) -> TensorVariable:
    """Linear mixing with fixed endmembers. Returns ``abundances`` (pixel, endmember).

    Declares ``cluster_means``, ``cluster_variances`` and ``noise_variance`` too, whose priors
    `priors` can replace. The image is observed through its projection on the endmembers.

    Parameters
    ----------
    clusters : Potts variable (H, W)
    image : array (H, W, d)
    endmembers : array (R, d), library, or a number to extract
    brightness : bool
        False gives the paper's Gaussian abundances. True gives each pixel non-negative
        ``amounts``, whose sum is its ``brightness`` and whose shares are its abundances.
    """
    cube, lattice = Cube(image), lattice_of(clusters)
    if cube.shape != lattice.shape:
        raise InputError(f"Expected an image {(*lattice.shape, 'bands')}, got {cube.image.shape}.")
    remember(grid=cube.grid)
    spectra = choose_endmembers(endmembers, cube, survey(cube), robust=brightness)
    projected = project(cube, spectra.values)
    if (lattice.active & ~projected.valid).any():
        raise InputError("The image has NaN on pixels that the field's mask does not leave out.")
    return observe_projection(clusters, projected.only(lattice.active), spectra, brightness, priors)


def blind_mixing(
    clusters: TensorVariable, image: Any, endmembers: Any = None, *, priors: Priors = None
) -> TensorVariable:
    """Linear mixing with non-negative amounts, and the ``endmembers`` sampled too.

    Their prior is centred on `endmembers`: an array (R, d), a library, or a number to extract
    with VCA. Every sweep reads the whole image. Returns ``abundances`` (pixel, endmember).

    A cluster's amounts are half-normal, with ``cluster_variances`` and no means. Their density is
    then highest at zero, which favours the narrowest cone of endmembers that holds the pixels.
    With free means, any wider cone would fit as well.
    """
    rows, cube = pixel_rows(clusters, image), Cube(image)
    remember(grid=cube.grid)
    guess = choose_endmembers(endmembers, cube, survey(cube), robust=False)
    add_dims(endmember=guess["endmember"].values, band=guess["band"].values)
    typical = np.sqrt(np.square(guess.values).mean())
    centre = np.maximum(guess.values, 1e-3 * typical)
    prior = pm.TruncatedNormal.dist(centre, 0.3 * typical, lower=0)
    spectra = declare("endmembers", prior, priors, "real", ("endmember", "band"))
    if "endmembers" not in (priors or {}):
        remember(start={spectra.name: centre})
    scale = np.sqrt(np.square(rows).mean()) / typical
    amounts = _amounts(clusters, scale, priors, with_means=False)
    variance = declare_noise_variance(np.square(rows).mean(), priors)
    pm.Normal("image", amounts @ spectra, pt.sqrt(variance), observed=rows, dims=("pixel", "band"))
    return pm.modelcontext(None)["abundances"]
