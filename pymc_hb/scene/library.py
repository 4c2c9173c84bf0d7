"""A library with many spectra for each material, and how pixels are compared with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import MAX_CLASSES, InputError, warn_input

COMPONENTS = 15


@dataclass(frozen=True)
class MaterialLibrary:
    spectra: np.ndarray
    """(R, d), with zeros in the bands that are not spectra."""
    owners: np.ndarray
    """(R,): each spectrum's position in `names`."""
    names: list[str]
    is_left_out: np.ndarray
    """(d,): the bands in which pixels are not compared with it."""

    @classmethod
    def of(
        cls, spectra: xr.DataArray, materials: Any, typical: float, is_left_out: np.ndarray
    ) -> "MaterialLibrary":
        """`typical` is the length of a pixel's spectrum. Materials keep their first order."""
        given = [] if isinstance(materials, str) else [" ".join(str(m).split()) for m in materials]
        if len(given) != len(spectra):
            raise InputError(
                f"materials needs one name for each of the {len(spectra)} spectra, got"
                f" {len(given) or repr(materials)}."
            )
        if blank := [i for i, name in enumerate(given) if name.casefold() in ("", "nan", "none")]:
            raise InputError(f"materials has no name for the spectra {blank[:10]}, counted from 0.")
        values = np.nan_to_num(spectra.values)
        lengths = np.linalg.norm(values * ~is_left_out, axis=1)
        if not lengths.all():
            warn_input(
                "Shade has no cover of its own, so the spectrum of zeros is left out of the"
                " library."
            )
        values, given = values[lengths > 0], [m for m, n in zip(given, lengths, strict=True) if n]
        names = list(dict.fromkeys(given))
        if not 2 <= len(names) <= MAX_CLASSES:
            raise InputError(f"Cover needs 2 to {MAX_CLASSES} materials, got {len(names)}.")
        ratio = typical / np.median(lengths[lengths > 0])
        if not 1 / 20 < ratio < 20:
            factor = 100.0 ** np.round(np.log10(ratio) / 2)
            warn_input(
                f"The image's values are about {ratio:.3g} times the library's, so their units"
                f" differ. The library is multiplied by {factor:g}. If that is not its scale,"
                " convert it yourself."
            )
            values = values * factor
        return cls(values, np.array([names.index(name) for name in given]), names, is_left_out)

    @property
    def means(self) -> np.ndarray:
        """(M, d)."""
        return np.array([self.spectra[self.owners == m].mean(0) for m in range(len(self.names))])

    @property
    def compared(self) -> np.ndarray:
        return self.spectra * ~self.is_left_out

    def axes(self) -> tuple[np.ndarray, float]:
        """The leading components (d, n) of the spectra's shapes, and the weight of log brightness.

        They are only half whitened: the library does not really know its small differences.
        """
        shapes = self.compared / np.linalg.norm(self.compared, axis=1, keepdims=True)
        _, lengths, axes = np.linalg.svd((shapes - shapes.mean(0)) / np.sqrt(len(shapes)), False)
        count = int(np.clip((lengths > 1e-4 * lengths[0]).sum(), 1, COMPONENTS))
        roots = np.sqrt(np.maximum(lengths[:count], 1e-9))
        return axes[:count].T / roots, float(roots[0])


def cover_features(components: Any, length: Any, weight: float, xp: Any = np) -> Any:
    """From spectra's components (n, k) and lengths (n,): their shapes, and their brightness."""
    length = xp.maximum(length, 1e-30)[:, None]
    return xp.concatenate([components / length, weight * xp.log(length)], 1)
