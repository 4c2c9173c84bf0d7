"""Build a model, sample it, or do both."""

from dataclasses import replace
from os import PathLike
from typing import Any

import pymc as pm
from rich.console import Console

from pymc_hb.inference.preparation import Request, prepare, read_scene
from pymc_hb.inference.run import run_model
from pymc_hb.inference.sampling import Schedule, available_cores
from pymc_hb.inference.tiles.mapping import Tiling
from pymc_hb.inference.tiles.memory import MemoryPlan, checked_limit
from pymc_hb.inference.tiles.scenes import fit_in_tiles, lasting_seed
from pymc_hb.model.context import context_of
from pymc_hb.model.presets import declare_model
from pymc_hb.model.priors import Priors
from pymc_hb.results.result import Result

_PREPARING = "Preparing the model. The very first run also compiles, for about a minute."


def build_model(
    image: Any,
    labels: Any = None,
    *,
    preset: str = "auto",
    endmembers: Any = None,
    priors: Priors = None,
    **settings: Any,
) -> pm.Model:
    """Declare the three-stage model of an image, as a plain PyMC model.

    Parameters
    ----------
    image : array or DataArray (y, x, band)
        NaN marks no data. Bands that are all NaN are left out, then pixels with any NaN.
    labels : array or DataArray (y, x), optional
        Your own class ids, with 0 or NaN for no label; or what `open_labels` gives. Without
        labels the model unmixes and clusters.
    preset : "auto" or "paper"
        "auto" chooses the settings that you leave open by holding out blocks of the labels.
        "paper" is the model of Lagrange et al. (2019), with the settings of its synthetic scenes.
    endmembers : array (R, band), library, or int, optional
        The pure spectra, or how many to extract. By default their number is estimated too.
    priors : dict, optional
        From a variable's name to an unnamed ``.dist()``, or to a function
        ``(name, dims) -> variable`` that declares it.
    **settings
        ``n_clusters``; ``confidence``, the probability that a label is right, as a number or a
        map; the granularities ``beta_clusters`` and ``beta_classes``; ``class_proportions``; and
        the options in docs/settings.md. What you set is never overridden.
    """
    request = Request.of(image, labels, endmembers, priors, preset=preset, **settings)
    return declare_model(prepare(read_scene(request), available_cores()))


def sample(
    model: pm.Model | None = None,
    *,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    keep_every: int | None = None,
    **options: Any,
) -> Result:
    """Run `pm.sample` on a model that holds Potts fields, with running summaries of its pixels.

    Ctrl-C returns the draws so far, as a result whose ``partial`` is true.

    Parameters
    ----------
    draws, tune : int, optional
        Sweeps that each chain keeps, and discards first. By default 100 and 40 for the auto
        preset, 250 and 50 for the paper's, and 500 and 200 for a model of your own.
    chains : int, default 2
    cores : int, optional
        By default all. Those that the chains leave over become threads.
    seed : int, optional
        One seed gives one result, whatever `cores` is.
    keep_every : int, optional
        Also keep every n-th draw of the per-pixel variables, in ``result.pixel_draws``.
    **options
        For `pm.sample`, such as ``step``, ``initvals`` or ``mp_ctx``.
    """
    model = pm.modelcontext(model)
    problem = context_of(model).problem
    preset = problem and problem.settings.preset
    schedule = Schedule.of(preset, draws, tune, chains, cores, seed, progress, keep_every)
    return Result(*run_model(model, schedule, **options))


def fit(
    image: Any,
    labels: Any = None,
    *,
    preset: str = "auto",
    endmembers: Any = None,
    priors: Priors = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    keep_every: int | None = None,
    memory_limit: str | float | None = None,
    scheduler: Any = None,
    work_dir: str | PathLike | None = None,
    **settings: Any,
) -> Result:
    """Unmix, cluster and classify an image: `build_model`, then `sample`.

    A scene that does not fit within `memory_limit` (by default "2GB") is mapped in tiles, after
    the shared parameters are learnt from its labelled areas and a sample of the rest. See
    `Result.predict` for `scheduler` and `work_dir`, and the two functions for all else.
    """
    request = Request.of(image, labels, endmembers, priors, preset=preset, **settings)
    limit = checked_limit(memory_limit)
    schedule = Schedule.of(preset, draws, tune, chains, cores, seed, progress, keep_every)
    with Console(stderr=True, quiet=not progress).status(_PREPARING):
        scene = read_scene(request)
        counts = len(scene.endmembers), scene.labels.n_classes if scene.labels else 0
        memory = MemoryPlan(limit, scene.settings, *counts, schedule.chains)
        is_whole = memory.holds(scene.valid.size)
        model = declare_model(prepare(scene, schedule.cores)) if is_whole else None
    if model is not None:
        return Result(*run_model(model, schedule))
    if seed is None and work_dir is not None:
        schedule = replace(schedule, seed=lasting_seed(work_dir))
    tiling = Tiling(limit, schedule.cores, progress, scheduler, work_dir)
    return Result(*fit_in_tiles(scene, schedule, memory, tiling))
