"""The one pass that turns a cube into everything a model observes of it."""

from dataclasses import dataclass

import numpy as np

from pymc_hb.spectra.cube import Cube


@dataclass
class Projected:
    """A cube's P valid pixels, in row order."""

    valid: np.ndarray
    """(H, W)."""
    inside: np.ndarray
    """(P, R): coordinates in the orthonormal basis of the endmembers' span."""
    outside: np.ndarray
    """(P,): the squared distance from that span."""
    extra: np.ndarray
    """(P, E): any further linear functions of the spectra."""

    def only(self, keep: np.ndarray) -> "Projected":
        """The valid pixels where `keep` (H, W) is true."""
        rows = keep[self.valid]
        return Projected(self.valid & keep, self.inside[rows], self.outside[rows], self.extra[rows])


def span_of(endmembers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis (d, R) for endmembers (R, d), and their coordinates (R, R) in it."""
    basis, triangle = np.linalg.qr(endmembers.T)
    return basis, np.ascontiguousarray(triangle.T)


def project(cube: Cube, endmembers: np.ndarray, extra: np.ndarray | None = None) -> Projected:
    """`extra` (d, E) holds the further linear functions."""
    basis, _ = span_of(endmembers)
    matrix = basis if extra is None else np.hstack([basis, extra])
    valid, coordinates, squares = np.empty(cube.shape, bool), [], []
    for rows, block in cube.blocks():
        valid[rows] = np.isfinite(block).all(-1)
        spectra = block[valid[rows]].astype(float)
        coordinates.append(spectra @ matrix)
        squares.append(np.einsum("pd,pd->p", spectra, spectra))
    inside, rest = (part.copy() for part in np.hsplit(np.concatenate(coordinates), [len(basis.T)]))
    outside = np.concatenate(squares) - np.einsum("pr,pr->p", inside, inside)
    return Projected(valid, inside, np.maximum(outside, 0), rest)


def preview_matrix(n_bands: int, wavelengths: np.ndarray | None) -> np.ndarray:
    """(d, 3): the bands to show as red, green and blue. True colour where the image has it."""
    bands = np.round(np.array([0.3, 0.15, 0.08] if n_bands > 12 else [0.6, 0.4, 0.2]) * n_bands)
    if n_bands <= 4:
        bands = np.array([2, 1, 0])
    if wavelengths is not None:
        distances = abs(wavelengths[:, None] - [640, 550, 470])
        if distances.min(0).max() < 40:
            bands = distances.argmin(0)
    return np.eye(n_bands)[:, np.minimum(bands, n_bands - 1).astype(int)]
