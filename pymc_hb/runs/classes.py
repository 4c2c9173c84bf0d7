"""Sample the class model, and join its draws with those of the unmixing."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hb.classify.asking import places_to_ask
from pymc_hb.classify.posterior import ClassPosterior
from pymc_hb.classify.predictor import whole_areas
from pymc_hb.classify.summaries import sample_layers, summarised
from pymc_hb.inference.chains import SmallSampler
from pymc_hb.inference.diagnostics import needs_draws
from pymc_hb.inference.pooling import observed_group
from pymc_hb.inference.rounds import round_totals
from pymc_hb.inference.run import Run
from pymc_hb.progress import report
from pymc_hb.runs.preparation import CLASS_PRIORS
from pymc_hb.runs.problem import Problem
from pymc_hb.settings import Schedule

FIELDS = ("true_classes", "cell_classes")
OF_ERRORS = ("confidence", "patch_error_rate", "old_map_confusion", "watched_label_errors")
"""The verdict judges these, and the fields, by the map that they lead to."""
FEWEST_DRAWS, AREA_DRAWS = 150, 20
_OF_LABELS = ["log_likelihood", "observed_data", "unjudged", "at_chance", "places_to_ask"]
_OF_LABELS += ["held_out_confusion", "held_out_agreement", "held_out_score"]


class ClassChains:
    """The class model's chains, run until their checks pass.

    The map is made from the draws up to there, so it does not depend on how many more the
    unmixing needs.
    """

    def __init__(
        self, problem: Problem, model: pm.Model, schedule: Schedule, **options: Any
    ) -> None:
        report("Sampling the classes. The very first run also compiles, for about a minute")
        usual, tune = problem.spec.preset.sweeps
        self.problem, self.schedule = problem, schedule.with_defaults(tune=tune)
        self.sampler = SmallSampler(model, self.schedule, [*FIELDS, *CLASS_PRIORS], options)
        for total in round_totals(usual, schedule.draws, FEWEST_DRAWS):
            self.sampler.extend(total)
            self._summarise()
            if self.sampler.is_partial or total == schedule.draws or not needs_draws(self._run):
                break
        errors = self._errors.reshape(-1, self._errors.shape[-1])
        errors = errors[np.linspace(0, len(errors) - 1, AREA_DRAWS).astype(int)]
        self.predictor = replace(self._posterior.predictor(), share_errors=errors - errors.mean(0))
        self._settled = self._run
        if (posterior := self._posterior).data.training:
            self._settled.places_to_ask = places_to_ask(posterior, sample_layers(posterior))

    def _summarise(self) -> None:
        problem, sampler, (draws, stats) = self.problem, self.sampler, self.sampler.groups()
        assert problem.class_data
        seen = problem.class_data, problem.scene, problem.spec
        self._posterior = ClassPosterior(*seen, draws, sampler.beliefs())
        run = Run(xr.Dataset(), draws, stats, xr.Dataset(), partial=sampler.is_partial)
        view = sampler.structure.view
        run.observed_data = observed_group(view.model, view.observed)
        run.sampled, run.unjudged = list(view.free), [*FIELDS, *OF_ERRORS]
        self._run, self._errors = summarised(self._posterior, run, self.schedule.seed)

    @property
    def count(self) -> int:
        return self._run.posterior.sizes["draw"]

    def run(self, count: int | None, probabilities: np.ndarray) -> Run:
        """With at least `count` draws, and the areas of a map with those `probabilities` (P, J)."""
        schedule = self.schedule
        if (count or 0) > self.count and not self.sampler.is_partial:
            self.sampler.extend(count or 0)
            self._summarise()
        errors = self._errors - self._errors.mean((0, 1))
        areas = whole_areas(probabilities.sum(0, float) + len(probabilities) * errors)
        settings = {name: getattr(schedule, name) for name in ("tune", "chains", "seed")}
        dims = "chain", "draw", "class_id"
        return replace(
            self._settled,
            posterior=self._run.posterior.assign(class_areas=(dims, areas)),
            sample_stats=self._run.sample_stats,
            log_likelihood=self._run.log_likelihood,
            partial=self._run.partial,
            settings=settings | {"draws": schedule.draws or self.count},
            chose_draws=schedule.draws is None,
        )


def _cut_to(run: Run, other: Run) -> Run:
    """With no more chains or draws than the `other`, as after Ctrl-C or beside a kept unmixing."""
    sizes, own = other.posterior.sizes, run.posterior.sizes
    kept = np.linspace(0, own["draw"] - 1, min(own["draw"], sizes["draw"])).astype(int)
    names, chains = ("posterior", "sample_stats", "log_likelihood"), slice(sizes["chain"])
    cut = {n: x.isel(chain=chains, draw=kept) for n in names if (x := getattr(run, n)) is not None}
    return replace(run, **{n: x.assign_coords(draw=range(len(kept))) for n, x in cut.items()})


def with_unmixing(classes: Run, pixels: Run, schedule: Schedule, is_informed: bool) -> Run:
    """One run of both models. If the clusters inform the classes, `pixels` has those too."""
    classes, pixels = _cut_to(classes, pixels), _cut_to(pixels, classes)
    parts = [pixels, classes] if is_informed else [classes, pixels]
    draws = pixels.pixel_draws
    if draws is not None:
        own = classes.posterior[classes.sampled].isel(draw=slice(None, None, schedule.keep_every))
        draws = draws.merge(own, join="inner", compat="override")
    density = pixels.sample_stats["lp"] + classes.sample_stats["lp"]
    return replace(
        pixels,
        posterior=xr.merge([part.posterior for part in parts], join="exact", compat="override"),
        sample_stats=pixels.sample_stats.assign(lp=density),
        agreement=xr.merge([part.agreement for part in parts], join="outer", compat="override"),
        pixel_draws=draws,
        partial=classes.partial or pixels.partial,
        sampled=classes.sampled + pixels.sampled,
        **{name: getattr(classes, name) for name in _OF_LABELS},
    )
