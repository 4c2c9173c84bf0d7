"""The spectra of the pure materials: how many there are, and which."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.cube import Cube
from pymc_hb.io.resampling import match_bands, names_its_bands
from pymc_hb.scene.features import signed
from pymc_hb.scene.measures import unit_rows
from pymc_hb.scene.purest import refined
from pymc_hb.scene.survey import Survey

MAX_ESTIMATED = 12
SPECTRA = ("endmember", "band")

PUREST_SHARE = 0.005
"""The share of the pixels whose median makes one robust endmember."""

EVEN_SHARE, SEARCHED_PIXELS, LISTED_PIXELS = 0.7, 10_000, 10
"""The search for pure areas starts from the share of pixels most like their neighbours."""

SCALE_MISMATCH = 8


def _leading_axes(moment: np.ndarray, count: int) -> np.ndarray:
    return signed(np.linalg.eigh(moment)[1][:, ::-1][:, :count])


def spectral_rank(survey: Survey) -> int:
    powers = np.linalg.eigvalsh(survey.second_moment)
    return int((powers > 1e-12 * powers[-1]).sum())


def estimate_count(survey: Survey) -> int:
    """The directions in which signal exceeds noise: HySime (Bioucas-Dias and Nascimento 2008).

    A band's noise is what the other bands cannot predict of it. Real scenes show many more
    such directions than materials, because each material varies. If they pass `MAX_ESTIMATED`,
    the count is that of the simplex which holds 99.5% of the variance.
    """
    moment, rank = survey.second_moment, spectral_rank(survey)
    distinct = np.unique(np.round(moment / moment.max(), 12), axis=0, return_index=True)[1]
    moment = moment[np.ix_(distinct, distinct)]
    ridge = 1e-12 * np.trace(moment) * np.eye(len(moment))
    noise = 1 / np.diag(np.linalg.inv(moment + ridge))
    axes = np.linalg.eigh(moment - np.diag(noise))[1]
    # With few pixels a band, the largest noise eigenvalue exceeds the noise by this factor.
    aspect = min(len(moment) / len(survey.sample), 0.9)
    threshold = max(2, 1.1 * (1 + np.sqrt(aspect)) ** 2 / (1 - aspect))
    count = (((moment @ axes) * axes).sum(0) > threshold * (noise @ axes**2)).sum()
    if count > MAX_ESTIMATED:
        variances = np.linalg.eigvalsh(survey.covariance)[::-1]
        count = np.searchsorted(np.cumsum(variances), 0.995 * variances.sum()) + 2
    fewest = min(3, max(len(moment) - 1, 2))
    return int(min(max(count, fewest), MAX_ESTIMATED, max(len(moment) - 1, 2), rank))


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(values, -count)[-count:]


def _vertices(points: np.ndarray, group: int, rng: np.random.Generator) -> np.ndarray:
    """One run of VCA on points (n, R): R times, the extreme along a direction unseen so far.

    Each vertex is the median of the `group` most extreme points. Returns their rows, (R, group).
    """
    size = points.shape[1]
    found: list[np.ndarray] = []
    for _ in range(size):
        first = np.eye(size)[size - 1 : size if size > 1 else 0]
        seen = np.median(points[found], 1) if found else first
        direction = rng.standard_normal(size)
        heights = points @ (direction - np.linalg.pinv(seen) @ (seen @ direction))
        ends = _highest(heights, group), _highest(-heights, group)
        found.append(max(ends, key=lambda rows: abs(np.median(heights[rows]))))
    return np.array(found)


def _largest_simplex(
    points: np.ndarray, group: int, runs: int, rng: np.random.Generator
) -> np.ndarray:
    found = [_vertices(points, group, rng) for _ in range(runs)]
    return max(found, key=lambda rows: np.linalg.slogdet(np.median(points[rows], 1))[1])


def _affine_coordinates(spectra: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Principal components with a constant beside them, (n, R), and their axes (d, R - 1)."""
    centred = spectra - spectra.mean(0)
    axes = _leading_axes(centred.T @ centred, count - 1)
    points = centred @ axes
    lift = np.full((len(points), 1), np.linalg.norm(points, axis=1).max() or 1)
    return np.hstack([points, lift]), axes


def vca(spectra: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Vertex component analysis (Nascimento and Bioucas-Dias 2005) of spectra (n, d).

    Returns the endmembers (count, d) of the largest simplex that ten runs find.
    """
    moment = spectra.T @ spectra / len(spectra)
    axes = _leading_axes(moment, count)
    points = spectra @ axes
    total, kept = np.trace(moment), np.square(points).sum(1).mean()
    signal, noise = kept - total * count / len(moment), total - kept
    heights = points @ points.mean(0)
    if signal > 10**1.5 * count * noise and heights.min() > 0:
        return points[_largest_simplex(points / heights[:, None], 1, 10, rng)[:, 0]] @ axes.T
    points, axes = _affine_coordinates(spectra, count)
    return points[_largest_simplex(points, 1, 10, rng)[:, 0], :-1] @ axes.T + spectra.mean(0)


def _without_outliers(spectra: np.ndarray, count: int) -> np.ndarray:
    """Leave out spectra that are far too large, or far from the span of the others."""
    lengths = np.linalg.norm(spectra, axis=1)
    kept = spectra[lengths <= 3 * np.quantile(lengths, 0.95)]
    squares = np.square(kept).sum(1)
    unit = kept / np.sqrt(np.where(squares > 0, squares, 1))[:, None]
    inside = kept @ _leading_axes(unit.T @ unit, count)
    outside = squares - np.square(inside).sum(1)
    kept = kept[outside <= 9 * np.quantile(outside, 0.9) + 1e-9 * squares.mean()]
    return kept if len(kept) >= count and np.ptp(kept, axis=0).any() else spectra


def robust_endmembers(spectra: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Endmembers (count, d) that no single pixel decides: each is a median of the purest."""
    spectra = _without_outliers(spectra, count)
    points, _ = _affine_coordinates(spectra, count)
    group = max(1, int(PUREST_SHARE * len(points)))
    rows = _largest_simplex(points, group, 10, rng)
    for _ in range(3):
        fractions = points @ np.linalg.pinv(np.median(points[rows], 1))
        rows = np.array([_highest(column, group) for column in fractions.T])
    endmembers = np.median(spectra[rows], 1)
    return vca(spectra, count, rng) if _dependence(endmembers) is not None else endmembers


def robust_sd(pixels: np.ndarray, median: np.ndarray) -> np.ndarray:
    return 1.4826 * np.median(abs(pixels - median), 0)


def pure_endmembers(survey: Survey, count: int, rng: np.random.Generator) -> xr.DataArray:
    """Endmembers (endmember, band) from pure, even areas.

    The coordinate ``sd`` is the spread of their pure pixels. The attributes ``purest_row`` and
    ``purest_column`` place the purest of those, as many for each endmember in turn.
    """
    size = len(survey.sample)
    some = np.linspace(0, size - 1, min(size, SEARCHED_PIXELS)).round().astype(int)
    sample, roughness = survey.sample[some], survey.roughness[some]
    even = sample[np.argsort(roughness, kind="stable")[: max(int(EVEN_SHARE * len(some)), 50)]]
    # Shading adds a direction to the simplex, which spectra of one length do not have.
    lengths = np.linalg.norm(even, axis=1, keepdims=True)
    shapes = even * (np.median(lengths) / np.where(lengths > 0, lengths, 1))
    starts = [robust_endmembers(spectra, count, rng) for spectra in (even, shapes)]
    found = [refined(sample, roughness, start) for start in starts]
    if not (distinct := [areas for areas in found if _dependence(areas.spectra) is None]):
        return xr.DataArray(robust_endmembers(survey.sample, count, rng), dims=SPECTRA)
    spectra, members, _ = min(distinct, key=lambda areas: areas.misfit)
    sd = [robust_sd(sample[own], m) for own, m in zip(members, spectra, strict=True)]
    listed = min(LISTED_PIXELS, *map(len, members))
    places = survey.places[some[np.concatenate([own[:listed] for own in members])]]
    rows, columns = np.divmod(places, survey.valid.shape[1])
    attrs = {"purest_row": rows, "purest_column": columns}
    return xr.DataArray(spectra, {"sd": (SPECTRA, sd)}, SPECTRA, attrs=attrs)


def _dependence(spectra: np.ndarray) -> np.ndarray | None:
    """Which of the spectra (R, d) take part in a combination that is zero, if there is one."""
    combinations, strengths, _ = np.linalg.svd(unit_rows(spectra), full_matrices=False)
    return abs(combinations[:, -1]) > 1e-3 if strengths[-1] < 1e-6 else None


def check_count(count: int, survey: Survey) -> None:
    n_bands = survey.sample.shape[1]
    if count < 1:
        raise InputError(f"The number of endmembers must be at least 1, got {count}.")
    if count > n_bands:
        raise InputError(
            f"There are more endmembers ({count}) than bands ({n_bands}), so the abundances"
            " cannot be told apart. Use fewer endmembers, or group them with materials."
        )


def check_endmembers(endmembers: xr.DataArray, survey: Survey) -> None:
    """Refuse endmembers (endmember, band) that cannot be unmixed, and warn of a wrong unit."""
    is_lit = endmembers.values.any(1)
    if (~is_lit).sum() > 1 or not is_lit.any():
        raise InputError("One spectrum of zeros stands for shade, beside others. There are more.")
    spectra, names = endmembers.values[is_lit], endmembers["endmember"].values[is_lit]
    check_count(len(spectra), survey)
    if not np.isfinite(spectra).all():
        raise InputError("The endmembers have missing values in bands that the image uses.")
    if (dependent := _dependence(spectra)) is not None:
        involved = ", ".join(map(str, names[dependent]))
        raise InputError(
            f"The endmembers are linearly dependent ({involved}), so their abundances cannot be"
            " told apart. Remove one of them."
        )
    # Endmembers may be dark or bright, so only pixels beyond all of them tell of another unit.
    lengths = np.linalg.norm(spectra, axis=1)
    typical = np.median(np.linalg.norm(survey.sample, axis=1))
    if not lengths.min() / SCALE_MISMATCH < typical < lengths.max() * SCALE_MISMATCH:
        warn_input(
            f"The image's values are about {typical / np.median(lengths):.3g} times those of the"
            " endmembers: their scales seem to differ. The auto preset absorbs this in each"
            " pixel's brightness; the paper's needs the same unit in both."
        )


def _check_possible(spectra: np.ndarray, sample: np.ndarray) -> None:
    """Plain VCA takes the most extreme pixel, however odd it is."""
    floor = min(np.quantile(sample, 0.001), 0) - 0.1 * np.median(abs(sample))
    for number in np.flatnonzero(spectra.min(1) < floor):
        warn_input(
            f"The extracted endmember {number} falls to {spectra[number].min():.3g}, far below the"
            " image's values, so it is no material. Give endmembers of your own, ask for fewer, or"
            " use the default preset."
        )


def on_spectral_bands(given: Any, cube: Cube, other: np.ndarray) -> xr.DataArray:
    """Spectra (endmember, band) on the bands that are not `other` (d,). They may have those too."""
    like = cube.band_axis[~other]
    if np.shape(given)[-1:] == other.shape and other.any() and not names_its_bands(given, like):
        has_axis = "band" in getattr(given, "dims", ())
        given = given.isel(band=~other) if has_axis else np.asarray(given)[..., ~other]
    spectra = match_bands(given, like)
    if spectra.ndim != 2:
        raise InputError(f"endmembers must have the shape (R, bands), got {spectra.shape}.")
    return spectra.rename({spectra.dims[0]: "endmember"}).drop_attrs()


def widened(spectra: xr.DataArray, cube: Cube, other: np.ndarray) -> xr.DataArray:
    """On all the cube's bands, with NaN in the `other` ones."""
    values = np.full((len(spectra), len(other)), np.nan)
    values[:, ~other] = spectra.values
    names = spectra.coords.get("endmember", np.arange(len(spectra)))
    coords = {**cube.band_axis.coords, "endmember": np.asarray(names)}
    if "sd" in spectra.coords and spectra["sd"].dims == SPECTRA:
        sd = np.full(values.shape, np.nan)
        sd[:, ~other] = spectra["sd"].values
        coords["sd"] = SPECTRA, sd
    return xr.DataArray(values, coords, SPECTRA, "endmembers", spectra.attrs)


def choose_endmembers(
    given: Any,
    cube: Cube,
    survey: Survey,
    robust: bool,
    other: np.ndarray | None = None,
    pure: bool = False,
) -> xr.DataArray:
    """Endmembers (endmember, band) on the cube's bands, from spectra, a number, or nothing.

    They are NaN in the `other` (d,) bands, which are not part of a spectrum. They are
    extracted from `pure` areas, or else as `robust` vertices, or else by plain VCA.
    """
    other = np.zeros(len(cube.bands), bool) if other is None else other
    survey = survey.of_bands(~other)
    if given is None or isinstance(given, int | np.integer):
        count = estimate_count(survey) if given is None else int(given)
        check_count(count, survey)
        if count > (rank := spectral_rank(survey)):
            raise InputError(
                f"The image's spectra span only {rank} dimensions, so {count} endmembers would be"
                " linearly dependent. Use fewer endmembers."
            )
        extract, rng = robust_endmembers if robust else vca, np.random.default_rng(0)
        if pure:
            endmembers = pure_endmembers(survey, count, rng)
        else:
            endmembers = xr.DataArray(extract(survey.sample, count, rng), dims=SPECTRA)
            _check_possible(endmembers.values, survey.sample)
    else:
        endmembers = on_spectral_bands(given, cube, other)
    check_endmembers(endmembers, survey)
    return widened(endmembers, cube, other)
