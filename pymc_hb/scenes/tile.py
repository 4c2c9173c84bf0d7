"""Map one tile: its label fields are sampled anew, under a run's draws of the shared parameters."""

import hashlib
import threading
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from custom_steps.factors.structure import Structure
from custom_steps.graph.initial_point import initial_point
from custom_steps.kernels.chunks import long_chunks
from custom_steps.steps.scan import Scan
from pymc_hb.evidence.given import given_rows
from pymc_hb.files import whole_file
from pymc_hb.labels.training import TrainingLabels
from pymc_hb.model.context import context_of
from pymc_hb.presets.declaration import declare_model
from pymc_hb.presets.problem import Problem
from pymc_hb.presets.recipe import Recipe
from pymc_hb.sampling.pooling import pooled_maps, preview_map
from pymc_hb.sampling.roles import find_roles
from pymc_hb.sampling.summaries import Chains, ChainSummary
from pymc_hb.scenes.heap import collect_models, reuse_freed_memory
from pymc_hb.scenes.replay import replayed_states
from pymc_hb.spectra.cube import Cube
from pymc_hb.spectra.gaps import FilledCube, count_gaps
from pymc_hb.spectra.layers import context_layers
from pymc_hb.spectra.projection import project

Window = tuple[slice, slice]
_DECLARING = threading.Lock()
"""PyTensor's graphs are not built safely from two threads."""


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None and "gaps.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


@dataclass
class Tile:
    cube: Cube
    """The tile with its halo."""
    core: Window
    """The part of `cube` that is kept."""
    labels: TrainingLabels | None
    given: Cube | None
    """The user's own class probabilities."""
    recipe: Recipe
    draws: dict[str, np.ndarray]
    """The run's shared parameters, (chain, draw, ...)."""
    tune: int
    seed: tuple[int, ...]
    folder: Path

    def __call__(self) -> Path:
        """The file that holds the tile's maps. One that is already there is not made again."""
        reuse_freed_memory()
        problem = self._problem()
        path = self.folder / f"{self.seed[1]}-{self.seed[2]}-{self._fingerprint(problem)}.npz"
        if not _is_whole(path):
            with long_chunks():
                maps = self._sample(problem) if problem.pixels.valid[self.core].any() else {}
            has_gaps = isinstance(self.cube, FilledCube) or not problem.pixels.valid.all()
            none = np.zeros(2 + self.recipe.endmembers.sizes["band"], int)
            maps["gaps"] = count_gaps(self.cube.window(*self.core)) if has_gaps else none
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
        if recipe.settings.classifiers and "patch_error_rate" not in self.draws:
            recipe = replace(recipe, settings=replace(recipe.settings, screen_patches=False))
        problem = Problem(recipe, data, labels)
        if self.given is not None:
            problem.given = given_rows(self.given, data.valid)
        return problem

    def _fingerprint(self, problem: Problem) -> str:
        data, settings = problem.pixels, replace(problem.settings, confidence=None)
        digest = hashlib.sha256(
            repr((self.seed, self.core, settings, self.labels is None)).encode()
        )
        arrays = [
            data.valid,
            data.inside,
            data.bands,
            data.cover,
            np.array(problem.settings.confidence, float),
            np.array(problem.given, float),
        ]
        arrays += [
            *self.draws.values(),
            *([self.labels.index] if self.labels else []),
        ]
        arrays += [self.recipe.cover.cover] if self.recipe.cover else []
        for array in arrays:
            digest.update(array.tobytes())
        return digest.hexdigest()[:16]

    def _sample(self, problem: Problem) -> dict[str, np.ndarray]:
        recipe, data, labels = problem.recipe, problem.pixels, problem.labels
        if recipe.features is not None:
            problem.feature_rows = recipe.features(data.whitened, data.principal, data.valid)
        if (evidence := recipe.evidence) and labels:
            layers = context_layers(data, evidence.contrast, problem.given)
            problem.scores, problem.novelty = evidence.maps(layers, data.valid, labels.groups)
            labels.doubted = evidence.teachers.doubted(labels.groups) & ~problem.certain
            del layers
        with _DECLARING:
            model = declare_model(problem)
            first = {name: np.asarray(values[0, 0]) for name, values in self.draws.items()}
            structure = Structure(model, initial_point(model, first))
            scan = Scan(structure, {*structure.per_pixel, "patch_shifts"})
            roles = find_roles(structure, False)
        in_core = np.zeros(self.cube.shape, bool)
        in_core[self.core] = True
        in_core, summaries, areas = roles.lattice.to_sites(in_core), [], []
        is_averaged = roles.classes and self.recipe.preset.averages_conditionals
        reported = [str(roles.classes)] if is_averaged else []
        for chain in range(len(next(iter(self.draws.values())))):
            summary = ChainSummary(structure, roles)
            draws = {name: values[chain] for name, values in self.draws.items()}
            rng = np.random.default_rng([*self.seed, chain])
            for state in replayed_states(scan, draws, self.tune, rng, reported):
                summary.add(state.point, [{"conditionals": state.conditionals}])
                if roles.classes and problem.labels:
                    classes = state.labels(roles.classes)[in_core]
                    areas.append(np.bincount(classes, minlength=problem.labels.n_classes))
            summaries.append(summary)
        pooled = pooled_maps(Chains(structure, roles, summaries), context_of(model))
        maps = {str(name): values.values for name, values in pooled.items()}
        if problem.novelty is not None:
            maps["novelty"] = problem.novelty
        if recipe.cover is not None:
            maps |= {name: values for name, (_, values) in recipe.cover.maps(data).items()}
        maps["preview"] = preview_map(problem.pixels)[1]
        return {name: grid[self.core] for name, grid in maps.items()} | {"areas": np.array(areas)}
