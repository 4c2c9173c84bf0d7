"""An image and its labels as a table, for the classifiers that see one pixel at a time."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError


class PixelTable:
    """The P pixels that have data, in the bands that have any."""

    def __init__(self, image: Any, labels: Any) -> None:
        from pymc_hb.scene.labels import TrainingLabels

        if isinstance(image, xr.DataArray) and {"y", "x"} <= set(image.dims):
            image = image.transpose("y", "x", ...)
        cube = np.ma.filled(np.ma.asarray(image, np.float32), np.nan)
        if cube.ndim != 3:
            raise InputError(f"Expected an image (rows, columns, bands), got {cube.shape}.")
        finite = np.isfinite(cube)
        bands = finite.any((0, 1))
        self.valid = np.asarray((finite | ~bands).all(-1) & bands.any())
        labels = TrainingLabels.read(labels, self.valid)
        self.rows = cube[self.valid] if bands.all() else cube[self.valid][:, bands]
        """(P, d)."""
        self.training_rows = self.rows[labels.labelled[self.valid]]
        self.training_classes = labels.index[labels.labelled]
        """Positions in `class_ids`."""
        self.class_ids = labels.ids

    def class_map(self, positions: np.ndarray) -> np.ndarray:
        """(H, W) class ids, from each pixel's position (P,) in `class_ids`."""
        classes = np.full(self.valid.shape, np.nan)
        classes[self.valid] = self.class_ids[positions]
        return classes
