"""The one pass that turns a cube into everything a model observes of it."""

from dataclasses import dataclass, field, fields

import numpy as np

from pymc_hb.io.cube import Cube, RowBuffer
from pymc_hb.saved import Saved


@dataclass
class Axes(Saved):
    """Linear functions (d, n) of a spectrum, to be taken beside its projection."""

    preview: np.ndarray
    whitened: np.ndarray
    principal: np.ndarray
    bands: np.ndarray
    """Picks the bands that the classifiers see as they are."""
    cover: np.ndarray
    origin: np.ndarray
    """(d,): the spectrum whose components are zero."""
    unmixing: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Those of the default models' `ErrorShapes`."""


@dataclass
class Projected:
    """A cube's P valid pixels, in row order."""

    valid: np.ndarray
    """(H, W)."""
    inside: np.ndarray
    """(P, R): coordinates in the orthonormal basis of the endmembers' span."""
    outside: np.ndarray
    """(P,): the squared distance from that span."""
    preview: np.ndarray = field(repr=False)
    whitened: np.ndarray = field(repr=False)
    principal: np.ndarray = field(repr=False)
    bands: np.ndarray = field(repr=False)
    cover: np.ndarray = field(repr=False)
    unmixing: np.ndarray = field(repr=False)

    def only(self, keep: np.ndarray) -> "Projected":
        """The valid pixels where `keep` (H, W) is true."""
        return self.gather(self.valid & keep, keep[self.valid])

    def gather(self, valid: np.ndarray, rows: np.ndarray) -> "Projected":
        """The pixels that `rows` indexes, placed where `valid` is true on a grid of their own."""
        return Projected(valid, *(getattr(self, part.name)[rows] for part in fields(self)[1:]))


def span_of(endmembers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis (d, R) for endmembers (R, d), and their coordinates (R, R) in it.

    Shade is left out, and the basis is zero in the bands where the endmembers are NaN.
    """
    spectral, values = np.isfinite(endmembers[0]), np.nan_to_num(endmembers)
    basis = np.zeros((len(spectral), values.any(1).sum()))
    basis[spectral], triangle = np.linalg.qr(values[values.any(1)][:, spectral].T)
    return basis, np.ascontiguousarray(triangle.T)


def project(cube: Cube, endmembers: np.ndarray, axes: Axes | None = None) -> Projected:
    basis, _ = span_of(endmembers)
    nothing, spectral = basis[:, :0], np.isfinite(endmembers[0])
    axes = axes or Axes(nothing, nothing, nothing, nothing, nothing, np.zeros(len(basis)))
    matrices = [basis, axes.preview, axes.whitened, axes.principal, axes.bands, axes.cover]
    matrices.append(axes.unmixing if axes.unmixing.size else nothing)
    offsets = [0, 0, axes.origin @ axes.whitened, axes.origin @ axes.principal, 0, 0, 0]
    matrix, ends = np.hstack(matrices), np.cumsum([m.shape[1] for m in matrices[:-1]])
    valid = np.empty(cube.shape, bool)
    buffers = [RowBuffer(valid.size, basis.shape[1]), RowBuffer(valid.size)]
    buffers += [RowBuffer(valid.size, m.shape[1], dtype=np.float32) for m in matrices[1:]]
    for rows, block in cube.blocks():
        valid[rows] = np.isfinite(block).all(-1)
        spectra = block[valid[rows]].astype(float)
        parts = np.hsplit(spectra @ matrix, ends)
        inside, *others = (part - offset for part, offset in zip(parts, offsets, strict=True))
        spectra = spectra[:, spectral] if not spectral.all() else spectra
        outside = np.maximum(np.vecdot(spectra, spectra) - np.vecdot(inside, inside), 0)
        for buffer, part in zip(buffers, [inside, outside, *others], strict=True):
            buffer.append(part)
    return Projected(valid, *(buffer.rows for buffer in buffers))


def preview_axes(n_bands: int, wavelengths: np.ndarray | None) -> np.ndarray:
    """(d, 3): the bands to show as red, green and blue. True colour where the image has it."""
    bands = np.array([0.13, 0.08, 0.04]) * n_bands if n_bands > 40 else np.array([2, 1, 0])
    if wavelengths is not None:
        distances = np.nan_to_num(abs(wavelengths[:, None] - [640, 550, 470]), nan=np.inf)
        if distances.min(0).max() < 40:
            bands = distances.argmin(0)
    return np.eye(n_bands)[:, np.minimum(bands, n_bands - 1).astype(int)]
