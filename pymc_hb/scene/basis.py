"""How a run reads an image: its bands, and the few linear functions of them that it keeps."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import by_date
from pymc_hb.io.cube import Cube, names_of_bands
from pymc_hb.saved import Saved
from pymc_hb.scene.gaps import Factors, FilledCube
from pymc_hb.scene.matching import on_fitted_bands
from pymc_hb.scene.measures import ErrorShapes
from pymc_hb.scene.own_features import FeatureRule
from pymc_hb.scene.projection import Axes
from pymc_hb.scene.resemblance import Landmarks
from pymc_hb.settings import Settings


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
        if self.landmarks:
            if doubt := self.landmarks.why_unlike(
                spectra, len(by_date(names_of_bands(self.endmembers))) > 2
            ):
                warn_input(doubt)
        elif not 1 / 64 < ratio < 64:
            warn_input(
                f"The image's values are about {ratio:.3g} times the fitted one's. It needs the"
                " same unit."
            )
