"""Map one tile: its label fields are sampled anew, under a run's draws of the shared parameters."""

import hashlib
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pymc as pm

from custom_steps.kernels.chunks import long_chunks
from pymc_hb.files import whole_file
from pymc_hb.inference.pooling import pooled_maps, preview_map
from pymc_hb.inference.recipe import Recipe
from pymc_hb.inference.sampling import Chains
from pymc_hb.inference.summaries import ChainSummary
from pymc_hb.inference.tiles.heap import collect_models, reuse_freed_memory
from pymc_hb.inference.tiles.replay import Replay
from pymc_hb.model.labels import TrainingLabels
from pymc_hb.model.presets import Problem
from pymc_hb.spectra.cube import Cube
from pymc_hb.spectra.projection import project

_DECLARING = threading.Lock()
"""PyTensor's graphs are not built safely from two threads."""


@dataclass
class Tile:
    cube: Cube
    """The tile with its halo."""
    core: tuple[slice, slice]
    """The part of `cube` that is kept."""
    labels: TrainingLabels | None
    confidence: float | np.ndarray | None
    recipe: Recipe
    seed: tuple[int, ...]
    folder: Path

    def __call__(self) -> Path:
        """The file that holds the tile's maps. One that is already there is not made again."""
        reuse_freed_memory()
        problem = self._problem()
        path = self.folder / f"{self.seed[1]}-{self.seed[2]}-{self._fingerprint(problem)}.npz"
        if not path.exists():
            with long_chunks():
                maps = self._sample(problem) if problem.projected.valid[self.core].any() else {}
            with whole_file(path) as scratch:
                np.savez(scratch, allow_pickle=False, **maps)
        del problem
        collect_models(self.cube.shape[0] * self.cube.shape[1])
        return path

    def _problem(self) -> Problem:
        recipe, labels = self.recipe, self.labels
        data = project(self.cube, recipe.endmembers.values, recipe.axes)
        if labels is None and recipe.class_ids is not None:
            labels = TrainingLabels(np.full(self.cube.shape, -1, np.int16), recipe.class_ids)
        confidence = 0.5 if self.labels is None else self.confidence
        # Any prior will do for a granularity that only takes the run's draws.
        inferred = [name for name in ("beta_classes", "beta_clusters") if name in recipe.draws]
        problem = Problem(
            replace(recipe.settings, confidence=confidence),
            recipe.endmembers,
            recipe.axes,
            data,
            labels,
            grid={},
            source_bands=recipe.source_bands,
            priors=dict.fromkeys(inferred, lambda name: pm.HalfNormal(name)),
            features=recipe.features,
        )
        if recipe.features is not None:
            problem.feature_rows = recipe.features(data.whitened, data.principal, data.valid)
        return problem

    def _fingerprint(self, problem: Problem) -> str:
        data, settings = problem.projected, replace(problem.settings, confidence=None)
        digest = hashlib.sha256(
            repr((self.seed, self.core, settings, self.labels is None)).encode()
        )
        arrays = [data.valid, data.inside, np.array(self.confidence, float)]
        arrays += [
            *self.recipe.draws.values(),
            *([self.labels.undoubted().index] if self.labels else []),
        ]
        for array in arrays:
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]

    def _sample(self, problem: Problem) -> dict[str, np.ndarray]:
        with _DECLARING:
            replay = Replay(problem, self.recipe)
        roles, in_core = replay.roles, np.zeros(self.cube.shape, bool)
        in_core[self.core] = True
        in_core, summaries, areas = roles.lattice.to_sites(in_core), [], []
        for chain in range(self.recipe.n_chains):
            summary = ChainSummary(replay.structure, roles, replay.n_draws, None, threads=1)
            for state in replay.states(chain, np.random.default_rng([*self.seed, chain])):
                summary.add(state.point, [{"conditionals": state.conditionals}])
                if roles.classes and problem.labels:
                    classes = state.labels(roles.classes)[in_core]
                    areas.append(np.bincount(classes, minlength=problem.labels.n_classes))
            summaries.append(summary)
        pooled = pooled_maps(Chains(replay.structure, roles, summaries, False), replay.context)
        maps = {str(name): values.values for name, values in pooled.items()}
        maps["preview"] = preview_map(problem.projected)[1]
        return {name: grid[self.core] for name, grid in maps.items()} | {"areas": np.array(areas)}
