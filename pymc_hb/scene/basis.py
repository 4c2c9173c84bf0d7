"""How a run reads an image: its bands, and the few linear functions of them that it keeps."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import by_date, comparable, positions_by_date
from pymc_hb.io.cube import Cube, ResampledCube, names_of_bands
from pymc_hb.io.resampling import resampling_matrix
from pymc_hb.saved import Saved
from pymc_hb.scene.gaps import Factors, FilledCube
from pymc_hb.scene.measures import ErrorShapes
from pymc_hb.scene.own_features import FeatureRule
from pymc_hb.scene.projection import Axes
from pymc_hb.scene.resemblance import Landmarks
from pymc_hb.settings import Settings

SAME_NM, OTHER_BAND = 0.5, 0.1


def _names(axis: xr.DataArray) -> list[str] | None:
    return comparable(axis["band_name"].values) if "band_name" in axis.coords else None


def _wavelengths(axis: xr.DataArray) -> np.ndarray | None:
    return axis["wavelength"].values if "wavelength" in axis.coords else None


def _positions(have: xr.DataArray, want: xr.DataArray, source_bands: int) -> np.ndarray | None:
    """Where each wanted band is, or -1. None if the image has other bands, to be resampled."""
    ours, theirs = _names(want), _names(have)
    source, target = _wavelengths(have), _wavelengths(want)
    if source is not None and target is not None:
        if source.shape == target.shape and np.allclose(source, target, 0, SAME_NM, equal_nan=True):
            is_repeated = len(np.unique(target)) < len(target)
            if not (is_repeated and ours and theirs and set(ours) == set(theirs)):
                return np.arange(len(target))
        elif len(np.unique(target)) == len(target) and np.isfinite(target).all():
            gaps = np.nan_to_num(abs(target[:, None] - source), nan=np.inf)
            found = np.where(gaps.min(1) <= SAME_NM, gaps.argmin(1), -1)
            lacks_few = np.mean(found >= 0) > 0.5 and len(source) <= source_bands
            return found if lacks_few or found.min() >= 0 else None
    # Names that differ throughout, as those of other scenes may, say nothing of the order.
    if ours and theirs and len(set(ours) & set(theirs)) > len(ours) / 2:
        found = np.array([theirs.index(name) if name in theirs else -1 for name in ours])
        if source is not None and target is not None:
            is_other = (found >= 0) & (abs(source[found] / target - 1) > OTHER_BAND)
            if is_other.any():
                raise InputError(
                    f"The band {names_of_bands(want)[is_other][0]} measures another wavelength in"
                    " the image than in the run. Leave out the bands that have none, and the others"
                    " are resampled."
                )
        return found
    if ours or theirs:
        warn_input(
            "The image's bands are paired with the run's by their position, because neither"
            " wavelengths nor names pair them. Check that they are in the same order."
        )
    if have.attrs["source_bands"] == source_bands:
        return have.indexes["band"].get_indexer(want["band"].values)
    if have.size != want.sizes["band"]:
        raise InputError(
            f"The image has {have.size} bands, and the run uses {want.sizes['band']} of"
            f" {source_bands}. Without wavelengths or names in both, they cannot be resampled."
        )
    return np.arange(have.size)


def on_fitted_bands(cube: Cube, want: xr.DataArray, source_bands: int, may_lack: bool) -> Cube:
    """The same bands, by date, wavelength, name or number; or else resampled by wavelength.

    With `may_lack`, a band that the image lacks is NaN.
    """
    have = cube.band_axis
    by_date = positions_by_date(names_of_bands(have), names_of_bands(want), may_lack)
    positions = _positions(have, want, source_bands) if by_date is None else by_date
    if positions is not None and positions.min() >= 0:
        return cube.with_bands(cube.bands[positions])
    if positions is not None and may_lack:
        picks = np.vstack([np.eye(have.size), np.full(have.size, np.nan)])
        return ResampledCube(cube, picks[positions])
    source, target = _wavelengths(have), _wavelengths(want)
    if positions is not None:
        lacking = names_of_bands(want)[positions < 0]
        problem = f"The image lacks bands that the run uses: {', '.join(map(str, lacking[:20]))}."
        advice = 'Fit again without them, or set missing_bands="use" (--missing-bands use).'
        if by_date is not None:  # Bands of other dates have the same wavelengths.
            raise InputError(f"{problem} {advice}")
        try:
            matrix = resampling_matrix(source, target)  # type: ignore[arg-type]
        except InputError as error:
            raise InputError(f"{problem} Its other bands do not cover them. {advice}") from error
        warn_input(f"{problem} They are made up from the bands on either side. {advice}")
        return ResampledCube(cube, matrix)
    widths = want["fwhm"].values if "fwhm" in want.coords else None
    matrix = resampling_matrix(source, target, widths)  # type: ignore[arg-type]
    warn_input(
        f"The image's {have.size} bands are resampled to the run's {len(matrix)} wavelengths."
    )
    return ResampledCube(cube, matrix)


@dataclass(frozen=True)
class Basis(Saved):
    endmembers: xr.DataArray
    """(endmember, band), with the coordinates of the bands."""
    axes: Axes
    source_bands: int
    factors: Factors | None = None
    landmarks: Landmarks | None = None
    errors: ErrorShapes | None = None
    features: FeatureRule | None = None

    def on_bands(self, image: xr.DataArray, settings: Settings) -> Cube:
        """Another image on these bands."""
        is_filled, cube = settings.missing_bands == "use", Cube(image)
        if is_filled and self.factors is None:
            raise InputError("This run is too old to fill in missing bands. Fit it again.")
        cube = cube if settings.find_fill is False else cube.without_fill()
        cube = on_fitted_bands(cube, self.endmembers, self.source_bands, is_filled)
        return FilledCube(cube, self.factors) if is_filled and self.factors else cube

    def check_alike(self, cube: Cube) -> None:
        """Warn if a cube on these bands is unlike the fitted one."""
        blocks = (block.reshape(-1, block.shape[2]) for _, block in cube.blocks())
        for spectra in chain([cube.some_rows()], blocks):
            if len(spectra := spectra[np.isfinite(spectra).all(1)].astype(float)):
                break
        else:
            raise InputError("No pixel of the image has a value in every band that the run uses.")
        ratio = np.linalg.norm(spectra, axis=1).mean() / np.linalg.norm(self.axes.origin)
        is_series = len(by_date(names_of_bands(self.endmembers))) > 2
        if self.landmarks and (doubt := self.landmarks.why_unlike(spectra, is_series)):
            warn_input(doubt)
        if not (self.landmarks or 1 / 64 < ratio < 64):
            times = f"about {ratio:.3g} times the fitted one's"
            warn_input(f"The image's values are {times}. It needs the same unit.")
