"""Linear algebra on stacks of small matrices, where LAPACK's general routines are slow."""

import numpy as np

from custom_steps.kernels.vector_math import kernel


@kernel
def invert_lower(matrices: np.ndarray) -> np.ndarray:
    """The inverses of lower-triangular matrices (K, D, D), by forward substitution."""
    inverses = np.zeros(matrices.shape)
    for k in range(len(matrices)):
        for r in range(matrices.shape[1]):
            scale = 1 / matrices[k, r, r]
            for c in range(r):
                factor = matrices[k, r, c] * scale
                for j in range(c + 1):
                    inverses[k, r, j] -= factor * inverses[k, c, j]
            inverses[k, r, r] = scale
    return inverses
