"""The sources after they have learnt: their scores, and how unlike all teachers a pixel is."""

from functools import cached_property

import numpy as np
from scipy.special import softmax

from custom_steps.kernels.chunks import map_chunks
from pymc_hb.evidence.process import Likeness
from pymc_hb.evidence.sources import Source
from pymc_hb.evidence.teachers import Teachers
from pymc_hb.spectra.layers import Layers, rows_of


class Panel:
    def __init__(self, teachers: Teachers, sources: dict[str, Source]) -> None:
        self.teachers, self.sources = teachers, sources
        known = teachers.standardised(teachers.layers)
        core = rows_of(known, teachers.is_core)
        self._likeness = Likeness(core)
        known |= self._likeness(core)
        self._scorers = [source.build(teachers, known) for source in sources.values()]
        bands = core["scaled_bands"]
        self._bands = np.ascontiguousarray(np.column_stack([-2 * bands, np.vecdot(bands, bands)]).T)

    def __call__(
        self, layers: Layers, patch_ids: np.ndarray, threads: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scores (S, n, J) and unlikeness (n,). A pixel is judged without its own patch."""
        left_out = self.teachers.to_leave_out(patch_ids)
        scores = np.empty((len(self._scorers), len(left_out), self.teachers.n_classes), np.float32)

        def judge(chunk: slice) -> np.ndarray:
            some = self.teachers.standardised(rows_of(layers, chunk))
            some |= self._likeness(some)
            for out, scorer in zip(scores, self._scorers, strict=True):
                out[chunk] = scorer(some, left_out[chunk])
            return self._unlikeness(some, left_out[chunk], scores[:, chunk])

        return scores, np.concatenate(map_chunks(judge, len(left_out), threads, length=2048))

    def _unlikeness(self, layers: Layers, left_out: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The product of two distances to the nearest teacher and of some doubt, as a logarithm."""
        bands, likeness = layers["scaled_bands"], layers["likeness"]
        squares = np.column_stack([bands, np.ones(len(bands), np.float32)]) @ self._bands
        if (rows := np.flatnonzero(left_out >= 0)).size:
            is_own = left_out[rows, None] == self.teachers.patches[self.teachers.is_core]
            squares[rows] = np.where(is_own, np.inf, squares[rows])
            likeness[rows] = likeness[rows] * ~is_own
        usual = np.array([source.usual for source in self.sources.values()], np.float32)
        doubt = 1.05 - softmax(np.tensordot(usual, scores, 1).T.copy(), 0).max(0)
        in_bands = np.sqrt(np.maximum(squares.min(1) + np.vecdot(bands, bands), 1e-6))
        return np.log(in_bands * np.maximum(1 - likeness.max(1), 1e-4) * doubt**0.25)

    @cached_property
    def _left_out_unlikeness(self) -> np.ndarray:
        teachers = self.teachers
        core = teachers.is_core
        return np.sort(self(rows_of(teachers.layers, core), teachers.patch_ids[core])[1])

    def novelty(self, unlikeness: np.ndarray) -> np.ndarray:
        """The share of teachers that, with their patch left out, are less unlike the others.

        Beyond the teachers' range it keeps rising towards 1 and falling towards 0.
        """
        known = self._left_out_unlikeness
        shares = (np.arange(len(known)) + 0.5) / len(known)
        above, below = np.maximum(unlikeness - known[-1], 0), np.maximum(known[0] - unlikeness, 0)
        inside = np.interp(unlikeness, known, shares)
        return 1 - (1 - inside * np.exp(-below)) * np.exp(-above)
