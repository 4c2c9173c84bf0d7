"""Build a model, sample it, or do both."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from pymc_hb.errors import InputError
from pymc_hb.models.priors import Priors
from pymc_hb.products.folder import RUN
from pymc_hb.progress import progress_shown, report
from pymc_hb.result import Result
from pymc_hb.runs import pipeline
from pymc_hb.runs.storage import read_run
from pymc_hb.scene.inputs import read_inputs
from pymc_hb.scene.memory import checked_limit
from pymc_hb.settings import Schedule, documented


def _as_map(old_map: Any) -> Any:
    """The class map of an earlier result or of its folder. Any other old map stays as it is."""
    files = []
    if isinstance(old_map, str | PathLike):
        path = Path(old_map).expanduser()
        if (path := path if path.name == RUN else path / RUN).is_file():
            old_map, files = Result(read_run(path, lazy=True)), [str(path)]
    if not isinstance(old_map, Result):
        return old_map
    if (classes := old_map.classes) is None:
        raise InputError("The earlier result has no classes, so it cannot be an old map.")
    run = old_map._run
    found = classes.where(classes != classes.attrs["no_data"]).assign_coords(zero_is_class=True)
    found.attrs = {
        "class_names": {int(i): name for i, name in run.given_names.items()},
        "class_colors": {int(i): color for i, color in run.given_colors.items()},
    }
    found.encoding = {"sources": files}
    return found


@documented
def build_model(
    image: Any,
    labels: Any = None,
    *,
    old_map: Any = None,
    legend: Any = None,
    old_image: Any = None,
    preset: str = "auto",
    endmembers: Any = None,
    materials: Any = None,
    evidence: Any = None,
    features: Any = None,
    outline: Any = None,
    priors: Priors = None,
    **settings: Any,
) -> pm.Model:
    """Declare the model of an image, as a plain PyMC model.

    With labels or an old map, the default is the class model that `fit` samples, and `sample` also
    unmixes the pixels under it. Any other model is of all pixels. What you set is never overridden.
    """
    sources = labels, _as_map(old_map), legend, old_image
    others = endmembers, materials, evidence, priors, features, outline
    return pipeline.build_model(read_inputs(image, *sources, *others, preset=preset, **settings))


@documented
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
    mp_ctx: Any = None,
    **options: Any,
) -> Result:
    """Run `pm.sample` on a model that holds Potts fields, with running summaries of its pixels.

    `options` go to `pm.sample`, such as ``step``, ``initvals`` or ``callback``. Ctrl-C returns the
    draws so far, as a result whose ``partial`` is true.
    """
    if (other := options.pop("random_seed", None)) is not None:
        if seed is not None or not isinstance(other, Integral):
            raise InputError("random_seed is another name for seed: give one, as a whole number.")
        seed = int(other)
    sweeps = {"draws": draws, "tune": tune, "chains": chains, "keep_every": keep_every}
    schedule = Schedule.of(None, **sweeps, cores=cores, seed=seed, mp_ctx=mp_ctx)
    with progress_shown(progress):
        return Result(*pipeline.sample(pm.modelcontext(model), schedule, **options))


@documented
def fit(
    image: Any,
    labels: Any = None,
    *,
    old_map: Any = None,
    legend: Any = None,
    old_image: Any = None,
    preset: str = "auto",
    endmembers: Any = None,
    materials: Any = None,
    evidence: Any = None,
    features: Any = None,
    outline: Any = None,
    priors: Priors = None,
    maps: Collection[str] | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    keep_every: int | None = None,
    mp_ctx: Any = None,
    full: bool = False,
    memory_limit: str | float | None = None,
    scheduler: Any = None,
    work_dir: str | PathLike | None = None,
    **settings: Any,
) -> Result:
    """Classify, cluster and unmix an image, under the model that `build_model` declares.

    A scene that does not fit within `memory_limit` is mapped in tiles, after the shared
    parameters are learnt from its labelled areas and a sample of the rest.
    """
    checked_limit(memory_limit)
    sweeps = {"draws": draws, "tune": tune, "chains": chains, "keep_every": keep_every}
    tiles = {"memory_limit": memory_limit, "scheduler": scheduler, "work_dir": work_dir}
    workers = {"cores": cores, "mp_ctx": mp_ctx}
    schedule = Schedule.of(None, **sweeps, **tiles, **workers, full=full, seed=seed, maps=maps)
    with progress_shown(progress):
        report("Reading the image")
        sources = labels, _as_map(old_map), legend, old_image
        others = endmembers, materials, evidence, priors, features, outline
        inputs = read_inputs(image, *sources, *others, preset=preset, **settings)
        return Result(*pipeline.fit(inputs, schedule, seed is not None))


def compare_models(results: Mapping[str, Result], on: str = "labels", **options: Any) -> Any:
    """`az.compare` of named results, by how they predict the held-out "labels" or the "image".

    It refuses results that leave out different units, or that saw different data.
    """
    import arviz as az

    if on not in ("labels", "image"):
        raise InputError(f"on must be 'labels' or 'image', got {on!r}.")
    traces = {name: r.image_idata if on == "image" else r.idata for name, r in results.items()}
    seen = {}
    for name, trace in traces.items():
        if not (hasattr(trace, "log_likelihood") and hasattr(trace, "observed_data")):
            raise InputError(f"{name!r} has no log-likelihood of the {on} to compare.")
        seen[name] = trace.log_likelihood[on].shape[2:], trace.observed_data[on].values
    for (first, (units, data)), (second, (other_units, other_data)) in pairwise(seen.items()):
        is_alike = units == other_units and data.shape == other_data.shape
        if not (is_alike and np.allclose(data, other_data, rtol=1e-4, atol=0)):
            raise InputError(
                f"{first!r} and {second!r} cannot be compared: their units of the {on} differ. Both"
                " need the same data, bands and scale. The default leaves out a patch of labels,"
                " and the paper's preset one pixel."
            )
    # Stacking would underflow on the densities of whole spectra.
    usual = {"method": "pseudo-BMA"} if on == "image" else {}
    return az.compare(traces, var_name=on, **usual | options)
